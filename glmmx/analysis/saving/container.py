"""The file: a pickle of built-in types alone, with a version and a checksum.

NumPy's own pickles name modules that differ between its versions, so arrays are stored as their
dtype, shape and bytes.
"""

import io
import os
import pickle
import secrets
import zlib
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np

from glmmx._version import __version__
from glmmx.exceptions import DataError, ModelError

VERSION = 1
_PROTOCOL = 4
_ARRAY = "__array__"
_ATOMS = (type(None), bool, int, float, str, bytes)


def dumps(state: dict[str, Any]) -> bytes:
    """Return the bytes of built-in types and NumPy arrays."""
    content = pickle.dumps(_encode(state), _PROTOCOL)
    envelope = {"format": "glmmx", "version": VERSION, "written_by": __version__}
    return pickle.dumps({**envelope, "crc32": zlib.crc32(content), "content": content}, _PROTOCOL)


def loads(saved: bytes) -> dict[str, Any]:
    """Undo `dumps`, or say why that cannot be done."""
    try:
        envelope = _PlainUnpickler(io.BytesIO(saved)).load()
    except _NotPlainError:
        envelope = None
    except Exception as error:  # a broken pickle can raise nearly anything
        raise DataError(
            f"The file is truncated or damaged, or was not written by save(): {error}."
        ) from error
    if not isinstance(envelope, dict) or envelope.get("format") != "glmmx":
        raise DataError(
            "The file was not written by GLMMResults.save. If pickle.dump wrote it, and you trust "
            "it, open it with pickle.load."
        )
    if isinstance(version := envelope.get("version"), int) and version > VERSION:
        raise DataError(
            f"The file has format {version}, from glmmx {envelope.get('written_by')}, and glmmx "
            f"{__version__} reads up to format {VERSION}. Upgrade glmmx."
        )
    content = envelope.get("content")
    if not isinstance(content, bytes) or zlib.crc32(content) != envelope.get("crc32"):
        raise DataError("The file is damaged: its checksum does not match. Use another copy.")
    return _decode(_PlainUnpickler(io.BytesIO(content)).load())


class _NotPlainError(pickle.UnpicklingError):
    """The pickle names a class or a function."""


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise _NotPlainError(f"{module}.{name}")


def _encode(value: Any) -> Any:
    if type(value) in _ATOMS:
        return value
    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        order: Any = "F" if array.flags.f_contiguous else "C"
        flat = array.ravel(order)
        content = _encode(flat.tolist()) if array.dtype == object else flat.tobytes()
        return {
            _ARRAY: (array.dtype.str, array.shape, order, content, isinstance(value, np.generic))
        }
    if isinstance(value, dict):
        return {_plain_key(key): _encode(each) for key, each in value.items()}
    if type(value) is set:
        return set(map(_plain_key, value))
    if type(value) in (list, tuple):
        return type(value)(map(_encode, value))
    if isinstance(value, str):
        return str.__str__(value)
    raise ModelError(f"The model holds a {type(value).__name__}, which cannot be saved.")


def _plain_key(key: Any) -> Any:
    if isinstance(key, tuple):
        return tuple(map(_plain_key, key))
    return _encode(key.item() if isinstance(key, np.generic) else key)


def _decode(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_decode, value))
    if type(value) is not dict:
        return value
    if _ARRAY not in value:
        return {key: _decode(each) for key, each in value.items()}
    dtype, shape, order, content, is_scalar = value[_ARRAY]
    if isinstance(content, bytes):
        flat = np.frombuffer(content, dtype).copy() if content else np.zeros(shape, dtype)
    else:
        flat = np.fromiter(_decode(content), object, len(content))
    return flat.reshape(shape, order=order)[()] if is_scalar else flat.reshape(shape, order=order)


def write_file(target: Any, saved: bytes) -> None:
    """Write to an open file; or to a path, which then has the old content or all of the new."""
    if hasattr(target, "write"):
        target.write(saved)
        return
    path = os.path.realpath(os.fsdecode(target))
    draft = os.path.join(os.path.dirname(path), f".glmmx-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            with suppress(OSError):  # a file that was private stays so
                os.chmod(draft, os.stat(path).st_mode & 0o777)
            file.write(saved)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fsdecode(target)) from error
    finally:
        with suppress(OSError):
            os.remove(draft)


def read_file(source: Any) -> bytes:
    """Read an open file or a path."""
    if hasattr(source, "read"):
        return source.read()
    with open(os.fspath(source), "rb") as file:
        return file.read()
