"""The kernels and the posterior, against dense matrices and a sum over all small models."""

import itertools
import warnings

import jax
import numpy as np
import pytest
from cases import wide
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special, stats

from eaugjax._base.precision import precision
from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.default import kernels
from eaugjax.inference.default.candidates import SIZE_CHANCES, Candidates
from eaugjax.inference.default.padding import Workload
from eaugjax.inference.default.posterior import SetTable, weigh
from eaugjax.inference.default.scanner import BACKGROUNDS, Effect, Model, Scanned, Scanner, scans_of
from eaugjax.inference.default.search import Search, log_further
from eaugjax.inference.statistics.spectrum import Spectrum
from eaugjax.inference.statistics.tails import log_share_tail

pytestmark = pytest.mark.unoptimised


def search_of(X, y, groups):
    predictors = Predictors.read(X, groups, None)
    spectrum = Spectrum.of(predictors)
    y = predictors.response(y)[0]
    scanner = Scanner(Candidates(predictors, (), Workload()), spectrum)
    return Search(scanner, Scanned(spectrum.coordinates(y[None])[0])), y


def dense_log_likelihood(scanner, y, model):
    Z = scanner.candidates.predictors.columns[:-1]
    n, p = len(y), len(Z)
    V = np.eye(n) + BACKGROUNDS[model.background] * (n - 1) / p * Z.T @ Z
    for candidate, size in model.effects:
        own = Z[scanner.candidates.columns_of(candidate)]
        V += scanner.candidates.sizes[size] / len(own) * own.T @ own
    return -(np.linalg.slogdet(V)[1] + (n - 1) * np.log(y @ np.linalg.solve(V, y) / (n - 1))) / 2


