"""One correlation between any two rows of a group."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from glmmx._typing import Floats, Ints
from glmmx.covariance.correlation import NEARLY_ONE, Correlation, Needs, Position
from glmmx.covariance.structure import Reading

_START = 0.5  # log ratio of the eigenvalues: a weak positive correlation


@dataclass(frozen=True)
class CompoundSymmetry(Correlation):
    """One correlation between any two residuals of a group (exchangeable; SAS's ``type=CS``).

    Unlike the correlation that a random intercept gives, it may be negative: down to −1/(m − 1),
    where m is the number of rows in the largest group.

    Parameters
    ----------
    groups : str
        The column, or ``"a:b"``, that tells the groups apart.
    by : str, optional
        A column whose levels each have their own correlation and variance.

    Examples
    --------
    >>> import glmmx
    >>> data = glmmx.datasets.load("orthodont")
    >>> structure = glmmx.CompoundSymmetry("Subject")
    >>> fit = glmmx.glmm("distance ~ Sex * age", data, correlation=structure).fit()
    >>> fit.varcomp["estimate"].round(2)
    Residual    5.22
    rho         0.63
    Name: estimate, dtype: float64
    """

    groups: str | None = None
    by: str | None = field(default=None, kw_only=True)
    needs: ClassVar[Needs] = "nothing"
    contains_exchangeable: ClassVar[bool] = True

    @property
    def start(self) -> Floats:
        return np.array([_START])

    def _rho(self, params: Floats) -> float:
        """The parameter is the log of the ratio between the matrix's two eigenvalues."""
        return np.expm1(params[0]) / (np.expm1(params[0]) + self.size)

    def entries(self, params: Floats, first: Ints, second: Ints) -> Floats:
        return np.where(first == second, 1.0, self._rho(params))

    def readings(self, params: Floats) -> list[Reading]:
        return [Reading("correlation", self._rho(params), "rho", -1 / (self.size - 1), 1.0)]

    def limits(self, params: Floats) -> dict[str, str]:
        rho = self._rho(params)
        if rho > NEARLY_ONE:
            return {"rho": "rho is 1, so the residuals of a group are all the same"}
        if -rho * (self.size - 1) > NEARLY_ONE:
            return {
                "rho": f"rho is {rho:.3g}, so the residuals of the largest group add up to zero"
            }
        return {}

    def _contains(self, other: Correlation) -> Position | None:
        return "inside" if other.needs == "nothing" else None
