"""Natural cubic splines, in the basis that R's ``ns`` has."""

from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from glmmx._typing import Floats


class NaturalSpline:
    """Cubic between the boundary knots and straight beyond them."""

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        """Learn the knots from the training values."""
        self._learn(np.asarray(x, dtype=np.float64), *args, **kwargs)

    def _learn(
        self,
        x: Floats,
        df: int | None = None,
        knots: Any = None,
        intercept: bool = False,
        boundary_knots: Any = None,
    ) -> None:
        low, high = (x.min(), x.max()) if boundary_knots is None else sorted(boundary_knots)
        if knots is None:
            count = (1 + intercept if df is None else df) - 1 - intercept
            if count != int(count) or count < 0:
                raise ValueError(f"df must be a whole number, at least {1 + intercept}")
            inside = x[(low <= x) & (x <= high)]
            if not len(inside):
                raise ValueError(f"no value lies between the boundary knots {low:g} and {high:g}")
            knots = np.quantile(inside, np.linspace(0, 1, int(count) + 2)[1:-1])
        inner = np.sort(np.ravel(knots))
        if not (np.diff([low, *inner, high]) > 0).all():
            raise ValueError(
                f"the knots {np.r_[low, inner, high].tolist()} must all differ, with the boundary "
                "knots outermost; lower df, or give knots="
            )
        self._ends, every = (low, high), np.r_[[low] * 4, inner, [high] * 4]
        columns = np.eye(len(every) - 4)[:, int(not intercept) :]
        # Keep the combinations of B-splines whose second derivative is zero at both ends.
        curvatures = BSpline(every, columns, 3)(self._ends, 2)
        natural = np.linalg.qr(curvatures.T, mode="complete")[0][:, 2:]
        self._spline = BSpline(every, columns @ natural, 3)

    def memorize_finish(self) -> None:
        """Nothing is left to learn after the one chunk."""

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Floats:
        """Evaluate the basis, a column for each degree of freedom."""
        values = np.asarray(x, dtype=np.float64)
        inside = np.clip(values, *self._ends)
        return self._spline(inside) + (values - inside)[:, None] * self._spline(inside, 1)
