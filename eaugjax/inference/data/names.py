"""Names for clusters of groups."""

from collections.abc import Collection

_NAMED_MEMBERS = 3  # in the name of a cluster that is not a run of groups


def cluster_name(groups: Collection[int], labels: tuple) -> str:
    """Of the groups at these positions."""
    first, last = min(groups), max(groups)
    if last - first + 1 == len(groups):
        return f"{labels[first]} to {labels[last]}"
    parts = [str(labels[group]) for group in sorted(groups)[:_NAMED_MEMBERS]]
    if len(groups) > _NAMED_MEMBERS:
        parts.append(f"{len(groups) - _NAMED_MEMBERS} more")
    return " + ".join(parts)
