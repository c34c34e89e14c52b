"""Whether earlier actions act on later rewards without showing in any reading, as a course of treatment may.

If the readings show all that an action leaves behind, the residual δ has mean 0 whatever was done before:

    E[ δₜ (Aₜ₋ₖ − E[Aₜ₋ₖ]) ] = 0    for every lag k.

If not, the earlier actions are part of the state. They then belong among the covariates, and are no valid proxy.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import ndtri, stdtr

from poml.data.design import Design
from poml.data.episodes import Array
from poml.data.media import kind_of
from poml.data.roles import Lags
from poml.data.transitions import Transitions
from poml.estimation.fitting.fold import Fold, fit_bridges
from poml.estimation.settings import Settings
from poml.estimation.study import Study
from poml.estimation.target import Target
from poml.losses import residual
from poml.sampling import Batch
from poml.solvers.calibration import THRESHOLDS
from poml.solvers.linear import LinearSolver
from poml.solvers.monitor import Context, unwatched
from poml.solvers.sides import VALUE

ROWS = 60_000  # of the log, behind the test
LAGS, LABELS = 8, 6  # that are tested one by one: the last steps, and the commonest actions
FEWEST_UNITS = 20


def earlier_actions_of(design: Design, settings: Settings) -> Lags:
    """How many of the last actions become covariates.

    They about double a standard error. So with a horizon, `auto` takes them unless a quick fit shows no sign of their
    effect. Wherever they are left out, the fit's own residuals may raise a warning.
    """
    if settings.earlier_actions != "auto":
        return settings.earlier_actions
    log = design.log
    has_another_proxy = log.proxies.shape[1] > 0 or set(settings.proxy.fields) != {"action"}
    if design.horizon in (None, 1) or not has_another_proxy:
        return 0
    frames = (log.observations, log.proxies, log.covariates)
    if any(kind_of(column) for frame in frames for _, column in frame.items()):  # a quick fit cannot read these
        return "all"
    found = _quick_z(Transitions.of(design, settings.proxy), settings)
    return "all" if found > THRESHOLDS.earlier_actions_taken else 0


@torch.no_grad()
def _quick_z(data: Transitions, settings: Settings) -> float:
    """By a linear fit for a random choice among the logged actions. It serves every policy."""
    log = data.design.log
    rows = np.flatnonzero(log.episode % -(-len(log) // ROWS) == 0)
    layout = data.layout
    sample = Transitions.of(data.design.take(rows), layout=layout)
    study = Study.of(sample, settings.gamma, True, torch.device(settings.device))
    whole, solver = study.whole, LinearSolver(n_features=16)
    shares = whole.action.bincount(whole.weight / whole.weight.sum(), len(layout.actions))
    target = Target("", shares.new_ones(()).expand(len(whole.observation), len(shares)), shares, True)
    recipe, everyone = solver.recipe(len(whole)), study.groups[:, 0]
    encoding = solver.encode(whole, recipe, Context()).keeping(whole)
    estimand = replace(study, targets={"": target}).aimed(whole, "")
    fold = Fold(everyone, everyone, encoding, solver, recipe, whole.start_episode, study.groups)
    _, outputs = unwatched(fit_bridges(estimand, fold, Context()))
    return earlier_actions_z(sample, estimand.whole, residual(estimand.whole, outputs[VALUE]))


def earlier_actions_z(data: Transitions, whole: Batch, residuals: torch.Tensor) -> float:
    """The moment that is farthest from 0, in standard errors, after Bonferroni's correction for their number.

    Each lag beyond those that the bridges read is tested, and so are some products and the sum of all. A horizon's
    steps are tested together, and each alone.
    """
    design, layout = data.design, data.layout
    held = max(layout.earlier_actions, layout.memory)
    units = int(design.units.max()) + 1
    if layout.earlier_totals or design.depth <= held or units < FEWEST_UNITS:
        return 0.0
    every = -(-len(design.log) // ROWS)
    kept = (whole.episode % every == 0).cpu().numpy()
    row, step, episode = (each.cpu().numpy()[kept] for each in (whole.row, whole.step, whole.episode))
    weight, errors = whole.weight.cpu().numpy()[kept], residuals.cpu().numpy()[kept]
    unit = np.unique(design.units[episode], return_inverse=True)[1]

    statistics = []
    for earlier in _earlier_actions(design, row, held):
        known = ~np.isnan(earlier)
        totals, masses = (np.bincount(step, weight * each) for each in (np.nan_to_num(earlier), known))
        terms = weight * errors * np.nan_to_num(earlier - (totals / masses.clip(1e-300))[step])
        by_unit = [np.bincount(unit, terms)]
        if design.horizon:
            cells = np.bincount(step * (unit.max() + 1) + unit, terms, design.horizon * (unit.max() + 1))
            by_unit += list(cells.reshape(design.horizon, -1))
        for sums in by_unit:
            if np.count_nonzero(sums) >= FEWEST_UNITS:
                statistics.append(abs(sums.mean()) / sums.std(ddof=1) * len(sums) ** 0.5)
    if not statistics:
        return 0.0
    chance = stdtr(unit.max(), -max(statistics)) * len(statistics)
    return float(-ndtri(np.clip(chance, 1e-300, 0.5)))


def _earlier_actions(design: Design, rows: Array, held: int) -> list[Array]:
    """Numbers [rows] that tell of the actions more than `held` steps before each row, or NaN where there is none."""
    log = design.log
    if log.dose is not None:
        dose = np.nan_to_num(log.dose - np.nanmean(log.dose))
        signs = [dose, dose**2]
    else:
        commonest = np.argsort(-np.bincount(log.action[log.action >= 0]), kind="stable")
        signs = [1.0 * (log.action == label) for label in commonest[: 1 if len(commonest) == 2 else LABELS]]
    first = np.searchsorted(log.episode, log.episode[rows])  # the row at which each one's episode begins
    found = []
    earlier = [log.earlier(lag)[rows] for lag in range(held + 1, min(held + LAGS, design.depth) + 1)]
    for sign in signs:
        sign = sign - sign[rows].mean()
        lagged = [np.where(each < 0, np.nan, sign[each]) for each in earlier]
        # An action may also change what the present one does, or the one after it.
        found += [*lagged, *(each * sign[rows] for each in lagged), *map(np.multiply, lagged, lagged[1:])]
        if len(earlier) > 1:
            running = np.append(0, np.cumsum(sign))
            found.append(np.where(rows - held > first, running[np.maximum(rows - held, 0)] - running[first], np.nan))
    return found
