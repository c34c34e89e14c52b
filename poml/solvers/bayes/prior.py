"""The Gaussian prior on the value bridge's last layer θ. It is centred on the naive bridge.

    naive bridge       θ₀ ~ N(0, diag(s²))       `stated_prior` gives s
    proximal bridge    θ = θ₀ + P ε, ε ~ N(0, I)  `correction_prior` gives P

calibration.py has the numbers, and posterior.py fits the scales to the data.
"""

import torch
from torch import Tensor

from poml.bases.forms import H_SCALE
from poml.sampling.subsets import normalised, subsample
from poml.sampling.summaries import return_spread, reward_spread
from poml.solvers.bayes.system import Linear, System
from poml.solvers.calibration import PRIOR
from poml.solvers.features.encoding import Encoding, Inputs
from poml.solvers.features.regression import ridge, with_ones

SLOPES = ("shared slopes", "own slopes")  # the last two columns of P
# The part of the correction that each kind of feature is in. Covariates have their own: most need no correction, so
# they would pull down any scale that they shared. So has h, which the naive bridge lacks.
PART = {"constant": "lines", "factors": "lines", "covariates": "covariates", "curves": "curves", "learned": "curves"}
EXOGENOUS = ("constant", "covariates")  # features that hold no measurement error
FIRST_STAGE_ROWS = 2048
LEAST_NOISE = 0.2  # as a share of a factor's variance


def feature_sizes(linear: Linear) -> Tensor:
    """[θ]: the usual size of what multiplies each coefficient's feature."""
    sizes = linear.terms.scales
    return torch.cat([sizes, H_SCALE * sizes]) if linear.form == "pi_g+h" else sizes


def numbered(keys: list[str], like: Tensor) -> Tensor:
    """Each key's place among the distinct keys, on the device of `like`."""
    numbers = {name: at for at, name in enumerate(dict.fromkeys(keys))}
    return torch.tensor([numbers[key] for key in keys], device=like.device)


def feature_labels(linear: Linear, inputs: Inputs) -> list[str]:
    """The kind of feature that each coefficient of g multiplies."""
    labels = inputs.labels()
    return [labels[column] for column in linear.terms.columns.tolist()]


def stated_prior(linear: Linear, inputs: Inputs) -> tuple[list[str], Tensor]:
    """Each coefficient's group, such as "factors, own", and its standard deviation [θ] before the data have a say."""
    problem, labels = linear.problem, feature_labels(linear, inputs)
    is_own = (~linear.terms.shared & linear.terms.shared.any()).tolist()
    kinds = [(label, "own" if own else "shared") for label, own in zip(labels, is_own, strict=True)]
    if linear.form == "pi_g+h":
        kinds += [(label, "h") for label in labels]

    spread = return_spread(problem)
    units = {"shared": spread**2 / reward_spread(problem), "own": spread, "h": spread}
    scales = problem.reward.new_tensor([getattr(PRIOR.scales[label], kind) * units[kind] for label, kind in kinds])
    return [f"{label}, {kind}" for label, kind in kinds], scales / feature_sizes(linear)


def correction_prior(
    naive: Tensor, scales: Tensor, system: System, linear: Linear, encoding: Encoding
) -> tuple[Tensor, list[str]]:
    """How the proximal bridge may differ from the naive one: an errors-in-variables correction.

    Noise in the observation shrinks the naive bridge's slopes. If the proxy is as noisy, their correlation ρ tells
    how much: the true slopes are steeper by the share 1/ρ − 1. That is the proxy's weakness, and P grows with it.

    Args:
        naive: [θ], the naive bridge's coefficients.
        scales: [θ], their prior standard deviations.
        system: The naive moments.

    Returns:
        P [θ, θ + 2], and the part of `PriorConfig.correction` that each of its columns is. Each coefficient may move
        by itself, and the last two columns steepen all slopes at once.
    """
    weakness = min(max(encoding.first_stage, 1e-6) ** -0.5 - 1, PRIOR.weakest)
    of_g = feature_labels(linear, encoding.observation)
    parts = [PART[label] for label in of_g] + ["h"] * (len(naive) - len(of_g)) + list(SLOPES)
    shares = [PRIOR.correction[part].fixed + PRIOR.correction[part].by_weakness * weakness for part in parts]

    each_alone = torch.hypot(scales, PRIOR.attenuation * naive).diag()
    all_at_once = naive.new_zeros(len(naive), len(SLOPES))
    all_at_once[: len(of_g)] = _steepening(naive[: len(of_g)], of_g, system, linear, encoding)
    return torch.cat([each_alone, all_at_once], 1) * naive.new_tensor(shares), parts


def _steepening(naive: Tensor, labels: list[str], system: System, linear: Linear, encoding: Encoding) -> Tensor:
    """[θ of g, 2]: the directions that steepen the shared slopes, and the actions' own.

    The constants and the covariates' coefficients move along, so that the mean residual stays at 0.
    """
    exogenous = torch.tensor([label in EXOGENOUS for label in labels], device=naive.device)
    attenuated = _attenuated_coefficients(naive, linear, encoding) * ~exogenous
    shared = linear.terms.shared
    directions = attenuated[:, None] * torch.stack([shared, ~shared], 1)
    cross = system.cross[exogenous]
    directions[exogenous] = -torch.linalg.pinv(cross[:, exogenous], rtol=1e-5) @ cross @ directions
    return directions


def _attenuated_coefficients(naive: Tensor, linear: Linear, encoding: Encoding) -> Tensor:
    """[θ of g]: the part of the naive bridge that measurement error has flattened.

    This applies the naive bridge to the first-stage residual φ(O) − E[φ(O) | Z], and projects the result back on φ.
    A curve of the covariates has no such part. If it were steepened with the rest, the data would refuse all of it.
    """
    sample = normalised(subsample(linear.problem, FIRST_STAGE_ROWS))
    features = encoding.observation.basis.at(sample.observation, sample.row)
    instruments = encoding.proxy.basis.at(sample.proxy, sample.row)
    residuals = features - with_ones(instruments).double() @ ridge(instruments, features, sample.weight)
    projected = []
    by_term = naive.split_with_sizes(linear.terms.sizes)
    for (_, columns, scales), coefficients in zip(linear.terms.terms, by_term, strict=True):
        applied = residuals[:, columns] @ (coefficients.view(-1, len(columns)) * scales).T
        slopes = ridge(features[:, columns], applied, sample.weight)[:-1]
        projected.append((slopes.T / scales).flatten())
    return torch.cat(projected) / max(1 - encoding.first_stage, LEAST_NOISE)
