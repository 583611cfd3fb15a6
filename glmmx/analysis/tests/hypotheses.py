"""statsmodels' t_test, f_test and wald_test, with small-sample degrees of freedom."""

import re
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from glmmx._guards import check_choice, check_memory, suggestion
from glmmx._messages import warn
from glmmx._typing import Bools, Floats
from glmmx.analysis import coefficients
from glmmx.analysis.fitted import Fitted, Robust
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.formula.matrices.treatment import entries_of
from glmmx.inference.wald import Estimates, JointTest, Reference, check_alpha, finite_df
from glmmx.linalg.indexing import as_dense, chunks
from glmmx.specification.sizes import check_pairs

_NOT_ESTIMABLE = "involves empty cells or collinear columns and is not estimable, so it is NaN."


def read_constraints(fitted: Fitted, constraints: Any) -> tuple[Floats, Floats, Bools]:
    """Return rows in the solver's basis, their values under the null, and which are estimable.

    A matrix has a column for each of ``params``. Text may also name dropped columns.
    """
    spec = fitted.spec
    if isinstance(constraints, pd.DataFrame | pd.Series):
        constraints = coefficients.by_label(constraints, spec.names)
    parts = constraints if isinstance(constraints, list | tuple) else [constraints]
    texts = list(constraints) if isinstance(constraints, dict) else parts
    by_name = bool(texts) and all(isinstance(each, str) for each in texts)
    all_names, columns = spec.fixed.names, np.array(spec.columns, int) if by_name else spec.shown
    names = [spec.label(all_names[k]) for k in columns]
    try:
        parsed = patsy.constraint.linear_constraint(constraints, names)
    except (patsy.PatsyError, ValueError, TypeError, IndexError, KeyError) as error:
        words = re.findall(r"[A-Za-z_][^\s=,+*]*", " ".join(texts)) if by_name else []
        hint = next((suggestion(word, names) for word in words if word not in names), "")
        hint += " For the zero part, pass part='zero' or 'both'." * (
            spec.part == "mean" and bool(spec.matrices.zero)
        )
        raise ModelError(
            f"Cannot read the constraints {constraints!r} ({getattr(error, 'message', error)})."
            f"{hint} The coefficients are {names[:30]}."
        ) from None
    if not (np.isfinite(parsed.coefs).all() and np.isfinite(parsed.constants).all()):
        raise ModelError(f"The constraints must be finite numbers; got {constraints!r}.")
    given = np.zeros((len(parsed.coefs), len(all_names)))
    given[:, columns] = parsed.coefs
    rows, estimable = spec.functions(given)
    return rows, parsed.constants[:, 0], estimable


def with_covariance(fitted: Fitted, cov_p: Any) -> Fitted:
    """Return the fit with the caller's covariance of ``params``, if there is one."""
    if cov_p is None:
        return fitted
    spec, fixed = fitted.spec, fitted.spec.design.fixed
    if np.shape(cov_p) != (len(spec.names),) * 2:
        raise ModelError(f"cov_p must have a row and a column for each of {spec.names[:30]}.")
    if isinstance(cov_p, pd.DataFrame) and set(cov_p.index) == set(cov_p) == set(spec.names):
        cov_p = cov_p.loc[spec.names, spec.names]
    inverse = fixed.from_user(np.eye(fixed.n_columns))[:, spec.reported]
    reference = Reference(inverse @ np.asarray(cov_p, dtype=float) @ inverse.T)
    return Fitted(spec, fitted.fit, Robust("given", "", reference))


def _large_sample_unless(fitted: Fitted, use: bool | None, ddf: str | None) -> str | None:
    """Settle ddf, given statsmodels' ``use_t`` or ``use_f``."""
    if use is None or use:
        return ddf
    if ddf is not None and fitted.ddf(ddf) != "asymptotic":
        raise ModelError(f"ddf={ddf!r} gives a t or F test, so use_t or use_f cannot be False.")
    return "asymptotic"


