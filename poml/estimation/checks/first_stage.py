"""How much the proxy says of the observation. All that sets poml apart from the naive estimator rests on that."""

import torch

from poml.bases.features import SAMPLE
from poml.bases.scaling import Scaler
from poml.sampling import Batch
from poml.sampling.subsets import select, subsample
from poml.solvers.features.encoding import Encoding
from poml.solvers.features.factors import taken_of
from poml.solvers.features.regression import canonical_correlation

MOST_COLUMNS = 48


@torch.no_grad()
def first_stage(held_out: Batch, encoding: Encoding, horizon: int | None) -> list[float]:
    """On episodes that the encoding never saw. A horizon's first step has its own."""
    parts = [held_out.step >= 0] + [held_out.step == 0] * ((horizon or 1) > 1)
    return [encoding.strength(select(held_out, steps.nonzero()[:, 0], slice(None))) for steps in parts]


@torch.no_grad()
def looks_randomised(whole: Batch) -> bool:
    """Whether the log shows a hidden state that moves the reward, and that does not move the action."""
    sample = subsample(whole, SAMPLE)
    taken = taken_of(sample)
    before = whole.next_row.bincount(whole.reward * (whole.next_row != whole.row), len(whole.observation))
    shown = torch.cat([sample.observation[sample.row], sample.z, before[sample.row, None]], 1)
    shown = Scaler.fit(shown).within(MOST_COLUMNS, shown)(shown)
    known = sample.observation[sample.row, sample.observation.shape[1] - sample.covariates :].nan_to_num()
    action, by_chance = canonical_correlation(taken, shown, known)
    reward, also = canonical_correlation(sample.reward[:, None], shown, torch.cat([known, taken.to(known)], 1))
    return action < 1.5 * by_chance and reward > 4 * also
