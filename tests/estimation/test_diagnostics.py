from dataclasses import replace

import numpy as np
import pytest

import poml
from poml import envs
from poml.estimation.tuning import candidates
from poml.policies import Constant, Function, Lookup, Sigmoid
from tests.helpers import QUICK, table_of


def run(log, policy=None, **options):
    return poml.evaluate(log, policy, **{"solver": "linear", "baselines": False, **options})


def warned(*arguments, **options):
    return {warning.code: warning.message for warning in run(*arguments, **options).warnings}


@pytest.fixture(scope="module")
def process():
    return envs.collect(envs.Process1d(), episodes=500, steps=60)


def test_a_sound_case_gets_no_warning(process):
    assert warned(process, Sigmoid()) == {}


@pytest.mark.long
def test_the_value_is_weakly_identified_until_the_previous_action_joins_the_proxy():
    log, policy = envs.collect(envs.noisy_obs(), episodes=1000, steps=100), Lookup([0, 0, 1])
    assert "proxy.fields" in warned(log, policy, proxy=poml.Proxy(fields=["observation"]))["weak_identification"]
    assert warned(log, policy, proxy=poml.Proxy(fields=["observation", "action"])) == {}


def test_a_short_tabular_log_where_no_weights_exist_is_weakly_identified():
    log = envs.collect(envs.noisy_obs(), episodes=250, steps=100, seed=100)
    [(code, message)] = warned(log, Lookup([0, 0, 1]), proxy=poml.Proxy(fields=["observation"])).items()
    assert code == "weak_identification"
    assert "proxy.fields" in message
    assert warned(log, Lookup([0, 0, 1])) == {}


def test_weak_proxy_fires_where_the_weights_miss_their_moment():
    log = envs.collect(envs.noisy_obs(), episodes=250, steps=100, seed=2)
    assert "No weights" in warned(log, Lookup([0, 0, 1]), proxy=poml.Proxy(fields=["observation"]))["weak_proxy"]


def test_weak_proxy_fires_on_a_state_drawn_afresh_but_not_on_low_rank_alone():
    fresh = envs.Process1d(persistence=0, push=0, version="as_printed")
    assert "weak_proxy" in warned(envs.collect(fresh, episodes=500, steps=60), Sigmoid())
    log = envs.collect(envs.binary(0.5), episodes=500, steps=60)
    assert warned(log, Constant(), proxy=poml.Proxy(fields=["observation"])) == {}


def test_poor_overlap_names_an_action_that_was_never_logged():
    table = table_of(envs.binary(), Constant(), episodes=200, steps=30).assign(prob_0=0.4, prob_1=0.4, prob_new=0.2)
    message = warned(table)["poor_overlap"]
    assert "effective sample size" in message
    assert "'new' was never logged, yet the target takes it 20.0%" in message


def test_misfit_fires_on_a_form_that_cannot_hold_the_bridge():
    log = envs.collect(envs.noisy_obs(), episodes=500, steps=60)
    assert "value moment" in warned(log, Lookup([1, 1, 0]), solver=poml.LinearSolver(form="pi_g"))["misfit"]


def test_out_of_range_fires_on_an_extrapolation():
    x = np.linspace(0, 1, 600)
    treated = (x < 0.3) & (np.arange(600) % 2 == 0)
    log = poml.from_arrays(observations=x, proxies=x, actions=treated.astype(int), rewards=10 * x * treated)
    assert (
        "allow only 0 to 2.97"
        in warned(log, Constant(1), solver=poml.LinearSolver(features="linear", lam=0), trusted="obs_0")["out_of_range"]
    )


@pytest.mark.long
def test_early_steps_are_favoured_only_where_the_residual_drifts(process):
    assert run(process, Sigmoid())[None].diagnostics["step_decay"] == 1
    table = table_of(envs.Process1d(), Sigmoid(), episodes=500, steps=60)
    table["reward"] += 0.1 * table["step"]  # the state now has a part, time, that nothing observes
    found = run(table, proxy=poml.Proxy(fields=["observation", "action"]))[None]
    assert found.diagnostics["step_decay"] == 0.95
    assert any(warning.code == "misfit" and "drift" in warning.message for warning in found.warnings)


@pytest.mark.long
@pytest.mark.parametrize(
    "solver", [poml.LinearSolver(), replace(QUICK, solve_last_layer=True)], ids=["linear", "neural"]
)
def test_misfit_tells_how_far_a_heavy_penalty_holds_the_estimate_back(process, solver):
    heavy = run(process, Sigmoid(), solver=replace(solver, ridge=3000.0))[None]
    usual = run(process, Sigmoid(), solver=solver)[None]
    held_back, shift = (
        heavy.estimates["po_dr"].value - usual.estimates["po_dr"].value,
        heavy.diagnostics["penalty_shift"],
    )
    assert held_back > 0.1  # toward the naive estimate
    assert shift == pytest.approx(held_back, rel=0.5)
    assert any(warning.code == "misfit" and f"moves by {-shift:+.3g}" in warning.message for warning in heavy.warnings)


@pytest.mark.long
def test_tuning_mends_a_bad_ridge_for_a_clear_gain(process):
    policy, bad = Function(lambda o: o[:, 0] < 0.5), poml.LinearSolver(ridge=30)
    tuned, fixed = run(process, policy, solver=bad, tune=True), run(process, policy, solver=bad)
    table = tuned[None].diagnostics["tuning"]
    [chosen] = [at for at, row in enumerate(table) if row["chosen"]]
    assert table[0]["po_dr"] == fixed.estimates["po_dr"].value
    assert table[chosen]["score"] - table[0]["score"] < table[chosen]["margin"] < 0
    assert run(process, policy, solver=candidates(bad)[chosen]).estimates == tuned.estimates
    truth = envs.true_value(envs.Process1d(), policy).value
    assert abs(tuned.estimates["po_dr"].value - truth) < abs(fixed.estimates["po_dr"].value - truth)
