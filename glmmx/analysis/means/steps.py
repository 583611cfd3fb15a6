"""The two values of a covariate between which a slope is taken."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from glmmx._typing import Floats
from glmmx.exceptions import DataError
from glmmx.formula import Recipe

T = TypeVar("T")

_STEP = 1e-4  # of the covariate's SD; truncation and rounding then both leave about 1e-8
_LEAST_SIZE = 1e-8  # of its SD: a step in proportion to less would be lost in rounding
JUMP = 0.1  # change in a slope as its step is doubled, which no smooth function shows


@dataclass(frozen=True)
class Steps:
    """Steps along a covariate that had the values ``seen`` in the fit."""

    seen: pd.Series
    is_transformed: bool

    @classmethod
    def of(cls, seen: pd.Series, recipe: Recipe | None) -> "Steps":
        """Describe a column of the training rows."""
        return cls(seen, recipe is not None and seen.name in recipe.fixed_inputs().transformed())

    def at(self, values: Floats) -> Floats:
        """Return powers of two, which add to most values exactly.

        A function of positive numbers, such as the log, may bend ever more sharply towards zero, so
        there the step shrinks with the value.
        """
        sizes = np.full(len(values), spread := self.seen.std() or 1.0)
        if self.is_transformed and self.seen.min() >= 0 < self.seen.max():
            own = np.where(values > 0, values, self.seen[self.seen > 0].min())
            sizes = own.clip(_LEAST_SIZE * spread, spread)
        return 2 ** np.round(np.log2(_STEP * sizes))

    def sides(
        self, values: Floats, step: Floats | float, evaluate: Callable[[Floats], T]
    ) -> tuple[T, T]:
        """Evaluate a step to each side; or further in, if a term such as a spline ends there."""
        try:
            return evaluate(values - step), evaluate(values + step)
        except DataError:
            low, high = np.fmin(self.seen.min(), values), np.fmax(self.seen.max(), values)
            centre = values.clip(low + step, high - step)
            return evaluate(np.fmax(centre - step, low)), evaluate(np.fmin(centre + step, high))
