"""The settings that every solver has, and what a solver gives."""

from abc import abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial

import torch
from torch import nn

from poml.bases.feature_maps import KINDS
from poml.bases.forms import FORMS
from poml.errors import require_choice, require_count, require_positive
from poml.io.fields import tidy_fields
from poml.kernels import Kernel
from poml.networks import without_tables
from poml.sampling import Batch
from poml.sampling.subsets import normalised
from poml.solvers.bayes.posterior import Posterior
from poml.solvers.features.containers import Encoding
from poml.solvers.features.encoding import fit_encoding
from poml.solvers.monitor import Context, Point, Watch, unwatched
from poml.solvers.recipe import USUAL_RIDGE, Recipe
from poml.solvers.sides import SIDES, VALUE, WEIGHT, Side
from poml.solvers.solver import BridgePair, Solver

# By default there is one kernel feature for so many transitions, within these limits.
ROWS_PER_FEATURE = 100
FEWEST_FEATURES = 8
MOST_FEATURES = 48


@dataclass(frozen=True, eq=False)
class Task:
    """One bridge to fit."""

    side: Side
    problem: Batch  # the training transitions, normalised
    posterior: Callable[[], Posterior]  # of that problem's value bridge; a fit with no prior need not ask for it
    held_out: Batch | None = None  # the same problem on other episodes. It is for the curves, and decides nothing


@dataclass(frozen=True, eq=False)
class Fit:
    """One fitted bridge."""

    bridge: nn.Module
    posterior: Callable[[], Posterior]  # that of its task
    stopped_at: int | None = None  # the training step that it is from
    gradient_left: float | None = None  # after training, where it can be told: see `objectives.gradients_left`
    note: str | None = None  # for the user, on how it was trained
    diverged: bool = False  # see `History.diverged`


# A fit that pauses at each point of its curves. `monitor.unwatched` runs one to its end.
Fitting = Generator[Point, None, dict[Side, Fit]]


@dataclass(frozen=True, kw_only=True)
class BaseSolver(Solver):
    """The settings that all of poml's solvers have. docs/settings.md explains each."""

    kernel: Kernel = field(default_factory=Kernel)  # behind the features of the bridges and the adversaries
    features: str = "auto"  # or one_hot, linear, fourier, nystrom
    n_features: int | None = None  # None follows the amount of data
    form: str = "pi_g+h"  # of the value bridge; or pi_g, h
    lam: float = 1.0  # the adversary's penalty on E[f²]; 0 also turns the prior off
    mu: float = 30.0  # the adversary's penalty on its norm
    ridge: float = USUAL_RIDGE  # the precision of the prior
    weight_penalty: float = 1.0  # multiplies the ridge for the weight bridge
    standardize: bool = True  # whether the columns are scaled
    intercept: bool = True  # whether the value bridge is centred on the best constant
    share_labels: bool | None = None  # actions share features, and many categories are embedded
    compress_tails: bool | None = None  # of heavy-tailed columns; None does so except under a fixed recipe

    def __post_init__(self) -> None:
        tidy_fields(self, "solver.")
        require_choice("solver.features", self.features, KINDS)
        require_choice("solver.form", self.form, FORMS)
        if self.n_features is not None:
            require_count("solver.n_features", self.n_features)
        for name in ("mu", "weight_penalty"):
            require_positive(f"solver.{name}", getattr(self, name))
        for name in ("lam", "ridge"):
            require_positive(f"solver.{name}", getattr(self, name), or_zero=True)

    def fit(self, train: Batch) -> BridgePair:
        """The value bridge and the weight bridge, fitted on all of `train`. They read its columns as they are."""
        train = normalised(train)
        seed = int(torch.randint(2**31, ()))
        context = Context(seed=(seed,))
        recipe = self.recipe(len(train))
        encoding = self.warm_up(self.encode(train, recipe, context), train, context).with_tables(train)
        posterior = cache(partial(Posterior.of, train, encoding, recipe))
        tasks = [Task(side, train, posterior) for side in SIDES]
        fits = unwatched(self.fit_tasks(tasks, encoding, recipe, context))
        return without_tables(fits[VALUE].bridge), without_tables(fits[WEIGHT].bridge)

    @abstractmethod
    def fit_tasks(
        self, tasks: Sequence[Task], encoding: Encoding, recipe: Recipe, context: Context, watch: Watch | None = None
    ) -> Fitting:
        """Fits the bridge of each task. There is one task, or one for each side."""

    def encode(self, train: Batch, recipe: Recipe, context: Context) -> Encoding:
        """The fixed features that the bridges of a fold read, whatever the policy."""
        return fit_encoding(train, recipe, context)

    def warm_up(self, encoding: Encoding, train: Batch, context: Context) -> Encoding:
        """Adds the learned features, if the solver has any. They learn the value of the target that `train` has."""
        return encoding

    def recipe(self, transitions: int) -> Recipe:
        """Every choice that needs only the size of the log."""
        is_pomls = not self.is_fixed_recipe
        finds_factors = self.kernel.metric == "learned"
        if self.kernel.metric == "auto":
            finds_factors = is_pomls and self.features in ("auto", "linear")
        default_features = max(FEWEST_FEATURES, min(MOST_FEATURES, transitions // ROWS_PER_FEATURE))
        return Recipe(
            kernel=self.kernel,
            features=self.features,
            n_features=self.n_features or default_features,
            factors=finds_factors,
            standardize=self.standardize,
            compress_tails=is_pomls if self.compress_tails is None else self.compress_tails,
            clip=is_pomls,
            intercept=self.intercept,
            form=self.form,
            lam=self.lam,
            mu=self.mu,
            ridge=self.ridge,
            weight_penalty=self.weight_penalty,
            share_labels=is_pomls if self.share_labels is None else self.share_labels,
            has_prior=self.has_prior,
        )

    @property
    def is_fixed_recipe(self) -> bool:
        """Whether the settings ask for one of the paper's methods, which have no prior and none of poml's stages."""
        return self.lam == 0

    @property
    def has_prior(self) -> bool:
        """Whether the bridges are fitted under the prior. Only then does the interval allow for their error."""
        return not self.is_fixed_recipe

    @property
    def trains(self) -> bool:
        """Whether its fits may pause at points of the curves."""
        return False

    @property
    def is_built_in(self) -> bool:
        """Whether no module is the user's own, which may not bear running on several threads."""
        return isinstance(self.kernel.name, str)

    @property
    @abstractmethod
    def name(self) -> str:
        """The solver's name in configs and results."""
