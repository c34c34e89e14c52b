"""Splits a target policy into a base measure, which does not read the observation, and the rest.

The probability of action a is base(a) · π(a|o). Only the rest, π, must multiply the residual. So a constant target
uses every row, and an action that a target never takes for some covariates needs no bridge there.
"""

import torch
from torch import Tensor, nn

BY_CHANCE = 1e-9  # the p-value below which rows that all go without an action show a limit
SMALLEST_BASE = 1e-9  # a smaller base counts as 0


class Measure(nn.Module):
    """A measure over the actions. It is `base`, but 0 for an action where a covariate is outside that action's limits.

    Args:
        base: [actions].
        columns: [c], the covariates that have limits, as columns of the inputs, counted from the end.
        limits: [2, actions, c], the lower and the upper limits, which may be infinite.
    """

    base: Tensor
    columns: Tensor
    limits: Tensor

    def __init__(self, base: Tensor, columns: Tensor, limits: Tensor) -> None:
        super().__init__()
        self.register_buffer("base", base)
        self.register_buffer("columns", columns)
        self.register_buffer("limits", limits)

    @classmethod
    def of(cls, pi: Tensor, inputs: Tensor, covariates: list[int], rows: Tensor) -> "Measure":
        """The base measure of a target with probabilities p: base(a) = E[p(a)²] / E[p(a)].

        That is 1 for an action that each row takes for certain or not at all, and p(a) itself if that is constant.

        Args:
            pi: [rows, actions], the probabilities p.
            inputs: [rows, d].
            covariates: The columns of the inputs that may limit an action.
            rows: [rows], a mask of the rows that count.
        """
        pi = pi[rows]
        base = pi.square().sum(0) / pi.sum(0).clamp(min=1e-300)
        base = torch.where(base > SMALLEST_BASE, base, 0)

        is_possible = pi > 0
        shares = is_possible.double().mean(0)
        sometimes_possible = ((shares > 0) & (shares < 1)).nonzero()[:, 0].tolist()
        columns = []
        limits = [pi.new_empty(2, len(base), 0)]
        if sometimes_possible:
            for column in covariates:
                values = inputs[rows, column]
                column_limits = pi.new_tensor([[-torch.inf], [torch.inf]]).repeat(1, len(base))
                for action in sometimes_possible:
                    column_limits[0, action] = -_upper_limit(-values, is_possible[:, action], shares[action])
                    column_limits[1, action] = _upper_limit(values, is_possible[:, action], shares[action])
                if column_limits.isfinite().any():
                    columns.append(column)
                    limits.append(column_limits[:, :, None])
        return cls(base, torch.tensor(columns, device=pi.device).long(), torch.cat(limits, 2))

    def forward(self, inputs: Tensor) -> Tensor:
        """[rows, d] -> [rows, actions], or just [actions] if no covariate limits an action."""
        base = self.base
        lower, upper = self.limits
        for place, column in enumerate(self.columns.tolist()):
            values = inputs[:, column, None]
            is_outside = (values < lower[:, place]) | (values > upper[:, place])
            base = torch.where(is_outside, 0, base)
        return base


def _upper_limit(values: Tensor, is_possible: Tensor, share: Tensor) -> Tensor:
    """The value of a covariate above which the target never takes an action, or ∞ if the rows show no such limit.

    Say k rows lie above the largest value at which the action is possible. If the covariate had no bearing on the
    action, that would happen with probability (1 − share)ᵏ. The limit holds if that is below `BY_CHANCE`.

    Args:
        values: [n], the covariate.
        is_possible: [n], whether the target may take the action.
        share: The mean of `is_possible`.
    """
    infinity = values.new_tensor(torch.inf)
    limit = values[is_possible].nan_to_num(-torch.inf).max()
    rows_above = (values > limit).sum()
    if (1 - share) ** rows_above >= BY_CHANCE:
        return infinity
    if limit.dtype == torch.float32:  # it may have been rounded inward
        return limit.nextafter(infinity)
    return limit


def relative(pi: Tensor, base: Tensor) -> Tensor:
    """[n, actions]: the target's probabilities `pi` over the base measure, which is the rest π.

    It is 1 where the base is 0. The target never takes such an action, but its rows still teach the shared terms.
    """
    return torch.where(base > 0, pi / base, 1.0)
