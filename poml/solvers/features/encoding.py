"""What a fold's bridges read. It is fitted on the training episodes, and it serves every target policy."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from poml.bases.action_terms import ActionFeatures
from poml.bases.chunks import in_chunks
from poml.bases.curves import Curves
from poml.bases.features import Affine, Basis, Beside, Chain, Columns, Learned, Nystrom, fit_maps
from poml.bases.kept import FeatureTables, KeptBasis
from poml.bases.scaling import Scaler
from poml.kernels import RBF, median_distance
from poml.sampling import Batch
from poml.sampling.subsets import normalised, select, subsample
from poml.sampling.summaries import effective_size
from poml.solvers.features import factors
from poml.solvers.features.regression import canonical_correlation, least_squares, ridge
from poml.solvers.monitor import Context
from poml.solvers.recipe import Recipe
from poml.solvers.sides import VALUE, WEIGHT, Side

FITTED_ROWS, SCALED_ROWS, CURVE_ROWS = 40_000, 4096, 2048  # behind an encoder, its scaler and its kernel features
CURVED_PROXY = 24  # columns, up to which the first stage has kernel features too
FIRST_STAGE_CURVES, MOST_COMPARED = 32, 48
LEAST_ROWS = 30  # a kernel feature must hold so many rows' worth of the variance


@dataclass(frozen=True, eq=False)
class Inputs:
    """One bridge's `basis` of features of the log's columns."""

    scaler: Scaler  # of those columns; the basis begins with it
    basis: Basis
    groups: list[str]  # of each map of the basis, as the prior knows it
    kernel: nn.Module

    def among(self, features: Tensor, *groups: str) -> Tensor:
        """The columns of some groups, or the last `MOST_COMPARED` of them."""
        return features[:, [at for at, label in enumerate(self.labels()) if label in groups][-MOST_COMPARED:]]

    def labels(self) -> list[str]:
        """The group of each feature."""
        named = zip(self.groups, self.basis.widths, strict=True)
        return ["constant"] * self.basis.intercept + [group for group, width in named for _ in range(width)]


@dataclass(frozen=True, eq=False)
class Encoding:
    """Each side's features serve one bridge, and the other's adversary."""

    observation: Inputs
    proxy: Inputs
    first_stage: float = 1.0  # see `strength`

    def of(self, side: Side) -> Inputs:
        return self.observation if side is VALUE else self.proxy

    def against(self, side: Side) -> Inputs:
        return self.proxy if side is VALUE else self.observation

    @torch.no_grad()
    def strength(self, batch: Batch) -> float:
        """How much of a factor's variance the proxy explains at best, given the action and the covariates."""
        if not len(batch):
            return 0.0
        sample = subsample(batch, 2 * CURVE_ROWS)
        seen = self.observation.basis.at(sample.observation, sample.row)
        past = self.proxy.basis.at(sample.proxy, sample.row)
        known = torch.cat([self.observation.among(seen, "covariates"), factors.taken_of(sample)], 1)
        left, right = (
            own.among(each, "factors", "learned") for own, each in ((self.observation, seen), (self.proxy, past))
        )
        found, chance = canonical_correlation(left, right, known)
        return found - chance

    def naive(self) -> "Encoding":
        return replace(self, proxy=self.observation)

    def with_bases(self, trained: dict[Side, Basis]) -> "Encoding":
        """With the features that training left."""
        observation, proxy = (
            replace(
                own,
                basis=basis,
                groups=own.groups
                if len(basis.maps) == len(own.groups) and not isinstance(basis.maps[0], Learned)
                else ["learned"],
            )
            if basis
            else own
            for own, basis in ((self.observation, trained.get(VALUE)), (self.proxy, trained.get(WEIGHT)))
        )
        return replace(self, observation=observation, proxy=proxy)

    def over(self, actions: ActionFeatures | None) -> "Encoding":
        """With other features of the actions."""
        return self.with_bases({side: self.of(side).basis.over(actions) for side in (VALUE, WEIGHT)})

    def keeping(self, batch: Batch) -> "Encoding":
        """With the features of a batch's rows kept in tables, for all the passes that a fold makes over them."""
        kept: dict[Side, Basis] = {}
        for side, matrix in ((VALUE, batch.observation), (WEIGHT, batch.proxy)):
            basis = self.of(side).basis
            kept[side] = KeptBasis(FeatureTables(basis, matrix), basis.actions)
        return self.with_bases(kept)


