"""Fits a fold's fixed features on its training episodes: samples the rows, scales their columns, and builds bases."""

from dataclasses import replace

import torch
from torch import Tensor

from poml.bases.basis import Basis, output_widths
from poml.bases.chunks import in_chunks
from poml.bases.feature_maps import Nystrom, fit_maps
from poml.bases.scaling import Scaler
from poml.sampling import Batch
from poml.sampling.subsets import NONE, normalised, select
from poml.sampling.summaries import effective_horizon, logged_returns, slowest_decay
from poml.solvers.calibration import PRIOR
from poml.solvers.context import Context
from poml.solvers.features.containers import Features, Inputs, other_side
from poml.solvers.features.factor_features import factor_features
from poml.solvers.features.regression import standardised
from poml.solvers.features.tails import with_tails
from poml.solvers.settings import BridgeSettings
from poml.solvers.sides import VALUE, WEIGHT, Side

FITTED_ROWS = 40_000  # the most transitions that features are fitted on
SCALED_ROWS = 4096  # transitions behind a scaler
CONSTANT_WITHIN = 1e-12  # a column is constant if it stays this close to its mean, as a share of that mean


def fixed_features(train: Batch, settings: BridgeSettings, transitions: int, context: Context) -> Features:
    """Fits φ(O) and ψ(Z), but for their learned features. The whole log has so many `transitions`."""
    count = settings.kernel_features(transitions)
    most_rows = None if settings.features == "one_hot" else FITTED_ROWS  # indicators must see every distinct row
    sample = shuffled_sample(train, most_rows, context)
    observation_scaler = _fit_scaler(train.observation, train, sample, settings)
    proxy_scaler = _fit_scaler(train.proxy, train, sample, settings)
    if settings.finds_factors:
        observation = scaled_rows(observation_scaler, train.observation, sample.row)
        proxy = scaled_rows(proxy_scaler, train.proxy, sample.row)
        features = factor_features(
            observation_scaler, proxy_scaler, observation, proxy, sample, settings, count, context
        )
    else:
        features = Features(
            observation=_fit_plain_inputs(
                VALUE, observation_scaler, train.observation, sample, settings, count, context
            ),
            proxy=_fit_plain_inputs(WEIGHT, proxy_scaler, train.proxy, sample, settings, count, context),
        )
    features = replace(features, memory=remembered_steps(train))
    outcomes = torch.stack([sample.reward, logged_returns(train)[sample.row]], 1)
    return with_tails(features, sample, standardised(outcomes, sample.weight).float())


def remembered_steps(problem: Batch) -> float:
    """T: the steps to come that a state bears on. That is the effective horizon, unless the process forgets sooner.

    A target may make it forget more slowly than the log does, so only a far longer horizon is cut.
    """
    horizon = effective_horizon(problem)
    if horizon <= PRIOR.least_memory:
        return horizon
    decay = slowest_decay(problem)
    lasts = decay / max(1 - decay, 1e-9)  # the further steps for which a state does
    return min(horizon, PRIOR.least_memory * max(lasts, 1))


def scaled_rows(scaler: Scaler, matrix: Tensor, rows: Tensor) -> Tensor:
    """scaler(matrix[rows]) [n, d] in float32. No whole copy in float64 is held, as d may be in the thousands."""
    return in_chunks(lambda chunk: scaler(chunk).float(), matrix, rows=rows)


def shuffled_sample(train: Batch, most: int | None, context: Context) -> Batch:
    """A weighted sample of up to `most` transitions without replacement, in random order. Its weights sum to 1.

    This is Efraimidis and Spirakis's method. A transition of weight w gets the key E / w, with E ~ Exponential(1),
    and the smallest keys come first. So the first few transitions are a weighted sample too.

    If τ is the smallest key that is left out, a transition gets in with probability 1 − exp(−wτ). Dividing its weight
    by that keeps weighted sums unbiased (Horvitz–Thompson).
    """
    # E = −log(1 − U). For one seed, torch's own `exponential_` gives other draws in other versions of torch.
    uniform = torch.rand(len(train), dtype=torch.float64, generator=context.generator("sample"))
    noise = -torch.log1p(-uniform)
    keys = noise.to(train.weight) / train.weight
    if most is None or len(train) <= most:
        return normalised(select(train, keys.argsort(), NONE))
    smallest_keys, order = keys.topk(most + 1, largest=False)
    threshold = smallest_keys[most]
    sample = select(train, order[:most], NONE)
    inclusion_probability = -torch.expm1(-sample.weight * threshold)
    return normalised(replace(sample, weight=sample.weight / inclusion_probability))


def _fit_scaler(matrix: Tensor, train: Batch, sample: Batch, settings: BridgeSettings) -> Scaler:
    """Fits a scaler to the columns of `matrix` [rows, d], on the sample's first rows.

    A rare category may look constant in those rows, and clipping would then erase it. So for each constant column,
    the training row in which it differs most is added.
    """
    sampled = matrix[sample.row[:SCALED_ROWS]]
    mean = sampled.nanmean(0).nan_to_num()
    is_constant = ((sampled - mean).nan_to_num().abs() <= CONSTANT_WITHIN * mean.abs()).all(0)
    added = []
    for column in is_constant.nonzero()[:, 0].tolist():
        distances = (matrix[train.row, column] - mean[column]).nan_to_num().abs()
        farthest_row = train.row[distances.argmax(0, keepdim=True)]
        added.append(matrix[farthest_row])
    sampled = torch.cat([sampled, *added])
    return Scaler.fit(sampled, settings.standardize, settings.clips, settings.compresses_tails)


def _fit_plain_inputs(
    side: Side, scaler: Scaler, matrix: Tensor, sample: Batch, settings: BridgeSettings, count: int, context: Context
) -> Inputs:
    """One side's features as the paper has them: feature maps of all the scaled columns of `matrix` [rows, d]."""
    scaled = in_chunks(scaler, matrix, rows=sample.row)
    kernel = settings.kernel.function().to(scaled.device).float().requires_grad_(False).eval()
    bandwidth = settings.kernel.width(other_side(side), scaled)
    maps = fit_maps(settings.features, scaled, count, kernel, bandwidth, context.generator(side))
    basis = Basis(scaler, maps, settings.intercept, sample.action_features, output_widths(maps, scaled))
    if not settings.lam:
        basis = basis.double()  # with no prior, the rounding noise of float32 would be fitted

    # The prior treats a side's main map as its factors. Only kernel features beside another map are shrunk as curves.
    groups = []
    for feature_map in maps:
        is_extra = len(maps) > 1 and isinstance(feature_map, Nystrom)
        groups.append("curves" if is_extra else "factors")
    return Inputs(scaler, basis, groups, kernel)
