"""The search and its posterior, against dense matrices and a sum over all small models."""

import functools
import itertools

import jax
import jax.export
import numpy as np
import pytest
from cases import wide
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special, stats

import eaugjax as ea
from eaugjax._base.precision import precision
from eaugjax.inference.data.predictors import Predictors
from eaugjax.inference.default import quick_tails, searcher
from eaugjax.inference.default.candidates import SIZE_CHANCES, Candidates
from eaugjax.inference.default.design import BACKGROUNDS
from eaugjax.inference.default.padding import Workload
from eaugjax.inference.default.search import EMPTY, Model, glance, search
from eaugjax.inference.statistics import spectrum
from eaugjax.inference.statistics.spectrum import Spectrum
from eaugjax.inference.statistics.tails import log_share_tail


def searcher_of(X, groups):
    predictors = Predictors.read(X, groups, None)
    return searcher.Searcher(Candidates(predictors, (), Workload()), Spectrum.of(predictors))


def mode_of(X, y, groups):
    own = searcher_of(X, groups)
    y = own.space.candidates.predictors.response(y)[0]
    return own.modes(y[None], [None])[0], y


def dense_log_likelihood(candidates, y, background, effects):
    """``effects`` are pairs of a candidate and a variance."""
    Z = candidates.predictors.columns[:-1]
    n, p = len(y), len(Z)
    V = np.eye(n) + BACKGROUNDS[background] * (n - 1) / p * Z.T @ Z
    for candidate, size in effects:
        own = Z[candidates.columns_of(candidate)]
        V += size / len(own) * own.T @ own
    return -(np.linalg.slogdet(V)[1] + (n - 1) * np.log(y @ np.linalg.solve(V, y) / (n - 1))) / 2


