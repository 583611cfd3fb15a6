"""Which levels each row has: one, none if it is unknown, or several under a membership."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmx._typing import Bools, Floats, Ints
from glmmx.exceptions import DataError
from glmmx.formula.data.columns import Column
from glmmx.formula.data.levels import unite
from glmmx.formula.data.unknown import is_unknown
from glmmx.formula.expressions.reader import Reader
from glmmx.formula.grammar.bars import Bar, Membership
from glmmx.formula.grammar.tokens import Expression

_Factor = tuple[Ints, pd.Index]


@dataclass(frozen=True)
class Entries:
    """The pairs of a row and a level. Each pair is called an entry."""

    factors: list[
        _Factor
    ]  # for each part of the grouping factor, its codes by entry and its labels
    rows: Ints | None = None  # None if row i has exactly entry i
    weights: Floats | None = None


def read_entries(bar: Bar, reader: Reader) -> Entries:
    """Read the levels of a bar's group."""
    mm = bar.membership
    plain = [part for part in bar.group if mm is None or part != mm.factor]
    known = np.all([np.ones(len(reader.sample), bool), *(_known(p, reader) for p in plain)], axis=0)
    if mm is None and known.all():
        return Entries([reader.factor(part) for part in plain])
    if mm is None:
        rows = np.flatnonzero(known)
        return Entries([_among(reader.factor(part), rows) for part in plain], rows)
    present = np.column_stack([_known(each, reader) for each in mm.members])
    weights = _weights(mm, present, reader)
    rows, sides = np.nonzero(present & known[:, None] & (weights != 0))
    own = [_among(reader.factor(each), rows[sides == k]) for k, each in enumerate(mm.members)]
    (levels, positions), codes = unite([labels for _, labels in own]), np.empty_like(rows)
    for k, ((inner, _), places) in enumerate(zip(own, positions, strict=True)):
        codes[sides == k] = places[inner]
    factors = [_among(reader.factor(p), rows) if p in plain else (codes, levels) for p in bar.group]
    return Entries(factors, rows, weights[rows, sides])


def _known(part: Expression, reader: Reader) -> Bools:
    unknown = is_unknown(reader.sample, reader.variables[part].bare)
    return np.ones(len(reader.sample), dtype=bool) if unknown is None else ~unknown


def _among(factor: _Factor, rows: Ints) -> _Factor:
    return Column(factor[0][rows], factor[1]).without_unused().factorized()


def _weights(mm: Membership, present: Bools, reader: Reader) -> Floats:
    """Return the (rows, members) weights. An unknown level's weight counts in the row's sum."""
    weights = 1.0 * present
    if mm.weights:
        weights = np.column_stack([reader.numbers(w) * _known(w, reader) for w in mm.weights])
    if not mm.adds_up:
        return weights
    totals = weights.sum(axis=1, keepdims=True)
    if (odd := (weights < 0).any(axis=1) | ((totals[:, 0] == 0) & present.any(axis=1))).any():
        raise DataError(
            f"The weights of {mm.factor.name} in {reader.sample.row(odd.argmax())} are "
            f"{weights[odd.argmax()].tolist()}, which cannot be shares. Correct them, or write "
            "scale=False to take them as they are."
        )
    return weights / np.where(totals > 0, totals, 1.0)
