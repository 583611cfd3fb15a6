"""statsmodels' t_test, f_test and wald_test, with small-sample degrees of freedom."""

import itertools
import re
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from glmmx._guards import check_choice, suggestion
from glmmx._typing import Bools, Floats
from glmmx.analysis import coefficients
from glmmx.analysis.fitted import Fitted, Robust
from glmmx.estimation import computing
from glmmx.exceptions import InferenceWarning, ModelError, warn
from glmmx.inference.wald import JointTest, Reference, finite_df

_NOT_ESTIMABLE = "involves empty cells or collinear columns and is not estimable, so it is NaN."


def read_constraints(fitted: Fitted, constraints: Any) -> tuple[Floats, Floats, Bools]:
    """Return rows in the solver's basis, their values under the null, and which are estimable.

    A matrix has a column for each of ``params``. Text may also name dropped columns.
    """
    spec = fitted.spec
    parts = constraints if isinstance(constraints, list | tuple) else [constraints]
    by_name = isinstance(constraints, dict) or all(isinstance(part, str) for part in parts)
    names = list(spec.matrices.fixed.names[int(spec.has_thresholds) :]) if by_name else spec.names
    try:
        parsed = patsy.constraint.linear_constraint(constraints, names)
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        words = re.findall(r"[A-Za-z_][^\s=,+*]*", " ".join(parts)) if by_name and parts else []
        hint = next((suggestion(word, names) for word in words if word not in names), "")
        raise ModelError(
            f"Cannot read the constraints {constraints!r} ({getattr(error, 'message', error)})."
            f"{hint} The coefficients are {names[:30]}."
        ) from None
    null = parsed.constants[:, 0]
    if not by_name:
        return parsed.coefs @ spec.coefficient_rows, null, np.ones(len(null), dtype=bool)
    rows, estimable = spec.functions(np.pad(parsed.coefs, ((0, 0), (int(spec.has_thresholds), 0))))
    return rows, null, estimable


def with_covariance(fitted: Fitted, cov_p: Any) -> Fitted:
    """Return the fit with the caller's covariance of ``params``, if there is one."""
    if cov_p is None:
        return fitted
    inverse = np.linalg.pinv(fitted.spec.coefficient_rows, rcond=1e-300)
    if np.shape(cov_p) != (inverse.shape[1],) * 2:
        raise ModelError(
            f"cov_p must have a row and a column for each of {fitted.spec.names[:30]}."
        )
    reference = Reference(inverse @ np.asarray(cov_p, dtype=float) @ inverse.T)
    return Fitted(fitted.spec, fitted.fit, Robust("given", "", reference))


def t_test(
    fitted: Fitted, constraints: Any, use_t: bool | None, ddf: str | None
) -> ContrastResults:
    """Test each constraint by itself."""
    rows, null, estimable = read_constraints(fitted, constraints)
    if not estimable.all():
        warn(f"A constraint {_NOT_ESTIMABLE}", InferenceWarning)
    found = coefficients.estimates(
        fitted, rows, "asymptotic" if use_t is False else ddf, estimable, null
    )
    if not np.isfinite(found.df).any():
        return ContrastResults(
            effect=found.value,
            statistic=found.statistic,
            sd=found.se,
            df_denom=np.inf,
            distribution="norm",
        )
    df = finite_df(found.df)
    return ContrastResults(
        effect=found.value,
        t=found.statistic,
        sd=found.se,
        df_denom=df if len(df) > 1 else float(df[0]),
    )


def joint(fitted: Fitted, constraints: Any, ddf: str | None) -> JointTest:
    """Test all constraints at once."""
    rows, null, estimable = read_constraints(fitted, constraints)
    if estimable.all():
        return coefficients.joint_test(fitted, rows, ddf, "the hypothesis", null)
    warn(f"The hypothesis {_NOT_ESTIMABLE}", InferenceWarning)
    return JointTest(np.nan, len(rows), np.nan)


