"""What it means that a whole term has no effect, for each type of analysis of variance."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from glmmx._guards import check_memory
from glmmx._typing import Floats, Sparse
from glmmx.design import FixedBasis
from glmmx.design.fixed import column_lengths, only_rows
from glmmx.design.orthonormal import orthonormalise
from glmmx.formula import Indicators
from glmmx.formula.matrices.coding import WIDE_TERM
from glmmx.formula.request import TRAIT
from glmmx.inference import subspaces
from glmmx.inference.restriction import Restriction
from glmmx.linalg.indexing import as_dense
from glmmx.specification import Specification

MOST_ROWS = 1500  # of a hypothesis; beyond, stating them takes longer than any fit


def terms_of(spec: Specification) -> dict[str, Indicators]:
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


def stacked(spec: Specification, name: str, term: Indicators) -> Indicators:
    """Return a term in the rows of all predictors."""
    zero = spec.matrices.zero
    is_zero = zero is not None and spec.matrices.fixed.terms[name].start >= zero.first_column
    values = spec.stacking.columns(term.values, is_zero=is_zero)
    return replace(term, values=values, n_first=term.n_first.repeat(spec.stacking.copies))


def _informed(spec: Specification, name: str, term: Indicators) -> Indicators:
    """Stack a term, in the rows that decide what is estimable."""
    term, fixed = stacked(spec, name, term), spec.design.fixed
    rows = None if fixed.informed is fixed else spec.family.informative(spec.problem.y)
    return term if rows is None else replace(term, values=only_rows(term.values, rows))


def tested(spec: Specification, terms: dict[str, Indicators]) -> list[str]:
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


def _side_by_side(spec: Specification, terms: list[Indicators]) -> Sparse:
    columns = (sparse.csr_array(each.values) for each in terms)
    return sparse.csr_array(sparse.hstack([sparse.csr_array((spec.design.n_rows, 0)), *columns]))


def basis_of(spec: Specification, terms: list[Indicators]) -> FixedBasis:
    """Return the fixed part that some stacked terms span."""
    # A wide interaction spans its own main effects. Finding that out numerically would be slow.
    wide = [each for each in terms if each.n_first.any() and each.values.shape[1] > WIDE_TERM]
    needed = [t for t in terms if not (t.factors and any(_contains(each, t) for each in wide))]
    matrix = _side_by_side(spec, needed)
    matrix = matrix if matrix.shape[1] > WIDE_TERM else matrix.toarray()
    return FixedBasis.where_informed(matrix, spec.family.informative(spec.problem.y))


def hypotheses(spec: Specification, typ: int, *, as_rows: bool) -> dict[str, Floats | Restriction]:
    """Return that of each term, as rows in the solver's basis.

    Unless they must be ``as_rows``, very many are stated by the fixed parts that they compare.
    """
    fixed, plain = spec.design.fixed.informed, terms_of(spec)
    terms = {name: _informed(spec, name, each) for name, each in plain.items()}
    wide = {name for name, each in terms.items() if each.values.shape[1] > MOST_ROWS}
    found: dict[str, Floats | Restriction] = {}

    @cache
    def coordinates(name: str) -> Floats:
        return fixed.metric_root @ fixed.least_squares(terms[name].values)

    def joined(names: list[str]) -> Floats:
        return np.hstack([np.empty((fixed.n_columns, 0)), *map(coordinates, names)])

    for name in tested(spec, plain):
        own, containing = terms[name], [k for k in terms if _contains(terms[k], terms[name])]
        others = [other for other in terms if other != name and other not in containing]
        others = list(terms)[: list(terms).index(name)] if typ == 1 else others
        restate = partial(
            subspaces.against_first_levels,
            n_first=own.n_first,
            sequential=typ == 1 or (typ == 2 and bool(containing)),
        )
        containing = containing if typ == 3 else []
        if not wide or (name in wide and as_rows):
            rows = subspaces.unweighted(coordinates(name), joined(containing), joined(others))
            found[name] = restate(rows, coordinates(name)) @ fixed.metric_root
            continue
        beside, cells = ([terms[k] for k in each] for each in (others, containing))
        smaller = basis_of(spec, beside)
        needs_larger = name in wide or bool(cells)
        larger = basis_of(spec, [*beside, own]) if needs_larger else fixed
        restriction = Restriction(
            smaller, larger, fixed, _side_by_side(spec, cells) if cells else None
        )
        if name in wide:
            found[name] = restriction
        else:
            rows = restriction.unweighted(_added_to(smaller, own.values)).T
            found[name] = fixed.gather(restate(rows, own.values).T).T
    if fixed is spec.design.fixed:
        return found
    own_basis = spec.design.fixed
    return {
        name: each if isinstance(each, Restriction) else own_basis.functions(fixed.stated(each))
        for name, each in found.items()
    }


def _added_to(basis: FixedBasis, columns: Sparse) -> Floats:
    """Return orthonormal columns for what some columns add to a basis."""
    what = f"Testing a term of {columns.shape[1]:,} columns beside a very wide one"
    check_memory(6.0 * basis.n_rows * columns.shape[1], what, "Use drop1 or compare_lr_test.")
    rest = as_dense(columns)
    rest = rest - basis.project(rest)
    kept, triangle = orthonormalise(rest, column_lengths(columns))
    return rest[:, kept] @ triangle / np.sqrt(basis.n_rows)
