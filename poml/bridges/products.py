"""Large matrix products, by the faster of the two libraries in torch's CPU build."""

import torch
from torch import Tensor

SMALLEST = 1 << 20  # multiplications; below it, oneDNN's set-up costs more than it saves
# `@` calls MKL, which leaves AVX-512 unused on AMD processors. oneDNN uses it wherever it exists.
ONE_DNN = torch.backends.cpu.get_cpu_capability() == "AVX512" and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def product(left: Tensor, right: Tensor) -> Tensor:
    """[n, k] @ [k, m]. For shapes that recur: oneDNN compiles each in a millisecond, and keeps a megabyte for it."""
    suits = ONE_DNN and left.is_cpu and left.dtype == right.dtype == torch.float32
    tracked = torch.is_grad_enabled() and (left.requires_grad or right.requires_grad)
    if not suits or tracked or left.numel() * right.shape[1] < SMALLEST:
        return left @ right
    # With gaps between its rows, `right` would take a path that is a thousand times slower.
    weight = right.T if right.T.is_contiguous() else right.contiguous().T
    result: Tensor = torch.ops.mkldnn._linear_pointwise(left, weight, None, "none", [], "")
    return result
