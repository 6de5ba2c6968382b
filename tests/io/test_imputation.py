import numpy as np
import pytest
from scipy import stats

import eaugjax as ea
from eaugjax.inference.data.table import MISSING_CALL, CompactTable
from eaugjax.io.imputation import filled

ROWS = 3000


def linked_calls(rng, count=12):
    """Each variant has an r^2 of about 0.9 with the one before."""
    alleles = [rng.random((2, ROWS)) < 0.3]
    for _ in range(count - 1):
        alleles.append(
            np.where(rng.random((2, ROWS)) < 0.05, rng.random((2, ROWS)) < 0.3, alleles[-1])
        )
    return np.sum(alleles, axis=1, dtype=np.int8)


@pytest.mark.parametrize("dtype", [np.int8, np.float32])
def test_a_guess_is_the_regression_on_the_neighbours_and_calls_stay(dtype):
    calls = linked_calls(np.random.default_rng(0), 300)
    gaps = np.arange(ROWS) % 20 == 0
    given = calls.astype(dtype)
    given[256, gaps] = MISSING_CALL if dtype == np.int8 else np.nan  # at the edge of a run
    table = filled(CompactTable(given))
    found = np.asarray(table).T
    np.testing.assert_allclose(found[:, ~gaps], calls[:, ~gaps], rtol=1e-12)
    others = np.column_stack([calls[[255, 257]].T, np.ones(ROWS)])
    best = (others @ np.linalg.lstsq(others, calls[256])[0])[gaps]
    assert np.std(found[256, gaps] - best) < 0.15 * best.std()
    assert table.values.dtype == dtype and (table.gaps.sum(axis=0) == gaps).all()


@pytest.mark.parametrize("by_status", [False, True])
def test_a_missing_call_moves_no_finding_to_a_proxy(by_status):
    false = true = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        calls = linked_calls(rng)
        y = 2 * calls[5] + rng.logistic(size=ROWS)
        y = 1.0 * (y > 3) if by_status else y
        chances = 0.05 * (y / y.mean() if by_status else 1)
        calls[rng.random(calls.shape) < chances] = MISSING_CALL
        found = ea.group_test(filled(CompactTable(calls)), y, range(12), refine=False).findings()
        true += 5 in found["name"].tolist()
        false += any(5 not in members for members in found["members"])
    assert false <= stats.binom.isf(1e-3, 20, 0.05) and true >= 10


def test_a_fingerprint_is_of_the_calls_and_not_of_the_guesses():
    values = np.random.default_rng(0).standard_normal((6, 30))
    values[2, 4] = np.nan

    def digest_after_moving(cell):
        table = filled(CompactTable(values))
        table.values[cell] += 1e-9
        return table.digest

    assert digest_after_moving((2, 4)) == filled(CompactTable(values)).digest
    assert digest_after_moving((2, 5)) != filled(CompactTable(values)).digest
