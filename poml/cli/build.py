"""A resolved config, as plain data -> typed objects."""

import inspect
import os
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from pkgutil import resolve_name
from typing import Any, TypeVar

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from torch import nn

from poml.data.roles import Proxy
from poml.envs import Simulator
from poml.envs.pole import Q_NETWORKS
from poml.errors import PomlError, require, require_choice, suggestion
from poml.estimation.settings import Settings
from poml.kernels import Kernel
from poml.learning.learner import LearnerConfig
from poml.learning.policy import load_policy
from poml.networks import MLP
from poml.policies import (
    Chosen,
    Constant,
    Function,
    Lookup,
    Override,
    Policy,
    Probabilities,
    Scale,
    Schedule,
    Shift,
    Sigmoid,
    load_q_network,
)
from poml.runs.api import SOLVERS
from poml.solvers.base import BaseSolver
from poml.solvers.neural import NeuralSolver
from poml.solvers.own import runnable
from poml.solvers.paper import PaperSolver
from poml.solvers.settings import changed
from poml.solvers.solver import Solver
from poml.solvers.training.trainer import Trainer

Config = dict[str, Any]
T = TypeVar("T")
SIZE_KEYS = ("episodes", "steps", "transitions", "rollouts")  # of `env`; the rest build the simulator
OWN_PARTS = ("adversary", "value_loss", "weight_loss")  # of `solver`; each may name a function as module:name


def make(kind: Callable[..., T], section: str, options: Mapping[str, Any]) -> T:
    try:
        inspect.signature(kind).bind(**options)
    except TypeError as error:
        raise PomlError(
            f"Wrong config under `{section}`: {error}.{_nearest(error, kind)} "
            "`poml train --cfg job` lists the settings."
        ) from None
    return kind(**options)


def unused_settings(config: Config) -> list[str]:
    """What was changed in groups that the solver does not read. It refuses a slip in `trainer` or `network`."""
    name = config["solver"].get("name")
    if name not in ("linear", "two_stage", "deep_features"):
        return []
    groups = [group for group in ("optimizer", "scheduler") if (config.get(group) or {}).get("_target_")]
    if name == "deep_features":
        return groups
    trainer = make(Trainer, "trainer", config["trainer"])
    network = [] if _network(config["network"]) == MLP() else ["network"]
    return [*network, *(f"trainer.{key}" for key in changed(trainer, *config["trainer"])), *groups]


def _nearest(error: BaseException, kind: Callable[..., Any] | None) -> str:
    found = re.search(r"unexpected keyword argument '(.+?)'", str(error))
    return suggestion(found[1], inspect.signature(kind).parameters) if found and kind else ""


def settings_from(config: Config, simulator: Simulator | None) -> Settings:
    plain: Config = {field.name: config[field.name] for field in fields(Settings) if field.name in config}
    horizon, burn_in = config["horizon"], config["data"]["burn_in"]
    if simulator is not None:
        horizon = simulator.horizon if horizon is None else horizon
        burn_in = simulator.warm_up if burn_in is None and horizon else burn_in
    parts: Config = {"solver": solver_from(config), "proxy": make(Proxy, "proxy", config["proxy"])}
    parts["encoders"] = {key: _encoder(own, key) for key, own in (config.get("encoder") or {}).items() if own}
    parts["estimators"] = _estimators(config.get("estimators") or {})
    plain |= parts | {"horizon": horizon, "burn_in": burn_in or 0}
    return Settings(**plain)


def _estimators(section: Any) -> dict[str, Any] | None:
    require(
        isinstance(section, dict) and all(isinstance(each, str) for each in section.values()),
        "`estimators` maps a name to a function, as in +estimators.mine=my_module:my_function.",
    )
    return {name: _imported(function, f"estimators.{name}") for name, function in section.items()} or None


def learner_config_from(config: Config) -> LearnerConfig | None:
    """None unless the command learns. A class with a `_target_` is built like a network."""
    if "learner" not in config:
        return None
    kind = config["learner"]["kind"]
    return make(
        LearnerConfig, "learner", config["learner"] | {"kind": _network(kind) if isinstance(kind, dict) else kind}
    )


