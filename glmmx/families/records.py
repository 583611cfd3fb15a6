"""What a weight means: the one rule that every estimate and every diagnostic follows.

In a continuous family a weight is a precision. In a discrete family it is a number of records:

- If every response is one that a single record can have (a count, a category, zero or one, or
  successes with their own trials), a row stands for that many *equal* records. The data are a
  frequency table.
- Otherwise (a proportion or a rate) the response is their mean, and the row is one observation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmmx._typing import Bools, Floats
from glmmx.families.base import Family

_ROUNDING = 1e-8  # relative error allowed in a whole number that went through a division


@dataclass(frozen=True)
class Records:
    """How often each row occurs. Its weight is that times the weight of one record."""

    n_rows: int
    frequencies: Floats | None = None  # None if every row occurs once

    @classmethod
    def of(cls, family: Family, y: Floats, weights: Floats, trials: Floats | None) -> "Records":
        """Apply the rule. ``weights`` include any ``trials``."""
        if not family.is_discrete:
            return cls(len(y))
        frequencies, counts = (weights, y) if trials is None else (weights / trials, y * trials)
        if (frequencies == 1).all() or not _are_whole(counts):
            return cls(len(y))
        return cls(len(y), frequencies)

    @cached_property
    def repeats(self) -> Floats | None:
        """The frequencies, or None if some are fractional and so give no sample size."""
        whole = self.frequencies is not None and _are_whole(self.frequencies)
        return np.rint(self.frequencies) if whole else None  # type: ignore[arg-type]

    @cached_property
    def count(self) -> int:
        """The sample size."""
        return self.n_rows if self.repeats is None else int(self.repeats.sum())

    def each(self, by_row: Floats) -> Floats:
        """Divide a row's total, such as its weight, by its number of records."""
        return by_row if self.frequencies is None else by_row / self.frequencies

    def total(self, by_record: Floats) -> float:
        """Add up a value that each of a row's records has."""
        return float(
            np.sum(by_record if self.frequencies is None else self.frequencies @ by_record)
        )

    def average(self, by_record: Floats | float) -> float:
        """Average a value that each of a row's records has."""
        if np.ndim(by_record) == 0:
            return float(by_record)
        return float(np.average(by_record, weights=self.frequencies))


def _are_whole(values: Floats) -> bool:
    return bool((np.abs(values - np.rint(values)) <= _ROUNDING * np.abs(values)).all())


def are_fractional(y: Floats) -> Bools:
    """Mark the positive responses that are not whole numbers, beyond rounding."""
    return np.abs(y - np.rint(y)) > _ROUNDING * y
