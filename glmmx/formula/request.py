"""What the user asked a model to read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

ARGUMENTS = ("weights", "offset", "exposure")
RESIDUAL = "Residual"  # the residual's name in tables, and the key of its variance formula
FITTED = "fitted"  # in the residual's variance formula, the fitted means
TRAIT, RECORD = "trait", "record of traits"  # the columns that several traits add


@dataclass(frozen=True)
class SeriesRequest:
    """The columns that a residual structure reads."""

    axes: tuple[str, ...] = ()  # times or coordinates; with none, the order of the rows counts
    groups: str | None = None  # "a", "a:b" or "a/b"; None for one series
    by: str | None = None
    by_rank: bool = False  # the values of an axis count in their order, one step apart


@dataclass(frozen=True)
class Request:
    """A formula, with the other arguments that read from the data.

    Attributes
    ----------
    formula : str
        The response, fixed terms and random terms.
    response_kind : {"numeric", "binomial", "ordinal", "nominal"}
        What the family accepts as a response.
    weights, offset, exposure : str, array_like, float or None
        A column's name, a value for each row, or one value for all.
    missing : {"drop", "raise"}
        What to do with a row that has a missing value.
    variance_formulas : mapping of str to str
        One-sided formulas, under keys of the caller's choice.
    series : SeriesRequest or None
    follows_mean : bool
        The column `FITTED` is not the user's, and holds the fitted means.
    traits : tuple of str
        The names in a response of several traits.
    correlated : tuple of tuple of str
        Sets of groups that are joined into one term.
    keep_unknown : tuple of str
        Columns of groups, in which a row may have no level.
    zero_formula : str or None
        The terms of a second predictor, for the zeros.
    contrasts : str, mapping of str to str, or None
        The default contrasts of all factors, or those of some columns.
    """

    formula: str
    response_kind: str = "numeric"
    weights: Any = None
    offset: Any = None
    exposure: Any = None
    missing: str = "drop"
    variance_formulas: Mapping[str, str] = field(default_factory=dict)
    series: SeriesRequest | None = None
    follows_mean: bool = False
    traits: tuple[str, ...] = ()
    correlated: tuple[tuple[str, ...], ...] = ()
    keep_unknown: tuple[str, ...] = ()
    zero_formula: str | None = None
    contrasts: str | Mapping[str, str] | None = None
