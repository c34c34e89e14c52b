"""A solver and an estimator of one's own, from public names alone."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import poml
from poml import envs
from poml.estimators import po_dr, po_mql
from poml.policies import Constant, Override, Sigmoid
from tests.helpers import QUICK, population, values

EXACT = poml.LinearSolver(lam=0, features="one_hot")


@pytest.fixture(scope="module")
def log():
    return envs.collect(envs.Process1d(), episodes=60, steps=8)


def run(log, solver, policy=None, **options):
    return poml.evaluate(log, policy or Sigmoid(), solver=solver, **{"baselines": False, "folds": 2} | options)


@dataclass
class Borrowing(poml.Solver):
    inner: poml.Solver

    def fit(self, train):
        return self.inner.fit(train)


class Lines(poml.Solver):
    """Untrained layers that drift. How long it goes on depends on the fold."""

    def fit(self, train):
        self.value = nn.Linear(train.observation.shape[1], train.actions)  # no other fold may see this
        weight = nn.Linear(train.proxy.shape[1], train.actions)
        for step in range(3 + int(train.episode[0])):
            with torch.no_grad():
                self.value.bias += torch.rand(())
            yield self.value, weight, {"step": 10 * step + 10, "drift": step}


@pytest.mark.parametrize(
    "task", [{"gamma": 0.8}, {"gamma": 1.0, "horizon": 2, "burn_in": 1}], ids=["stationary", "horizon"]
)
def test_an_exact_solver_of_ones_own_gives_the_exact_value_and_the_naive_one(task):
    process, policy = envs.binary(), poml.policies.Lookup([0, 1])
    log, mass = population(process, 3)
    own, built_in = (
        run(replace(log, weight=mass), solver, policy, folds=1, baselines=True, step_decay=1.0, **task)
        for solver in (Borrowing(EXACT), EXACT)
    )
    assert values(own)[:3] == pytest.approx([envs.true_value(process, policy, **task).value] * 3, rel=1e-4)
    assert own.estimates["dr"].value == pytest.approx(built_in.estimates["dr"].value, rel=0.02)
    assert abs(own.estimates["dr"].value - own.estimates["po_dr"].value) > 0.03
    assert (own.settings["solver"], own.estimates["po_dr"].bridge_se) == ("Borrowing", 0)


def test_it_sees_only_its_folds_training_episodes(log):
    seen = []

    class Looking(Lines):
        def fit(self, train):
            seen.append(set(train.observation[:, 0].tolist()))
            return super().fit(train)

    run(log, Looking())
    assert not seen[0] & seen[1]
    assert seen[0] | seen[1] == set(log.observations["obs_0"])


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"horizon": 2, "burn_in": 1}, {"repeats": 2}], ids=str)
def test_folds_that_stop_at_different_times_give_one_curve_that_ends_at_the_result(log, tmp_path, options):
    before = torch.get_rng_state()
    result = run(log, Lines(), {"soft": Sigmoid(), "always": Constant(1)}, tensorboard=tmp_path, **options)
    assert torch.equal(before, torch.get_rng_state())
    for each in result.policies.values():
        assert set(each.curves["stages"]) == {"minimax"}
        assert np.diff(each.curves["steps"][:4]).tolist() == [10, 10, 10]
        assert each.curves["estimates"]["po_dr"][-1] == pytest.approx(each.estimates["po_dr"].value)
    assert values(result) == values(run(log, Lines(), **options)), "the seed fixes its random numbers"
    tags = EventAccumulator(str(tmp_path)).Reload().Tags()
    assert ("solver/drift" in tags["scalars"], "bridge/value" in tags["images"]) == (True, True)
    assert not any("ridge" in warning.message.replace("bridge", "") for warning in result.warnings)


@pytest.mark.parametrize(
    ("process", "policy", "options"),
    [
        (envs.Dosing(once=True), Constant(5.0), {}),
        (envs.Therapy(), Override(lambda seen: np.where(seen["obs_0"] > 1, 1, np.nan)), {"gamma": 0.9}),
    ],
    ids=["doses", "staff"],
)
def test_with_doses_or_the_staff_it_gives_what_the_solver_that_it_borrows_does(process, policy, options):
    log = envs.collect(process, episodes=1500, steps=process.horizon or 6)
    own, built_in = (
        run(log, each, policy, **options).estimates["po_dr"] for each in (Borrowing(poml.LinearSolver()), "linear")
    )
    assert abs(own.value - built_in.value) < built_in.se < 0.15 * abs(built_in.value)


def test_its_bridges_are_saved_and_come_back_with_its_modules(log, tmp_path):
    result = run(log, Lines())
    result.save(tmp_path)
    observation, proxy = poml.Result.load(tmp_path)[None].bridges.inputs(log)
    [loaded] = poml.load_bridges(tmp_path, network=lambda inputs: nn.Linear(inputs, 2)).values()
    pi = torch.full((len(log), 2), 0.5).double()
    torch.testing.assert_close(loaded.value[0](observation, pi), result[None].bridges.value[0](observation, pi))
    torch.testing.assert_close(loaded.weight[0](proxy), result[None].bridges.weight[0](proxy))


def giving(make):
    return type("Mine", (poml.Solver,), {"fit": lambda self, train: make(train)})()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda train: None, r"solver Mine gives \(NoneType\).*two torch"),
        (lambda train: (nn.Linear(1, 2),), r"solver Mine gives \(Linear\)"),
        (lambda train: (nn.Linear(1, 1), nn.Linear(train.z.shape[1], 2)), r"solver Mine.*value bridge gives \[2, 1\]"),
        (lambda train: (nn.Linear(1, 2), nn.Linear(1, 2)), r"solver Mine.*weight bridge fails on proxies"),
        (lambda train: 1 / 0, r"solver Mine failed in test_own.py, line \d+. ZeroDivisionError"),
        (lambda train: (each for each in ()), "solver Mine yields nothing"),
    ],
)
def test_a_faulty_solver_is_named(log, make, message):
    with pytest.raises(poml.PomlError, match=message):
        run(log, giving(make))


def test_what_an_own_solver_cannot_do_is_refused(log):
    with pytest.raises(poml.PomlError, match="Sweep the settings of yours"):
        run(log, Lines(), tune=True)
    with pytest.raises(poml.PomlError, match=r"instance of a poml\.Solver"):
        run(log, Lines)


def halfway(value, weight, batch):
    return (po_dr(value, weight, batch) + po_mql(value, batch)) / 2


@pytest.mark.parametrize("solver", ["linear", QUICK, Lines()], ids=["linear", "neural", "own"])
@pytest.mark.parametrize("options", [{"repeats": 2}, {"horizon": 2, "burn_in": 1}], ids=["stationary", "horizon"])
def test_an_estimator_of_ones_own_is_scored_as_the_built_in_ones_are(log, solver, options, tmp_path):
    table = log.to_frame().assign(share=lambda table: 1 + table["episode"] % 3)
    result = run(table, solver, estimators={"same": po_dr, "halfway": halfway}, weight="share", **options)
    found, curves = {name: each.value for name, each in result.estimates.items()}, result[None].curves
    assert found["same"] == pytest.approx(found["po_dr"])
    assert found["halfway"] == pytest.approx((found["po_dr"] + found["po_mql"]) / 2)
    assert curves["estimates"]["halfway"][-1] == pytest.approx(found["halfway"])
    assert solver == "linear" or set(curves["stages"]) == {"minimax"}
    result.save(tmp_path)
    assert poml.Result.load(tmp_path).to_dict() == result.to_dict()


def dr_by_the_papers_formula(value, weight, batch):
    values = value(batch.observation, batch.pi)
    delta = batch.chosen * (batch.reward + batch.discount * values.sum(1)[batch.next_row])
    delta = delta - values[batch.row, batch.action]
    terms = batch.gain * weight(batch.z)[range(len(batch)), batch.action] * delta
    return values[batch.start].sum(1) + (batch.start_episode[:, None] == batch.episode).double() @ terms


@pytest.mark.parametrize("solver", ["linear", QUICK, Lines()], ids=["linear", "neural", "own"])
def test_an_estimator_from_the_papers_formula_is_right_under_shared_labels_and_sampling_weights(log, solver):
    table = log.to_frame().assign(share=lambda table: 1 + table["episode"] % 3)
    policies = {"soft": Sigmoid(), "always": Constant(1)}
    result = run(table, solver, policies, estimators={"by_hand": dr_by_the_papers_formula}, weight="share")
    for each in result.policies.values():
        np.testing.assert_allclose(each.scores["by_hand"], each.scores["po_dr"], rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    ("estimators", "message"),
    [
        ({"mine": lambda *parts: {}["x"]}, r"estimator 'mine' failed in test_own.py, line \d+. KeyError"),
        ({"mine": lambda value, weight, batch: batch.reward}, r"'mine' gives shape \[240\] for 30 episodes"),
        ({"mine": lambda value, weight, batch: batch.start * np.nan}, "'mine' gives NaN"),
        ({"po_dr": po_dr}, "cannot be named 'po_dr'"),
        ({"mine": 3}, "'mine' must be a function"),
    ],
)
def test_a_faulty_estimator_is_named(log, estimators, message):
    with pytest.raises(poml.PomlError, match=message):
        run(log, "linear", estimators=estimators)


@pytest.mark.long
def test_both_go_by_name_through_a_sweep_its_curves_and_its_report(cli):
    Path("mine/solver").mkdir(parents=True)
    Path("mine/solver/lines.yaml").write_text("_target_: tests.solvers.test_own.Lines\n")
    job = ["env.episodes=30", "env.steps=5", "folds=2", "+estimators.halfway=tests.solvers.test_own:halfway"]
    code, _, error = cli("train", "-m", "solver=linear,lines", *job, "hydra.sweep.dir=s", "--config-dir", "mine")
    assert code == 0, error
    folder = Path("s/1_solver=lines")
    stored = json.loads((folder / "result.json").read_text())["estimates"]["halfway"]["value"]
    assert EventAccumulator(str(folder)).Reload().Scalars("estimate/halfway")[-1].value == pytest.approx(stored)
    assert "halfway" in cli("report", str(folder))[1]
    assert "halfway" in cli("report", "s")[1]
    assert "differ in solver (linear, Lines)." in " ".join(cli("report", "s/0_solver=linear", str(folder))[1].split())
    assert "<td>halfway</td>" in Path("s/report/report.html").read_text()


def test_a_subclass_that_writes_fit_gets_the_logs_own_columns_whatever_its_signature(log):
    seen = []

    class Mine(poml.LinearSolver):
        def fit(self, train, task=None):
            seen.append((train.observation.shape[1], train.observation.dtype))
            value, weight = super().fit(train, task)
            return value, weight

    assert run(log, Mine(), baselines=True).settings["solver"] == "Mine"
    assert seen == [(1, torch.float64)] * 4


def test_under_a_horizon_an_estimator_gets_no_weights_that_are_not_yet_fitted(log):
    def normalised(value, weight, batch):
        assert weight[batch.step == 0].any()
        return po_dr(value, weight, batch)

    result = run(log, QUICK, horizon=2, burn_in=1, estimators={"normalised": normalised})
    assert result.estimates["normalised"].value == pytest.approx(result.estimates["po_dr"].value)
