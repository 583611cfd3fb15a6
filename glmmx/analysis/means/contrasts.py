"""The weights of contrasts among some levels, with their labels."""

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._guards import check_choice
from glmmx._messages import warn
from glmmx._typing import Floats, Ints, Sparse
from glmmx.analysis.means.grid import label
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.formula.fixed_inputs import ColumnFactor
from glmmx.labels import listing

_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")
_HABITS = {
    **dict.fromkeys(("trt.vs.ctrl", "trt.vs.ctrl1", "dunnett"), "Write 'control'."),
    "consec": "Write 'consecutive'.",
    "poly": "Write 'polynomial'.",
}


class Contrasts(NamedTuple):
    """A row of weights for each label."""

    weights: Sparse
    labels: pd.Index


Maker = Callable[[pd.Index], Contrasts]
Orders = Mapping[str, ColumnFactor]


def _differences(levels: pd.Index, plus: Ints, minus: Ints, sign: str) -> Contrasts:
    identity = sparse.csr_array(sparse.identity(len(levels)))
    names = np.array([label(each) for each in levels], dtype=object)
    return Contrasts(identity[plus] - identity[minus], pd.Index(names[plus] + sign + names[minus]))


def named(kind: str, sign: str, control: Any, orders: Orders) -> Maker:
    """Return the maker of one kind of contrasts, whose labels have this sign between levels.

    Those that depend on an order follow the ``orders`` of the factors.
    """

    def pairwise(levels: pd.Index) -> Contrasts:
        first, second = np.triu_indices(len(levels), 1)
        return _differences(levels, first, second, sign)

    def against_control(levels: pd.Index) -> Contrasts:
        if control is not None and control not in levels.tolist():
            raise ModelError(f"control={control!r} is not among the levels {listing(levels)}.")
        place = 0 if control is None else levels.tolist().index(control)
        others = np.delete(np.arange(len(levels)), place)
        return _differences(levels, others, np.full(len(others), place), sign)

    def consecutive(levels: pd.Index) -> Contrasts:
        return _differences(levels, np.arange(1, len(levels)), np.arange(len(levels) - 1), sign)

    makers = {
        "control": against_control,
        "consecutive": consecutive,
        "polynomial": _polynomial,
        "pairwise": pairwise,
    }
    check_choice("kind of contrast", kind, makers, _HABITS)

    def in_order(levels: pd.Index) -> Contrasts:
        order = ordering(levels, orders, from_reference=kind == "control")
        weights, labels = makers[kind](levels[order])
        return Contrasts(weights[:, np.argsort(order)], labels)

    return pairwise if kind == "pairwise" else in_order


def ordering(levels: pd.Index, orders: Orders, *, from_reference: bool = False) -> Ints:
    """Return the places that sort some combinations by the orders that their factors have."""
    columns = (levels.get_level_values(k) for k in range(levels.nlevels))
    own = {k: each.from_reference if from_reference else each.levels for k, each in orders.items()}
    ranks = [
        own[each.name].get_indexer(each) if each.name in own else each.factorize()[0]
        for each in columns
    ]
    return np.lexsort(ranks[::-1])


def about_polynomial(levels: pd.Index) -> str:
    """Say how polynomial contrasts place these levels."""
    spacing = "spaced by their values" if levels.dtype.kind in "iuf" else "at equal steps"
    return f"In the order {listing(pd.Index(map(label, levels)))}, {spacing}."


