"""The derivatives of tail probabilities, against closed forms and differences."""

import equinox as eqx
import jax
import numpy as np
import pytest
from cases import GROUPS, assert_within, design
from scipy import stats

import eaugjax as ea

pytestmark = pytest.mark.unoptimised

ORTHOGONAL = ea.BlockLasso(2 * np.eye(4), range(4), lam=0.5)  # beta[0] is y[0] / 2, less 0.5
LAW = ea.Gaussian(beta=[1.0, 0, 0, 0])


def first(fit):
    return fit.beta[0]


@pytest.mark.parametrize(
    ("threshold", "options"),
    [(1.0, {}), (1.66, {}), (3.7, {}), (3.7, {"proposal": ea.Gaussian(mean=[8.4, 0, 0, 0])})],
)
def test_sensitivities_on_an_orthogonal_design(threshold, options):
    tail = ea.tail_probability(ORTHOGONAL, LAW, first, threshold, sensitivity=True, **options)
    # With x = X[0, 0], the event is that the noise exceeds z = x (threshold - beta) + 4 lam w / x.
    z = 2 * threshold - 1
    hazard = np.exp(stats.norm.logpdf(z) - stats.norm.logsf(z))
    found, error = tail.sensitivity, tail.sensitivity_error
    assert_within(found.lam, error.lam, -2 * hazard)
    assert_within(found.weights, error.weights, [-hazard, 0, 0, 0])
    assert_within(found.X[0, 0], error.X[0, 0], -hazard * (threshold - 1.5))
    assert_within(found.law.sigma, error.law.sigma, hazard * z)
    assert_within(found.law.beta, error.law.beta, [2 * hazard, 0, 0, 0])
    assert error.lam < 0.2 * 2 * hazard  # a fifth of the derivative


def test_sensitivities_with_more_columns_than_rows_against_differences():
    def log_p(lam, sigma, weight, shift, **options):
        X = design(8)
        X[0, 0] += shift
        model = ea.BlockLasso(X, GROUPS, lam, weights=[weight, *[3**0.5] * 3])
        return ea.tail_probability(model, ea.Gaussian(sigma=sigma), first, 0.05, **options)

    at = np.array([0.3, 1, 3**0.5, 0])
    tail = log_p(*at, sensitivity=True, relative_error=0.02)
    found, error = tail.sensitivity, tail.sensitivity_error
    for slope, own, step in [
        (found.lam, error.lam, np.array([0.03, 0, 0, 0])),
        (found.law.sigma, error.law.sigma, np.array([0, 0.05, 0, 0])),
        (found.weights[0], error.weights[0], np.array([0, 0, 0.1, 0])),
        (found.X[0, 0], error.X[0, 0], np.array([0, 0, 0, 0.3])),
    ]:
        high, low = (log_p(*(at + side * step), relative_error=0.01) for side in (1, -1))
        width = 2 * step.sum()
        other = np.hypot(high.relative_error, low.relative_error) / width
        assert_within(slope, np.hypot(own, other), np.log(high.p_value / low.p_value) / width)


WIDE = ea.BlockLasso(2 * np.eye(4, 6), range(6), lam=0.5)  # ORTHOGONAL, and two columns of zeros


@pytest.mark.parametrize("threshold", [1.66, 3.7])
def test_the_boundary_gives_the_closed_form(threshold):
    law = ea.Gaussian(beta=np.eye(6)[0])
    tail = ea.tail_probability(WIDE, law, first, threshold, sensitivity=True)
    z = 2 * threshold - 1
    hazard = np.exp(stats.norm.logpdf(z) - stats.norm.logsf(z))
    found, error = tail.sensitivity, tail.sensitivity_error
    assert_within(found.weights[:4], error.weights[:4], [-hazard, 0, 0, 0])
    assert_within(found.X[0, 0], error.X[0, 0], -hazard * (threshold - 1.5))
    assert error.weights[0] < 0.2 * hazard


