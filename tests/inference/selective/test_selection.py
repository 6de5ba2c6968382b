import numpy as np
import pytest
from cases import GROUPS, WIDE_BETA, wide
from scipy import special, stats

import eaugjax as ea

pytestmark = pytest.mark.unoptimised


def test_orthogonal_design_against_truncated_laws():
    rng = np.random.default_rng(0)
    X = (
        39**0.5
        * np.linalg.qr(np.column_stack([np.ones(40), rng.standard_normal((40, 12))]))[0][:, 1:]
    )
    z = np.array([3.5, 0.3, 1, 0, 0.5, -0.4, 0, 1, 0.2, 0.1, 0.5, 0])
    result = ea.post_selection(X, X @ z / 39**0.5, GROUPS, sigma=1.0, lam=3 / 117**0.5)
    assert result.selected == [0]
    expected = stats.chi.sf(np.linalg.norm(z[::4]), 3) / stats.chi.sf(3, 3)
    assert result.to_frame()["p_value"][0] == pytest.approx(expected, rel=2e-3)

    edge, row = np.sqrt(9 - 0.5**2 - 0.2**2), result.coefficients().iloc[0]
    for end, tail in [("lower", 0.025), ("upper", 0.975)]:
        law = stats.norm(row[end] * 39**0.5)
        assert law.sf(3.5) / (law.sf(edge) + law.cdf(-edge)) == pytest.approx(tail, abs=1e-3)
    assert result.region(0).contains(0) == (expected > 0.05)
    assert not result.region(0).contains([5, 5, 5])


@pytest.mark.parametrize("seed", [0, 1])
def test_intervals_invert_the_exact_conditional_law(seed):
    """That law is found apart, on a fine grid. bench/level/selection.py measures the coverage."""
    X, y, groups = wide(seed)
    y = y - 0.6 * X @ WIDE_BETA
    result = ea.post_selection(X, y, groups, sigma=1.0, lam=0.16)
    table = result.coefficients(0.8)
    centred = X - X.mean(0)
    U = np.hstack([np.linalg.qr(block)[0] for block in np.split(centred, 20, axis=1)])
    model = ea.BlockLasso(39**0.5 * U, groups, 0.16 * 39 / 40)
    contrasts = np.linalg.pinv(centred[:, table["column"]])
    np.testing.assert_allclose(table["estimate"], contrasts @ y, rtol=1e-6)
    steps = (np.arange(-6000, 6000) + 0.5) / 500
    for row, contrast in zip(table[:3].itertuples(), contrasts, strict=False):
        error = np.linalg.norm(contrast)
        active = model.solve(y + np.outer(steps, contrast / error)).active
        kept = steps[np.all(active == np.isin(np.arange(20), result.selected)[None], axis=1)]
        for end, tail in [(row.lower, 0.1), (row.upper, 0.9)]:
            weights = special.softmax(-((kept - (end - row.estimate) / error) ** 2) / 2)
            assert weights[kept > 0].sum() == pytest.approx(tail, abs=0.004)


def test_what_cannot_be_made_valid_is_said():
    X, y, groups = wide()
    with pytest.raises(ea.InputError, match="not valid for a binary response"):
        ea.post_selection(X, y > 0, groups, family="binomial")
    with pytest.raises(ea.InputError, match="no kinship"):
        ea.post_selection(X, y, groups, kinship="estimate")
    with pytest.warns(ea.EaugjaxWarning, match="not valid for a binary response"):
        ea.post_selection(X, y > 0, groups)


def test_empty_and_overfull_selections_are_explained():
    with pytest.warns(ea.EaugjaxWarning, match="No group was selected"):
        result = ea.post_selection(*wide(), lam=50.0)
    assert result.to_frame().empty and result.coefficients().empty and "0 group" in str(result)
    with pytest.raises(ea.InputError, match="Raise lam"):
        ea.post_selection(*wide(), lam=0.005)
