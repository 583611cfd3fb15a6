"""How alike two residuals of a series are, by the distance between them."""

from typing import Any

import numpy as np
import pandas as pd

from glmmx._typing import Floats, Ints
from glmmx.analysis.by_trait import for_rows
from glmmx.analysis.fitted import Fitted
from glmmx.exceptions import DataError, ModelError
from glmmx.formula.data.series import as_numbers
from glmmx.linalg.indexing import pointers, ranges
from glmmx.postestimation.residuals import scaled, whitened
from glmmx.specification import Specification

_MOST_PAIRS = 1_000_000  # beyond, each row is paired with a random share of the others
_MOST_DISTANCES = 20  # beyond, they are binned


def variogram(fitted: Fitted, columns: Any, groups: Any) -> pd.DataFrame:
    """Return half the mean squared difference between scaled residuals, by distance.

    The columns are ``pairs`` and ``residuals``; and for a fit with a structure, what that expects
    (``model``) and the same for the ``whitened`` residuals.
    """
    spec, fit = fitted.spec, fitted.fit
    name, points = _points(spec, columns)
    first, second = _pairs(_series(spec, groups))
    if not len(first):
        raise ModelError("A variogram needs groups with at least two rows.")
    distances = np.linalg.norm(points[first] - points[second], axis=1)
    white = whitened(fit)
    white = white / np.sqrt(np.mean(white**2))  # fitting has made their variance less than one
    pairs, kinds = {"distance": distances}, {"residuals": white}
    if spec.design.covariance.correlation is not None:
        pairs["model"] = 1 - fit.covariances.correlations(first, second)
        kinds = {"residuals": scaled(fit), "whitened": white}
    pairs |= {kind: (each[first] - each[second]) ** 2 / 2 for kind, each in kinds.items()}
    bins = pd.DataFrame(pairs).groupby(_bins(distances))
    return bins.mean().assign(pairs=bins.size()).set_index("distance").rename_axis(name)


def _bins(distances: Floats) -> Ints:
    """Keep few distances apart. Bin many, more finely where they are short and tell most."""
    rounded = np.round(distances / (distances.max() or 1.0), 9)
    if len(edges := np.unique(rounded)) > _MOST_DISTANCES:
        edges = np.quantile(rounded, np.linspace(0.1, 1, _MOST_DISTANCES) ** 2.5)
    return np.searchsorted(edges, rounded)


def _pairs(series: Ints) -> tuple[Ints, Ints]:
    """Pair each row with those after it in its series, or with a seeded sample of them."""
    shuffled = np.random.default_rng(0).permutation(len(series))
    order = shuffled[np.argsort(series[shuffled], kind="stable")]
    after = np.arange(1, len(order) + 1)
    counts = pointers(np.bincount(series))[series[order] + 1] - after
    if counts.sum() > _MOST_PAIRS:
        counts = np.minimum(counts, _MOST_PAIRS // len(order) + 1)
    return np.repeat(order, counts), order[ranges(after, counts)]


def _points(spec: Specification, columns: Any) -> tuple[str, Floats]:
    if columns is None:
        structure = spec.design.covariance.correlation
        if structure is None or structure.needs in ("nothing", "matrix"):
            raise ModelError(
                "The model has no times or places. Give them, as in plot_variogram(data['week'], "
                "groups=data['id']) or plot_variogram(data[['row', 'col']])."
            )
        places = structure.places
        if structure.needs not in ("labels", "order"):
            return ", ".join(structure.axes) or "position", places.coordinates[places.codes]
        columns = structure.axes
    if isinstance(columns, list | tuple) and all(isinstance(each, str) for each in columns):
        given = [_column(spec, each, "columns") for each in columns]
    else:
        several = pd.DataFrame(columns).items() if np.ndim(columns) == 2 else [("", columns)]
        by_label = isinstance(columns, pd.DataFrame) or np.ndim(columns) != 2
        given = [_column(spec, each if by_label else each.array, "columns") for _, each in several]
    name = ", ".join(each.name for each in given if isinstance(each.name, str))
    return name, np.column_stack([_coordinates(each) for each in given])


def _coordinates(column: pd.Series) -> Floats:
    """Labels count in the order of their levels."""
    codes, levels = pd.factorize(column, sort=True)
    values = as_numbers(pd.Index(levels.tolist()))
    return 1.0 * codes if values is None else values[codes]


def _series(spec: Specification, groups: Any) -> Ints:
    if groups is not None:
        return pd.factorize(_column(spec, groups, "groups"))[0]
    if spec.matrices.series is not None:
        return spec.matrices.series.codes
    return spec.design.clusters if spec.terms else np.zeros(len(spec.problem.y), dtype=np.intp)


def _column(spec: Specification, given: Any, what: str) -> pd.Series:
    """Return a column that the model reads, by name, or the given values in the rows used."""
    if isinstance(given, str):
        frame = (spec.reader or spec.require_recipe("A column's name")).frame
        if given not in frame:
            raise ModelError(
                f"The fit keeps only the columns that its model reads, and {given!r} is not one. "
                f"Pass the values, as in data[{given!r}]."
            )
        return frame[given]
    values = for_rows(spec, given, what)
    if values.isna().any():
        raise DataError(f"{what} has a missing value in a row that the model uses.")
    return values
