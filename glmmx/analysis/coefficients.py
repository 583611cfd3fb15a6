"""The fixed effects, and Wald inference on linear functions of them."""

from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import check_choice
from glmmx._messages import warn
from glmmx._typing import Bools, Floats, Ints, Matrix
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.noted import noted
from glmmx.analysis.response_scale import exponentiated
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.families import Ordinal
from glmmx.inference.restriction import Restriction, assess_restriction
from glmmx.inference.wald import Estimates, JointTest, assess_jointly, estimate_each
from glmmx.linalg.indexing import as_dense
from glmmx.specification.sizes import check_joint_test


def params(fitted: Fitted) -> pd.Series:
    """Return the estimates."""
    spec = fitted.spec
    values = spec.design.fixed.to_user(fitted.fit.beta)[spec.reported]
    return pd.Series(values, index=_index(tuple(spec.names)).copy(deep=True))


@lru_cache(maxsize=8)
def _index(names: tuple[str, ...]) -> pd.Index:
    """Return an index of names. Making one takes a tenth of the time of a small refit."""
    return pd.Index(list(names))


def n_slopes(fitted: Fitted) -> int:
    """Count the fixed effects, less one for each predictor in which they span a constant."""
    fixed, count = fitted.spec.design.fixed, fitted.spec.stacking.count
    constants = np.eye(count).repeat(fitted.spec.n_rows, axis=0)
    return fixed.n_columns - sum(fixed.spans(constants[:, [k]]) for k in range(count))


def standard_errors(fitted: Fitted) -> pd.Series:
    """Return the standard errors, which need no degrees of freedom."""
    rows = fitted.spec.coefficient_rows
    errors = fitted.reference("asymptotic").errors(rows)
    lost = fitted.unbounded(rows) | fitted.arbitrary(rows)
    return pd.Series(np.where(lost, np.nan, errors), index=fitted.spec.names)


def covariance(fitted: Fitted, ddf: str = "asymptotic") -> pd.DataFrame:
    """Return the covariance of the estimates."""
    rows, names = fitted.spec.coefficient_rows, fitted.spec.names
    matrix = rows @ (rows @ np.asarray(fitted.reference(ddf).covariance)).T
    lost = standard_errors(fitted).isna().to_numpy()
    matrix[lost] = matrix[:, lost] = np.nan
    return pd.DataFrame((matrix + matrix.T) / 2, index=names, columns=names)


def by_label(table: pd.DataFrame | pd.Series, names: list[str]) -> Floats:
    """Put labelled columns in the order of ``params``; those left out are zero."""
    frame = table.to_frame().T if isinstance(table, pd.Series) else table
    if not all(isinstance(label, str) for label in frame.columns):
        return frame.to_numpy()
    for label in frame.columns:
        check_choice("coefficient", label, names)
    return frame.reindex(columns=names, fill_value=0.0).to_numpy()


def _rows(given: Any, names: list[str]) -> Floats:
    if isinstance(given, pd.Series):
        return np.asarray(by_label(given, names)[0])
    return by_label(given, names) if isinstance(given, pd.DataFrame) else np.asarray(given)


def select_covariance(
    fitted: Fitted, r_matrix: Any, column: Any, scale: Any, cov_p: Any, other: Any, ddf: str | None
) -> Any:
    """Return the covariance, or the part of it that statsmodels' ``cov_params`` would."""
    if scale is not None:
        raise ModelError("The covariance is not proportional to the scale. Use fit(scale=...).")
    if (column is not None and r_matrix is not None) or (other is not None and r_matrix is None):
        raise ModelError("Give column alone, or r_matrix with or without other.")
    matrix = covariance(fitted, ddf or "asymptotic") if cov_p is None else pd.DataFrame(cov_p)
    if r_matrix is not None:
        names = list(matrix.columns)
        left, right = (
            _rows(each, names) for each in (r_matrix, r_matrix if other is None else other)
        )
        return left @ matrix.to_numpy() @ right.T
    if column is None:
        return matrix
    by_name = np.asarray(column).dtype.kind in "OU"
    return (matrix.loc if by_name else matrix.iloc)[column, column]


def estimates(
    fitted: Fitted,
    contrasts: Matrix,
    ddf: str | None,
    estimable: Bools | None = None,
    null: Floats | float = 0.0,
) -> Estimates:
    """Test each row, given in the solver's basis. What cannot be estimated is NaN."""
    found = estimate_each(fitted.fit.beta, fitted.reference(ddf), contrasts, null)
    missing = np.zeros(contrasts.shape[0], dtype=bool) if estimable is None else ~estimable
    lost = missing | fitted.unbounded(contrasts)
    if (
        ~lost
        & (np.isnan(found.se) | np.isnan(found.df))
        & (abs(contrasts) @ np.ones(contrasts.shape[1]) > 0)
    ).any():
        warn(f"Some estimates have no test: {_too_little(fitted)}.", InferenceWarning)
    lost |= fitted.arbitrary(contrasts)
    return replace(
        found,
        value=np.where(missing, np.nan, found.value),
        se=np.where(lost, np.nan, found.se),
        df=np.where(lost, np.nan, found.df),
    )