def solver_from(config: Config) -> BaseSolver:
    require(isinstance(config["solver"], dict), "Choose the solver with solver=neural or solver=linear.")
    options = dict(config["solver"])
    if "_target_" in options:
        built = _instantiate(options, "solver")
        require(
            isinstance(built, Solver), f"solver._target_ gave a {type(built).__name__}; it must give a poml.Solver."
        )
        return runnable(built)
    name = options.pop("name", None)
    require_choice("solver.name", name, tuple(SOLVERS))
    options["kernel"] = _kernel(config["kernel"])
    if "network" in inspect.signature(SOLVERS[name]).parameters:
        optimizer = None if name == "deep_features" else _factory(config, "optimizer")
        trainer = make(Trainer, "trainer", config["trainer"] | {"optimizer": optimizer})
        options |= {"network": _network(config["network"]), "trainer": trainer}
        if own := options.get("weight_network"):
            is_partial = isinstance(own, dict) and "_target_" not in own  # it states its differences from `network`
            options["weight_network"] = _network(config["network"] | own if is_partial else own)
        for key in OWN_PARTS:
            if isinstance(options.get(key), str) and (key != "adversary" or {":", "."} & set(options[key])):
                options[key] = _imported(options[key], f"solver.{key}")
    solver = make(SOLVERS[name], "solver", options)
    if isinstance(solver, NeuralSolver | PaperSolver):
        scheduler = _factory(config, "scheduler", solver.full_trainer.leg)
        solver = replace(solver, trainer=replace(solver.trainer, scheduler=scheduler))
    return solver


def _kernel(section: Config) -> Kernel:
    if "_target_" not in section:
        return make(Kernel, "kernel", section)
    settings = {key: value for key, value in section.items() if key in {field.name for field in fields(Kernel)}}
    rest = {key: value for key, value in section.items() if key not in settings}
    return make(Kernel, "kernel", settings | {"name": _instantiate(rest, "kernel")})


def _network(section: Config) -> Any:
    """`_target_` takes the number of inputs first, or builds a callable that does, as `poml.MLP` does."""
    require(isinstance(section, dict), f"Choose the network {section!r} as a group, or give it a `_target_`.")
    factory = _instantiate(section | {"_partial_": True}, "network")
    try:
        inspect.signature(factory).bind()
    except (TypeError, ValueError):
        return factory
    is_module = isinstance(factory.func, type) and issubclass(factory.func, nn.Module)
    return factory if is_module or section.get("_partial_") else _instantiate(section, "network")


def _encoder(section: Config, key: str) -> Any:
    """A user's own is built anew in each fold, from the seed. Like a factory, it may take the shape of a row."""
    require(isinstance(section, dict), f"encoder.{key} needs a `_target_` that builds a torch.nn.Module.")
    is_ours = str(section.get("_target_")).startswith("poml.encoders.")
    return _instantiate(section if is_ours else section | {"_partial_": True}, f"encoder.{key}")


def _factory(config: Config, group: str, steps: int | None = None) -> Any:
    """Of an optimiser or a scheduler; None for `auto`. A scheduler's length is `steps`, where it is left open."""
    section = config.get(group) or {}
    require(isinstance(section, dict), f"Choose it as a group, as in {group}=auto. `poml train --help` lists them.")
    lengths = {key: steps for key in ("T_max", "total_steps") if key in section and section[key] is None}
    return _instantiate(section | lengths | {"_partial_": True}, group) if section.get("_target_") else None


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


def policy_from(spec: Config, simulator: Simulator | None = None) -> Policy:
    options = dict(spec)
    kind = options.pop("kind", None)
    require_choice("policy.kind", kind, (*POLICIES, "own"))
    if kind == "own":
        if simulator is None:
            raise PomlError("policy=own is a simulator's own target. For a log, choose another policy.")
        return make(simulator.own_target, "policy", options)
    return make(POLICIES[kind], "policy", options)


def _q_network(
    weights: str | None, network: str | None = None, activation: str = "relu", temperature: float = 0, **rest: Any
) -> Policy:
    module = load_q_network(weights or Q_NETWORKS, network, activation)
    return make(Function, "policy", {"function": module, "temperature": temperature, **rest})


def _function(function: str, **rest: Any) -> Policy:
    found = _imported(function, "policy.function")
    return found if isinstance(found, Policy) else make(Function, "policy", {"function": found, **rest})


def _override(column: str | None = None, function: str | None = None, **rest: Any) -> Policy:
    require(not (column and function), "An override has one rule. Set policy.column or policy.function.")
    return make(Override, "policy", {"rule": _imported(function, "policy.function") if function else column, **rest})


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
    "shift": Shift,
    "scale": Scale,
    "override": _override,
    "learned": load_policy,
}


def _imported(name: str, key: str) -> Any:
    _search_here()
    try:
        return resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise PomlError(f"{key}={name} cannot be imported ({error}). Give it as module:name.") from error


def _instantiate(section: Config, name: str) -> Any:
    _search_here()
    require("_target_" in section, f"The config `{name}` needs a `_target_` that says what to build.")
    try:
        return instantiate(section, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        hint = _nearest(cause, resolve_name(section["_target_"]) if isinstance(cause, TypeError) else None)
        message = str(cause) if isinstance(cause, PomlError) else f"Wrong config under `{name}`: {cause}.{hint}"
        raise PomlError(message) from error


def _search_here() -> None:
    """Users' own modules may lie in the working folder, as they may for `python -m`."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
