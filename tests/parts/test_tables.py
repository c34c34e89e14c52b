from dataclasses import replace

import numpy as np
import pytest
import torch

import poml
from poml import envs
from poml.adversaries import kernel_features
from poml.bases.tables import TableBasis, table_of
from poml.data.blocks import side_by_side
from poml.policies import Sigmoid
from tests.helpers import QUICK, values


def test_a_table_gives_the_features_of_its_rows_and_a_new_last_map_reads_the_columns():
    matrix = torch.randn(50, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    basis, rows = kernel_features(matrix, count=8), torch.tensor([7, 0, 7, 21])
    table = table_of(basis, matrix, with_scaled=True)
    other_map = torch.nn.Linear(3, basis.widths[-1])
    for tabled in (TableBasis(basis), TableBasis(basis).with_last_map(other_map).over(None)):
        maps = [*tabled.maps[:-1], lambda x, tabled=tabled: tabled.maps[-1](x.float())]
        scaled = basis.scaler(matrix[rows])
        expected = torch.cat([torch.ones(4, 1), *(each(scaled).float() for each in maps)], 1)
        torch.testing.assert_close(tabled.at(table, rows), expected, atol=1e-4, rtol=0)
        torch.testing.assert_close(tabled(table[rows]), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("solver", [poml.LinearSolver(), QUICK])
def test_a_log_too_large_for_tables_and_float64_gets_the_same_answer(solver, monkeypatch):
    log = envs.collect(envs.Process1d(), episodes=200, steps=20)
    small = poml.evaluate(log, Sigmoid(), solver=solver, folds=2)
    monkeypatch.setattr("poml.solvers.features.containers.TABLE_BYTES", 0)
    monkeypatch.setattr("poml.solvers.training.batches.KEPT_BYTES", 0)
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
