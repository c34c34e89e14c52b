"""`solver=paper`: the paper's neural recipe on any process."""

import json
from pathlib import Path

import pytest

import poml
from poml import envs
from poml.policies import Sigmoid
from tests.helpers import values

BRIEF = poml.Trainer(steps=6, batch_size=64)


def run(**settings):
    log = envs.collect(envs.Process1d(), episodes=40, steps=8)
    return poml.evaluate(log, Sigmoid(), solver=poml.PaperSolver(trainer=BRIEF, **settings), baselines=False, folds=2)


@pytest.mark.long
def test_it_is_the_recipe_of_the_papers_experiment(cli):
    short = ["env.transitions=1500", "env.rollouts=20", "trainer.steps=4", "trainer.eval_every=1", "baselines=false"]
    study = ["env=cartpole_noise", "folds=1", "step_decay=1", "proxy.fields=[observation]", "proxy.lags=1"]
    assert cli("train", *short, "experiment=paper_cartpole", "hydra.run.dir=experiment")[0] == 0
    assert cli("train", *short, "solver=paper", *study, "hydra.run.dir=solver")[0] == 0
    first, second = (json.loads(Path(name, "result.json").read_text()) for name in ("experiment", "solver"))
    assert first["estimates"] == second["estimates"]
    assert second["settings"]["solver"] == "paper"


def test_a_trainer_changes_only_what_it_names():
    trainer = poml.PaperSolver(trainer=poml.Trainer(steps=500)).full_trainer
    assert (trainer.steps, trainer.eval_every, trainer.schedule) == (500, 5, "constant")
    assert (trainer.batch_size, trainer.start_batch_size, trainer.average_last) == (500, 200, 10)


@pytest.mark.long
def test_the_network_and_the_bandwidth_act_on_it_and_no_prior_does():
    plain = run()
    assert values(run(network=poml.MLP(8))) != values(plain) != values(run(kernel=poml.Kernel(bandwidth=3)))
    assert values(run(kernel=poml.Kernel(value_bandwidth=0.2, weight_bandwidth=0.5))) == values(plain)
    assert plain.estimates["po_dr"].bridge_se == 0
    assert not any("solver.ridge" in warning.message for warning in plain.warnings)


@pytest.mark.parametrize("recipe", ["paper_linear", "paper_cartpole"])
def test_the_papers_experiments_take_the_previous_observation_alone_as_the_proxy(cli, recipe):
    short = ["env.transitions=600", "env.rollouts=20", "trainer.steps=1", "repeats=1", "baselines=false"]
    assert cli("train", f"experiment={recipe}", *short, "hydra.run.dir=run")[0] == 0
    seen, past = poml.load_bridges("run")["target"].layout.names()
    assert [name for name in past if name] == [f"{name}_lag1" for name in seen]


@pytest.mark.long
def test_it_removes_the_confounding_of_a_bandit():
    process, policy = envs.ContinuousBandit(), poml.policies.Constant(1)
    solver = poml.PaperSolver(network=poml.MLP(32), trainer=poml.Trainer(steps=500, average_last=20))
    found = poml.evaluate(envs.collect(process, episodes=8000), policy, solver=solver, folds=1).estimates
    truth = envs.true_value(process, policy, horizon=1).value
    assert abs(found["po_dr"].value - truth) < 0.4 * abs(found["dr"].value - truth)
