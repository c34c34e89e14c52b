"""Steps 1 and 3 of the Gaussian prior on the value bridge's last layer θ [p].

    naive bridge       θ ~ N(0, diag(s²))          `stated_prior` gives s, and the posterior mean is θ₀
    proximal bridge    θ = θ₀ + P ε, ε ~ N(0, I)   `correction_prior` gives P

calibration.py has the numbers, and evidence_updates.py fits the scales to the data.
"""

import torch
from torch import Tensor

from poml.bases.forms import H_SCALE
from poml.sampling.subsets import normalised, subsample
from poml.sampling.summaries import return_spread, reward_spread
from poml.solvers.bayes.system import Linear, System
from poml.solvers.calibration import PRIOR
from poml.solvers.features.containers import Encoding, Inputs
from poml.solvers.features.regression import ridge, with_ones

SLOPES = ("shared slopes", "own slopes")  # the last two columns of P
# The part of the correction that each kind of feature is in. Covariates have their own: most need no correction, so
# they would pull down any scale that they shared. So has h, which the naive bridge lacks.
PART = {"constant": "lines", "factors": "lines", "covariates": "covariates", "curves": "curves", "learned": "curves"}
EXOGENOUS = ("constant", "covariates")  # features that hold no measurement error
FIRST_STAGE_ROWS = 2048  # transitions behind the regression of φ(O) on the proxy
LEAST_UNEXPLAINED = 0.2  # a floor on 1 − ρ², the share of a factor's variance that the proxy cannot forecast
LEAST_EXPLAINED = 1e-6  # a floor on ρ², which its correction for chance can make negative
EXOGENOUS_CUTOFF = 1e-5  # of the pseudo-inverse over exogenous features, which may be collinear


def stated_prior(linear: Linear, inputs: Inputs) -> tuple[list[str], Tensor]:
    """Step 1: states a prior standard deviation for each coefficient, before the data have a say.

    A coefficient's term in the bridge gets the size that `PriorConfig.scales` gives its kind of feature. With σ_R the
    rewards' spread and T the effective horizon, the unit is σ_R T for g's shared coefficients, and σ_R √T for the rest.

    Returns:
        Each coefficient's group, such as "factors, own", and the standard deviations s [p].
    """
    problem = linear.problem
    labels = _feature_labels(linear, inputs)
    shared = linear.terms.shared
    if shared.any():
        roles = ["shared" if is_shared else "own" for is_shared in shared.tolist()]
    else:  # with no shared term, each action's coefficients carry the whole value
        roles = ["shared"] * len(labels)
    if linear.form == "pi_g+h":
        roles = roles + ["h"] * len(labels)
        labels = labels + labels

    spread = return_spread(problem)  # σ_R √T
    units = {"shared": spread**2 / reward_spread(problem), "own": spread, "h": spread}
    groups = []
    term_sizes = []
    for label, role in zip(labels, roles, strict=True):
        groups.append(f"{label}, {role}")
        term_sizes.append(getattr(PRIOR.scales[label], role) * units[role])
    return groups, problem.reward.new_tensor(term_sizes) / feature_sizes(linear)


def correction_prior(
    naive: Tensor, scales: Tensor, system: System, linear: Linear, encoding: Encoding
) -> tuple[Tensor, list[str]]:
    """Step 3: how the proximal bridge may differ from the naive one. It is an errors-in-variables correction.

    Noise in the observation flattens the naive bridge's slopes, so P grows with the proxy's weakness w. Its first p
    columns let each coefficient move alone, and its last two steepen all slopes together, in the direction χ:

        Pⱼⱼ = αⱼ (1 + w) √(sⱼ² + (15 θ₀ⱼ)²),        last two columns = (0.2 + w) χ.

    `PriorConfig` has α and the other numbers.

    Args:
        naive: θ₀ [p], the naive bridge's coefficients.
        scales: s [p], their prior standard deviations.
        system: The naive moments.

    Returns:
        P [p, p + 2], and the part of `PriorConfig.correction` that each of its columns is in.
    """
    labels = _feature_labels(linear, encoding.observation)
    g_size = len(labels)
    h_size = len(naive) - g_size
    parts = [PART[label] for label in labels] + ["h"] * h_size + list(SLOPES)

    weakness = proxy_weakness(encoding.explained_share)
    widths = []
    for part in parts:
        share = PRIOR.correction[part]
        widths.append(share.fixed + share.by_weakness * weakness)

    alone = torch.hypot(scales, PRIOR.attenuation * naive).diag()
    together = naive.new_zeros(len(naive), len(SLOPES))
    together[:g_size] = _steepening(naive[:g_size], labels, system, linear, encoding)
    return torch.cat([alone, together], 1) * naive.new_tensor(widths), parts