def joint_test(
    fitted: Fitted, contrasts: Floats, ddf: str | None, what: str, null: Floats | None = None
) -> JointTest:
    """Test all rows at once, or say why that cannot be done."""
    check_joint_test(*contrasts.shape)
    test = assess_jointly(fitted.fit.beta, fitted.reference(ddf), contrasts, null)
    return _checked(fitted, test, what, is_unbounded=bool(fitted.unbounded(contrasts).any()))


def restriction_test(
    fitted: Fitted, restriction: Restriction, ddf: str | None, what: str
) -> JointTest:
    """Do the same for a hypothesis that has too many rows to state."""
    test = assess_restriction(fitted.fit, fitted.reference(ddf), restriction)
    separated = fitted.findings.separated
    mixture = fitted.spec.design.fixed.multiply(separated @ np.cos(np.arange(separated.shape[1])))
    return _checked(fitted, test, what, is_unbounded=not restriction.allows(mixture[:, None]))


def _checked(fitted: Fitted, test: JointTest, what: str, *, is_unbounded: bool) -> JointTest:
    if is_unbounded:
        reason = "separation leaves it without a finite estimate; use a likelihood-ratio test"
    elif not test.df_num:
        reason = "it is not estimable"
    elif np.isnan(test.statistic):
        reason = _too_little(fitted)
    else:
        return test
    warn(f"No Wald test of {what}: {reason}.", InferenceWarning)
    return JointTest(np.nan, test.df_num, np.nan)


def _too_little(fitted: Fitted) -> str:
    if fitted.robust:
        return "there are too few clusters, in all or at some level, for the sandwich to measure it"
    return "there are too few groups, beyond the fixed effects, to estimate the variance it needs"


def columns(found: Estimates, alpha: float) -> dict[str, Floats]:
    """Return estimates with their tests and intervals."""
    lower, upper = found.interval(alpha)
    first = {"coef": found.value, "se": found.se, "df": found.df, "statistic": found.statistic}
    return {**first, "pvalue": found.pvalue, "lower": lower, "upper": upper}


def as_table(found: Estimates, alpha: float, index: pd.Index | list[str]) -> pd.DataFrame:
    """Lay the `columns` out."""
    return pd.DataFrame(columns(found, alpha), index)


def table(fitted: Fitted, ddf: str | None, alpha: float, only: Ints | None = None) -> pd.DataFrame:
    """Return the coefficient table, or some of its rows."""
    rows, names = fitted.spec.coefficient_rows, fitted.spec.names
    if only is not None:
        rows, names = rows[only], [names[k] for k in only]
    return as_table(estimates(fitted, rows, ddf), alpha, names)


def as_ratios(fitted: Fitted, coefficients: pd.DataFrame) -> pd.DataFrame:
    """Exponentiate a coefficient table. The tests stay, and the errors are by the delta method."""
    name, factor = exponentiated(fitted.spec)
    ratios = np.exp(factor * coefficients[["coef", "lower", "upper"]])
    found = coefficients.assign(**ratios, se=factor * coefficients["se"] * ratios["coef"])
    about = (
        f"Scale: {name[0].lower()}{name[1:]}, tested on the log scale. An intercept is a baseline."
    )
    return noted(found, [about])


def thresholds(fitted: Fitted) -> pd.Series:
    """Return an ordinal model's thresholds: its cuts less the intercept."""
    spec, labels = fitted.spec, fitted.spec.response.labels
    intercept = spec.design.fixed.to_user(fitted.fit.beta)[0]
    names = [f"{low}|{high}" for low, high in pairwise(labels)]
    return pd.Series(Ordinal.cuts(fitted.fit.extra) - intercept, index=names)


def threshold_slopes(fitted: Fitted) -> Floats:
    """Return the derivatives of the thresholds in β, θ and the family's parameters."""
    fit, count = fitted.fit, len(fitted.fit.extra) + 1
    by_beta = np.repeat(-as_dense(fitted.spec.design.fixed.user_rows[:1]), count, axis=0)
    by_gap = np.tri(count, len(fit.extra), -1) * np.exp(fit.extra)
    return np.hstack([by_beta, np.zeros((count, len(fit.theta))), by_gap])


def threshold_table(fitted: Fitted, alpha: float) -> pd.DataFrame:
    """Return the thresholds with standard errors."""
    fit, values, jacobian = fitted.fit, thresholds(fitted), threshold_slopes(fitted)
    errors = np.sqrt(fit.covariance_of(jacobian).diagonal())
    errors[fitted.unbounded(jacobian[:, : len(fit.beta)])] = np.nan
    found = Estimates(values.to_numpy(), errors, np.full(len(values), np.inf))
    return as_table(found, alpha, values.index)
