"""The strata of a heterogeneous variance, and their names."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmx._typing import Floats, Ints
from glmmx.families import Records
from glmmx.postestimation.covariates import ZERO_MULTIPLIER

_MOST_LISTED = 3  # values of one covariate in a name


@dataclass(frozen=True)
class Strata:
    """The strata to report for one variance: a row of each, or None to average over all rows."""

    labels: list[str]
    rows: Ints | None

    def squares(self, multipliers: Floats | float | None, records: Records) -> Floats:
        """Return the squared multiplier of each stratum."""
        if not isinstance(multipliers, np.ndarray):
            return np.ones(1)
        multipliers = multipliers[: records.n_rows]  # the same for each of a row's predictors
        squares = np.where(np.abs(multipliers) > ZERO_MULTIPLIER, multipliers**2, 0.0)
        return np.full(1, records.average(squares)) if self.rows is None else squares[self.rows]

    def signs(self, multipliers: Floats | None) -> Floats:
        """Return the sign of each stratum's multiplier."""
        if multipliers is None or self.rows is None:
            return np.ones(len(self.labels))
        return np.sign(multipliers[self.rows])


AVERAGE = Strata([""], None)


def name_strata(covariates: pd.DataFrame, codes: Ints, rows: Ints) -> pd.Series:
    """Name the strata of some rows, in the order of their covariates and indexed by position.

    ``codes`` is every row's stratum. Under a formula such as ``~ I(x > 0)`` a stratum holds many
    values of a covariate, and its name gives their range.
    """
    names, codes = list(covariates), codes[: len(covariates)]
    order = covariates.iloc[rows].reset_index(drop=True).sort_values(names).index
    rows, wanted = rows[order], np.isin(codes, codes[rows])
    parts = [
        f"{name}=" + _values(covariates[name][wanted], codes[wanted]).loc[codes[rows]]
        for name in names
    ]
    places = pd.Series(rows, order).map("row {}".format)
    if not parts:
        return places
    labels = pd.Series(list(map(", ".join, zip(*parts, strict=True))), order)
    return labels.mask(labels.duplicated(keep=False), labels + ", " + places)


def _values(column: pd.Series, codes: Ints) -> pd.Series:
    """Say, by stratum, which values of one covariate it holds."""
    distinct = pd.DataFrame({"code": codes, "value": column.array}).drop_duplicates()
    distinct = distinct.sort_values("value")
    spell = "{:.7g}".format if pd.api.types.is_float_dtype(column) else str
    text = distinct["value"].astype(object).map(spell).groupby(distinct["code"])
    if text.ngroups == len(distinct):
        return text.first()
    listed = text.agg(lambda values: "/".join(values.iloc[:_MOST_LISTED]))
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.is_datetime64_any_dtype(column):
        return listed.where(text.size() <= _MOST_LISTED, text.first() + " to " + text.last())
    return listed.where(text.size() <= _MOST_LISTED, listed + "/...")
