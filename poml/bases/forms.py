"""Functions of the form π·g + h, which both the value bridge and the weight bridge's test functions have."""

import torch
from torch import Tensor

FORMS = ("pi_g+h", "pi_g", "h")
H_SCALE = 0.2  # beside π·g, h enters at this scale, so one ridge shrinks it harder
# Of each form's parts: whether π multiplies it, and its scale.
FORM_PARTS = {"pi_g+h": [(True, 1.0), (False, H_SCALE)], "pi_g": [(True, 1.0)], "h": [(False, 1.0)]}


def form_factors(pi: Tensor, form: str) -> list[Tensor]:
    """What multiplies each part, in the shape of `pi`."""
    return [pi if under_pi else pi.new_full((), scale).expand_as(pi) for under_pi, scale in FORM_PARTS[form]]


def form_parts(form: str) -> int:
    return len(FORM_PARTS[form])


def expand(factors: Tensor, features: Tensor) -> Tensor:
    """[n, k], [n, m] -> [n, k · m]: every product."""
    return (factors.to(features.dtype)[:, :, None] * features[:, None, :]).flatten(1)


def whitener(gram: Tensor, lam: float, mu: float) -> Tensor:
    """W with WᵀW = (λΣ + μI)⁻¹, for each action's second moment Σ."""
    values, vectors = torch.linalg.eigh(gram)
    # Chunks are multiplied in float32, so smaller eigenvalues are rounding noise.
    floor = 1e-7 * values.max()
    return vectors.mT / (lam * values.clamp(min=floor) + mu).sqrt()[:, :, None]
