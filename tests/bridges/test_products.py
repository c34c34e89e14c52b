import pytest
import torch

from poml.bridges.products import SMALLEST, product

LAYOUTS = {
    "rows": lambda x: x,
    "columns": lambda x: x.T.contiguous().T,
    "gaps": lambda x: x.repeat(1, 2)[:, : len(x.T)],
}


@pytest.mark.parametrize("first", LAYOUTS)
@pytest.mark.parametrize("second", LAYOUTS)
def test_a_large_product_equals_float64s_in_any_memory_layout(first, second):
    torch.manual_seed(0)
    left, right = torch.randn(130, 70), torch.randn(70, SMALLEST // 8000)
    found = product(LAYOUTS[first](left), LAYOUTS[second](right))
    torch.testing.assert_close(found.double(), left.double() @ right.double(), atol=1e-4, rtol=0)


def test_a_large_product_passes_gradients_on():
    left, right = torch.ones(128, 128, requires_grad=True), torch.ones(128, SMALLEST // 8000)
    product(left, right).sum().backward()
    assert (left.grad == right.shape[1]).all()
