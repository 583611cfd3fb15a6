"""A nugget: the share of the residual variance that is independent between rows.

Its parameter is minus the log of the rest, so it reaches zero exactly, and one only in the limit.
Each function takes that parameter as an array, which is empty for a structure without a nugget.
"""

from collections.abc import Iterable
from typing import Literal

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance.structure import Reading
from glmmx.exceptions import ModelError

START = 0.25  # a nugget of about a fifth of the variance, well inside its range
_NO_FIELD = 1e-4  # a smaller correlated share of the variance counts as none


def check(given: object) -> None:
    """Refuse a value for the nugget: it is estimated, or absent."""
    if not isinstance(given, bool | np.bool_):
        raise ModelError(f"nugget must be True or False, not {given!r}: its size is estimated.")


def field_share(params: Floats) -> Floats:
    """Return the share of the variance that is correlated."""
    return np.exp(-params.sum())


def readings(params: Floats) -> list[Reading]:
    """Return the nugget's share."""
    return [Reading("share", -np.expm1(-each), "nugget", 0.0, 1.0) for each in params]


def limits(params: Floats, others: Iterable[str]) -> dict[str, str]:
    """Return messages for a nugget of zero or one. At one, the ``others`` are meaningless."""
    if field_share(params) < _NO_FIELD:
        message = "the nugget is all of the variance, so the residuals are independent"
        return dict.fromkeys(("nugget", *others), message)
    return {"nugget": "the nugget is zero"} if (params <= 0).any() else {}


def position(ours: bool, theirs: bool) -> Literal["inside", "boundary"] | None:
    """Say where a structure lies in one that is the same, but perhaps for the nugget."""
    if ours == theirs:
        return "inside"
    return "boundary" if ours else None
