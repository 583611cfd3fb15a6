"""What every covariance structure provides.

A structure is a matrix over some *places*: the effects within a level of a random term, or the
visits or plots at which residuals are observed. It owns its parameters. The optimiser, the tests,
the tables and the saved file know nothing of them but what they ask here.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from glmmx._typing import Floats, Ints

IMAGINARY_STEP = 1e-30  # its square is lost in rounding, so a complex-step derivative is exact


class Reading(NamedTuple):
    """A parameter on the user's scale: a row of ``varcomp``."""

    kind: str  # such as correlation, coefficient, range, share or loading
    value: float
    name: str  # such as "rho", or "rho: lag 2" for one of several
    lowest: float = -np.inf
    highest: float = np.inf
    lag: float = 1.0  # of a correlation; a typical one, which has no unit of time
    to_user: Callable[[Floats], Floats] | None = None  # if the value is on a scale of its own

    def as_reported(self, values: Floats) -> Floats:
        """Put values on the user's scale. Correlations are reported at a lag of one."""
        if self.to_user is not None:
            return self.to_user(values)
        return values if self.lag == 1 else np.sign(values) * np.abs(values) ** (1 / self.lag)


class Structure(ABC):
    """A covariance or correlation matrix, as a function of some parameters.

    A subclass needs only `size`, `start`, `entries`, and `readings` or `pairs`. The defaults suit
    unbounded parameters of order one, such as logs and Fisher's z.
    """

    is_linear: ClassVar[bool] = False  # the matrix is linear in the parameters
    has_variances: ClassVar[bool] = False  # or else it is a correlation, which a scale multiplies

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of places."""

    @property
    @abstractmethod
    def start(self) -> Floats:
        """Parameters well inside their region, for variances of one."""

    @abstractmethod
    def entries(self, params: Floats, first: Ints, second: Ints) -> Floats:
        """Return the entry at each pair of places. For `slopes`, it takes complex parameters."""

    def readings(self, params: Floats) -> list[Reading]:
        """Return the parameters to report in ``varcomp``, beside the `pairs`."""
        return []

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The entries of the matrix to report in ``varcomp``: variances, and then covariances."""
        return []

    @property
    def n_params(self) -> int:
        """The number of parameters."""
        return len(self.start)

    @property
    def lower(self) -> Floats:
        """The lower bound of each parameter, which it can reach."""
        return np.full(self.n_params, -np.inf)

    @property
    def largest_step(self) -> Floats:
        """How far each parameter may go in one step."""
        return np.ones(self.n_params)

    def cones(self) -> list[Ints]:
        """Return the groups of parameters that must form positive semi-definite matrices."""
        return []

    def units(self, params: Floats, floor: float) -> Floats:
        """Return a natural size for each parameter, where variances below a floor hardly matter."""
        return np.ones(self.n_params)

    def limits(self, params: Floats) -> dict[str, str]:
        """Return a message for each reading that is on its boundary, by the reading's name."""
        return {}

    def slopes(self, params: Floats, first: Ints, second: Ints) -> Floats:
        """Return the (pairs, parameters) derivatives of `entries`, by a complex step."""
        slopes = np.empty((len(first), len(params)))
        for column, step in zip(slopes.T, np.eye(len(params)), strict=True):
            moved = self.entries(params + 1j * IMAGINARY_STEP * step, first, second)
            column[:] = moved.imag / IMAGINARY_STEP
        return slopes

    def matrix(self, params: Floats) -> Floats:
        """Return the whole matrix."""
        return self.entries(params, *self._all_pairs()).reshape(self.size, self.size)

    def derivatives(self, params: Floats) -> Floats:
        """Return the (parameters, size, size) derivatives of the whole matrix."""
        return self.slopes(params, *self._all_pairs()).T.reshape(-1, self.size, self.size)

    def gradient(self, params: Floats, by_entry: Floats) -> Floats:
        """Turn derivatives in the entries of the matrix into derivatives in the parameters."""
        return np.tensordot(self.derivatives(params), by_entry)

    def to_saved(self, params: Floats) -> Floats:
        """Return the parameters as a saved file has them. Once released, that cannot change."""
        return params

    def from_saved(self, values: Floats) -> Floats:
        """Undo `to_saved`."""
        return values

    def _all_pairs(self) -> tuple[Ints, Ints]:
        return np.divmod(np.arange(self.size**2), self.size)


def lag_readings(correlations: Floats) -> list[Reading]:
    """Return the readings of the correlations at the lags 1, 2, ..."""
    return [
        Reading("correlation", value, f"rho: lag {lag}", -1.0, 1.0)
        for lag, value in enumerate(correlations, 1)
    ]
