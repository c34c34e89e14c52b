"""Every choice of an evaluation, checked before any work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import joblib
import torch
from pydantic import Field

from poml.data.allowed import Allowed
from poml.data.roles import Proxy
from poml.encoders import CNN, Pretrained, Words
from poml.errors import PomlError, require
from poml.estimation.fitting.column_encoders import Encoders
from poml.estimation.fitting.own_estimators import Estimator, OwnEstimators
from poml.estimation.tuning import candidates
from poml.solvers.base import BaseSolver
from poml.solvers.own import OwnSolver
from poml.validation import Count, Number, PositiveCount, validate

MOST_WORKERS = 3  # Python runs one thread at a time between tensor operations, which caps the gain


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword arguments of `poml.evaluate`, which docs/settings.md explains in full."""

    gamma: Annotated[Number, Field(ge=0, le=1)]  # the discount γ
    horizon: PositiveCount | None  # how many steps count; None is no limit, and 1 is a bandit
    burn_in: Count  # how many first steps of each episode serve only as its past
    solver: BaseSolver  # fits the bridges
    proxy: Proxy  # what of the past makes up Z
    folds: PositiveCount  # how many parts the episodes are split into, for cross-fitting
    repeats: PositiveCount  # how many such splits are averaged
    level: Annotated[Number, Field(ge=1e-6, lt=1 - 1e-12)]  # the confidence level of the intervals
    null_value: Annotated[Number, Field(ge=-1e300, le=1e300)] | None  # each policy's value is tested against it
    step_decay: Annotated[Number, Field(ge=1e-6, le=1)] | Literal["auto"]  # step t weighs this to the power t
    baselines: bool  # whether the naive estimators are fitted too
    tune: bool  # whether held-out moments choose the ridge, the bandwidth and the width
    seed: Count
    device: str
    workers: PositiveCount | None = None  # how many fits run at once; None follows the cores and the memory
    leftover: Annotated[Number, Field(ge=0, lt=1 - 1e-9)] | None = None  # confounding to report bounds under
    allowed: Allowed | None = None  # which actions may be taken in each row
    by: str | Sequence[str] | None = None  # the columns by whose subgroups the values are shown
    encoders: Encoders | None = None  # the user's encoders of images, text and other columns
    encoder_steps: Count = 0  # steps of minimax training for each encoder, after its regression
    estimators: Mapping[str, Estimator] | None = None  # the user's own estimators, by name
    earlier_actions: Count | Literal["auto", "all"] = "auto"  # how many earlier actions the bridges read
    bootstrap: Count = 0  # how many resamples of the log are fitted, for the interval
    trim: bool = False  # whether a bandit's rows without overlap are left out
    trusted: str | Sequence[str] | None = None  # columns that are meant to have their role, however they look

    def __post_init__(self) -> None:
        validate(self)
        require(self.bootstrap != 1, "bootstrap=1 has no spread. Give 0, or a number of refits such as 30.")
        self._check_parts()
        self._check_device()

    def _check_parts(self) -> None:
        require(isinstance(self.proxy, Proxy), f"proxy is {self.proxy!r}; give a poml.Proxy.")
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

    @property
    def most_workers(self) -> int:
        """The folds that may be fitted at once, if the memory allows: see `affordable_workers`."""
        return (self.workers or spare_workers()) if self._can_use_threads else 1

    def notes(self) -> list[str]:
        """Notes for the user, on settings that do less than they seem to."""
        notes = [] if self.bootstrap else self.own_estimators.notes()
        notes += unused_note(self.solver.unused(), self.solver)
        if self.tune and len(candidates(self.solver)) == 1:
            notes.append("tune=true had nothing to choose, as neither the ridge nor the bandwidth acts on this solver.")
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


def spare_workers() -> int:
    """One for each of the default three folds, which also keeps two cores evenly busy."""
    return MOST_WORKERS if joblib.cpu_count() >= 2 * torch.get_num_threads() else 1


def unused_note(names: list[str], solver: BaseSolver) -> list[str]:
    """A note that some settings were changed in vain, if any were."""
    if not names:
        return []
    without_prior = "" if solver.has_prior else ", which has no prior"
    return [f"Changing {', '.join(names)} has no effect on this {solver.name} solver{without_prior}."]


def _as_names(columns: str | Sequence[str] | None) -> list[str]:
    return [columns] if isinstance(columns, str) else [str(name) for name in columns or ()]
