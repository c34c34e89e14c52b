"""A setting does what it says, or is refused."""

import json

import numpy as np
import pytest

import poml
from poml.policies import Constant
from tests.levels import level_log


@pytest.mark.parametrize(
    ("kind", "flag"),
    [
        (poml.Kernel, "relative"),
        (poml.Proxy, "first_action_unconfounded"),
        (poml.LinearSolver, "standardize"),
        (poml.NeuralSolver, "positive_weights"),
        (poml.NeuralSolver, "solve_last_layer"),
    ],
)
def test_off_does_not_mean_on(kind, flag):
    assert getattr(kind(**{flag: "off"}), flag) is False
    with pytest.raises(poml.PomlError, match=f"{flag} is 'perhaps'"):
        kind(**{flag: "perhaps"})


@pytest.mark.parametrize("name", ["ridge", "mu", "lam", "n_features", "weight_penalty"])
def test_the_papers_solver_refuses_the_settings_of_a_prior(name):
    with pytest.raises(poml.PomlError, match=f"solver.{name} cannot act"):
        poml.PaperSolver(**{name: 100})


@pytest.mark.parametrize(
    ("solver", "names"),
    [
        (poml.DeepFeatureSolver(trainer=poml.Trainer(warm_up=0, steps=5, lr=0.1)), "trainer.steps, trainer.lr"),
        (poml.LinearSolver(lam=0, ridge=5, cutoff=1e-6), "solver.ridge"),
        (poml.LinearSolver(ridge=5, cutoff=1e-6), "solver.cutoff"),
        (poml.LinearSolver(features="linear", kernel=poml.Kernel("laplace", 5)), "kernel.name, kernel.bandwidth"),
        (poml.NeuralSolver(trainer=poml.Trainer(steps=1, warm_up=0, warm_up_lr=0.5)), "trainer.warm_up_lr"),
        (poml.NeuralSolver(adversary="exact", trainer=poml.Trainer(warm_up=9, steps=1)), "trainer.warm_up"),
    ],
)
def test_a_setting_that_cannot_act_is_noted(solver, names):
    result = poml.evaluate(level_log(episodes=60), Constant(1), solver=solver, folds=1, baselines=False)
    assert sum(note.startswith(f"Changing {names} has no effect") for note in result.data["notes"]) == 1


def test_a_group_that_the_solver_does_not_read_is_noted(cli):
    job = ["solver=linear", "env.episodes=40", "env.steps=8", "baselines=false"]
    assert "no effect" not in cli("train", *job)[1]
    printed = " ".join(cli("train", *job, "network.width=8", "trainer.lr=0.1", "optimizer=sgd")[1].split())
    assert "Changing network, trainer.lr, optimizer has no effect on this linear solver." in printed


def test_tuning_tries_only_what_can_act():
    def tried(**settings):
        solver = poml.LinearSolver(**settings)
        result = poml.evaluate(level_log(episodes=60), Constant(1), solver=solver, folds=2, baselines=False, tune=True)
        return len(result[None].diagnostics["tuning"]), any(
            "nothing to choose" in note for note in result.data["notes"]
        )

    assert [tried(lam=0, features="linear"), tried(features="linear"), tried(lam=0)] == [
        (1, True),
        (3, False),
        (3, False),
    ]


def test_how_often_the_curves_are_drawn_changes_no_number_and_no_warning():
    def run(eval_every):
        solver = poml.NeuralSolver(adversary="exact", trainer=poml.Trainer(steps=24, eval_every=eval_every))
        result = poml.evaluate(level_log(episodes=100), Constant(1), solver=solver, folds=2, baselines=False)
        return result.estimates, result.warnings

    assert run(1) == run(12)


def test_numpy_numbers_are_numbers():
    def result(whole, real):
        solver = poml.LinearSolver(kernel=poml.Kernel(bandwidth=whole(2)), ridge=real(0.5))
        options = {"gamma": real(0.5), "earlier_actions": whole(1), "proxy": poml.Proxy(skip=whole(1))}
        return poml.evaluate(level_log(episodes=100), Constant(1), solver=solver, **options)

    found = result(np.int64, np.float32)
    assert found.estimates == result(int, float).estimates
    assert json.loads(json.dumps(found.to_dict()))["settings"]["proxy"]["skip"] == 1


@pytest.mark.parametrize(("asked", "taken"), [((None, None), (200, 10)), ((64, 0), (64, 0))])
def test_the_papers_solver_keeps_what_was_asked(asked, taken):
    trainer = poml.PaperSolver(trainer=poml.Trainer(start_batch_size=asked[0], average_last=asked[1])).full_trainer
    assert (trainer.start_batch_size, trainer.average_last) == taken


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: poml.NeuralSolver(trainer=None), "give a poml.Trainer"),
        (lambda: poml.LinearSolver(kernel="rbf"), "give a poml.Kernel"),
        (lambda: poml.Proxy(fields=None), "proxy.fields is None; choose one of"),
        (lambda: poml.Trainer(steps=1e3), "trainer.steps is 1000.0; it should be a whole number, with no decimal"),
        (lambda: poml.LinearSolver(form="pig"), "Did you mean 'pi_g'"),
    ],
)
def test_a_wrong_kind_of_value_is_refused_by_name(make, message):
    with pytest.raises(poml.PomlError, match=message):
        make()
