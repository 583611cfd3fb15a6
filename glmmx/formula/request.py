"""What the user asked a model to read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

ARGUMENTS = ("weights", "offset", "exposure")


@dataclass(frozen=True)
class Request:
    """A formula, with the other arguments that read from the data.

    Attributes
    ----------
    formula : str
        The response, fixed terms and random terms.
    response_kind : {"numeric", "binomial", "ordinal"}
        What the family accepts as a response.
    weights, offset, exposure : str, array_like, float or None
        A column's name, a value for each row, or one value for all.
    missing : {"drop", "raise"}
        What to do with a row that has a missing value.
    variance_formulas : mapping of str to str
        One-sided formulas, under keys of the caller's choice.
    series : tuple or None
        The time column (None for row order) and the groups (None for one series).
    """

    formula: str
    response_kind: str = "numeric"
    weights: Any = None
    offset: Any = None
    exposure: Any = None
    missing: str = "drop"
    variance_formulas: Mapping[str, str] = field(default_factory=dict)
    series: tuple[str | None, str | None] | None = None
