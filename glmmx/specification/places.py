"""From the columns that a residual structure reads to its places, with the checks that it needs."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glmmx._messages import row_name
from glmmx._typing import Floats
from glmmx.covariance import Correlation, Places
from glmmx.exceptions import DataError
from glmmx.formula import Axis, Series
from glmmx.formula.data.columns import Column, combination_codes, not_numeric
from glmmx.formula.data.levels import factorize
from glmmx.formula.data.untidy import number_as_text
from glmmx.linalg.indexing import occurrences

_WHOLE = 1e-8  # a lag this near to a whole number differs from it only by rounding


def check_series(series: Series) -> None:
    """Refuse series in which no two rows could be correlated."""
    if np.bincount(series.codes).max() < 2:
        raise DataError("Every series of the correlation has a single row: check its groups.")


def find_places(structure: Correlation, series: Series, index: pd.Index) -> Places:
    """Place the rows, or say why the structure cannot describe them."""
    sections = np.zeros(len(index), dtype=np.intp) if series.by is None else series.by.codes
    if structure.needs == "nothing":
        columns = [occurrences(series.codes).astype(float)]
    else:
        columns = [_measure(structure, each)[each.codes] for each in series.axes]
        columns = columns or [np.asarray(series.positions)]
    codes = combination_codes(list(map(Column, columns)), len(index))
    if structure.allows_ties:  # each repeat within a series becomes a place of its own
        ties = occurrences(factorize(series.codes * (codes.max() + 1) + codes)[0])
        codes = factorize(codes * (ties.max() + 1) + ties)[0]
    row_of = np.zeros(codes.max() + 1, dtype=np.intp)
    row_of[codes] = np.arange(len(codes))
    places = Places(series.codes, sections, codes, np.column_stack(columns)[row_of])
    _check_no_repeat(structure, series, places, index)
    if structure.needs == "steps":
        _check_whole(structure, series, places)
    if structure.needs in ("labels", "order"):
        return replace(places, names=tuple(map(_spelled, place_labels(series, places))))
    return places


def place_labels(series: Series, places: Places) -> pd.Index:
    """Return the label of each place on a single axis; without one, its number from 1."""
    if not series.axes:
        return pd.Index(places.coordinates[:, 0].astype(int) + 1, name="position")
    (axis,) = series.axes
    levels = np.zeros(len(places.coordinates), dtype=np.intp)
    levels[places.codes] = axis.codes
    return axis.labels[levels].rename(axis.name)


def _spelled(label: object) -> str:
    """Quote a label that would make the name of a pair ambiguous."""
    text = str(label)
    return repr(text) if ", " in text or not text else text


def _measure(structure: Correlation, axis: Axis) -> Floats:
    """Return the coordinate of each level."""
    choices = {
        "labels": (np.arange(len(axis.labels), dtype=float),),
        "order": (axis.ranks,),
        "steps": (axis.values, axis.ranks),
    }
    for each in choices.get(structure.needs, (axis.values,)):
        if each is not None:
            return each
    if structure.needs == "distances" or number_as_text(axis.labels):
        raise not_numeric(axis.name, axis.labels)
    raise DataError(
        f"{type(structure).__name__} needs the order of {axis.name!r}, but it holds labels without "
        f"one, such as {str(axis.labels[0])!r}. Give numbers, or state the order with "
        "pandas.Categorical(values, categories=[...], ordered=True)."
    )


def _check_no_repeat(
    structure: Correlation, series: Series, places: Places, index: pd.Index
) -> None:
    later, earlier = places.neighbours
    if not (repeated := places.codes[later] == places.codes[earlier]).any():
        return
    first, second = earlier[repeated.argmax()], later[repeated.argmax()]
    where = ", ".join(f"{key.name} = {key.labels[key.codes[first]]}" for key in series.keys)
    names = ", ".join(repr(each.name) for each in series.axes)
    values = ", ".join(str(each.labels[each.codes[first]]) for each in series.axes)
    ties = (
        ", or nugget=True"
        if structure.needs == "distances" and hasattr(structure, "nugget")
        else ""
    )
    raise DataError(
        f"The {'time' if len(series.axes) == 1 else 'place'} {names} is repeated within a series "
        f"({where or 'all rows'}): {row_name(index, first)} and {row_name(index, second)} both "
        f"have {values}. Give groups= that tell them apart{ties}."
    )


def _check_whole(structure: Correlation, series: Series, places: Places) -> None:
    later, earlier = (places.codes[rows] for rows in places.neighbours)
    for k, axis in enumerate(series.axes):
        lags = places.lags(later, earlier, k)
        if (odd := np.abs(lags - np.rint(lags)) > _WHOLE).any():
            instead = (
                "CAR1 for continuous time" if len(series.axes) == 1 else "Spatial for distances"
            )
            raise DataError(
                f"{type(structure).__name__} needs whole-number lags, but {axis.name!r} has a lag "
                f"of {lags[odd][0]:g}. Use {instead}."
            )
