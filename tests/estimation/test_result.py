import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import poml
from poml import envs
from poml.data.design import Design
from poml.estimation.inference.scores import BLOCKS, Slack
from poml.io.grid import digits
from poml.policies import Constant, Function, Lookup, Sigmoid
from tests.helpers import QUICK, SMALL, table_of, values
from tests.ranking import PROCESS, TARGETS

STORED = Path(__file__).parents[1] / "stored" / "format1"


@pytest.fixture(scope="module")
def log():
    return envs.collect(PROCESS, episodes=2000, steps=30, seed=0)


@pytest.fixture(scope="module")
def result(log):
    return poml.evaluate(log, TARGETS, solver="linear", level=0.9, null_value=5.0)


@pytest.mark.long
def test_the_ranking_is_right_where_the_naive_one_is_wrong(result):
    right = sorted(TARGETS, key=lambda name: -envs.true_value(PROCESS, TARGETS[name]).value)
    assert result.ranking == right != sorted(right, key=lambda name: -result[name].estimates["dr"].value)
    assert list(result.to_frame()["policy"].unique()) == [*right, "logged"]
    assert result.confounding(right[0]).p_value < 1e-3


def test_intervals_and_tests_are_paired_t_tests_with_the_bridges_error_added(result):
    first, second = result.ranking[:2]

    def widened(name):
        scores, factor = result[name].scores["po_dr"], result[name].diagnostics["identification"]["po_dr"]["widening"]
        return scores.mean() + factor * (scores - scores.mean()), factor * result[name].errors["po_dr"][0]

    (scores, errors), others = widened(first), {second: widened(second)}
    for other, (theirs, their_errors) in (others | {"logged": (result.logged_returns, 0), 5.0: (5.0, 0)}).items():
        gaps, moved, ours = scores - theirs, errors - their_errors, result.difference(first, other)
        blocks = [(gaps - gaps.mean())[block::BLOCKS].sum() / len(gaps) for block in range(BLOCKS)]
        se, student = (
            (stats.sem(gaps) ** 2 + max(moved @ moved + 2 * moved[:BLOCKS] @ blocks, 0)) ** 0.5,
            stats.t(len(gaps) - 1),
        )
        slack = result[first].slack() - (result[other].slack() if other == second else Slack())
        ends = gaps.mean() + se * student.ppf([0.05, 0.95]) + [-slack.below, slack.above]
        expected = (*ends, 2 * student.sf(max(ours.value - slack.below, -ours.value - slack.above, 0) / se))
        assert (*ours.ci, ours.p_value) == pytest.approx(expected)
    assert result.to_dict()["policies"][first]["tests"]["null_value"] == result.difference(first, 5.0).to_dict()


@pytest.mark.long
def test_a_policy_gets_the_same_estimate_alone_or_among_others(log, result):
    assert poml.evaluate(log, TARGETS["if 1"], solver="linear", level=0.9).estimates == result["if 1"].estimates


def test_the_logged_return_is_plain_for_whole_episodes_and_completed_for_cut_ones():
    log = envs.collect(envs.time_varying(stop=0.3), episodes=200, steps=200)
    returns = poml.evaluate(log, Constant(), solver="linear", baselines=False).logged_returns
    assert returns == pytest.approx(np.bincount(log.episode, 0.95**log.step * log.reward))
    cut = poml.evaluate(
        envs.collect(envs.binary(), episodes=2000, steps=10), Constant(), solver="linear", baselines=False
    )
    assert cut.logged.value == pytest.approx(0.375 / 0.05, rel=0.05)


def test_nothing_of_a_fold_reaches_its_own_bridges():
    table = table_of(envs.Process1d(), Sigmoid(), episodes=150, steps=6).assign(cov_site=lambda t: t["episode"] % 70)
    own = Design.of(poml.read_table(table)).folds(3, 0)[table["episode"]] == 0
    changed = table.assign(obs_0=table["obs_0"] * (1 + 2 * own), reward=table["reward"] + 5 * own)
    before, after = (
        poml.evaluate(each, solver=QUICK, baselines=False, categorical=["cov_site"])[None].bridges
        for each in (table, changed)
    )
    assert before.layouts[0] == after.layouts[0]
    for side in ("value", "weight"):
        old, new = (
            [torch.cat([x.flatten() for x in fold.state_dict().values()]) for fold in getattr(each, side)[0].members]
            for each in (before, after)
        )
        assert torch.equal(old[0], new[0])
        assert not torch.equal(old[1], new[1])


