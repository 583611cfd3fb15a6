"""The residual covariance without its overall scale: R = σ²R₀."""

from functools import cached_property

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance.structures.autoregressive import Autoregressive


class Residual:
    """R₀, from each row's precision and an optional correlation. Works on (rows, k) columns."""

    def __init__(
        self,
        precisions: Floats,
        correlation: Autoregressive | None,
        params: Floats,
        repeats: Floats | None = None,
    ) -> None:
        self.precisions = precisions
        self.correlation = correlation
        self._unweighted = precisions.min() == 1 == precisions.max()
        self.log_det = 0.0 if self._unweighted else -float(np.log(precisions).sum())
        if repeats is not None:
            self.log_det = -float(repeats @ np.log(precisions / repeats))
        #: The entries of R₀⁻¹, by links.
        self.inverse = precisions
        if correlation is not None:
            self._param = float(params[0])
            entries, log_det = correlation.inverse(self._param)
            left, right = correlation.links
            self._link_precisions = np.sqrt(precisions[left] * precisions[right])
            self.inverse = entries * self._link_precisions
            self.log_det += log_det

    @cached_property
    def _deviations(self) -> Floats:
        return 1 / np.sqrt(self.precisions)[:, None]

    def solve(self, columns: Floats) -> Floats:
        """Return R₀⁻¹ columns, which may be the same array."""
        if self.correlation is None:
            return columns if self._unweighted else self.precisions[:, None] * columns
        return self.correlation.apply(self.inverse, columns)

    def multiply(self, columns: Floats) -> Floats:
        """Return R₀ columns."""
        half = self._deviations * columns
        if self.correlation is not None:
            half = self.correlation.colour(self._param, half, transposed=True)
        return self.colour(half)

    def colour(self, noise: Floats) -> Floats:
        """Give covariance R₀ to independent standard noise."""
        if self.correlation is not None:
            noise = self.correlation.colour(self._param, noise)
        return self._deviations * noise

    @cached_property
    def inverse_derivative(self) -> tuple[Floats, float]:
        """The derivatives in the correlation parameter of R₀⁻¹, by links, and of `log_det`."""
        assert self.correlation is not None
        entries, log_det = self.correlation.inverse_derivative(self._param)
        return entries * self._link_precisions, log_det