def test_it_tells_an_effect_in_one_column_from_a_spread_one():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((150, 200))
    y = X[:, 7] + 0.4 * X[:, 50:55].sum(1) + rng.standard_normal(150)
    search, _ = search_of(X, y, np.arange(200) // 5)
    ((mode, *_),) = search.scanner.run([search.modes()])
    found = [effect.candidate for effect in mode.model.effects]
    assert found == [7, search.scanner.candidates.column_count + 10]


@given(
    seed=st.integers(0, 1000),
    background=st.integers(0, 7),
    column=st.integers(0, 59),
    pieces=st.sets(st.integers(0, 18), max_size=4),
    size=st.integers(0, 3),
)
def test_a_scan_against_dense_matrices(seed, background, column, pieces, size):
    search, y = search_of(*wide(seed))
    scanner = search.scanner
    candidates = scanner.candidates
    chosen = [column, *sorted(candidates.column_count + piece for piece in pieces)]
    model = Model(background, tuple(Effect(candidate, size) for candidate in chosen))
    ((scan,),) = scanner.run([scans_of(search.target, [model])])
    here = dense_log_likelihood(scanner, y, model)
    assert scan.log_likelihood == pytest.approx(here, abs=1e-7)

    def log_odds(added):
        there = [dense_log_likelihood(scanner, y, model.plus(Effect(added, k))) for k in range(4)]
        return special.logsumexp(there, b=SIZE_CHANCES) - here + candidates.log_prior[added]

    # The other columns of the group that has an effect, the next group's, and a piece with none.
    neighbours = [k for k in np.flatnonzero(candidates.group[:60] == column // 3) if k != column]
    next_group = np.flatnonzero(candidates.group[:60] == (column // 3 + 1) % 20)
    for members in (neighbours, next_group, [candidates.column_count + 19]):
        expected = np.array([log_odds(added) for added in members])
        (own,) = candidates.bins.holding(members)
        assert scan.best[own] == members[expected.argmax()]
        total = scan.log_best[own] + scan.log_breadth[own]
        assert total == pytest.approx(special.logsumexp(expected), abs=1e-4)
        each = [search.addition_at(model, added).log_odds for added in members]
        np.testing.assert_allclose(each, expected + log_further(len(chosen)), atol=1e-4)


@given(sets=st.lists(st.sets(st.integers(0, 59), min_size=1, max_size=12), max_size=6))
def test_the_bins_of_a_set_hold_its_candidates_and_no_others(sets):
    X, _, groups = wide()
    X[:, 4] = 1
    sets = [np.array(sorted(own)) for own in sets]
    with warnings.catch_warnings(action="ignore"):
        candidates = Candidates(Predictors.read(X, groups, None), sets, Workload())
    usable = np.flatnonzero(np.isfinite(candidates.log_prior))
    for found in [*map(candidates.of_columns, sets), candidates.of_groups([1, 7])]:
        in_bins = usable[np.isin(candidates.bins.of_candidate[usable], found.bins)]
        np.testing.assert_array_equal(in_bins, np.intersect1d(usable, found.candidates))


def test_what_a_scan_sends_back_does_not_grow_with_the_columns_of_a_group():
    rng = np.random.default_rng(0)
    sent = []
    for width in (2, 12):
        X = rng.standard_normal((50, 20 * width))
        search, _ = search_of(X, rng.standard_normal(50), np.arange(20 * width) // width)
        ((scan,),) = search.scanner.run([scans_of(search.target, [Model(0)])])
        sent.append(sum(np.asarray(part).nbytes for part in scan))
    assert sent[0] == sent[1]


def test_models_of_every_width_share_one_compiled_scan(monkeypatch):
    shapes = set()
    scan = kernels.scan

    def recorded(*arguments):
        shapes.add(tuple(np.shape(leaf) for leaf in jax.tree.leaves(arguments)))
        return scan(*arguments)

    monkeypatch.setattr(kernels, "scan", recorded)
    search, _ = search_of(*wide())
    models = [Model(0, tuple(Effect(k, 0) for k in range(count))) for count in (1, 12)]
    search.scanner.run([scans_of(search.target, models)])
    assert len(shapes) == 1


@pytest.mark.parametrize("seed", range(3))
def test_the_odds_of_groups_against_a_sum_over_all_small_models(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((30, 8))
    X[:, 2] = X[:, 0] + 0.35 * rng.standard_normal(30)
    search, y = search_of(X, X[:, 0] + rng.standard_normal(30), np.arange(8) // 2)
    scanner = search.scanner
    candidates = scanner.candidates
    usable = np.flatnonzero(np.isfinite(candidates.log_prior))
    masses = np.zeros((2, 4))
    for count in range(3):
        for chosen in itertools.combinations(usable, count):
            for sizes in itertools.product(range(4), repeat=count):
                model = Model(0, tuple(map(Effect, chosen, sizes)))
                prior = special.factorial(count) / 2**count * SIZE_CHANCES[list(sizes)].prod()
                logs = candidates.log_prior[list(chosen)].sum() + dense_log_likelihood(
                    scanner, y, model
                )
                holds = np.isin(range(4), candidates.group[list(chosen)])
                masses[holds * 1, range(4)] += prior * np.exp(logs)
    (modes,) = scanner.run([search.modes()])
    table = SetTable([candidates.of_groups([group]) for group in range(4)], candidates.bins)
    (evidence,) = scanner.run([weigh(search, modes, table)])
    # The sum leaves out third effects, and the search takes each effect's place as independent.
    np.testing.assert_allclose(evidence.log_odds, np.log(masses[1] / masses[0]), atol=np.log(2))


@given(rank=st.integers(2, 16), spare=st.integers(30, 10**6), log10_p=st.floats(-300, -0.02))
@example(rank=2, spare=30, log10_p=-97.0)
def test_the_kernels_tails_against_the_exact_ones(rank, spare, log10_p):
    degrees = np.float64(rank + spare)
    share = np.array([min(-np.expm1(-stats.chi2.isf(10**log10_p, rank) / degrees), 1 - 1e-9)])
    with precision(np.float64):
        f_tail = np.asarray(jax.jit(kernels.log_f_tail)(share, np.float64(rank), degrees))
        t_tail = np.asarray(jax.jit(kernels.log_t_tail)(share, degrees))
    assert f_tail == pytest.approx(log_share_tail(share, rank, degrees), abs=0.17)
    assert t_tail == pytest.approx(log_share_tail(share, 1, degrees), abs=0.01, rel=0.01)


def test_every_kernel_lowers_for_cuda_with_no_callback_and_full_precision(monkeypatch):
    texts = {}

    def lowering(name, kernel):
        def call(*arguments):
            if name not in texts:
                texts[name] = jax.export.export(jax.jit(kernel.__wrapped__), platforms=["cuda"])(
                    *arguments
                ).mlir_module()
            return kernel(*arguments)

        return call

    for name in ("store_products", "condition", "scan"):
        monkeypatch.setattr(kernels, name, lowering(name, getattr(kernels, name)))
    search, _ = search_of(*wide())
    search.scanner.run([search.modes()])
    assert len(texts) == 3
    assert all("stablehlo.dot_general" in texts[name] for name in ("store_products", "condition"))
    for text in texts.values():
        assert "custom_call" not in text  # so no call back to the host
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert [line for line in products if "HIGHEST" not in line] == []
