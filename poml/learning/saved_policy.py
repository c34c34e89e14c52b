"""A learned policy's file. Loading runs no code."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from poml.data.readers.reading import ROLES, Reading
from poml.errors import PomlError, require
from poml.estimation.fitting.column_encoders import Encoders, maker_of
from poml.estimation.results.saved_modules import Maker, ModuleFile
from poml.io.ownership import POLICY_FILE, require_replaceable
from poml.io.storage import write_atomically
from poml.learning.barred import Bars
from poml.learning.decision import Support
from poml.learning.inputs import Input, Reader
from poml.learning.rules import LinearRule, NetworkRule
from poml.learning.tree import Tree
from poml.legacy.policies import LogisticSupport, as_format_2
from poml.networks import Network

if TYPE_CHECKING:
    from poml.learning.policy import LearnedPolicy

FORMAT = 2  # poml/legacy/policies.py reads format 1
# The attributes that are stored as they are.
PLAIN = ("prices", "lottery", "actions", "is_dose", "shapes", "reads_action", "reads_proxy")


def save_policy(policy: LearnedPolicy, path: str | Path, overwrite: bool) -> None:
    path = _file(path)
    require_free(path, policy, overwrite)
    write_atomically(path, contents(policy))


def require_free(path: Path, policy: LearnedPolicy, overwrite: bool) -> None:
    """Refuses a path at which saving would lose another policy, or a file of the user's."""
    require_replaceable([path])
    if path.exists() and not overwrite:
        try:
            is_the_same = digest(type(policy)(**load(path, None, None))) == digest(policy)
        except PomlError:
            is_the_same = False
        require(is_the_same, f"{path} already holds a policy. Choose another place, or pass overwrite=True.")


def contents(policy: LearnedPolicy) -> bytes:
    file = ModuleFile()
    described = _described(policy, file)
    file.describe(torch.zeros(1))  # older safetensors cannot read a file with no tensor
    return file.contents(FORMAT, "policy", described)


def digest(policy: LearnedPolicy) -> str:
    """Hashes all that is stored of a policy. A result keeps the hash of the policy that it valued."""
    file = ModuleFile()
    sha = hashlib.sha256(json.dumps(_described(policy, file), sort_keys=True).encode())
    for tensor in file.tensors.values():
        sha.update(tensor.reshape(-1).view(torch.uint8).numpy().tobytes())
    return sha.hexdigest()


def load(path: str | Path, network: Network | None, encoders: Encoders | None) -> dict[str, Any]:
    """The fields of the `LearnedPolicy` in a file."""
    file = ModuleFile()
    stored = file.read(_file(path), FORMAT, "policy")
    if "reading" not in stored:
        stored = as_format_2(stored, file)
    reading = Reading.from_dict(stored["reading"])
    sources = stored["sources"]
    with torch.random.fork_rng([]):  # building a module draws its first weights
        modules = {}
        for name, description in stored["encoders"].items():
            maker = _maker(encoders or {}, reading, sources[name], stored["shapes"][name])
            modules[name] = file.build(description, maker, "encoders")
        rule = _rule(stored["rule"], file, network)
    support = stored["support"]
    return {name: stored[name] for name in PLAIN} | {
        "reader": Reader(reading, stored["action_columns"], sources, modules),
        "rule": rule,
        "support": Support.from_list(support) if isinstance(support, list) else LogisticSupport.from_dict(support),
        "allowed": stored["allowed"],
        "bars": Bars(**stored["bars"]),
    }


def _described(policy: LearnedPolicy, file: ModuleFile) -> dict[str, Any]:
    """Describes a policy in JSON's types, and adds its tensors to the file's."""
    reader = policy.reader
    rule = _described_rule(policy.rule, file)  # before the encoders, as the tensors' order is part of the hash
    support = asdict(policy.support)
    return {name: getattr(policy, name) for name in PLAIN} | {
        "reading": reader.reading.to_dict(),
        "action_columns": reader.action_columns,
        "sources": reader.sources,
        "encoders": {name: file.describe(encoder) for name, encoder in reader.encoders.items()},
        "rule": rule,
        "support": support["lacking"] if isinstance(policy.support, Support) else support,
        "allowed": True if callable(policy.allowed) else policy.allowed,
        "bars": asdict(policy.bars),
    }


def _described_rule(rule: Tree | LinearRule | NetworkRule, file: ModuleFile) -> dict[str, Any]:
    if isinstance(rule, Tree):
        return {"tree": asdict(rule)}
    inputs = [asdict(term) for term in rule.inputs]
    if isinstance(rule, LinearRule):
        numbers = {"slopes": rule.slopes.tolist(), "offsets": rule.offsets.tolist(), "decimals": rule.decimals}
        return {"linear": numbers, "inputs": inputs}
    return {"network": file.describe(rule.network), "inputs": inputs}


def _rule(stored: dict[str, Any], file: ModuleFile, network: Network | None) -> Tree | LinearRule | NetworkRule:
    if "tree" in stored:
        return Tree.from_dict(stored["tree"])
    inputs = [Input(**term) for term in stored["inputs"]]
    if "network" in stored:
        return NetworkRule(inputs, file.build(stored["network"], network).eval())
    numbers = stored["linear"]
    slopes = np.array(numbers["slopes"], float).reshape(len(inputs), len(numbers["offsets"]))
    return LinearRule(inputs, slopes, np.array(numbers["offsets"]), numbers["decimals"])


def _maker(given: Encoders, reading: Reading, columns: list[str], shape: list[int]) -> Maker:
    """Finds which of the user's encoders is meant for these columns, if any is."""
    groups = {role: group for group, role in ROLES.items()}
    roles = {name: groups[column.role] for name, column in reading.columns.items() if column.role in groups}
    makers = [maker_of(given, columns, shape, roles)]
    if columns[0] not in roles:  # format 1 does not say which role they had, so each is tried
        makers += [maker_of(given, columns, shape, dict.fromkeys(columns, group)) for group in ROLES]
    for maker in makers:
        if maker:
            return maker
    return None


def _file(path: str | Path) -> Path:
    expanded = Path(path).expanduser()
    is_folder = expanded.is_dir() or str(path).endswith(("/", os.sep))
    return expanded / POLICY_FILE if is_folder else expanded
