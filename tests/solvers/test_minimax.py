"""The one training loop: that it gives the answer, with any of its parts changed."""

import inspect
import re
import traceback
import weakref
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import poml
from poml import envs
from poml.adversaries import ExactAdversary, FeatureAdversary
from poml.losses import po_mql_loss, po_mwl_loss, residual, value_moment
from poml.policies import Constant, Sigmoid
from poml.solvers.sides import SIDES, VALUE, WEIGHT
from tests.helpers import QUICK, SMALL, fit_on_all, study_of, values

TRUTH, NAIVE = 12.498, 14.7
OPTIMIZERS = [kind for kind in vars(torch.optim).values() if getattr(kind, "__base__", None) is torch.optim.Optimizer]
OPTIMIZERS.append(torch.optim.AdamW)
REFUSED = {"SparseAdam": "gradients are dense", "Muon": "only supports 2D"}
LBFGS = partial(torch.optim.LBFGS, max_iter=1, max_eval=12, line_search_fn="strong_wolfe", tolerance_grad=0)


@pytest.fixture(scope="module")
def log():
    return envs.collect(envs.Process1d(), episodes=120, steps=10)


@pytest.fixture(scope="module")
def long_log():
    return envs.collect(envs.Process1d(), episodes=600, steps=30)


def trained_by(solver=SMALL, **trainer):
    return replace(solver, trainer=replace(solver.trainer, **trainer))


def run(log, solver, **options):
    return poml.evaluate(log, Sigmoid(), solver=solver, baselines=False, **{"folds": 2} | options)


def test_training_removes_the_confounding_and_one_step_leaves_it(long_log):
    trained, one_step = (run(long_log, trained_by(steps=steps)) for steps in (None, 1))
    assert np.abs(np.array(values(trained)) / TRUTH - 1).max() < 0.05
    assert trained.warnings == []
    assert min(values(one_step)) > (TRUTH + NAIVE) / 2


@pytest.mark.long
def test_the_minimax_losses_teach_the_hidden_layers_a_curve_that_frozen_ones_miss():
    """The confounder is a curve of the state. With no warm-up and no kernel features, only training can find it."""
    rng = np.random.default_rng(0)
    state = rng.uniform(-2, 2, 4000)
    confounder = 2 * np.cos(2 * state)
    action = 1 * (rng.logistic(size=len(state)) < confounder)
    reward = rng.normal(action + confounder, 0.3)
    observation, proxy = rng.normal(state, 0.15, (2, len(state)))
    log = poml.from_arrays(observations=observation, proxies=proxy, actions=action, rewards=reward)
    truth = 1 + confounder.mean()
    bias = reward[action == 1].mean() - truth

    def errors(frozen_steps):
        trainer = poml.Trainer(warm_up=0, steps=300, lr=0.03, frozen_steps=frozen_steps)
        solver = poml.NeuralSolver(features="linear", adversary="exact", network=poml.MLP(16), trainer=trainer)
        result = poml.evaluate(log, Constant(1), solver=solver, baselines=False, folds=1)
        return np.abs(np.array(values(result)) - truth)

    assert errors(frozen_steps=0).max() < bias / 4
    assert errors(frozen_steps=300).min() > bias / 2


@pytest.mark.long
def test_the_hidden_layers_of_both_bridges_move():
    process = envs.Stages(2)  # no straight line tells its stages apart
    log = envs.collect(process, episodes=500, steps=15)

    def hidden(solver):
        fits = fit_on_all(study_of(log, process.own_target(), process.gamma, share_labels=True), solver)[0]
        return [nn.utils.parameters_to_vector(fits[side, 0].hidden.parameters()) for side in SIDES]

    frozen = poml.NeuralSolver(trainer=poml.Trainer(steps=6, frozen_steps=6))
    warmed_up = hidden(poml.DeepFeatureSolver())
    for before, after in zip(warmed_up, hidden(poml.NeuralSolver()), strict=True):
        assert (after != before).float().mean() > 0.5
    for before, after in zip(warmed_up, hidden(frozen), strict=True):
        assert torch.equal(before, after)


