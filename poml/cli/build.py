"""A resolved config, as plain data -> typed objects."""

import inspect
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import fields
from pkgutil import resolve_name
from typing import Any, TypeVar

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from poml.bridges.kernels import Kernel
from poml.data.roles import Proxy
from poml.envs import Simulator
from poml.envs.pole import Q_NETWORKS
from poml.errors import PomlError, require, require_choice
from poml.estimation.api import SOLVERS
from poml.estimation.settings import Settings
from poml.policies import Chosen, Constant, Function, Lookup, Policy, Probabilities, Schedule, Sigmoid, load_q_network
from poml.solvers.trainer import Trainer

Config = dict[str, Any]
T = TypeVar("T")
SIZE_KEYS = ("episodes", "steps", "transitions", "rollouts")  # of `env`; the rest build the simulator


def make(kind: Callable[..., T], section: str, options: Mapping[str, Any]) -> T:
    try:
        inspect.signature(kind).bind(**options)
    except TypeError as error:
        raise PomlError(
            f"Wrong config under `{section}`: {error}. `poml train --cfg job` lists the settings."
        ) from None
    return kind(**options)


def settings_from(config: Config, simulator: Simulator | None) -> Settings:
    plain: Config = {field.name: config[field.name] for field in fields(Settings) if field.name in config}
    horizon, burn_in = config["horizon"], config["data"]["burn_in"]
    if simulator is not None:
        horizon = simulator.horizon if horizon is None else horizon
        burn_in = simulator.warm_up if burn_in is None and horizon else burn_in
    require(isinstance(config["solver"], dict), "Choose the solver with solver=neural or solver=linear.")
    options = dict(config["solver"])
    name = options.pop("name")
    require_choice("solver.name", name, tuple(SOLVERS))
    own_kernel = "_target_" in config["kernel"]
    widths = {key: value for key, value in config["kernel"].items() if key in {field.name for field in fields(Kernel)}}
    rest = {key: value for key, value in config["kernel"].items() if key not in widths}
    options["kernel"] = make(
        Kernel, "kernel", widths | {"name": _instantiate(rest, "kernel")} if own_kernel else config["kernel"]
    )
    if name == "neural":
        options |= {
            "network": _instantiate(config["network"], "network"),
            "trainer": make(Trainer, "trainer", config["trainer"]),
        }
    parts: Config = {"solver": make(SOLVERS[name], "solver", options), "proxy": make(Proxy, "proxy", config["proxy"])}
    plain |= parts | {"horizon": horizon, "burn_in": burn_in or 0}
    return Settings(**plain)


def simulator_from(config: Config) -> Simulator | None:
    require_choice("data.source", config["data"]["source"], ("simulator", "table", "minari"))
    if config["data"]["source"] != "simulator":
        require(not config["oracle"], "The oracle reads the hidden state, so it needs a simulator. Set oracle=false.")
        return None
    simulator = _instantiate({key: value for key, value in config["env"].items() if key not in SIZE_KEYS}, "env")
    if not isinstance(simulator, Simulator):
        raise PomlError(f"env._target_ gave a {type(simulator).__name__}; it must give a poml.envs.Simulator.")
    return simulator


def policy_specs(config: Config) -> dict[str, Config]:
    """Each entry of `policies` states its differences from `policy`, or starts anew with another `kind`."""
    base, listed = config["policy"], config["policies"] or {"target": {}}
    require(
        isinstance(listed, dict) and all(isinstance(own, dict) for own in listed.values()),
        "`policies` maps names to settings, as in policies='{a:{prefix:a_},b:{kind:constant,action:wait}}'.",
    )
    return {
        str(name): own if own.get("kind", base["kind"]) != base["kind"] else base | own for name, own in listed.items()
    }


def policy_from(spec: Config) -> Policy:
    options = dict(spec)
    kind = options.pop("kind", None)
    require_choice("policy.kind", kind, tuple(POLICIES))
    return make(POLICIES[kind], "policy", options)


def _q_network(
    weights: str | None, network: str | None = None, activation: str = "relu", temperature: float = 0, **rest: Any
) -> Policy:
    module = load_q_network(weights or Q_NETWORKS, network, activation)
    return make(Function, "policy", {"function": module, "temperature": temperature, **rest})


def _function(function: str, **rest: Any) -> Policy:
    _search_here()
    try:
        found = resolve_name(function)
    except (ImportError, AttributeError, ValueError) as error:
        raise PomlError(f"policy.function={function} cannot be imported ({error}). Give it as module:name.") from error
    return found if isinstance(found, Policy) else make(Function, "policy", {"function": found, **rest})


def _schedule(steps: list[Config]) -> Policy:
    return Schedule([policy_from(step) for step in steps])


POLICIES: dict[str, Callable[..., Policy]] = {
    "probabilities": Probabilities,
    "chosen": Chosen,
    "lookup": Lookup,
    "constant": Constant,
    "sigmoid": Sigmoid,
    "q_network": _q_network,
    "function": _function,
    "schedule": _schedule,
}


def _instantiate(section: Config, name: str) -> Any:
    _search_here()
    require("_target_" in section, f"The config `{name}` needs a `_target_` that says what to build.")
    try:
        return instantiate(section, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        raise PomlError(
            str(cause) if isinstance(cause, PomlError) else f"Wrong config under `{name}`: {cause}"
        ) from error


def _search_here() -> None:
    """Users' own modules may lie in the working folder, as they may for `python -m`."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