def t_test(
    fitted: Fitted, constraints: Any, use_t: bool | None, ddf: str | None
) -> ContrastResults:
    """Test each constraint by itself."""
    rows, null, estimable = read_constraints(fitted, constraints)
    if not estimable.all():
        warn(f"A constraint {_NOT_ESTIMABLE}", InferenceWarning)
    ddf = _large_sample_unless(fitted, use_t, ddf)
    return _as_contrasts(coefficients.estimates(fitted, rows, ddf, estimable, null))


def _as_contrasts(found: Estimates) -> ContrastResults:
    if (np.isinf(found.df) | np.isnan(found.se)).all():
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
    test = joint(fitted, constraints, _large_sample_unless(fitted, use_f, ddf))
    statistic = test.statistic if scalar else np.array([[test.statistic]])
    if not (np.isfinite(test.df_denom) if use_f is None else use_f):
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
        spec.label(term): identity[(columns.start <= spec.shown) & (spec.shown < columns.stop)]
        for term, columns in spec.fixed_terms.items()
    }
    fewest = 2 if skip_single else 1
    constraints = [(term, rows) for term, rows in own.items() if len(rows) >= fewest]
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
    if use_f:
        return WaldTestResults(None, "F", None, table=table)
    return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))


def pairwise(
    fitted: Fitted, term_name: str, method: str, alpha: float, labels: Any
) -> MultiCompResult:
    """Test the differences between all levels of a main effect."""
    spec = fitted.spec
    if spec.traits:
        raise ModelError(
            f"With several traits, use emmeans({term_name!r}).pairs(), which is by trait."
        )
    if spec.stacking.logits:
        raise ModelError(
            f"With categories, use emmeans({term_name!r}).pairs(), which is by category."
        )
    info = spec.require_recipe("t_test_pairwise").fixed_info
    main_effects = {
        term.name(): (term, codings[0].contrast_matrices[term.factors[0]])
        for term, codings in info.term_codings.items()
        if len(term.factors) == 1 and codings[0].contrast_matrices
    }
    check_choice("factor", term_name, main_effects)
    term, coding = main_effects[term_name]
    levels = info.factor_infos[term.factors[0]].categories
    if labels is not None and len(labels) != len(levels):
        raise ModelError(f"factor_labels must have {len(levels)} items.")
    labels = levels if labels is None else labels
    n_pairs, n_columns = len(levels) * (len(levels) - 1) // 2, len(spec.fixed.names)
    advice = "Compare some of the levels with emmeans(..., at=...).pairs(), or with its contrast()."
    # The result holds every contrast as a dense row.
    check_memory(n_pairs * (n_columns + 40.0), f"The {n_pairs:,} pairs of {term_name!r}", advice)
    check_pairs(n_pairs, n_columns, advice)
    coding = as_dense(entries_of(coding))
    first, second = np.triu_indices(len(levels), 1)
    contrasts, estimable = np.empty((n_pairs, len(spec.shown))), np.empty(n_pairs, dtype=bool)
    value, se, df = np.empty((3, n_pairs))
    for part in chunks(n_pairs, 4 * n_columns):
        rows = np.zeros((part.stop - part.start, n_columns))
        rows[:, info.term_slices[term]] = coding[second[part]] - coding[first[part]]
        contrasts[part] = rows[:, spec.shown]
        functions, estimable[part] = spec.functions(rows)
        some = coefficients.estimates(fitted, functions, None, estimable[part])
        value[part], se[part], df[part] = some.value, some.se, some.df
    if not estimable.all():
        warn(f"A difference of {term_name!r} {_NOT_ESTIMABLE} See emmeans.", InferenceWarning)
    texts = np.array([f"{label}" for label in labels], dtype=object)
    names, found = (texts[second] + "-" + texts[first]).tolist(), Estimates(value, se, df)
    table = _as_contrasts(found).summary_frame(xname=names, alpha=check_alpha(alpha))
    tested = np.isfinite(found.pvalue)
    for each in [method] if isinstance(method, str) else method:
        adjusted, reject = np.full(n_pairs, np.nan), np.zeros(n_pairs, dtype=bool)
        if tested.any():
            reject[tested], adjusted[tested] = multipletests(found.pvalue[tested], alpha, each)[:2]
        table[f"pvalue-{each}"], table[f"reject-{each}"] = adjusted, reject
    return MultiCompResult(
        result_frame=table,
        contrasts=contrasts,
        term=term,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )
