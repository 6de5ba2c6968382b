"""Arithmetic on counts."""


def ceil_div(total: int, size: int) -> int:
    """How many pieces of this size hold the total."""
    return (total + size - 1) // size


def round_up(total: int, size: int) -> int:
    """The least multiple of ``size`` that holds the total."""
    return ceil_div(total, size) * size
