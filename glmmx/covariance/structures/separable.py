"""First-order autoregression along both axes of a grid."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from glmmx._typing import Floats, Ints
from glmmx.covariance import angles, nugget
from glmmx.covariance.correlation import Correlation, Needs, Position, extreme_limits
from glmmx.covariance.places import Places, refines, same_partition
from glmmx.covariance.residual.grid import Grid
from glmmx.covariance.structure import Reading
from glmmx.exceptions import ModelError

_CONSTANT = 0.995  # with both correlations above this, the field is as good as constant
_WHOLE = 1e-6  # keeps a whole offset from being rounded down to the step below
_FIRST_ANGLE = 0.5  # a moderate correlation, to start from
_NARROW = 0.7  # with both correlations below this, a wide field is tried as well
# that field: correlations near 0.9, under a nugget of over half the variance
_WIDE_START = 1.1, 1.1, 1.0


@dataclass(frozen=True)
class AR1xAR1(Correlation):
    """The usual model of a field trial: AR(1) down the rows, times AR(1) across the columns.

    The grid may have holes, and stays sparse at any size.

    Parameters
    ----------
    row, col : str
        Whole numbers, or ordered categoricals. Each ρ is that of plots one step apart, where a
        step is the greatest common divisor of the distances.
    groups : str, optional
        The column, or ``"a:b"``, that tells independent fields apart. By default there is one.
    nugget : bool
        Estimate a share of the variance that is independent between plots (ASReml's ``units``).
    by : str, optional
        A column whose levels each have their own correlations, nugget and variance.

    Examples
    --------
    >>> import glmmx
    >>> import numpy as np
    >>> import pandas as pd
    >>> row, col = np.divmod(np.arange(100), 10)
    >>> noise = np.random.default_rng(0).normal(size=100)
    >>> data = pd.DataFrame({"row": row, "col": col, "y": np.sin(row) + np.cos(col) + noise})
    >>> structure = glmmx.AR1xAR1("row", "col")
    >>> fit = glmmx.glmm("y ~ 1", data, correlation=structure).fit()
    >>> fit.varcomp["estimate"].round(2)
    Residual    1.82
    rho: row    0.33
    rho: col    0.37
    Name: estimate, dtype: float64
    """

    row: str
    col: str
    groups: str | None = None
    nugget: bool = False
    by: str | None = field(default=None, kw_only=True)
    needs: ClassVar[Needs] = "steps"

    def __post_init__(self) -> None:
        super().__post_init__()
        nugget.check(self.nugget)
        if None in self.axes or self.row == self.col:
            raise ModelError(
                "AR1xAR1 needs two different columns: the row and the column of a plot."
            )

    @property
    def axes(self) -> tuple[str, ...]:
        return self.row, self.col

    @property
    def independence(self) -> Position:  # type: ignore[override]
        return "boundary" if self.nugget else "inside"

    @cached_property
    def _steps(self) -> Floats:
        """The coordinates of the places, in steps."""
        offsets = np.floor(self.places.coordinates - self.places.coordinates.min(axis=0) + _WHOLE)
        return offsets / np.maximum(np.gcd.reduce(offsets.astype(np.int64), axis=0), 1)

    @property
    def start(self) -> Floats:
        """The angle of each ρ; then the nugget."""
        return np.array([_FIRST_ANGLE, _FIRST_ANGLE, nugget.START][: 2 + self.nugget])

    @property
    def lower(self) -> Floats:
        return np.array([-np.inf, -np.inf, 0.0][: 2 + self.nugget])

    @property
    def largest_step(self) -> Floats:
        return np.array([angles.STEP, angles.STEP, 1.0][: 2 + self.nugget])

    def arrange(self) -> Grid:
        return Grid(self, self.places, self._steps, self.nugget)

    def entries(self, params: Floats, first: Ints, second: Ints) -> Floats:
        lags = np.abs(self._steps[first] - self._steps[second]).astype(int)
        between = nugget.field_share(params[2:]) * (angles.correlations(params[:2]) ** lags).prod(
            axis=1
        )
        return np.where(first == second, 1.0, between)

    def readings(self, params: Floats) -> list[Reading]:
        own = zip(self.axes, angles.correlations(params), strict=False)
        found = [Reading("correlation", r, f"rho: {name}", -1.0, 1.0) for name, r in own]
        return [*found, *nugget.readings(params[2:])]

    def limits(self, params: Floats) -> dict[str, str]:
        along = self.readings(params)[:2]
        return extreme_limits(along) | nugget.limits(params[2:], [each.name for each in along])

    def has_run_off(self, params: Floats) -> bool:
        """A constant field is confounded with the intercept, so its variance has no bound."""
        return bool(angles.correlations(params[:2]).min() > _CONSTANT)

    def far_rivals(self, params: Floats) -> list[Floats]:
        """A weak and wide field under a large nugget can fit as well as a narrow one without."""
        is_narrow = self.nugget and angles.correlations(params[:2]).max() < _NARROW
        return [np.array(_WIDE_START)] if is_narrow else []

    def contains(self, other: Correlation) -> Position | None:
        ours, theirs = self.places, other.places
        if not (
            other.is_markov and other.is_stationary and refines(ours.sections, theirs.sections)
        ):
            return super().contains(other)
        steps = self._steps[ours.codes].astype(np.intp)
        for along, across in (steps.T, steps.T[::-1]):  # one ρ is zero: chains along the other axis
            lines = np.unique(ours.series * (across.max() + 1) + across, return_inverse=True)[1]
            chains = Places(lines, ours.sections, along, np.arange(along.max() + 1.0)[:, None])
            if same_partition(lines, theirs.series) and chains.has_lags_of(theirs):
                return nugget.position(self.nugget, False)
        return None

    def _contains(self, other: Correlation) -> Position | None:
        if not isinstance(other, AR1xAR1) or set(other.axes) != set(self.axes):
            return None
        return nugget.position(self.nugget, other.nugget)
