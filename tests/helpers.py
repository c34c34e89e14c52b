"""Small logs, and exact populations by enumeration: a plain second implementation of the tabular process."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, softmax

import poml
from poml import envs
from poml.data.transitions import build_transitions
from poml.envs.tabular import at
from poml.estimation.crossfit import cross_fit
from poml.estimation.estimand import Estimand
from poml.solvers.monitor import Context

EXACT = poml.LinearSolver(lam=0, features="one_hot")
QUICK = poml.NeuralSolver(trainer=poml.Trainer(steps=8, warm_up=40), network=poml.MLP(16))
MINIBATCH = replace(QUICK, trainer=poml.Trainer(steps=10, eval_every=5, warm_up=20, batch_size=256))
QUICK_FLAGS = [
    "trainer.steps=8",
    "trainer.eval_every=2",
    "trainer.warm_up=20",
    "network.width=16",
    "env.episodes=90",
    "env.steps=20",
]
CPU = torch.device("cpu")


def paths(env, steps, choose):
    """Every (probability, rows) of so many steps. `choose(t, s, o, rows)` gives the action probabilities."""

    def extend(t, s, probability, rows):
        proxies = [(0, 1.0)] if env.proxy_emission is None else list(enumerate(env.proxy_emission[s]))
        for (o, p_o), (z, p_z) in itertools.product(enumerate(at(env.emission, t)[s]), proxies):
            if t == steps:
                yield probability * p_o * p_z, [*rows, (t, o, z, None, None, False)]
                continue
            for a, p_a in enumerate(choose(t, s, o, rows)):
                mass, stop, reward = probability * p_o * p_z * p_a, at(env.stop, t)[s, a], at(env.reward, t)[s, a]
                yield mass * stop, [*rows, (t, o, z, a, reward, True)]
                for following, p_s in enumerate(at(env.transition, t)[s, a]):
                    if mass * p_s * (1 - stop):
                        yield from extend(
                            t + 1, following, mass * p_s * (1 - stop), [*rows, (t, o, z, a, reward, False)]
                        )

    merged = {}
    for s, probability in enumerate(env.initial):
        for mass, rows in extend(0, s, probability, []):
            if mass:
                merged[tuple(rows)] = merged.get(tuple(rows), 0) + mass
    return [(mass, rows) for rows, mass in merged.items()]


def brute_force_value(env, decide, horizon, gamma=1.0, burn_in=0):
    """`decide(step, o, earlier rows)` gives the target's probabilities."""

    def choose(t, s, o, rows):
        return at(env.logged, t)[s] if t < burn_in else decide(t - burn_in, o, rows)

    reached = [(mass, rows[burn_in:]) for mass, rows in paths(env, burn_in + horizon, choose) if len(rows) > burn_in]
    total = sum(mass * sum(gamma**t * (row[4] or 0) for t, row in enumerate(rows)) for mass, rows in reached)
    return total / sum(mass for mass, _ in reached)


def population(env, steps):
    """Every episode that can be logged, and its probability."""
    found = paths(env, steps, lambda t, s, o, rows: at(env.logged, t)[s])
    columns = ["episode", "step", "obs_0", "proxy_0", "action", "reward", "terminated"]
    table = pd.DataFrame([(number, *row) for number, (_, rows) in enumerate(found) for row in rows], columns=columns)
    table = table.drop(columns="proxy_0") if env.proxy_emission is None else table
    return poml.read_table(table), np.array([mass for mass, _ in found])


def exact_fit(env, policy, steps, gamma, horizon=None, burn_in=0, proxy=poml.Proxy(), solver=EXACT):
    """The estimand of a whole population, its bridges, and each episode's probability."""
    log, mass = population(env, steps)
    memory = {"memory": policy.memory, "reads_burn_in": policy.reads_burn_in}
    data = build_transitions(log, proxy, horizon=horizon, burn_in=burn_in, **memory)
    mass = mass[log.episode[data.first]]
    pi = policy.probabilities(log, burn_in, horizon).to_numpy()
    estimand = Estimand.of(replace(data, mass=mass / mass.sum()), pi, gamma, 1.0, CPU)
    return estimand, cross_fit(estimand, solver, 1, Context()).outputs, torch.tensor(mass / mass.sum())


def estimand_of(log, policy, gamma=0.95):
    return Estimand.of(build_transitions(log), policy.probabilities(log).to_numpy(), gamma, 1.0, CPU)


def table_of(simulator, policy, **size):
    log = envs.collect(simulator, **size)
    return pd.concat([log.to_frame(), policy.probabilities(log).add_prefix("prob_")], axis=1)


def values(result):
    return [estimate.value for estimate in result.estimates.values()]


class Ward(envs.Simulator):
    """Unlike any built-in process: three actions, three sensors in very different units, and endings."""

    n_actions = 3

    def start(self, count, rng):
        return rng.normal(size=(count, 1))

    def advance(self, state, action, t, rng):
        s = state[:, 0]
        reward = 2 + s * (action - 0.5) * 0.6 + 0.3 * rng.normal(size=len(s))
        following = 0.8 * s + 0.3 * (1 - action) + 0.4 * rng.normal(size=len(s))
        return envs.Outcome(following[:, None], reward, rng.random(len(s)) < 0.1 * expit(-2 * s))

    def observe(self, state, t, rng):
        return (state + rng.normal(size=(len(state), 3))) * [1000, 0.01, 1] + [5e4, 0, 0]

    def logged_policy(self, state, t):
        return softmax(state * [-1, 0, 1], axis=1)

    @staticmethod
    def preferences(observations):
        level = (observations[:, 0] - 5e4) / 2000 + observations[:, 1] * 50
        return np.stack([-level, np.full(len(level), 0.4), level], 1)
