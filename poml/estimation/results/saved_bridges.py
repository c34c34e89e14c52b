"""Fitted bridges, and their file."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from poml.bases.features import Columns
from poml.data.episodes import Episodes
from poml.data.readers.reading import ROLES, Reading
from poml.data.roles import Layout
from poml.errors import require
from poml.estimation.fitting.column_encoders import Encoders, features_of, maker_of
from poml.estimation.results.saved_modules import ModuleFile
from poml.networks import Encoded, Mean, Network
from poml.solvers.sides import SIDES, Side

# Format 5 has no bridges of a user's solver, no earlier actions and no reading of its log. Format 4 also has one layout
# for all folds, and no encoders. Format 3 also compresses no tails. Format 2 also has no action features and no
# embeddings, and format 1 no metric, no `skip` and no `Truncated`.
FORMAT = 6
FILE = "bridges.safetensors"


class Bridges(nn.Module):
    """One policy's bridges with their scaling, as the mean over folds. Index by step; a stationary fit has only 0.

    `value[t](observation, pi)` and `weight[t](proxy)` give [rows, actions], in the order of `actions`.
    """

    def __init__(
        self,
        value: Iterable[nn.Module],
        weight: Iterable[nn.Module],
        layouts: list[Layout],
        encoders: Iterable[Iterable[nn.Module]],
        reading: Reading | None = None,
    ) -> None:
        super().__init__()
        self.reading = reading  # of the log that they were fitted on
        self.encoders = nn.ModuleList(map(nn.ModuleList, encoders))  # of each layout, in the order of its sources
        self.value, self.weight, self.layouts = nn.ModuleList(value), nn.ModuleList(weight), layouts
        self.eval()

    @classmethod
    def of(
        cls,
        folds: list[dict[Side, list[nn.Module]]],
        readers: list[tuple[Layout, dict[str, nn.Module]]],
        public: Callable[[nn.Module], nn.Module],
        reading: Reading,
    ) -> "Bridges":
        """Where the folds learned their own layouts or encoders, the inputs hold each one's columns side by side."""
        readers = (
            readers if any(encoders or layout is not readers[0][0] for layout, encoders in readers) else readers[:1]
        )
        layouts = [layout for layout, _ in readers]

        def member(bridge: nn.Module, fold: int, width: int) -> nn.Module:
            bridge = public(bridge)
            return Encoded(Columns(fold * width, (fold + 1) * width), bridge) if len(layouts) > 1 else bridge

        value, weight = (
            [
                Mean(member(each, fold, len(names)) for fold, each in enumerate(step))
                for step in zip(*(own[side] for own in folds), strict=True)
            ]
            for side, names in zip(SIDES, layouts[0].names(), strict=True)
        )
        return cls(value, weight, layouts, [encoders.values() for _, encoders in readers], reading)

    @property
    def layout(self) -> Layout:
        return self.layouts[0]

    @property
    def actions(self) -> list[str]:
        """The labels of the outputs."""
        return self.layout.actions

    def inputs(self, log: Episodes) -> tuple[Tensor, Tensor]:
        """The observation and proxy matrices of any log with the same columns. It is read as their own log was."""
        if self.reading:
            log = self.reading.conformed(log)
        # A user's own bridges have no parameters until they are passed to the loader.
        device, matrices = next(self.parameters(), torch.empty(0)).device, []
        columns = pd.concat(
            [frame for frame in (log.observations, log.proxies, log.covariates) if frame.shape[1]], axis=1
        )
        for layout, encoders in zip(self.layouts, self.encoders, strict=True):
            own = {}
            for (name, sources), encoder in zip(layout.sources.items(), encoders.children(), strict=True):
                require({*sources} <= {*columns}, f"The bridges read column {name!r}, which this log lacks. Add it.")
                cells = self.reading.with_known_levels(columns[sources]) if self.reading else columns[sources]
                own[name] = features_of(encoder, cells, device).cpu().numpy()
            matrices.append(layout.matrices(log, own))
        observation, proxy = (
            torch.cat([torch.as_tensor(each, device=device) for each in side], 1)
            for side in zip(*matrices, strict=True)
        )
        return observation, proxy


def contents(bridges: Mapping[str, Bridges]) -> bytes:
    """Of the file."""
    file, parts = ModuleFile(), ("value", "weight", "encoders")
    policies = {}
    for name, each in bridges.items():
        policies[name] = {part: file.describe(getattr(each, part)) for part in parts}
        policies[name] |= {"layouts": [*map(asdict, each.layouts)], "reading": each.reading and each.reading.to_dict()}
    return file.contents(FORMAT, "policies", policies)


def load_bridges(
    path: str | Path,
    network: Network | None = None,
    kernel: nn.Module | None = None,
    weight_network: Network | None = None,
    encoders: Encoders | None = None,
) -> dict[str, Bridges]:
    """Each policy's bridges, from a result's folder. Pass your own networks, kernel or encoders again, as they were.

    Args:
        path: The folder.
        network: The solver's, if it was your own. For a `Solver` of your own, its value bridge.
        kernel: The same of a kernel module.
        weight_network: The same of the weight bridge's network, or that solver's weight bridge.
        encoders: As they were given to `evaluate`.
    """
    path, file = Path(path).expanduser(), ModuleFile(kernel=kernel)
    policies = file.read(path / FILE if path.is_dir() else path, FORMAT, "policies")

    def bridges_of(stored: dict[str, Any]) -> Bridges:
        first, *_ = layouts = [Layout(**own) for own in stored.get("layouts") or [stored["layout"]]]
        roles = {each: role for role in ROLES for own in getattr(first, role) for each in first.sources.get(own, [own])}
        makers = [
            maker_of(encoders or {}, columns, first.shapes[name], roles) for name, columns in first.sources.items()
        ]
        own = [
            [file.build(*each, "encoders") for each in zip(fold, makers, strict=True)]
            for fold in stored.get("encoders", [[]])
        ]
        value, weight = file.build(stored["value"], network), file.build(stored["weight"], weight_network or network)
        return Bridges(value, weight, layouts, own, stored.get("reading") and Reading.from_dict(stored["reading"]))

    with torch.random.fork_rng([]):
        return {name: bridges_of(each) for name, each in policies.items()}
