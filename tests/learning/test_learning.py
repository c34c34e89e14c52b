"""Policy learning on a bandit whose best rule is known: treating adds x, and the staff treat the sick."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import poml
from poml import envs
from poml.learning.classes import smoother
from poml.learning.tree import Examples, Tree
from poml.policies import Constant, Lookup

QUICK = {"solver": "linear"}


def clinic(rows=4000, seed=0, effect=lambda sick, x: x):
    rng = np.random.default_rng(seed)
    sick, x = rng.normal(size=(2, rows))
    treated = rng.random(rows) < 0.1 + 0.8 * expit(3 * sick)
    columns = {"cov_x": x, "cov_ward": rng.choice(["east", "west"], rows), "action": np.where(treated, "treat", "wait")}
    signs = {"obs_sign": rng.normal(sick, 0.8), "proxy_sign": rng.normal(sick, 0.8)}
    return pd.DataFrame(columns | signs | {"reward": rng.normal(treated * effect(sick, x) - 2 * sick, 0.5)})


def worth(policy, cost=0.0):
    new = clinic(20_000, 1)
    return float(np.mean((policy.predict(new) == "treat") * (new["cov_x"] - cost)))


@pytest.fixture(scope="module")
def found():
    return poml.learn(clinic(), "tree", depth=2, **QUICK)


@pytest.mark.parametrize("kind", ["tree", "linear", "network", lambda inputs: torch.nn.Linear(inputs, 4)])
def test_each_class_nears_the_best_rule_and_states_its_value(kind, tmp_path):
    found = poml.learn(clinic(), kind, **QUICK)
    estimate = found.result["learned"].estimates["po_dr"]
    assert worth(found.policy) > 0.36  # the best earns E max(x, 0) = 0.399
    assert worth(found.naive) < 0.3
    assert abs(estimate.value - worth(found.policy)) < 3 * estimate.se < 0.36, "it tells that gain from none"
    assert found.improves
    found.save(tmp_path)
    loaded = poml.load_policy(tmp_path, network=kind if callable(kind) else None)
    assert (loaded.predict(clinic(200, 2)) == found.policy.predict(clinic(200, 2))).all()


@pytest.mark.long
def test_the_episodes_that_value_a_policy_do_not_shape_it(tmp_path):
    changed = clinic().assign(episode=range(4000), step=0, terminated=1)
    found = poml.learn(changed, "tree", depth=2, horizon=1, **QUICK)
    found.result.save(tmp_path)
    held_out = pd.read_parquet(tmp_path / "scores.parquet").iloc[:, 0].astype(int)
    assert len(held_out) == 1000
    changed.loc[held_out.to_numpy(), "reward"] *= -1
    assert repr(poml.learn(changed, "tree", depth=2, horizon=1, **QUICK).policy) == repr(found.policy)


def test_with_nothing_to_gain_it_says_to_keep_the_practice():
    table = clinic()
    table["reward"] -= (table["action"] == "treat") * table["cov_x"]
    found = poml.learn(table, "linear", **QUICK)
    assert not found.improves
    assert repr(found).startswith("Keep the present practice")


@pytest.mark.long
@pytest.mark.parametrize("kind", ["tree", "linear"])
def test_costs_budgets_and_contraindications(kind):
    new = clinic(20_000, 1)
    dear = poml.learn(clinic(), kind, cost={"treat": 1.0}, **QUICK).policy
    assert worth(dear, 1.0) > 0.05  # the best earns 0.083, and ignoring the cost −0.10
    capped = poml.learn(clinic(), kind, budget={"treat": 0.2}, **QUICK).policy
    assert (capped.predict(new) == "treat").mean() <= 0.205
    assert worth(capped) > 0.18  # the best earns 0.28, and a lottery 0

    def barred(table):
        table = table.assign(ok_wait=True, ok_treat=table["cov_ward"] == "east")
        return table.assign(action=table["action"].where(table["ok_treat"], "wait"))

    safe = poml.learn(barred(clinic()), kind, allowed="ok_", **QUICK).policy.predict(barred(new))
    assert set(safe[new["cov_ward"] == "west"]) == {"wait"}
    assert (safe == "treat").mean() > 0.1


@pytest.mark.parametrize("helps_the_sick", [True, False])
def test_a_policy_that_reads_the_staff_learns_what_only_they_saw(helps_the_sick):
    """No covariate shows who is sick, but the staff's choice does. The best rule follows it, or does the opposite."""
    slope = 1.5 if helps_the_sick else -1.5
    table = clinic(effect=lambda sick, x: slope * sick)
    best = (table["action"] == "treat") == helps_the_sick
    options = {"reads": ["cov_x"], "depth": 1, "baselines": False, **QUICK}
    policy = poml.learn(table, "tree", reads_action=True, **options).policy
    blind = poml.learn(table, "tree", **options).policy
    assert ((policy.predict(table) == "treat") == best).all()
    assert ((blind.predict(table) == "treat") == best).mean() < 0.55
    with pytest.raises(poml.PomlError, match="action"):
        policy.predict(table.drop(columns="action"))


