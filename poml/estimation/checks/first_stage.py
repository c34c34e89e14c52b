"""How much the proxy says of the observation. All that sets poml apart from the naive estimator rests on that."""

import torch

from poml.bases.scaling import SAMPLE, Scaler
from poml.sampling import Batch
from poml.sampling.subsets import select, subsample
from poml.sampling.summaries import sums_by
from poml.solvers.features.containers import Features
from poml.solvers.features.factors import encoded_actions
from poml.solvers.features.regression import canonical_correlation

MOST_COLUMNS = 48  # that `looks_randomised` reads
# Squared canonical correlations, as multiples of about the most that chance gives.
UNRELATED_BELOW = 1.5
RELATED_ABOVE = 4


@torch.no_grad()
def first_stage(held_out: Batch, features: Features, horizon: int | None) -> list[float]:
    """The proxy's strength ρ², on episodes that the features never saw: see `Features.strength`.

    The first entry is for all steps. A horizon has a second one for its first step, whose proxy may have less to read.
    """
    masks = [held_out.step >= 0]
    if horizon is not None and horizon > 1:
        masks.append(held_out.step == 0)
    return [features.strength(select(held_out, mask.nonzero()[:, 0], slice(None))) for mask in masks]


@torch.no_grad()
def looks_randomised(whole: Batch) -> bool:
    """Whether the log shows a hidden state that moves the reward, and that does not move the action.

    The signs of that state are the observation, the proxy and the previous reward. Given the covariates, they must be
    unrelated to the action. Given the action too, they must be clearly related to the reward.
    """
    sample = subsample(whole, SAMPLE)
    actions = encoded_actions(sample)
    continues = whole.next_row != whole.row
    previous_reward = sums_by(whole.next_row, whole.reward * continues, len(whole.observation))
    signs = torch.cat([sample.observation[sample.row], sample.z, previous_reward[sample.row, None]], 1)
    signs = Scaler.fit(signs).reduced_to(MOST_COLUMNS, signs)(signs)
    first_covariate = sample.observation.shape[1] - sample.covariates
    covariates = sample.observation[sample.row, first_covariate:].nan_to_num()

    with_action, action_by_chance = canonical_correlation(actions, signs, covariates)
    covariates_and_actions = torch.cat([covariates, actions.to(covariates)], 1)
    with_reward, reward_by_chance = canonical_correlation(sample.reward[:, None], signs, covariates_and_actions)
    return with_action < UNRELATED_BELOW * action_by_chance and with_reward > RELATED_ABOVE * reward_by_chance
