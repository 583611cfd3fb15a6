"""A family's own parameter, from which follow its label, limits, interval and saved value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

_Transform = Callable[[Any], Any]


@dataclass(frozen=True)
class Parameter:
    """One number beside the mean and the scale. The solver sees it as ``from_user(value)``.

    Attributes
    ----------
    name : str
    start : float
        On the user's scale, like ``ends``.
    at_lower : str
        The message for a solver's value that has reached ``lower``.
    limit : str
        The name of the family that this one becomes at ``lower``, if any.
    at_infinity : str
        The message for an α that has diverged, if it can.
    is_dispersion : bool
        ``scale_formula`` multiplies it, and a linearisation estimates it from Pearson's statistic.
    """

    name: str
    start: float
    at_lower: str
    limit: str = ""
    is_dispersion: bool = False
    ends: tuple[float, float] = (0.0, np.inf)
    lower: float = 0.0
    largest_step: float = np.inf
    at_infinity: str = ""
    to_user: _Transform = np.positive
    from_user: _Transform = np.positive

    @property
    def is_plain(self) -> bool:
        """Whether the solver has the user's value."""
        return self.to_user is np.positive


def overdispersion(start: float, limit: str, title: str) -> Parameter:
    """Return an α whose zero gives another family."""
    meaning = f"alpha is zero, so this is the {title} model"
    return Parameter("alpha", start, meaning, limit, is_dispersion=True)
