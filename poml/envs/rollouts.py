"""Logs and true values from a simulator."""

from collections import defaultdict, deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from poml.data.episodes import Array, Episodes, Source
from poml.envs.processes.tabular import Tabular
from poml.envs.simulator import DoseSimulator, Simulator, Task, Told, asks_for_the_observation, draw
from poml.errors import PomlError, require, require_count
from poml.policies import Constant, Policy

NO_BOUND = "With gamma=1 and no horizon the return has no bound. Set horizon, or a gamma below 1."
ROUND = 500  # episodes collected at once until a number of transitions is reached
NEGLIGIBLE = 1e-5  # a Monte Carlo rollout ends at this discount
MOST_CUT = 1e-3  # the share of the discounted steps that rollouts may lose to an environment that stops


class UnknownReturn(PomlError):
    """The environment stops before a return is whole."""


@dataclass(frozen=True)
class Truth:
    """A true value, and its Monte Carlo error, which is 0 where it is exact."""

    value: float  # the expected return
    se: float = 0.0  # its standard error


def collect(
    simulator: Simulator,
    *,
    episodes: int | None = None,
    steps: int | None = None,
    transitions: int | None = None,
    burn_in: int = 0,
    seed: int = 0,
) -> Episodes:
    """Simulates a log under the simulator's logged policy.

    Each episode has at most `steps` steps after `burn_in`. Episodes are drawn from `simulator` with `seed` until
    `episodes` or `transitions` is reached. The log holds no hidden state.
    """
    return as_episodes(simulator, simulate(simulator, episodes, steps, transitions, burn_in, seed))


def simulate(
    simulator: Simulator,
    episodes: int | None = None,
    steps: int | None = None,
    transitions: int | None = None,
    burn_in: int = 0,
    seed: int = 0,
) -> dict[str, Array]:
    """The rows behind `collect`, as arrays, with the hidden state."""
    steps = steps or simulator.horizon or simulator.max_steps
    require(steps, "Say how long episodes are, with env.steps.")
    require(episodes or transitions, "Say how large the log is, with env.episodes or env.transitions.")
    for name, count in (("episodes", episodes), ("steps", steps), ("transitions", transitions)):
        if count is not None:
            require_count(f"env.{name}", count)
    rng = np.random.default_rng([seed, 1])
    columns: dict[str, list[Array]] = defaultdict(list)
    begun, logged = 0, 0
    while (episodes is None or begun < episodes) and (transitions is None or logged < transitions):
        count = episodes or ROUND
        _run(simulator, np.arange(begun, begun + count), steps or 0, burn_in, rng, columns)
        begun, logged = begun + count, sum(int((~np.isnan(part)).sum()) for part in columns["action"])
    simulator.release()
    order = np.argsort(np.concatenate(columns["episode"]), kind="stable")
    rows = {name: np.concatenate(columns.pop(name))[order] for name in list(columns)}
    if transitions is not None and logged > transitions:
        # The row after the last wanted step closes its episode, if it belongs to it.
        end = int(np.flatnonzero(~np.isnan(rows["action"]))[transitions - 1]) + 1
        if rows["episode"][end] == rows["episode"][end - 1]:
            rows["action"][end], rows["reward"][end], rows["terminated"][end] = np.nan, np.nan, False
            end += 1
        rows = {name: column[:end].copy() for name, column in rows.items()}
    rows["episode"] = np.unique(rows["episode"], return_inverse=True)[1]
    return rows


def as_episodes(simulator: Simulator, rows: dict[str, Array]) -> Episodes:
    """The log as an estimator may see it: without the hidden state."""
    return Episodes(
        **simulator.frames(rows["observation"]),
        **simulator.action_fields(rows["action"]),
        proxies=simulator.frame(rows["proxy"], "proxy"),
        episode=rows["episode"],
        step=rows["step"],
        reward=rows["reward"],
        terminated=rows["terminated"],
        source=Source("the simulated log"),
        notes=simulator.notes,
    )


def _run(
    simulator: Simulator, episode: Array, steps: int, burn_in: int, rng: Generator, columns: dict[str, list[Array]]
) -> None:
    unlogged = max(simulator.warm_up - burn_in, 0)
    state, cut = simulator.start(len(episode), rng), np.zeros(len(episode), bool)
    for t in range(unlogged + burn_in + steps + 1):
        acting = ~cut & (t < unlogged + burn_in + steps)
        observation = simulator.observe(state, t, rng)
        seen = {"observation": simulator.stored(observation), "proxy": simulator.proxy(state, rng)}
        action, reward, ended = np.full(len(state), np.nan), np.full(len(state), np.nan), np.zeros(len(state), bool)
        if t >= unlogged:
            seen |= {
                "state": simulator.stored(simulator.visible_state(state)),
                "episode": episode,
                "step": np.full(len(state), t - unlogged),
            }
            for name, values in {**seen, "action": action, "reward": reward, "terminated": ended}.items():
                columns[name].append(values)
        if not acting.any():
            return
        action[acting] = taken = _logged_action(simulator, state[acting], observation[acting], t, rng)
        outcome = simulator.advance(state[acting], taken, t, rng)
        reward[acting], ended[acting] = outcome.reward, outcome.terminated
        alive = ~ended[acting]
        if not alive.any():
            return
        state, episode = outcome.state[alive], episode[acting][alive]
        cut = np.broadcast_to(outcome.truncated, alive.shape)[alive]


