"""The labelled arrays that a formula and a frame turn into, on the user's scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._typing import Bools, Floats, Ints, Matrix
from glmmx.formula.grammar.bars import Shape
from glmmx.linalg.indexing import ranges


@dataclass(frozen=True)
class Columns:
    """A design matrix with its column names, and the columns of each patsy term."""

    values: Matrix  # (rows, columns); a sparse CSR array if some term is very wide
    names: tuple[str, ...]
    terms: Mapping[str, slice]

    def then(self, more: "Columns") -> "Columns":
        """Return these columns, followed by others."""
        start = len(self.names)
        terms = {k: slice(start + own.start, start + own.stop) for k, own in more.terms.items()}
        values = side_by_side([self.values, more.values])
        return Columns(values, self.names + more.names, {**self.terms, **terms})


def side_by_side(parts: Sequence[Matrix]) -> Matrix:
    """Join matrices by columns; as a sparse one, if any is."""
    if any(map(sparse.issparse, parts)):
        return sparse.csr_array(sparse.hstack(list(map(sparse.csr_array, parts)), format="csr"))
    return np.asfortranarray(np.hstack(parts))


@dataclass(frozen=True)
class Indicators:
    """One fixed term without contrasts."""

    values: Matrix  # (rows, cells), sparse
    factors: frozenset[str]
    covariates: frozenset[str]
    n_first: Ints  # (cells,) how many of the cell's factors are at their first level


class Member(NamedTuple):
    """One of the groups that ``correlated`` joins."""

    name: str
    run: slice  # its effects among those of the joined term
    effects: tuple[str, ...]  # their own names


@dataclass(frozen=True)
class Grouping:
    """All random terms of one grouping factor, joined side by side."""

    name: str
    levels: pd.Index  # sorted, in the user's dtype; "a:b" strings for an interaction
    codes: Ints  # (rows,) position in levels; -1 for a level that training did not see
    values: Floats  # (rows, effects), Fortran order
    names: tuple[str, ...]
    blocks: tuple[int, ...]  # sizes of the runs of mutually correlated effects
    terms: tuple[str, ...]  # the bar that each block came from, such as "(Days | Subject)"
    labels: pd.Index | None = None  # (rows,) each row's own label; only for new data
    rows: Ints | None = None  # if a row may have several levels: the row of each code and value
    shapes: tuple[Shape | None, ...] = ()  # of each block; empty if none has a structure
    factors: tuple[tuple[pd.Index, Ints], ...] = ()  # of an interaction: labels, and codes by level
    members: tuple[Member, ...] = ()
    is_zero: bool = False  # it belongs to the zero part
    diagonal: frozenset[str] = frozenset()  # those of the terms that ask for independent effects

    def take(self, chosen: Ints) -> "Grouping":
        """Return some rows, in any order and with repeats."""
        rows = self.rows
        if rows is not None:
            starts, ends = (np.searchsorted(rows, chosen, side) for side in ("left", "right"))
            rows = np.repeat(np.arange(len(chosen)), ends - starts)
            chosen = ranges(starts, ends - starts)
        return replace(self, codes=self.codes[chosen], values=self.values[chosen], rows=rows)


@dataclass(frozen=True)
class Response:
    """The response as numbers, with what is needed to name them."""

    name: str
    values: Floats  # (rows,); a binomial's proportion; a category as 0, 1, ...
    labels: tuple[Any, ...] = ()  # failure and success, or the categories


@dataclass(frozen=True)
class Axis:
    """A column of a residual structure, by its sorted levels."""

    name: str
    codes: Ints  # (rows,)
    labels: pd.Index
    values: Floats | None  # of the levels, if they are numbers, or dates in days
    ranks: Floats | None  # of the levels, if they have an order; a declared one may leave gaps

    def take(self, rows: Ints) -> "Axis":
        """Return some rows."""
        return replace(self, codes=self.codes[rows])


@dataclass(frozen=True)
class Series:
    """The series along which residuals are correlated."""

    codes: Ints  # (rows,) the series that each row belongs to
    keys: tuple[Axis, ...]  # the columns that tell the series apart
    axes: tuple[Axis, ...]
    by: Axis | None
    positions: Floats | None  # without axes: each row's place in its series, before any was dropped

    def take(self, rows: Ints) -> "Series":
        """Return some rows."""
        keys, axes = (tuple(each.take(rows) for each in own) for own in (self.keys, self.axes))
        positions = None if self.positions is None else self.positions[rows]
        return Series(self.codes[rows], keys, axes, self.by and self.by.take(rows), positions)


class ZeroPart(NamedTuple):
    """The predictor of the zeros, whose columns are the last of the fixed ones."""

    first_column: int
    offset: Floats


@dataclass(frozen=True)
class Matrices:
    """Everything that a model reads from a frame, for the rows that are used."""

    index: pd.Index  # the user's index of the rows used
    used: Bools  # (rows of the user's frame,)
    fixed: Columns
    groupings: tuple[Grouping, ...]
    offset: Floats  # offset() terms + offset + log(exposure)
    weights: Floats  # prior weights, times trials for cbind(); ones if none
    response: Response | None = None  # None for new data
    variance: Mapping[str, Columns] = field(default_factory=dict)  # dense, by the caller's key
    series: Series | None = None
    trials: Floats | None = None  # of a response given as successes and failures
    zero: ZeroPart | None = None

    def take(self, rows: Ints) -> "Matrices":
        """Return some rows, in any order and with repeats. The caller must update `used`."""
        response, series = self.response, self.series
        return replace(
            self,
            index=self.index[rows],
            fixed=replace(self.fixed, values=self.fixed.values[rows]),
            groupings=tuple(each.take(rows) for each in self.groupings),
            offset=self.offset[rows],
            weights=self.weights[rows],
            response=response and replace(response, values=response.values[rows]),
            variance={
                name: replace(each, values=each.values[rows])
                for name, each in self.variance.items()
            },
            series=series and series.take(rows),
            trials=None if self.trials is None else self.trials[rows],
            zero=self.zero and self.zero._replace(offset=self.zero.offset[rows]),
        )
