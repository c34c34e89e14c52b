"""Joins what the test finds with what the user set, and says in words what was chosen."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from poml.data.roles import Lags
from poml.data.transitions import Transitions
from poml.errors import PomlError
from poml.estimation.roles.downward import LEAST_REACH, DownwardTest, reach_of
from poml.estimation.roles.overidentification import ALL, Overidentification, Roles
from poml.estimation.settings import Settings
from poml.estimation.study import Study

CHANGED = "{evidence} So {remedy} ({setting}). {undo} overrules that."
SET_BY_HAND = "{evidence} Set {setting}, or leave proxy.fields, proxy.skip and earlier_actions at auto."
NO_WAY_OUT = (
    "{evidence} poml cannot do without them here, as the policy remembers them or no other proxy would be left. Give "
    "proxy columns or a longer burn-in, or evaluate a policy with no memory."
)
UNCHECKED = (
    "The parts of the past disagree, and only one kind of proxy is left, so nothing shows that it is the valid one. "
    "The observations may also miss part of the hidden state. Give proxy columns, or set the roles by hand."
)


@dataclass(frozen=True)
class Choice:
    """The roles that a study is fitted under."""

    roles: Roles
    rivals: dict[Roles, float] = field(default_factory=dict)  # see `DownwardTest`
    notes: list[str] = field(default_factory=list)  # what was changed, and why
    doubts: list[str] = field(default_factory=list)  # why these roles may still be wrong
    earlier_actions_z: float = 0.0  # the C test of the actions that the bridges do not read, as a normal deviate


def choose_roles(study: Study) -> Choice:
    """Tests a study that has its columns, under the roles that the user set or else the most trusting ones."""
    settings = study.settings
    given = _given(settings)
    if not study.data.design.depth:
        return Choice(given)
    test = Overidentification(study, set(study.layout.fields if study.layout.lags else ()) | {"action"})
    found = DownwardTest(test, given)

    wanted = _as_far_as_open(found.chosen, settings)
    chosen = wanted if _is_identified(study, wanted) else given
    doubts = [
        *_reasons(test, wanted, found.chosen, settings, SET_BY_HAND),
        *_reasons(test, chosen, wanted, settings, NO_WAY_OUT),
    ]
    kinds_left = _kinds_of_proxy(study, chosen)
    if len(kinds_left) == 1 and len(_kinds_of_proxy(study, given) - kinds_left) > 1:
        doubts.append(UNCHECKED)
    rivals = {}
    for rival, reach in found.rivals.items():
        if rival != chosen and _as_far_as_open(rival, settings) == rival and _is_identified(study, rival):
            rivals[rival] = reach
    rivals |= _without_earlier_actions(test, chosen) if given.earlier_actions else {}
    of_actions = test.p_value(chosen, replace(chosen, earlier_actions=ALL))
    z = float(-ndtri(np.clip(of_actions, 1e-300, 0.5)))
    return Choice(chosen, rivals, _reasons(test, given, chosen, settings, CHANGED), doubts, z)


def under(study: Study, roles: Roles) -> Study:
    """The same study with other roles. Its columns must be made anew."""
    data, settings, old = study.data, study.settings, study.data.layout
    proxy = replace(settings.proxy, fields=_fields(roles, settings), skip=0 if roles.skip == ALL else roles.skip)
    earlier: Lags = "all" if roles.earlier_actions == ALL else roles.earlier_actions
    layout = Transitions.of(data.design, proxy, old.memory, old.memory_since == 0, earlier_actions=earlier).layout
    layout = layout.with_encoders(old.sources, old.shapes, old.encoded_width)
    return replace(study, data=replace(data, layout=layout))


def _without_earlier_actions(test: Overidentification, chosen: Roles) -> dict[Roles, float]:
    """The rival of earlier actions that were set by hand, unless the log shows that they have an effect.

    They are also signs of a state that lasts, and the naive bridge credits them with what that state earns. Once they
    are covariates, the proxy may be too weak to correct that. No effect at all is a case of the model that the user
    asked for, so its interval must allow for that case.
    """
    rival = replace(chosen, earlier_actions=0)
    reach = reach_of(test.p_value(rival, chosen))
    return {rival: reach} if reach > LEAST_REACH else {}


def _given(settings: Settings) -> Roles:
    earlier = {"auto": 0, "all": ALL}.get(str(settings.earlier_actions), settings.earlier_actions)
    return Roles(skip=settings.proxy.skipped, earlier_actions=int(earlier))


def _fields(roles: Roles, settings: Settings) -> tuple[str, ...]:
    """`proxy.fields` under some roles."""
    is_left_out = {"observation": roles.skip == ALL, "action": False, "reward": roles.without_rewards}
    return tuple(name for name in settings.proxy.trusted_fields if not is_left_out[name])


def _as_far_as_open(roles: Roles, settings: Settings) -> Roles:
    """Some roles, but for what the user has set."""
    given, proxy = _given(settings), settings.proxy
    may_skip = proxy.skip == "auto" and (roles.skip < ALL or proxy.fields == "auto")
    return Roles(
        without_rewards=roles.without_rewards and proxy.fields == "auto",
        skip=roles.skip if may_skip else given.skip,
        earlier_actions=roles.earlier_actions if settings.earlier_actions == "auto" else given.earlier_actions,
    )


def _kinds_of_proxy(study: Study, roles: Roles) -> set[str]:
    kinds = set(_fields(roles, study.settings)) if study.layout.lags else set()
    kinds -= {"action"} if roles.earlier_actions else set()
    kinds -= {"observation"} if roles.skip >= study.data.design.depth else set()
    return kinds | ({"columns"} if study.layout.proxies else set())


def _is_identified(study: Study, roles: Roles) -> bool:
    """Whether some roles leave a proxy. An observation that is remembered cannot be skipped: the bridges read it."""
    if not _kinds_of_proxy(study, roles) or (study.layout.memory and roles.skip > study.settings.proxy.skipped):
        return False
    try:
        under(study, roles)
    except PomlError:
        return False
    return True


def _reasons(test: Overidentification, before: Roles, after: Roles, settings: Settings, sentence: str) -> list[str]:
    """A `sentence` for each way in which two choices of roles differ."""
    fields = f"proxy.fields=[{','.join(_fields(after, settings))}]"
    reads_all, skips_all = after.earlier_actions == ALL, after.skip == ALL
    words = {
        "without_rewards": (
            "Past rewards fail the test of a valid proxy ({p}), as they do if a reward is made from the next reading.",
            "the proxy leaves them out",
            fields,
            "proxy.fields=[observation,action,reward]",
        ),
        "skip": (
            "Past observations fail the test of a valid proxy ({p}), as they do if a sensor's errors last.",
            "the proxy leaves them out" if skips_all else f"the proxy skips the last {after.skip}",
            fields if skips_all else f"proxy.skip={after.skip}",
            "proxy.skip=0",
        ),
        "earlier_actions": (
            "Earlier actions bear on later outcomes beyond what the readings show ({p}).",
            f"the bridges read {'them all' if reads_all else f'the last {after.earlier_actions}'} as covariates",
            f"earlier_actions={'all' if reads_all else after.earlier_actions}",
            "earlier_actions=0",
        ),
    }
    sentences = []
    for name, (evidence, remedy, setting, undo) in words.items():
        if getattr(before, name) != getattr(after, name):
            p_value = test.p_value(replace(after, **{name: getattr(before, name)}), after)
            evidence = evidence.format(p="p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.1g}")
            sentences.append(sentence.format(evidence=evidence, remedy=remedy, setting=setting, undo=undo))
    return sentences