def _logged_action(simulator: Simulator, state: Array, observation: Array, t: int, rng: Generator) -> Array:
    """A logged policy gets the observation too, if it asks for it."""
    policy: Any = simulator.logged_policy
    if asks_for_the_observation(policy):
        return draw(policy(state, t, observation=observation), rng)
    return simulator.logged_action(state, t, rng)


def true_value(
    simulator: Simulator,
    policy: Policy,
    *,
    gamma: float = 0.95,
    horizon: int | None = None,
    burn_in: int = 0,
    rollouts: int = 20_000,
    seed: int = 0,
) -> Truth:
    """A policy's true value: exact if the simulator can compute it, and else by Monte Carlo.

    Args:
        simulator: The process.
        policy: The target.
        gamma: The discount.
        horizon: A number of steps. None is an infinite horizon.
        burn_in: Steps of the logged policy before the target takes over.
        rollouts: Episodes behind a Monte Carlo value.
        seed: Of those episodes.
    """
    require(horizon or gamma < 1, NO_BOUND)
    task = Task(gamma, horizon, burn_in)
    plain = isinstance(simulator, Tabular) or not policy.reads_action  # as a user's own `exact_value` expects
    exact = simulator.exact_value(policy, task) if plain and not policy.reads_proxy else None
    return monte_carlo(simulator, policy, task, rollouts, seed) if exact is None else Truth(float(exact))


def monte_carlo(simulator: Simulator, policy: Policy, task: Task, rollouts: int, seed: int = 0) -> Truth:
    require_count("env.rollouts", rollouts, 2)
    rng = np.random.default_rng([seed, 2])
    lead, depth = max(simulator.warm_up, task.burn_in), policy.depth(task.burn_in, task.horizon)
    steps = task.horizon or int(np.log(NEGLIGIBLE) / np.log(max(task.gamma, NEGLIGIBLE))) + 1
    state, alive = simulator.start(rollouts, rng), np.arange(rollouts)
    returns, counted = np.zeros(rollouts), alive
    cut_share, first_cut = 0.0, 0
    past: deque[tuple[Array, Array]] = deque(maxlen=depth)
    is_fixed = type(policy) is Constant and not isinstance(simulator, DoseSimulator)
    if is_fixed:
        shares = simulator.target(policy, task, 0, simulator.observe(state[:1], 0, rng)[:, None], np.empty((1, 0)))
    for t in range(lead + steps):
        seen = state if is_fixed and t >= lead else simulator.observe(state, t, rng)  # an image is slow to draw
        if t < lead:
            action = _logged_action(simulator, state, seen, t, rng)
        elif is_fixed:
            action = draw(shares.repeat(len(state), 0), rng)
        else:
            taken = np.array([action for _, action in past]).reshape(len(past), len(state)).T
            recent = np.stack([*(o for o, _ in past), seen], 1)
            staff = _logged_action(simulator, state, seen, t, rng) if policy.reads_action else None
            proxies = simulator.frame(simulator.proxy(state, rng), "proxy") if policy.reads_proxy else None
            told = policy if staff is None and proxies is None else Told(policy, staff, proxies)
            action = simulator.target_action(told, task, t - lead, recent, taken, rng)
        counted = alive if t == lead else counted
        outcome = simulator.advance(state, action, t, rng)
        if t >= lead:
            returns[alive] += task.gamma ** (t - lead) * outcome.reward
        if t >= lead - task.burn_in and not is_fixed:
            past.append((seen, action))
        # A time limit cuts a log off, not the process, so only termination ends a rollout.
        going = ~np.broadcast_to(outcome.terminated, alive.shape)
        cut = going & simulator.exhausted(outcome.state)
        if cut.any() and t + 1 < lead + steps:
            first_cut = first_cut or t + 1
            cut_share += cut.sum() / rollouts * task.gamma ** max(t + 1 - lead, 0)
            if cut_share > MOST_CUT:
                raise UnknownReturn(
                    f"The environment truncates an episode after {first_cut} steps, so the rest is unknown. "
                    "Set a horizon that ends by then, lower gamma, or let the environment run longer.",
                )
            going &= ~cut
        if not going.any():
            break
        state, alive = outcome.state[going], alive[going]
        past = deque(((o[going], a[going]) for o, a in past), maxlen=depth)
    return Truth(float(returns[counted].mean()), float(returns[counted].std(ddof=1) / np.sqrt(len(counted))))
