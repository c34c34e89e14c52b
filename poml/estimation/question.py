"""Takes a log in which each person has one decision for a bandit."""

from dataclasses import replace

import numpy as np

from poml.data.design import Design
from poml.data.episodes import Episodes
from poml.data.roles import Layout
from poml.data.transitions import Transitions
from poml.errors import require
from poml.estimation.inference.logged import episode_returns
from poml.estimation.settings import Settings


def as_asked(log: Episodes, settings: Settings) -> tuple[Episodes, Settings]:
    """A log of single decisions has horizon 1 without being told, also where outcomes follow over time."""
    log = log.in_fixed_order()
    if log.decided_once:
        return _as_bandit(log, settings), replace(settings, horizon=1)
    if settings.horizon is None and log.is_bandit:
        return log, replace(settings, horizon=1)
    return log, settings


def _as_bandit(log: Episodes, settings: Settings) -> Episodes:
    """Each episode's first row, with its return as the reward. Those who were followed stand for those who left."""
    require(not settings.burn_in, "The table has one action for each person, so it has no burn-in. Set burn_in=0.")
    design = Design.of(log, settings.horizon or int(log.step.max()) + 1)
    returns = episode_returns(Transitions.of(design, layout=Layout.of(log, lags=0, fields=[])), settings.gamma)
    note = f"The action is taken once, so this is a bandit whose reward is the return over {design.horizon} step(s)."
    doubts = [f"Those who were followed differ from all in {column}." for column in design.censoring.unbalanced[:1]]
    first = log.take(design.first)
    return replace(
        first,
        action=first.chosen,
        reward=returns,
        terminated=np.ones(len(first), bool),
        unrewarded=None,
        decided_once=False,
        notes=(*log.notes, note),
        drop_out_doubts=(*log.drop_out_doubts, *doubts),
    )
