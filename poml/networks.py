"""The two bridges, and the network inside them. A bridge is a linear last layer over learned and fixed features."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from poml.bases.features import SAMPLE, Basis, Learned
from poml.bases.forms import FORMS, form_factors, form_parts, whitener
from poml.bases.kept import KeptBasis
from poml.bases.measure import Measure, relative
from poml.bases.scaling import Scaler
from poml.errors import require_choice, require_count
from poml.policies.activations import ACTIVATIONS
from poml.sampling import Batch
from poml.sampling.subsets import subsample
from poml.sampling.summaries import best_constant, return_spread, second_moment

__all__ = ["MLP", "Bridge", "ValueBridge", "WeightBridge"]

Network = Callable[[int], nn.Module]
FAINTEST = 1e-3  # in whitening, features whose second moment is far below this are not stretched further


class Layers(nn.Module):
    def __init__(self, inputs: int, width: int, depth: int, activation: str) -> None:
        super().__init__()
        self.inputs, self.width, self.depth, self.activation = inputs, width, depth, activation
        self.stack = nn.Sequential()
        for size in [inputs] + [width] * (depth - 1):
            self.stack.extend([nn.Linear(size, width, dtype=torch.float32), ACTIVATIONS[activation]()])

    def forward(self, x: Tensor) -> Tensor:
        return self.stack(x)


@dataclass(frozen=True)
class MLP:
    """The hidden layers of a bridge. Any callable from a number of inputs to a module can stand in for it."""

    width: int = 64  # of each hidden layer
    depth: int = 2  # how many there are
    activation: str = "silu"  # or relu, tanh, gelu, elu

    def __post_init__(self) -> None:
        require_count("network.width", self.width)
        require_count("network.depth", self.depth)
        require_choice("network.activation", self.activation, tuple(ACTIVATIONS))

    def __call__(self, inputs: int) -> nn.Module:
        """A new module that maps [rows, inputs] to [rows, width]."""
        return Layers(inputs, self.width, self.depth, self.activation)


class Bridge(nn.Module):
    """What both bridges share: `basis` gives features, and `head` [blocks, parts, features] is the last layer.

    Outputs are `level` plus the last layer's, in units of `scale`.
    """

    preconditioner: Tensor | None

    def __init__(self, basis: Basis, head: Tensor, level: float, scale: float) -> None:
        super().__init__()
        self.basis, self.head, self.level, self.scale = basis, nn.Parameter(head), level, scale
        self.register_buffer("preconditioner", None, persistent=False)

    @property
    def coefficients(self) -> Tensor:
        """The last layer as it acts on the features.

        Kernel features are nearly collinear, so `head` may be kept in whitened coordinates, where gradients work.
        """
        if self.preconditioner is None:
            return self.head
        return (self.head.view(len(self.preconditioner), 1, -1) @ self.preconditioner).view_as(self.head)

    @property
    def hidden(self) -> Learned:
        """The network's hidden layers."""
        return next(part for part in self.basis.modules() if isinstance(part, Learned))

    def outputs(self, x: Tensor) -> Tensor:
        """[n, d] -> [parts, n, actions], in the features' precision."""
        terms = self.basis.terms
        table = terms.spread(self.coefficients[0]) if terms else self.coefficients
        return self.basis.combine(x, table.transpose(0, 1).flatten(0, 1)).T.unflatten(0, (-1, len(table))).mT


class ValueBridge(Bridge):
    """b_V(o, ·) = π·g + h, or one of the two alone, by `form`.

    Build one with `for_data`. `basis` gives the features, and `head` [blocks, parts, features] is the last layer.
    Outputs are `level` plus the last layer's, in units of `scale`.
    """

    def __init__(self, basis: Basis, head: Tensor, level: float, scale: float, form: str) -> None:
        super().__init__(basis, head, level, scale)
        require_choice("form", form, FORMS)
        self.form = form

    @classmethod
    def for_data(
        cls,
        data: Batch,
        network: Network = MLP(),
        *,
        skip: Basis | None = None,
        scaler: nn.Module | None = None,
        form: str = "pi_g+h",
        centred: bool = True,
    ) -> Self:
        """A new bridge, scaled to the data. It starts as the best constant, or at 0 unless `centred`.

        `skip` is fixed features of the observation, as from `kernel_features`, for the last layer to read as well.
        """
        basis = _basis(data.observation, network, skip, scaler).over(data.action_features)
        blocks, width = basis.blocks(data.actions)
        head = data.reward.new_zeros(blocks, form_parts(form), width, dtype=torch.float32)
        bridge = cls(basis, head, best_constant(data) if centred and form != "h" else 0.0, return_spread(data), form)
        if skip is not None:
            gram = second_moment(subsample(data, SAMPLE), basis, form)
            bridge.preconditioner = whitener(gram, 1.0, FAINTEST).float()
        return bridge

    def forward(self, observation: Tensor, pi: Tensor) -> Tensor:
        """[n, d], [n, actions] -> [n, actions]. The sum over actions is v(o)."""
        values = self.level * pi.double()
        for factor, output in zip(form_factors(pi, self.form), self.outputs(observation), strict=True):
            values = torch.addcmul(values, factor, output.to(values.dtype), value=self.scale)
        return values


