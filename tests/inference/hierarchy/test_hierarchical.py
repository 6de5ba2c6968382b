import numpy as np
import pandas as pd
import pytest
from cases import assert_p_values, f_test, tall, wide

import eaugjax as ea


@pytest.mark.parametrize("tree", ["cluster", "adjacent"])
@pytest.mark.parametrize("statistic", ["auto", "wald"])
def test_interchangeable_groups_are_found_as_a_pair(tree, statistic):
    result = ea.hierarchical_test(*wide(copy=0.999), tree=tree, statistic=statistic, refine=False)
    frame = result.to_frame().set_index("group")
    assert result.clusters == [(2, 3)] and len(frame) == 39
    for name, parent in result.parents.items():
        if parent is not None and (statistic == "wald" or frame["tested"][name]):
            assert frame["p_fwer"][parent] <= frame["p_fwer"][name]


def test_a_cluster_too_large_to_test_shows_the_error_of_its_best_part():
    tree = {"most": list(range(15)), "rest": list(range(15, 20))}
    result = ea.hierarchical_test(*wide(), tree=tree, statistic="wald", relative_error=0.4)
    frame = result.to_frame().set_index("group")
    root, part = frame.iloc[-1], frame.loc[2]
    assert root["groups"] == 20 and part["log10_p"] <= frame["log10_p"]["most"]
    assert part["log10_p"] < -np.log10(2001) and 0 < part["relative_error"] <= 0.4  # so refined
    assert root["note"].endswith("best part, 2") and root["p_value"] == part["p_fwer"]
    assert (root["statistic"], root["relative_error"]) == (
        part["statistic"],
        part["relative_error"],
    )


def test_a_given_tree_against_f_tests():
    X, y, groups = tall()
    result = ea.hierarchical_test(X, y, groups, tree={"left": [0, 1], "right": [2, 3]})
    sets = [np.flatnonzero(np.isin(groups, members)) for members in result.members.values()]
    assert result.members["left"] == (0, 1) and len(sets) == 7
    assert_p_values(result.to_frame(), [f_test(X, y, columns) for columns in sets])


@pytest.mark.parametrize(
    ("tree", "message"),
    [([[0, 1], [1, 2]], "overlap"), ([[0, 9]], "not a group"), ("ward", "tree must be")],
)
def test_bad_trees_are_named(tree, message):
    with pytest.raises(ea.InputError, match=message):
        ea.hierarchical_test(*tall(), tree=tree)


def test_the_descent_is_never_worse_than_meinshausens_rule_at_a_quarter_of_the_level():
    result = ea.hierarchical_test(*wide())
    frame = result.to_frame().set_index("group")
    assert result.clusters == [(2,)] and frame["tested"].sum() < 20
    for name, parent in result.parents.items():
        above = 0 if parent is None else frame["p_fwer"][parent]
        assert frame["tested"][name] == (above <= 0.05) == (frame["p_fwer"][name] >= above)
    assert frame.loc[~frame["tested"], ["p_value", "p_fwer", "p_fdr"]].isna().all(axis=None)
    flat = ea.group_test(*wide()).to_frame()
    assert frame["p_value"][2] == flat["p_value"][2]
    assert flat["p_value"][2] <= frame["p_fwer"][2] <= flat["p_fwer"][2] * 4 / 0.75 * (1 + 1e-9)


@pytest.mark.unoptimised
def test_copies_that_the_tree_parts_are_found_as_one_cluster():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 80))
    X[:, [8, 16]] = X[:, :1] + 0.05 * rng.standard_normal((60, 2))
    X[:, [5, 13, 21]] = X[:, [1, 9, 17]]  # the tree pairs each of the three with another group
    y, groups = 1.5 * X[:, 0] + rng.standard_normal(60), np.arange(80) // 4
    result = ea.hierarchical_test(X, y, groups)
    assert result.clusters == [(0, 2, 4)]
    row = result.to_frame().iloc[-1]
    assert row["smallest"] and row["tested"] and result.members[row["group"]] == (0, 2, 4)
    assert {0, 2, 4} < set(result.members[result.parents[row["group"]]])
    assert (
        list(result.region(row["group"]).columns)
        == np.flatnonzero(np.isin(groups, [0, 2, 4])).tolist()
    )
    given = ea.hierarchical_test(X, y, groups, tree=[[[0, 1], [2, 3], [4, 5]], *range(6, 20)])
    assert given.clusters == [(0, 1, 2, 3, 4, 5)]


@pytest.mark.parametrize("rows", [150, 600, 4000])
def test_more_rows_place_an_effect_no_worse(rows):
    """The squared z-score stays at 80, and least squares becomes possible but stays useless."""
    rng = np.random.default_rng(rows)
    X = rng.standard_normal((rows, 200))
    for column in range(1, 200):
        X[:, column] = 0.98 * X[:, column - 1] + 0.2 * X[:, column]
    Y = (80 / rows) ** 0.5 * X[:, 105:106] + rng.standard_normal((rows, 20))
    results = ea.hierarchical_tests(X, Y, np.arange(200) // 10).values()
    # Effects on both sides would imitate it, so the cluster may have to take in both neighbours.
    sizes = [len(c) for r in results for c in r.clusters if 10 in c]
    assert sum(size <= 3 for size in sizes) >= 18 and np.median(sizes) <= 2


def test_a_nodes_p_value_is_that_of_its_set_whatever_alpha_is():
    X, y, groups = wide(copy=0.9)
    result = ea.hierarchical_test(X, y, groups, alpha=0.9)
    frame = result.to_frame().query("tested")
    sets = {name: np.flatnonzero(np.isin(groups, result.members[name])) for name in frame["group"]}
    assert_p_values(ea.group_test(X, y, groups, sets=sets).to_frame(), frame["p_value"])


def test_a_tree_may_be_nested_deeper_than_pythons_stack():
    tree = [0, 1]
    for _ in range(1500):
        tree = [tree]
    assert (0, 1) in ea.hierarchical_test(*tall(), tree=[tree, 2, 3]).members.values()
    loop = [0]
    loop.append(loop)
    with pytest.raises(ea.InputError, match="contains itself"):
        ea.hierarchical_test(*tall(), tree=loop)


def test_finemap_places_the_findable_snps(data):
    table, sizes = pd.read_csv(data / "finemap.csv.gz"), []
    for response, causal in [("y1", {41, 66, 78}), ("y2", {62, 80})]:
        result = ea.hierarchical_test(table.iloc[:, 2:], table[response], np.arange(1001) // 10 + 1)
        assert all(causal & set(cluster) for cluster in result.clusters)
        sizes += [len(cluster) for cluster in result.clusters]
    assert len(sizes) == 5 and sum(sizes) <= 25


def test_a_clusters_f_test_is_joined_by_its_groups():
    X, y, groups = tall()
    frame = ea.hierarchical_test(X, y, groups, tree=[0, 1, 2, 3]).to_frame()
    whole, best = f_test(X, y, range(12)), f_test(X, y, range(0, 12, 4))
    joined = 4 * best / 0.75
    assert joined < 0.05 < whole and frame["p_value"][4] == pytest.approx(whole)
    np.testing.assert_allclose(frame["p_fwer"][[0, 4]], joined)
