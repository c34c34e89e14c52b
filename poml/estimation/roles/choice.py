"""Takes the most trusting roles that the log does not speak against. This is downward testing (Andrews, 1999).

More cautious roles are taken if two things hold. The instruments that they give up fail their C test, and the rest
pass Hansen's. So a misfit that no roles mend, as where part of the state is never observed, changes nothing.
"""

import itertools
import math
from dataclasses import astuple, dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from poml.data.roles import Proxy
from poml.data.transitions import Transitions
from poml.errors import PomlError
from poml.estimation.roles.overidentification import ACTION_LAGS, Overidentification, Roles
from poml.estimation.settings import Settings
from poml.estimation.study import Study
from poml.solvers.calibration import THRESHOLDS

ALL = ACTION_LAGS + 1
SKIPS, EARLIER_ACTIONS = (1, 2), (1, 2, 4, ALL)  # that are tried
LEAST_REACH = 0.2  # a rival that counts for less is not fitted
NO_WAY_OUT = (
    "poml cannot do without them here, as the policy remembers them or no other proxy would be left. Give proxy "
    "columns or a longer burn-in, or evaluate a policy with no memory."
)


@dataclass(frozen=True)
class Choice:
    """The roles that a study is fitted under."""

    roles: Roles
    rivals: dict[Roles, float] = field(default_factory=dict)  # that nearly won, and how nearly, from 0 to 1
    notes: list[str] = field(default_factory=list)  # what was changed, and why
    unmended: list[str] = field(default_factory=list)  # what failed the test, and still had to stay
    earlier_actions_z: float = 0.0  # the C test of the actions that the bridges do not read, as a normal deviate


def choose_roles(study: Study) -> Choice:
    """Tests a study that has its columns, under the roles that the user set or else the most trusting ones."""
    settings = study.settings
    given = _given(settings)
    if not study.data.design.depth:
        return Choice(given)
    fields = set(study.layout.fields if study.layout.lags else ()) | {"action"}
    test = Overidentification(study, fields)
    found, rivals = _downward(test, given, _more_cautious(given))
    is_open = [settings.proxy.fields == "auto", settings.proxy.skip == "auto", settings.earlier_actions == "auto"]

    def as_set(roles: Roles) -> Roles:
        parts = zip(astuple(roles), astuple(given), is_open, strict=True)
        return Roles(*(new if may_change else old for new, old, may_change in parts))

    wanted = as_set(found)
    chosen = wanted if _is_identified(study, wanted, given) else given
    of_actions = test.misfit(chosen) - test.misfit(replace(chosen, earlier_actions=ALL))
    return Choice(
        roles=chosen,
        earlier_actions_z=float(-ndtri(np.clip(of_actions.p_value, 1e-300, 0.5))),
        rivals={
            rival: reach
            for rival, reach in rivals.items()
            if as_set(rival) == rival != chosen and _is_identified(study, rival, given)
        },
        notes=_reasons(test, given, chosen, "{evidence} So {remedy} ({setting}). {undo} overrules that."),
        unmended=[
            *_reasons(test, wanted, found, "{evidence} Set {setting}, or leave that setting at auto."),
            *_reasons(test, chosen, wanted, "{evidence} " + NO_WAY_OUT),
        ],
    )


def under(study: Study, roles: Roles) -> Study:
    """The same study with other roles. Its columns must be made anew."""
    data, settings, old = study.data, study.settings, study.data.layout
    fields = [name for name in settings.proxy.trusted_fields if name != "reward" or not roles.without_rewards]
    proxy: Proxy = replace(settings.proxy, fields=tuple(fields), skip=roles.skip)
    earlier = settings.earlier_actions
    if earlier == "auto":
        earlier = "all" if roles.earlier_actions == ALL else roles.earlier_actions
    layout = Transitions.of(data.design, proxy, old.memory, old.memory_since == 0, earlier_actions=earlier).layout
    layout = layout.with_encoders(old.sources, old.shapes, old.encoded_width)
    return replace(study, data=replace(data, layout=layout))


def _given(settings: Settings) -> Roles:
    earlier = {"auto": 0, "all": ALL}.get(str(settings.earlier_actions), settings.earlier_actions)
    return Roles(skip=settings.proxy.skipped, earlier_actions=min(int(earlier), ALL))


def _more_cautious(given: Roles) -> list[Roles]:
    skips = [given.skip + more for more in (0, *SKIPS)]
    earlier = [given.earlier_actions, *(count for count in EARLIER_ACTIONS if count > given.earlier_actions)]
    return [Roles(*parts) for parts in itertools.product((False, True), skips, earlier)]


