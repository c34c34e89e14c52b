"""Modules as safetensors, with their architecture as JSON. Loading runs no code.

A module is described as {"type": its class, "arguments": those of its constructor, "weights": its state}, and a tensor
as {"tensor": its key in the file}. Only the classes in `PARTS` are ever built from a file. Any other module is a
user's own: its type is None, and the user passes it to the loader again.
"""

import copy
import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, contiguous_format, nn

from poml.bases.action_terms import ActionFeatures
from poml.bases.basis import Basis
from poml.bases.curves import Curves
from poml.bases.feature_maps import Fourier, Nystrom, OneHot, Raw
from poml.bases.layers import Layers, Recurrent, ResidualLayers, WithPast
from poml.bases.measure import Measure
from poml.bases.modules import Affine, AtForecast, Beside, Chain, Columns, Learned
from poml.bases.scaling import Scaler
from poml.bases.shapes import Corners, Ramps, Uncompressed
from poml.data.past import Past
from poml.encoders import CNN, Pretrained, Words
from poml.errors import PomlError
from poml.io.storage import check_format
from poml.kernels import RBF, Laplace, Matern
from poml.legacy.bridges import Projected, Truncated
from poml.legacy.results import with_all_arguments
from poml.networks import Blind, Counted, Encoded, Mean, ValueBridge, WeightBridge
from poml.plain_bridges import OwnBridge

# These class names and their constructors' arguments are the stored format.
TRAINED = (Layers, ResidualLayers, Recurrent, CNN, Words)  # the classes that have weights beyond their arguments
PARTS: tuple[type[nn.Module], ...] = (
    *TRAINED,
    ActionFeatures,
    Affine,
    AtForecast,
    Basis,
    Beside,
    Blind,
    Chain,
    Columns,
    Corners,
    Counted,
    Curves,
    Encoded,
    Fourier,
    Learned,
    Matern,
    Mean,
    Measure,
    Nystrom,
    OneHot,
    OwnBridge,
    Pretrained,
    Projected,
    Ramps,
    Raw,
    Scaler,
    Truncated,
    Uncompressed,
    ValueBridge,
    WeightBridge,
    WithPast,
)
PARTS_BY_NAME = {part.__name__: part for part in PARTS}

Maker = Callable[..., nn.Module] | None  # makes a user's own module, from its number of inputs


class Unknown(nn.Module):
    """Holds the weights of a user's own module that was not passed to the loader."""

    def __init__(self, role: str, weights: dict[str, Tensor]) -> None:
        super().__init__()
        self.role = role
        self.weights = weights

    def forward(self, *inputs: Tensor) -> Tensor:
        raise PomlError(f"This was fitted with your own {self.role}. Pass it when loading: {self.role}=....")


@dataclass(eq=False)
class ModuleFile:
    """The tensors of one file. To write it, `describe` modules and take `contents`. To load it, `read` and `build`."""

    tensors: dict[str, Tensor] = field(default_factory=dict)
    kernel: nn.Module | None = None  # a user's own kernel, for loading
    value_network: Maker = None  # the value bridge's own network, for loading a weight bridge that reads it

    def describe(self, part: Any) -> Any:
        """A module, a list of modules, a tensor or a plain value, as JSON. Its tensors join the file's."""
        if isinstance(part, Tensor):
            key = str(len(self.tensors))
            self.tensors[key] = part.detach().cpu().clone(memory_format=contiguous_format)
            return {"tensor": key}
        if isinstance(part, nn.ModuleList):
            return [self.describe(member) for member in part]
        if isinstance(part, nn.Module):
            return self._describe_module(part)
        return part

    def _describe_module(self, module: nn.Module) -> dict[str, Any]:
        kind = type(module)
        if kind in (RBF, Laplace):  # special cases, which are stored as the general one
            kind = Matern
        if kind not in PARTS:
            return {"type": None, "weights": self._describe_weights(module)}

        # Each of these classes keeps its constructor's arguments as attributes of the same names.
        names = inspect.signature(kind).parameters if kind.__init__ is not nn.Module.__init__ else ()
        arguments = {name: self.describe(getattr(module, name)) for name in names}
        description = {"type": kind.__name__, "arguments": arguments}
        if kind in TRAINED:
            description["weights"] = self._describe_weights(module)
        return description

    def _describe_weights(self, module: nn.Module) -> dict[str, Any]:
        weights = module.weights if isinstance(module, Unknown) else module.state_dict()
        # A module's extra state may be any plain value.
        return {
            name: self.describe(each) if isinstance(each, Tensor) else {"plain": each} for name, each in weights.items()
        }

    def build(self, part: Any, maker: Maker = None, role: str = "network", inputs: int = 0) -> Any:
        """The inverse of `describe`.

        Args:
            part: A description.
            maker: Makes the user's own module, if the description holds one.
            role: The loader's argument by which the user passes that module. Errors name it.
            inputs: That module's number of inputs, which the module around it stores.
        """
        if isinstance(part, list):
            return [self.build(member, maker, role) for member in part]
        if not isinstance(part, dict):
            return part
        if "tensor" in part:
            return self.tensors[part["tensor"]]
        if "plain" in part:
            return part["plain"]

        weights = {name: self.build(tensor) for name, tensor in part.get("weights", {}).items()}
        given = self.kernel if role == "kernel" else maker
        if part["type"] is not None:
            module = self._build_known_part(part, maker, role)
        elif given is None:
            return Unknown(role, weights)
        elif isinstance(given, nn.Module):
            module = copy.deepcopy(given)
        else:
            module = given(inputs)

        if weights:
            try:
                module.load_state_dict(weights)
            except RuntimeError as error:
                raise PomlError(f"Your {role} does not fit the stored weights. Pass it as it was. {error}") from error
        return module

    def _build_known_part(self, description: dict[str, Any], maker: Maker, role: str) -> nn.Module:
        """One of `PARTS`, from its constructor's arguments."""
        kind = PARTS_BY_NAME[description["type"]]
        stored = with_all_arguments(description["type"], description["arguments"])
        if kind is AtForecast:
            maker = self.value_network
        elif kind is WithPast and stored["inputs"] is not None and maker and not isinstance(maker, nn.Module):
            maker = partial(maker, fields=Past(stored["columns"], stored["flags"]).shape[1])
        arguments = {}
        for name, argument in stored.items():
            argument_role = "kernel" if name == "kernel" else role
            arguments[name] = self.build(argument, maker, argument_role, stored.get("inputs", 0))
        return kind(**arguments)

    def contents(self, version: int, key: str, described: Any) -> bytes:
        """The file's bytes. Its metadata hold the format's version, and the descriptions under `key`."""
        return save(self.tensors, {"format": str(version), key: json.dumps(described)})

    def read(self, path: Path, newest: int, key: str) -> Any:
        """Loads a file's tensors, and returns the descriptions under `key`. A format above `newest` is refused."""
        try:
            with safe_open(path, "pt") as file:
                metadata = file.metadata() or {}
                names = file.keys()
                self.tensors = {name: file.get_tensor(name).clone() for name in names}
            content = json.loads(metadata[key])
        except (OSError, SafetensorError, KeyError) as error:
            raise PomlError(f"{path} cannot be read ({error}). Give a finished run's folder.") from error
        check_format(path, metadata.get("format"), newest)
        return content
