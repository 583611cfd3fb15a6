"""A pattern of correlations, with one variance or with one for each effect."""

from abc import abstractmethod

import numpy as np

from glmmx._typing import Bools, Floats, Ints
from glmmx.covariance import angles
from glmmx.covariance.effects.base import EffectStructure
from glmmx.covariance.structure import IMAGINARY_STEP, Reading

_STRONGEST_START = 0.9  # sine of a starting angle: at ±1 its gradient vanishes
_AT_THE_END = 1e-9  # a converged fit cannot tell a sine this near to one from it
_NEARLY_RIGHT = 1.5  # an angle just short of π/2, where the gradient does not yet vanish
_STEP = 1e-4  # of a second difference; balances truncation against rounding
_FIRST_CORRELATION = 0.2  # weak and positive, so that the start is well inside the region
_DRAWN_SIZES = 0.3, 1.5  # range of a random start's variances or SDs: about one, and clear of zero
_WIDEST_DRAW = 1.2  # of a random start's angles, clear of the singular ends
_STRONG_ANGLE = 0.9  # the least that `scatter` draws


class Patterned(EffectStructure):
    """The parameters are the variance, or the standard deviations, and then some angles.

    A pattern is a function of numbers from −1 to 1, which are the sines of the angles. So a
    singular pattern is an ordinary maximum, at a right angle. A subclass writes `n_angles`,
    `pattern`, `sines` and `correlations`.
    """

    def __init__(self, names: tuple[str, ...], rank: int | None = None) -> None:
        super().__init__(names)
        self._n_sizes = 1 if self.is_homogeneous else self.size
        self.powers = np.repeat([1.0 + self.is_homogeneous, 0.0], [self._n_sizes, self.n_angles])
        self.owners = np.append(np.arange(self._n_sizes), np.zeros(self.n_angles, dtype=np.intp))
        self.lags = np.abs(np.subtract.outer(np.arange(self.size), np.arange(self.size)))

    @property
    @abstractmethod
    def n_angles(self) -> int:
        """The number of parameters of the pattern."""

    @abstractmethod
    def pattern(self, sines: Floats) -> Floats:
        """Return the correlation matrix. It takes complex numbers."""

    @abstractmethod
    def sines(self, correlations: Floats) -> Floats:
        """Return the sines whose pattern is near a correlation matrix."""

    @abstractmethod
    def correlations(self, pattern: Floats) -> list[Reading]:
        """Return the correlations to report in ``varcomp``."""

    def _split(self, params: Floats) -> tuple[Floats, Floats]:
        return params[: self._n_sizes], params[self._n_sizes :]

    def _scales(self, sizes: Floats) -> Floats:
        """Return what multiplies each entry of the pattern."""
        return np.full(self.lags.shape, sizes[0]) if self.is_homogeneous else np.outer(sizes, sizes)

    def _turned(self, turns: Floats) -> Floats:
        """Return the (angles, size, size) derivatives of the pattern."""
        steps = 1j * IMAGINARY_STEP * np.eye(len(turns))
        slopes = [self.pattern(np.sin(turns + each)).imag / IMAGINARY_STEP for each in steps]
        return np.reshape(slopes, (-1, *self.lags.shape))

    @property
    def start(self) -> Floats:
        return self.params((1 - _FIRST_CORRELATION) * np.eye(self.size) + _FIRST_CORRELATION)

    @property
    def lower(self) -> Floats:
        return np.where(self.powers > 0, 0.0, -np.inf)

    @property
    def largest_step(self) -> Floats:
        return np.where(self.powers > 0, np.inf, angles.STEP)

    def cones(self) -> list[Ints]:
        return [np.zeros(1, dtype=np.intp)] * self.is_homogeneous

    def matrix(self, params: Floats) -> Floats:
        sizes, turns = self._split(params)
        return self._scales(sizes) * self.pattern(np.sin(turns))

    def derivatives(self, params: Floats) -> Floats:
        sizes, turns = self._split(params)
        by_size = self.pattern(np.sin(turns))[None]
        if not self.is_homogeneous:
            rows = np.eye(self.size)[:, :, None] * (by_size * sizes)
            by_size = rows + rows.swapaxes(1, 2)
        return np.concatenate([by_size, self._scales(sizes) * self._turned(turns)])

    def bending(self, params: Floats, by_entry: Floats) -> Floats:
        """Leave out the pairs of different angles, which matter least."""
        (sizes, turns), count = self._split(params), self._n_sizes
        pattern, turned = self.pattern(np.sin(turns)), by_entry * self._turned(turns)
        second = np.zeros((self.n_params,) * 2)
        if self.is_homogeneous:
            second[count:, 0] = turned.sum(axis=(1, 2))
        else:
            second[:count, :count] = by_entry * pattern
            second[count:, :count] = 2 * turned @ sizes
        for k, step in enumerate(_STEP * np.eye(len(turns)), count):
            change = self.pattern(np.sin(turns + step)) + self.pattern(np.sin(turns - step))
            second[k, k] = np.vdot(by_entry * self._scales(sizes), change / 2 - pattern) / _STEP**2
        return -(second + second.T)

    def params(self, matrix: Floats) -> Floats:
        deviations = np.sqrt(np.maximum(matrix.diagonal(), 0))
        sizes = np.mean(deviations**2, keepdims=True) if self.is_homogeneous else deviations
        scales = np.outer(deviations, deviations)
        correlations = np.divide(matrix, scales, out=np.eye(self.size), where=scales > 0)
        sines = np.clip(self.sines(correlations), -_STRONGEST_START, _STRONGEST_START)
        return np.append(sizes, np.arcsin(sines))

    def draw(self, rng: np.random.Generator) -> Floats:
        return np.append(
            rng.uniform(*_DRAWN_SIZES, self._n_sizes),
            rng.uniform(-_WIDEST_DRAW, _WIDEST_DRAW, self.n_angles),
        )

    def scatter(self, rng: np.random.Generator) -> Floats:
        """Draw a strong correlation, and give no variance to some effects that may not share it."""
        params = self.draw(rng)
        params[self._n_sizes :][:1] = rng.choice([-1, 1, 1]) * rng.uniform(
            _STRONG_ANGLE, _NEARLY_RIGHT
        )
        if not self.is_homogeneous:
            params[rng.choice(self.size, rng.integers(self.size // 2 + 1), replace=False)] = 0.0
        return params

    def settled(self, params: Floats, negligible: float) -> Floats:
        return params * (
            (self.powers == 0) | (self.matrix(params).diagonal()[self.owners] > negligible)
        )

    def ways_out(self, params: Floats, variance: float) -> list[Floats]:
        """Try both ends of the first angle, where the data may ask for a variance after all."""
        if not self.n_angles or self.matrix(params).max() > variance:
            return []
        ends = np.tile(self.times(self.start, variance), (2, 1))
        ends[:, self._n_sizes] = -_NEARLY_RIGHT, _NEARLY_RIGHT
        return list(ends)

    def redundant(self, params: Floats) -> Bools:
        """Mark the angles, if there is no variance for them to act on."""
        return (self.powers == 0) & (not params[: self._n_sizes].any())

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return [] if self.is_homogeneous else [(k, k) for k in range(self.size)]

    def readings(self, params: Floats) -> list[Reading]:
        sizes, turns = self._split(params)
        found = self.correlations(self.pattern(np.sin(turns)))
        return [Reading("variance", sizes[0], "variance", 0.0)] * self.is_homogeneous + found

    def boundaries(self, params: Floats, negligible: float) -> dict[str, str]:
        turns, zero = self._split(params)[1], self.matrix(params).diagonal() <= negligible
        names = [each.name for each in self.correlations(self.pattern(np.sin(turns)))]
        if zero.all():
            return dict.fromkeys(["variance", *names], "has a variance of zero")
        found = {
            name: f"has a variance of zero for {name!r}"
            for name, is_zero in zip(self.names, zero, strict=True)
            if is_zero
        }
        largest = self.matrix(params).max()
        if (1 - np.abs(np.sin(turns)) <= max(_AT_THE_END, negligible / largest)).any():
            message = "has a correlation at the end of its range, which makes its matrix singular"
            found |= dict.fromkeys(names if len(names) == 1 else [""], message)
        return found

    def is_degenerate(self, params: Floats, negligible: float) -> bool:
        return not self.is_linear and bool(self.boundaries(params, negligible))