@pytest.mark.parametrize("share_labels", [True, False])
@pytest.mark.long
def test_the_objectives_have_their_minimum_at_the_closed_form(log, share_labels):
    """The closed form is a second implementation. Frozen hidden layers leave both with the same features."""
    study = study_of(log, Sigmoid(), share_labels=share_labels)
    # The objectives are quadratic. A line search would stop at the rounding of their values.
    thorough = partial(torch.optim.LBFGS, max_iter=160, tolerance_grad=1e-9, tolerance_change=0)
    trained = fit_on_all(study, trained_by(optimizer=thorough, steps=4, frozen_steps=4))[1]
    solved = fit_on_all(study, poml.DeepFeatureSolver(network=SMALL.network, trainer=SMALL.trainer))[1]
    for side in SIDES:
        assert (trained[side] - solved[side]).std() < 0.002 * solved[side].std()


def test_minibatches_are_drawn_from_all_rows_and_hold_the_logs_own_columns(long_log):
    batches = []

    def loss(bridge, pair, adversary):
        if torch.is_grad_enabled():
            batches.append(pair.first)
        return po_mql_loss(bridge, pair, adversary)

    fit_on_all(study_of(long_log, Sigmoid()), replace(trained_by(steps=6, max_rows=1000), value_loss=loss))
    assert {len(batch) for batch in batches} == {3000}
    seen = torch.cat([batch.observation[batch.row, 0] for batch in batches[:6]])  # the others measure the gradient
    np.testing.assert_array_equal(np.sort(seen), np.sort(long_log.observations["obs_0"][long_log.action >= 0]))


def same_value_loss(*parts):
    return po_mql_loss(*parts)


def same_weight_loss(*parts):
    return po_mwl_loss(*parts)


@pytest.mark.parametrize(
    "change",
    [
        {"value_loss": same_value_loss},
        {"weight_loss": same_weight_loss},
        {"network": lambda inputs: SMALL.network(inputs)},
        {"trainer": poml.Trainer(steps=8, warm_up=40, batch_size=200, eval_every=5)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_part_that_does_the_same_gives_the_same_numbers(log, change, monkeypatch):
    solver = trained_by(QUICK, batch_size=200)
    rounding = 1e-6 if any("loss" in name for name in change) else 0  # a user's loss reads no table of features
    assert values(run(log, replace(solver, **change))) == pytest.approx(values(run(log, solver)), rel=rounding, abs=0)
    if rounding:
        monkeypatch.setattr("poml.solvers.features.containers.TABLE_BYTES", 0)
        assert values(run(log, replace(solver, **change))) == values(run(log, solver))


def test_minibatches_that_are_not_kept_give_the_same_numbers(log, monkeypatch):
    kept = values(run(log, trained_by(QUICK, batch_size=200)))
    monkeypatch.setattr("poml.solvers.training.batches.KEPT_BYTES", 0)
    assert values(run(log, trained_by(QUICK, batch_size=200))) == kept


def on_the_features(features, data, side):
    return (FeatureAdversary.for_value if side == "value" else FeatureAdversary.for_weight)(data, features)


@pytest.mark.long
def test_any_adversary_is_anchored_as_a_feature_adversary_is(log):
    def wrapped(*parts):
        adversary = on_the_features(*parts)
        return lambda first, second: adversary(first, second)

    first, second = (
        run(log, replace(trained_by(QUICK, batch_size=200), adversary=own)) for own in (on_the_features, wrapped)
    )
    assert values(first) == pytest.approx(values(second), rel=1e-4)
    too_long = replace(trained_by(QUICK, batch_size=200, max_rows=100), adversary=wrapped)
    assert "is not anchored" in run(log, too_long).data["notes"][-1]


def test_own_loss_and_adversary_are_the_ones_that_train(log):
    calls = []

    def loss(bridge, pair, adversary):
        calls.append(type(adversary))
        return 0 * po_mql_loss(bridge, pair, adversary)

    def adversary(features, data, side):
        return ExactAdversary.on((data.z if side == "value" else data.observation)[:200])

    result = run(log, replace(QUICK, value_loss=loss, adversary=adversary), workers=2)
    assert set(calls) == {ExactAdversary}
    curve = result[None].curves["estimates"]["po_mql"]
    assert curve[-1] == pytest.approx(curve[0]), "a zero loss moves nothing"
    assert "workers=2 was lowered to 1" in result.data["notes"][-1]


def test_a_learning_rate_changes_nothing_else():
    plain, faster = (poml.NeuralSolver(trainer=poml.Trainer(lr=lr)).to_dict(5000) for lr in (None, 0.01))
    assert faster == plain | {"trainer": plain["trainer"] | {"lr": 0.01}} != plain


@pytest.mark.parametrize("name", [kind.__name__ for kind in OPTIMIZERS])
def test_every_optimizer_of_torch_trains_or_says_why_not(log, name):
    def fitted():
        kind = LBFGS if name == "LBFGS" else getattr(torch.optim, name)  # with no line search, it may diverge
        solver = trained_by(steps=3, warm_up=0, optimizer=partial(kind, lr=1e-3))
        return fit_on_all(study_of(log, Sigmoid()), solver)[1]

    if name in REFUSED:
        with pytest.raises(poml.PomlError, match=REFUSED[name]):
            fitted()
    else:
        assert fitted()[WEIGHT].abs().max() > 0, "the weights start at 0"


def test_a_solved_last_layer_is_the_closed_form_however_short_the_training(log):
    solved = run(log, replace(trained_by(steps=1, frozen_steps=1), solve_last_layer=True))
    direct = run(log, poml.DeepFeatureSolver(network=SMALL.network, trainer=SMALL.trainer))
    assert values(solved) == pytest.approx(values(direct), rel=1e-3)
    assert solved[None].curves["stages"] == ["minimax", "minimax", "final"]
    assert direct[None].curves["axis"] == "folds scored"


def test_an_averaged_bridge_is_the_mean_of_those_at_the_last_points(log):
    study = study_of(log, Sigmoid())

    def outputs(**trainer):
        return fit_on_all(study, trained_by(schedule="constant", eval_every=2, **trainer))[1][VALUE]

    torch.testing.assert_close(outputs(steps=5, average_last=2), (outputs(steps=4) + outputs(steps=5)) / 2)


@pytest.mark.parametrize(
    ("solver", "advice"),
    [
        (trained_by(steps=1), "stopped short.*Raise trainer.steps"),
        (trained_by(steps=3), "stopped short.*Raise trainer.steps"),
        (trained_by(steps=20, lr=1e-4), "stopped short.*raise it"),
        (trained_by(steps=20, lr=1.0), "diverged.*Lower trainer.lr"),
        (replace(trained_by(steps=40, eval_every=4), lam=0), "still moving"),
        (replace(trained_by(steps=2), lam=0), "too short"),
    ],
    ids=["one step", "few steps", "low rate", "high rate", "no prior", "no prior, two steps"],
)
@pytest.mark.long
def test_a_failed_training_is_blamed_and_nothing_else(long_log, solver, advice):
    [warning] = run(long_log, solver).warnings
    assert warning.code == "not_converged"
    assert re.search(advice, warning.message)


@pytest.mark.long
def test_small_minibatches_converge(long_log):
    result = run(long_log, trained_by(batch_size=32))
    assert values(result) == pytest.approx([TRUTH] * 3, rel=0.05)
    assert result.warnings == []


@pytest.mark.parametrize("seed", [0, 11])  # on these logs, rounding alone can put the value moment 4 s.e. from 0
def test_rewards_that_are_all_the_same_are_no_failure_of_training(seed):
    log = envs.collect(envs.Process1d(), episodes=120, steps=10, seed=seed)
    result = run(log.to_frame().assign(reward=lambda table: 0 * table["reward"] + 1), SMALL)
    assert values(result) == pytest.approx([20] * 3)
    assert [warning.code for warning in result.warnings] == ["constant_reward"]


@pytest.mark.long
def test_a_scheduler_that_sets_one_rate_for_all_layers_still_trains_them(long_log):
    scheduler = partial(torch.optim.lr_scheduler.OneCycleLR, max_lr=0.01, total_steps=66, cycle_momentum=False)
    assert values(run(long_log, trained_by(scheduler=scheduler))) == pytest.approx([TRUTH] * 3, rel=0.05)


@pytest.mark.long
def test_lbfgs_trains_both_bridges_against_an_adversary_of_ones_own(long_log):
    solver = replace(trained_by(optimizer=LBFGS, steps=130), adversary=on_the_features)
    dr, mql, mwl = values(run(long_log, solver))
    assert [dr, mql] == pytest.approx([TRUTH] * 2, rel=0.03)
    assert mwl == pytest.approx(TRUTH, rel=0.05), "it starts 260% too high"


@pytest.mark.long
def test_a_horizon_whose_last_step_some_fold_does_not_reach(tmp_path):
    table = envs.collect(envs.Process1d(), episodes=60, steps=8).to_frame()
    table = table[(table["episode"] < 3) | (table["step"] <= 3)]
    result = run(table, QUICK, horizon=4, burn_in=1, folds=3, seed=1, tensorboard=tmp_path)
    assert result[None].curves["estimates"]["po_dr"][-1] == pytest.approx(result.estimates["po_dr"].value)


def test_a_loss_that_turns_nan_stops_the_run(log):
    for steps in (None, 20):
        with pytest.raises(poml.PomlError, match=r"loss turned NaN.*Lower trainer\.lr"):
            run(log, trained_by(steps=steps, lr=1e30, warm_up=0, batch_size=64))


@pytest.mark.parametrize(("lr", "is_lowered"), [(1.0, True), (1e-3, False)])
def test_training_goes_on_until_it_has_converged_and_lowers_a_rate_that_diverges(log, lr, is_lowered):
    usual, result = run(log, SMALL), run(log, trained_by(lr=lr))
    assert values(result) == pytest.approx(values(usual), abs=usual.estimates["po_dr"].se / 4)
    assert result.warnings == usual.warnings
    assert result[None].curves["steps"][-1] > usual[None].curves["steps"][-1]
    assert result[None].curves["stages"][-1] == "minimax"
    assert any("lowered its learning rate" in note for note in result.data["notes"]) == is_lowered


def test_a_baseline_that_does_not_converge_is_warned_of(log):
    def climbs_on_the_baseline(bridge, pair, adversary):
        return po_mwl_loss(bridge, pair, adversary) * (-1 if pair.first.observed else 1)

    solver = replace(trained_by(steps=20), weight_loss=climbs_on_the_baseline)
    for baselines in (False, True):
        result = poml.evaluate(log, Sigmoid(), solver=solver, baselines=baselines, folds=2)
        assert ("not_converged" in [warning.code for warning in result.warnings]) == baselines


def test_a_loss_with_other_moments_converges_too(long_log):
    def doubled(bridge, pair, adversary):
        moment = value_moment(pair.first, 2 * residual(pair.first, bridge(pair.first.observation, pair.first.pi)))
        return adversary(moment, moment) / 4

    usual, result = run(long_log, SMALL), run(long_log, replace(SMALL, value_loss=doubled))
    assert values(result) == pytest.approx(values(usual), abs=usual.estimates["po_dr"].se)
    assert result.warnings == []


def test_at_most_twelve_calls_lie_between_evaluate_and_a_loss(log):
    depths = []

    def loss(value, pair, adversary):
        callers = [frame.f_code for frame, _ in traceback.walk_stack(inspect.currentframe().f_back)]
        names = [code.co_name for code in callers if Path(poml.__file__).parent in Path(code.co_filename).parents]
        depths.append(names.index("evaluate"))
        return po_mql_loss(value, pair, adversary)

    poml.evaluate(log, Sigmoid(), solver=replace(QUICK, value_loss=loss), folds=2, baselines=False)
    assert 0 < max(depths) <= 12


def test_the_result_says_when_a_scheduler_replaced_the_schedule(log):
    def schedule_of(solver):
        return solver.to_dict(len(log))["trainer"]["schedule"]

    decay = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.9)
    assert [schedule_of(SMALL), schedule_of(trained_by(scheduler=decay))] == ["cosine", "your own"]


def test_minibatches_that_are_not_kept_are_freed(log, monkeypatch):
    monkeypatch.setattr("poml.solvers.training.batches.KEPT_BYTES", 0)
    minibatches = weakref.WeakSet()
    alive = []

    def counting_loss(bridge, pair, adversary):
        if torch.is_grad_enabled():  # the held-out batches stay, and need no gradient
            minibatches.add(pair.first)
            alive.append(len(minibatches))
        return po_mql_loss(bridge, pair, adversary)

    run(log, replace(trained_by(steps=8, batch_size=100), value_loss=counting_loss), folds=3, workers=1)
    assert len(alive) >= 3 * 8
    assert max(alive) == 1
