"""The base of what a user passes as ``correlation=``."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import fields
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance.places import Places
from glmmx.covariance.residual.arrangement import Arrangement
from glmmx.covariance.residual.blocks import DenseBlocks
from glmmx.covariance.structure import Reading, Structure
from glmmx.exceptions import ModelError

C = TypeVar("C", bound="Correlation")

#: What a structure needs from its time or position columns: distinct labels, an order, whole steps
#: or distances. Without such columns it needs nothing, or a matrix over the rows.
Needs = Literal["labels", "order", "steps", "distances", "nothing", "matrix"]
Position = Literal["inside", "boundary"]

# A correlation beyond this counts as ±1: a fit stops short by about the root of its tolerance.
NEARLY_ONE = 1 - 1e-4


class Correlation(Structure):
    """A structure for the residuals, as a frozen dataclass whose fields are its arguments.

    Only those arguments are public. A model takes a copy that knows its `places`, by `on`.
    """

    needs: ClassVar[Needs]
    is_stationary: ClassVar[bool] = False  # an entry depends on the lag in time alone
    is_markov: ClassVar[bool] = False  # an entry is the product of those between neighbours
    allows_ties: bool = False  # several rows of a series may share their coordinates
    contains_exchangeable: ClassVar[bool] = False  # one correlation for all pairs is a special case
    #: Where independence lies among its parameters, if anywhere.
    independence: Position | None = "inside"

    groups: str | None
    by: str | None
    places: Places

    def __post_init__(self) -> None:
        """Refuse anything but names for the columns."""
        columns = [("groups", self.groups), ("by", self.by), *(("time", a) for a in self.axes)]
        for role, name in columns:
            if not isinstance(name, str | None):
                raise ModelError(
                    f"{type(self).__name__} takes the names of columns, not a "
                    f"{type(name).__name__}, as its {'place' if role == 'time' else role}."
                )
        if not self.axes and self.needs in ("labels", "order", "distances"):
            raise ModelError(f"{type(self).__name__} needs a column of times or positions.")

    @property
    def axes(self) -> tuple[str, ...]:
        """The time or position columns. With none, the order of the rows is the time."""
        time = getattr(self, "time", None)
        return () if time is None else (time,)

    @property
    def size(self) -> int:
        """The number of places."""
        return len(self.places.coordinates)

    def on(self: C, places: Places) -> C:
        """Return a copy that describes these rows."""
        bound = object.__new__(type(self))
        vars(bound).update(self.arguments(), places=places)
        return bound

    def arguments(self) -> dict[str, Any]:
        """Return the arguments that the user gave, by name."""
        return {each.name: getattr(self, each.name) for each in fields(self)}  # type: ignore[arg-type]

    def arrange(self) -> Arrangement:
        """Return the way to compute with the rows' matrix: by default, a dense block a series."""
        return DenseBlocks(self, self.places)

    def rivals(self, params: Floats) -> list[Floats]:
        """Return starts for another maximum, to be tried if they fit nearly as well."""
        return []

    def far_rivals(self, params: Floats) -> list[Floats]:
        """Return other starts that are worth a cheap refit, however badly they fit themselves."""
        return []

    def has_run_off(self, params: Floats) -> bool:
        """Say whether an ascent has found no maximum, and was only stopped by a bound."""
        return False

    def rises_for_ever(self, params: Floats, gradient: Floats) -> bool:
        """Say whether the likelihood would be infinite, but for a floor under the matrix."""
        return False

    def starts(self) -> list[Floats]:
        """Return parameters to choose the start among, by their likelihood."""
        return [self.start]

    def guess(self, seen: Floats) -> Floats:
        """Return a linear structure's start, given mean products of residuals; NaN where unseen."""
        return self.start

    def contains(self, other: "Correlation") -> Position | None:
        """Say where another structure of these rows lies in this one, if it is a special case."""
        if not self.places.has_series_of(other.places):
            return None
        return self._contains(other)

    @abstractmethod
    def _contains(self, other: "Correlation") -> Position | None:
        """Answer `contains` for a structure that is known to have the same series."""

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name[0] == "_" or name in self.arguments()]

    def __str__(self) -> str:
        given = self.arguments().items()
        shown = ", ".join(f"{name}={value!r}" for name, value in given if name != "by" or value)
        return f"{type(self).__name__}({shown})"


def extreme(correlations: Floats) -> bool:
    """Say whether some correlation is as good as ±1."""
    return bool((np.abs(correlations) > NEARLY_ONE).any())


def extreme_limits(readings: Iterable[Reading]) -> dict[str, str]:
    """Return a boundary message for each correlation that is as good as ±1."""
    return {e.name: f"{e.name!r} is {e.value:.0f}" for e in readings if abs(e.value) > NEARLY_ONE}
