"""The residual covariance without its overall scale: R = σ²R₀, and R₀ = DCD for a diagonal D."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance.residual.arrangement import RowMatrix


class Residual:
    """R₀, from each row's precision and an optional C. Works on (rows, k) columns.

    With ``repeats``, a row stands for that many records, which share its precision.
    """

    def __init__(
        self, precisions: Floats, correlation: RowMatrix | None, repeats: Floats | None = None
    ) -> None:
        self.precisions = precisions
        self.correlation = correlation
        self._unweighted = precisions.min() == 1 == precisions.max()
        self.log_det = 0.0 if self._unweighted else -float(np.log(precisions).sum())
        if repeats is not None:
            self.log_det = -float(repeats @ np.log(precisions / repeats))
        if correlation is not None:
            self.log_det += correlation.log_det

    @cached_property
    def _deviations(self) -> Floats:
        return 1 / np.sqrt(self.precisions)[:, None]

    def _standardise(self, columns: Floats) -> Floats:
        return columns if self._unweighted else columns / self._deviations

    def _scale(self, columns: Floats) -> Floats:
        return columns if self._unweighted else columns * self._deviations

    def _padded_deviations(self, count: int) -> Floats:
        """Return D for all rows that have links; those without data have ones."""
        return np.append(self._deviations, np.ones(count - len(self.precisions)))

    @cached_property
    def _link_precisions(self) -> Floats | float:
        assert self.correlation is not None
        if self._unweighted:
            return 1.0
        left, right = self.correlation.arrangement.links
        deviations = self._padded_deviations(int(left.max()) + 1)
        return 1 / (deviations[left] * deviations[right])

    @cached_property
    def inverse(self) -> Floats:
        """The entries of R₀⁻¹ by links, before any hidden unknown is eliminated."""
        if self.correlation is None:
            return self.precisions
        return self.correlation.inverse * self._link_precisions

    @cached_property
    def hidden_scales(self) -> list[Floats]:
        """The multiplier of the hidden unknown in each row, if there are such unknowns."""
        scales = None if self.correlation is None else self.correlation.hidden_scales
        return [] if scales is None else [scales * self._padded_deviations(len(scales))]

    def solve(self, columns: Floats) -> Floats:
        """Return R₀⁻¹ columns, which may be the same array."""
        if self.correlation is None:
            return columns if self._unweighted else self.precisions[:, None] * columns
        return self._standardise(self.correlation.solve(self._standardise(columns)))

    def multiply(self, columns: Floats) -> Floats:
        """Return R₀ columns, which may be the same array."""
        half = self._scale(columns)
        return self._scale(half if self.correlation is None else self.correlation.multiply(half))

    def whiten(self, columns: Floats) -> Floats:
        """Make columns with covariance R₀ independent, each row given those before it."""
        half = self._standardise(columns)
        return half if self.correlation is None else self.correlation.whiten(half)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return correlated normal values with covariance R₀."""
        assert self.correlation is not None
        return self._scale(self.correlation.draw(rng))[:, 0]

    def derivatives(self, columns: Floats) -> Iterator[Floats]:
        """Yield ∂R₀ columns, for each parameter of the correlation."""
        if self.correlation is not None:
            yield from map(self._scale, self.correlation.derivatives(self._scale(columns)))

    def quadratic_slopes(self, columns: Floats) -> Floats:
        """Return the derivatives of tr(columns' R₀⁻¹ columns) in the correlation's parameters."""
        assert self.correlation is not None
        return self.correlation.quadratic_slopes(self._standardise(columns))

    def log_det_slopes(self, spread: Floats | None, hidden_share: Floats | None) -> Floats:
        """Return what `RowMatrix.log_det_slopes` does, for a spread in the units of R₀."""
        assert self.correlation is not None
        spread = None if spread is None else spread * self._link_precisions
        return self.correlation.log_det_slopes(spread, hidden_share)
