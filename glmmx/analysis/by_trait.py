"""Between a column for each trait, as users have them, and the model's row for each value."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmx._typing import Bools, Floats
from glmmx.exceptions import DataError
from glmmx.formula.data.table import for_rows_used
from glmmx.formula.request import TRAIT
from glmmx.specification import Specification


def _records(n_traits: int, index: pd.Index, used: Bools) -> tuple[Bools, pd.Index]:
    """Mark the records that have some trait, and return their labels."""
    grid = used.reshape(n_traits, -1)
    first = np.unique(np.nonzero(grid)[1], return_index=True)[1]
    return np.asarray(grid.any(axis=0)), index.droplevel(0)[first]


def as_frame(
    traits: Sequence[str], values: Floats, index: pd.Index, used: Bools | None
) -> pd.DataFrame:
    """Return a column for each trait, from the values of the rows used; by default of all."""
    used = np.ones(len(index), dtype=bool) if used is None else used
    whole, (there, labels) = np.full(len(used), np.nan), _records(len(traits), index, used)
    whole[used] = values
    return pd.DataFrame(
        whole.reshape(len(traits), -1).T[there], labels, pd.Index(traits, name=TRAIT)
    )


def for_rows(spec: Specification, values: Any, name: str) -> pd.Series:
    """Line up a vector with the rows used; one by record serves for each of its traits."""
    index, used, count = spec.matrices.index, spec.matrices.used, len(spec.traits)
    if not count:
        is_long = True
    elif isinstance(values, pd.Series):
        is_long = values.index.nlevels == index.nlevels
    else:
        is_long = np.size(values) in {len(index), len(used)} - {len(used) // count}
    if is_long:
        return for_rows_used(values, index, used, name)
    there, labels = _records(count, index, used)
    by_record = for_rows_used(values, labels, there, name)
    return by_record.iloc[np.nonzero(used.reshape(count, -1)[:, there])[1]].set_axis(index)


def stacked(spec: Specification, table: Any, name: str) -> pd.Series:
    """Return the rows' values from a column for each trait: by name in a frame, else in order."""
    traits, labels = list(spec.traits), spec.matrices.index.get_level_values(0)
    names = table if isinstance(table, Mapping) else getattr(table, "columns", None)
    if names is not None and set(traits) <= set(names):
        columns = [table[trait] for trait in traits]
    elif names is None and np.shape(table)[1] == len(traits):
        columns = list(np.asarray(table).T)
    else:
        raise DataError(f"The {name} needs a column for each of the traits {traits}.")
    own = (
        for_rows(spec, each, name).to_numpy()[labels == t]
        for t, each in zip(traits, columns, strict=True)
    )
    return pd.Series(np.concatenate(list(own)), spec.matrices.index)
