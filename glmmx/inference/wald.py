"""Wald tests of linear functions of β, against a reference distribution that others refine."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from glmmx._messages import warn
from glmmx._typing import Bools, Floats, Matrix
from glmmx.estimation.linear.wide_covariance import Covariance, WideCovariance
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.linalg.indexing import as_dense

_BLIND = 1e-10  # the share of the model's variance below which a sandwich holds only rounding
_MOST_UNSEEN = 0.1  # of a variance: missing this much takes a 5% test to 6.3%
_NORMAL_DF = 1e9  # beyond, F is a scaled chi-square, whose tail is safer to compute
_DEPENDENT = 1e-11  # length of a unit row outside the span of the others that is rounding
_SAME_NULL, _ZERO_NULL = 1e-6, 1e-9  # relative errors within which repeated constraints agree


class Reference:
    """A covariance of β with large-sample tests. Subclasses supply degrees of freedom.

    A sandwich is exactly zero in directions along which its clusters cannot differ. Its
    ``yardstick``, the model's own covariance, serves to recognise those. Nor does it see the
    errors that a single cluster determines: ``unseen`` is a root of that part of the yardstick.
    """

    def __init__(
        self,
        covariance: Covariance,
        yardstick: Covariance | None = None,
        unseen: Floats | None = None,
    ) -> None:
        self.unseen = np.empty((len(covariance), 0)) if unseen is None else unseen
        self.covariance = covariance
        self.yardstick = covariance if yardstick is None else yardstick

    def errors(self, contrasts: Matrix) -> Floats:
        """Return the standard error of each row, or NaN if the covariance is blind to it."""
        variances = row_variances(contrasts, self.covariance)
        variances[self.is_blind_to(contrasts)] = np.nan
        return np.sqrt(np.maximum(variances, 0))

    def is_blind_to(self, contrasts: Matrix) -> Bools:
        """Mark the rows whose variance a sandwich cannot measure."""
        if self.yardstick is self.covariance:
            return np.zeros(contrasts.shape[0], dtype=bool)
        whole = row_variances(contrasts, self.yardstick)
        missed = ((contrasts @ self.unseen) ** 2).sum(axis=1) > _MOST_UNSEEN * whole
        return missed | (row_variances(contrasts, self.covariance) < _BLIND * whole)

    def df(self, contrasts: Matrix) -> Floats:
        """Return the degrees of freedom of each row's t statistic."""
        return np.full(contrasts.shape[0], np.inf)

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """Return the factor for the F statistic of independent rows, and its denominator df."""
        return 1.0, np.inf


def row_variances(contrasts: Matrix, covariance: Covariance, *, announce: bool = True) -> Floats:
    """Return the diagonal of LΦL', for one Φ or a stack of them; see `WideCovariance.variances`."""
    if isinstance(covariance, WideCovariance):
        return covariance.variances(contrasts, announce=announce)
    contrasts = as_dense(contrasts)
    return ((contrasts @ covariance) * contrasts).sum(axis=-1)