def _polynomial(levels: pd.Index) -> Contrasts:
    """Return the least whole numbers for equal steps; and weights of unit length for others."""
    if levels.nlevels > 1:
        raise ModelError("Polynomial contrasts are along one factor. Use by=, or interaction=True.")
    values = np.asarray(levels)
    is_even = values.dtype.kind not in "iuf" or np.allclose(
        np.diff(values, 2), 0, atol=1e-9 * np.ptp(values)
    )
    sign = -1 if values.dtype.kind in "iuf" and values[-1] < values[0] else 1
    places = np.array(
        [Fraction(x) for x in (range(0, sign * len(values), sign) if is_even else values.tolist())]
    )
    basis = [places**0]
    for _ in range(min(len(levels) - 1, len(_DEGREES))):  # Gram–Schmidt, in exact fractions
        following = places * basis[-1]
        basis.append(following - sum(b * (b @ following) / (b @ b) for b in basis))
    rows = [_whole(row) if is_even else (row / math.sqrt(row @ row)) for row in basis[1:]]
    weights = np.array(rows, dtype=float).reshape(len(rows), len(levels))
    return Contrasts(sparse.csr_array(weights), pd.Index(_DEGREES[: len(rows)]))


def _whole(fractions: Any) -> list[int]:
    numbers = [int(each) for each in fractions * math.lcm(*(f.denominator for f in fractions))]
    divisor = math.gcd(*numbers)
    return [each // divisor for each in numbers]


def of_interaction(makers: Sequence[Maker]) -> Maker:
    """Return the maker of all products of one contrast for each factor."""

    def make(levels: pd.Index) -> Contrasts:
        own = [levels.get_level_values(k).unique() for k in range(levels.nlevels)]
        if math.prod(map(len, own)) > len(levels):
            raise ModelError("Nested factors have no interaction. Compare them with by=.")
        parts = [maker(each) for maker, each in zip(makers, own, strict=True)]
        weights = reduce(sparse.kron, [each.weights for each in parts])
        labels = pd.MultiIndex.from_product([each.labels for each in parts], names=levels.names)
        return Contrasts(sparse.csr_array(weights), labels)

    return make


def given(weights: Any, orders: Orders) -> Maker:
    """Return the maker of the user's own contrasts."""
    rows = _named_weights(weights)

    def make(levels: pd.Index) -> Contrasts:
        by_place = not all(isinstance(each, Mapping | pd.Series) for each in rows.values())
        if by_place and (np.diff(ordering(levels, orders)) < 0).any():
            warn(
                f"A list of weights follows the rows of the table, {listing(levels)}, and not the "
                "order in the formula. To be sure, give a dict of weights by level.",
                InferenceWarning,
            )
        matrix = np.array([_row(name, each, levels.tolist()) for name, each in rows.items()])
        return Contrasts(sparse.csr_array(matrix), pd.Index(list(rows), tupleize_cols=False))

    return make


def _row(name: Any, weights: Any, levels: list[Any]) -> Floats:
    if isinstance(weights, Mapping | pd.Series):
        weights = dict(weights)
        if unknown := [level for level in weights if level not in levels]:
            raise ModelError(
                f"The contrast {name!r} has {unknown[0]!r}; the levels are {listing(levels)}."
            )
        weights = [weights.get(level, 0.0) for level in levels]
    row = np.asarray(pd.to_numeric(np.ravel(weights), errors="coerce"), dtype=float)
    if len(row) != len(levels) or not np.isfinite(row).all() or not row.any():
        raise ModelError(
            f"The contrast {name!r} must be {len(levels)} numbers, not all zero: one for each "
            f"of {listing(levels)}."
        )
    return row


def _named_weights(weights: Any) -> dict[Any, Any]:
    if isinstance(weights, pd.DataFrame) and weights.index.is_unique:
        by_level = not isinstance(weights.columns, pd.RangeIndex)
        weights = {name: row if by_level else row.to_numpy() for name, row in weights.iterrows()}
    if not pd.api.types.is_list_like(weights) or not len(weights):
        raise ModelError("Give the weights as a list, or as a dict of lists by name.")
    entries = list(weights.values() if isinstance(weights, Mapping) else weights)
    if not any(map(pd.api.types.is_list_like, entries)):
        return {"c0": weights}
    return (
        dict(weights)
        if isinstance(weights, Mapping)
        else {f"c{k}": each for k, each in enumerate(entries)}
    )
