"""Teaches the observation's network the target policy's own value, which the logged returns do not show."""

import torch
from torch import Tensor, nn

from poml.bases.scaling import Scaler
from poml.sampling import Batch
from poml.sampling.subsets import subsample
from poml.sampling.summaries import times_base
from poml.solvers.features.fixed import scaled_rows

LARGEST = 10.0  # spreads of the return. Holding a next value within this keeps off-policy TD from running away
WEIGHT = 4.0  # of its loss, beside that of one of the regression's targets
LEAST_PI = 0.1  # added to π in a transition's weight, so that every action's value is learned a little
MOST_INSTRUMENTED = 0.9  # the share of the gradient that is taken at the forecast, if that is perfect
FIRST_ROWS = 512  # first observations behind the curve of the value


class TargetValue(nn.Module):
    """A head on a network h that learns the target's action values by temporal differences, TD(0).

        Q(o, a) = baseline(o) + unit · codes(a)ᵀ head(h(o)),    δ = R + γc Σₐ π(a|O⁺) Q(O⁺,a) − Q(O,A).

    Plain TD steps along δ ∇Q(O,A), and the noise of O flattens Q. So a share of the step goes along δ ∇Q(Ô,A), where
    Ô is the proxy's forecast of O. That makes Ô an instrument. The share is about how much of O the forecast explains.
    This Q gives only features, and the bridges' moments set their slopes.

    Args:
        hidden: The network h, which is not among this module's parameters.
        scaler: Makes its inputs from the observation.
        train: All training transitions, with the target policy.
        sample: The n of them that it learns from.
        scaled: [n, d], the network's inputs at O.
        forecasts: [n, d], those at Ô.
        baseline: [rows], a first guess at each row's value.
        unit: The spread of the returns around that guess.
    """

    def __init__(
        self,
        hidden: nn.Module,
        scaler: Scaler,
        train: Batch,
        sample: Batch,
        scaled: Tensor,
        forecasts: Tensor,
        baseline: Tensor,
        unit: float,
    ) -> None:
        super().__init__()
        self.features_of = hidden.__call__
        self.firsts = subsample(train, FIRST_ROWS)
        self.forecasts = forecasts
        self.baseline = baseline
        self.unit = unit

        self.codes = torch.eye(sample.actions, device=baseline.device, dtype=torch.float32)
        if sample.action_features is not None:
            self.codes = sample.action_features.codes
        self.head = nn.Parameter(self.codes.new_zeros(hidden(scaled[:2]).shape[1] + 1, self.codes.shape[1]))

        def inputs_and_codes(rows: Tensor) -> tuple[Tensor, Tensor]:
            """The network's inputs at some rows, and the mean code of the target's action there."""
            probabilities = times_base(sample, sample.pi[rows], rows).float()
            return scaled_rows(scaler, sample.observation, rows), probabilities @ self.codes

        self.action = sample.action
        self.at_next = inputs_and_codes(sample.next_row)
        self.at_first = inputs_and_codes(self.firsts.start)
        guessed = sample.reward + sample.discount * baseline[sample.next_row] - baseline[sample.row]
        self.rewards = (guessed / unit).float()
        self.discounts = sample.discount.float()
        # A change of Q shows in δ only by the share of it that ends in each step.
        self.weights = (WEIGHT * (LEAST_PI + sample.chosen) / (sample.weight @ (1 - sample.discount))).float()
        readings = slice(scaled.shape[1] - sample.covariates)
        explained, total = (x[:, readings].sub(x[:, readings].mean(0)).square().sum() for x in (forecasts, scaled))
        self.share = MOST_INSTRUMENTED * float(explained / total.clamp(min=1e-12))

    @property
    def slopes(self) -> Tensor:
        """[width, actions]: what each output of the network adds to each action's value, in `unit`s."""
        return self.head[:-1] @ self.codes.T

    def forward(self, transitions: Tensor, features: Tensor, at_forecasts: Tensor) -> tuple[Tensor, Tensor]:
        """For some of the sample's `transitions` [b]. The network gives `features` [b, width] at O, and others at Ô.

        Returns:
            A loss [b] whose gradient is the step of TD, and δ [b] in `unit`s.
        """
        codes = self.codes[self.action[transitions]]
        with torch.no_grad():
            next_inputs, next_codes = (part[transitions] for part in self.at_next)
            next_values = self._values(self.features_of(next_inputs), next_codes).clamp_(-LARGEST, LARGEST)
            delta = (
                self.rewards[transitions] + self.discounts[transitions] * next_values - self._values(features, codes)
            )
            factors = -2 * self.weights[transitions] * delta
        return factors * self._values(features.lerp(at_forecasts, self.share), codes), delta  # Q is linear in them

    @torch.no_grad()
    def estimate(self) -> float:
        """The mean of Σₐ π(a|O₀) Q(O₀,a), in the rewards' own units."""
        inputs, codes = self.at_first
        values = self.baseline[self.firsts.start] + self.unit * self._values(self.features_of(inputs), codes)
        weight = self.firsts.start_weight.to(self.baseline)
        return float(weight @ values / weight.sum())

    def _values(self, features: Tensor, codes: Tensor) -> Tensor:
        """[b]: what the head adds to the baseline, for the action that has these `codes` [b, ·]."""
        return (torch.addmm(self.head[-1], features, self.head[:-1]) * codes).sum(1)
