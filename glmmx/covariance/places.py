"""Where each row lies, for the purpose of correlating its residual with others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmmx._typing import Floats, Ints, Sparse

_SAME_RATIO = 1e-9  # relative spread of the ratios of two sets of lags that is only rounding


@dataclass(frozen=True)
class Places:
    """Rows fall into independent *series*, and those into *sections* with parameters of their own.

    Within its series a row has a *place*: a visit, a time or a plot. The places are sorted, and
    none occurs twice in a series.
    """

    series: Ints  # (rows,)
    sections: Ints  # (rows,)
    codes: Ints  # (rows,) the place of each
    coordinates: Floats  # (places, axes)
    names: tuple[str, ...] = ()  # of the places, for a structure that reports them
    matrix: Sparse | None = None  # between the places, if the user gave it

    @cached_property
    def n_sections(self) -> int:
        """The number of sections."""
        return int(self.sections.max()) + 1

    @cached_property
    def order(self) -> Ints:
        """The rows by series, and by place within it."""
        return np.lexsort((self.codes, self.series))

    @cached_property
    def neighbours(self) -> tuple[Ints, Ints]:
        """Each row that has one before it in its series, and that one."""
        order = self.order
        joined = self.series[order[1:]] == self.series[order[:-1]]
        return order[1:][joined], order[:-1][joined]

    @cached_property
    def gaps(self) -> Floats:
        """The distance between `neighbours` along the first axis."""
        later, earlier = self.neighbours
        return self.coordinates[self.codes[later], 0] - self.coordinates[self.codes[earlier], 0]

    def lags(self, first: Ints, second: Ints, axis: int = 0) -> Floats:
        """Return the distance between places along one axis."""
        return np.abs(self.coordinates[first, axis] - self.coordinates[second, axis])

    def has_series_of(self, other: "Places") -> bool:
        """Say whether another model of these rows has the same series, and no further sections."""
        return same_partition(self.series, other.series) and refines(self.sections, other.sections)

    def has_order_of(self, other: "Places") -> bool:
        """Say whether the same rows are neighbours in another model."""
        ours, theirs = [
            own[:, np.argsort(own[0])] for own in map(np.array, (self.neighbours, other.neighbours))
        ]
        return np.array_equal(ours, theirs)

    def has_lags_of(self, other: "Places") -> bool:
        """Say whether another model has the same neighbours, and the same lags up to a unit."""
        if not self.has_order_of(other):
            return False
        ours, theirs = (each.gaps[np.argsort(each.neighbours[0])] for each in (self, other))
        return bool(np.ptp(ours / theirs) <= _SAME_RATIO * ours[0] / theirs[0])


def refines(fine: Ints, coarse: Ints) -> bool:
    """Say whether rows that share a fine code always share the coarse one."""
    owner = np.zeros(fine.max() + 1, dtype=np.intp)
    owner[fine] = coarse
    return np.array_equal(owner[fine], coarse)


def same_partition(first: Ints, second: Ints) -> bool:
    """Say whether two sets of codes group the rows alike."""
    return refines(first, second) and refines(second, first)
