"""How much memory one step may take, as set by the machine, a container, ulimit or the user."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from glmmx.exceptions import ModelError

GB = 2**30
OVERRIDE = "GLMMX_MEMORY_GB"
_ROOT = Path("/")
# By the controller's name, which version 2 of control groups leaves empty: the mount point, the
# file with the limit, and the entry of memory.stat that counts what cannot be reclaimed.
_CONTROL_GROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "anon"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
}


class Allowance(NamedTuple):
    """A number of bytes, and the words that go before it in a message."""

    size: float
    source: str


def chosen_allowance() -> Allowance | None:
    """Return what the user has allowed, if anything."""
    if not (text := os.environ.get(OVERRIDE, "").strip()):
        return None
    with suppress(ValueError):
        if float(text) > 0:
            return Allowance(float(text) * GB, f"{OVERRIDE} allows")
    raise ModelError(
        f"The environment variable {OVERRIDE} must be a positive number of gigabytes, or inf for "
        f"no limit; it is {text!r}."
    )


def system_allowance() -> Allowance:
    """Return the tightest limit that the system reports; an infinite one if it reports none."""
    # Other programs need their share of a machine. A hard limit may be used to its end.
    half = Allowance(_physical() / 2, "half of this machine's memory is")
    return min(half, *_left_by_containers(), *_left_by_ulimit(), Allowance(math.inf, ""))


def _physical() -> float:
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        pages = os.sysconf("SC_PHYS_PAGES")
        return pages * os.sysconf("SC_PAGE_SIZE") if pages > 0 else math.inf
    return _physical_on_windows()


def _physical_on_windows() -> float:
    # MEMORYSTATUSEX is eight 64-bit words. It starts with its own size, and then the total.
    status = (ctypes.c_uint64 * 8)(64)
    with suppress(AttributeError, OSError):
        if getattr(ctypes, "windll").kernel32.GlobalMemoryStatusEx(status):  # noqa: B009
            return status[1] or math.inf
    return math.inf


def _left_by_containers() -> Iterator[Allowance]:
    for line in _read(_ROOT / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        for name in _CONTROL_GROUPS.keys() & controllers.split(","):
            mount, limit_file, used = _CONTROL_GROUPS[name]
            own = PurePosixPath(group.lstrip("/"))
            # A parent's limit binds too, and a container may see its own group as the root.
            for folder in (_ROOT / mount / each for each in (own, *own.parents)):
                if (limit := _read(folder / limit_file).strip()).isdigit():
                    left = int(limit) - _entry(folder / "memory.stat", used)
                    yield Allowance(max(left, 0), "the memory limit of this container leaves")


def _left_by_ulimit() -> Iterator[Allowance]:
    if sys.platform == "win32":
        return
    import resource

    kinds = (resource.RLIMIT_AS, "VmSize:", "-v"), (resource.RLIMIT_DATA, "VmData:", "-d")
    for kind, used, flag in kinds:
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            left = limit - 1024 * _entry(_ROOT / "proc/self/status", used)
            yield Allowance(max(left, 0), f"the limit of this process (ulimit {flag}) leaves")


def _entry(path: Path, name: str) -> int:
    """Return the number after a name in one of the kernel's lists, or zero."""
    lines = map(str.split, _read(path).splitlines())
    return next((int(words[1]) for words in lines if words[:1] == [name]), 0)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
