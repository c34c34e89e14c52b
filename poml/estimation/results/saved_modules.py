"""Modules as safetensors, with their architecture as JSON. Loading runs no code."""

import copy
import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, contiguous_format, nn

from poml.bases.action_terms import ActionFeatures
from poml.bases.curves import Curves
from poml.bases.features import Affine, Basis, Beside, Chain, Columns, Fourier, Learned, Nystrom, OneHot, Raw
from poml.bases.measure import Measure
from poml.bases.scaling import Scaler
from poml.encoders import CNN, Pretrained, Words
from poml.errors import PomlError
from poml.io.storage import check_format
from poml.kernels import RBF, Laplace, Matern
from poml.legacy.bridges import Projected, Truncated
from poml.networks import Blind, Counted, Encoded, Layers, Mean, ValueBridge, WeightBridge
from poml.plain_bridges import OwnBridge

# These class names and their constructors' arguments are the stored format. Those of the first line have weights too.
TRAINED = (Layers, CNN, Words)
PARTS: tuple[type[nn.Module], ...] = (
    *TRAINED,
    ActionFeatures,
    Affine,
    Basis,
    Beside,
    Blind,
    Chain,
    Columns,
    Counted,
    Curves,
)
PARTS += (Encoded, Fourier, Learned, Matern, Mean, Measure, Nystrom, OneHot, Pretrained, Projected, Raw, Scaler)
PARTS += (OwnBridge, Truncated, ValueBridge, WeightBridge)
# What a file means that was written before an argument existed, where that is not the default.
EARLIER_ARGUMENTS: dict[str, dict[str, Any]] = {"Pretrained": {"whole": False}}
Maker = Callable[[int], nn.Module] | None


class Unknown(nn.Module):
    """Holds the weights of a user's own module that was not passed to the loader."""

    def __init__(self, role: str, weights: dict[str, Tensor]) -> None:
        super().__init__()
        self.role, self.weights = role, weights

    def forward(self, *inputs: Tensor) -> Tensor:
        raise PomlError(f"This was fitted with your own {self.role}. Pass it when loading: {self.role}=....")


@dataclass(eq=False)
class ModuleFile:
    tensors: dict[str, Tensor] = field(default_factory=dict)
    kernel: nn.Module | None = None  # a user's own, for loading

    def describe(self, part: Any) -> Any:
        """As JSON. Its tensors join the file's."""
        if isinstance(part, Tensor):
            self.tensors[key := str(len(self.tensors))] = part.detach().cpu().clone(memory_format=contiguous_format)
            return {"tensor": key}
        if isinstance(part, nn.ModuleList):
            return [self.describe(member) for member in part]
        if not isinstance(part, nn.Module):
            return part
        kind = Matern if type(part) in (RBF, Laplace) else type(part)
        described: dict[str, Any] = {"type": kind.__name__ if kind in PARTS else None}
        if kind in PARTS:
            names = inspect.signature(kind).parameters if "__init__" in vars(kind) else ()
            described["arguments"] = {name: self.describe(getattr(part, name)) for name in names}
        if kind in TRAINED or kind not in PARTS:
            weights = part.weights if isinstance(part, Unknown) else part.state_dict()
            described["weights"] = {name: self.describe(tensor) for name, tensor in weights.items()}
        return described

    def build(self, part: Any, maker: Maker = None, role: str = "network", inputs: int = 0) -> Any:
        """The inverse of `describe`. `maker` gives the user's own module in that role, from a number of inputs."""
        if isinstance(part, list):
            return [self.build(member, maker, role) for member in part]
        if not isinstance(part, dict) or "tensor" in part:
            return self.tensors[part["tensor"]] if isinstance(part, dict) else part
        weights = {name: self.build(tensor) for name, tensor in part.get("weights", {}).items()}
        if part["type"] is None:
            given = self.kernel if role == "kernel" else maker
            if given is None:
                return Unknown(role, weights)
            module = copy.deepcopy(given) if isinstance(given, nn.Module) else given(inputs)
        else:
            own, kind = part["arguments"], {each.__name__: each for each in PARTS}[part["type"]]
            own = EARLIER_ARGUMENTS.get(part["type"], {}) | own
            module = kind(
                **{
                    name: self.build(own[name], maker, name if name == "kernel" else role, own.get("inputs", 0))
                    for name in own
                }
            )
        if weights:
            try:
                module.load_state_dict(weights)
            except RuntimeError as error:
                raise PomlError(f"Your {role} does not fit the stored weights. Pass it as it was. {error}") from error
        return module

    def contents(self, version: int, key: str, described: Any) -> bytes:
        """Of the file, with what was described under a key."""
        return save(self.tensors, {"format": str(version), key: json.dumps(described)})

    def read(self, path: Path, newest: int, key: str) -> Any:
        """What was written under a key."""
        try:
            with safe_open(path, "pt") as file:
                metadata, names = file.metadata() or {}, file.keys()
                self.tensors = {name: file.get_tensor(name).clone() for name in names}
            content = json.loads(metadata[key])
        except (OSError, SafetensorError, KeyError) as error:
            raise PomlError(f"{path} cannot be read ({error}). Give a finished run's folder.") from error
        check_format(path, metadata.get("format"), newest)
        return content
