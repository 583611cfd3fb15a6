"""Reads format 1, a pickle of built-in types, into the records of the current format."""

import datetime as dt
import io
import pickle
import re
import zlib
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse, special

from glmmx._typing import Floats
from glmmx.exceptions import DataError
from glmmx.saving import arrays, times
from glmmx.saving.container import check_envelope
from glmmx.saving.estimates import in_parts
from glmmx.saving.fields import Record, differs
from glmmx.saving.named import option_class
from glmmx.saving.parameters import UserScale
from glmmx.saving.values import not_restored
from glmmx.specification import Specification

# The spellings of a period's unit before and since pandas 2.2.
_UNITS = [("A", "Y"), ("H", "h"), ("T", "min"), ("S", "s"), ("L", "ms"), ("U", "us"), ("N", "ns")]
_PYTZ = {
    "_p": lambda name, *_: times.named_zone(name, "pytz"),
    "_UTC": lambda: dt.timezone.utc,
    "FixedOffset": lambda minutes: dt.timezone(dt.timedelta(minutes=minutes)),
}


def loads(saved: bytes) -> Record:
    """Return the content of a file, or say why that cannot be done."""
    try:
        envelope = _PlainUnpickler(io.BytesIO(saved)).load()
    except _NotPlainError:
        envelope = None
    except Exception as error:  # a broken pickle can raise nearly anything
        raise DataError(
            f"The file is truncated or damaged, or was not written by save(): {error}."
        ) from error
    check_envelope(envelope)
    content = envelope.get("content")
    if not isinstance(content, bytes) or zlib.crc32(content) != envelope.get("crc32"):
        raise DataError("The file is damaged: its checksum does not match. Use another copy.")
    return _decode(_PlainUnpickler(io.BytesIO(content)).load())


def model_record(state: Record) -> Record:
    """Translate the model."""
    arguments = dict(zip(("family", "link", "alpha"), state["family"], strict=True))
    for name in ("formula", "scale_formula", "re_scale", "re_ratio", "known_variance"):
        arguments[name] = state[name]
    arguments["relmat"] = {
        group: {**each, "levels": _index(each["levels"]), "inverse": _matrix(each["inverse"])}
        for group, each in state["relmat"].items()
    }
    if state["correlation"]:
        continuous, time, groups = state["correlation"]
        arguments["correlation"] = option_class("CAR1" if continuous else "AR1")(time, groups)
    name, values, labels = state["response"]
    response = {"name": name, "values": values, "labels": _value(labels)}
    record = {"arguments": arguments, "response": response}
    if (recipe := state["recipe"]) is None:
        return {**record, "arrays": _arrays(state["arrays"])}
    request, outside = recipe["request"], {}
    arguments |= {name: request[name] for name in ("weights", "offset", "exposure", "missing")}
    for name, packed in recipe["outside"].items():
        try:
            outside[name] = _value(packed)
        except Exception as error:  # unpickling runs the user's code
            raise not_restored(name, error) from error
    data = {"rows": _sample(recipe["sample"]), "outside": outside}
    return {**record, "data": data}


def fit_record(state: Record, spec: Specification) -> Record:
    """Translate the fit, whose parameters are one vector."""
    scale, settings = UserScale(spec), dict(state["settings"])
    if len(state["user"]["parameters"]) != sum(scale.sizes.values()):
        raise differs("parameters")
    settings["scale"] = settings.pop("known_scale")
    shift = _binomial_shift(spec) if settings["method"] in ("laplace", "agq", "saem") else 0.0
    return {
        "settings": settings,
        "names": state["names"],
        **in_parts(_estimates(state["user"]), scale),
        "solver": _estimates(state["solver"]),
        "working": state["own"],
        "llf": state["llf"] + shift,
        "steps": [kind for kind, _ in state["steps"]],
        "step_values": [value + shift for _, value in state["steps"]],
        "trouble": state["trouble"],
        "by_row": state["by_row"],
    }


def sandwich_record(state: Record) -> Record | None:
    """Translate the description of a fit's sandwich."""
    names = "cov_type", "group", "clusters"
    return state["sandwich"] and dict(zip(names, state["sandwich"], strict=True))


def _estimates(state: Record) -> Record:
    record = {name: state[name] for name in ("parameters", "effects", "history")}
    kinds = [kind for kind in ("sampling", "monte_carlo") if f"{kind}_covariance" in state]
    return {**record, "covariances": {kind: state[f"{kind}_covariance"] for kind in kinds}}


