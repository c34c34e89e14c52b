"""Small logs that cover the features, and what poml answers on each. A change that only tidies or speeds up keeps that.

After a change that is meant to move the numbers, pin them anew with `python -m tests.pinned.cases`.
"""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

import poml
from poml import envs
from poml.adversaries import FeatureAdversary, kernel_features
from poml.losses import po_mql_loss, po_mwl_loss
from poml.policies import Constant, Function, Lookup, Shift, Sigmoid
from poml.sampling import Sampler

FILE = Path(__file__).with_name("answers.json")
NETWORK = poml.MLP(16)
NEURAL = poml.NeuralSolver(network=NETWORK, trainer=poml.Trainer(steps=18, warm_up=45))


class Lines(poml.Solver):
    def fit(self, train):
        value = torch.nn.Linear(train.observation.shape[1], train.actions)
        weight = torch.nn.Linear(train.proxy.shape[1], train.actions)
        value_adversary = FeatureAdversary.for_value(train, kernel_features(train.z))
        weight_adversary = FeatureAdversary.for_weight(train, kernel_features(train.observation))
        optimizer = torch.optim.Adam([*value.parameters(), *weight.parameters()], lr=0.05)
        for pair in Sampler(train, steps=8):
            optimizer.zero_grad()
            (po_mql_loss(value, pair, value_adversary) + po_mwl_loss(weight, pair, weight_adversary)).backward()
            optimizer.step()
            yield value, weight


def every_default():
    return poml.evaluate(envs.collect(envs.Process1d(), episodes=300, steps=10), Sigmoid())


def lbfgs():
    log = envs.collect(envs.Process1d(), episodes=200, steps=10)
    optimizer = partial(torch.optim.LBFGS, max_iter=1, max_eval=12, line_search_fn="strong_wolfe")
    solver = replace(NEURAL, trainer=poml.Trainer(steps=12, warm_up=30, optimizer=optimizer))
    return poml.evaluate(log, Sigmoid(), solver=solver, folds=2, baselines=False)


def a_users_solver():
    return poml.evaluate(envs.collect(envs.ContinuousBandit(), episodes=600), Constant(1), solver=Lines(), folds=2)


def default_solver():
    log = envs.collect(envs.Process1d(), episodes=300, steps=20)
    solver = poml.NeuralSolver(network=NETWORK, trainer=poml.Trainer(warm_up=45))
    return poml.evaluate(log, Sigmoid(), solver=solver, folds=2)


def long_log_with_two_policies():
    log = envs.collect(envs.Process1d(), episodes=200, steps=100)
    return poml.evaluate(log, {"near": Sigmoid(1), "far": Sigmoid(-3)}, solver="linear", repeats=2, baselines=False)


def deep_features_on_curved_readings():
    process = envs.Stages(2)
    log = envs.collect(process, episodes=1200, steps=10)
    solver = poml.DeepFeatureSolver(network=NETWORK, trainer=poml.Trainer(warm_up=90))
    return poml.evaluate(log, process.own_target(), gamma=0.8, solver=solver)


def papers_recipe():
    log = envs.collect(envs.Process1d(), episodes=100, steps=20)
    solver = poml.PaperSolver(network=NETWORK, trainer=poml.Trainer(steps=20, batch_size=100))
    return poml.evaluate(log, Sigmoid(), solver=solver, folds=1, baselines=False)


def pseudo_inverse():
    log = envs.collect(envs.noisy_obs(), episodes=300, steps=20)
    solver = poml.LinearSolver(lam=0, features="one_hot")
    return poml.evaluate(log, Lookup([1, 1, 0]), solver=solver, proxy=poml.Proxy(lags=1))


def horizon():
    log = envs.collect(envs.noisy_obs(), episodes=1500, steps=3, burn_in=1)
    options = {"gamma": 1, "horizon": 3, "burn_in": 1, "folds": 2, "baselines": False}
    return poml.evaluate(log, Lookup([0, 0, 1]), solver=NEURAL, **options)


