"""Heavy tails are compressed, and nothing else is touched."""

import numpy as np
import pandas as pd
import torch

import poml
from poml.bases.scaling import Scaler
from poml.policies import Constant


def columns(rows=4000):
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(4, rows))
    rare_flag, mostly_free = normal[1] > 2.5, np.exp(2 * normal[3]) * (rng.random(rows) < 0.2)
    skewed = np.where(rng.random(rows) < 0.1, np.nan, np.exp(2 * normal[2]))
    return torch.tensor(np.column_stack([normal[0], rare_flag, np.ones(rows), skewed, mostly_free]))


def test_only_heavy_tails_change_and_those_follow_the_formula():
    x = columns()
    plain, compressed = (Scaler.fit(x, compress=compress)(x) for compress in (False, True))
    assert torch.equal(plain[:, :3], compressed[:, :3])
    for column in (3, 4):
        centred = x[:, column].numpy() - np.nanquantile(x[:, column], 0.5, method="lower")
        scale = np.quantile(np.abs(centred)[np.abs(centred) > 0], 0.68, method="inverted_cdf")
        np.testing.assert_allclose(compressed[:, column], np.nan_to_num(3 * np.arcsinh(centred / scale / 3)))


def test_compression_does_not_depend_on_the_unit_and_clips_to_what_was_seen():
    x = columns()
    scaler = Scaler.fit(x, clip=True, compress=True)
    torch.testing.assert_close(scaler(x), Scaler.fit(1000 * x + 7, compress=True)(1000 * x + 7))
    torch.testing.assert_close(scaler(torch.full_like(x[:1], 1e9))[0], scaler(x).amax(0))


def test_a_skewed_sensor_removes_the_confounding_and_its_bridges_load(tmp_path):
    rng, rows = np.random.default_rng(0), 4000
    u, w, z, e = rng.normal(size=(4, rows))
    action = 1 * (rng.logistic(size=rows) < 2 * u)
    readings = {"obs_w": np.exp(2 * (u + w / 2)), "proxy_z": np.exp(2 * (u + z / 2))}
    log = poml.read_table(pd.DataFrame({"action": action, "reward": action + u + e / 2, **readings}))
    result, plain = (
        poml.evaluate(log, Constant(1), solver=poml.LinearSolver(compress_tails=compress), baselines=False)
        for compress in (None, False)
    )
    errors = [abs(each.estimates["po_dr"].value - 1) for each in (result, plain)]
    assert errors[0] < 0.1 < errors[1]
    result.save(tmp_path)
    kept, loaded = result[None].bridges, poml.Result.load(tmp_path)[None].bridges
    proxy = kept.inputs(log)[1]
    assert torch.equal(kept.weight[0](proxy), loaded.weight[0](proxy))
