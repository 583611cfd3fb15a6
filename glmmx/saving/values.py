"""Any value as strict JSON, with its arrays beside it.

A type that JSON lacks becomes an object: "$" names the type, and the other fields hold its parts.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cache
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from glmmx.exceptions import DataError, FormulaError
from glmmx.labels.containers import is_polars
from glmmx.saving import arrays, named, pickles, times
from glmmx.saving.fields import UnknownNameError, refuse_unknown
from glmmx.saving.times import Described

_ATOMS = {type(None), bool, int, str}
_BUILT_IN = {*_ATOMS, float, bytes, list, dict, tuple, set, frozenset}
_BY_TEXT = {"float": float, "complex": complex, "decimal": Decimal, "fraction": Fraction}
_BY_TEXT |= {"uuid": UUID}
_BY_ITEMS = {"tuple": tuple, "set": set, "frozenset": frozenset}
_SPANS = {"range": range, "slice": slice}
_KINDS = {kind: name for name, kind in {**_BY_TEXT, **_BY_ITEMS, **_SPANS}.items()}

_READERS: dict[str, Callable[..., Any]] = {
    **{name: (lambda f: lambda text: f(text))(kind) for name, kind in _BY_TEXT.items()},
    **{name: (lambda f: lambda items: f(items))(kind) for name, kind in _BY_ITEMS.items()},
    "range": lambda start, stop, step: range(start, stop, step),
    "slice": lambda start, stop, step: slice(start, stop, step),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "bytes": lambda hex: bytes.fromhex(hex),
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "array": lambda file: file,
    "outside": lambda name, value: value,
    "pickle": pickles.load,
    **times.READERS,
    **arrays.READERS,
    **named.READERS,
}


@dataclass(frozen=True)
class Outside:
    """A value that a formula names. Any frame in it keeps only the columns that are wanted."""

    name: str
    value: Any
    wanted: Callable[[Any], bool] | None = None  # None keeps all


def _describe(value: Any) -> Described:
    kind = type(value)
    name = _KINDS.get(kind, "")
    if name in _BY_TEXT:
        return name, {"text": str(value)}
    if name in _BY_ITEMS:
        return name, {"items": list(value)}
    if name in _SPANS:
        return name, {"start": value.start, "stop": value.stop, "step": value.step}
    if kind is dict:
        return "dict", {"keys": list(value), "values": list(value.values())}
    if kind is bytes:
        return "bytes", {"hex": value.hex()}
    if value is pd.NA or value is pd.NaT:
        return "NA" if value is pd.NA else "NaT", {}
    if kind in (np.ndarray, np.memmap) and not value.dtype.hasobject:
        return "array", {"file": value}
    return times.describe(value) or arrays.describe(value) or named.describe(value)


def is_data(value: Any) -> bool:
    """Whether the format can store a library's value itself, so that it need not be pickled."""
    return type(value) not in _BUILT_IN and _describe(value) is not None


def encode(value: Any, members: dict[str, Any], wanted: Any = None) -> Any:
    """Return a value as JSON, and add its arrays and pickles to ``members``."""
    kind = type(value)
    if kind in _ATOMS or (kind is float and math.isfinite(value)):
        return value
    if kind is list:
        is_flat = set(map(type, value)) <= _ATOMS
        return value if is_flat else [encode(each, members, wanted) for each in value]
    if kind is dict and "$" not in value and set(map(type, value)) <= {str}:
        return {key: encode(each, members, wanted) for key, each in value.items()}
    if kind is Outside:
        return _encode_outside(value, members)
    if wanted and isinstance(value, pd.DataFrame):
        value = pd.DataFrame(value).loc[:, np.array(list(map(wanted, value.columns)), dtype=bool)]

    def stands_apart(each: Any) -> bool:
        if wanted and is_polars(each, "DataFrame"):
            raise TypeError("it holds a whole polars frame; use the columns that are needed")
        return is_data(each) or bool(wanted and isinstance(each, pd.DataFrame))

    name, fields = _describe(value) or ("pickle", pickles.dump(value, stands_apart))
    if "file" in fields:
        file = f"{len(members)}.{'npy' if name == 'array' else name}"
        members[file], fields["file"] = fields["file"], file
    return {"$": name, **{key: encode(each, members, wanted) for key, each in fields.items()}}


def _encode_outside(outside: Outside, members: dict[str, Any]) -> Any:
    try:
        value = encode(outside.value, members, outside.wanted)
    except Exception as error:  # pickling runs the user's code
        raise FormulaError(
            f"The formula uses {outside.name!r}, which cannot be saved: {error}. Make its values "
            "a column of the data."
        ) from error
    return {"$": "outside", "name": outside.name, "value": value}


def decode(node: Any, members: dict[str, Any]) -> Any:
    """Undo `encode`."""
    if type(node) is list:
        is_flat = not set(map(type, node)) & {list, dict}
        return node if is_flat else [decode(each, members) for each in node]
    if type(node) is not dict:
        return node
    if "$" not in node:
        return {key: decode(each, members) for key, each in node.items()}
    fields = dict(node)
    refuse_unknown("kind of value", [kind := fields.pop("$")], _READERS)
    refuse_unknown(f"{kind} field", fields, _fields_of(kind))
    try:
        fields = {key: decode(each, members) for key, each in fields.items()}
        if "file" in fields:
            fields["file"] = members[fields["file"]]
        return _READERS[kind](**fields)
    except Exception as error:  # unpickling runs the user's code
        if kind != "outside" or isinstance(error, UnknownNameError):
            raise
        raise not_restored(node["name"], error) from error


@cache
def _fields_of(kind: str) -> frozenset[str]:
    return frozenset(inspect.signature(_READERS[kind]).parameters)


def not_restored(name: str, error: Exception) -> DataError:
    """Build the error for a function or another value of a formula."""
    return DataError(
        f"The formula uses {name!r}, which cannot be restored ({type(error).__name__}: {error}). "
        "Open the file with the Python and the modules that wrote it, or fit the model again."
    )
