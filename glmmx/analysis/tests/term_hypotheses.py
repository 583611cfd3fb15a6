"""What it means that a whole term has no effect, for each type of analysis of variance."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from glmmx._guards import check_memory
from glmmx._typing import Floats
from glmmx.design import FixedBasis
from glmmx.design.fixed import column_lengths, only_rows
from glmmx.design.orthonormal import orthonormalise
from glmmx.formula import Indicators
from glmmx.formula.matrices.coding import WIDE_TERM
from glmmx.formula.request import TRAIT
from glmmx.inference import subspaces
from glmmx.linalg.indexing import as_dense
from glmmx.specification import Specification

MOST_ROWS = 1500  # of a hypothesis; beyond, stating them takes longer than any fit
_SPANNED = 1e-8  # what rounding leaves of a column that others span

Terms = dict[str, Indicators]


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


def basis_of(spec: Specification, columns: list[Floats]) -> FixedBasis:
    """Return the fixed part that some terms' columns span."""
    nothing = sparse.csr_array((spec.design.n_rows, 0))
    matrix = sparse.csr_array(sparse.hstack([nothing, *map(sparse.csr_array, columns)]))
    matrix = matrix if matrix.shape[1] > WIDE_TERM else matrix.toarray()
    return FixedBasis.where_informed(matrix, spec.family.informative(spec.problem.y))


def hypotheses(spec: Specification, typ: int, *, as_rows: bool) -> dict[str, Floats | FixedBasis]:
    """Return that of each term, as rows in the solver's basis.

    Unless they must be ``as_rows``, very many are stated as the fixed part that they leave.
    """
    fixed, plain = spec.design.fixed.informed, terms_of(spec)
    terms = {name: _informed(spec, name, each) for name, each in plain.items()}
    wide = {name for name, each in terms.items() if each.values.shape[1] > MOST_ROWS}
    found: dict[str, Floats | FixedBasis] = {}
    spaces: dict[frozenset[str], _Space] = {}
    for name in tested(spec, plain):
        containing = [other for other in terms if _contains(terms[other], terms[name])]
        others = [other for other in terms if other != name and other not in containing]
        others = list(terms)[: list(terms).index(name)] if typ == 1 else others
        involved = [name, *containing * (typ == 3)]
        rest = [other for other in terms if other != name and other not in others]
        if name in wide and not (as_rows or wide.intersection(rest) or (typ == 3 and containing)):
            found[name] = _restriction(spec, terms, name, others, rest)
            continue
        aside = frozenset(() if wide.intersection(involved) else wide.intersection(others))
        is_whole = bool(wide.intersection(involved)) or not wide
        key = frozenset(terms) if is_whole else aside
        if key not in spaces and is_whole:
            spaces[key] = _whole(fixed, terms)
        elif key not in spaces:
            narrow = {k: v for k, v in terms.items() if k not in wide}
            left_out = basis_of(spec, [terms[k].values for k in terms if k in aside])
            spaces[key] = _beside(fixed, narrow, left_out)
        space = spaces[key]
        own, beyond = space.joined([name]), space.joined([k for k in others if k not in aside])
        if typ == 3:
            rows = subspaces.unweighted(own, space.joined(containing), beyond)
        else:
            rows = subspaces.added_by(own, beyond)
        sequential = typ == 1 or (typ == 2 and bool(containing))
        rows = subspaces.against_first_levels(rows, own, terms[name].n_first, sequential=sequential)
        found[name] = rows @ space.functions
    if fixed is spec.design.fixed:
        return found
    change = fixed.from_user(as_dense(spec.design.fixed.user_rows))
    return {k: each if isinstance(each, FixedBasis) else each @ change for k, each in found.items()}


@dataclass(frozen=True)
class _Space:
    """Orthonormal coordinates for the columns of some terms."""

    spans: dict[str, Floats]
    functions: Floats  # each coordinate of Xβ, as a function of β

    def joined(self, names: list[str]) -> Floats:
        return np.hstack([np.empty((len(self.functions), 0)), *(self.spans[k] for k in names)])


def _whole(fixed: FixedBasis, terms: Terms) -> _Space:
    root = fixed.metric_root
    return _Space({k: root @ fixed.least_squares(t.values) for k, t in terms.items()}, root)


def _beside(fixed: FixedBasis, terms: Terms, left_out: FixedBasis) -> _Space:
    """Return the space of what some terms add to wide ones, which the hypothesis is free of."""
    columns = {name: _beyond(left_out, each.values) for name, each in terms.items()}
    joined = np.hstack(list(columns.values()))
    kept, triangle = orthonormalise(joined)
    basis = joined[:, kept] @ triangle / np.sqrt(fixed.n_rows)
    return _Space({k: basis.T @ each for k, each in columns.items()}, fixed.gather(basis).T)


def _beyond(basis: FixedBasis, columns: Floats) -> Floats:
    """Return the residuals of some columns, with exact zeros for those that a basis spans."""
    what = f"Testing terms of {columns.shape[1]:,} columns beside a very wide one"
    check_memory(6.0 * basis.n_rows * columns.shape[1], what, "Use drop1 or compare_lr_test.")
    rest = as_dense(columns)
    for _ in range(2):  # the second pass wins back the digits that normal equations lose
        rest = rest - basis.multiply(basis.least_squares(rest))
    return rest * (np.linalg.norm(rest, axis=0) > _SPANNED * column_lengths(columns))


def _restriction(
    spec: Specification, terms: Terms, name: str, others: list[str], rest: list[str]
) -> FixedBasis:
    """Leave the other terms, and what the rest add to those and this one."""
    columns = [terms[k].values for k in others]
    if rest:
        with_own = basis_of(spec, [*columns, terms[name].values])
        columns += [_beyond(with_own, terms[k].values) for k in rest]
    return basis_of(spec, columns)
