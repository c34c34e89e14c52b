"""Whether earlier actions act on later rewards without showing in any reading, as a course of treatment may.

If the readings show all that an action leaves behind, the residual δ has mean 0 whatever was done before:

    E[ δₜ (Aₜ₋ₖ − E[Aₜ₋ₖ]) ] = 0    for every lag k.

If not, the earlier actions are part of the state. They then belong among the covariates, and are no valid proxy.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from scipy.special import ndtri, stdtr

from poml.data.design import Design
from poml.data.episodes import Array, Episodes
from poml.data.media import kind_of
from poml.data.roles import Lags
from poml.data.transitions import Transitions
from poml.estimation.fitting.quick import (
    episode_stride,
    quick_residuals,
    quick_rows,
    quick_study,
    under_the_logged_mix,
)
from poml.estimation.settings import Settings
from poml.sampling import Batch
from poml.solvers.calibration import THRESHOLDS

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
    for frame in (log.observations, log.proxies, log.covariates):
        if any(kind_of(column) for _, column in frame.items()):  # a quick fit cannot read images or text
            return "all"
    z = _quick_z(Transitions.of(design, settings.proxy), settings)
    return "all" if z > THRESHOLDS.earlier_actions_taken else 0


@torch.no_grad()
def _quick_z(data: Transitions, settings: Settings) -> float:
    """`earlier_actions_z` of a quick fit whose bridges read no earlier action."""
    sample = Transitions.of(data.design.take(quick_rows(data.design.log)), layout=data.layout)
    study = quick_study(sample, settings)
    study = replace(study, whole=under_the_logged_mix(study))
    return earlier_actions_z(sample, study.whole, quick_residuals(study))


def earlier_actions_z(data: Transitions, whole: Batch, residuals: torch.Tensor) -> float:
    """The moment that is farthest from 0, in standard errors, after Bonferroni's correction for their number.

    Each lag beyond those that the bridges read is tested, and so are some products and the sum of all. A horizon's
    steps are tested together, and each alone.
    """
    design, layout = data.design, data.layout
    lags_read = max(layout.earlier_actions, layout.memory)
    if layout.earlier_totals or design.depth <= lags_read or design.units.max() + 1 < FEWEST_UNITS:
        return 0.0
    is_in_sample = (whole.episode % episode_stride(design.log) == 0).cpu().numpy()

    def in_sample(values: torch.Tensor) -> Array:
        return values.cpu().numpy()[is_in_sample]

    step, weight = in_sample(whole.step), in_sample(whole.weight)
    weighted_residuals = weight * in_sample(residuals)
    _, unit = np.unique(design.units[in_sample(whole.episode)], return_inverse=True)
    units = unit.max() + 1

    t_statistics = []
    for instrument in _instruments(design, in_sample(whole.row), lags_read):
        terms = weighted_residuals * _centred_by_step(instrument, step, weight)
        sums_by_unit = [np.bincount(unit, terms)]
        if design.horizon:
            by_step_and_unit = np.bincount(step * units + unit, terms, design.horizon * units)
            sums_by_unit += list(by_step_and_unit.reshape(design.horizon, units))
        for sums in sums_by_unit:
            if np.count_nonzero(sums) >= FEWEST_UNITS:
                t_statistics.append(abs(sums.mean()) / sums.std(ddof=1) * len(sums) ** 0.5)
    if not t_statistics:
        return 0.0
    p_value = stdtr(units - 1, -max(t_statistics)) * len(t_statistics)
    return float(-ndtri(np.clip(p_value, 1e-300, 0.5)))


def _centred_by_step(values: Array, step: Array, weight: Array) -> Array:
    """Subtracts the weighted mean of each step. What is unknown (NaN) becomes 0."""
    totals = np.bincount(step, weight * np.nan_to_num(values))
    masses = np.bincount(step, weight * ~np.isnan(values))
    means = totals / masses.clip(1e-300)
    return np.nan_to_num(values - means[step])


def _instruments(design: Design, rows: Array, lags_read: int) -> list[Array]:
    """Numbers [rows] that tell of the actions over `lags_read` steps before each row, or NaN where there is none."""
    log = design.log
    lags = range(lags_read + 1, min(lags_read + LAGS, design.depth) + 1)
    earlier_rows = [log.earlier(lag)[rows] for lag in lags]
    episode_start = np.searchsorted(log.episode, log.episode[rows])
    instruments = []
    for code in _action_codes(log):
        code = code - code[rows].mean()
        lagged = [np.where(earlier < 0, np.nan, code[earlier]) for earlier in earlier_rows]
        instruments += lagged
        # An action may also change what the present one does, or the one after it.
        instruments += [earlier * code[rows] for earlier in lagged]
        instruments += [later * earlier for later, earlier in pairwise(lagged)]
        if len(lags) > 1:
            running_total = np.append(0, np.cumsum(code))
            total = running_total[np.maximum(rows - lags_read, 0)] - running_total[episode_start]
            instruments.append(np.where(rows - lags_read > episode_start, total, np.nan))
    return instruments


def _action_codes(log: Episodes) -> list[Array]:
    """Each row's action as numbers: the dose and its square, or an indicator of each of the commonest labels."""
    if log.dose is not None:
        dose = np.nan_to_num(log.dose - np.nanmean(log.dose))
        return [dose, dose**2]
    commonest = np.argsort(-np.bincount(log.action[log.action >= 0]), kind="stable")
    count = 1 if len(commonest) == 2 else LABELS  # of two labels, one tells all
    return [(log.action == label).astype(float) for label in commonest[:count]]
