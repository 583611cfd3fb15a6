"""Tests of whole terms."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._guards import check_choice
from glmmx._messages import warn
from glmmx._typing import Floats
from glmmx.analysis import coefficients, criteria
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.tests import deviance
from glmmx.analysis.tests.comparison import by_ml
from glmmx.design import FixedBasis
from glmmx.design.fixed import only_rows
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.formula import Indicators
from glmmx.formula.matrices.coding import WIDE_TERM
from glmmx.formula.request import TRAIT
from glmmx.inference import subspaces
from glmmx.inference.likelihood_ratio import chi2_tail, ratio, refit
from glmmx.specification import Specification

_TYPES = {1: 1, 2: 2, 3: 3, "I": 1, "II": 2, "III": 3}


def _terms(spec: Specification) -> dict[str, Indicators]:
    """Return each term without contrasts; or as it is coded, if its contrasts restrict it.

    The order is the formula's, main effects first. Patsy's own puts factors before covariates.
    """
    columns, terms = spec.matrices.fixed, {} if spec.recipe is None else spec.recipe.indicators()
    for name, own in columns.terms.items():  # genetic groups come last
        known = terms.get(name)
        if known is None or not spec.design.fixed.informed.spans(
            _informed(spec, name, known).values
        ):
            variables = (
                (known.factors, known.covariates) if known else (frozenset(), frozenset([name]))
            )
            values = sparse.csr_array(columns.values[:, own])
            terms[name] = Indicators(values, *variables, np.zeros(values.shape[1], dtype=np.intp))
    return terms


def _stacked(spec: Specification, name: str, term: Indicators) -> Indicators:
    zero = spec.matrices.zero
    is_zero = zero is not None and spec.matrices.fixed.terms[name].start >= zero.first_column
    values = spec.stacking.columns(term.values, is_zero=is_zero)
    return replace(term, values=values, n_first=term.n_first.repeat(spec.stacking.copies))


def _informed(spec: Specification, name: str, term: Indicators) -> Indicators:
    """Stack a term, in the rows that decide what is estimable."""
    term, fixed = _stacked(spec, name, term), spec.design.fixed
    rows = None if fixed.informed is fixed else spec.family.informative(spec.problem.y)
    return term if rows is None else replace(term, values=only_rows(term.values, rows))


def _tested(spec: Specification, terms: dict[str, Indicators]) -> list[str]:
    """List the part's terms other than the intercept, which several traits have each."""
    own = spec.fixed_terms.keys() - {TRAIT if spec.traits else None}
    return [name for name, term in terms.items() if name in own and not _is_intercept(term)]


def _is_intercept(term: Indicators) -> bool:
    if term.factors or term.values.shape[1] > 1:
        return False
    column = term.values @ np.ones(1)
    return bool(column[0] != 0 and (column == column[0]).all())


def _contains(outer: Indicators, inner: Indicators) -> bool:
    """SAS's rule: the same covariates, and more factors."""
    return outer.covariates == inner.covariates and outer.factors > inner.factors


def _hypotheses(spec: Specification, typ: int) -> dict[str, Floats]:
    fixed, plain = spec.design.fixed.informed, _terms(spec)
    terms = {name: _informed(spec, name, each) for name, each in plain.items()}
    spans = {name: fixed.metric_root @ fixed.least_squares(t.values) for name, t in terms.items()}

    def joined(names: list[str]) -> Floats:
        return np.hstack([np.empty((fixed.n_columns, 0)), *(spans[name] for name in names)])

    found = {}
    for name in _tested(spec, plain):
        containing = [other for other in terms if _contains(terms[other], terms[name])]
        others = [other for other in terms if other != name and other not in containing]
        if typ == 3:
            rows = subspaces.unweighted(spans[name], joined(containing), joined(others))
        else:
            earlier = list(terms)[: list(terms).index(name)]
            rows = subspaces.added_by(spans[name], joined(earlier if typ == 1 else others))
        sequential = typ == 1 or (typ == 2 and bool(containing))
        rows = subspaces.against_first_levels(
            rows, spans[name], terms[name].n_first, sequential=sequential
        )
        found[name] = rows @ fixed.metric_root
    if fixed is spec.design.fixed:
        return found
    change = fixed.from_user(spec.design.fixed.to_user(np.eye(fixed.n_columns)))
    return {name: rows @ change for name, rows in found.items()}


def _wald_table(fitted: Fitted, hypotheses: dict[str, Floats], ddf: str | None) -> pd.DataFrame:
    rows = []
    for name, contrasts in hypotheses.items():
        test = coefficients.joint_test(fitted, contrasts, ddf, f"the term {name!r}")
        statistic = test.statistic * (test.df_num if test.df_denom == np.inf else 1)
        rows.append((statistic, test.df_num, test.df_denom, test.pvalue))
    return pd.DataFrame(
        rows,
        list(map(fitted.spec.label, hypotheses)),
        ["statistic", "df_num", "df_denom", "pvalue"],
    )


def anova(fitted: Fitted, typ: int | str, ddf: str | None) -> pd.DataFrame:
    """Return Wald tests of each term: F, or chi-square where the df are infinite."""
    check_choice("typ", typ, _TYPES)
    fitted.ddf(ddf)
    if fitted.spec.dropped and _TYPES[typ] == 3:
        warn(
            "Some cells are empty or some columns collinear, so each type III test covers only the "
            "part of its term that is estimable. Read it with care.",
            InferenceWarning,
        )
    return _wald_table(fitted, _hypotheses(fitted.spec, _TYPES[typ]), ddf)


def drop1(fitted: Fitted, test: str | None, ddf: str | None) -> pd.DataFrame:
    """Test each term that no other term involves, by leaving it out."""
    spec, terms = fitted.spec, _terms(fitted.spec)
    test = test or ("lr" if fitted.is_maximum and ddf is None and not fitted.robust else "wald")
    check_choice("test", test, ("lr", "wald", "deviance"))
    variables = {name: term.factors | term.covariates for name, term in terms.items()}
    free = [
        n for n in _tested(spec, terms) if not any(v > variables[n] for v in variables.values())
    ]
    if test == "wald":
        hypotheses = _hypotheses(spec, 2)
        return _wald_table(fitted, {name: hypotheses[name] for name in free}, ddf)
    labels, rows = list(map(spec.label, free)), []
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
        statistic = max(ratio(full.fit, reduced.fit)[0], 0.0) if df else np.nan
        rows.append((statistic, df, chi2_tail(statistic, df), criteria.aic(reduced)))
    return pd.DataFrame(rows, labels, ["statistic", "df", "pvalue", "aic"])


def _without(full: Fitted, terms: dict[str, Indicators], name: str) -> tuple[Fitted, int]:
    """Return the fit without one term, and the number of coefficients that this takes away."""
    spec = full.spec
    others = [_stacked(spec, other, term).values for other, term in terms.items() if other != name]
    matrix = sparse.csr_array(sparse.hstack([sparse.csr_array((spec.design.n_rows, 0)), *others]))
    matrix = matrix if matrix.shape[1] > WIDE_TERM else matrix.toarray()
    fixed = FixedBasis.where_informed(matrix, spec.family.informative(spec.problem.y))
    if not (df := len(full.fit.beta) - fixed.n_columns):
        warn(f"No test of the term {name!r}: the other terms span it.", InferenceWarning)
    return Fitted(spec, refit(full.fit, spec.problem.with_fixed(fixed, spec.problem.offset))), df
