"""Every choice of an evaluation, checked before any work."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch

from poml.data.allowed import Allowed
from poml.data.roles import Lags, Proxy
from poml.encoders import CNN, Pretrained, Words
from poml.errors import PomlError, require, require_choice, require_count
from poml.estimation.fitting.column_encoders import Encoders
from poml.estimation.fitting.own_estimators import Estimator, OwnEstimators
from poml.solvers.base import BaseSolver
from poml.solvers.own import OwnSolver
from poml.solvers.workers import Workers, spare_workers


@dataclass(frozen=True, kw_only=True)
class Settings:
    gamma: float
    horizon: int | None
    burn_in: int
    solver: BaseSolver
    proxy: Proxy
    folds: int
    repeats: int
    level: float
    null_value: float | None
    step_decay: float | Literal["auto"]
    baselines: bool
    tune: bool
    seed: int
    device: str
    workers: int | None = None
    leftover: float | None = None
    allowed: Allowed | None = None
    by: str | Sequence[str] | None = None
    encoders: Encoders | None = None
    encoder_steps: int = 0
    estimators: Mapping[str, Estimator] | None = None
    earlier_actions: Lags | Literal["auto"] = "auto"
    trim: bool = False

    def __post_init__(self) -> None:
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
        for name, least in (("burn_in", 0), ("folds", 1), ("repeats", 1), ("seed", 0), ("encoder_steps", 0)):
            require_count(name, getattr(self, name), least)
        for name in ("baselines", "tune", "trim"):
            require_choice(name, getattr(self, name), (True, False))
        require(
            self.earlier_actions in ("auto", "all")
            or (type(self.earlier_actions) is int and self.earlier_actions >= 0),
            f"earlier_actions is {self.earlier_actions!r}; give auto, all, or a number of steps.",
        )
        for name in ("horizon", "workers"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))
        require(isinstance(self.encoders or {}, Mapping), "`encoders` maps a column or a role to its encoder.")
        require(self.folds > 1 or not self.tune, "Tuning needs held-out episodes. Set folds to 2 or more.")
        require(
            not (self.tune and isinstance(self.solver, OwnSolver)),
            "tune=true chooses the ridge and the bandwidth of poml's own solvers. Sweep the settings of yours instead.",
        )
        OwnEstimators(self.estimators or {})  # refuses a bad name now
        try:
            torch.zeros(1, dtype=torch.float64, device=self.device).cpu()
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            reason = str(error).splitlines()[0][:100]
            raise PomlError(f"device={self.device} cannot be used ({reason}). Use device=cpu.") from error

    @property
    def own_estimators(self) -> OwnEstimators:
        return OwnEstimators(self.estimators or {})

    @property
    def subgroups(self) -> list[str]:
        """The columns by which the values are shown."""
        return [self.by] if isinstance(self.by, str) else [str(name) for name in self.by or ()]

    def to_dict(self) -> dict[str, Any]:
        plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in vars(self).items()}
        del plain["workers"]  # no number depends on it
        plain |= {"proxy": vars(self.proxy) | {"fields": list(self.proxy.fields)}, "by": self.subgroups}
        plain["encoders"] = {str(key): type(each).__name__ for key, each in (self.encoders or {}).items()}
        plain["estimators"] = list(self.estimators or ())
        return plain | {"solver": self.solver.name, "allowed": self.allowed is not None}

    def team(self) -> Workers:
        return Workers(self.workers or spare_workers()) if self._can_share else Workers(1)

    def notes(self) -> list[str]:
        """What was asked for, and cannot be done."""
        notes = [*self.solver.notes(), *self.own_estimators.notes()]
        if not self._can_share and (self.workers or 1) > 1:
            notes.append(
                f"workers={self.workers} was lowered to 1. Your own code may draw random numbers, and a device other "
                "than the CPU is not shared between threads."
            )
        return notes

    @property
    def _can_share(self) -> bool:
        built_in = all(type(each) in (CNN, Words, Pretrained) for each in (self.encoders or {}).values())
        return built_in and not self.estimators and self.solver.is_built_in and torch.device(self.device).type == "cpu"


def _within(value: object, low: float, high: float) -> bool:
    return isinstance(value, int | float) and math.isfinite(value) and low <= value <= high
