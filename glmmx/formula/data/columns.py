"""One clean form for a column of any dtype: NumPy numbers, or integer codes with their levels."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmmx._typing import Bools, Floats, Ints
from glmmx.exceptions import DataError
from glmmx.formula.data.levels import factorize, is_dates, match_levels, merge_spellings
from glmmx.formula.data.untidy import number_as_text
from glmmx.labels import whole_number
from glmmx.labels.digits import check_digits, exact_limit, limit_of

_OBJECT_DTYPES = {
    "boolean": np.bool_,
    "integer": np.int64,
    "floating": np.float64,
    "mixed-integer-float": np.float64,
    "integer-na": np.float64,
    "decimal": np.float64,
    "empty": np.float64,
}


@dataclass(frozen=True)
class Column:
    """Numbers, booleans, or codes into ``levels``; a missing row holds an arbitrary value."""

    values: NDArray[Any]
    levels: pd.Index | None = None
    declared: bool = False  # the user made it a factor, so it is not second-guessed
    ordered: bool = False
    # The size from which the user's floats may have been rounded. It is not saved, so a model that
    # was once accepted keeps opening.
    exact_below: float = np.inf

    @property
    def is_factor(self) -> bool:
        """Whether a formula reads the column as a factor."""
        return self.levels is not None or self.values.dtype.kind == "b"

    def take(self, rows: Bools | Ints) -> "Column":
        """Copy some rows."""
        return replace(self, values=self.values[rows])

    def without_unused(self) -> "Column":
        """Drop the levels that no row has."""
        if self.levels is None:
            return self
        present = np.bincount(self.values, minlength=len(self.levels)) > 0
        if present.all():
            return self
        codes = (np.cumsum(present) - 1)[self.values]
        return replace(self, values=codes, levels=self.levels[present])

    def merged(self) -> "Column":
        """Make one level of an identifier that was read in several ways."""
        if self.levels is None:
            return self
        if (found := merge_spellings(self.levels, sort=not self.declared)) is None:
            return self
        return replace(self, values=found[0][self.values], levels=found[1])

    def check_identifiers(self, name: str) -> None:
        """Refuse floats that are too large to tell groups apart."""
        if self.exact_below == np.inf:
            return
        levels = self.without_unused().levels
        check_digits(repr(name), self.values if levels is None else levels, self.exact_below)

    def factorized(self) -> tuple[Ints, pd.Index]:
        """Return codes and levels; numbers are sorted."""
        if self.levels is not None:
            return self.values, self.levels
        codes, uniques = factorize(self.values)
        return codes, pd.Index(uniques)

    def numbers(self, name: str) -> Floats:
        """Return a copy as floats, or say why the column is not numeric."""
        if self.levels is None:
            return self.values.astype(np.float64)
        if self.levels.dtype.kind in "iuf":
            return np.asarray(self.levels.to_numpy(dtype=np.float64)[self.values])
        raise not_numeric(name, self.levels)

    def to_pandas(self, *, categorical: bool = False) -> Any:
        """Return an array for pandas, categorical if it was so or that is asked for."""
        if self.levels is None:
            return self.values
        if self.declared or (categorical and not is_dates(self.levels)):
            return pd.Categorical.from_codes(self.values, self.levels, ordered=self.ordered)
        return self.levels.take(self.values).array


def combination_codes(columns: Sequence[Column], n_rows: int) -> Ints:
    """Number the combinations of values that occur in some columns, in sorted order."""
    codes: Ints = np.zeros(n_rows, dtype=np.intp)
    for column in columns:
        inner, levels = column.factorized()
        codes = factorize(codes * len(levels) + inner)[0]
    return codes


def not_numeric(name: str, levels: pd.Index) -> DataError:
    """Build the error for labels that stand where numbers are needed."""
    if is_dates(levels):
        return DataError(
            f"{name!r} must be numeric, but holds dates or times, such as {str(levels[0])!r}. "
            "Convert it to a number, such as days since the start."
        )
    example = number_as_text(levels)
    if example is None:
        return DataError(f"{name!r} must be numeric, but holds text, such as {str(levels[0])!r}.")
    return DataError(
        f"{name!r} holds numbers stored as text, such as {example!r}. Convert it with "
        "pandas.to_numeric, or read the file with decimal= or na_values=."
    )


def read_column(series: pd.Series, name: str) -> tuple[Column, Bools | None]:
    """Return a clean column, which may share memory with the user's, and its missing rows."""
    dtype = series.dtype
    if str(dtype).startswith("dictionary<"):  # Arrow's categorical
        series = series.array.__arrow_array__().to_pandas()
        dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = series.array.codes.astype(np.intp)
        levels = _plain_index(dtype.categories)
        column = Column(codes, levels, True, bool(dtype.ordered), limit_of(dtype.categories))
        return column, _if_any(codes < 0)
    if dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Use their real part or their modulus.")
    if dtype.kind == "f":
        values = series.to_numpy(dtype=np.float64, na_value=np.nan)
        return Column(values, exact_below=exact_limit(dtype)), _if_any(np.isnan(values))
    if dtype.kind in "biu":
        if isinstance(dtype, np.dtype):
            return Column(series.to_numpy()), None
        plain = getattr(dtype, "numpy_dtype", None) or dtype.subtype  # nullable, Arrow or sparse
        values = series.to_numpy(dtype=plain, na_value=plain.type(0))
        return Column(values), _if_any(series.isna().to_numpy(dtype=bool))
    return _read_objects(series, name)


