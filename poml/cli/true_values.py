"""A job's true values: as stated, exact, or from rounds of rollouts that the jobs of a sweep share."""

import math
import sys
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from poml.cli import build
from poml.cli.inputs import Inputs
from poml.cli.sources import cache_key
from poml.data.episodes import Array
from poml.envs import Truth, true_value
from poml.envs.rollouts import UnknownReturn
from poml.estimation.results.result import Result
from poml.policies import Constant, Policy
from poml.runs.cache import cached, digest_of
from poml.runs.truths import Truths, stated_truths

SMALL = 0.2  # times an estimate's standard error: that of its true value, which then adds 4% to the squared error
MOST_ROUNDS = 64  # of `env.rollouts` episodes each
OF_THE_LOGGED_POLICY = ("logged", "logged_arguments")  # keys of `env`


@dataclass(frozen=True, eq=False)
class TrueValues:
    inputs: Inputs
    shared: Path | None = None  # a folder for what no lasting cache may hold, which is emptied at each launch
    rounds: dict[str, list[Truth]] = field(default_factory=dict)  # by a value's id

    def known_beforehand(self) -> Truths:
        """Those that are stated or exact. How precise the others must be shows only after the fit."""
        truths = stated_truths(self.inputs.config.get("truth"), list(self.inputs.policies))
        truths = {name: truth or self.of(name) for name, truth in truths.items()}
        return {name: None if truth is None or truth["se"] else truth for name, truth in truths.items()}

    def beside(self, result: Result) -> Truths:
        """Each policy's, with an error that is small beside that of its estimate."""
        truths = stated_truths(self.inputs.config.get("truth"), list(result.policies))
        return {name: truth or self.of(name, _wanted(result, name)) for name, truth in truths.items()}

    def of(self, name: str, wanted_se: float = math.inf) -> dict[str, Any] | None:
        return self._rolled_out(self.inputs.policies[name], build.policy_specs(self.inputs.config)[name], wanted_se)

    def of_learned(self, policies: dict[str, Policy | None], result: Result) -> Truths:
        """No config describes them, so no job shares them. A simulator knows nothing of costs."""
        has_costs = self.inputs.learner_config and self.inputs.learner_config.cost is not None
        return {
            name: None if policy is None or has_costs else self._rolled_out(policy, name, _wanted(result, name))
            for name, policy in policies.items()
        }

    def curve(self) -> dict[str, list[float]] | None:
        """Of a bandit with doses, where the simulator says to score it."""
        doses = [float(dose) for dose in getattr(self.inputs.simulator, "curve_doses", ())]
        values = [found["value"] for dose in doses if (found := self._rolled_out(Constant(dose), {"dose": dose}))]
        return {"doses": doses, "values": values} if doses else None

    def _rolled_out(
        self, policy: Policy, spec: build.Config | str, wanted_se: float = math.inf
    ) -> dict[str, Any] | None:
        """The mean over as many rounds as `wanted_se` takes. `spec` is the policy's config, or else its name."""
        inputs, simulator = self.inputs, self.inputs.simulator
        if simulator is None:
            return None
        task: dict[str, Any] = {key: getattr(inputs.settings, key) for key in ("gamma", "horizon", "burn_in")}
        task["rollouts"] = inputs.config["env"].get("rollouts") or 20_000
        process = inputs.process
        if not (task["burn_in"] or simulator.warm_up or policy.reads_action):  # then the logged policy never acts
            process = {key: value for key, value in process.items() if key not in OF_THE_LOGGED_POLICY}
        key = cache_key([process, spec, task])
        folder = None if isinstance(spec, str) else inputs.cache_for([process, spec]) or self.shared

        def new_round() -> dict[str, Array]:
            truth = true_value(simulator, policy, **task, seed=len(rounds))
            return {part: np.array(value) for part, value in asdict(truth).items()}

        is_first_call = digest_of(key) not in self.rounds
        rounds = self.rounds.setdefault(digest_of(key), [])
        try:
            while (rounds or is_first_call) and _needs_more(rounds, wanted_se):
                found = cached(folder, "truth", [key, len(rounds)], new_round)
                rounds.append(Truth(float(found["value"]), float(found["se"])))
        except UnknownReturn as error:  # an estimate needs no true value, so the job goes on without one
            print(f"poml: There is no true value. {error}", file=sys.stderr)
            rounds.clear()
        if not rounds:
            return None
        truth = asdict(_pooled(rounds))
        if truth["se"]:
            truth |= {
                "rollouts": task["rollouts"] * len(rounds),
                "id": None if isinstance(spec, str) else digest_of(key),
            }
        return truth


def rough_truths(result: Result) -> list[str]:
    """A note on each true value that is still too rough."""
    return [
        f"After {each.truth['rollouts']:,} rollouts, the true value of {name} is still rough beside its estimate. "
        "Raise env.rollouts, or state the value as truth=…."
        for name, each in result.policies.items()
        if each.truth and each.truth["se"] > 2 * _wanted(result, name)
    ]


def _wanted(result: Result, name: str) -> float:
    return SMALL * (result[name].estimates["po_dr"].se or math.inf)


def _needs_more(rounds: list[Truth], wanted_se: float) -> bool:
    return not rounds or (len(rounds) < MOST_ROUNDS and _pooled(rounds).se > wanted_se)


def _pooled(rounds: list[Truth]) -> Truth:
    return Truth(
        sum(each.value for each in rounds) / len(rounds), math.hypot(*(each.se for each in rounds)) / len(rounds)
    )
