"""Q-networks from weight files that cannot run code."""

import re
import zipfile
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from poml.activations import ACTIVATIONS
from poml.errors import PomlError, require, require_choice


def load_q_network(path: str | Path, name: str | None = None, activation: str = "relu") -> nn.Sequential:
    """A stack of linear layers from a .safetensors or .npz file.

    The keys are a torch state dict's (`0.weight`, `0.bias`, …), or `<name>_w1`, `<name>_b1`, … for x·w + b.
    """
    require_choice("policy.activation", activation, tuple(ACTIVATIONS))
    tensors = _read(Path(path))
    layers = []
    for key in sorted(tensors, key=lambda key: [int(part) for part in re.findall(r"\d+", key)]):
        if name is None and key.endswith("weight"):
            layers.append((tensors[key], tensors.get(key.removesuffix("weight") + "bias")))
        elif found := re.fullmatch(rf"{re.escape(name or '')}_?w(\d+)", key):
            layers.append((tensors[key].T, tensors.get(f"{key[: found.start(1) - 1]}b{found[1]}")))
    require(layers, f"{path} has no layers for network={name}; its keys are {sorted(tensors)}. Set policy.network.")
    network, inputs = nn.Sequential(), layers[0][0].shape[-1]
    for weight, bias in layers:
        require(
            weight.ndim == 2 and weight.shape[1] == inputs,
            f"{path} is not a stack of linear layers in numbered order. Load it into your own module, and pass that.",
        )
        linear = nn.utils.skip_init(nn.Linear, inputs, len(weight))
        linear.load_state_dict({"weight": weight, "bias": torch.zeros(len(weight)) if bias is None else bias.flatten()})
        network.extend([linear, ACTIVATIONS[activation]()])
        inputs = len(weight)
    del network[-1]
    return network.requires_grad_(False)


def _read(path: Path) -> dict[str, Tensor]:
    require(path.is_file(), f"No weights file at {path}. Check the path.")
    try:
        if path.suffix == ".npz":
            with np.load(path, allow_pickle=False) as arrays:
                return {key: torch.from_numpy(arrays[key]) for key in arrays}
        return load_file(path)
    except (SafetensorError, ValueError, zipfile.BadZipFile) as error:
        raise PomlError(
            f"{path} is not a safetensors or plain .npz file ({error}). Pickles are never loaded: "
            "save the state dict with safetensors.torch.save_file."
        ) from error