class WeightBridge(Bridge):
    """b_W(z, ·), signed unless `positive`.

    Build one with `for_data`. `basis`, `head`, `level` and `scale` are as in `ValueBridge`.
    """

    def __init__(self, basis: Basis, head: Tensor, level: float, scale: float, positive: bool) -> None:
        super().__init__(basis, head, level, scale)
        self.positive = positive

    @classmethod
    def for_data(
        cls,
        data: Batch,
        network: Network = MLP(),
        *,
        skip: Basis | None = None,
        scaler: nn.Module | None = None,
        positive: bool = False,
    ) -> Self:
        """A new bridge that starts as the constant for which E[b_W π (1 − γc)] = 1−γ.

        `skip` is fixed features of the proxy, for the last layer to read as well.
        """
        basis = _basis(data.proxy, network, skip, scaler).over(data.action_features)
        stopping = data.weight * (1 - data.discount)
        level = float(data.start_weight.sum() / (stopping @ data.chosen).clamp(min=0.01 * float(stopping.sum())))
        blocks, width = basis.blocks(data.actions)
        head = data.reward.new_zeros(blocks, 1, width, dtype=torch.float32)
        bridge = cls(basis, head, level, abs(level) or 1.0, positive)
        if skip is not None:
            bridge.preconditioner = whitener(second_moment(subsample(data, SAMPLE), basis), 1.0, FAINTEST).float()
        return bridge

    def forward(self, proxy: Tensor) -> Tensor:
        """[n, d] -> [n, actions]."""
        weights = self.level + self.scale * self.outputs(proxy)[0].double()
        return weights.abs() if self.positive else weights


class Counted(nn.Module):
    """A bridge that was fitted under a base measure, as one whose sums over the actions are plain."""

    def __init__(self, bridge: nn.Module, base: Tensor | Measure) -> None:
        super().__init__()
        self.bridge = bridge
        self.base = (
            Measure(base, base.new_zeros(0).long(), base.new_zeros(2, 0, 0)) if isinstance(base, Tensor) else base
        )

    def forward(self, x: Tensor, pi: Tensor | None = None) -> Tensor:
        base = self.base(x)
        if pi is None:
            return torch.where(base > 0, self.bridge(x) / base, 0)
        return self.bridge(x, relative(pi, base)) * base


class Blind(nn.Module):
    """A bridge of a target that does not read the observation. Its weights already hold π."""

    def __init__(self, bridge: nn.Module) -> None:
        super().__init__()
        self.bridge = bridge

    def forward(self, x: Tensor, pi: Tensor | None = None) -> Tensor:
        return self.bridge(x) if pi is None else self.bridge(x, torch.ones_like(pi)) * pi


class Encoded(nn.Module):
    """A bridge that was fitted on what an encoder makes of its input."""

    def __init__(self, encoder: nn.Module, bridge: nn.Module) -> None:
        super().__init__()
        self.encoder, self.bridge = encoder, bridge

    def forward(self, x: Tensor, *pi: Tensor) -> Tensor:
        return self.bridge(self.encoder(x), *pi)


class Mean(nn.Module):
    """The mean of several bridges: of training snapshots, or of folds."""

    def __init__(self, members: Iterable[nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)

    def forward(self, *inputs: Tensor) -> Tensor:
        return torch.stack([member(*inputs) for member in self.members]).mean(0)


def without_tables(bridge: nn.Module) -> nn.Module:
    """Lets go of the features that a fit kept for a bridge, in place. It then works them out anew."""
    for part in bridge.modules():
        if isinstance(part, Bridge) and isinstance(part.basis, KeptBasis):
            part.basis = part.basis.without_tables()
    return bridge


def _basis(inputs: Tensor, network: Network, skip: Basis | None, scaler: nn.Module | None) -> Basis:
    scaling = skip.scaler if skip is not None else scaler or Scaler.fit(inputs, clip=True)
    width = scaling(inputs[:2]).shape[1]
    hidden = Learned(width, network(width)).to(inputs.device).eval()
    maps = [hidden, *(() if skip is None else skip.maps)]
    with torch.no_grad():
        return Basis(scaling, maps, True, widths=[part(scaling(inputs[:2])).shape[1] for part in maps])
