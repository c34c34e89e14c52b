"""How far an interval widens for what the log holds nothing of."""

import math

import numpy as np
import torch

from poml.data.episodes import Array
from poml.estimation.fitting.held_out_fit import CrossFit
from poml.estimation.inference.scores import Slack
from poml.sampling.summaries import effective_size
from poml.solvers.calibration import THRESHOLDS


def slack_for_share(share: float, guess: float, possible: tuple[float, float]) -> Slack:
    """A share of the decisions is taken to earn `guess`, but could earn anything that is `possible`."""
    low, high = possible
    return Slack(share * max(guess - low, 0.0), share * max(high - guess, 0.0))


def slack_for_gaps(gaps: Array, share: float, fit: CrossFit) -> Slack:
    """`gaps` [rows] is the chance that a row's decision is unknown ground. The guess is its episode's fitted value."""
    whole = fit.estimand.whole
    met = np.bincount(whole.episode.cpu().numpy(), np.nan_to_num(gaps)[whole.row.cpu().numpy()], len(whole.start))
    values = fit.first_values.cpu().numpy()
    return slack_for_share(share, float(np.average(values, weights=met + 1e-12)), fit.estimand.possible_range)


def slack_for_prior(fit: CrossFit) -> Slack:
    """Where the log speaks against the prior, the interval reaches toward PO-DR under a far looser one.

    It reaches none of the way until that shift is clear, and all of it one standard error later.
    """
    shift, noise = float(fit.shift[0]), float(fit.shift[1:].norm())
    reach = min(max(abs(shift) / (noise or math.inf) - THRESHOLDS.shift_z + 0.5, 0.0), 1.0)
    return Slack(reach * max(shift, 0.0), reach * max(-shift, 0.0))


def slack_for_no_event(fit: CrossFit, level: float) -> Slack:
    """For a log whose rewards are all the same, c. It is the rule of three, at any level.

    After n rows without another outcome, its chance may still be 1 − (1 − level)^(1/n). Here n is the effective number
    of rows under the target. That outcome is taken to be 1 if c is 0, and else 0, as among successes and failures.
    """
    rows = effective_size(fit.estimand.shares * fit.weights * fit.estimand.whole.chosen)
    reward = float(fit.estimand.whole.reward[0])
    chance = 1 - (1 - level) ** (1 / max(rows, 1))
    change = chance * (-reward or 1.0) * float(fit.estimand.shares.sum())
    return Slack(max(-change, 0.0), max(change, 0.0))


def share_reached(gaps: Array, follows: Array, fit: CrossFit) -> float:
    """The discounted share of the target's decisions that lie in gaps, which may be far from the log's share.

    It comes from a Markov chain with the two states "in a gap" and "not". The rate e of entering is that of the log
    under the fitted weights b_W π. The log has no weights inside a gap, so the rate s of staying is the log's own:

        dₜ₊₁ = s dₜ + e (1 − dₜ).

    That assumes that the missing action keeps an episode in the gap no longer than the logged ones do.

    Args:
        gaps: [rows], the target's chance of an action that such rows never got. NaN where it was not looked at.
        follows: [rows], a mask of those whose logged action the target might take, as it might the ones before.
    """
    estimand, whole = fit.estimand, fit.estimand.whole
    in_gap = torch.as_tensor(gaps, device=whole.row.device)
    now, after, first = in_gap[whole.row], in_gap[whole.next_row], in_gap[whole.start]
    is_known = (whole.next_row != whole.row) & ~(now + after).isnan()
    under_target = whole.weight * fit.weights * whole.chosen * torch.as_tensor(follows).to(now)[whole.row]

    def rates(among: torch.Tensor) -> tuple[float, float]:
        """e and s."""
        return _mean(after[among], (under_target * (1 - now))[among]), _mean(after[among], (whole.weight * now)[among])

    share = _mean(first[~first.isnan()], whole.start_weight[~first.isnan()])
    if estimand.horizon is None:
        enter, stay = rates(is_known)
        discount = float(whole.weight @ whole.discount)
        return ((1 - discount) * share + discount * enter) / (1 - discount * (stay - enter))
    shares = [share]
    for t in range(estimand.horizon - 1):
        enter, stay = rates(is_known & (whole.step == t))
        shares.append(stay * shares[-1] + enter * (1 - shares[-1]))
    return float(np.average(shares, weights=estimand.gamma ** np.arange(estimand.horizon)))


def _mean(chances: torch.Tensor, weight: torch.Tensor) -> float:
    """A weighted mean of chances. It is cut to 0 to 1, as the weights may be signed."""
    total = float(weight.sum())
    return min(max(float(weight @ chances) / (total if total > 0 else math.inf), 0.0), 1.0)
