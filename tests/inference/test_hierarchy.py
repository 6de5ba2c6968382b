import numpy as np
import pytest
from cases import assert_p_values, f_test, tall, wide

import eaugjax as ea


@pytest.mark.parametrize("tree", ["cluster", "adjacent"])
def test_interchangeable_groups_are_found_as_a_pair(tree):
    result = ea.hierarchical_test(*wide(copy=0.999), tree=tree, refine=False)
    frame = result.to_frame().set_index("group")
    assert result.clusters == [(2, 3)] and len(frame) == 39
    for name, parent in result.parents.items():
        assert parent is None or frame["p_fwer"][parent] <= frame["p_fwer"][name]


def test_a_cluster_too_large_to_test_shows_the_error_of_its_best_part():
    tree = {"most": list(range(15)), "rest": list(range(15, 20))}
    result = ea.hierarchical_test(*wide(), tree=tree, refine=False)
    frame = result.to_frame().set_index("group")
    root, part = frame.iloc[-1], frame.loc[2]
    assert root["groups"] == 20 and part["log10_p"] <= frame["log10_p"]["most"]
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
