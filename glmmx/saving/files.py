"""Paths and open files."""

import os
import secrets
from contextlib import suppress
from typing import Any


def write_file(target: Any, saved: bytes) -> None:
    """Write to an open file or a path. If writing to a path fails, its old content stays."""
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
