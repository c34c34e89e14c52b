"""A ReLU network under a linear head, with a backward pass that skips most of the work and none of the gradient.

Within a batch, many units of the last hidden layer are on for every row, or off for every row. The gradient of the
first kind has the rank of the head, and that of the second is 0. Only the units that switch need a full product.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from poml.bridges.products import product

ROUND = 16  # rows, so that `product` meets few shapes


def relu_outputs(x: Tensor, layers: list[nn.Linear], head: Tensor) -> Tensor:
    """[n, d] -> [n, outputs], with a ReLU after each layer. `head` has its bias in column 0. x gets no gradient."""
    parameters = (parameter for layer in layers for parameter in (layer.bias, layer.weight))
    outputs: Tensor = _Network.apply(x, head, *parameters)  # type: ignore[no-untyped-call]
    return outputs


class _Network(torch.autograd.Function):
    """Activations are [1 + units, n]: a choice of units is a choice of rows, and row 0 carries the next bias."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, head: Tensor, *parameters: Tensor) -> Tensor:
        weights, activations = parameters[1::2], [torch.cat([x.new_ones(1, len(x)), x.T])]
        for bias, weight in zip(parameters[::2], weights, strict=True):
            layer = x.new_zeros(1 + len(weight), len(activations[-1]))
            layer[0, 0], layer[1:, 0], layer[1:, 1:] = 1, bias, weight
            activations.append(product(layer, activations[-1]).relu_())
        ctx.save_for_backward(head, *weights, *activations)
        return (head @ activations[-1]).T

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        head, *saved = ctx.saved_tensors
        weights, activations = saved[: len(saved) // 2], saved[len(saved) // 2 :]
        outputs, grad, head, top = len(head), grad.T.contiguous(), head[:, 1:], activations.pop()
        head_grad, top = grad @ top.T, top[1:]

        always = top.amin(1) > 0
        switching = _padded((top.amax(1) > 0) ^ always, outputs)
        steady = (head * always).index_fill_(1, switching, 0)
        # One row for each output, which stands for all steady units, then one for each unit that switches.
        signal = torch.cat([torch.eye(outputs, out=head.new_empty(0)), head.T.index_select(0, switching)]) @ grad
        _gate(signal[outputs:], top.index_select(0, switching))
        sums = product(signal, activations[-1].T)
        found = [(steady.T @ sums[:outputs]).index_add_(0, switching, sums[outputs:])]

        weight = weights.pop()
        weight = torch.cat([steady @ weight, weight.index_select(0, switching)])
        while weights:
            signal, weight = _gate(product(weight.T, signal), activations.pop()[1:]), weights.pop()
            found.insert(0, product(activations[-1], signal.T).T)
        return None, head_grad, *(part for layer in found for part in (layer[:, 0], layer[:, 1:]))


def _padded(switches: Tensor, others: int) -> Tensor:
    """The units that switch, and enough steady ones to make a round number with `others`."""
    count = math.ceil((others + int(switches.sum())) / ROUND) * ROUND - others
    return switches.argsort(descending=True, stable=True)[:count]


def _gate(signal: Tensor, activation: Tensor) -> Tensor:
    """Zeroes the signal, in place, wherever its unit is off."""
    gated: Tensor = torch.ops.aten.threshold_backward.grad_input(signal, activation, 0, grad_input=signal)
    return gated
