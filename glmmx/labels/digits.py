"""Identifiers that were stored as floats, and so may have lost their last digits."""

from typing import Any

import numpy as np
import pandas as pd

from glmmx.exceptions import DataError

_FLOAT_TYPES: tuple[Any, ...] = (np.float16, np.float32, np.float64, float)


def exact_limit(dtype: Any) -> float:
    """The size from which a float dtype cannot tell neighbouring integers apart."""
    plain = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))  # nullable or sparse
    return 2.0 ** (min(np.finfo(plain).nmant, np.finfo(np.float64).nmant) + 1)


def limit_of(labels: pd.Index | pd.Series) -> float:
    """The size from which labels may have been rounded as floats; infinite if none can be."""
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return limit_of(labels.dtype.categories)
    if labels.dtype.kind == "f":
        return exact_limit(labels.dtype)
    if labels.dtype != object or pd.api.types.infer_dtype(labels) in ("string", "integer"):
        return np.inf
    floats = [each for each in labels.tolist() if isinstance(each, _FLOAT_TYPES)]
    limits = {kind: exact_limit(kind) for kind in set(map(type, floats))}
    return min((limits[type(x)] for x in floats if abs(x) >= limits[type(x)]), default=np.inf)


def check_digits(title: str, labels: Any, limit: float | None = None) -> None:
    """Refuse floats so large that two identifiers may have been rounded to one.

    ``limit`` is for labels that have been converted since they were floats.
    """
    limit = limit_of(labels) if limit is None else limit
    if limit == np.inf:
        return
    values = np.asarray(labels)
    numbers = np.asarray(pd.to_numeric(values, errors="coerce"), dtype=np.float64)
    rounded = numbers[np.abs(numbers) >= limit]
    if len(rounded):
        dtype = next(kind.__name__ for kind in _FLOAT_TYPES if exact_limit(kind) >= limit)
        raise DataError(
            f"{title} holds identifiers such as {rounded[0]} as {dtype}, which loses their last "
            "digits, so that different ones may have become equal. Read the file with dtype=str."
        )
