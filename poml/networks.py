"""The two bridges, and the network inside them. A bridge is a linear last layer over learned and fixed features."""

from collections.abc import Iterable
from typing import Self

import torch
from torch import Tensor, nn

from poml.bases.basis import Basis, output_widths
from poml.bases.forms import FORMS, form_factors, form_parts, whitener
from poml.bases.layers import GRU, MLP, Network, ResidualMLP, new_network
from poml.bases.measure import Measure, relative
from poml.bases.modules import Learned
from poml.bases.scaling import SAMPLE, Scaler
from poml.bases.tables import TableBasis
from poml.data.past import Past
from poml.errors import require_choice
from poml.sampling import Batch
from poml.sampling.subsets import subsample
from poml.sampling.summaries import best_constant, return_spread, second_moment

__all__ = ["GRU", "MLP", "Bridge", "Network", "ResidualMLP", "ValueBridge", "WeightBridge"]

FAINTEST = 1e-3  # in whitening, features whose second moment is far below this are not stretched further
LEAST_MEAN_PI = 0.01  # a floor on the mean of π, so that the weight bridge starts at a finite level


class Bridge(nn.Module):
    """What both bridges share: `basis` gives features, and `head` [blocks, parts, features] is the last layer.

    Each action has its own block, unless the basis lets them share one. The parts are g and h of a value bridge, and a
    weight bridge has one. Outputs are `level` plus the last layer's, in units of `scale`.
    """

    preconditioner: Tensor | None

    def __init__(self, basis: Basis, head: Tensor, level: float, scale: float) -> None:
        super().__init__()
        self.basis = basis
        self.head = nn.Parameter(head)
        self.level = level
        self.scale = scale
        self.register_buffer("preconditioner", None, persistent=False)

    @property
    def coefficients(self) -> Tensor:
        """The last layer as it acts on the features.

        Kernel features are nearly collinear, so `head` may be kept in whitened coordinates, where gradients work.
        """
        if self.preconditioner is None:
            return self.head
        whitened = self.head.view(len(self.preconditioner), 1, -1)
        return (whitened @ self.preconditioner).view_as(self.head)

    @property
    def hidden(self) -> Learned:
        """The network's hidden layers. They come last, as a weight bridge may also read the value bridge's network."""
        return [part for part in self.basis.modules() if isinstance(part, Learned)][-1]

    def outputs(self, x: Tensor) -> Tensor:
        """[n, d] -> [parts, n, actions]: the last layer's outputs, in the features' precision."""
        table = self.coefficients  # [actions, parts, width], once any shared block is spread over the actions
        if self.basis.terms is not None:
            table = self.basis.terms.spread(table[0])
        actions = len(table)
        outputs = self.basis.combine(x, table.transpose(0, 1).flatten(0, 1))  # [n, parts · actions]
        return outputs.T.unflatten(0, (-1, actions)).mT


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
        basis = _basis(data.observation, data.observation_past, network, skip, scaler).over(data.action_features)
        blocks, width = basis.blocks(data.actions)
        head = data.reward.new_zeros(blocks, form_parts(form), width, dtype=torch.float32)
        level = best_constant(data) if centred and form != "h" else 0.0
        bridge = cls(basis, head, level, return_spread(data), form)
        if skip is not None:
            bridge.preconditioner = _preconditioner(data, basis, form)
        return bridge

    def forward(self, observation: Tensor, pi: Tensor) -> Tensor:
        """[n, d], [n, actions] -> [n, actions]. The sum over actions is v(o)."""
        values = self.level * pi.double()
        for factor, output in zip(form_factors(pi, self.form), self.outputs(observation), strict=True):
            values = torch.addcmul(values, factor, output.to(values.dtype), value=self.scale)  # adds the product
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
        basis = _basis(data.proxy, data.proxy_past, network, skip, scaler).over(data.action_features)
        stopping = data.weight * (1 - data.discount)
        stopping_under_pi = (stopping @ data.chosen).clamp(min=LEAST_MEAN_PI * float(stopping.sum()))  # E[π (1 − γc)]
        level = float(data.start_weight.sum() / stopping_under_pi)
        blocks, width = basis.blocks(data.actions)
        head = data.reward.new_zeros(blocks, 1, width, dtype=torch.float32)
        scale = abs(level) if level != 0 else 1.0
        bridge = cls(basis, head, level, scale, positive)
        if skip is not None:
            bridge.preconditioner = _preconditioner(data, basis, form=None)
        return bridge

    def forward(self, proxy: Tensor) -> Tensor:
        """[n, d] -> [n, actions]."""
        weights = self.level + self.scale * self.outputs(proxy)[0].double()
        return weights.abs() if self.positive else weights


