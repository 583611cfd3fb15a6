"""Pickle the user's functions and objects. Arrays and frames inside them are stored apart."""

import io
import pickle
import platform
import sys
from collections.abc import Callable
from types import CodeType
from typing import Any

from glmmx.saving.fields import Record

_PYTHON = "{} {}.{}".format(platform.python_implementation(), *sys.version_info)


def dump(value: Any, is_data: Callable[[Any], bool]) -> Record:
    """Return a pickle, the data that it refers to by position, and the Python that it needs."""
    import cloudpickle  # only a saved function needs it

    fields: Record = {"data": [], "python": None}
    positions: dict[int, int] = {}

    class Pickler(cloudpickle.CloudPickler):
        def persistent_id(self, each: Any) -> int | None:
            if isinstance(each, CodeType):
                fields["python"] = _PYTHON
            if id(each) not in positions and is_data(each):
                positions[id(each)] = len(fields["data"])
                fields["data"].append(each)
            return positions.get(id(each))

        def reducer_override(self, each: Any) -> Any:
            if getattr(getattr(type(each), "__getstate__", None), "__name__", "") == "no_pickling":
                return object.__new__, (type(each),), vars(each)  # derived from a patsy class
            found: Any = super().reducer_override(each)
            if isinstance(found, tuple) and found[0].__name__ == "_make_skeleton_class":
                # With its tracking id, loading would overwrite the methods of the user's own class.
                return found[0], (*found[1][:4], None, *found[1][5:]), *found[2:]
            return found

    Pickler(file := io.BytesIO(), protocol=4).dump(value)
    return {"file": file.getvalue(), **fields}


def load(file: bytes, data: Any = (), python: str | None = None) -> Any:
    """Undo `dump`."""
    if python not in (None, _PYTHON):  # another version's bytecode can crash, or mean another thing
        raise pickle.UnpicklingError(f"it was compiled by {python}, and this is {_PYTHON}")

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, position: int) -> Any:
            return data[position]

    return Unpickler(io.BytesIO(file)).load()
