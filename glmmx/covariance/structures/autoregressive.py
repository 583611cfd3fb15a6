"""First-order autoregressive residuals, whose correlation matrix has a tridiagonal inverse."""

import numpy as np
from scipy import linalg

from glmmx._typing import Floats, Ints

_NEGLIGIBLE = 1e-7  # distance of a correlation from the end of its range


class Autoregressive:
    """Correlation ρ^lag between two rows of one series.

    The inverse is listed by *links*: the diagonal, each row with the row before it in its
    series, then the mirror images of those.

    The parameter is Fisher's z if ρ may be negative. Otherwise it is the log of the range, the lag
    over which the correlation falls by a factor e, which suits short and long gaps alike.

    Parameters
    ----------
    series, time : (rows,) arrays
        Each row's series, and its time, which is distinct within a series.
    continuous : bool
        If false, lags are whole numbers and ρ may be negative.
    """

    largest_step = 1.0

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
        decay = -np.log(0.3) / np.median(self._lags)
        self.start = np.array([np.arctanh(np.exp(-decay)) if self.signed else -np.log(decay)])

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
        if not np.array_equal((self.later, self.earlier), (other.later, other.earlier)):
            return False
        proportional = bool(np.ptp(self._lags / other._lags) < 1e-9)
        return proportional and (self.signed or not other.signed)

    def limit(self, param: float) -> int | None:
        """Return the end of its range at which the correlation lies, or None if it is inside."""
        r = self.neighbours(param)[0]
        if np.abs(r).min() > 1 - _NEGLIGIBLE:
            return int(np.rint(r.min()))
        return None if self.signed or r.max() > _NEGLIGIBLE else 0

    def rho(self, param: float) -> float:
        """Return the correlation at a lag of one, in the user's unit of time."""
        if self.signed:
            return float(np.sign(param) * np.tanh(abs(param)) ** (1 / self.unit))
        return 0.0 if self.limit(param) == 0 else float(np.exp(-np.exp(-param) / self.unit))

    def typical(self, param: float) -> float:
        """Return the correlation at a lag of `unit`."""
        if self.signed:
            return float(np.tanh(param))
        return 0.0 if self.limit(param) == 0 else float(np.exp(-np.exp(-param)))

    def neighbours(self, param: float) -> tuple[Floats, Floats]:
        """Return the correlation of each row with the one before it, and its derivative."""
        if self.signed:
            value = np.tanh(param)
            return value**self._lags, self._lags * value ** (self._lags - 1) / np.cosh(param) ** 2
        decay = self._lags * np.exp(-param)
        return np.exp(-decay), decay * np.exp(-decay)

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
