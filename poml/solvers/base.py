"""What the two solvers share: features, penalties and the regularised solve."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import torch
from torch import Tensor, nn

from poml.bridges.adversaries import whitener
from poml.bridges.features import KINDS, SAMPLE, Basis, Scaler, fit_maps
from poml.bridges.kernels import Kernel
from poml.bridges.networks import FORMS
from poml.bridges.problem import Problem
from poml.bridges.system import System
from poml.errors import require, require_choice, require_count, require_positive
from poml.solvers.monitor import Context

SIDES = ("value", "weight")
FEATURE_BUDGET = 1280  # over all actions; the solve is cubic in it
LOOSENING = 30.0
SINGULAR = (
    "A bridge's linear system is singular: the target policy takes no action that the log took, or the data are too "
    "large for floating point. Check the policy, rescale the data, or raise solver.ridge."
)


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted bridge. A trained one also tells how it got there."""

    bridge: nn.Module
    steps: list[int] = field(default_factory=list)
    snapshots: list[nn.Module] = field(default_factory=list)  # the bridge, had training stopped at each of `steps`
    stopped_at: int | None = None
    loosened: nn.Module | None = None  # a solved weight bridge, had mu been LOOSENING times smaller


@dataclass(frozen=True, kw_only=True)
class Solver(ABC):
    most_features: ClassVar[int] = 64

    kernel: Kernel = field(default_factory=Kernel)
    features: str = "auto"
    n_features: int | None = None  # for each action; None follows the amount of data
    form: str = "pi_g+h"
    lam: float = 1.0
    mu: float = 30.0
    ridge: float = 0.1
    standardize: bool = True
    intercept: bool = True

    def __post_init__(self) -> None:
        require_choice("solver.features", self.features, KINDS)
        require_choice("solver.form", self.form, FORMS)
        if self.n_features is not None:
            require_count("solver.n_features", self.n_features)
        require_positive("solver.mu", self.mu)
        for name in ("lam", "ridge"):
            require_positive(f"solver.{name}", getattr(self, name), or_zero=True)

    @abstractmethod
    def fit(self, problem: Problem, context: Context, sides: tuple[str, ...] = SIDES) -> list[Fit]:
        """One fit for each of `sides`, on a normalised problem."""

    @property
    def centred(self) -> bool:
        """Whether the value bridge is shrunk toward the best constant, and not toward 0."""
        return self.intercept and self.form != "h"

    @property
    def clips(self) -> bool:
        """Whether inputs are held to the range that the fit saw."""
        return False

    @property
    def built_in(self) -> bool:
        """Whether no module is the user's own, which may not bear running on several threads."""
        return isinstance(self.kernel.name, str)

    @property
    def loosened(self) -> Self:
        return replace(self, mu=self.mu / LOOSENING)

    def form_for(self, problem: Problem) -> str:
        return "pi_g" if problem.observed else self.form

    def sample(self, problem: Problem, side: str, context: Context) -> Tensor:
        """Rows of what a side's adversary reads, in random order."""
        matrix = problem.proxy if side == "value" else problem.observation
        generator = context.generator("sample")
        if self.features == "one_hot" or len(problem) <= SAMPLE:  # every row, so that no cell is missed
            return matrix[problem.row[torch.randperm(len(problem), generator=generator).to(matrix.device)]]
        sample = matrix[problem.draw(SAMPLE, 1, generator).row]
        return torch.cat([sample, matrix[_rare_rows(matrix, problem.row, sample)]])

    def test_basis(self, problem: Problem, side: str, context: Context) -> Basis:
        """The features of a side's adversary: of Z for the value bridge, of O for the weight bridge."""
        side = "weight" if problem.observed else side
        key = (context.seed, context.stage, side, self.kernel)
        if key not in context.shared:
            sample = self.sample(problem, side, context)
            scaler = Scaler.fit(sample, self.standardize, self.clips)
            sample = scaler(sample)
            affordable = min(FEATURE_BUDGET, int(problem.size) // 20) // problem.actions
            size = self.n_features or max(8, min(self.most_features, affordable))
            kernel = self.kernel.function().to(sample.device)
            bandwidth = self.kernel.width(side, sample)
            maps = fit_maps(self.features, sample, size, kernel, bandwidth, context.generator(side))
            fitted = Basis(scaler, maps, self.intercept)
            # With no ridge, float32 noise would be fitted.
            context.shared[key] = fitted if self.lam else fitted.double()
        basis: Basis = context.shared[key]
        return basis

    def solve(self, system: System, side: str, guess: Tensor | None = None, stiffness: Tensor | float = 1.0) -> Tensor:
        """The regularised solution, as [actions, coefficients], with α = ridge/n and μ = mu/n.

        value:   min ‖reward − cross θ‖² in (λΣ + μI)⁻¹  +  α ‖θ − guess‖²      two-stage least squares
        weight:  min ‖start − crossᵀω‖² / α  +  λ E[b_W²]  +  μ ‖ω − guess‖²    its dual

        Whitening the weight moment too would bury its slow directions, which carry the return, in noise.
        `stiffness` multiplies the pull toward `guess`, for features whose norm is not about 1.
        """
        alpha, mu, actions = self.ridge / system.size, self.mu / system.size, len(system.cross)
        white = whitener(system.proxy_gram, self.lam, mu)
        matrix, target = (white @ system.cross).flatten(0, 1), (white @ system.reward[:, :, None]).flatten()
        normal, pull = matrix.T @ matrix, matrix.T @ target
        own = (stiffness, guess) if side == "value" else (1.0, None)
        # Where no value bridge meets the moment, both bridges would fit noise to what is left. Count that as noise.
        remainder = target - matrix @ _ridge(normal, pull, alpha * own[0], own[1])
        alpha *= max(1.0, float(remainder.square().mean()) * self.lam * system.size / system.spread**2)
        if side == "value":
            return _ridge(normal, pull, alpha * stiffness, guess).view(actions, -1)
        matrix, second_moment = system.cross.flatten(0, 1), torch.block_diag(*system.proxy_gram)
        normal = matrix @ matrix.T + self.lam * alpha * second_moment
        return _ridge(normal, matrix @ system.start.flatten(), mu * alpha * stiffness, guess).view(actions, -1)


def _rare_rows(matrix: Tensor, rows: Tensor, sample: Tensor) -> Tensor:
    """For each column that varies in the data and not in the sample, as a rare category does, a row that shows it."""
    known = sample.nanmean(0).nan_to_num()
    constant = ((sample - known).nan_to_num().abs() <= 1e-12 * known.abs()).all(0).nonzero()[:, 0]
    found = [rows[:0]]
    for column in constant.tolist():
        gap = (matrix[rows, column] - known[column]).nan_to_num().abs()
        found.append(rows[gap.argmax(0, keepdim=True)] if gap.max() > 1e-12 * known[column].abs() else rows[:0])
    return torch.cat(found)


def _ridge(normal: Tensor, pull: Tensor, shrink: Tensor | float, guess: Tensor | None) -> Tensor:
    normal = normal.clone()
    normal.diagonal().add_(shrink + 1e-15 * normal.diagonal().max())
    solution: Tensor
    solution, singular = torch.linalg.solve_ex(normal, pull if guess is None else pull + shrink * guess.flatten())
    require(not singular and solution.isfinite().all(), SINGULAR)
    return solution
