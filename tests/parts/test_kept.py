from dataclasses import replace

import numpy as np
import pytest
import torch

import poml
from poml import envs
from poml.adversaries import kernel_features
from poml.bases.chunks import take
from poml.bases.kept import FeatureTables, KeptBasis
from poml.data.blocks import side_by_side
from poml.policies import Sigmoid
from tests.helpers import QUICK, values


def test_kept_features_are_those_of_the_rows_that_were_taken():
    matrix = torch.randn(50, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    basis = kernel_features(matrix, count=8)
    kept = KeptBasis(FeatureTables(basis, matrix), None)
    rows = take(take(matrix, torch.arange(10, 40)), torch.tensor([7, 0, 7, 21]))
    of_another_matrix = take(matrix + 1, torch.tensor([17, 10, 17, 31]))
    for x in (rows, of_another_matrix, rows.clone(), rows):
        assert torch.allclose(kept(x), basis(x), atol=1e-4)


def test_rows_that_were_changed_in_place_get_new_features():
    matrix = torch.randn(50, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    basis = kernel_features(matrix, count=8)
    kept = KeptBasis(FeatureTables(basis, matrix), None)
    rows = take(matrix, torch.arange(10, 40))
    before = kept(rows)
    rows[:, 0].clamp_(-0.1, 0.1)
    assert not torch.allclose(basis(rows), before, atol=0.1)
    for x in (rows, take(rows, torch.arange(5))):
        assert torch.allclose(kept(x), basis(x), atol=1e-4)


@pytest.mark.parametrize("solver", [poml.LinearSolver(), QUICK])
def test_a_log_too_large_for_tables_and_float64_gets_the_same_answer(solver, monkeypatch):
    log = envs.collect(envs.Process1d(), episodes=200, steps=20)
    small = poml.evaluate(log, Sigmoid(), solver=solver, folds=2)
    monkeypatch.setattr("poml.bases.kept.TABLE_BYTES", 0)
    monkeypatch.setattr("poml.solvers.neural.KEPT_BYTES", 0)
    monkeypatch.setattr("poml.data.roles.ROUNDED_CELLS", 0)
    large = poml.evaluate(log, Sigmoid(), solver=solver, folds=2)
    assert values(large) != values(small)
    assert values(large) == pytest.approx(values(small), rel=1e-3)


def test_your_own_loss_gets_float64_however_large_the_log(monkeypatch):
    monkeypatch.setattr("poml.data.roles.ROUNDED_CELLS", 0)
    types = set()

    def loss(value, pair, adversary):
        types.update((pair.first.observation.dtype, pair.first.proxy.dtype))
        return poml.losses.po_mql_loss(value, pair, adversary)

    log = envs.collect(envs.Process1d(), episodes=50, steps=10)
    poml.evaluate(log, Sigmoid(), solver=replace(QUICK, value_loss=loss), folds=1, baselines=False)
    assert types == {torch.float64}


@pytest.mark.parametrize(
    ("offset", "scale", "expected"), [(0, 1, np.float32), (1.7e9, 1, float), (0, 1e60, float), (0, 1e-60, float)]
)
def test_a_matrix_is_rounded_only_where_no_column_is_blurred(offset, scale, expected):
    columns = np.random.default_rng(0).normal(size=(500, 2))
    columns[:, 1] = offset + scale * columns[:, 1]
    columns[3] = np.nan
    with np.errstate(over="raise"):
        assert side_by_side([columns, columns > 0], may_round=True).dtype == expected