def wald_test(
    fitted: Fitted, constraints: Any, use_f: bool | None, ddf: str | None, *, scalar: bool = True
) -> ContrastResults:
    """Test all constraints at once, by F or by chi-square."""
    test = joint(fitted, constraints, "asymptotic" if use_f is False else ddf)
    statistic = test.statistic if scalar else np.array([[test.statistic]])
    if use_f is False or (use_f is None and test.df_denom == np.inf):
        chi2 = statistic * test.df_num
        return ContrastResults(
            chi2=chi2,
            df_denom=test.df_num,
            statistic=chi2,
            distribution="chi2",
            dist_args=(test.df_num,),
        )
    result = ContrastResults(F=statistic, df_denom=test.df_denom, df_num=test.df_num)
    result.pvalue = np.float64(test.pvalue)  # SciPy's F has no infinite df
    return result


def wald_test_terms(
    fitted: Fitted, skip_single: bool, extra: Any, combine: Any, ddf: str | None
) -> WaldTestResults:
    """Test that all coefficients of each term are zero, as they are coded."""
    spec, identity = fitted.spec, np.eye(len(fitted.spec.names))
    own = {
        term: identity[(columns.start <= spec.shown) & (spec.shown < columns.stop)]
        for term, columns in spec.matrices.fixed.terms.items()
    }
    constraints = [(term, rows) for term, rows in own.items() if len(rows) > skip_single]
    for text in combine or ():
        parts = [rows for term, rows in own.items() if text in term]
        if not parts:
            raise ModelError(f"combine_terms: no term contains {text!r}.")
        constraints.append((text, np.vstack(parts)))
    constraints += list(extra or ())
    tests = [joint(fitted, rows, ddf) for _, rows in constraints]
    use_f = fitted.ddf(ddf) != "asymptotic"
    rows = [
        (t.statistic * (1 if use_f else t.df_num), t.pvalue, t.df_num, t.df_denom) for t in tests
    ]
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
    table = pd.DataFrame(rows, [name for name, _ in constraints], columns)
    return WaldTestResults(None, "F" if use_f else "chi2", None, table=table.iloc[:, : 3 + use_f])


@computing()
def pairwise(
    fitted: Fitted, term_name: str, method: str, alpha: float, labels: Any
) -> MultiCompResult:
    """Test the differences between all levels of a main effect."""
    spec = fitted.spec
    info = spec.require_recipe("t_test_pairwise").fixed_info
    main_effects = {
        term.name(): (term, codings[0].contrast_matrices[term.factors[0]].matrix)
        for term, codings in info.term_codings.items()
        if len(term.factors) == 1 and codings[0].contrast_matrices
    }
    check_choice("factor", term_name, main_effects)
    term, coding = main_effects[term_name]
    levels = info.factor_infos[term.factors[0]].categories
    if labels is not None and len(labels) != len(levels):
        raise ModelError(f"factor_labels must have {len(levels)} items.")
    labels = levels if labels is None else labels
    pairs = list(itertools.combinations(range(len(levels)), 2))
    rows = np.zeros((len(pairs), len(info.column_names)))
    rows[:, info.term_slices[term]] = [coding[j] - coding[i] for i, j in pairs]
    if not spec.functions(rows)[1].all():
        raise ModelError(f"Some differences of {term_name!r} are not estimable. Use emmeans.")
    rows, names = rows[:, spec.shown], [f"{labels[j]}-{labels[i]}" for i, j in pairs]
    tests = t_test(fitted, rows, None, None)
    table = tests.summary_frame(xname=names, alpha=alpha)
    for each in [method] if isinstance(method, str) else method:
        reject, adjusted = multipletests(np.atleast_1d(tests.pvalue), alpha, each)[:2]
        table[f"pvalue-{each}"], table[f"reject-{each}"] = adjusted, reject
    return MultiCompResult(
        result_frame=table,
        contrasts=rows,
        term=term,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )
