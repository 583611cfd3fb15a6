"""A frame of planned rows: made into a model without a response, and grown or shrunk."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._guards import check_choice
from glmmx._messages import warn
from glmmx._typing import Floats, Ints
from glmmx.covariance.places import refines
from glmmx.design.fixed import column_lengths
from glmmx.exceptions import DataError, DataWarning, InferenceWarning, ModelError
from glmmx.families import CATEGORICAL, Family, WithZeros
from glmmx.formula.data.levels import match_levels
from glmmx.formula.data.table import Table
from glmmx.formula.grammar.parser import parse
from glmmx.formula.grammar.tokens import split_tokens
from glmmx.formula.recipe import as_table
from glmmx.labels import listing
from glmmx.labels.containers import as_frame
from glmmx.linalg.indexing import occurrences, pointers, ranges, stable_order
from glmmx.postestimation.covariates import diagonal
from glmmx.specification import Specification, arguments

_FEW_VALUES = 12  # a column with more does not divide the levels into arms
_RECODED = (
    0.1  # change in a column's direction; a centre moves less as levels are left out or copied
)


def as_design(data: Any) -> pd.DataFrame:
    """Return a copy of any table, as a pandas frame."""
    Table(data)  # which refuses what is none
    frame = as_frame(data)
    assert frame is not None
    return frame.copy()


def planned_model(
    formula: str,
    design: pd.DataFrame,
    namespace: Mapping[str, Any],
    given: Mapping[str, Any],
    labels: Sequence[Any],
) -> Specification:
    """Return the model of a design, with a stand-in for its response, which has these labels."""
    family = arguments.options_of(formula, given).family
    frame = _with_response(formula, design, family, labels)
    recipe, matrices, options = arguments.read(formula, frame, namespace, dict(given))
    response = matrices.response
    assert response is not None
    if family.response_kind not in CATEGORICAL:
        response = replace(response, values=_stand_in(family, len(response.values)))
    return Specification.build(formula, recipe, replace(matrices, response=response), options)


def with_levels_of(spec: Specification, design: pd.DataFrame) -> pd.DataFrame:
    """Order the levels of the design's factors as a model does, so that they are coded alike."""
    recipe, ordered = spec.require_recipe("A study"), {}
    for name in (each for each in recipe.value_columns() if each in design):
        if isinstance(kind := recipe.frame[name].dtype, pd.CategoricalDtype):
            column = pd.Categorical(design[name]).remove_unused_categories()
            places = np.argsort(match_levels(kind.categories, column.categories), kind="stable")
            ordered[name] = column.reorder_categories(column.categories[places], kind.ordered)
    return design.assign(**ordered)


def warn_if_recoded(truth: Specification, spec: Specification, design: pd.DataFrame) -> None:
    """Warn if a design's own coding gives some coefficients another meaning than the true ones."""
    recipe, own = truth.require_recipe("A study"), spec.matrices.fixed
    table = as_table(recipe.request, design)
    true = recipe.evaluate(table, groups=(), variance=(), offset=0.0, exposure=1.0, weights=1.0)
    before = sparse.csr_array(true.fixed.values)[np.flatnonzero(spec.matrices.used[true.used])]
    places = pd.Index(own.names).get_indexer(true.fixed.names)
    after = sparse.csc_array(own.values)[:, places] @ diagonal(1.0 * (places >= 0))
    products = np.ravel(before.multiply(after).sum(axis=0))
    cosines = products / (column_lengths(before) * column_lengths(after))  # no test sees a scale
    is_recoded = (cosines**2 < 1 - _RECODED**2) & (np.ravel(abs(before).sum(axis=0)) > 0)
    if is_recoded.any():
        warn(
            "This design has a centre or a reference level of its own for "
            f"{listing(pd.Index(true.fixed.names)[is_recoded])}. Responses are drawn with the "
            "first coding and fitted with this one, so a tested coefficient may not have the value "
            "that you gave it. To avoid that, transform by fixed numbers, as in I(x - 2), and keep "
            "all levels.",
            InferenceWarning,
        )


def warn_if_incomplete(formula: str, design: pd.DataFrame) -> None:
    """Warn that gaps in a design's response are not taken as dropout."""
    gaps = design.filter(_response_columns(formula)).isna().all(axis=1)
    if 0 < gaps.sum() < len(design):
        warn(
            f"All {len(design):,} rows of the design are simulated, also the {gaps.sum():,} that "
            "lack a response. To plan for dropout, leave those rows out.",
            DataWarning,
        )


def planned_categories(
    formula: str, design: pd.DataFrame, given: Mapping[str, Any], thresholds: Any
) -> list[Any]:
    """Return the labels of a response with categories: the design's, or else 1, 2, and so on."""
    kind = arguments.options_of(formula, given).family.response_kind
    if (thresholds is not None) != (kind == "ordinal"):
        raise ModelError("An ordinal response needs thresholds=, and no other takes them.")
    if kind not in CATEGORICAL:
        return []
    column = design.get(_response_columns(formula)[0], pd.Series([], dtype=float))
    labels = pd.Categorical(column).categories.tolist()
    if kind == "ordinal" and len(labels) in (0, np.size(thresholds) + 1):
        return labels or list(range(1, np.size(thresholds) + 2))
    if kind == "ordinal" or len(labels) < 2:
        raise DataError(
            "The design must give the categories of the response, and for an ordinal one there is "
            "one more than thresholds. Add pandas.Categorical([None] * len(data), categories)."
        )
    return labels


