"""Small data sets for examples and teaching, each with its source."""

import textwrap
from importlib import resources

import pandas as pd

from glmmx._guards import suggestion
from glmmx.datasets._catalogue import CATALOGUE
from glmmx.exceptions import DataError

__all__ = ["describe", "load", "names"]

_WIDTH = 79


def names() -> list[str]:
    """List the data sets.

    Returns
    -------
    list of str
        The names that `load` and `describe` take, in alphabetical order.

    Examples
    --------
    >>> import glmmx
    >>> glmmx.datasets.names()[:3]
    ['cbpp', 'dyestuff2', 'epil']
    """
    return sorted(CATALOGUE)


def load(name: str) -> pd.DataFrame:
    """Read a data set.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    DataFrame
        A new copy of the data. A factor with numbered levels is a column of integers: write
        ``C(period)`` to use it as a fixed factor.

    Examples
    --------
    >>> import glmmx
    >>> glmmx.datasets.load("sleepstudy").shape
    (180, 3)
    """
    _check_name(name)
    with (resources.files(__name__) / "data" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def describe(name: str) -> str:
    """Say what a data set holds, and whose it is.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    str
        The description, the meaning of each column and the source, laid out for printing.

    Examples
    --------
    >>> import glmmx
    >>> print(glmmx.datasets.describe("oats").splitlines()[0])
    oats: A split-plot trial of oats
    """
    _check_name(name)
    entry = CATALOGUE[name]
    indent = max(map(len, entry.columns)) + 4
    columns = [
        textwrap.fill(f"  {column}".ljust(indent) + meaning, _WIDTH, subsequent_indent=" " * indent)
        for column, meaning in entry.columns.items()
    ]
    paragraphs = [
        f"{name}: {entry.title}",
        textwrap.fill(entry.description, _WIDTH),
        "\n".join(["Columns:", *columns]),
        textwrap.fill(f"Source: {entry.source}", _WIDTH),
    ]
    return "\n\n".join(paragraphs)


def _check_name(name: str) -> None:
    if name not in names():
        raise DataError(
            f"There is no data set {name!r}.{suggestion(name, names())} "
            f"Choose from {', '.join(names())}."
        )