def _binomial_shift(spec: Specification) -> float:
    """Format 1 pooled a weighted row's trials in the binomial coefficient; now it repeats them."""
    y, weights, frequencies = spec.problem.y, spec.problem.weights, spec.records.frequencies
    if spec.matrices.trials is None or frequencies is None:
        return 0.0

    def log_choices(n: Floats) -> Floats:
        return -np.log1p(n) - special.betaln(n * y + 1, n * (1 - y) + 1)

    return float(frequencies @ log_choices(weights / frequencies) - log_choices(weights).sum())


def _sample(state: Record) -> Record:
    columns = {
        name: {**each, "levels": each["levels"] and _index(each["levels"])}
        for name, each in state["columns"].items()
    }
    return {**state, "columns": columns, "index": _index(state["index"])}


def _arrays(state: Record) -> Record:
    random = {
        name: {
            "levels": _index(levels),
            "rows": rows,
            "codes": codes,
            "values": z,
            "effects": names,
        }
        for name, levels, rows, codes, z, names in state["random"]
    }
    index, exog = _index(state["index"]), _matrix(state["exog"])
    return {**state, "index": index, "exog": exog, "random": random}


def _matrix(packed: Any) -> Any:
    return sparse.csr_array(packed[:3], shape=packed[3]) if isinstance(packed, tuple) else packed


def _value(packed: tuple[str, Any]) -> Any:
    kind, content = packed
    match kind:
        case "module":
            return import_module(content)
        case "timestamp":
            return _index(content)[0]
        case "index":
            return _index(content)
        case "series":
            return pd.Series(_index(content[0]).array, _index(content[1]))
        case "tuple":
            return tuple(map(_value, content))
        case "pickle":
            return _MovedUnpickler(io.BytesIO(content)).load()
    return content


def _index(packed: Record) -> pd.Index:
    match packed["content"]:
        case "range", start, stop, step:
            index = pd.RangeIndex(start, stop, step)
        case "multi", levels, codes:
            index = pd.MultiIndex(list(map(_index, levels)), codes)
        case "categorical", codes, categories, ordered:
            index = pd.Index(pd.Categorical.from_codes(codes, _index(categories), ordered))
        case "interval", left, right, closed:
            index = pd.IntervalIndex.from_arrays(_index(left), _index(right), closed)
        case "period", ordinals, frequency:
            index = pd.Index(times.periods(ordinals, _respelled(frequency)))
        case "zoned", utc, zone:
            index = pd.Index(times.zoned(utc, _value(zone)))
        case "array", values, dtype:
            index = pd.Index(values, dtype=dtype)
        case _, labels, dtype:
            values = arrays.objects(list(_value(labels)))
            index = arrays.index(
                values if dtype == "object" else arrays.pandas_array(values, dtype)
            )
    return index.set_names(list(_value(packed["names"])))


def _respelled(frequency: str) -> str:
    is_old = pd.offsets.Hour().freqstr == "H"
    spellings = {new: old for old, new in _UNITS} if is_old else dict(_UNITS)
    return re.sub("[A-Za-z]+", lambda unit: spellings.get(unit[0], unit[0]), frequency, count=1)


class _MovedUnpickler(pickle.Unpickler):
    """Finds classes that other versions of NumPy and pytz had in other modules."""

    def find_class(self, module: str, name: str) -> Any:
        if module == "pytz" and name in _PYTZ and not find_spec("pytz"):
            return _PYTZ[name]
        if np.__version__.startswith("1."):
            module = module.replace("numpy._core", "numpy.core")
        else:
            module = module.replace("numpy.core", "numpy._core")
        return super().find_class(module, name)


class _NotPlainError(pickle.UnpicklingError):
    """The pickle names a class or a function."""


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise _NotPlainError(f"{module}.{name}")


def _decode(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_decode, value))
    if type(value) is not dict:
        return value
    if "__array__" not in value:
        return {key: _decode(each) for key, each in value.items()}
    dtype, shape, order, content, is_scalar = value["__array__"]
    if isinstance(content, bytes):
        flat = np.frombuffer(content, dtype).copy() if content else np.zeros(shape, dtype)
    else:
        flat = np.fromiter(_decode(content), object, len(content))
    return flat.reshape(shape, order=order)[()] if is_scalar else flat.reshape(shape, order=order)
