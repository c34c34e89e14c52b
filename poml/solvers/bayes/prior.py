"""Steps 1 and 3 of the Gaussian prior on the value bridge's last layer θ [p]. Its coefficients are independent.

    naive bridge       θ ~ N(0, diag(s²))           `stated_scales` gives s, and the posterior mean is θ₀
    proximal bridge    θ = θ₀ + P ε, ε ~ N(0, I)    `correction_scales` gives the diagonal of P

calibration.py has the numbers, and evidence_updates.py fits the scales to the data.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from poml.bases.forms import H_SCALE
from poml.sampling import Batch
from poml.sampling.summaries import effective_horizon, effective_size, reward_spread
from poml.solvers.bayes.system import Linear
from poml.solvers.calibration import PRIOR
from poml.solvers.features.containers import LINES, Inputs


class Group(NamedTuple):
    """Coefficients that have one scale."""

    feature: str  # the kind of feature that they multiply: see `Inputs.labels`
    role: str  # "shared" by all actions, an action's "own", or "h"

    def __str__(self) -> str:
        return f"{self.feature}, {self.role}"

    @property
    def is_plain(self) -> bool:
        """Whether a plain linear regression would have them: each action's constant, and the shared slopes."""
        return (self.feature == "constant" and self.role != "h") or (self.feature in LINES and self.role == "shared")

    @property
    def is_free(self) -> bool:
        """Whether they are the constants and the factors' slopes, which keep all their room on a short log."""
        return self.feature in ("constant", "factors") and self.role != "h"

    @property
    def least_multiplier(self) -> float:
        """How far the naive bridge's evidence may lower their scale.

        Confounding can hide a factor's slope from the naive bridge. And a covariate whose slope is held at 0 is still
        a test function, so it would be a useless instrument, and pull toward the naive answer.
        """
        if self.is_free:
            return 1.0
        return PRIOR.least_covariate if self.feature == "covariates" and self.role != "h" else 0.0


def groups_of(linear: Linear, inputs: Inputs) -> list[Group]:
    """The group of each of the p coefficients."""
    labels, terms = inputs.labels(), linear.terms
    is_shared = terms.shared if terms.shared.any() else ~terms.shared  # with nothing shared, each action's do that job
    groups = []
    for column, shared in zip(terms.columns.tolist(), is_shared.tolist(), strict=True):
        groups.append(Group(labels[column], "shared" if shared else "own"))
    if linear.form == "pi_g+h":
        groups += [Group(group.feature, "h") for group in groups]
    return groups


def stated_scales(linear: Linear, groups: list[Group], steps: float) -> Tensor:
    """Step 1: s [p]. A state moves T = `steps` rewards to come, and an action's own effect is smaller by √T."""
    spread = reward_spread(linear.problem) * steps**0.5
    units = {"shared": spread * steps**0.5, "own": spread, "h": spread * PRIOR.h}
    level = PRIOR.shared_constant * effective_horizon(linear.problem) / steps  # it sums all rewards to come
    constants = {"shared": level, "own": PRIOR.own_constant, "h": PRIOR.factors}
    lines = {"factors": PRIOR.factors, "covariates": PRIOR.covariates, "tails": PRIOR.covariates}
    scales = []
    for feature, role in groups:
        scale = constants[role] if feature == "constant" else lines.get(feature, PRIOR.curves)
        scales.append(scale * units[role])
    return linear.problem.reward.new_tensor(scales) / feature_sizes(linear)


def correction_scales(problem: Batch, groups: list[Group], scales: Tensor, centre: Tensor, steps: float) -> Tensor:
    """Step 3: the diagonal of P [p], which is how far each coefficient may lie from the naive one θ₀.

        Pⱼ² = (a sⱼ)² + (b √T θ₀ⱼ)²

    The second term allows for errors in variables: noise in a regressor flattens its slope by a share of itself.
    Except for the free slopes, Pⱼ is multiplied by n / (n + `PRIOR.half_rows`). A short log cannot tell how a curve
    differs from the naive one, and would only get noise from trying.
    """
    room = torch.hypot(PRIOR.scales * scales, PRIOR.sizes * steps**0.5 * centre)
    rows = effective_size(problem.weight)
    share = max(rows / (rows + PRIOR.half_rows), PRIOR.least_share)
    return torch.where(mask([group.is_free for group in groups], scales), room, share * room)


def mask(flags: list[bool], like: Tensor) -> Tensor:
    """The flags as a tensor, on the device of `like`."""
    return torch.tensor(flags, device=like.device)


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
