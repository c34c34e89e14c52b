"""A target as a base measure, which does not read the observation, times the rest.

Only the rest must multiply the residual. So a constant target uses every row, and an action that a target never takes
for some covariates needs no bridge there.
"""

import torch
from torch import Tensor, nn

BY_CHANCE = 1e-9  # that so many rows would all go without an action


class Measure(nn.Module):
    """`base` [actions], or 0 where the input's `columns`, from its end, leave `limits` [2, actions, columns]."""

    base: Tensor
    columns: Tensor
    limits: Tensor

    def __init__(self, base: Tensor, columns: Tensor, limits: Tensor) -> None:
        super().__init__()
        for name, tensor in {"base": base, "columns": columns, "limits": limits}.items():
            self.register_buffer(name, tensor)

    @classmethod
    def of(cls, pi: Tensor, inputs: Tensor, covariates: list[int], rows: Tensor) -> "Measure":
        """The base is E[π²]/E[π]: 1 for an action that is taken for certain or not at all, and π if that is constant.

        Only the mask `rows` counts.
        """
        pi = pi[rows]
        base = pi.square().sum(0) / pi.sum(0).clamp(min=1e-300)
        taken, columns, limits = pi > 0, list[int](), [pi.new_empty(2, len(base), 0)]
        shares = taken.double().mean(0)
        sometimes = ((shares > 0) & (shares < 1)).nonzero()[:, 0].tolist()
        for column in covariates if sometimes else ():
            values, found = inputs[rows, column], pi.new_tensor([[-torch.inf], [torch.inf]]).repeat(1, len(base))
            for action in sometimes:
                own = values[taken[:, action]]
                for side, sign in enumerate((-1, 1)):
                    edge = (sign * own).nan_to_num(-torch.inf).max()
                    if (1 - shares[action]) ** (sign * values > edge).sum() < BY_CHANCE:
                        if edge.dtype == torch.float32:  # it may have been rounded inward
                            edge = edge.nextafter(edge.new_tensor(torch.inf))
                        found[side, action] = sign * edge
            if found.isfinite().any():
                columns, limits = [*columns, column], [*limits, found[:, :, None]]
        return cls(
            torch.where(base > 1e-9, base, 0), torch.tensor(columns, device=pi.device).long(), torch.cat(limits, 2)
        )

    def forward(self, inputs: Tensor) -> Tensor:
        """[actions] if no covariate limits an action, else [rows, actions]."""
        base = self.base
        for at, column in enumerate(self.columns.tolist()):
            values = inputs[:, column, None]
            base = base * ~((values < self.limits[0, :, at]) | (values > self.limits[1, :, at]))
        return base


def relative(pi: Tensor, base: Tensor) -> Tensor:
    """π over the base measure. It is 1 for an action that the target never takes, whose rows still teach the rest."""
    return torch.where(base > 0, pi / base, 1.0)
