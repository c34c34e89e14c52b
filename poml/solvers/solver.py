"""The class to subclass for a method of one's own."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence

from torch import Tensor, nn

from poml.sampling import Batch

BridgePair = Sequence[nn.Module]  # the value bridge, and then the weight bridge
BridgesAndScalars = tuple[nn.Module, nn.Module, Mapping[str, float | Tensor]]


class Solver(ABC):
    """Fits a value bridge and a weight bridge. Subclass it, and write `fit`.

    Pass an instance to `evaluate`, or name the class as a config's `_target_`. It then gets cross-fitting, the three
    estimators, PO-DR's interval, the naive baselines, TensorBoard, sweeps and reports.

    Each fit works on its own deep copy of the solver, and torch's global generator is seeded for it.
    """

    @abstractmethod
    def fit(self, train: Batch) -> BridgePair | Iterator[BridgePair | BridgesAndScalars]:
        """Fits both bridges on one fold's training episodes.

        Args:
            train: Their transitions, under the target policy. The columns are the log's own, in float64, with NaN
                for what is unknown.

        Returns:
            The two modules `value, weight`. The first maps observations [n, d] and π [n, actions] to b_V [n, actions];
            if it takes the observations alone, its output is multiplied by π. The second maps proxies [n, d] to b_W
            [n, actions].

            Or `yield value, weight` now and then while they train. Each yield is then a point of the curves, and the
            last one is scored. A third item, such as `{"step": step, "loss": loss}`, gives the point's place on the
            axis, and more numbers to draw.
        """