def test_repeats_average_over_new_splits():
    log = envs.collect(envs.Process1d(), episodes=90, steps=20)
    once, twice = (poml.evaluate(log, Sigmoid(), solver="linear", baselines=False, repeats=n) for n in (1, 2))
    assert 0 < abs(values(once)[0] - values(twice)[0]) < 2 * once.estimates["po_dr"].se
    assert len(twice[None].bridges.value[0].members) == 6
    # A new split brings no new data. Scores that were taken as independent would shrink the error to 1/√2.
    assert twice.estimates["po_dr"].se == pytest.approx(once.estimates["po_dr"].se, rel=0.15)


@pytest.mark.parametrize("solver", ["linear", QUICK])
def test_save_load_and_call_the_bridges_on_new_data(solver, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = table_of(envs.Process1d(), Sigmoid(), episodes=90, steps=20).assign(
        cov_site=lambda t: np.where(t["episode"] % 2, "north", "south")
    )
    result = poml.evaluate(table, solver=solver, folds=1)
    assert not list(tmp_path.iterdir()), "evaluating writes no file"
    result.save("saved")
    with pytest.raises(poml.PomlError, match="already holds a result"):
        result.save("saved")
    loaded = poml.Result.load("saved")
    assert (loaded.to_dict(), str(loaded)) == (result.to_dict(), str(result))
    assert [label.get_text() for label in loaded.plot().axes[0].get_yticklabels()][:2] == ["PO-DR", "PO-MQL"]
    south = table[table["cov_site"] == "south"]
    bridges, first = loaded[None].bridges, (south["step"] == 0).to_numpy(copy=True)
    observation, _ = bridges.inputs(poml.read_table(south))
    start = bridges.value[0](observation, torch.tensor(south[["prob_0", "prob_1"]].to_numpy(copy=True)))[first].sum(1)
    whole = poml.read_table(table)
    everyone = (
        result[None]
        .bridges.value[0](bridges.inputs(whole)[0], torch.tensor(table[["prob_0", "prob_1"]].to_numpy(copy=True)))[
            whole.step == 0
        ]
        .sum(1)
    )
    torch.testing.assert_close(start, everyone[::2], rtol=1e-5, atol=1e-4)
    assert everyone.mean().item() == pytest.approx(result.estimates["po_mql"].value, rel=1e-5)


@pytest.mark.parametrize("name", ["neural", "linear", "../format2/neural", "../format3/neural", "../format4/neural"])
def test_earlier_formats_open_whole(name):
    """These folders are never regenerated: they stand for what users have stored."""
    result = poml.Result.load(STORED / name)
    stored = json.loads((STORED / name / "result.json").read_text())
    assert result[None].scores["po_dr"].mean() == pytest.approx(stored["estimates"]["po_dr"]["value"])
    log, bridges = poml.read_table(STORED / "log.csv"), result[None].bridges
    observation, proxy = bridges.inputs(log)
    start = bridges.value[0](observation, torch.tensor(Sigmoid().probabilities(log).to_numpy()))[log.step == 0].sum(1)
    assert start.mean().item() == pytest.approx(stored["estimates"]["po_mql"]["value"], rel=1e-4)
    weights = bridges.weight[0](proxy)[np.flatnonzero(log.action >= 0), log.action[log.action >= 0]]
    assert np.quantile(weights.detach(), 0.999) == pytest.approx(
        stored["policies"]["target"]["weights"]["edges"][-1], rel=1e-3
    )


def test_stored_bridges_with_shared_labels_and_embedded_sites_give_the_outputs_that_they_gave():
    folder = STORED.with_name("format4")
    result, log = poml.Result.load(folder / "labels"), poml.read_table(folder / "labels.csv", cluster="ward")
    bridges, stored = result["three"].bridges, json.loads((folder / "labels/result.json").read_text())
    observation, proxy = bridges.inputs(log)
    values = bridges.value[0](observation, torch.eye(10).double()[3].expand(len(log), -1))
    found = [values.sum().item(), bridges.weight[0](proxy).square().sum().item()]
    assert found == pytest.approx([-2.0770719, 58975.829], rel=1e-4)
    [pair] = stored["differences"]
    assert result.difference(pair["first"], pair["second"]).ci == pytest.approx(pair["ci"])


def test_a_newer_format_is_refused(tmp_path):
    shutil.copytree(STORED / "linear", tmp_path / "run")
    (tmp_path / "run" / "result.json").write_text('{"format": 2}')
    with pytest.raises(poml.PomlError, match=r"format 2.*Upgrade poml"):
        poml.Result.load(tmp_path / "run")


@pytest.mark.parametrize("env", [envs.tabular_bandit(), envs.ContinuousBandit()])
@pytest.mark.parametrize("solver", ["linear", SMALL])
@pytest.mark.long
def test_two_constant_policies_give_a_treatment_effect(env, solver):
    table = envs.collect(env, episodes=8000).to_frame().drop(columns=["episode", "step", "terminated"])
    result = poml.evaluate(table, {"treat": Constant(1), "leave": Constant(0)}, solver=solver)
    truth = np.subtract(*(envs.true_value(env, Constant(action), horizon=1).value for action in (1, 0)))
    effect = result.difference("treat", "leave")
    assert abs(effect.value - truth) < 3 * effect.se < 0.4
    assert result["treat"].estimates["dr"].value - result["leave"].estimates["dr"].value < truth - 0.4


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (Constant(), {"horizon": 2}, "first step has no proxy.*burn_in=1.*first_action_unconfounded"),
        (Constant(), {"horizon": 9, "burn_in": 1}, "longer than the log.*has 4 steps"),
        (Constant(), {"gamma": 1}, "gamma=1 and no horizon"),
        (Constant(), {"proxy": poml.Proxy(lags="all")}, "needs a horizon"),
        (Constant(), {"proxy": poml.Proxy(lags=0)}, "proxy is empty"),
        (
            Constant(memory=1),
            {"burn_in": 1, "proxy": poml.Proxy(1, ["observation", "action"])},
            "reads the whole proxy",
        ),
        (
            Constant(memory="all"),
            {"burn_in": 1, "horizon": 3, "proxy": poml.Proxy("all", ["observation"])},
            "reads the whole proxy",
        ),
        (Constant(), {"gamma": 1.5}, "gamma is 1.5"),
        (Constant(), {"solver": "tree"}, "choose one of neural, linear"),
        (Constant(), {"device": "abacus"}, "device=abacus cannot be used"),
        ({"logged": Lookup([0, 1])}, {}, "stands for the logged policy"),
        (Function(lambda o: o[:3, 0]), {}, "returned shape"),
    ],
)
def test_refusals_say_why(policy, options, message):
    with pytest.raises(poml.PomlError, match=message):
        poml.evaluate(envs.collect(envs.binary(), episodes=20, steps=5), policy, **options)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (12.49812, 0.0431, "12.498"),
        (12.49812, 0.0997, "12.50"),
        (1234567.0, 4321.0, "1234600"),
        (-0.0004, 0.3, "0.00"),
        (1.234567e-9, 2.1e-11, "1.235e-09"),
        (5.0, 0.0, "5"),
        (-9.999999999999991, 4.4e-7, "-10"),
        (1.8e-15, 4.4e-7, "0"),
        (1234567.891, 0.25, "1234567.9"),
    ],
)
def test_a_value_has_the_digits_that_its_error_supports(value, error, text):
    assert digits(value, error) == text


def test_a_log_whose_rewards_are_all_equal_prints_ordinary_numbers():
    table = poml.envs.collect(poml.envs.Process1d(), episodes=200, steps=20).to_frame()
    result = poml.evaluate(table.assign(reward=0 * table["reward"] - 0.5), poml.policies.Constant(), solver="linear")
    assert str(result.estimates["po_dr"]) == "-10 [-10, -9.9762]"
    assert "e+0" not in str(result)


def test_a_notebook_shows_tables_and_warnings_with_users_text_escaped():
    log = poml.envs.collect(poml.envs.Process1d(), episodes=30, steps=5)
    page = poml.evaluate(log, {"<b>": poml.policies.Constant("<i>")}, solver="linear", baselines=False)._repr_html_()
    assert all(part in page for part in ("<table>", "Warning poor_overlap (&lt;b&gt;)", "&lt;i&gt;"))
    assert "<b>" not in page
    assert "<i>" not in page