def _response_columns(formula: str) -> list[str]:
    """List the names on the left side of a formula, other than its functions."""
    names = []
    for expression in parse(formula).response:
        tokens = [] if expression.column else split_tokens(expression.name)
        names += [expression.column] if expression.column else []
        for token, following in zip(
            tokens, [*(each.text for each in tokens[1:]), ""], strict=False
        ):
            if token.kind in ("name", "quoted") and following not in ("(", "="):
                names.append(token.text.strip("`"))
    return list(dict.fromkeys(names))


def _with_response(
    formula: str, design: pd.DataFrame, family: Family, labels: Sequence[Any]
) -> pd.DataFrame:
    """Fill in the columns of the left side, with values that any usual function of them takes."""
    names, count = _response_columns(formula), len(design)
    if family.response_kind in CATEGORICAL:
        values = pd.Categorical.from_codes(np.arange(count) % len(labels), labels, ordered=True)
        return design.assign(**{names[0]: values})
    absent = [name for name in names if name not in design or design[name].isna().all()]
    (first, *others) = parse(formula).response
    if family.response_kind == "binomial" and (others or first.function == "cbind"):
        if absent and (absent != names[:1] or not _is_total(formula, names[0])):
            raise DataError(
                "The design must give the number of trials. Make it a column n, and write the "
                "response as cbind(successes, n - successes)."
            )
        return design.assign(**dict.fromkeys(absent, 0.0))
    absent = [name for name in names if name not in design or design[name].isna().any()]
    values = np.arange(count) % 2 if family.response_kind == "binomial" else _fractions(count)
    return design.assign(**dict.fromkeys(absent, values))


def _is_total(formula: str, successes: str) -> bool:
    """Say whether the failures are something less the successes."""
    left = " ".join(
        t.text.strip("`") for e in parse(formula).response for t in split_tokens(e.name)
    )
    return f"- {successes} )" in left


def _fractions(count: int) -> Floats:
    """Return distinct numbers between 0 and 1, which follow no column of a design."""
    return np.random.default_rng(0).uniform(0.25, 0.75, count)


def _stand_in(family: Family, count: int) -> Floats:
    values = _fractions(count)
    if family.is_discrete and family.response_kind != "binomial":
        values = np.ceil(8 * values)
    values[-1] *= not isinstance(family, WithZeros)
    return values


def resized(spec: Specification, design: pd.DataFrame, column: str, size: int) -> pd.DataFrame:
    """Return the design with that many levels of a column, by leaving some out or copying them.

    The levels are taken in turn from the arms, so these keep their shares. A copy gets new labels,
    in this column and in the groups that lie within it.
    """
    recipe = spec.require_recipe("Resizing")
    check_choice("column to resize along", column, list(design))
    if column in recipe.fixed_variables:
        raise ModelError(
            f"{column!r} is among the fixed effects, which have no values for more of it. Pass a "
            "function from the size to the design as along=."
        )
    if column in recipe.value_columns():
        raise ModelError(
            f"The model reads the values of {column!r}, such as times, and more of those cannot be "
            "made up. Pass a function from the size to the design as along=."
        )
    design = design[design[column].notna()]
    codes, labels = pd.factorize(design[column], sort=True)
    within = [name for name in design if refines(codes, pd.factorize(design[name])[0])]
    arms = [n for n in within if n != column and design[n].nunique() <= _FEW_VALUES]
    series = spec.matrices.series
    groups = {
        *recipe.level_columns(list(recipe.parsed.groupings)),
        *(k.name for k in (series.keys if series else ())),
    }
    nested = [
        n
        for n in design
        if n in groups - {*recipe.fixed_variables}
        and refines(pd.factorize(design[n], use_na_sentinel=False)[0], codes)
    ]
    renamed = list(dict.fromkeys([column, *nested]))
    related = [m.name for term in spec.terms if term.related for m in term.members]
    if not set(renamed).isdisjoint(recipe.level_columns(related)):
        raise ModelError(
            f"The levels of {column!r} are related, so they cannot be copied. Pass a function from "
            "the size to the design as along=."
        )
    copies, turns = np.divmod(np.arange(size), len(labels))
    chosen, counts = _in_turn(design, codes, arms)[turns], np.bincount(codes)
    rows = stable_order(codes, len(labels))[ranges(pointers(counts)[chosen], counts[chosen])]
    frame, copies = design.iloc[rows].reset_index(drop=True), copies.repeat(counts[chosen])
    return frame.assign(**{name: _relabelled(frame[name], copies) for name in renamed})


def _in_turn(design: pd.DataFrame, codes: Ints, arms: list[str]) -> Ints:
    """Order the levels so that each arm has its share of the first so many."""
    first = design.iloc[np.unique(codes, return_index=True)[1]]
    arm = np.zeros(len(first), dtype=np.intp)
    if arms:
        arm = first.groupby(arms, dropna=False, observed=True, sort=False).ngroup().to_numpy()
    return np.argsort((occurrences(arm) + 0.5) / np.bincount(arm)[arm], kind="stable")


def _relabelled(labels: pd.Series, copies: Ints) -> pd.Series:
    if labels.dtype.kind in "iuf":
        wide = labels.astype(float if labels.dtype.kind == "f" else "Int64")
        return wide + copies * (wide.max() - wide.min() + 1)
    marks = pd.Series(copies).map(" (copy {})".format).where(copies > 0, "")
    return (labels.astype(str) + marks).where(labels.notna())
