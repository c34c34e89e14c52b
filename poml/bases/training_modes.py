"""What torch needs before a user's own module trains as they meant it to."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn


class Frozen(nn.Module):
    """`module`, which poml then leaves as it is. A module with no trainable parameter needs no such wrapper."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, *values: object) -> Tensor:
        """What `module` gives."""
        return self.module(*values)


def ready_to_train(module: nn.Module) -> nn.Module:
    """Prepares poml's own copy of a module in place, and returns it in float32."""
    for part in module.modules():
        if isinstance(part, Frozen):
            part.requires_grad_(False)
        elif isinstance(part, nn.Embedding | nn.EmbeddingBag):
            part.sparse = False  # Adam takes only dense gradients
    for parameter in module.parameters():
        parameter.data = parameter.data.contiguous()  # fused Adam ignores strides
    return module.float()


def start_training(module: nn.Module) -> None:
    """`module.train()`, but for its frozen parts, whose batch statistics must stay and whose dropout is off."""
    module.train()
    for part in module.modules():
        trains = [parameter.requires_grad for parameter in part.parameters()]
        if isinstance(part, Frozen) or (trains and not any(trains)):
            part.eval()


def differentiable(module: nn.Module, x: object) -> Tensor:
    """module(x), with a gradient in evaluation mode too, which cuDNN's recurrent layers refuse."""
    if not (torch.is_grad_enabled() and any(isinstance(part, nn.RNNBase) for part in module.modules())):
        return module(x)
    with torch.backends.cudnn.flags(enabled=module.training and torch.backends.cudnn.enabled):
        return module(x)


@contextmanager
def plain_torch() -> Iterator[None]:
    """Gradients on and autocast off, whatever the caller has set."""
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast("cpu", enabled=False),
        torch.autocast("cuda" if torch.cuda.is_available() else "cpu", enabled=False),
    ):
        yield
