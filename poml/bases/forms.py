"""Functions of the form π·g + h, which both the value bridge and the weight bridge's test functions have."""

import torch
from torch import Tensor

FORMS = ("pi_g+h", "pi_g", "h")
H_SCALE = 0.2  # beside π·g, h enters at this scale, so one ridge shrinks it harder
EIGENVALUE_FLOOR = 1e-7  # times the largest; sums are taken in float32, so smaller ones are rounding noise
# For each part of each form: whether π multiplies it, and its scale.
FORM_PARTS = {"pi_g+h": [(True, 1.0), (False, H_SCALE)], "pi_g": [(True, 1.0)], "h": [(False, 1.0)]}


def form_factors(pi: Tensor, form: str) -> list[Tensor]:
    """What multiplies each part of a form, in the shape of `pi`: π for g, and a constant for h."""
    factors = []
    for under_pi, scale in FORM_PARTS[form]:
        if under_pi:
            factors.append(pi)
        else:
            factors.append(pi.new_full((), scale).expand_as(pi))
    return factors


def form_parts(form: str) -> int:
    """How many parts a form has: 2 for π·g + h, and else 1."""
    return len(FORM_PARTS[form])


def expand(factors: Tensor, features: Tensor) -> Tensor:
    """The row-wise Kronecker product, [n, k] and [n, m] -> [n, k · m]: each factor times each feature."""
    return (factors.to(features.dtype)[:, :, None] * features[:, None, :]).flatten(1)


def whitener(gram: Tensor, lam: float, mu: float) -> Tensor:
    """W [blocks, m, m] with WᵀW = (λΣ + μI)⁻¹, for each block's second moment Σ in `gram` [blocks, m, m]."""
    values, vectors = torch.linalg.eigh(gram)
    values = values.clamp(min=EIGENVALUE_FLOOR * values.max())
    return vectors.mT / (lam * values + mu).sqrt()[:, :, None]
