"""What the two solvers share: features, penalties and the regularised solve."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import torch
from torch import Tensor, nn

from poml.bases.features import KINDS, SAMPLE, Basis, fit_maps, is_discrete
from poml.bases.forms import FORMS
from poml.bases.scaling import Scaler
from poml.errors import require, require_choice, require_count, require_positive
from poml.kernels import Kernel
from poml.sampling import Batch
from poml.solvers.metric import Metric, learn_metrics, train_kernel
from poml.solvers.monitor import Context, Fitting, Progress
from poml.solvers.probes import Fitter
from poml.solvers.sides import SIDES, VALUE, WEIGHT, Features, Side
from poml.solvers.system import System

FEATURE_BUDGET = 1280  # over all actions; the solve is cubic in it
SHARED_AS = 4  # actions, in that budget, where they share features
FEW_COLUMNS = 4
DRAWS = 48
CUTOFF = 1e-10
LESS_PENALTY = 30.0
SINGULAR = (
    "A bridge's linear system is singular: the target policy takes no action that the log took, or the data are too "
    "large for floating point. Check the policy, rescale the data, or raise solver.ridge."
)


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted bridge."""

    bridge: nn.Module
    stopped_at: int | None = None  # the training step that it is from
    converged: bool = True  # False if training ran out of steps
    doubt: Tensor | None = None  # of a value bridge: see `Solver.doubt`
    less_penalized: nn.Module | None = None  # a solved weight bridge, had mu been LESS_PENALTY times smaller
    ungrown: nn.Module | None = None  # the same, had its penalty not grown


Rounds = Generator[Progress, None, list[Fit]]


