"""Fitted bridges, and their file: safetensors, with the architecture as JSON. Loading runs no code."""

import copy
import inspect
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from poml.bases.action_terms import ActionFeatures
from poml.bases.features import Basis, Fourier, Learned, Nystrom, OneHot, Projected, Raw
from poml.bases.scaling import Scaler
from poml.data.episodes import Episodes
from poml.data.roles import Layout
from poml.errors import PomlError
from poml.estimation.crossfit import CrossFit
from poml.io.storage import check_format, write_atomically
from poml.kernels import RBF, Laplace, Matern
from poml.networks import Counted, Layers, Mean, Network, Truncated, ValueBridge, WeightBridge
from poml.solvers.sides import SIDES

# Format 3 compresses no tails. Format 2 also has no action features and no embeddings, and format 1 no metric, no
# `skip` and no `Truncated`.
FORMAT = 4
FILE = "bridges.safetensors"
# These class names and their constructors' arguments are the stored format.
PARTS = (
    ActionFeatures,
    Basis,
    Counted,
    Fourier,
    Layers,
    Learned,
    Matern,
    Mean,
    Nystrom,
    OneHot,
    Projected,
    Raw,
    Scaler,
    Truncated,
    ValueBridge,
    WeightBridge,
)


class Bridges(nn.Module):
    """One policy's bridges with their scaling, as the mean over folds. Index by step; a stationary fit has only 0.

    `value[t](observation, pi)` and `weight[t](proxy)` give [rows, actions], in the order of `actions`.
    """

    def __init__(self, value: Iterable[nn.Module], weight: Iterable[nn.Module], layout: Layout) -> None:
        super().__init__()
        self.value, self.weight, self.layout = nn.ModuleList(value), nn.ModuleList(weight), layout
        self.eval()

    @classmethod
    def of(cls, fits: list[CrossFit], layout: Layout, base: Tensor | None) -> "Bridges":
        by_step = (zip(*(steps for fit in fits for steps in fit.fits[side]), strict=True) for side in SIDES)
        value, weight = ([Mean(each.bridge for each in step) for step in steps] for steps in by_step)
        if base is None:
            return cls(value, weight, layout)
        return cls([Counted(each, base) for each in value], [Counted(each, base) for each in weight], layout)

    @property
    def actions(self) -> list[str]:
        return self.layout.actions

    def inputs(self, log: Episodes) -> tuple[Tensor, Tensor]:
        """The observation and proxy matrices of any log with the same columns."""
        device = next(self.parameters()).device
        observation, proxy = (torch.as_tensor(matrix, device=device) for matrix in self.layout.matrices(log))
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
        if kind is Layers or kind not in PARTS:
            weights = part.weights if isinstance(part, Unknown) else part.state_dict()
            described["weights"] = {name: describe(tensor) for name, tensor in weights.items()}
        return described

    policies = {
        name: {"value": describe(each.value), "weight": describe(each.weight), "layout": asdict(each.layout)}
        for name, each in bridges.items()
    }
    write_atomically(path, save(tensors, {"format": str(FORMAT), "policies": json.dumps(policies)}))


def load_bridges(
    path: str | Path, network: Network | None = None, kernel: nn.Module | None = None
) -> dict[str, Bridges]:
    """Each policy's bridges, from a result's folder. Pass your own network or kernel again if the fit had one."""
    path = Path(path).expanduser()
    path = path / FILE if path.is_dir() else path
    try:
        with safe_open(path, "pt") as file:
            metadata, tensors = file.metadata() or {}, {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
    except (OSError, SafetensorError) as error:
        raise PomlError(f"{path} cannot be read as bridges ({error}). Give a finished run's folder.") from error
    check_format(path, metadata.get("format"), FORMAT)
    kinds = {kind.__name__: kind for kind in PARTS}

    def build(part: Any, role: str = "", inputs: int = 0) -> Any:
        if isinstance(part, list):
            return [build(member) for member in part]
        if not isinstance(part, dict) or "tensor" in part:
            return tensors[part["tensor"]] if isinstance(part, dict) else part
        weights = {name: build(tensor) for name, tensor in part.get("weights", {}).items()}
        if part["type"] is None:
            module = copy.deepcopy(kernel) if role == "kernel" else network and network(inputs)
            if module is None:
                return Unknown(role, weights)
        else:
            given = part["arguments"]
            module = kinds[part["type"]](**{name: build(given[name], name, given.get("inputs", 0)) for name in given})
        if weights:
            module.load_state_dict(weights)
        return module

    with torch.random.fork_rng([]):
        return {
            name: Bridges(build(each["value"]), build(each["weight"]), Layout(**each["layout"]))
            for name, each in json.loads(metadata["policies"]).items()
        }
