"""First-order autoregressive residuals, whose correlation matrix has a tridiagonal inverse."""

import numpy as np
from scipy import linalg, special

from glmmx._typing import Floats, Ints


class Autoregressive:
    """Correlation ρ^lag between two rows of one series.

    The inverse is listed by *links*: the diagonal, each row with the row before it in its
    series, then the mirror images of those.

    Parameters
    ----------
    series, time : (rows,) arrays
        Each row's series, and its time, which is distinct within a series.
    continuous : bool
        If false, lags are whole numbers and ρ may be negative.
    """

    largest_step = 1.5

    def __init__(self, series: Ints, time: Floats, *, continuous: bool) -> None:
        self.continuous = continuous
        self._order = np.lexsort((time, series))
        self._joined = series[self._order[1:]] == series[self._order[:-1]]
        self.later, self.earlier = self._order[1:][self._joined], self._order[:-1][self._joined]
        gaps = time[self.later] - time[self.earlier]
        # Lags count in a typical gap, so that the unit of time does not matter to the fit.
        self.unit = float(
            np.median(gaps) if continuous else np.gcd.reduce(np.rint(gaps).astype(int))
        )
        self._lags = gaps / self.unit if continuous else np.rint(gaps / self.unit)
        self.signed = not continuous and self.unit % 2 == 1
        typical = 0.3 ** (1 / np.median(self._lags))
        self.start = np.array([np.arctanh(typical) if self.signed else special.logit(typical)])

    @property
    def links(self) -> tuple[Ints, Ints]:
        """The two rows of each link."""
        rows = np.arange(len(self._order))
        return (
            np.concatenate([rows, self.later, self.earlier]),
            np.concatenate([rows, self.earlier, self.later]),
        )

    def covers(self, other: "Autoregressive") -> bool:
        """Say whether this model includes another."""
        same_links = all(
            map(np.array_equal, (self.later, self.earlier), (other.later, other.earlier))
        )
        ratios = self._lags / other._lags if same_links else np.array([0.0, 1.0])
        return bool(np.ptp(ratios) < 1e-9) and self.signed >= other.signed

    def _per_unit(self, param: float) -> tuple[float, float]:
        """Return the correlation at a lag of one unit, and its derivative."""
        if self.signed:
            return np.tanh(param), 1 / np.cosh(param) ** 2
        return special.expit(param), special.expit(param) * special.expit(-param)

    def rho(self, param: float) -> float:
        """Return the correlation at a lag of one, in the user's unit of time."""
        per_unit = self._per_unit(param)[0]
        return float(np.sign(per_unit) * abs(per_unit) ** (1 / self.unit))

    def neighbours(self, param: float) -> tuple[Floats, Floats]:
        """Return the correlation of each row with the one before it, and its derivative."""
        value, slope = self._per_unit(param)
        return value**self._lags, self._lags * value ** (self._lags - 1) * slope

    def inverse(self, param: float) -> tuple[Floats, float]:
        """Return the inverse by links, and the log-determinant of the correlation matrix."""
        r = self.neighbours(param)[0]
        unexplained = 1 - r**2
        entries = self._by_links(1.0, r**2 / unexplained, -r / unexplained)
        return entries, float(np.log(unexplained).sum())

    def inverse_derivative(self, param: float) -> tuple[Floats, float]:
        """Return the derivatives of both results of `inverse`."""
        r, slope = self.neighbours(param)
        common = slope / (1 - r**2) ** 2
        entries = self._by_links(0.0, 2 * r * common, -(1 + r**2) * common)
        return entries, float(-2 * r @ (slope / (1 - r**2)))

    def _by_links(self, base: float, on_diagonal: Floats, off_diagonal: Floats) -> Floats:
        diagonal = np.full(len(self._order), base)
        diagonal[self.later] += on_diagonal
        diagonal[self.earlier] += on_diagonal
        return np.concatenate([diagonal, off_diagonal, off_diagonal])

    def apply(self, entries: Floats, columns: Floats) -> Floats:
        """Multiply (rows, k) columns by a symmetric matrix given by links."""
        n_rows = len(self._order)
        off_diagonal = entries[n_rows : n_rows + len(self.later), None]
        product = entries[:n_rows, None] * columns
        product[self.later] += off_diagonal * columns[self.earlier]
        product[self.earlier] += off_diagonal * columns[self.later]
        return product

    def colour(self, param: float, columns: Floats, *, transposed: bool = False) -> Floats:
        """Multiply (rows, k) columns by the Cholesky factor of the correlation matrix."""
        r = np.zeros(len(self._order))
        r[1:][self._joined] = self.neighbours(param)[0]
        innovation = np.sqrt(1 - r**2)[:, None]
        ones, ordered = np.ones_like(r), columns[self._order]
        coloured = np.empty_like(ordered)
        if transposed:
            coloured[self._order] = innovation * linalg.solve_banded((0, 1), [-r, ones], ordered)
        else:
            bands = [ones, np.roll(-r, -1)]
            coloured[self._order] = linalg.solve_banded((1, 0), bands, innovation * ordered)
        return coloured

    def information(self, param: float) -> float:
        """Return the expected information about the parameter in observed residuals."""
        r, slope = self.neighbours(param)
        return float(((1 + r**2) * (slope / (1 - r**2)) ** 2).sum())