def fit_encoding(train: Batch, recipe: Recipe, context: Context) -> Encoding:
    sample = shuffled(train, None if recipe.features == "one_hot" else FITTED_ROWS, context)
    seen, past = (_scaler(matrix, train, sample, recipe) for matrix in (train.observation, train.proxy))
    if recipe.factors:
        scaled_seen = scaled_rows(seen, train.observation, sample.row)
        scaled_past = scaled_rows(past, train.proxy, sample.row)
        encoding = _by_factors(seen, past, scaled_seen, scaled_past, sample, recipe, context)
    else:
        encoding = Encoding(
            _plain(VALUE, seen, in_chunks(seen, train.observation, rows=sample.row), sample, recipe, context),
            _plain(WEIGHT, past, in_chunks(past, train.proxy, rows=sample.row), sample, recipe, context),
        )
    return replace(encoding, first_stage=encoding.strength(sample))


def scaled_rows(scaler: Scaler, matrix: Tensor, rows: Tensor) -> Tensor:
    """[n, d] in float32. No copy in float64 is held whole, as a log may have thousands of columns."""
    return in_chunks(lambda chunk: scaler(chunk).float(), matrix, rows=rows)


def shuffled(train: Batch, most: int | None, context: Context) -> Batch:
    """Transitions in random order, in which the heavier come first as often as they should."""
    noise = torch.empty(len(train), dtype=torch.float64).exponential_(generator=context.generator("sample"))
    keys = noise.to(train.weight) / train.weight
    if most is None or len(train) <= most:
        return normalised(select(train, keys.argsort(), slice(0)))
    smallest, order = keys.topk(most + 1, largest=False)
    sample = select(train, order[:most], slice(0))
    chance = -(-sample.weight * smallest[most]).expm1()
    return normalised(replace(sample, weight=sample.weight / chance))


def _scaler(matrix: Tensor, train: Batch, sample: Batch, recipe: Recipe) -> Scaler:
    """A column that varies only in rows beyond the sample, as a rare category does, gets a row that shows it."""
    rows = matrix[sample.row[:SCALED_ROWS]]
    known, rare = rows.nanmean(0).nan_to_num(), []
    for column in ((rows - known).nan_to_num().abs() <= 1e-12 * known.abs()).all(0).nonzero()[:, 0].tolist():
        rare.append(train.row[(matrix[train.row, column] - known[column]).nan_to_num().abs().argmax(0, keepdim=True)])
    rows = torch.cat([rows, *(matrix[row] for row in rare)])
    return Scaler.fit(rows, recipe.standardize, recipe.clip, recipe.compress_tails)


def _plain(side: Side, scaler: Scaler, scaled: Tensor, sample: Batch, recipe: Recipe, context: Context) -> Inputs:
    """The paper's features, of all the scaled columns."""
    kernel = recipe.kernel.function().to(scaled.device).float().requires_grad_(False).eval()
    bandwidth = recipe.kernel.width(WEIGHT if side is VALUE else VALUE, scaled)
    maps = fit_maps(recipe.features, scaled, recipe.n_features, kernel, bandwidth, context.generator(side))
    basis = _basis(scaler, maps, scaled, sample, recipe)
    groups = ["curves" if len(maps) > 1 and isinstance(part, Nystrom) else "factors" for part in maps]
    # With no prior, the noise of float32 would be fitted.
    return Inputs(scaler, basis if recipe.lam else basis.double(), groups, kernel)


