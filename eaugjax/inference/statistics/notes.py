"""Notes: what changes how a row should be read."""

from collections.abc import Iterable
from typing import NamedTuple

# The kinds of note. Braces stand for what differs from row to row.
CONSTANT = "constant, or explained by the covariates, so there is nothing to test"
COPY = "cannot be told apart from {}, so it adds nothing"
STRONG_ALONE = "strong on its own, but hard to tell apart from {}"
LITTLE_POWER = "hard to tell apart from {}, so the test has little power"
PARTLY_A_COPY = "partly a copy of {}; only the rest is tested"
TOO_WIDE = "too wide to fit whole, so its effect is taken to lie in few of its columns"
TOO_LARGE = "too large to test whole; shows the adjusted p-value of its best part, {}"
EXACT_FIT = (
    "the response is fitted exactly, so sigma collapsed and p-values mean little; pass sigma"
)
TOO_DENSE = "the fit is too dense for the theory ({}), so p-values may be wrong; raise lam"
MANY_EFFECTS = (
    "the effects are too many to fit them all, so a small p may reflect a neighbour; go by p_fwer"
)
SATURATED = (
    "the effects are more than the model can hold, so only the strongest are found; "
    "adjust for known effects as covariates, or test fewer columns at a time"
)
NOT_NORMAL = (
    "few rows carry the test and the residuals are skewed or have heavy tails, so p may be far "
    "too small; leave errors and sigma at their defaults"
)
TOO_FEW_ROWS = (
    "few rows carry the test, which the wild bootstrap cannot allow for, so p may be far too "
    "small; leave errors at its default"
)
BEYOND_THE_DRAWS = "beyond the draws, so p is an upper bound; raise {}"
IMPRECISE = "Monte Carlo error above {}"


class Note(NamedTuple):
    kind: str
    detail: str = ""

    def __str__(self) -> str:
        return self.kind.format(self.detail)


Notes = tuple[Note, ...]  # of one row


def joined(notes: Iterable[Note]) -> str:
    return "; ".join(map(str, notes))