def _read_objects(series: pd.Series, name: str) -> tuple[Column, Bools | None]:
    try:
        codes, uniques = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{name!r} holds lists or other containers. Give it one number or label a row."
        ) from None
    missing = _if_any(codes < 0)
    levels = _plain_index(uniques)
    kind = pd.api.types.infer_dtype(levels)
    limit = limit_of(levels)
    if kind in _OBJECT_DTYPES or len(levels) == 0:
        with contextlib.suppress(OverflowError):  # identifiers too long for 64 bits stay labels
            numbers = _as_numbers(levels, kind)
            if numbers.dtype.kind == "f":
                limit = min(limit, exact_limit(numbers.dtype))
            values = np.append(numbers, numbers.dtype.type(0))[codes]
            return Column(values, exact_below=limit), missing
    if kind.startswith("mixed"):  # 7 and "7", as a file read in chunks gives, are one label
        levels = levels.map(str)
    order, levels = pd.factorize(levels, sort=True)
    return Column(np.append(order, -1)[codes], levels, exact_below=limit), missing


def _as_numbers(levels: pd.Index, kind: str) -> NDArray[Any]:
    numbers = levels.to_numpy().astype(_OBJECT_DTYPES.get(kind, np.float64))
    if kind in ("decimal", "mixed-integer-float") and abs(numbers).max() >= exact_limit(np.float64):
        whole = list(map(whole_number, levels))  # long identifiers, which floats would round
        with contextlib.suppress(TypeError, OverflowError):
            return np.array(whole, dtype=np.int64)
    return numbers


def _plain_index(labels: Any) -> pd.Index:
    """Drop nullable and Arrow dtypes, so that equal labels behave alike."""
    index = pd.Index(labels)
    if isinstance(index, pd.MultiIndex):
        return index.to_flat_index()
    if hasattr(index.dtype, "numpy_dtype"):
        index = pd.Index(index.to_numpy(dtype=object)).infer_objects()
    if index.dtype == object and index.inferred_type in ("date", "datetime", "datetime64"):
        with contextlib.suppress(TypeError, ValueError):  # mixed time zones
            return pd.DatetimeIndex(index)
    return index.rename(None)


def _if_any(missing: Bools) -> Bools | None:
    return missing if missing.any() else None


def conform(new: Column, trained: Column) -> Column:
    """Give a column of new data the type that it had in training, as far as its values allow."""
    # A saved model's floats may have been rounded ones, which new data must be free to repeat.
    is_unchecked = trained.values.dtype.kind == "f" and trained.exact_below == np.inf
    return replace(_retyped(new, trained), exact_below=np.inf if is_unchecked else new.exact_below)


def _retyped(new: Column, trained: Column) -> Column:
    if trained.levels is not None:
        codes, labels = new.factorized()
        positions = match_levels(trained.levels, labels)
        unseen = positions < 0
        levels = trained.levels
        if unseen.any():
            positions[unseen] = len(levels) + np.arange(unseen.sum())
            levels = pd.Index([*levels, *labels[unseen]], tupleize_cols=False)
        return replace(trained, values=positions[codes], levels=levels)
    if new.levels is not None and not is_dates(new.levels):
        with contextlib.suppress(TypeError, ValueError):
            new = Column(pd.to_numeric(new.levels.astype(object)).to_numpy()[new.values])
    if new.levels is None and new.values.dtype != trained.values.dtype:
        with np.errstate(invalid="ignore"):
            converted = new.values.astype(trained.values.dtype)
        if np.array_equal(converted, new.values):
            return Column(converted)
    return new
