"""Any module as a bridge.

poml's own bridges take the log's columns as they are: in float64, with NaN for what is unknown, such as the past of a
first step. A plain module such as `torch.nn.Linear` takes neither. It gets its own type, and 0 in place of NaN.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from poml.errors import PomlError, blaming, require
from poml.networks import Bridge

AnyBridge = Callable[..., Tensor]


class _Needs(NamedTuple):
    """How a bridge must be called."""

    takes_pi: bool
    dtype: torch.dtype
    needs_filling: bool


_KNOWN = WeakIdKeyDictionary()  # the needs of each bridge that was met


def values_of(bridge: AnyBridge, observation: Tensor, pi: Tensor) -> Tensor:
    """b_V [n, actions]. A bridge that takes the observation alone gives g, and b_V = π·g, as in the paper."""
    if isinstance(bridge, Bridge):
        return bridge(observation, pi)
    needs = _needs_of(bridge, "value", observation, pi)
    outputs = _called(bridge, needs, observation, pi)
    _require_shape(outputs, "value", len(observation), pi.shape[1])
    return outputs.double() if needs.takes_pi else pi * outputs


def weights_of(bridge: AnyBridge, proxy: Tensor, actions: int) -> Tensor:
    """b_W [n, actions]."""
    if isinstance(bridge, Bridge):
        return bridge(proxy)
    outputs = _called(bridge, _needs_of(bridge, "weight", proxy, None), proxy, None)
    _require_shape(outputs, "weight", len(proxy), actions)
    return outputs.double()


class OwnBridge(nn.Module):
    """A user's `module`, called as poml's own bridges are. It reads `inputs` columns, and scores `actions` actions."""

    def __init__(self, module: nn.Module, inputs: int, actions: int) -> None:
        super().__init__()
        self.module, self.inputs, self.actions = module, inputs, actions

    def forward(self, x: Tensor, pi: Tensor | None = None) -> Tensor:
        with blaming(f"bridge {type(self.module).__name__}"):
            return weights_of(self.module, x, self.actions) if pi is None else values_of(self.module, x, pi)


@contextmanager
def evaluating(modules: list[nn.Module]) -> Iterator[None]:
    """Evaluation mode, and then each part's own mode again."""
    modes = {part: part.training for module in modules for part in module.modules()}
    for module in modules:
        module.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def _called(bridge: AnyBridge, needs: _Needs, x: Tensor, pi: Tensor | None) -> Tensor:
    x = x.to(needs.dtype)
    if needs.needs_filling:
        x = x.nan_to_num()
    if pi is not None and needs.takes_pi:
        return bridge(x, pi.to(needs.dtype))
    return bridge(x)


def _needs_of(bridge: AnyBridge, side: str, x: Tensor, pi: Tensor | None) -> _Needs:
    if bridge not in _KNOWN:
        # The trial must not reach a batch norm's statistics, nor draw for dropout.
        with evaluating([bridge] if isinstance(bridge, nn.Module) else []):
            _KNOWN[bridge] = _tried(bridge, side, x, pi)
    return _KNOWN[bridge]


@torch.no_grad()
def _tried(bridge: AnyBridge, side: str, x: Tensor, pi: Tensor | None) -> _Needs:
    """Calls it on two rows, one of them unknown. One that copes with them as they are keeps getting them so."""
    rows = torch.cat([x[:1].nan_to_num(), torch.full_like(x[:1], torch.nan)])
    targets = None if pi is None else pi[:1].repeat(2, 1)
    ways = (True, False) if pi is not None and _takes_two(bridge) else (False,)  # a wrapper's *args may take only one
    for way in product(ways, (torch.float64, torch.float32), (False, True)):
        needs = _Needs(*way)
        try:
            outputs = _called(bridge, needs, rows, targets)
        except PomlError:
            raise
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            failure = error
            continue
        if needs.needs_filling or not isinstance(outputs, Tensor) or outputs.isfinite().all():
            return needs
    reads = "observations" if side == "value" else "proxies"
    raise PomlError(
        f"Your {side} bridge fails on {reads} of {x.shape[1]} column(s) ({failure}). It must map [rows, {x.shape[1]}] "
        "to [rows, actions]."
    ) from failure


def _takes_two(bridge: AnyBridge) -> bool:
    try:
        inspect.signature(bridge.forward if isinstance(bridge, nn.Module) else bridge).bind(None, None)
    except TypeError:
        return False
    return True


def _require_shape(outputs: object, side: str, rows: int, actions: int) -> None:
    found = list(outputs.shape) if isinstance(outputs, Tensor) else f"a {type(outputs).__name__}"
    require(
        found == [rows, actions],
        f"Your {side} bridge gives {found} for {rows} rows and {actions} actions. It must give [rows, actions].",
    )
