"""Functions of the form π·g + h, which both the value bridge and the weight bridge's test functions have."""

import torch
from torch import Tensor

FORMS = ("pi_g+h", "pi_g", "h")
H_SCALE = 0.2  # beside π·g, h enters at this scale, so one ridge shrinks it harder


def form_factors(pi: Tensor, form: str) -> list[Tensor]:
    """What multiplies each part, in the shape of `pi`."""
    if form == "pi_g+h":
        return [pi, pi.new_full((), H_SCALE).expand_as(pi)]
    return [pi if form == "pi_g" else pi.new_ones(()).expand_as(pi)]


def form_parts(form: str) -> int:
    return 2 if form == "pi_g+h" else 1


def expand(factors: Tensor, features: Tensor) -> Tensor:
    """[n, k], [n, m] -> [n, k · m]: every product."""
    return (factors.to(features.dtype)[:, :, None] * features[:, None, :]).flatten(1)


def whitener(gram: Tensor, lam: float, mu: float) -> Tensor:
    """W with WᵀW = (λΣ + μI)⁻¹, for each action's second moment Σ."""
    values, vectors = torch.linalg.eigh(gram)
    # Chunks are multiplied in float32, so smaller eigenvalues are rounding noise.
    floor = 1e-7 * values.max()
    return vectors.mT / (lam * values.clamp(min=floor) + mu).sqrt()[:, :, None]