@dataclass(frozen=True, kw_only=True)
class Solver(ABC):
    """The settings that both solvers have. docs/settings.md explains each."""

    most_features: ClassVar[int] = 64
    most_columns: ClassVar[int | None] = None  # without a metric

    kernel: Kernel = field(default_factory=Kernel)
    features: str = "auto"
    n_features: int | None = None  # for each action; None follows the amount of data
    form: str = "pi_g+h"
    lam: float = 1.0
    mu: float = 30.0
    ridge: float = 0.1
    weight_penalty: float = 1.0  # multiplies ridge and mu for the weight bridge
    least_rows: int = 3000  # mu and ridge are divided by the number of transitions, or by this if it is larger
    stabilize: bool = True  # with a horizon, truncates and normalises each step's weights
    standardize: bool = True
    intercept: bool = True
    share_labels: bool | None = None  # many actions share features, and many categories are embedded
    share_steps: bool | None = None  # with a horizon, a step with few transitions borrows from steps like it
    compress_tails: bool | None = None  # of heavy-tailed columns

    def __post_init__(self) -> None:
        require_choice("solver.features", self.features, KINDS)
        require_count("solver.least_rows", self.least_rows, 0)
        for name in ("share_labels", "share_steps", "compress_tails"):
            require_choice(f"solver.{name}", getattr(self, name), (None, True, False))
        require_choice("solver.form", self.form, FORMS)
        if self.n_features is not None:
            require_count("solver.n_features", self.n_features)
        for name in ("mu", "weight_penalty"):
            require_positive(f"solver.{name}", getattr(self, name))
        for name in ("lam", "ridge"):
            require_positive(f"solver.{name}", getattr(self, name), or_zero=True)

    @abstractmethod
    def rounds(self, problem: Batch, context: Context, sides: tuple[Side, ...]) -> Rounds:
        """Reports after each round of training. Returns one fit for each of `sides`, on a normalised problem."""

    def fitting(self, problem: Batch, context: Context, sides: tuple[Side, ...] = SIDES) -> Fitting[list[Fit]]:
        return Fitting(self.for_size(problem).rounds(problem, context, sides), context, problem.reward.device)

    def for_size(self, problem: Batch) -> Self:
        """With the penalties that `least_rows` leaves."""
        share = min(1.0, problem.size / max(self.least_rows, 1))
        return self if share == 1 else replace(self, mu=self.mu * share, ridge=self.ridge * share)

    @property
    def fixed_recipe(self) -> bool:
        """Whether an option asks for a plain method, to which no further stage is added unasked."""
        return self.features != "auto" or not self.lam

    @property
    def learns_metric(self) -> bool:
        return self.kernel.metric == "learned" or (self.kernel.metric == "auto" and not self.fixed_recipe)

    @property
    def shares_labels(self) -> bool:
        return not self.fixed_recipe if self.share_labels is None else self.share_labels

    @property
    def shares_steps(self) -> bool:
        return not self.fixed_recipe if self.share_steps is None else self.share_steps

    @property
    def compresses_tails(self) -> bool:
        return not self.fixed_recipe if self.compress_tails is None else self.compress_tails

    @property
    def _kernel_learns(self) -> bool:
        return any(parameter.requires_grad for parameter in self.kernel.function().parameters())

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

    def form_for(self, problem: Batch) -> str:
        return "pi_g" if problem.observed or problem.constant else self.form

    def sample(self, problem: Batch, side: Side, context: Context) -> Tensor:
        """Rows of what a side's adversary reads, in random order."""
        matrix, generator = side.tested(problem), context.generator("sample")
        if self.features == "one_hot" or len(problem) <= SAMPLE:  # every row, so that no cell is missed
            return matrix[problem.row[torch.randperm(len(problem), generator=generator).to(matrix.device)]]
        sample = matrix[problem.draw(SAMPLE, 1, generator).row]
        return torch.cat([sample, matrix[_rare_rows(matrix, problem.row, sample)]])

    def kernel_features(self, problem: Batch, probe: Fitter, context: Context) -> Generator[Progress, None, Features]:
        """Scaling, the metric and the kernel's features, all from the problem's own episodes."""
        # Without a metric they do not depend on the target policy, so several policies share them.
        key = (context.seed, context.step, self.kernel, len(problem))
        if key in context.shared:
            return context.shared[key]
        sides = (WEIGHT,) if problem.observed else SIDES
        samples = {side: self.sample(problem, side, context) for side in sides}
        scaling = (self.standardize, self.clips, self.compresses_tails)
        scalers = {side: Scaler.fit(sample, *scaling) for side, sample in samples.items()}
        affordable = min(FEATURE_BUDGET, int(problem.size) // 20) // (
            SHARED_AS if problem.action_features else problem.actions
        )
        size = self.n_features or max(8, min(self.most_features, affordable))
        varied = [side for side in sides if not is_discrete(self.features, scalers[side](samples[side]), size)]
        metrics: dict[Side, Metric] = {}
        # Among a few columns the isotropic kernel misses nothing.
        few = problem.observation.shape[1] <= FEW_COLUMNS and problem.proxy.shape[1] <= 3 * FEW_COLUMNS
        if self.learns_metric and varied and (self.kernel.metric == "learned" or not few or self._kernel_learns):
            found = yield from learn_metrics(problem, scalers[WEIGHT], scalers[sides[0]], probe, context)
            metrics = {side: metric for side, metric in zip((WEIGHT, VALUE), found, strict=True) if side in varied}
        bases, kernels = {}, {}
        for side in sides:
            scaler = metrics[side].scaler if side in metrics else scalers[side].within(self.most_columns, samples[side])
            sample = scaler(samples[side])
            kernel, bandwidth = self.kernel.function().to(sample.device), self.kernel.width(side.name, sample)
            if side in metrics:
                train_kernel(kernel.float(), metrics[side], bandwidth, context.generator("kernel"))
            kernels[side.name] = kernel.float().requires_grad_(False).eval()
            maps = fit_maps(self.features, sample, size, kernel, bandwidth, context.generator(side.name))
            basis = Basis(scaler, maps, self.intercept, problem.action_features)
            bases[side] = basis if self.lam else basis.double()  # with no ridge, float32 noise would be fitted
        features = Features(bases[WEIGHT], bases[sides[0]], {"value": kernels["weight"]} | kernels)
        if not metrics:
            context.shared[key] = features
        return features

    def solve_value(self, system: System, guess: Tensor | None = None, penalty: Tensor | float = 1.0) -> Tensor:
        """[blocks, coefficients]: min ‖reward − cross θ‖² in (λΣ + μI)⁻¹  +  α ‖θ − guess‖².

        This is two-stage least squares, with α = ridge/n and μ = mu/n. `penalty` multiplies the pull toward `guess`,
        for features whose norm is not about 1.
        """
        misfit, solution = self.first_solve(system, guess, penalty)
        if misfit > 1:
            matrix, target, normal = system.whitened(self.lam, self.mu)
            solution = _ridge(normal, matrix.T @ target, self.ridge * misfit / system.size * penalty, guess)
        return solution.view(len(system.cross), -1)

    def doubt(self, system: System, penalty: Tensor | float = 1.0) -> Tensor | None:
        """[draws, coefficients]: errors of the value bridge that the data leave open, for residuals of size 1.

        They come from the posterior that has the ridge as its prior. With no ridge there is none.
        """
        if not (self.lam and self.ridge):
            return None
        precision = system.size * self.lam * system.whitened(self.lam, self.mu)[2]
        precision.diagonal().add_(self.lam * self.ridge * penalty + 1e-14 * precision.diagonal().max())
        normal = torch.randn(len(precision), DRAWS, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        root, singular = torch.linalg.cholesky_ex(precision, upper=True)
        require(not singular, SINGULAR)
        draws: Tensor = torch.linalg.solve_triangular(root, normal.to(root), upper=True)
        return draws.T.float()

    def solve_weight(
        self, system: System, guess: Tensor | None = None, penalty: Tensor | float = 1.0, start: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The dual of `solve_value`: min ‖start − crossᵀω‖² / α  +  λ E[b_W²]  +  μ ‖ω − guess‖², flat.

        The second solution has a far smaller μ. Several `start`s, as columns, may stand in for the system's.
        Whitening the weight moment too would bury its slow directions, which carry the return, in noise.
        """
        (alpha, mu), matrix = self.weight_penalties(system), system.cross.flatten(0, 1)
        normal = torch.block_diag(*system.proxy_gram).addmm_(matrix, matrix.T, beta=self.lam * alpha)
        pull, shrink = matrix @ (system.start.flatten() if start is None else start), mu * alpha * penalty
        return _ridge(normal, pull, shrink, guess), _ridge(normal, pull, shrink / LESS_PENALTY, guess)

    def inverse(self, system: System) -> Tensor:
        """What solves both moments where there is no penalty."""
        require(system.cross.isfinite().all() and system.cross.any(), SINGULAR)
        return torch.linalg.pinv(system.cross.flatten(0, 1), rtol=self._cutoff)

    @property
    def _cutoff(self) -> float:
        return CUTOFF

    def weight_penalties(self, system: System) -> tuple[float, float]:
        """α and μ of the weight bridge."""
        share = self.weight_penalty / system.size
        return self.ridge * self.misfit(system) * share, self.mu * share

    def misfit(self, system: System, guess: Tensor | None = None, penalty: Tensor | float = 1.0) -> float:
        """What the best value bridge leaves of its moment, over the noise of the rewards; at least 1.

        Both bridges would fit noise to that remainder, so it counts as noise, and multiplies the ridge.
        """
        return self.first_solve(system, guess, penalty)[0]

    def first_solve(
        self, system: System, guess: Tensor | None = None, penalty: Tensor | float = 1.0
    ) -> tuple[float, Tensor]:
        """The misfit, and the value bridge's coefficients before it is counted. Both bridges ask, so it is kept."""
        key = (self.lam, self.mu, self.ridge, guess, penalty)
        if key not in system.solved:
            matrix, target, normal = system.whitened(self.lam, self.mu)
            solution = _ridge(normal, matrix.T @ target, self.ridge / system.size * penalty, guess)
            left = float((target - matrix @ solution).square().mean())
            system.solved[key] = (max(1.0, left * self.lam * system.size / system.spread**2), solution)
        return system.solved[key]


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
    pull = pull if guess is None else pull + shrink * guess.flatten()
    root, indefinite = torch.linalg.cholesky_ex(normal)
    if indefinite:  # by rounding, where there is next to no ridge
        solution, singular = torch.linalg.solve_ex(normal, pull)
    else:
        solution, singular = torch.cholesky_solve(pull.view(len(root), -1), root).reshape(pull.shape), False
    require(not singular and solution.isfinite().all(), SINGULAR)
    return solution