def test_the_leaves_add_up(found):
    leaves = found.result.data["learning"]["leaves"]
    assert sum(leaf["share"] for leaf in leaves) == pytest.approx(1)
    gained, lead = sum(leaf["share"] * leaf["gain"]["value"] for leaf in leaves), found.result.difference("learned")
    assert abs(gained - lead.value) < 2 * lead.se < 0.2


def test_new_rows(found):
    new = clinic(50, 3)
    assert (found.policy.predict_proba(new).idxmax(axis=1) == found.policy.predict(new)).all()
    with pytest.raises(poml.PomlError, match="cov_x"):
        found.policy.predict(new.drop(columns="cov_x"))


def test_a_tree_of_one_split_is_the_best_of_all_splits():
    x = torch.randint(5, (400, 3), generator=torch.manual_seed(0)).numpy()
    scores, is_open = torch.randn(400, 2).double().numpy(), np.ones((400, 2), bool)
    scores[:, 1] += x[:, 1] - 2.5
    seen = pd.DataFrame(x, columns=list("abc"))
    chosen = Tree.fit(Examples(seen, scores, is_open, np.full(400, 1 / 400)), 1).scores(seen).argmax(1)
    sides = (x[:, column] > cut for column, cut in itertools.product(range(3), range(4)))
    best = max(scores[side].sum(0).max() + scores[~side].sum(0).max() for side in sides)
    assert scores[np.arange(400), chosen].sum() == pytest.approx(best)


@pytest.mark.long
@pytest.mark.parametrize("task", [{"gamma": 0.95}, {"gamma": 1, "horizon": 3, "burn_in": 1}])
def test_over_time_it_finds_the_best_table(task):
    process = envs.noisy_obs()
    log = envs.collect(process, episodes=4000, steps=4, burn_in=task.get("burn_in", 0))
    found = poml.learn(log, "linear", baselines=False, **task, **QUICK)
    values = [
        envs.true_value(process, Lookup(list(each)), **task).value for each in itertools.product((0, 1), repeat=3)
    ]
    assert envs.true_value(process, found.policy, **task).value == pytest.approx(max(values))


@pytest.mark.long
def test_a_learned_dose_beats_the_best_fixed_one():
    process = envs.Dosing(once=True)
    found = poml.learn(envs.collect(process, episodes=4000), "linear", baselines=False, **QUICK)
    estimate, truth = found.result["learned"].estimates["po_dr"], envs.true_value(process, found.policy, horizon=1)
    best_fixed = envs.true_value(process, Constant(5.0), horizon=1).value
    # The best rule of the two readings earns 2.93, and the best fixed dose 2.8.
    assert truth.value - 3 * truth.se > best_fixed == pytest.approx(2.8)
    assert abs(estimate.value - truth.value) < 3 * estimate.se < 0.3 * truth.value


@pytest.mark.long
def test_the_commands(cli, found):
    clinic().to_csv("log.csv", index=False)
    table = ["data=table", "data.path=log.csv", "solver=linear"]
    code, out, _ = cli("learn", *table, "learner.depth=2", "hydra.run.dir=run")
    assert code == 0
    assert out.startswith("The learned policy beats the present practice")
    assert cli("apply", "run", "log.csv")[1].split() == ["advised_action", *found.policy.predict(clinic())]
    assert cli("report", "run")[0] == 0
    assert Path("run/report/tree.png").exists()
    assert cli("train", *table, "policy=learned", "policy.path=run", "hydra.run.dir=again")[0] == 0
    assert abs(poml.Result.load("again").estimates["po_dr"].value - worth(found.policy)) < 0.15


@pytest.mark.long
def test_a_sweep_of_learners_is_resumed_as_one(cli):
    words = ["env=regimes", "env.episodes=400", "env.rollouts=500", "solver=linear", "learner.kind=tree,linear"]
    assert cli("learn", "-m", *words, "hydra.sweep.dir=sweep")[0] == 0
    path = Path("sweep/1_kind=linear/result.json")
    before = json.loads(path.read_text())
    path.unlink()
    assert cli("resume", "sweep")[0] == cli("report", "sweep")[0] == 0
    assert before["truth"]
    assert json.loads(path.read_text())["estimates"] == before["estimates"]


@pytest.mark.parametrize(("noise", "slope"), [(0, -1), (1000, 2)])
def test_scores_overrule_their_centre_unless_they_are_noise(noise, slope):
    x, errors = torch.randn(2, 2000, 1, generator=torch.Generator().manual_seed(0)).double()
    errors = errors - x * (x.T @ errors) / (x.T @ x)
    smooth = smoother(x, torch.full((2000,), 1 / 2000).double(), curved=False)(noise * errors - x, 2 * x)
    assert float(smooth(torch.tensor([[0.0], [1.0]])).diff(dim=0)) == pytest.approx(slope, abs=0.3)
