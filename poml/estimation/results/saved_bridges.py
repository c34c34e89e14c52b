"""A policy's fitted bridges as one module, and the file that stores them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from poml.bases.modules import Columns
from poml.data.episodes import Array, Episodes
from poml.data.readers.reading import ROLES, Reading
from poml.data.roles import Layout
from poml.errors import require
from poml.estimation.fitting.column_encoders import Encoders, features_of, maker_of
from poml.estimation.results.saved_modules import ModuleFile
from poml.legacy.results import as_current_bridges
from poml.networks import Encoded, Mean, Network
from poml.solvers.sides import VALUE, WEIGHT, Side

FORMAT = 7  # poml/legacy/results.py lists the earlier ones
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
        self.reading = reading  # how the log that they were fitted on was read
        self.layouts = layouts  # the columns that they read: one layout for all folds, or one for each
        self.encoders = nn.ModuleList(map(nn.ModuleList, encoders))  # for each layout, in the order of its sources
        self.value = nn.ModuleList(value)
        self.weight = nn.ModuleList(weight)
        self.eval()

    @classmethod
    def of(
        cls,
        folds: list[dict[Side, list[nn.Module]]],
        readers: list[tuple[Layout, dict[str, nn.Module]]],
        public: Callable[[nn.Module], nn.Module],
        reading: Reading,
    ) -> "Bridges":
        """The mean of the folds' bridges at each step.

        If the folds learned their own layouts or encoders, the input matrices hold every fold's columns side by side,
        and each fold's bridge reads its own.

        Args:
            folds: Each fold's bridges, by side and step.
            readers: Each fold's layout and encoders.
            public: Wraps a fitted bridge so that it takes the target's own probabilities.
            reading: How the log was read.
        """
        first_layout = readers[0][0]
        folds_differ = any(encoders or layout is not first_layout for layout, encoders in readers)
        if not folds_differ:
            readers = readers[:1]
        layouts = [layout for layout, _ in readers]

        def mean_over_folds(side: Side, step: int, width: int) -> Mean:
            members = []
            for number, fold in enumerate(folds):
                bridge = public(fold[side][step])
                if len(layouts) > 1:
                    bridge = Encoded(Columns(number * width, (number + 1) * width), bridge)
                members.append(bridge)
            return Mean(members)

        observation_columns, proxy_columns = first_layout.names()
        steps = range(len(folds[0][VALUE]))
        value = [mean_over_folds(VALUE, step, len(observation_columns)) for step in steps]
        weight = [mean_over_folds(WEIGHT, step, len(proxy_columns)) for step in steps]
        return cls(value, weight, layouts, [encoders.values() for _, encoders in readers], reading)

    @property
    def layout(self) -> Layout:
        """The first fold's layout. All folds have the same actions and column names."""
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
        device = next(self.parameters(), torch.empty(0)).device
        frames = [frame for frame in (log.observations, log.proxies, log.covariates) if frame.shape[1]]
        table = pd.concat(frames, axis=1)

        observations = []
        proxies = []
        for layout, encoders in zip(self.layouts, self.encoders, strict=True):
            observation, proxy = layout.matrices(log, self._encoded_columns(log, table, layout, encoders, device))
            observations.append(torch.as_tensor(observation, device=device))
            proxies.append(torch.as_tensor(proxy, device=device))
        return torch.cat(observations, 1), torch.cat(proxies, 1)

    def _encoded_columns(
        self, log: Episodes, table: pd.DataFrame, layout: Layout, encoders: nn.Module, device: torch.device
    ) -> dict[str, Array]:
        """The features that one fold's encoders give, by the name that stands for each encoder's columns."""
        features: dict[str, Array] = {}
        for (name, sources), encoder in zip(layout.sources.items(), encoders.children(), strict=True):
            require(set(sources) <= set(table), f"The bridges read column {name!r}, which this log lacks. Add it.")
            if not sources:  # the encoder of the past comes last, and reads the rest of the proxy
                cells = pd.DataFrame(replace(layout, proxies=layout.proxies[1:]).proxy_matrix(log, features))
            elif self.reading:
                cells = self.reading.with_known_levels(table[sources])
            else:
                cells = table[sources]
            features[name] = features_of(encoder, cells, device).cpu().numpy()
        return features


def contents(bridges: Mapping[str, Bridges]) -> bytes:
    """The contents of the file that stores each policy's bridges."""
    file = ModuleFile()
    policies = {}
    for name, policy_bridges in bridges.items():
        reading = policy_bridges.reading
        policies[name] = {
            "value": file.describe(policy_bridges.value),
            "weight": file.describe(policy_bridges.weight),
            "encoders": file.describe(policy_bridges.encoders),
            "layouts": [asdict(layout) for layout in policy_bridges.layouts],
            "reading": reading.to_dict() if reading else None,
        }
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
        network: The solver's network, if it was your own. Both bridges read it. For a `Solver` of your own, its
            value bridge.
        kernel: The solver's kernel module, if it was your own.
        weight_network: The weight bridge's network, if it was your own. For a `Solver` of your own, its weight bridge.
        encoders: The encoders as they were given to `evaluate`.
    """
    path = Path(path).expanduser()
    if path.is_dir():
        path = path / FILE
    file = ModuleFile(kernel=kernel, value_network=network)
    policies = file.read(path, FORMAT, "policies")

    bridges = {}
    with torch.random.fork_rng([]):  # making a module draws its first weights, which must not move the user's stream
        for name, entry in policies.items():
            stored = as_current_bridges(entry)
            layouts = [Layout(**fields) for fields in stored["layouts"]]
            fitted_encoders = _built_encoders(file, stored["encoders"], layouts[0], encoders or {})
            value = file.build(stored["value"], network)
            weight = file.build(stored["weight"], weight_network or network)
            reading = Reading.from_dict(stored["reading"]) if stored["reading"] else None
            bridges[name] = Bridges(value, weight, layouts, fitted_encoders, reading)
    return bridges


def _built_encoders(
    file: ModuleFile, stored: list[list[Any]], layout: Layout, given: Encoders
) -> list[list[nn.Module]]:
    """Each fold's encoders, from their descriptions. `given` has the user's own modules, which no file can hold."""
    roles = {}
    for role in ROLES:
        for name in getattr(layout, role):
            for column in layout.sources.get(name, [name]):
                roles[column] = role
    makers = [maker_of(given, columns, layout.shapes[name], roles) for name, columns in layout.sources.items()]

    folds = []
    for descriptions in stored:
        pairs = zip(descriptions, makers, strict=True)
        folds.append([file.build(description, maker, "encoders") for description, maker in pairs])
    return folds
