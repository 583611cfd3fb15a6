"""Keep BLAS to one thread, except on large dense blocks while cores are idle.

NumPy and SciPy each bring a thread pool. On small products, or on a busy machine, the pools
wait for each other and make a fit many times slower.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from pathlib import Path

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

_LARGE = 700  # order of a dense block from which a second thread gains


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _Limit:
    """The process-wide limit, shared by nested calls and by Python threads."""

    lock = threading.Lock()
    users = 0
    allowed = 1  # what the caller had set
    restore = nullcontext().__enter__


@contextmanager
def single_thread() -> Iterator[None]:
    """Limit BLAS to one thread; the last caller to leave restores the former limits."""
    with _Limit.lock:
        if not _Limit.users:
            _Limit.allowed = min((p.num_threads for p in _pools().lib_controllers), default=1)
            _Limit.restore = _pools().limit(limits=1).restore_original_limits
        _Limit.users += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.users -= 1
            if not _Limit.users:
                _Limit.restore()


def threads_for(order: int) -> AbstractContextManager[object]:
    """Within `single_thread`, lend idle cores to LAPACK for a dense block of this order."""
    if order < _LARGE or not _Limit.users or _Limit.allowed < 2:
        return nullcontext()
    return _pools().limit(limits=max(1, min(_Limit.allowed, 1 + _idle_cores())))


def _idle_cores() -> int:
    cores = os.cpu_count() or 1
    try:
        running = int(Path("/proc/loadavg").read_text().split()[3].split("/")[0])
    except (OSError, ValueError, IndexError):
        running = 1 + int(os.getloadavg()[0]) if hasattr(os, "getloadavg") else cores
    return cores - max(running, 1)
