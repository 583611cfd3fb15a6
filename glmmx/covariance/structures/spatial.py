"""A correlation that falls with the distance between two points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.spatial import KDTree

from glmmx._guards import check_choice
from glmmx._typing import Floats, Ints
from glmmx.covariance import nugget
from glmmx.covariance.correlation import Correlation, Needs, Position
from glmmx.covariance.structure import Reading
from glmmx.exceptions import DataError

# Each is a function of the distance divided by the range.
_KERNELS: dict[str, Callable[[Floats], Floats]] = {
    "exponential": lambda x: np.exp(-x),
    "gaussian": lambda x: np.exp(-(x**2)),
    "spherical": lambda x: np.where(x.real < 1, 1 - x * (1.5 - 0.5 * x**2), 0.0),
    "matern32": lambda x: (1 + 3**0.5 * x) * np.exp(-(3**0.5) * x),
    "matern52": lambda x: (1 + 5**0.5 * x + 5 / 3 * x**2) * np.exp(-(5**0.5) * x),
}
_N_STARTS = 6  # ranges, from the distance between neighbours to the whole extent
# In extents of the data. Beyond it only variance / range is identified, and both would diverge.
_LONGEST_RANGE = 10.0
# if the nearest two points correlate less, the residuals count as independent
_NO_CORRELATION = 1e-4
_START = -0.7  # a range of about twice the typical distance to a neighbour
# of the log range, to reach the spherical kernel's neighbouring maxima
_RIVAL_SHIFTS = (-0.35, 0.35, 0.7)
_ON_BOUND = 1e-6  # a log range this near to its bound counts as on it


@dataclass(frozen=True)
class Spatial(Correlation):
    """A correlation that falls with the Euclidean distance d between points, over a range r.

    Each group needs a dense matrix, so it may have at most 5,000 rows.

    Parameters
    ----------
    columns : list of str
        The coordinates, all in one unit. Longitude and latitude should be projected first.
    groups : str, optional
        The column, or ``"a:b"``, that tells independent sites apart. By default there is one.
    kernel : {"exponential", "gaussian", "spherical", "matern32", "matern52"}
        With x = d/r: exp(−x); exp(−x²); 1 − 1.5x + 0.5x³ up to x = 1; (1 + √3x) exp(−√3x); and
        (1 + √5x + 5x²/3) exp(−√5x).
    nugget : bool
        Estimate a share of the variance that is independent between rows. Rows may then share
        their coordinates.
    by : str, optional
        A column whose levels each have their own range, nugget and variance.

    Examples
    --------
    >>> import glmmx
    >>> import numpy as np
    >>> import pandas as pd
    >>> row, col = np.divmod(np.arange(100), 10)
    >>> noise = np.random.default_rng(0).normal(size=100)
    >>> data = pd.DataFrame({"row": row, "col": col, "y": np.sin(row) + np.cos(col) + noise})
    >>> structure = glmmx.Spatial(["row", "col"], kernel="exponential")
    >>> fit = glmmx.glmm("y ~ 1", data, correlation=structure).fit()
    >>> fit.varcomp["estimate"].round(2)
    Residual    1.97
    range       1.18
    Name: estimate, dtype: float64
    """

    columns: Sequence[str]
    groups: str | None = None
    kernel: str = "exponential"
    nugget: bool = False
    by: str | None = field(default=None, kw_only=True)
    needs: ClassVar[Needs] = "distances"
    independence = "boundary"

    def __post_init__(self) -> None:
        is_list = np.iterable(self.columns) and not isinstance(self.columns, str)
        object.__setattr__(self, "columns", tuple(self.columns) if is_list else (self.columns,))
        super().__post_init__()
        check_choice("kernel", self.kernel, _KERNELS)
        nugget.check(self.nugget)

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(self.columns)

    @property
    def allows_ties(self) -> bool:  # type: ignore[override]
        return self.nugget

    @cached_property
    def _extent(self) -> tuple[float, float, float]:
        """The least and the typical distance to a neighbour, and the greatest, within a site."""
        points = self.places.coordinates[self.places.codes]
        greatest = float(np.linalg.norm(np.ptp(points, axis=0)))
        # An extra axis puts the sites so far apart that no neighbour is from another site.
        apart = np.unique(np.column_stack([points, 2 * greatest * self.places.series]), axis=0)
        nearest = KDTree(apart).query(apart, [2])[0]
        if not (nearest := nearest[nearest < 1.5 * greatest]).size:
            raise DataError(
                f"Spatial needs distances, but all rows of each group have the same {self.axes}."
            )
        return float(nearest.min()), float(np.median(nearest)), greatest

    @property
    def start(self) -> Floats:
        """The log of the typical distance to a neighbour over the range; then the nugget."""
        return np.array([_START, nugget.START][: 1 + self.nugget])

    @property
    def lower(self) -> Floats:
        _, typical, greatest = self._extent
        return np.array([np.log(typical / (_LONGEST_RANGE * greatest)), 0.0][: 1 + self.nugget])

    def starts(self) -> list[Floats]:
        _, typical, greatest = self._extent
        ranges = np.linspace(1.0, np.log(typical / greatest), _N_STARTS)
        return [np.append(each, self.start[1:]) for each in ranges]

    def far_rivals(self, params: Floats) -> list[Floats]:
        """The spherical kernel has a kink at each distance, and often several maxima."""
        shifts = _RIVAL_SHIFTS if self.kernel == "spherical" else ()
        rivals = (params + shift * np.eye(len(params))[0] for shift in shifts)
        return [each for each in rivals if self._range(each) < self._extent[2]]

    def has_run_off(self, params: Floats) -> bool:
        return bool(params[0] <= self.lower[0] + _ON_BOUND)

    def _range(self, params: Floats) -> float:
        return self._extent[1] * np.exp(-params[0])

    def _kernel(self, params: Floats, distances: Floats) -> Floats:
        return _KERNELS[self.kernel](distances / self._range(params))

    def entries(self, params: Floats, first: Ints, second: Ints) -> Floats:
        squares = sum(self.places.lags(first, second, k) ** 2 for k in range(len(self.axes)))
        between = nugget.field_share(params[1:]) * self._kernel(params, np.sqrt(squares))
        return np.where(first == second, 1.0, between)

    def readings(self, params: Floats) -> list[Reading]:
        return [Reading("range", self._range(params), "range", 0.0), *nugget.readings(params[1:])]

    def limits(self, params: Floats) -> dict[str, str]:
        found = nugget.limits(params[1:], ["range"])
        if self._kernel(params, np.array(self._extent[0])) < _NO_CORRELATION:
            message = "the range is below every distance, so the residuals are independent"
            found = dict.fromkeys(("range", "nugget"), message)
        elif self.has_run_off(params):
            found["range"] = (
                f"the range is held at {_LONGEST_RANGE:g} times the extent of the data, which show "
                "no end to the correlation; consider a trend in the fixed part"
            )
        return found

    def _contains(self, other: Correlation) -> Position | None:
        same = isinstance(other, Spatial) and other.kernel == self.kernel
        if not same or set(other.axes) != set(self.axes):
            return None
        return nugget.position(self.nugget, getattr(other, "nugget", False))
