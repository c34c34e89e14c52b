"""Where the choice of the roles was a close call, the interval reaches toward what the rival roles would give.

At the test's own level it reaches all the way, from either side. So it does not jump where the choice does.
"""

from dataclasses import replace

from poml.estimation.fitting.crossfit import cross_fit
from poml.estimation.fitting.fold import build_folds
from poml.estimation.fitting.quick import QUICK_SOLVER, quick_settings
from poml.estimation.inference.scores import Slack
from poml.estimation.roles.choice import Choice, under
from poml.estimation.roles.overidentification import Roles
from poml.estimation.study import Study
from poml.solvers.monitor import Context
from poml.solvers.workers import Workers


def slack_for_rivals(study: Study, choice: Choice, workers: Workers) -> dict[str, Slack]:
    """For each policy, from quick fits under the chosen roles and under each rival."""
    if not choice.rivals:
        return dict.fromkeys(study.targets, Slack())
    context = Context(workers=workers)

    def estimates_under(roles: Roles) -> dict[str, float]:
        quick = replace(under(study, roles), settings=quick_settings(study.settings)).with_columns()
        folds = build_folds(quick, QUICK_SOLVER, 0, context)
        return {name: float(cross_fit(quick, name, folds, context).scores["dr"].mean()) for name in study.targets}

    chosen = estimates_under(choice.roles)
    moves = {name: [0.0] for name in chosen}
    for rival, reach in choice.rivals.items():
        for name, estimate in estimates_under(rival).items():
            moves[name].append(reach * (estimate - chosen[name]))
    return {name: Slack(-min(of_policy), max(of_policy)) for name, of_policy in moves.items()}
