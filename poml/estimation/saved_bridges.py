"""Fitted bridges, and their file: safetensors, with the architecture as JSON. Loading runs no code."""

import copy
import inspect
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from poml.bases.action_terms import ActionFeatures
from poml.bases.curves import Curves
from poml.bases.features import Affine, Basis, Beside, Chain, Columns, Fourier, Learned, Nystrom, OneHot, Projected, Raw
from poml.bases.measure import Measure
from poml.bases.scaling import Scaler
from poml.data.episodes import Episodes
from poml.data.roles import Layout
from poml.encoders import CNN, Pretrained, Words
from poml.errors import PomlError, require
from poml.estimation.column_encoders import Encoders, features_of, maker_of
from poml.io.storage import check_format, write_atomically
from poml.kernels import RBF, Laplace, Matern
from poml.networks import Blind, Counted, Encoded, Layers, Mean, Network, Truncated, ValueBridge, WeightBridge
from poml.solvers.sides import SIDES, Side

# Format 4 has one layout for all folds, and no encoders. Format 3 also compresses no tails.
# Format 2 also has no action features and no embeddings, and format 1 no metric, no
# `skip` and no `Truncated`.
FORMAT = 5
FILE = "bridges.safetensors"
# These class names and their constructors' arguments are the stored format.
PARTS = (
    ActionFeatures,
    Affine,
    Basis,
    Beside,
    Blind,
    CNN,
    Chain,
    Columns,
    Counted,
    Curves,
    Encoded,
    Fourier,
    Layers,
    Learned,
    Matern,
    Mean,
    Measure,
    Nystrom,
    OneHot,
    Projected,
    Pretrained,
    Raw,
    Scaler,
    Truncated,
    ValueBridge,
    WeightBridge,
    Words,
)