def _by_factors(
    of_seen: Scaler, of_past: Scaler, seen: Tensor, past: Tensor, sample: Batch, recipe: Recipe, context: Context
) -> Encoding:
    """The observation becomes its factors, the proxy its forecast of them, and both keep the covariates."""
    weight, signs = sample.weight, factors.signs_of(sample)
    noisy, own = (matrix.shape[1] - sample.covariates for matrix in (seen, past))
    known = factors.telling(seen[:, noisy:], signs, weight)
    covariates, read = seen[:, noisy + known], factors.telling(seen[:, :noisy], signs, weight)
    leading = torch.cat([signs, seen[:, read[:: len(read) // 32 + 1]]], 1)
    told = factors.telling(past[:, :own], leading, weight)

    loadings, strength = seen.new_zeros(seen.shape[1], 0).double(), weight.new_zeros(0)
    if noisy:
        directions, strength = factors.factors(seen[:, read], torch.cat([past[:, told], signs], 1), covariates, weight)
        loadings = loadings.new_zeros(seen.shape[1], len(strength)).index_copy(0, read, directions)
        loadings[noisy + known] = -least_squares(covariates, seen[:, read] @ directions.float(), weight)[:-1]
    to_factors = _unit_scale(torch.cat([loadings, loadings.new_zeros(1, len(strength))]), seen, weight)
    found = Affine(to_factors)(seen)

    columns = torch.cat([told, own + known])
    parts: list[nn.Module] = [Chain()]
    if 0 < past.shape[1] <= CURVED_PROXY:
        metric = torch.eye(past.shape[1]).to(past) / median_distance(past)
        parts.append(Curves.fit(RBF(), metric, past[:CURVE_ROWS], min(FIRST_STAGE_CURVES, recipe.n_features), 1e-3))
    predictors = in_chunks(Beside(parts), past) if len(parts) > 1 else past
    columns = torch.cat([columns, torch.arange(past.shape[1], predictors.shape[1] + 1, device=past.device)])
    taken = factors.taken_of(sample)  # the tests are each action's own, so the forecast is given the action
    first_stage = ridge(torch.cat([taken, predictors.index_select(1, columns[:-1])], 1), found, weight)[
        taken.shape[1] :
    ]
    to_forecasts = first_stage.new_zeros(predictors.shape[1] + 1, len(strength)).index_copy(0, columns, first_stage)
    to_forecasts = _unit_scale(to_forecasts, predictors, weight)

    lengths = (strength / strength[-1:].clamp(min=1e-12)).sqrt()
    of_covariates = factors.covariate_directions(covariates, torch.cat([signs, found], 1), weight, sample.episode)
    metric = torch.block_diag(lengths.diag(), of_covariates)
    sides = []
    for side, scaler, before, inputs, matrix, first in (
        (VALUE, of_seen, [], seen, to_factors, noisy),
        (WEIGHT, of_past, [Beside(parts)], predictors, to_forecasts, own),
    ):
        last = Affine(torch.cat([matrix, torch.eye(len(matrix)).to(matrix)[:, first + known]], 1))
        encoded = last(inputs[:CURVE_ROWS])
        maps: list[nn.Module] = [Columns(0, len(strength)), Columns(len(strength), encoded.shape[1])]
        kernel = recipe.kernel.function().to(encoded.device).float()
        own_metric = metric / recipe.kernel.width(WEIGHT if side is VALUE else VALUE, encoded @ metric.float())
        with context.seeded("kernel", encoded.device):
            factors.train_kernel(kernel, encoded @ own_metric.float(), signs, context.generator("kernel"))
        kernel.requires_grad_(False).eval()
        if recipe.features == "auto":
            maps.append(
                Curves.fit(kernel, own_metric, encoded, recipe.n_features, LEAST_ROWS / effective_size(sample.weight))
            )
        elif recipe.features != "linear":
            points = Affine(torch.cat([own_metric, own_metric.new_zeros(1, own_metric.shape[1])]))
            [part] = fit_maps(recipe.features, points(encoded), recipe.n_features, kernel, 1.0, context.generator(side))
            maps.append(Chain([points, part]))
        groups = ["factors", "covariates", "curves"][: len(maps)]
        basis = _basis(Chain([scaler, *before, last]), maps, encoded, sample, recipe)
        sides.append(Inputs(scaler, basis, groups, kernel))
    return Encoding(sides[0], sides[1])


def _unit_scale(matrix: Tensor, inputs: Tensor, weight: Tensor) -> Tensor:
    """An affine map, changed so that its outputs have mean 0 and variance 1."""
    outputs = Affine(matrix)(inputs).double()
    mean = weight @ outputs
    centred = torch.cat([matrix[:-1], matrix[-1:] - mean])
    return centred / (weight @ (outputs - mean).square()).sqrt().clamp(min=1e-4)


def _basis(encoder: nn.Module, maps: list[nn.Module], encoded: Tensor, sample: Batch, recipe: Recipe) -> Basis:
    widths = [part(encoded[:2]).shape[1] for part in maps]
    return Basis(encoder, maps, recipe.intercept, sample.action_features, widths)
