"""The default follows jumps, long tails and steep bridges, on logs whose true values are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import poml
from poml import envs
from poml.bases.shapes import Ramps
from poml.policies import Constant, Sigmoid
from poml.sampling import Batch
from poml.sampling.subsets import normalised
from poml.solvers.context import Context
from poml.solvers.features.corners import fit_corners
from poml.solvers.features.fixed import fixed_features
from poml.solvers.features.ramps import fit_ramps

TREAT_OR_LEAVE = {"treat": Constant(1), "leave": Constant(0)}


def effect_in(log, solver="deep_features"):
    result = poml.evaluate(log, TREAT_OR_LEAVE, solver=solver, baselines=False)
    return result.difference("treat", "leave"), result


def one_decision(simulator, rows=5000, seed=0):
    return envs.collect(simulator, episodes=rows, steps=1, seed=seed)


@pytest.mark.parametrize("simulator", [*map(envs.Jagged, ("hour", "month", "corner")), envs.NieWager()], ids=str)
def test_a_jump_or_a_wave_in_a_covariate_leaves_no_bias(simulator):
    found, _ = effect_in(one_decision(simulator))
    assert abs(found.value - 0.5) < 2.5 * found.se < 0.125


def study_with(in_both=lambda x, y: 0, in_readings=lambda x, y: 0, rows=4000):
    """Treating adds 1. One function of the covariates drives the action and the reward, and one shifts the readings."""
    rng = np.random.default_rng(1)
    hidden, (x, y) = rng.normal(size=rows), rng.uniform(-1, 1, (2, rows))
    action = 1 * (rng.logistic(size=rows) < hidden + in_both(x, y))
    reward = rng.normal(action + 1.5 * hidden + in_both(x, y), 0.5)
    sign, proxy = rng.normal(hidden + in_readings(x, y), 0.7, (2, rows))
    return pd.DataFrame({"obs_w": sign, "proxy_z": proxy, "cov_x": x, "cov_y": y, "action": action, "reward": reward})


@pytest.mark.parametrize(
    "pattern",
    [
        {"in_both": lambda x, y: np.sign(x * y * (abs(x) - 0.5))},
        {"in_both": lambda x, y: np.sin(12 * x)},
        {"in_readings": lambda x, y: 1.5 * np.sin(2 * np.pi * x)},
    ],
    ids=["chessboard", "quick wave", "season in the readings"],
)
def test_a_pattern_of_the_covariates_costs_no_more_than_noise_also_in_a_sorted_log(pattern):
    found, _ = effect_in(study_with(**pattern).sort_values("cov_x"))
    assert abs(found.value - 1) < 2 * found.se < 0.1


def test_a_corner_is_placed_where_it_is_and_nowhere_in_noise():
    sample = normalised(Batch.from_log(one_decision(envs.Zivich(), 3000), Constant(1), gamma=0.9))
    generator = torch.Generator().manual_seed(0)
    columns, noise = torch.randn(3000, 5, generator=generator), torch.randn(3000, 1, generator=generator)
    pattern = ((columns[:, 1:2] - 0.3) * (columns[:, 4:5] + 0.2)).sign()
    ramps = fit_corners(columns, pattern - pattern.mean() + noise, sample, least_gain=0.005).ramps
    assert ramps.columns.tolist() == [1, 4]
    assert ramps.ends[0].tolist() == pytest.approx([0.3, -0.2], abs=0.02)
    assert len(fit_corners(columns, noise, sample, least_gain=0.005).ramps.columns) == 0


def test_what_episodes_keep_is_no_pattern():
    sample = normalised(Batch.from_log(envs.collect(envs.Process1d(), episodes=120, steps=12), Sigmoid(), gamma=0.9))
    generator, found = torch.Generator().manual_seed(0), 0
    for _ in range(20):
        columns, targets = torch.randn(120, 10, generator=generator)[sample.episode].split([8, 2], 1)
        found += len(fit_ramps(columns, targets, sample, least_gain=0.005).columns)
        found += len(fit_corners(columns, targets, sample, least_gain=0.005).ramps.columns)
    assert found <= 2


def test_a_ramp_is_found_at_a_jump_and_nowhere_in_noise():
    sample = normalised(Batch.from_log(one_decision(envs.Zivich(), 3000), Constant(1), gamma=0.9))
    generator = torch.Generator().manual_seed(0)
    columns, noise = torch.randn(3000, 5, generator=generator), torch.randn(3000, 1, generator=generator)
    jump = (columns[:, 3:4] > 0.4).float()
    ramps = fit_ramps(columns, jump - jump.mean() + noise / 2, sample, least_gain=0.005)
    assert set(ramps.columns.tolist()) == {3}
    assert ramps.ends[:, 0].tolist() == pytest.approx([0.4, 0.4], abs=0.15)
    assert len(fit_ramps(columns, noise, sample, least_gain=0.005).columns) == 0


@pytest.mark.parametrize("solver", ["linear", "deep_features"])
def test_a_long_tail_acts_linearly_also_beyond_the_training_range(solver):
    log = one_decision(envs.PastSpending())
    found, result = effect_in(log, solver)
    assert abs(found.value - 1) < 2.5 * found.se < 0.15

    largest = float(log.covariates["cov_0"].max())
    observation = torch.tensor([[0, 2 * largest], [0, 3 * largest]], dtype=torch.float64)
    values = result["treat"].bridges.value[0](observation, torch.tensor([[0.0, 1.0]] * 2).double()).sum(1)
    assert float(values[1] - values[0]) == pytest.approx(largest, rel=0.05)


def test_bridges_with_ramps_tails_and_forecasts_load_as_they_were(tmp_path):
    table = one_decision(envs.Jagged("corner"), 3000).to_frame()
    spending = np.random.default_rng(0).lognormal(sigma=1.5, size=len(table))
    log = poml.read_table(table.assign(cov_spending=spending, reward=table["reward"] + spending))
    result = poml.evaluate(log, Constant(1), baselines=False, folds=2)
    result.save(tmp_path)
    fitted, loaded = result[None].bridges, poml.Result.load(tmp_path)[None].bridges
    assert {"Ramps", "Corners", "Uncompressed", "AtForecast"} <= {type(part).__name__ for part in loaded.modules()}
    observation, proxy = fitted.inputs(log)
    pi = torch.tensor([0.0, 1.0]).double().expand(len(observation), 2)
    torch.testing.assert_close(loaded.value[0](observation, pi), fitted.value[0](observation, pi))
    torch.testing.assert_close(loaded.weight[0](proxy), fitted.weight[0](proxy))


def test_a_ramp_is_a_line_between_its_ends_and_flat_outside():
    ramps = Ramps(torch.tensor([1]), torch.tensor([[2.0], [4.0]]))
    assert ramps(torch.tensor([[9, 0.0], [9, 2.5], [9, 7]]))[:, 0].tolist() == [-1, -0.5, 1]


def test_where_two_stage_least_squares_is_right_and_precise_the_default_agrees():
    log = one_decision(envs.Zivich(), 4000)
    table = log.to_frame()
    regressors, instruments = (
        table[[name, "action", "cov_0"]].assign(one=1).astype(float) for name in ("obs_0", "proxy_0")
    )
    slopes = np.linalg.solve(instruments.T @ regressors, instruments.T @ table["reward"])
    found, _ = effect_in(log)
    assert abs(found.value - slopes[1]) < 1.5 * found.se < 0.15


@pytest.mark.long
def test_a_hidden_trait_that_never_changes_is_covered():
    logs = [envs.collect(envs.FixedTrait(), episodes=400, steps=15, seed=seed) for seed in range(10)]
    found = [poml.evaluate(log, Constant(1), gamma=0.9, baselines=False).estimates["po_dr"] for log in logs]
    assert sum(each.ci[0] <= 10 <= each.ci[1] for each in found) >= 9
    assert np.median([each.ci[1] - each.ci[0] for each in found]) < 6


def test_the_warm_up_learns_the_value_of_its_own_target():
    """The two targets' values differ by far more than the observation's noise biases either."""
    process, solver = envs.Process1d(sigma=0.2), poml.DeepFeatureSolver()
    log = envs.collect(process, episodes=600, steps=20)
    for policy in (Sigmoid(1), Sigmoid(-3)):
        train, reports = normalised(Batch.from_log(log, policy, gamma=0.8)), []
        context = replace(Context(), report=lambda step, scalars, reports=reports: reports.append(scalars))
        solver.warm_up(fixed_features(train, solver, len(train), context), train, context)
        learned = [scalars["observation/target_value"] for scalars in reports if "observation/target_value" in scalars]
        assert learned[-1] == pytest.approx(envs.true_value(process, policy, gamma=0.8).value, abs=0.6)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
@pytest.mark.parametrize("simulator", [envs.Jagged("month"), envs.PastSpending(), envs.FixedTrait()])
def test_a_gpu_gives_about_the_answer_of_the_cpu(simulator):
    log = envs.collect(simulator, episodes=2000, steps=simulator.horizon or 10)
    on_cpu, on_gpu = (
        poml.evaluate(log, Constant(1), gamma=0.9, device=name).estimates["po_dr"] for name in ("cpu", "cuda")
    )
    assert on_gpu.value == pytest.approx(on_cpu.value, abs=on_cpu.se)
