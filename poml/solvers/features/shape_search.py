"""Searches the observation's columns for ramps and corners, and makes curves of the covariates from them."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from poml.bases.modules import Beside, Chain, Columns
from poml.sampling import Batch
from poml.sampling.summaries import effective_size
from poml.solvers.features.components import NewPart, SideSample
from poml.solvers.features.corners import even_corners, fit_corners
from poml.solvers.features.factors import encoded_actions
from poml.solvers.features.ramps import even_ramps, fit_ramps
from poml.solvers.features.regression import residuals, ridge, standardised

KNOTS = 3.0  # of a spline on n rows, times the fifth root of n: at that rate it errs least
PAIR_KNOTS = 1.25  # along each column of a pair, times the sixth root


@dataclass(frozen=True, eq=False)
class Shapes:
    """What the search found. A part is None if it is empty."""

    for_network: nn.Module | None  # from the scaled columns to the ramps and the corners
    curves: nn.Module | None  # from the scaled covariates to [n, c]: the targets' curves along them

    @classmethod
    @torch.no_grad()
    def of(cls, side: SideSample, targets: Tensor, least_gain: float) -> "Shapes":
        """Seeks bends of the action along the readings, and of all `targets` [n, k] along the covariates.

        Noise blurs a bend of the reward along a reading, so the network can follow that by itself. The factors are
        targets too: what a covariate adds to them is in the proxy as well, so the value bridge must take it out.
        """
        sample, scaled = side.sample, side.scaled
        readings = scaled.shape[1] - sample.covariates
        covariates = scaled[:, readings:]
        actions = targets[:, : encoded_actions(sample).shape[1]]
        factors = side.values(side.inputs.lines(("factors",)))
        targets = torch.cat([targets, standardised(residuals(covariates, factors, sample.weight), sample.weight)], 1)

        ramps = fit_ramps(covariates, targets, sample, least_gain)
        spline = even_ramps(covariates, ramps.columns.unique(), round(KNOTS * len(sample) ** (1 / 5)))
        left = residuals(Beside([Chain(), ramps, spline])(covariates), targets, sample.weight)
        corners = fit_corners(covariates, left, sample, least_gain)
        pairs = corners.ramps.columns.view(-1, 2)
        pair_spline = even_corners(covariates, pairs, round(PAIR_KNOTS * len(sample) ** (1 / 6)))
        of_covariates = Beside([ramps, corners])
        of_readings = fit_ramps(scaled[:, :readings], actions, sample, least_gain)

        # An empty module would cost time in every step.
        found: list[nn.Module] = [of_readings] if len(of_readings.columns) else []
        curves = None
        if of_covariates(covariates[:1]).numel():
            found.append(Chain([Columns(readings, None), of_covariates]))
            curves = _curves(Beside([of_covariates, spline, pair_spline]), covariates, targets, sample)
        return cls(Beside(found) if found else None, curves)

    def added_to(self, side: SideSample) -> SideSample:
        """A side whose features have the curves as further covariates. Both sides know them without noise."""
        if self.curves is None:
            return side
        curves = Chain([Columns(side.prepared.shape[1] - side.sample.covariates, None), self.curves])
        inputs = side.inputs.with_map("covariates", curves, curves(side.prepared[:1]).shape[1])
        return SideSample(inputs, side.matrix, side.sample)


def _curves(shapes: nn.Module, covariates: Tensor, targets: Tensor, sample: Batch) -> nn.Module:
    """The principal components of what the shapes add to a line, in a regression of the targets."""
    new = NewPart.of(shapes, Chain(), covariates, sample.weight)
    values = new.along(torch.eye(len(new.covariance)).to(new.covariance))(covariates)
    axes, _ = new.components(ridge(values, targets, sample.weight)[:-1], effective_size(sample.weight))
    return new.along(axes)