class Counted(nn.Module):
    """Wraps a bridge b that was fitted under a base measure, so that its sums over the actions are plain ones.

    With p for the target's probabilities, a value bridge becomes base · b(o, p / base). A weight bridge, which is
    called without them, becomes b(z) / base, or 0 where the base is.
    """

    def __init__(self, bridge: nn.Module, base: Tensor | Measure) -> None:
        super().__init__()
        self.bridge = bridge
        if isinstance(base, Tensor):
            base = Measure(base, columns=base.new_zeros(0).long(), limits=base.new_zeros(2, 0, 0))
        self.base = base

    def forward(self, x: Tensor, pi: Tensor | None = None) -> Tensor:
        base = self.base(x)
        if pi is None:
            return torch.where(base > 0, self.bridge(x) / base, 0)
        return self.bridge(x, relative(pi, base)) * base


class Blind(nn.Module):
    """Wraps a bridge b of a target that does not read the observation, and so was fitted with π = 1.

    With p for the target's probabilities, a value bridge becomes p · b(o, 1). A weight bridge already holds p.
    """

    def __init__(self, bridge: nn.Module) -> None:
        super().__init__()
        self.bridge = bridge

    def forward(self, x: Tensor, pi: Tensor | None = None) -> Tensor:
        if pi is None:
            return self.bridge(x)
        return self.bridge(x, torch.ones_like(pi)) * pi


class Encoded(nn.Module):
    """Wraps a bridge that was fitted on an encoder's outputs, so that it reads the raw inputs."""

    def __init__(self, encoder: nn.Module, bridge: nn.Module) -> None:
        super().__init__()
        self.encoder = encoder
        self.bridge = bridge

    def forward(self, x: Tensor, *pi: Tensor) -> Tensor:
        return self.bridge(self.encoder(x), *pi)


class Mean(nn.Module):
    """The mean of several bridges: of training snapshots, or of folds."""

    def __init__(self, members: Iterable[nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)

    def forward(self, *inputs: Tensor) -> Tensor:
        return torch.stack([member(*inputs) for member in self.members]).mean(0)


def on_columns(bridge: nn.Module) -> nn.Module:
    """Makes a bridge that was fitted on a table of features read the log's columns, in place. Returns it."""
    for part in bridge.modules():
        if isinstance(part, Bridge) and isinstance(part.basis, TableBasis):
            part.basis = part.basis.on_columns()
    return bridge


def _basis(inputs: Tensor, past: Past, network: Network, skip: Basis | None, scaler: nn.Module | None) -> Basis:
    """A new bridge's features of `inputs` [rows, d]: a constant, a new network's outputs, and any maps of `skip`."""
    if skip is not None:
        scaler = skip.scaler
    elif not scaler:
        scaler = Scaler.fit(inputs, clip=True)
    probe = scaler(inputs[:2])
    width = probe.shape[1]
    maps: list[nn.Module] = [Learned(width, new_network(network, width, past)).to(inputs.device).eval()]
    if skip is not None:
        maps.extend(skip.maps)
    with torch.no_grad():
        return Basis(scaler, maps, intercept=True, widths=output_widths(maps, probe))


def _preconditioner(data: Batch, basis: Basis, form: str | None) -> Tensor:
    """[blocks, m, m]: whitens the features of a value bridge of that `form`, or with None those of a weight bridge."""
    gram = second_moment(subsample(data, SAMPLE), basis, form)
    return whitener(gram, 1.0, FAINTEST).float()
