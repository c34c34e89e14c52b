"""Whether to favour early steps, where the value is earned."""

import math
from dataclasses import replace

import torch

from poml.estimation.fitting.quick import quick_residuals, under_the_logged_mix
from poml.estimation.study import Study
from poml.estimators import per_episode
from poml.sampling.subsets import subsample_episodes
from poml.sampling.summaries import return_spread

ROWS = 40_000  # transitions behind the test
SIGNIFICANT = 8.0  # standard errors
MATERIAL = 0.05  # spreads of the return


def step_decay_for(study: Study) -> float:
    """The factor by which each further step of an episode weighs less. `auto` is γ if the residuals drift, else 1."""
    settings = study.settings
    if settings.horizon is not None:  # each step then has its own bridges
        return 1.0
    if settings.step_decay != "auto":
        return float(settings.step_decay)
    return float(settings.gamma) if drifts(study) else 1.0


@torch.no_grad()
def drifts(study: Study) -> bool:
    """Whether the residual δ of a quick fit, with equal weights, depends on the step t. It tests E[Σₜ γᵗ δₜ] = 0.

    Where a bridge exists that holds, and equal weights waste no data. Where a slowly moving part of the state is
    never observed, late steps describe another world than early ones, and are better weighted by γᵗ.
    """
    whole, gamma = study.whole, study.settings.gamma
    mean_step = float(whole.weight @ whole.step.double())
    if gamma**mean_step > 1 / math.e:  # the weights would hardly differ
        return False
    sample = subsample_episodes(under_the_logged_mix(study), ROWS)
    if len(sample) < len(whole):
        sample = sample.compact()

    discounts = gamma ** sample.step.double()
    sums = per_episode(sample, discounts * quick_residuals(replace(study, whole=sample)))
    drift = abs(float(sums.mean()))
    standard_error = float(sums.std()) / math.sqrt(len(sums))
    unit = return_spread(sample) * (1 - gamma) * float(discounts.sum()) / len(sums)
    return drift > SIGNIFICANT * standard_error and drift > MATERIAL * unit