def policy_with_memory():
    def target(seen):
        treats = 0.2 + 0.3 * (seen.iloc[:, 0] > 0) + 0.3 * (seen.iloc[:, 1] > 0)
        return np.column_stack([1 - treats, treats])

    log = envs.collect(envs.Process1d(), episodes=1000, steps=3, burn_in=2)
    return poml.evaluate(log, Function(target, frame=True, memory=1), horizon=3, burn_in=2, solver="linear")


def dose_response():
    log = envs.collect(envs.Dosing(once=True), episodes=1200)
    return poml.evaluate(log, solver="linear")


def shifted_doses():
    log = envs.collect(envs.Dosing(), episodes=300, steps=10)
    return poml.evaluate(log, Shift(0.5), gamma=0.9, solver=NEURAL, folds=2, baselines=False)


def overriding_the_staff():
    process = envs.Therapy()
    log = envs.collect(process, episodes=400, steps=10)
    return poml.evaluate(log, process.own_target("override"), gamma=0.9, solver="linear")


def clusters_weights_and_many_categories():
    table = envs.collect(envs.Triage(), episodes=600, steps=8).to_frame()
    episode = table["episode"].factorize()[0]
    table = table.assign(hospital=episode % 25, cov_doctor=[f"d{each % 70}" for each in episode], w=1 + episode % 3)
    options = {"cluster": "hospital", "weight": "w", "missing": "impute"}
    return poml.evaluate(table, Constant(), gamma=0.9, solver="linear", **options)


def many_actions_and_covariates():
    process = envs.Clinic(n_actions=10, covariates=8)
    log = envs.collect(process, episodes=400, steps=10)
    return poml.evaluate(log, process.own_target(), gamma=0.9, solver=NEURAL, folds=2)


def lasting_errors():
    process = envs.Clinic(sticky=0.8)
    log = envs.collect(process, episodes=800, steps=15)
    return poml.evaluate(log, process.own_target(), gamma=0.9, solver="linear", baselines=False)


def text_encoder():
    log = envs.collect(envs.Notes(), episodes=500, steps=6)
    return poml.evaluate(log, Constant(0), gamma=0.9, solver="linear", folds=2, encoder_steps=2, baselines=False)


def tuned_bandit():
    log = envs.collect(envs.ContinuousBandit(), episodes=800)
    return poml.evaluate(log, Constant(1), solver="linear", folds=2, tune=True, baselines=False)


def learned_tree():
    log = envs.collect(envs.Therapy(), episodes=1500, steps=8)
    return poml.learn(log, "tree", budget={1: 0.4}, turns=2, gamma=0.9, solver="linear").result


def learned_lines_over_a_horizon():
    log = envs.collect(envs.Therapy(), episodes=800, steps=3, burn_in=1)
    options = {"gamma": 1, "horizon": 3, "burn_in": 1, "baselines": False}
    solver = replace(NEURAL, trainer=poml.Trainer(steps=6, warm_up=30))
    return poml.learn(log, "linear", turns=2, solver=solver, folds=2, **options).result


CASES = [
    every_default,
    lbfgs,
    a_users_solver,
    default_solver,
    long_log_with_two_policies,
    deep_features_on_curved_readings,
    papers_recipe,
    pseudo_inverse,
    horizon,
    policy_with_memory,
    dose_response,
    shifted_doses,
    overriding_the_staff,
    clusters_weights_and_many_categories,
    many_actions_and_covariates,
    lasting_errors,
    text_encoder,
    tuned_bandit,
    learned_tree,
    learned_lines_over_a_horizon,
]


def answer(case):
    """For each policy: its estimates, their standard errors, and the codes of its warnings."""
    policies = {}
    for name, evaluation in case().policies.items():
        policies[name] = {
            "values": {key: estimate.value for key, estimate in evaluation.estimates.items()},
            "errors": {key: estimate.se for key, estimate in evaluation.estimates.items() if estimate.se is not None},
            "warnings": [warning.code for warning in evaluation.warnings],
        }
    return policies


if __name__ == "__main__":
    torch.set_num_threads(1)
    FILE.write_text(json.dumps({case.__name__: answer(case) for case in CASES}, indent=1) + "\n")
