"""A design that is streamed from a compact table gives what it gives when it is held whole."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import assume, given
from hypothesis import strategies as st

import eaugjax as ea
from eaugjax.inference.data import streamed, table
from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.data.table import MISSING_CALL, CompactTable
from eaugjax.inference.default import searcher
from eaugjax.inference.hierarchy import clustering
from eaugjax.inference.statistics import spectrum
from eaugjax.runtime.checkpoint import digest


def genotypes(rows, count, seed=0):
    """With missing calls, a constant column and a copy."""
    rng = np.random.default_rng(seed)
    calls = rng.binomial(2, 0.3, (count, rows)).astype(np.int8)
    calls[rng.random(calls.shape) < 0.02] = MISSING_CALL
    calls[7] = 1
    calls[9] = calls[8]
    return CompactTable(calls, fills=np.ma.masked_equal(calls, MISSING_CALL).mean(1).data)


ROWS = 90
FAMILIES = np.arange(ROWS) // 3
KINSHIP = (np.eye(ROWS) + (FAMILIES[:, None] == FAMILIES)) / 2


@pytest.mark.parametrize(
    ("count", "factorised", "options"),
    [
        (40, True, {}),
        (150, True, {}),
        (150, False, {}),
        (40, True, {"subjects": FAMILIES}),
        (150, False, {"kinship": KINSHIP}),
    ],
)
def test_streamed_columns_give_the_same_table(count, factorised, options, monkeypatch):
    rng = np.random.default_rng(1)
    X = genotypes(ROWS, count)
    dense = np.asarray(X)
    y = 1.5 * dense[:, 3] + rng.standard_normal(ROWS) + rng.standard_normal(ROWS)[FAMILIES]
    Y = np.column_stack([y, np.exp(y / 2)])
    options = {"covariates": rng.standard_normal((ROWS, 2)), **options}
    if not factorised:
        monkeypatch.setattr(spectrum, "_MOST_WIDE_ROWS", 10)
    held = ea.hierarchical_tests(dense, Y, np.arange(count) // 5, **options)
    monkeypatch.setattr(streamed, "MOST_HELD", 1000)
    found = ea.hierarchical_tests(X, Y, np.arange(count) // 5, **options)
    assert isinstance(found[0].scores.prepared.predictors.columns, streamed.StreamedColumns)
    assert held[0].clusters == [(0,)]
    pd.testing.assert_frame_equal(found.to_frame(), held.to_frame(), rtol=2e-3, atol=1e-4)


def test_responses_in_lanes_get_what_they_get_one_by_one(monkeypatch):
    X = genotypes(ROWS, 40)
    Y = np.asarray(X)[:, :5] * np.arange(5) + np.random.default_rng(0).standard_normal((ROWS, 5))
    expected = ea.group_tests(X, Y, np.arange(40) // 5).to_frame()
    monkeypatch.setattr(searcher, "is_accelerator", lambda device: True)
    monkeypatch.setattr(searcher, "_MOST_LANES", 4)
    monkeypatch.setattr(searcher, "_FEW", 2)
    found = ea.group_tests(X, Y, np.arange(40) // 5).to_frame()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


def test_many_groups_are_never_all_compared(monkeypatch):
    rng = np.random.default_rng(0)
    sizes = []
    closest = clustering._closest_columns

    def counted(predictors, groups, rows):
        sizes.append(len(groups))
        return closest(predictors, groups, rows)

    monkeypatch.setattr(clustering, "_closest_columns", counted)
    predictors = Predictors.read(rng.standard_normal((10, 5000)), range(5000), None)
    clusters = clustering.clusters_of(predictors, clustering.merge_all, False, False)
    assert max(sizes) < 1100 and len(set(clusters)) == 2 * 5000 - 1


@given(st.sampled_from([1, 0.5, 0.1, 1000, -0.0]), st.integers(0, 199), st.sampled_from("adc"))
def test_a_compact_table_loses_nothing(value, column, kind):
    assume(value != 0 or kind != "c")  # a sparse array keeps no -0.0
    X = np.random.default_rng(column).integers(-128, 3, (6, 200)).astype(float)
    X[2, column] = value
    given = {"a": np.asarray, "d": pd.DataFrame, "c": scipy.sparse.csr_array}[kind](X)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table, "_SMALL_CELLS", 10)
        compact = CompactTable.of(given)
    assert compact.values.itemsize == {1: 1, 0.5: 4, 1000: 4, 0.1: 8, 0: 4}[value]
    np.testing.assert_array_equal(compact, X)
    assert compact.digest == digest(X)


def test_a_large_design_is_clustered_in_stretches_that_end_between_its_blocks(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 240)) + 2 * np.repeat(rng.standard_normal((200, 20)), 12, axis=1)
    monkeypatch.setattr(clustering, "_MOST_WORK", 0)
    monkeypatch.setattr(clustering, "_STRETCH", 50)
    monkeypatch.setattr(clustering, "_MOST_ROWS", 100)
    members = ea.hierarchical_test(X, rng.standard_normal(200), np.arange(240) // 4).members
    assert {(k, k + 1, k + 2) for k in range(0, 60, 3)} <= set(members.values())
    assert len(members) == 2 * 60 - 1
