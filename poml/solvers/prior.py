"""The one prior: the value bridge's coefficients θ are normal around those of the naive bridge."""

import torch
from torch import Tensor

from poml.bases.forms import H_SCALE
from poml.solvers.encoding import Encoding, Inputs
from poml.solvers.regression import ridge, with_ones
from poml.solvers.system import Linear, System

# The standard deviation of a coefficient of g that all actions share, of one that is an action's own, and of h. The
# first is in units of the reward's spread times the effective horizon, and the others of that times its root.
PRIOR = {
    "constant": (10.0, 1.0, 0.12),
    "factors": (0.5, 0.3, 0.12),
    "covariates": (0.3, 0.1, 0.02),
    "curves": (0.15, 0.2, 0.12),
    "learned": (0.15, 0.5, 0.12),
}
# The proximal bridge lies within these shares of the naive one. Each is a fixed share, plus one for each unit of the
# proxy's weakness.
CORRECTION = (
    (0.1, 0.1),  # of the constants' and the factors' scales
    (0.2, 0.2),  # of all other scales
    (0.2, 1.0),  # of the shared slopes, all at once
    (0.2, 1.0),  # of the actions' own slopes, all at once
)
WEAKEST = 4.0
NOISY_ROWS, LEAST_NOISE = 2048, 0.2


def sizes_of(linear: Linear) -> Tensor:
    """The usual size of what multiplies each coefficient's feature."""
    factors = {"pi_g+h": (1.0, H_SCALE)}.get(linear.form, (1.0,))
    return torch.cat([linear.terms.scales * factor for factor in factors])


def numbered(keys: list[str], like: Tensor) -> tuple[list[str], Tensor]:
    """The distinct keys, and each key's place among them."""
    numbers = {name: at for at, name in enumerate(dict.fromkeys(keys))}
    return list(numbers), torch.tensor([numbers[key] for key in keys], device=like.device)


def stated_prior(linear: Linear, inputs: Inputs) -> tuple[list[str], Tensor, Tensor]:
    """The prior's groups, each coefficient's group, and its standard deviation before the data have a say."""
    problem, terms, labels = linear.problem, linear.terms, inputs.labels()
    own = (~terms.shared & terms.shared.any()).tolist()
    kinds = [(labels[column], int(each)) for column, each in zip(terms.columns.tolist(), own, strict=True)]
    kinds += [(label, 2) for label, _ in kinds] * (linear.form == "pi_g+h")
    units = [problem.return_spread**2 / problem.spread, *[problem.return_spread] * 2]
    stated = problem.reward.new_tensor([PRIOR[label][kind] * units[kind] for label, kind in kinds])
    names, group = numbered([f"{label}, {('shared', 'own', 'h')[kind]}" for label, kind in kinds], stated)
    return names, group, stated / sizes_of(linear)


def correction(
    naive: Tensor, scales: Tensor, system: System, linear: Linear, encoding: Encoding
) -> tuple[Tensor, Tensor]:
    """The prior [θ, θ + 2] around the naive bridge, and the part of `CORRECTION` that each of its columns is.

    Noise in the observation flattens the naive bridge's slopes. If the proxy is as noisy, their correlation ρ tells
    how much: the true slopes are steeper by 1/ρ − 1. That is the proxy's weakness.
    """
    weakness = min(max(encoding.first_stage, 1e-6) ** -0.5 - 1, WEAKEST)
    labels = encoding.observation.labels()
    labels = [labels[column] for column in linear.terms.columns.tolist()] * (len(naive) // linear.terms.size)
    size, shared = linear.terms.size, linear.terms.shared
    # Steeper slopes come with the constants and covariates that keep the mean residual at 0.
    exact = torch.tensor([label in ("constant", "covariates") for label in labels[:size]], device=naive.device)
    noisy = _noisy_part(naive[:size], linear, encoding) * ~exact
    slopes, cross = noisy[:, None] * torch.stack([shared, ~shared], 1), system.cross[exact]
    slopes[exact] = -torch.linalg.pinv(cross[:, exact], rtol=1e-5) @ cross @ slopes
    parts = torch.tensor([*(label not in ("constant", "factors") for label in labels), 2, 3], device=naive.device)
    shares = naive.new_tensor([fixed + more * weakness for fixed, more in CORRECTION])
    slopes = torch.nn.functional.pad(slopes, (0, 0, 0, len(naive) - size))
    return torch.cat([scales.diag(), slopes], 1) * shares[parts], parts


def _noisy_part(naive: Tensor, linear: Linear, encoding: Encoding) -> Tensor:
    """The coefficients of what the proxy cannot forecast of the naive bridge. For a factor, they are about its own.

    A curve of the covariates has no such part. If it were steepened with the rest, the data would refuse all of it.
    """
    sample = linear.problem.subsample(NOISY_ROWS).normalised()
    seen, past = encoding.observation.basis(sample.observation[sample.row]), encoding.proxy.basis(sample.z)
    noise = seen - with_ones(past).double() @ ridge(past, seen, sample.weight)
    parts = []
    for (_, columns, scales), own in zip(linear.terms.terms, naive.split_with_sizes(linear.terms.sizes), strict=True):
        functions = noise[:, columns] @ (own.view(-1, len(columns)) * scales).T
        parts.append((ridge(seen[:, columns], functions, sample.weight)[:-1].T / scales).flatten())
    return torch.cat(parts) / max(1 - encoding.first_stage, LEAST_NOISE)
