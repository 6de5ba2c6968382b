"""The sizes to which a design's tables are padded, so that designs share compiled kernels."""

from typing import NamedTuple

from eaugjax._base.integers import round_up

_MANY_RESPONSES = 200
_MUCH_WORK = 2**30  # responses times the cells of the design
_MOST_COARSE = 2048  # beyond so many entries, a power of 2 wastes too much on one design
_FINE_STEPS = 8  # sizes up to a power of 2
_WIDE_STEP = 4  # between the sizes that the designs of one call share


class Workload(NamedTuple):
    """How much a design will be used, which decides whether padding or compiling costs more.

    Attributes:
        light: whether it has few responses, and is not so large that even those take long.
        one_of_many: whether the call has other designs too, as a cis run has.
    """

    light: bool = True
    one_of_many: bool = False

    @classmethod
    def of(cls, responses: int, cells: int, one_of_many: bool) -> "Workload":
        return cls(responses < _MANY_RESPONSES and responses * cells < _MUCH_WORK, one_of_many)

    def padded(self, count: int, least: int) -> int:
        """The size of a table with room for so many entries. ``least`` is a power of 2."""
        power = max(1 << (count - 1).bit_length(), least)
        if self.light and (self.one_of_many or count <= _MOST_COARSE):
            return power
        return max(round_up(count, max(power // _FINE_STEPS, 1)), least)


class TableSizes(NamedTuple):
    """The numbers of columns and of pieces, and the most axes and columns of a piece."""

    columns: int
    pieces: int
    axes: int
    width: int

    def padded(self, workload: Workload) -> "TableSizes":
        if workload.light and workload.one_of_many:
            sizes = TableSizes(*map(_widely_padded, self, _LEAST_SHARED))
            return sizes if self.width > 1 else TableSizes(sizes.columns, sizes.columns, 1, 1)
        return TableSizes(
            columns=workload.padded(self.columns, _LEAST.columns),
            pieces=workload.padded(self.pieces, _LEAST.pieces),
            axes=1 if self.width == 1 else max(round_up(self.axes, 2), _LEAST.axes),
            width=1 if self.width == 1 else Workload().padded(self.width, _LEAST.width),
        )


_LEAST = TableSizes(columns=128, pieces=64, axes=4, width=8)
_LEAST_SHARED = TableSizes(columns=512, pieces=128, axes=4, width=32)


def _widely_padded(count: int, least: int) -> int:
    size = least
    while size < count:
        size *= _WIDE_STEP if size < _MOST_COARSE else 2
    return size
