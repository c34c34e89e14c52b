"""Small logs, and exact populations by enumeration: a plain second implementation of the tabular process."""

import inspect
import itertools
from dataclasses import fields, replace

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import poml
from poml import envs
from poml.envs.processes.tabular import at
from poml.estimation.fitting.bridges import fit_bridges
from poml.estimation.fitting.fold import build_fold
from poml.estimation.preparation import completed, prepare
from poml.estimation.roles.choice import Choice
from poml.estimation.roles.overidentification import Roles
from poml.estimation.settings import Settings
from poml.networks import on_columns
from poml.solvers.context import Context

EXACT = poml.LinearSolver(lam=0, features="one_hot")
SMALL = poml.NeuralSolver(trainer=poml.Trainer(eval_every=33, warm_up=40), network=poml.MLP(16))  # trains to the end
QUICK = replace(SMALL, trainer=poml.Trainer(steps=8, warm_up=40))  # stops short
MINIBATCH = replace(QUICK, trainer=poml.Trainer(steps=10, eval_every=5, warm_up=20, batch_size=256))
QUICK_FLAGS = [
    "trainer.steps=8",
    "trainer.eval_every=2",
    "trainer.warm_up=20",
    "network.width=16",
    "env.episodes=90",
    "env.steps=20",
]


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


def study_of(log, policy, gamma=0.95, horizon=None, burn_in=0, proxy=poml.Proxy(), share_labels=False):
    """As `evaluate` makes it, with equal weights on the steps and no earlier actions."""
    defaults = {name: parameter.default for name, parameter in inspect.signature(poml.evaluate).parameters.items()}
    settings = {field.name: defaults[field.name] for field in fields(Settings)}
    settings |= {"gamma": gamma, "horizon": horizon, "burn_in": burn_in, "proxy": proxy, "folds": 1}
    settings |= {"solver": poml.LinearSolver(share_labels=share_labels), "step_decay": 1, "earlier_actions": 0}
    [study] = prepare(log, {"target": policy}, Settings(**settings))
    return completed(study, [], Choice(Roles()))[0]


def estimand_of(*arguments, **options):
    return study_of(*arguments, **options).estimand("target")


def fit_on_all(study, solver):
    """Each bridge by side and step, what they give, and the estimand."""
    fold = build_fold(study, solver, Context()).warmed_up(study.targets["target"], Context())
    fitted = fit_bridges(study.estimand("target", fold.batch), fold, Context())
    return {key: on_columns(bridge) for key, bridge in fitted.bridges.items()}, fitted.outputs, study.estimand("target")


def exact_fit(env, policy, steps, gamma, horizon=None, burn_in=0, proxy=poml.Proxy(), solver=EXACT):
    """The estimand of a whole population, and what its bridges give."""
    log, mass = population(env, steps)
    study = study_of(replace(log, weight=mass), policy, gamma, horizon, burn_in, proxy)
    return study.estimand("target"), fit_on_all(study, solver)[1]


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


def shaped_log(rows: int, columns: int, actions: int, sites: int = 0, steps: int = 20, seed: int = 0) -> pd.DataFrame:
    """Makes a log of a given shape. A hidden number drives the actions, and each site has its habits."""
    rng, episodes = np.random.default_rng(seed), rows // steps
    hidden, site = rng.normal(size=(episodes, steps)), rng.integers(sites or 1, size=episodes).repeat(steps)
    for t in range(1, steps):
        hidden[:, t] = 0.8 * hidden[:, t - 1] + 0.6 * hidden[:, t]
    hidden, habit = hidden.ravel(), rng.normal(0, 0.5, sites or 1)[site]
    action = (actions / (1 + np.exp(-hidden - habit - 1.5 * rng.normal(size=len(hidden))))).astype(int)
    table = pd.DataFrame(hidden[:, None] + rng.normal(size=(len(hidden), columns))).add_prefix("obs_")
    table = table.assign(episode=np.arange(episodes).repeat(steps), step=np.tile(np.arange(steps), episodes))
    reward = rng.normal(hidden * (2 * action / actions - 1) + habit)
    table = table.assign(action=action, reward=reward, terminated=0)
    return table.assign(cov_site=[f"site {number}" for number in site]) if sites else table