class Bridges(nn.Module):
    """One policy's bridges with their scaling, as the mean over folds. Index by step; a stationary fit has only 0.

    `value[t](observation, pi)` and `weight[t](proxy)` give [rows, actions], in the order of `actions`.
    """

    def __init__(
        self,
        value: Iterable[nn.Module],
        weight: Iterable[nn.Module],
        layouts: list[Layout],
        encoders: Iterable[Iterable[nn.Module]] = (),
    ) -> None:
        super().__init__()
        self.encoders = nn.ModuleList(map(nn.ModuleList, encoders))  # of each layout, in the order of its sources
        self.value, self.weight, self.layouts = nn.ModuleList(value), nn.ModuleList(weight), layouts
        self.eval()

    @classmethod
    def of(
        cls,
        folds: list[dict[Side, list[nn.Module]]],
        readers: list[tuple[Layout, dict[str, nn.Module]]],
        public: Callable[[nn.Module], nn.Module],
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
        return cls(value, weight, layouts, [encoders.values() for _, encoders in readers])

    @property
    def layout(self) -> Layout:
        return self.layouts[0]

    @property
    def actions(self) -> list[str]:
        """The labels of the outputs."""
        return self.layout.actions

    def inputs(self, log: Episodes) -> tuple[Tensor, Tensor]:
        """The observation and proxy matrices of any log with the same columns."""
        device, matrices = next(self.parameters()).device, []
        columns = pd.concat(
            [frame for frame in (log.observations, log.proxies, log.covariates) if frame.shape[1]], axis=1
        )
        for layout, encoders in zip_longest(self.layouts, self.encoders, fillvalue=()):
            own = {}
            for (name, sources), encoder in zip(layout.sources.items(), encoders, strict=True):
                require({*sources} <= {*columns}, f"The bridges read column {name!r}, which this log lacks. Add it.")
                own[name] = features_of(encoder, columns[sources], device).cpu().numpy()
            matrices.append(layout.matrices(log, own))
        observation, proxy = (
            torch.cat([torch.as_tensor(each, device=device) for each in side], 1)
            for side in zip(*matrices, strict=True)
        )
        return observation, proxy


class Unknown(nn.Module):
    """Holds the weights of a user's own module that was not passed to the loader."""

    def __init__(self, role: str, weights: dict[str, Tensor]) -> None:
        super().__init__()
        self.role, self.weights = role, weights

    def forward(self, *inputs: Tensor) -> Tensor:
        raise PomlError(f"These bridges use your own {self.role}. Pass it when loading them: {self.role}=....")


def save_bridges(path: Path, bridges: Mapping[str, Bridges]) -> None:
    tensors: dict[str, Tensor] = {}

    def describe(part: Any) -> Any:
        if isinstance(part, Tensor):
            tensors[key := str(len(tensors))] = part.detach().cpu().clone(memory_format=torch.contiguous_format)
            return {"tensor": key}
        if isinstance(part, nn.ModuleList):
            return [describe(member) for member in part]
        if not isinstance(part, nn.Module):
            return part
        kind = Matern if type(part) in (RBF, Laplace) else type(part)
        described: dict[str, Any] = {"type": kind.__name__ if kind in PARTS else None}
        if kind in PARTS:
            names = inspect.signature(kind).parameters if "__init__" in vars(kind) else ()
            described["arguments"] = {name: describe(getattr(part, name)) for name in names}
        if kind in (Layers, CNN, Words) or kind not in PARTS:
            weights = part.weights if isinstance(part, Unknown) else part.state_dict()
            described["weights"] = {name: describe(tensor) for name, tensor in weights.items()}
        return described

    policies = {
        name: {
            "value": describe(each.value),
            "weight": describe(each.weight),
            "layouts": [*map(asdict, each.layouts)],
            "encoders": describe(each.encoders),
        }
        for name, each in bridges.items()
    }
    write_atomically(path, save(tensors, {"format": str(FORMAT), "policies": json.dumps(policies)}))


def load_bridges(
    path: str | Path,
    network: Network | None = None,
    kernel: nn.Module | None = None,
    weight_network: Network | None = None,
    encoders: Encoders | None = None,
) -> dict[str, Bridges]:
    """Each policy's bridges, from a result's folder. Pass your own networks, kernel or encoders again, as they were."""
    path = Path(path).expanduser()
    path = path / FILE if path.is_dir() else path
    try:
        with safe_open(path, "pt") as file:
            metadata, tensors = file.metadata() or {}, {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
    except (OSError, SafetensorError) as error:
        raise PomlError(f"{path} cannot be read as bridges ({error}). Give a finished run's folder.") from error
    check_format(path, metadata.get("format"), FORMAT)
    kinds = {kind.__name__: kind for kind in PARTS}

    def build(part: Any, role: str = "", inputs: int = 0, networks: Network | None = None) -> Any:
        if isinstance(part, list):
            return [build(member, role, inputs, networks) for member in part]
        if not isinstance(part, dict) or "tensor" in part:
            return tensors[part["tensor"]] if isinstance(part, dict) else part
        weights = {name: build(tensor) for name, tensor in part.get("weights", {}).items()}
        if part["type"] is None:
            given = kernel if role == "kernel" else networks
            module = copy.deepcopy(given) if given is None or isinstance(given, nn.Module) else given(inputs)
            if module is None:
                return Unknown(role, weights)
        else:
            own = part["arguments"]
            module = kinds[part["type"]](
                **{
                    name: build(own[name], role if role == "encoders" else name, own.get("inputs", 0), networks)
                    for name in own
                }
            )
        if weights:
            module.load_state_dict(weights)
        return module

    def bridges_of(stored: dict[str, Any]) -> Bridges:
        layouts = [Layout(**own) for own in stored.get("layouts") or [stored["layout"]]]
        given = [maker_of(encoders or {}, *source, layouts[0]) for source in layouts[0].sources.items()]
        own = [
            [build(each, "encoders", 0, make) for each, make in zip(fold, given, strict=True)]
            for fold in stored.get("encoders", ())
        ]
        value, weight = (
            build(stored["value"], "", 0, network),
            build(stored["weight"], "", 0, weight_network or network),
        )
        return Bridges(value, weight, layouts, own)

    with torch.random.fork_rng([]):
        return {name: bridges_of(each) for name, each in json.loads(metadata["policies"]).items()}
