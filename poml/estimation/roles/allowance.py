"""Where the choice of the roles was a close call, the interval reaches toward what the rival roles would give.

At the test's own level it reaches all the way, from either side. So it does not jump where the choice does.
"""

from poml.estimation.fitting.crossfit import cross_fit
from poml.estimation.fitting.quick import QUICK_SOLVER
from poml.estimation.inference.scores import Slack
from poml.estimation.roles.choice import Choice, under
from poml.estimation.roles.overidentification import Roles
from poml.estimation.study import Study
from poml.solvers.context import Context


def slack_for_rivals(study: Study, choice: Choice, workers: int) -> dict[str, Slack]:
    """For each policy, from quick fits under the chosen roles and under each rival."""
    if not choice.rivals:
        return dict.fromkeys(study.targets, Slack())

    def estimates_under(roles: Roles) -> dict[str, float]:
        quick = under(study, roles).for_solver(QUICK_SOLVER).with_columns()
        fits = cross_fit(quick, 0, Context(workers=workers), curves={})
        return {name: float(fit.scores["dr"].mean()) for (name, _), fit in fits.items()}

    chosen = estimates_under(choice.roles)
    moves = {name: [0.0] for name in chosen}
    for rival, reach in choice.rivals.items():
        for name, estimate in estimates_under(rival).items():
            moves[name].append(reach * (estimate - chosen[name]))
    return {name: Slack(-min(of_policy), max(of_policy)) for name, of_policy in moves.items()}