def test_it_tells_an_effect_in_one_column_from_a_spread_one():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((150, 200))
    y = X[:, 7] + 0.4 * X[:, 50:55].sum(1) + rng.standard_normal(150)
    mode, _ = mode_of(X, y, np.arange(200) // 5)
    found = sorted(map(mode.candidate, mode.effects))
    assert found == [7, mode.space.candidates.column_count + 10]


@given(
    seed=st.integers(0, 1000),
    columns=st.sets(st.integers(0, 59), max_size=3),
    small=st.sampled_from([0, 0.5]),
)
def test_each_slot_against_dense_matrices(seed, columns, small):
    X, y, groups = wide(seed)
    y = y + X[:, sorted(columns)].sum(1) + small * X @ np.random.default_rng(seed).normal(size=60)
    mode, y = mode_of(X, y, groups)
    candidates = mode.space.candidates
    effects = {slot: (mode.candidate(slot), mode.size(slot)) for slot in mode.effects}
    expected = [dense_log_likelihood(candidates, y, k, effects.values()) for k in range(10)]
    np.testing.assert_allclose(mode.found.log_likelihoods, expected, atol=1e-7)
    for slot in [*mode.effects, mode.further]:
        others = [own for other, own in effects.items() if other != slot]
        here = dense_log_likelihood(candidates, y, mode.background, others)
        tried = {seed % 60, 7, candidates.column_count + 2, candidates.column_count + 19}
        for added in tried - {candidate for candidate, _ in others}:
            there = [
                dense_log_likelihood(candidates, y, mode.background, [*others, (added, size)])
                for size in candidates.sizes
            ]
            log_odds = special.logsumexp(there, b=SIZE_CHANCES) - here + mode.log_prior(slot)[added]
            assert mode.log_odds(slot, 1)[added] == pytest.approx(log_odds, abs=1e-4)
        metric = mode.metric_without([slot])
        V = np.diag(1 / metric.weights)
        V += (features := mode.features([k for k in effects if k != slot])).T @ features
        np.testing.assert_allclose(metric.solve(V), np.eye(len(V)), atol=1e-7)
        np.testing.assert_allclose(metric.products(V), V, atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_the_odds_of_groups_against_a_sum_over_all_small_models(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((30, 8))
    X[:, 2] = X[:, 0] + 0.35 * rng.standard_normal(30)
    mode, y = mode_of(X, X[:, 0] + rng.standard_normal(30), np.arange(8) // 2)
    candidates = mode.space.candidates
    usable = np.flatnonzero(np.isfinite(candidates.log_prior))
    masses = np.zeros((2, 4))
    for count in range(3):
        for chosen in itertools.combinations(usable, count):
            for sizes in itertools.product(range(4), repeat=count):
                effects = zip(chosen, candidates.sizes[list(sizes)], strict=True)
                prior = special.factorial(count) / 2**count * SIZE_CHANCES[list(sizes)].prod()
                logs = candidates.log_prior[list(chosen)].sum()
                logs += dense_log_likelihood(candidates, y, 0, effects)
                holds = np.isin(range(4), candidates.group[list(chosen)])
                masses[holds * 1, range(4)] += prior * np.exp(logs)
    empty = np.ones(4)
    for slot in [*mode.effects, mode.further]:
        odds = np.bincount(candidates.group, np.exp(mode.log_odds(slot, 1)))[:4]
        empty *= 1 - odds / (1 + odds.sum())
    # The sum leaves out third effects, and the slots take each effect's place as independent.
    np.testing.assert_allclose(
        special.logit(1 - empty), np.log(masses[1] / masses[0]), atol=np.log(2)
    )


@pytest.mark.parametrize("sigma", [None, 0.9])
def test_a_glance_settles_just_the_responses_that_the_search_leaves_empty(sigma):
    X, _, groups = wide()
    rng = np.random.default_rng(0)
    signals = np.column_stack([X[:, 7], X @ rng.standard_normal(60) / 4]).repeat(40, axis=1)
    Y = signals * np.tile(np.linspace(0, 1, 40) ** 2, 2) + rng.standard_normal((40, 80))
    own = searcher_of(X, groups)
    Y = np.array([own.space.candidates.predictors.response(y)[0] for y in Y.T])
    modes = own.modes(Y, [sigma] * 80)
    glances = list(own._glance([own._padded(mode.response) for mode in modes]))
    assert 10 < sum(is_mode for _, is_mode in glances) < 70
    for mode, (found, is_mode) in zip(modes, glances, strict=True):
        searched = mode.found
        is_empty = not mode.slots and searched.log_likelihoods.argmax() == 0
        assert is_mode >= is_empty
        if is_mode:
            assert not mode.slots and mode.background == 0
            for ours, theirs in zip(found.slots, searched.slots, strict=True):
                np.testing.assert_allclose(ours[0], theirs[0], atol=1e-4)
            np.testing.assert_allclose(found.log_likelihoods, searched.log_likelihoods, atol=1e-9)
            assert found.log_mass == pytest.approx(searched.log_mass, abs=1e-4)


def test_more_effects_than_the_first_room_holds_are_all_found():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((120, 125))
    y = X[:, :14].sum(1) + 0.5 * rng.standard_normal(120)
    assert sorted(ea.group_test(X, y, range(125)).findings()["name"]) == list(range(14))


def test_a_full_model_finds_fewer_and_says_so(monkeypatch):
    monkeypatch.setattr(searcher, "ROOMS", searcher.ROOMS[:1])
    rng = np.random.default_rng(0)
    X = rng.standard_normal((120, 125))
    y = X[:, :14] @ np.linspace(1, 3, 14) + 0.1 * rng.standard_normal(120)
    with pytest.warns(ea.EaugjaxWarning, match="more than the model can hold"):
        found = ea.group_test(X, y, range(125)).findings()
    assert 8 <= len(found) <= 12 and set(found["name"]) <= set(range(14))


@pytest.mark.parametrize("factorised", [True, False])
def test_many_small_effects_in_families_hold_the_level(factorised, monkeypatch):
    if not factorised:
        monkeypatch.setattr(spectrum, "_MOST_WIDE_ROWS", 10)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 400)) + 1.5 * rng.standard_normal((20, 400)).repeat(10, axis=0)
    Y = X[:, :200] @ rng.standard_normal((200, 40)) / 20 + rng.standard_normal((200, 40))
    found = ea.group_tests(X, Y, range(400), errors="gaussian").findings()
    false = found[found["members"].map(min) >= 200]
    assert false["response"].nunique() <= stats.binom.isf(1e-3, 40, 0.05)


@given(rank=st.integers(2, 16), spare=st.integers(30, 10**6), log10_p=st.floats(-300, -0.02))
@example(rank=2, spare=30, log10_p=-97.0)
def test_the_kernels_tails_against_the_exact_ones(rank, spare, log10_p):
    degrees = np.float64(rank + spare)
    share = np.array([min(-np.expm1(-stats.chi2.isf(10**log10_p, rank) / degrees), 1 - 1e-9)])
    with precision(np.float64):
        f_tail = np.asarray(jax.jit(quick_tails.log_f_tail)(share, np.float64(rank), degrees))
        t_tail = np.asarray(jax.jit(quick_tails.log_t_tail)(share, degrees))
    assert f_tail == pytest.approx(log_share_tail(share, rank, degrees), abs=0.17)
    assert t_tail == pytest.approx(log_share_tail(share, 1, degrees), abs=0.01, rel=0.01)


@pytest.mark.parametrize(
    "program",
    [functools.partial(search, rows=16), lambda design, response, _: glance(design, response)],
    ids=["search", "glance"],
)
def test_the_mapped_search_lowers_for_cuda_with_no_callback_and_full_precision(program):
    X, y, groups = wide()
    own = searcher_of(X, groups)
    start = Model(np.asarray(0), np.full(5, EMPTY), np.zeros(5, int))
    batch = jax.tree.map(lambda x: np.stack([x, x]), (own._padded(own._response(y, None)), start))
    mapped = jax.jit(jax.vmap(program, (None, 0, 0)))
    with precision(np.float64):
        text = jax.export.export(mapped, platforms=["cuda"])(own.design, *batch).mlir_module()
    assert "custom_call" not in text  # so no call back to the host
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and [line for line in products if "HIGHEST" not in line] == []
