"""Fixed features of inputs that recur. Full-batch training would otherwise spend most of its time on them."""

import threading
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

CHUNK = 4096  # rows whose features fit in the processor's cache

_KEPT = WeakIdKeyDictionary()  # inputs -> (lock, modules -> their output); an entry goes when its inputs do
_ORIGINALS = WeakIdKeyDictionary()


def reused(inputs: Tensor) -> Tensor:
    """Marks inputs that will not change."""
    _KEPT.setdefault(inputs, (threading.RLock(), {}))
    return inputs


def same_until_trained(copy: nn.Module, original: nn.Module) -> None:
    """Lets a copy use the outputs that are kept for its original, until it is first run as trainable."""
    _ORIGINALS[copy] = original


def forget(inputs: Tensor, modules: tuple[nn.Module, ...]) -> None:
    """Drops what is kept for modules that are being trained."""
    if is_trainable(*modules):
        _ORIGINALS.pop(modules[0], None)
        _KEPT.get(inputs, (None, {}))[1].pop(modules, None)


def is_trainable(*modules: nn.Module) -> bool:
    return any(parameter.requires_grad for module in modules for parameter in module.parameters())


def kept(inputs: Tensor, modules: tuple[nn.Module, ...], compute: Callable[[], Tensor]) -> Tensor:
    """`compute()`, which is the modules' output for the inputs. Once only, if those are marked and these frozen."""
    if inputs not in _KEPT or is_trainable(*modules):
        forget(inputs, modules)
        return compute()
    lock, outputs = _KEPT[inputs]
    key = tuple(_ORIGINALS.get(module, module) for module in modules)
    with lock, torch.inference_mode(False):
        if key not in outputs:
            outputs[key] = compute()
        return outputs[key]


def in_chunks(function: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
    """A row-wise function, on a few thousand rows at a time."""
    if len(matrices[0]) <= 2 * CHUNK:
        return function(*matrices)
    return torch.cat([function(*parts) for parts in zip(*(matrix.split(CHUNK) for matrix in matrices), strict=True)])