def slope_of_log(chance):
    return np.log(chance(1 + 1e-5) / chance(1 - 1e-5)) / 2e-5


class Leap(eqx.Module):
    """The first coefficient, and a leap if the second group is active."""

    size: np.ndarray
    by_active: bool = eqx.field(static=True)

    def __call__(self, fit):
        return fit.beta[0] + self.size * (fit.active[1] if self.by_active else fit.beta[1] != 0)


@pytest.mark.parametrize(("size", "by_active"), [(1.0, True), (1.0, False), (-9.0, True)])
def test_the_boundary_of_a_statistic_with_jumps(size, by_active):
    def chance(first_weight=1.0, second_weight=1.0):
        active = 2 * stats.norm.sf(second_weight)
        bounds = first_weight + 2 * np.array([1.3, 1.3 - size])
        return stats.norm.sf(bounds) @ [1 - active, active]

    statistic = Leap(np.asarray(size), by_active)
    tail = ea.tail_probability(WIDE, ea.Gaussian(), statistic, 1.3, sensitivity=True)
    truth = [slope_of_log(chance), slope_of_log(lambda weight: chance(1.0, weight))]
    assert_within(tail.sensitivity.weights[:2], tail.sensitivity_error.weights[:2], truth)
    assert_within(tail.sensitivity.lam, tail.sensitivity_error.lam, 2 * sum(truth))
    assert tail.sensitivity_error.lam < abs(sum(truth)) / 2


def test_the_boundary_of_a_corner():
    """Short chords near its edges must count as much as long ones."""
    event = WIDE, ea.Gaussian(), lambda fit: fit.beta[:4].min(), 0.05
    options = {"sensitivity": True, "relative_error": 0.02}
    found = [ea.tail_probability(*event, seed=seed, **options).sensitivity for seed in range(12)]
    slopes = [own.lam for own in found]
    assert_within(np.mean(slopes), stats.sem(slopes), -8 * stats.norm.pdf(1.1) / stats.norm.sf(1.1))
    assert stats.sem(slopes) < 0.13


def test_a_scaled_model_with_an_atom_at_the_threshold():
    """A coefficient is negative if a t statistic is, by so much: an event of y's direction."""

    def chance(lam):
        return stats.t.cdf(4 * lam * (15 / (16 - 16 * lam**2)) ** 0.5, 15)

    scaled = ea.BlockLasso(4 * np.eye(16, 1), [0], lam=0.25, scaled=True)
    options = {"sensitivity": True, "relative_error": 0.005}
    tail = ea.tail_probability(scaled, ea.Gaussian(), first, 0.0, **options)
    found, error = tail.sensitivity, tail.sensitivity_error
    truth = slope_of_log(lambda factor: chance(0.25 * factor))
    assert_within(found.lam, error.lam, 4 * truth)
    assert_within(found.weights, error.weights, truth)
    assert_within(found.law.sigma, error.law.sigma + 1e-3, 0)
    assert error.lam < 0.4 * truth


@pytest.mark.parametrize("proposal", [None, ea.Gaussian(sigma=1.5)])
def test_the_debiased_estimate_does_not_depend_on_lam_at_full_rank(proposal):
    X = design(20)
    model, theta = ea.BlockLasso(X, GROUPS, 0.1), np.linalg.inv(X.T @ X / 20)
    spread = (theta[0, 0] / 20) ** 0.5
    event = model, ea.Gaussian(), lambda fit: ea.debiased(model, fit, theta)[0], 3 * spread
    tail = ea.tail_probability(*event, proposal=proposal, sensitivity=True)
    assert abs(tail.sensitivity.lam) < 0.01 and np.abs(tail.sensitivity.weights).max() < 0.01
    hazard = stats.norm.pdf(3) / stats.norm.sf(3)
    assert_within(tail.sensitivity.law.sigma, tail.sensitivity_error.law.sigma, 3 * hazard)