def proxy_weakness(explained: float) -> float:
    """w = min(1/ρ − 1, 4), where `explained` is ρ², the squared correlation of the observation with the proxy.

    If both are equally noisy readings of the state, the true slopes are 1/ρ = 1 + w times the naive ones.
    """
    return min(max(explained, LEAST_EXPLAINED) ** -0.5 - 1, PRIOR.weakest)


def _steepening(naive: Tensor, labels: list[str], system: System, linear: Linear, encoding: Encoding) -> Tensor:
    """The two directions [p of g, 2] that steepen slopes: χ on the shared coefficients, and χ on the actions' own.

    The constant and the covariates are not steepened. They move so that the naive moments that they test stay as they
    are, which keeps the mean residual at 0.
    """
    exogenous = torch.tensor([label in EXOGENOUS for label in labels], device=naive.device)
    chi = _attenuated_coefficients(naive, linear, encoding) * ~exogenous
    shared = linear.terms.shared
    directions = chi[:, None] * torch.stack([shared, ~shared], 1)
    cross = system.cross[exogenous]
    directions[exogenous] = -torch.linalg.pinv(cross[:, exogenous], rtol=EXOGENOUS_CUTOFF) @ cross @ directions
    return directions


def _attenuated_coefficients(naive: Tensor, linear: Linear, encoding: Encoding) -> Tensor:
    """χ [p of g]: the part of the naive bridge that measurement error has flattened.

        χ = E[φφᵀ]⁻¹ E[φ (φ − E[φ | Z])ᵀ] θ₀ / max(1 − ρ², 0.2)

    This applies the naive bridge to the first-stage residual φ(O) − E[φ(O) | Z], and projects the result back on φ.
    A curve of the covariates has no such part. If it were steepened with the rest, the data would refuse all of it.
    """
    sample = normalised(subsample(linear.problem, FIRST_STAGE_ROWS))
    features = encoding.observation.basis.at(sample.observation, sample.row)
    instruments = encoding.proxy.basis.at(sample.proxy, sample.row)
    residuals = features - with_ones(instruments).double() @ ridge(instruments, features, sample.weight)

    # Each term of the actions reads its own columns of φ, at its own scales.
    projected = []
    by_term = naive.split_with_sizes(linear.terms.sizes)
    for (_, columns, scales), coefficients in zip(linear.terms.terms, by_term, strict=True):
        applied = residuals[:, columns] @ (coefficients.view(-1, len(columns)) * scales).T
        slopes = ridge(features[:, columns], applied, sample.weight)[:-1]
        projected.append((slopes.T / scales).flatten())
    return torch.cat(projected) / max(1 - encoding.explained_share, LEAST_UNEXPLAINED)


def feature_sizes(linear: Linear) -> Tensor:
    """The usual size [p] of what multiplies each coefficient's feature."""
    sizes = linear.terms.scales
    if linear.form == "pi_g+h":
        return torch.cat([sizes, H_SCALE * sizes])
    return sizes


def numbered(keys: list[str], like: Tensor) -> Tensor:
    """Numbers the distinct keys as they first appear, and gives each key's number, on the device of `like`."""
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return torch.tensor([numbers[key] for key in keys], device=like.device)


def _feature_labels(linear: Linear, inputs: Inputs) -> list[str]:
    """The kind of feature that each coefficient of g multiplies."""
    labels = inputs.labels()
    return [labels[column] for column in linear.terms.columns.tolist()]
