import pytest
import torch
from torch import nn

from poml.bridges.relu import ROUND, relu_outputs

WIDTH = 6 * ROUND  # wide enough that padding leaves most steady units steady


@pytest.mark.parametrize("depth", [1, 2, 3])
@pytest.mark.parametrize("shifts", [[0], [99], [-99], [99, 0, -99, 0, 0, 99]], ids=str)
def test_outputs_and_gradients_equal_autograds_whichever_units_switch(depth, shifts):
    torch.manual_seed(depth)
    shifts = shifts * (WIDTH // len(shifts))
    layers = [nn.Linear(inputs, WIDTH, dtype=torch.float64) for inputs in [3, WIDTH, WIDTH][:depth]]
    x, head = 5 * torch.randn(40, 3).double(), torch.randn(2, 1 + WIDTH).double().requires_grad_()
    hidden = x
    for layer in layers:
        # Centred, a unit is on for about half of the rows; shifted, for all or none.
        layer.bias.data += (torch.tensor(shifts) if layer is layers[-1] else 0) - layer(hidden).detach().mean(0)
        hidden = layer(hidden).relu()
    assert (hidden > 0).any(0).tolist() == [shift >= 0 for shift in shifts]
    assert (hidden > 0).all(0).tolist() == [shift > 0 for shift in shifts]

    plain, ours = head[:, 0] + hidden @ head[:, 1:].T, relu_outputs(x, layers, head)
    torch.testing.assert_close(ours, plain)
    parameters, pull = [head, *nn.ModuleList(layers).parameters()], torch.randn(40, 2).double()
    torch.testing.assert_close(*(torch.autograd.grad(each, parameters, pull) for each in (ours, plain)))
