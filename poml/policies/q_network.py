"""Q-networks from weight files that cannot run code."""

import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from poml.errors import PomlError, require, require_choice
from poml.policies.activations import ACTIVATIONS

LAST = r"out|head|final|last"


def load_q_network(path: str | Path, name: str | None = None, activation: str = "relu") -> nn.Sequential:
    """Loads a Q-network, a stack of linear layers, from a .safetensors or .npz file.

    The keys are a torch state dict's (`fc1.weight`, `fc1.bias`, …), or `<name>_w1`, `<name>_b1`, … for x·w + b. Where
    a state dict holds several networks, `name` is the prefix of one; a target network is left out by itself.

    The `activation` stands between the layers. The module maps observations [n, d] to Q-values [n, actions].
    """
    require_choice("policy.activation", activation, tuple(ACTIVATIONS))
    tensors = _read(Path(path).expanduser())
    found: dict[str, tuple[Tensor, Tensor | None]] = {}
    for key in sorted(tensors, key=lambda key: [int(part) for part in re.findall(r"\d+", key)]):
        if key.endswith("weight") and (name is None or key.startswith(f"{name}.")):
            found[key] = (tensors[key], tensors.get(key.removesuffix("weight") + "bias"))
        elif numbered := re.fullmatch(rf"{re.escape(name or '')}_?w(\d+)", key):
            found[key] = (tensors[key].T, tensors.get(f"{key[: numbered.start(1) - 1]}b{numbered[1]}"))
    require(found, f"{path} has no layers for network={name}; its keys are {sorted(tensors)}. Set policy.network.")
    keys = [key for key in found if "target" not in key] or list(found)
    orders = list(islice(_orders({key: found[key][0].shape for key in keys}, []), 20))
    if len(orders) > 1:  # equal sizes leave it to the names
        orders = [order for order in orders if re.search(LAST, order[-1]) and not re.search(LAST, order[0])]
    require(
        len(orders) == 1,
        f"{path} is not a stack of linear layers whose order its names and shapes settle: {keys}. Choose one network "
        "with policy.network, or load it into your own module and pass that.",
    )
    layers = [found[key] for key in orders[0]]
    network, inputs = nn.Sequential(), layers[0][0].shape[-1]
    for weight, bias in layers:
        linear = nn.utils.skip_init(nn.Linear, inputs, len(weight))
        linear.load_state_dict({"weight": weight, "bias": torch.zeros(len(weight)) if bias is None else bias.flatten()})
        network.extend([linear, ACTIVATIONS[activation]()])
        inputs = len(weight)
    del network[-1]
    return network.requires_grad_(False)


def _orders(shapes: dict[str, torch.Size], chosen: list[str]) -> Iterator[list[str]]:
    """Each order in which the layers' sizes fit, and in which names that differ only in their numbers count up."""
    left = [key for key in shapes if key not in chosen]
    if not left:
        yield chosen
    firsts = {re.sub(r"\d+", "", key): key for key in reversed(left)}
    for key in firsts.values():
        if len(shapes[key]) == 2 and (not chosen or shapes[key][1] == shapes[chosen[-1]][0]):
            yield from _orders(shapes, [*chosen, key])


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
