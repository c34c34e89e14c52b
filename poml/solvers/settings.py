"""The settings of the bridges' features and of their prior. docs/settings.md explains each."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from poml.errors import require
from poml.kernels import Kernel
from poml.sampling import Batch
from poml.validation import NotNegative, Positive, PositiveCount, validate

FeatureKind = Literal["auto", "one_hot", "linear", "fourier", "nystrom"]
Form = Literal["pi_g+h", "pi_g", "h"]
USUAL_RIDGE = 0.1  # the `ridge` at which the prior is as calibration.py states it
# By default there is one kernel feature for so many transitions, within these limits.
ROWS_PER_FEATURE = 100
FEWEST_FEATURES = 8
MOST_FEATURES = 48


@dataclass(frozen=True, kw_only=True)
class BridgeSettings:
    """What all of poml's solvers share."""

    kernel: Kernel = field(default_factory=Kernel)  # behind the features of the bridges and the adversaries
    features: FeatureKind = "auto"
    n_features: PositiveCount | None = None  # None follows the amount of data
    form: Form = "pi_g+h"  # of the value bridge
    lam: NotNegative = 1.0  # the adversary's penalty on E[f²]; 0 also turns the prior off
    mu: Positive = 30.0  # the adversary's penalty on its norm
    ridge: NotNegative = USUAL_RIDGE  # the precision of the prior
    weight_penalty: Positive = 1.0  # multiplies the ridge for the weight bridge
    standardize: bool = True  # whether the columns are scaled
    intercept: bool = True  # whether the value bridge is centred on the best constant
    share_labels: bool | None = None  # actions share features, and many categories are embedded
    compress_tails: bool | None = None  # of heavy-tailed columns. For both, None is true under the prior

    def __post_init__(self) -> None:
        validate(self, "solver.")
        require(isinstance(self.kernel, Kernel), f"kernel is {self.kernel!r}; give a poml.Kernel.")

    @property
    def shared(self) -> dict[str, Any]:
        """These settings alone, to build another solver with."""
        return {each.name: getattr(self, each.name) for each in fields(BridgeSettings)}

    @property
    def has_prior(self) -> bool:
        """Whether the bridges are fitted under the prior. Only then does the interval allow for their error."""
        return self.lam > 0

    @property
    def shares_labels(self) -> bool:
        return self.has_prior if self.share_labels is None else self.share_labels

    @property
    def compresses_tails(self) -> bool:
        return self.has_prior if self.compress_tails is None else self.compress_tails

    @property
    def clips(self) -> bool:
        """Whether inputs are held to the range that the fit saw."""
        return self.has_prior

    @property
    def finds_factors(self) -> bool:
        """Whether the columns are reduced to the directions that show the hidden state."""
        if self.kernel.metric == "auto":
            return self.has_prior and self.features in ("auto", "linear")
        return self.kernel.metric == "learned"

    @property
    def centred(self) -> bool:
        """Whether the value bridge is fitted around the best constant, and not around 0."""
        return self.intercept and self.form != "h"

    @property
    def tightness(self) -> float:
        """How many times narrower than the default the prior is, or 1 if it is no narrower."""
        return math.sqrt(max(1.0, self.ridge / USUAL_RIDGE))

    def kernel_features(self, transitions: int) -> int:
        """How many there are, on a log of so many transitions."""
        return self.n_features or max(FEWEST_FEATURES, min(MOST_FEATURES, transitions // ROWS_PER_FEATURE))

    def form_for(self, problem: Batch) -> str:
        """The value bridge's form. With nothing hidden, or a target that reads no observation, h would repeat g."""
        return "pi_g" if problem.observed or problem.constant else self.form

    def to_dict(self, transitions: int) -> dict[str, Any]:
        """The settings as a result stores them, with nothing left open."""
        plain = {name: value for name, value in vars(self).items() if isinstance(value, bool | int | float | str)}
        kernel_name = self.kernel.name if isinstance(self.kernel.name, str) else "your own"
        return plain | {
            "kernel": vars(self.kernel) | {"name": kernel_name},
            "n_features": self.kernel_features(transitions),
            "factors": self.finds_factors,
            "share_labels": self.shares_labels,
            "compress_tails": self.compresses_tails,
            "has_prior": self.has_prior,
        }


def changed(settings: Any, *names: str) -> list[str]:
    """Those of some fields of a dataclass that are not at their defaults."""
    return [
        each.name for each in fields(settings) if each.name in names and getattr(settings, each.name) != each.default
    ]