@dataclass(frozen=True)
class Estimates:
    """Linear functions, each with its own t test. Infinite df stands for the normal."""

    value: Floats
    se: Floats
    df: Floats
    null: Floats | float = 0.0

    @property
    def statistic(self) -> Floats:
        """The t or z statistics."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return (self.value - self.null) / self.se

    @property
    def pvalue(self) -> Floats:
        """The two-sided p-values."""
        return 2 * special.stdtr(finite_df(self.df), -np.abs(self.statistic))

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """Return the lower and upper confidence limits."""
        reach = t_quantile(alpha, self.df) * self.se
        return self.value - reach, self.value + reach


@dataclass(frozen=True)
class JointTest:
    """An F test; with infinite denominator df, ``statistic * df_num`` is chi-square."""

    statistic: float
    df_num: int
    df_denom: float

    @property
    def pvalue(self) -> float:
        """The upper tail probability."""
        if self.df_denom > _NORMAL_DF:
            return float(special.chdtrc(self.df_num, self.statistic * self.df_num))
        return float(special.fdtrc(self.df_num, self.df_denom, self.statistic))


def finite_df(df: Floats) -> Floats:
    """Return df that every version of SciPy takes; 1e15 is the normal to every digit."""
    return np.minimum(df, 1e15)


def check_alpha(alpha: float) -> float:
    """Refuse a level that is not a probability."""
    if not (isinstance(alpha, float | np.floating) and 0 < alpha < 1):
        raise ModelError(f"alpha must lie between 0 and 1, as 0.05 does; got {alpha!r}.")
    if alpha > 0.5:  # R takes the level itself
        warn(
            f"alpha={alpha:g} gives {100 - 100 * alpha:g}% intervals. "
            f"For {100 * alpha:g}% intervals, pass alpha={1 - alpha:g}.",
            InferenceWarning,
        )
    return alpha


def normal_quantile(alpha: float) -> float:
    """Return how many standard errors a large-sample interval reaches to each side."""
    return float(special.ndtri(1 - check_alpha(alpha) / 2))


def t_quantile(alpha: float, df: Floats) -> Floats:
    """Return how many standard errors a t interval reaches to each side."""
    return special.stdtrit(finite_df(df), 1 - check_alpha(alpha) / 2)


def estimate_each(
    beta: Floats, reference: Reference, contrasts: Matrix, null: Floats | float = 0.0
) -> Estimates:
    """Estimate and test each row of the contrasts."""
    return Estimates(contrasts @ beta, reference.errors(contrasts), reference.df(contrasts), null)


def assess_jointly(
    beta: Floats, reference: Reference, contrasts: Floats, null: Floats | None = None
) -> JointTest:
    """Test all rows at once. Rows that repeat others do not count."""
    contrasts, null = _independent(contrasts, np.zeros(len(contrasts)) if null is None else null)
    rank = len(contrasts)
    if not rank:
        return JointTest(np.nan, rank, np.nan)
    # Orthonormal rows state the same hypothesis, and keep the user's units out of the solve.
    rows, triangle = np.linalg.qr(contrasts.T)
    gap = rows.T @ beta - linalg.solve_triangular(triangle, null, trans="T")
    if not np.isfinite(own := rows.T @ reference.covariance @ rows).all():
        return JointTest(np.nan, rank, np.nan)
    is_plain = reference.yardstick is reference.covariance
    try:
        values, vectors = linalg.eigh(own, own if is_plain else rows.T @ reference.yardstick @ rows)
    except np.linalg.LinAlgError:
        return JointTest(np.nan, rank, np.nan)
    unseen = (rows @ vectors).T @ reference.unseen
    if values[0] < _BLIND or np.linalg.eigvalsh(unseen @ unseen.T)[-1] > _MOST_UNSEEN:
        return JointTest(np.nan, rank, np.nan)
    factor, df_denom = reference.joint(contrasts)
    return JointTest(factor * float(((gap @ vectors) ** 2 / values).sum()) / rank, rank, df_denom)


def _independent(contrasts: Floats, null: Floats) -> tuple[Floats, Floats]:
    lengths = np.linalg.norm(contrasts, axis=1)
    lengths[lengths == 0] = 1.0
    if not contrasts.size:
        return contrasts[:0], null[:0]
    unit, scaled = contrasts / lengths[:, None], null / lengths
    triangle, order = linalg.qr(unit.T, mode="r", pivoting=True)
    kept = np.sort(order[: int((np.abs(triangle.diagonal()) > _DEPENDENT).sum())])
    if len(kept) < len(contrasts):
        implied = unit @ np.linalg.lstsq(unit[kept], scaled[kept], rcond=None)[0]
        if not np.allclose(
            implied, scaled, rtol=_SAME_NULL, atol=_ZERO_NULL * np.abs(scaled).max()
        ):
            raise ModelError("The constraints contradict each other.")
    return contrasts[kept], null[kept]
