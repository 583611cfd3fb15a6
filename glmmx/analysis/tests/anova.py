"""Tests of whole terms."""

import numpy as np
import pandas as pd

from glmmx._guards import check_choice
from glmmx._messages import warn
from glmmx.analysis import coefficients, criteria
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.tests import deviance, term_hypotheses
from glmmx.analysis.tests.comparison import by_ml
from glmmx.analysis.tests.term_hypotheses import basis_of, stacked, terms_of, tested
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.formula import Indicators
from glmmx.inference import restriction
from glmmx.inference.likelihood_ratio import chi2_tail, ratio, refit

_TYPES = {1: 1, 2: 2, 3: 3, "I": 1, "II": 2, "III": 3}


def _wald_table(
    fitted: Fitted, typ: int, ddf: str | None, names: list[str] | None = None
) -> pd.DataFrame:
    as_rows = not restriction.applies(fitted.reference(ddf))
    hypotheses = term_hypotheses.hypotheses(fitted.spec, typ, as_rows=as_rows)
    hypotheses = hypotheses if names is None else {name: hypotheses[name] for name in names}
    rows = []
    for name, each in hypotheses.items():
        if isinstance(each, restriction.Restriction):
            test = coefficients.restriction_test(fitted, each, ddf, f"the term {name!r}")
        else:
            test = coefficients.joint_test(fitted, each, ddf, f"the term {name!r}")
        statistic = test.statistic * (test.df_num if test.df_denom == np.inf else 1)
        rows.append((statistic, test.df_num, test.df_denom, test.pvalue))
    return pd.DataFrame(
        rows,
        list(map(fitted.spec.label, hypotheses)),
        ["statistic", "df_num", "df_denom", "pvalue"],
    )


def anova(fitted: Fitted, typ: int | str, ddf: str | None, *, effect_size: bool) -> pd.DataFrame:
    """Return Wald tests of each term: F, or chi-square where the df are infinite."""
    check_choice("typ", typ, _TYPES)
    if fitted.ddf(ddf) in ("asymptotic", "CR0") and effect_size:
        instead = (
            "Use ddf='satterthwaite', or with a sandwich 'CR2'."
            if fitted.spec.problem.is_linear
            else "Report coef_table(exponentiate=True) or get_margeff() instead."
        )
        raise ModelError(
            f"Partial η² comes from an F test with finite degrees of freedom. {instead}"
        )
    if fitted.spec.dropped and _TYPES[typ] == 3:
        warn(
            "Some cells are empty or some columns collinear, so each type III test covers only the "
            "part of its term that is estimable. Read it with care.",
            InferenceWarning,
        )
    table = _wald_table(fitted, _TYPES[typ], ddf)
    if effect_size:
        explained = table["statistic"] * table["df_num"]
        shares = explained / (explained + table["df_denom"])
        table["partial_eta_sq"] = shares.where(np.isfinite(table["df_denom"]))
    return table


def drop1(fitted: Fitted, test: str | None, ddf: str | None) -> pd.DataFrame:
    """Test each term that no other term involves, by leaving it out."""
    spec, terms = fitted.spec, terms_of(fitted.spec)
    test = test or ("lr" if fitted.is_maximum and ddf is None and not fitted.robust else "wald")
    check_choice("test", test, ("lr", "wald", "deviance"))
    variables = {name: term.factors | term.covariates for name, term in terms.items()}
    free = [n for n in tested(spec, terms) if not any(v > variables[n] for v in variables.values())]
    if test == "wald":
        return _wald_table(fitted, 2, ddf, free)
    labels = list(map(spec.label, free))
    rows: list[tuple[float, ...]] = []
    if test == "deviance":
        deviance.check_applies(fitted, ddf)
        for name in free:
            found = deviance.f_test(fitted, *_without(fitted, terms, name))
            rows.append((found.statistic, found.df, found.df_denom, found.pvalue))
        return pd.DataFrame(rows, labels, ["statistic", "df_num", "df_denom", "pvalue"])
    if ddf is not None:
        raise ModelError("ddf applies to test='wald' only.")
    fitted.require_maximum("drop1(test='lr')")
    (full,) = by_ml([fitted], "leaving a term out")
    for reduced, df in (_without(full, terms, name) for name in free):
        statistic, error = ratio(full.fit, reduced.fit) if df else (np.nan, np.nan)
        cells = max(statistic, 0.0), df, chi2_tail(statistic, df)
        rows.append((*cells, criteria.aic(reduced), error, 2 * criteria.loglike_error(reduced)))
    errors = ["monte_carlo_se", "aic_se"]
    table = pd.DataFrame(rows, labels, ["statistic", "df", "pvalue", "aic", *errors])
    return table if full.fit.probes else table.drop(columns=errors)


def _without(full: Fitted, terms: dict[str, Indicators], name: str) -> tuple[Fitted, int]:
    """Return the fit without one term, and the number of coefficients that this takes away."""
    spec = full.spec
    fixed = basis_of(spec, [stacked(spec, k, term) for k, term in terms.items() if k != name])
    if not (df := len(full.fit.beta) - fixed.n_columns):
        warn(f"No test of the term {name!r}: the other terms span it.", InferenceWarning)
    return Fitted(spec, refit(full.fit, spec.problem.with_fixed(fixed, spec.problem.offset))), df
