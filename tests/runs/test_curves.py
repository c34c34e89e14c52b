"""What a user reads in TensorBoard."""

from dataclasses import replace

import pytest
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import poml
from poml import envs
from poml.policies import Constant, Sigmoid
from poml.runs.board import open_board
from poml.runs.folder import Run
from tests.helpers import QUICK

ESTIMATORS = ("po_dr", "po_mql", "po_mwl")


@pytest.fixture(scope="module")
def log():
    return envs.collect(envs.Process1d(), episodes=70, steps=10)


def events_in(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "images": 0}).Reload()


def curves_in(folder):
    events = events_in(folder)
    return {tag: [point.value for point in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"horizon": 2, "burn_in": 1}], ids=["stationary", "horizon"])
def test_a_small_run_has_thirty_new_points_on_each_curve_and_pictures(log, tmp_path, options):
    result = poml.evaluate(log, Sigmoid(), tensorboard=tmp_path, baselines=False, folds=2, **options)
    curves = curves_in(tmp_path)
    main = [tag for tag in curves if tag.startswith("estimat")]
    assert len(main) == 7
    for tag in main:
        if tag == "estimate/po_mql" and "horizon" in options:  # one bridge, which settles to all digits of float32
            assert (len(curves[tag]), len(set(curves[tag][:16]))) == (len(curves["estimate/po_dr"]) + 33, 16)
        else:
            assert len(set(curves[tag])) >= 30, tag
    for name in ESTIMATORS:
        line = result[None].curves["estimates"][name]
        is_complete = name == "po_mql" and "horizon" in options  # its bridges train before the weight bridges
        assert len(set(line)) == (1 if is_complete else len(line))
        assert curves[f"estimate/{name}"][-len(line) if is_complete else 0 :] == pytest.approx(line)
    for role in ("observation", "proxy"):
        assert len(curves[f"warm_up/fold1/{role}/train"]) == 15 * len(curves[f"warm_up/fold1/{role}/held_out"]) > 0
    for side in ("value", "weight"):
        assert len({image.encoded_image_string for image in events_in(tmp_path).Images(f"bridge/{side}")}) == 6


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (QUICK, {}),
        (QUICK, {"folds": 1}),
        (QUICK, {"repeats": 2}),
        (QUICK, {"horizon": 3, "burn_in": 1}),
        (replace(QUICK, intercept=False), {"step_decay": 0.8}),
        (replace(QUICK, adversary="exact", positive_weights=True, trainer=poml.Trainer(steps=6, average_last=3)), {}),
    ],
    ids=["plain", "one fold", "repeats", "horizon", "step weights", "the paper's"],
)
def test_the_result_is_the_last_point_that_training_measured(log, solver, options):
    weighted = log.to_frame().assign(share=lambda table: 1 + table["episode"] % 3)
    policies = {"soft": Sigmoid(), "always": Constant(1)}
    result = poml.evaluate(weighted, policies, solver=solver, baselines=False, weight="share", **options)
    for each in result.policies.values():
        assert set(each.curves["stages"]) == {"minimax"}
        for name in ESTIMATORS:
            assert each.curves["estimates"][name][-1] == pytest.approx(each.estimates[name].value, rel=1e-6)


def test_a_point_of_the_curve_is_the_estimate_of_a_run_that_ends_there(log):
    def run(steps):
        solver = replace(QUICK, trainer=poml.Trainer(steps=steps, warm_up=0, schedule="constant"))
        return poml.evaluate(log, Sigmoid(), solver=solver, baselines=False)

    curves = run(5)[None].curves["estimates"]
    for name, estimate in run(2).estimates.items():
        assert curves[name][2] == pytest.approx(estimate.value, rel=1e-6)
        assert curves[name][2] != pytest.approx(curves[name][-1], rel=1e-5)


def test_a_very_long_log_is_watched_in_part_and_its_curves_still_end_at_the_result(log, monkeypatch):
    monkeypatch.setattr("poml.estimation.fitting.watching.WATCHED_ROWS", 100)
    result = poml.evaluate(log, Sigmoid(), solver=QUICK, baselines=False)
    assert result[None].curves["stages"][-2:] == ["minimax", "final"]
    assert result[None].curves["estimates"]["po_dr"][-1] == pytest.approx(result.estimates["po_dr"].value)


@pytest.mark.parametrize(("number", "columns", "pictures"), [(3, 2, 2), (0, 8, 0)])
def test_only_an_observation_of_one_or_two_columns_is_drawn(tmp_path, number, columns, pictures):
    log = envs.collect(envs.Stages(number), episodes=40, steps=5)
    assert log.observations.shape[1] == columns
    solver = replace(QUICK, trainer=poml.Trainer(steps=1, warm_up=0))
    poml.evaluate(log, Constant(0), solver=solver, baselines=False, folds=2, tensorboard=tmp_path)
    assert len(events_in(tmp_path).Tags()["images"]) == pictures


def test_an_open_tensorboard_follows_a_resumed_run(tmp_path):
    reader = plugin_event_accumulator.EventAccumulator(str(tmp_path))
    for value in (1.0, 2.0):
        with open_board(Run(tmp_path), {"target": None}, "") as board:
            board.record("proximal", 0, {"estimate/po_dr": value})
        for number, path in enumerate(sorted(tmp_path.iterdir(), key=lambda path: path.stat().st_size)):
            path.rename(tmp_path / f"events.out.tfevents.{number}.poml")  # real names go by the second
        reader.Reload()
    assert [event.tensor_proto.float_val for event in reader.Tensors("estimate/po_dr")] == [[2.0]]