def _is_identified(study: Study, roles: Roles, given: Roles) -> bool:
    """Whether some roles leave a proxy. An observation that is remembered cannot be skipped: the bridges read it."""
    proxy, layout = study.settings.proxy, study.data.layout
    if roles.skip > given.skip and layout.memory:
        return False
    if layout.proxies:
        return True
    left = set(proxy.trusted_fields)
    left -= {"reward"} if roles.without_rewards else set()
    left -= {"action"} if roles.earlier_actions else set()
    left -= {"observation"} if roles.skip >= study.data.design.depth else set()
    try:
        return bool(left and under(study, roles))
    except PomlError:
        return False


def _downward(test: Overidentification, given: Roles, candidates: list[Roles]) -> tuple[Roles, dict[Roles, float]]:
    """The roles that pass, and their rivals."""
    level = THRESHOLDS.roles_level

    def p_value(roles: Roles, cautious: Roles) -> float:
        return (test.misfit(roles) - test.misfit(cautious)).p_value

    def passes(roles: Roles) -> bool:
        return test.misfit(roles).is_tested and test.misfit(roles).p_value > 10 * level

    def fits(roles: Roles) -> bool:
        """A long log shows any flaw of the test's own features. So it is enough to mend nearly all of the misfit."""
        misfit = test.misfit(roles)
        return passes(roles) or (
            misfit.is_tested and misfit.excess < THRESHOLDS.misfit_left * test.misfit(given).excess
        )

    def changes(roles: Roles, cautious: Roles) -> int:
        """In how many ways they differ, or 0 unless the second are the more cautious in each."""
        steps = [new - old for old, new in zip(astuple(roles), astuple(cautious), strict=True)]
        return 0 if min(steps) < 0 else sum(step > 0 for step in steps)

    chosen, rivals = given, dict[Roles, float]()
    while True:
        next_to = [roles for roles in candidates if changes(chosen, roles) == 1]
        better = [roles for roles in next_to if p_value(chosen, roles) < level]
        if better and not any(map(fits, better)):  # two things may be wrong at once
            twice = [roles for roles in candidates if changes(chosen, roles) == 2 and passes(roles)]
            better = [roles for roles in twice if p_value(chosen, roles) < level]
        better = [roles for roles in better if fits(roles)]
        least = [roles for roles in better if not any(changes(other, roles) for other in better)]
        if not least:
            break
        best = min(least, key=lambda roles: test.misfit(roles).excess)
        rivals = {roles: math.exp((test.misfit(best).excess - test.misfit(roles).excess) / 4) for roles in least}
        rivals[chosen] = (p_value(chosen, best) / level) ** (1 / 3)
        chosen = best

    doubts = {roles: p_value(chosen, roles) for roles in next_to if fits(roles)}
    if doubts:
        likeliest = min(doubts, key=doubts.__getitem__)
        rivals[likeliest] = (level / doubts[likeliest]) ** (1 / 3)
    return chosen, {roles: reach for roles, reach in rivals.items() if roles != chosen and reach > LEAST_REACH}


def _reasons(test: Overidentification, before: Roles, after: Roles, sentence: str) -> list[str]:
    """A `sentence` for each way in which two choices of roles differ."""
    actions = "all earlier actions" if after.earlier_actions == ALL else f"the last {after.earlier_actions} action(s)"
    words = {
        "without_rewards": (
            "Past rewards fail the test of a valid proxy ({p}), as they do if a reward is made from the next reading.",
            "the proxy leaves them out",
            "proxy.fields=[observation,action]",
            "proxy.fields=[observation,action,reward]",
        ),
        "skip": (
            "The latest observations fail the test of a valid proxy ({p}), as they do if a sensor's errors last.",
            f"the proxy skips the last {after.skip}",
            f"proxy.skip={after.skip}",
            "proxy.skip=0",
        ),
        "earlier_actions": (
            "Earlier actions bear on later outcomes beyond what the readings show ({p}).",
            f"the bridges read {actions} as covariates",
            f"earlier_actions={'all' if after.earlier_actions == ALL else after.earlier_actions}",
            "earlier_actions=0",
        ),
    }
    sentences = []
    for name, (evidence, remedy, setting, undo) in words.items():
        if getattr(before, name) != getattr(after, name):
            trusting = replace(after, **{name: getattr(before, name)})
            p_value = (test.misfit(trusting) - test.misfit(after)).p_value
            evidence = evidence.format(p="p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.1g}")
            sentences.append(sentence.format(evidence=evidence, remedy=remedy, setting=setting, undo=undo))
    return sentences
