"""Functions of the form π·g + h, which both the value bridge and the weight bridge's test functions have."""

import torch
from torch import Tensor

from poml.bases.chunks import CHUNK
from poml.bases.features import Basis
from poml.sampling import Batch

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


@torch.no_grad()
def second_moment(data: Batch, basis: Basis, form: str | None = None) -> Tensor:
    """[blocks, m, m]: E[f fᵀ] in each block, for features of the observation in a form, or with none of the proxy."""
    points, rows = (data.proxy if form is None else data.observation), data.row
    factors = torch.stack(form_factors(data.chosen, form or "h"), 1) * data.weight.sqrt()[:, None]
    terms, (blocks, width) = basis.terms, basis.blocks(data.actions)
    gram = data.weight.new_zeros(blocks, factors.shape[1] * width, factors.shape[1] * width)
    for at in range(blocks):
        for steps in ((data.action == at) | (terms is not None)).nonzero()[:, 0].split(CHUNK):
            features = basis(points.index_select(0, rows[steps]))
            block = expand(factors[steps], terms.rows(data.action[steps], features) if terms else features)
            gram[at] += block.T @ block
    return gram


def whitener(gram: Tensor, lam: float, mu: float) -> Tensor:
    """W with WᵀW = (λΣ + μI)⁻¹, for each action's second moment Σ."""
    values, vectors = torch.linalg.eigh(gram)
    # Chunks are multiplied in float32, so smaller eigenvalues are rounding noise.
    floor = 1e-7 * values.max()
    return vectors.mT / (lam * values.clamp(min=floor) + mu).sqrt()[:, :, None]