def test_a_statistic_with_no_derivative_gets_those_of_the_augmented_density():
    def on_the_host(fit):
        shape = jax.ShapeDtypeStruct((), fit.beta.dtype)
        return jax.pure_callback(lambda b: b[..., 0], shape, fit.beta, vmap_method="expand_dims")

    tail = ea.tail_probability(WIDE, ea.Gaussian(), on_the_host, 0.5, sensitivity=True)
    hazard = stats.norm.pdf(2) / stats.norm.sf(2)
    assert_within(tail.sensitivity.lam, tail.sensitivity_error.lam, -2 * hazard)
    assert np.isnan(tail.sensitivity.weights).all() and np.isnan(tail.sensitivity.X).all()


def test_the_gradient_of_estimate_tail_against_closed_forms():
    """A ball of three dimensions, on a design with rows to spare."""

    def log_p(moving, key):
        lam, weight, sigma, factor, threshold, scale = moving
        model = ea.BlockLasso(scale * 4 * np.eye(16, 6), [0, 0, 0, 1, 1, 2], lam, weights=weight)
        statistic = lambda fit: factor * fit.block_norms[0]  # noqa: E731
        law = ea.Gaussian(sigma=sigma)
        return ea.estimate_tail(model, law, statistic, threshold, key, 20_000).log_p

    def exact(lam, weight, sigma, factor, threshold, scale):
        return stats.chi.logsf(4 * (scale * threshold / factor + lam * weight / scale) / sigma, 3)

    gradient = jax.jit(jax.grad(log_p))
    for p in (1e-2, 1e-10, 1e-50):
        at = np.array([0.25, 1, 1, 1, stats.chi.isf(p, 3) / 4 - 0.25, 1])
        truth = [(exact(*(at + step)) - exact(*(at - step))) / 2e-6 for step in 1e-6 * np.eye(6)]
        ratios = np.array([gradient(at, key) for key in range(8)]) / truth
        assert_within(ratios.mean(0), stats.sem(ratios) + 1e-3, 1)
        assert ratios.std(0).max() < 0.1


def test_the_boundary_serves_a_mixture():
    law = ea.Mixture([(0.5, ea.Gaussian()), (0.5, ea.Gaussian(sigma=2.0))])
    tail = ea.tail_probability(WIDE, law, first, 0.5, sensitivity=True, proposal=law)
    noise = stats.norm(scale=np.array([1, 2]))
    hazard = noise.pdf(2).sum() / noise.sf(2).sum()
    assert_within(tail.sensitivity.weights[0], tail.sensitivity_error.weights[0], -hazard)


@pytest.mark.parametrize("mixed", [False, True])
def test_a_proposals_noise_beyond_the_columns_does_not_enter_sensitivities(mixed):
    tall = ea.BlockLasso(4 * np.eye(16, 2), range(2), lam=0.25)  # beta[0] is y[0] / 4, less 0.25
    law = ea.Mixture([(1.0, ea.Gaussian())]) if mixed else ea.Gaussian()
    proposal = ea.Gaussian(mean=4 * np.eye(16)[0], sigma=1.2 if mixed else 3.0)
    tail = ea.tail_probability(tall, law, first, 0.75, proposal=proposal, sensitivity=True)
    found, error = (
        (own.law.components[0] if mixed else own.law).sigma
        for own in (tail.sensitivity, tail.sensitivity_error)
    )
    assert_within(found, error, 4 * stats.norm.pdf(4) / stats.norm.sf(4))
    assert error < 1


def test_what_cannot_be_had_is_refused(tmp_path):
    with pytest.raises(ea.InputError, match="Leave out checkpoint"):
        ea.tail_probability(ORTHOGONAL, LAW, first, 1, sensitivity=True, checkpoint=tmp_path / "a")
    with pytest.raises(ea.InputError, match="derivatives must be"):
        ea.sample(ORTHOGONAL, LAW, 0, 10, derivatives="both")
