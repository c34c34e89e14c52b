"""Whether to favour early steps, where the value is earned."""

import math
from dataclasses import replace

import torch

from poml.bases.chunks import in_chunks
from poml.estimation.study import Study
from poml.estimators import per_episode
from poml.losses import residual
from poml.sampling.subsets import subsample_episodes
from poml.sampling.summaries import return_spread
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.linear import LinearSolver, closed_form
from poml.solvers.monitor import Context
from poml.solvers.sides import VALUE

ROWS = 40_000
SIGNIFICANT, MATERIAL = 8.0, 0.05  # in standard errors, and in spreads of the return


@torch.no_grad()
def drifts(study: Study) -> bool:
    """Whether the residual of a quick fit, with equal weights, depends on the step number.

    Where a bridge exists it does not, and equal weights waste no data. Where a slowly moving part of the state is
    never observed, late steps describe another world than early ones, and are better weighted by γᵗ. The fit is of a
    random choice among the logged actions, so that one answer serves every policy.
    """
    whole = study.whole
    if study.gamma ** float(whole.weight @ whole.step.double()) > 1 / math.e:  # the weights would hardly differ
        return False
    shares = whole.action.bincount(whole.weight, len(study.layout.actions))
    pi = shares.new_ones(()).expand(len(whole.observation), len(shares))
    sample = subsample_episodes(replace(whole, pi=pi, base=shares, constant=True), ROWS)
    if len(sample) < len(whole):
        sample = sample.compact()
    solver = LinearSolver(n_features=16)
    encoding = solver.encode(sample, recipe := solver.recipe(len(sample)), Context()).keeping(sample)
    bridge = closed_form(VALUE, sample, encoding, Posterior.of(sample, encoding, recipe), recipe)
    early = study.gamma ** sample.step.double()
    sums = per_episode(sample, early * residual(sample, in_chunks(bridge, sample.observation, sample.pi)))
    drift = abs(float(sums.mean()))
    material = MATERIAL * return_spread(sample) * float(early.sum()) / len(sums) * (1 - study.gamma)
    return drift > SIGNIFICANT * float(sums.std()) / math.sqrt(len(sums)) and drift > material
