"""The functions that every formula can call: patsy's, and those that R users expect."""

from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import stateful_transform

from glmmx._typing import Floats
from glmmx.formula.expressions.contrasts import CONTR, ordered
from glmmx.formula.expressions.splines import NaturalSpline

FACTOR_FUNCTIONS = frozenset({"C", "factor", "as.factor", "relevel", "ordered"})


class Poly:
    """Orthonormal polynomials as in R, by the three-term recurrence of Forsythe (1957)."""

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        """Learn the recurrence from the training values."""
        if degree != int(degree) or degree < 1:
            raise ValueError("the degree must be a whole number, at least 1")
        values = np.asarray(x, dtype=np.float64)
        n_distinct = len(pd.unique(values))
        if degree >= n_distinct:
            raise ValueError(f"the degree must be below the {n_distinct} distinct values")
        self._mean, self._constant = values.mean(), len(values) ** -0.5
        self._steps: list[tuple[float, float]] = []
        centred = values - self._mean
        previous, current, norm = np.zeros_like(values), np.full_like(values, self._constant), 0.0
        for _ in range(int(degree)):
            shift = float(centred @ current**2)
            following = (centred - shift) * current - norm * previous
            norm = float(np.linalg.norm(following))
            previous, current = current, following / norm
            self._steps.append((shift, norm))

    def memorize_finish(self) -> None:
        """Nothing is left to learn after the one chunk."""

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> Floats:
        """Evaluate the polynomials, one a column."""
        values = np.asarray(x, dtype=np.float64)
        if raw:
            return np.asarray(values[:, None] ** np.arange(1, degree + 1))
        centred = values - self._mean
        basis, last_norm = [np.zeros_like(values), np.full_like(values, self._constant)], 0.0
        for shift, norm in self._steps:
            basis.append(((centred - shift) * basis[-1] - last_norm * basis[-2]) / norm)
            last_norm = norm
        return np.column_stack(basis[2:])


class Scale:
    """R's ``scale``: subtract the mean and divide by the sample standard deviation."""

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        """Learn the centre and the spread from the training values."""
        self._learn(np.asarray(x, dtype=np.float64), *args, **kwargs)

    def _learn(self, x: Floats, center: Any = True, scale: Any = True, ddof: int = 1) -> None:
        self._center = x.mean(axis=0) if center is True else float(center)
        if isinstance(scale, bool):
            squares = ((x - self._center) ** 2).sum(axis=0)
            scale = np.sqrt(squares / (len(x) - ddof)) if scale else 1.0
            if center is True and np.any(scale != 1) and np.any(np.ptp(x, axis=0) == 0):
                raise ValueError("a constant cannot be scaled")
        self._spread = scale

    def memorize_finish(self) -> None:
        """Nothing is left to learn after the one chunk."""

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Floats:
        """Apply the training centre and spread."""
        return np.asarray((np.asarray(x, dtype=np.float64) - self._center) / self._spread)


class Standardize(Scale):
    """Patsy's ``standardize``, but vectorised."""

    def memorize_chunk(
        self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> None:
        """Learn the mean, and the standard deviation about it."""
        self._learn(np.asarray(x, dtype=np.float64), True, rescale, ddof)
        if not center:
            self._center = 0.0


def cbind(*columns: Any) -> Floats:
    """Put columns side by side."""
    return np.column_stack(np.broadcast_arrays(*(np.asarray(x, np.float64) for x in columns)))


def factor(x: Any, levels: Any = None) -> Any:
    """Read a variable as a factor."""
    return patsy.builtins.C(x, levels=levels)


def relevel(x: Any, ref: Any) -> Any:
    """Read a variable as a factor with the given reference level."""
    return patsy.builtins.C(x, patsy.builtins.Treatment(ref))


def log(x: Any, base: Any = np.e) -> Any:
    """R's ``log``. NumPy's would take a second argument as the place for its output."""
    return np.log(x) / np.log(base)


_NUMPY = ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tan", "pi")

FUNCTIONS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__ if name != "Q"},
    **{name: getattr(np, name) for name in _NUMPY},
    "np": np,
    "log": log,
    "offset": patsy.builtins.I,
    "cbind": cbind,
    "c": lambda *values: list(values),
    "factor": factor,
    "as.factor": factor,
    "relevel": relevel,
    "ordered": ordered,
    "contr": CONTR,
    "ns": stateful_transform(NaturalSpline),
    "poly": stateful_transform(Poly),
    "scale": stateful_transform(Scale),
    "standardize": stateful_transform(Standardize),
    "TRUE": True,
    "FALSE": False,
}
