import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import GROUPS, design, tall, wide
from matplotlib.text import Text

import eaugjax as ea

NAMES = np.array(["<b>x</b>", "$a_b_c$", "\x1b[2J", "plain"])


@pytest.fixture(autouse=True)
def closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_tables_show_labels_as_text_with_settings_and_versions():
    X, y, groups = tall()
    result = ea.group_test(X, y, NAMES[groups], refine=False, seed=7)
    assert "&lt;b&gt;x" in result._repr_html_() and "\x1b" not in str(result)
    assert "seed=7" in repr(result) and f"eaugjax={ea.__version__}" in result._repr_html_()


@pytest.mark.parametrize("picture", ["p_values", "tree"])
def test_findings_that_are_neighbours_all_get_labels_that_can_be_read(picture):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 50))
    names = [f"a long name, number {k}" for k in range(50)]
    y = X[:, 20:24].sum(1) + rng.standard_normal(400)
    result = ea.hierarchical_test(X, y, names, tree=[names[:25], names[25:]])
    figure = getattr(ea.plot, picture)(result)
    figure.canvas.draw()
    labels = figure.axes[0].texts
    assert set(names[20:24]) <= {label.get_text() for label in labels}
    for first, second in itertools.combinations(map(Text.get_window_extent, labels), 2):
        assert not first.overlaps(second)


def test_pictures_of_a_test():
    X, y, groups = tall()
    result = ea.hierarchical_test(X, y, NAMES[[0, 1, 3, 3]][groups], refine=False)
    heights = np.sort(-result.to_frame()["log10_p"])
    drawn = [bar.lines[0].get_ydata() for bar in ea.plot.p_values(result).axes[0].containers]
    np.testing.assert_allclose(np.sort(np.concatenate(drawn).astype(float)), heights)
    np.testing.assert_allclose(ea.plot.qq(result).axes[0].lines[-1].get_ydata(), heights[::-1])
    assert len(ea.plot.tree(result).axes[0].get_xticks()) == 3
    points = ea.plot.estimates(result).axes[0].collections[1].get_offsets()
    np.testing.assert_allclose(points[:, 1], result.coefficients()["estimate"])


def test_a_cluster_of_the_plain_test_stands_out():
    result = ea.group_test(*wide(copy=0.999))
    bars = ea.plot.p_values(result).axes[0].containers
    (found,) = [bar.lines[0] for bar in bars if bar.get_label() == "in a cluster found"]
    assert list(found.get_xdata()) == [2, 3] and min(found.get_ydata()) > 5


def test_pictures_of_samplers():
    model, law = ea.BlockLasso(design(8), GROUPS, 0.3), ea.Gaussian()

    def first(fit):
        return fit.beta[0]

    tails = [
        ea.tail_probability(model, law, first, t, proposal=law, num_draws=9000) for t in (0.1, 0.01)
    ]
    assert list(ea.plot.tail_curve(tails).axes[0].lines[0].get_ydata()) == [
        t.log10_p for t in tails[::-1]
    ]
    line = ea.plot.weights(tails[0]).axes[0].lines[1]
    np.testing.assert_allclose(line.get_xdata(), line.get_ydata())  # all weights are 1


def test_a_genome_shows_its_chromosomes_and_labels_its_hit():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((120, 500))
    y, groups = (
        X[:, 260] + rng.standard_normal(120),
        [f"chr{k // 100 + 1}_w{k}" for k in range(500)],
    )
    nested = ea.hierarchical_test(X, y, groups)
    for result in (ea.group_test(X, y, groups), nested):
        ax = ea.plot.p_values(result).axes[0]
        assert [tick.get_text() for tick in ax.get_xticklabels()] == list("12345")
        assert [text.get_text() for text in ax.texts] == ["chr3_w260"]
        assert str(result).count("\n") < 32 and "chr3_w260" in str(result).split("\n\n")[0]
    assert len(ea.plot.tree(nested).axes[0].get_xticks()) <= 40
