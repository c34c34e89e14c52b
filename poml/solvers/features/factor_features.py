"""The default fixed features. Each side's columns are reduced to a few, on which kernel features are then built.

    φ(O) = (1, factors F(O),        covariates, kernel features of those two)
    ψ(Z) = (1, a forecast of F(O),  covariates, kernel features of those two)

An affine map is held as a matrix [inputs + 1, outputs] whose last row is the offset, as in `Affine`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from poml.bases.basis import Basis, output_widths
from poml.bases.chunks import in_chunks
from poml.bases.curves import Curves
from poml.bases.feature_maps import fit_maps
from poml.bases.modules import Affine, Beside, Chain, Columns
from poml.bases.scaling import Scaler
from poml.kernels import RBF, median_distance
from poml.sampling import Batch
from poml.sampling.summaries import effective_size
from poml.solvers.context import Context
from poml.solvers.features.containers import Features, Inputs, other_side
from poml.solvers.features.factors import (
    canonical_directions,
    covariate_directions,
    encoded_actions,
    screen_columns,
    signs_of,
    train_kernel,
)
from poml.solvers.features.regression import least_squares, ridge
from poml.solvers.settings import BridgeSettings
from poml.solvers.sides import VALUE, WEIGHT, Side

KERNEL_ROWS = 2048  # transitions behind the kernel features
LEAST_ROWS = 30  # a kernel feature must hold so many rows' worth of the variance
SCREENING_COLUMNS = 32  # the most columns of the observation that the proxy's are screened against
CURVED_PROXY = 24  # columns of the proxy, up to which the first stage has kernel features too
FIRST_STAGE_CURVES = 32  # the most kernel features that the first stage has
FIRST_STAGE_LEAST_SHARE = 1e-3  # of the variance, which each of those must hold
CLEAR_FACTOR = 4.0  # a factor has its full size if its ρ² is so many times what chance can give
FAINTEST_FACTOR = 0.05  # the size of one that may be mere noise
SMALLEST_DEVIATION = 1e-4  # an output that varies less is not stretched to variance 1


def factor_features(
    observation_scaler: Scaler,
    proxy_scaler: Scaler,
    observation: Tensor,
    proxy: Tensor,
    sample: Batch,
    settings: BridgeSettings,
    count: int,
    context: Context,
) -> Features:
    """Fits both sides' features.

    Args:
        observation: [n, d], the scaled observation of each transition of `sample`, with the covariates last.
        proxy: [n, d′], the scaled proxy of each, with the same covariates last.
        sample: Transitions in random order, whose weights sum to 1.
        count: The most kernel features.
    """
    signs = signs_of(sample)
    columns = _screen(observation, proxy, signs, sample)
    covariates = observation[:, columns.observation_covariates]

    # The observation is reduced to its factors.
    to_factors, squared_correlations = _fit_factors(observation, proxy, covariates, signs, columns, sample.weight)
    factors = Affine(to_factors)(observation)
    reduce_observation = _with_covariates(to_factors, columns.observation_covariates)

    # The proxy is reduced to its forecast of those factors.
    expand_proxy = _fit_proxy_expansion(proxy, count)
    predictors = proxy
    if len(expand_proxy.parts) > 1:
        predictors = in_chunks(expand_proxy, proxy)
    to_forecasts = _fit_first_stage(predictors, proxy.shape[1], factors, columns, sample)
    reduce_proxy = _with_covariates(to_forecasts, columns.proxy_covariates)

    # Both sides build their kernel features in the same way.
    metric = _kernel_metric(squared_correlations, factors, covariates, signs, sample)
    builder = _InputsBuilder(len(squared_correlations), metric, signs, sample, settings, count, context)
    reduced_observation = reduce_observation(observation[:KERNEL_ROWS])
    reduced_proxy = reduce_proxy(predictors[:KERNEL_ROWS])
    return Features(
        observation=builder.build(VALUE, observation_scaler, [reduce_observation], reduced_observation),
        proxy=builder.build(WEIGHT, proxy_scaler, [expand_proxy, reduce_proxy], reduced_proxy),
    )


@dataclass(frozen=True, eq=False)
class _ScreenedColumns:
    """The numbers of the columns that the features read. That is all of them, unless the log is very wide."""

    observation: Tensor  # O's own columns, without the covariates
    proxy: Tensor  # Z's own columns
    observation_covariates: Tensor  # the covariates, by their place in the observation's matrix
    proxy_covariates: Tensor  # the same covariates, by their place in the proxy's matrix


def _screen(observation: Tensor, proxy: Tensor, signs: Tensor, sample: Batch) -> _ScreenedColumns:
    """Screens the columns of O, of Z and of the covariates, each by their correlation with the signs."""
    observation_width = observation.shape[1] - sample.covariates
    proxy_width = proxy.shape[1] - sample.covariates
    covariate_columns = screen_columns(observation[:, observation_width:], signs, sample.weight)
    observation_columns = screen_columns(observation[:, :observation_width], signs, sample.weight)

    # A column of the proxy is also of use if it predicts the observation.
    stride = len(observation_columns) // SCREENING_COLUMNS + 1
    proxy_targets = torch.cat([signs, observation[:, observation_columns[::stride]]], 1)
    proxy_columns = screen_columns(proxy[:, :proxy_width], proxy_targets, sample.weight)
    return _ScreenedColumns(
        observation=observation_columns,
        proxy=proxy_columns,
        observation_covariates=observation_width + covariate_columns,
        proxy_covariates=proxy_width + covariate_columns,
    )


def _fit_factors(
    observation: Tensor, proxy: Tensor, covariates: Tensor, signs: Tensor, columns: _ScreenedColumns, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """The factors F = O·U − X·B, standardised.

    U holds the canonical directions of O with the proxy and the signs. X·B is the least-squares fit of O·U on the
    covariates X, so the factors hold only what the covariates do not.

    The prior leaves a factor's slope nearly free, which a factor of mere noise would turn into a wide interval. So one
    whose ρ² is near that of unrelated columns, (√d + √e)² / n, is made smaller.

    Returns:
        The affine map [d + 1, k] from the scaled observation to its k factors, and their squared canonical
        correlations [k]. If all columns are covariates, k is 0.
    """
    if len(columns.observation):
        readings = observation[:, columns.observation]
        other_signs = torch.cat([proxy[:, columns.proxy], signs], 1)
        directions, squared_correlations = canonical_directions(readings, other_signs, covariates, weight)
        covariate_slopes = least_squares(covariates, readings @ directions.float(), weight)[:-1]
        loadings = directions.new_zeros(observation.shape[1], len(squared_correlations))
        loadings[columns.observation] = directions
        loadings[columns.observation_covariates] = -covariate_slopes
        by_chance = (readings.shape[1] ** 0.5 + other_signs.shape[1] ** 0.5) ** 2 / effective_size(weight)
        sizes = (squared_correlations / (CLEAR_FACTOR * by_chance)).square().clamp(FAINTEST_FACTOR, 1)
    else:
        loadings = observation.new_zeros(observation.shape[1], 0, dtype=torch.float64)
        squared_correlations = sizes = weight.new_zeros(0)
    return _with_standard_outputs(_with_zero_offset(loadings), observation, weight) * sizes, squared_correlations


def _fit_proxy_expansion(proxy: Tensor, most: int) -> Beside:
    """A module that gives the first stage's predictors: the proxy's columns, and kernel features if those are few."""
    parts: list[nn.Module] = [Chain()]  # an empty chain is the identity
    if 0 < proxy.shape[1] <= CURVED_PROXY:
        metric = torch.eye(proxy.shape[1]).to(proxy) / median_distance(proxy)
        count = min(FIRST_STAGE_CURVES, most)
        parts.append(Curves.fit(RBF(), metric, proxy[:KERNEL_ROWS], count, FIRST_STAGE_LEAST_SHARE))
    return Beside(parts)


def _fit_first_stage(
    predictors: Tensor, proxy_width: int, factors: Tensor, columns: _ScreenedColumns, sample: Batch
) -> Tensor:
    """The first stage of two-stage least squares: a ridge regression of the factors on the proxy.

    Each action has its own test functions, so the regression controls for the action. The forecasts leave out the
    action's slopes.

    Args:
        predictors: [n, p], the `proxy_width` columns of the scaled proxy, and then any kernel features.
        factors: [n, k].

    Returns:
        The affine map [p + 1, k] from the predictors to the standardised forecasts.
    """
    predictor_count = predictors.shape[1]
    kernel_columns = torch.arange(proxy_width, predictor_count, device=predictors.device)
    used_columns = torch.cat([columns.proxy, columns.proxy_covariates, kernel_columns])
    actions = encoded_actions(sample)
    coefficients = ridge(torch.cat([actions, predictors.index_select(1, used_columns)], 1), factors, sample.weight)

    to_forecasts = coefficients.new_zeros(predictor_count + 1, factors.shape[1])
    to_forecasts[used_columns] = coefficients[actions.shape[1] : -1]
    to_forecasts[-1] = coefficients[-1]
    return _with_standard_outputs(to_forecasts, predictors, sample.weight)


def _kernel_metric(
    squared_correlations: Tensor, factors: Tensor, covariates: Tensor, signs: Tensor, sample: Batch
) -> Tensor:
    """[k + covariates, directions]: maps the factors and covariates to the points that the kernel compares.

    Factor j is scaled by ρⱼ / ρ_max, its canonical correlation over the largest, so weak factors count for less.
    """
    strongest = squared_correlations[-1:].clamp(min=1e-12)
    factor_lengths = (squared_correlations / strongest).sqrt()
    directions = covariate_directions(covariates, torch.cat([signs, factors], 1), sample.weight, sample.episode)
    return torch.block_diag(factor_lengths.diag(), directions)


@dataclass(frozen=True, eq=False)
class _InputsBuilder:
    """Builds a side's features from its reduced columns: the factors or their forecasts, and then the covariates."""

    factor_count: int
    metric: Tensor  # from `_kernel_metric`
    signs: Tensor
    sample: Batch
    settings: BridgeSettings
    count: int  # the most kernel features
    context: Context

    def build(self, side: Side, scaler: Scaler, reduction: list[nn.Module], reduced: Tensor) -> Inputs:
        """The modules of `reduction` map scaled columns to reduced ones. `reduced` holds those of some transitions."""
        maps: list[nn.Module] = [Columns(0, self.factor_count), Columns(self.factor_count, reduced.shape[1])]
        groups = ["factors", "covariates"]
        kernel, metric = self._fit_kernel(side, reduced)
        if self.settings.features != "linear":
            maps.append(Chain([Columns(0, reduced.shape[1]), self._fit_kernel_features(side, kernel, metric, reduced)]))
            groups.append("curves")
        encoder = Chain([scaler, Beside([Chain(reduction), Chain()])])
        basis = Basis(encoder, maps, self.settings.intercept, self.sample.action_features, output_widths(maps, reduced))
        return Inputs(scaler, basis, groups, kernel, scaled_from=reduced.shape[1])

    def _fit_kernel(self, side: Side, reduced: Tensor) -> tuple[nn.Module, Tensor]:
        """The frozen kernel, and the metric divided by its bandwidth."""
        kernel = self.settings.kernel.function().to(reduced.device).float()
        bandwidth = self.settings.kernel.width(other_side(side), reduced @ self.metric.float())
        metric = self.metric / bandwidth
        with self.context.seeded("kernel", reduced.device):
            train_kernel(kernel, reduced @ metric.float(), self.signs, self.context.generator("kernel"))
        kernel.requires_grad_(False).eval()
        return kernel, metric

    def _fit_kernel_features(self, side: Side, kernel: nn.Module, metric: Tensor, reduced: Tensor) -> nn.Module:
        """A module from the reduced columns to features of the kind that `solver.features` names."""
        kind = self.settings.features
        count = self.count
        if kind == "auto":
            least_share = LEAST_ROWS / effective_size(self.sample.weight)
            return Curves.fit(kernel, metric, reduced, count, least_share)
        to_points = Affine(_with_zero_offset(metric))
        bandwidth = 1.0  # the metric holds it already
        [feature_map] = fit_maps(kind, to_points(reduced), count, kernel, bandwidth, self.context.generator(side))
        return Chain([to_points, feature_map])


def _with_zero_offset(slopes: Tensor) -> Tensor:
    """[d, k] -> [d + 1, k]: a linear map as an affine one."""
    return torch.cat([slopes, slopes.new_zeros(1, slopes.shape[1])])


def _with_standard_outputs(matrix: Tensor, inputs: Tensor, weight: Tensor) -> Tensor:
    """Shifts and scales an affine map [d + 1, k], so that its outputs on `inputs` [n, d] have mean 0 and variance 1."""
    outputs = Affine(matrix)(inputs).double()
    mean = weight @ outputs
    deviation = (weight @ (outputs - mean).square()).sqrt()
    centred = torch.cat([matrix[:-1], matrix[-1:] - mean])
    return centred / deviation.clamp(min=SMALLEST_DEVIATION)


def _with_covariates(matrix: Tensor, covariate_columns: Tensor) -> Affine:
    """A module that gives the outputs of an affine map [d + 1, k], and then the inputs' covariates unchanged."""
    copy_covariates = torch.eye(len(matrix)).to(matrix)[:, covariate_columns]
    return Affine(torch.cat([matrix, copy_covariates], 1))
