"""Every choice of an evaluation, checked before any work."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch

from poml.data.allowed import Allowed
from poml.data.roles import Lags, Proxy
from poml.encoders import CNN, Pretrained, Words
from poml.errors import PomlError, require, require_count
from poml.estimation.fitting.column_encoders import Encoders
from poml.estimation.fitting.own_estimators import Estimator, OwnEstimators
from poml.io.fields import tidy_fields
from poml.solvers.base import BaseSolver
from poml.solvers.own import OwnSolver
from poml.solvers.workers import Workers, spare_workers


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword arguments of `poml.evaluate`, which docs/settings.md explains in full."""

    gamma: float  # the discount γ
    horizon: int | None  # how many steps count; None is no limit, and 1 is a bandit
    burn_in: int  # how many first steps of each episode serve only as its past
    solver: BaseSolver  # fits the bridges
    proxy: Proxy  # what of the past makes up Z
    folds: int  # how many parts the episodes are split into, for cross-fitting
    repeats: int  # how many such splits are averaged
    level: float  # the confidence level of the intervals
    null_value: float | None  # a number that each policy's value is tested against
    step_decay: float | Literal["auto"]  # a transition at step t is weighted by this to the power t
    baselines: bool  # whether the naive estimators are fitted too
    tune: bool  # whether held-out moments choose the ridge and the bandwidth
    seed: int
    device: str
    workers: int | None = None  # how many fits run at once; None follows the cores and the memory
    leftover: float | None = None  # a strength of leftover confounding, under which bounds are reported
    allowed: Allowed | None = None  # which actions may be taken in each row
    by: str | Sequence[str] | None = None  # the columns by whose subgroups the values are shown
    encoders: Encoders | None = None  # the user's encoders of images, text and other columns
    encoder_steps: int = 0  # steps of minimax training for each encoder, after its regression
    estimators: Mapping[str, Estimator] | None = None  # the user's own estimators, by name
    earlier_actions: Lags | Literal["auto"] = "auto"  # how many earlier actions the bridges read
    trim: bool = False  # whether a bandit's rows without overlap are left out
    trusted: str | Sequence[str] | None = None  # columns that are meant to have their role, however they look

    def __post_init__(self) -> None:
        tidy_fields(self)
        self._check_numbers()
        self._check_counts()
        self._check_parts()
        self._check_device()

    def _check_numbers(self) -> None:
        require(_within(self.gamma, 0, 1), f"gamma is {self.gamma!r}; give a number from 0 to 1.")
        require(_within(self.level, 1e-6, 1 - 1e-12), f"level is {self.level!r}; give a share such as 0.95.")
        require(
            self.step_decay == "auto" or _within(self.step_decay, 1e-6, 1),
            f"step_decay is {self.step_decay!r}; give auto, or a number above 0 and up to 1.",
        )
        require(
            self.null_value is None or _within(self.null_value, -1e300, 1e300),
            f"null_value is {self.null_value!r}; give a number.",
        )
        require(
            self.leftover is None or _within(self.leftover, 0, 1 - 1e-9),
            f"leftover is {self.leftover!r}; give a share from 0 to below 1, such as 0.02.",
        )

    def _check_counts(self) -> None:
        for name, least in (("burn_in", 0), ("folds", 1), ("repeats", 1), ("seed", 0), ("encoder_steps", 0)):
            require_count(name, getattr(self, name), least)
        is_count = type(self.earlier_actions) is int and self.earlier_actions >= 0
        require(
            is_count or self.earlier_actions in ("auto", "all"),
            f"earlier_actions is {self.earlier_actions!r}; give auto, all, or a number of steps.",
        )
        for name in ("horizon", "workers"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))

    def _check_parts(self) -> None:
        require(isinstance(self.encoders or {}, Mapping), "`encoders` maps a column or a role to its encoder.")
        require(isinstance(self.trusted or (), Sequence), f"trusted is {self.trusted!r}; give a list of columns.")
        require(self.folds > 1 or not self.tune, "Tuning needs held-out episodes. Set folds to 2 or more.")
        require(
            not (self.tune and isinstance(self.solver, OwnSolver)),
            "tune=true chooses the ridge and the bandwidth of poml's own solvers. Sweep the settings of yours instead.",
        )
        OwnEstimators(self.estimators or {})  # refuses a bad name now

    def _check_device(self) -> None:
        try:
            torch.zeros(1, dtype=torch.float64, device=self.device).cpu()
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            reason = str(error).splitlines()[0][:100]
            raise PomlError(f"device={self.device} cannot be used ({reason}). Use device=cpu.") from error

    @property
    def own_estimators(self) -> OwnEstimators:
        """The user's own estimators, which may be none."""
        return OwnEstimators(self.estimators or {})

    @property
    def subgroups(self) -> list[str]:
        """The columns by which the values are shown."""
        return _as_names(self.by)

    @property
    def trusted_columns(self) -> list[str]:
        """The columns that are not refused for what they look like."""
        return _as_names(self.trusted)

    def to_dict(self) -> dict[str, Any]:
        """The settings as result.json holds them. A module or a function is given only by its name."""
        plain = dict(vars(self))
        del plain["workers"]  # no number depends on it
        plain["solver"] = self.solver.name
        fields = self.proxy.fields
        plain["proxy"] = vars(self.proxy) | {"fields": fields if fields == "auto" else list(fields)}
        plain["trusted"] = self.trusted_columns
        plain["allowed"] = self.allowed is not None
        plain["by"] = self.subgroups
        plain["encoders"] = {str(key): type(encoder).__name__ for key, encoder in (self.encoders or {}).items()}
        plain["estimators"] = list(self.estimators or ())
        return plain

    def thread_pool(self) -> Workers:
        """The threads that may fit at once, if the memory allows: see `affordable_workers`."""
        if not self._can_use_threads:
            return Workers(1)
        return Workers(self.workers or spare_workers())

    def notes(self) -> list[str]:
        """Notes for the user, on settings that do less than they seem to."""
        notes = self.own_estimators.notes()
        if not self._can_use_threads and (self.workers or 1) > 1:
            notes.append(
                f"workers={self.workers} was lowered to 1. Your own code may draw random numbers, and a device other "
                "than the CPU is not shared between threads."
            )
        return notes

    @property
    def _can_use_threads(self) -> bool:
        """Whether fits on several threads give the same numbers. That is sure only of poml's own code, on the CPU."""
        encoders = (self.encoders or {}).values()
        has_own_encoder = any(type(encoder) not in (CNN, Words, Pretrained) for encoder in encoders)
        if has_own_encoder or self.estimators or not self.solver.is_built_in:
            return False
        return torch.device(self.device).type == "cpu"


def _as_names(columns: str | Sequence[str] | None) -> list[str]:
    return [columns] if isinstance(columns, str) else [str(name) for name in columns or ()]


def _within(value: object, low: float, high: float) -> bool:
    """Whether a value is a finite number from `low` to `high`."""
    return isinstance(value, int | float) and math.isfinite(value) and low <= value <= high
