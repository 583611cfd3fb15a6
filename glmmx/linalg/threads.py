"""Keep BLAS to one thread, except on large dense blocks while cores are idle.

NumPy and SciPy each bring a thread pool. On small products, or on a busy machine, the pools
wait for each other and make a fit many times slower.
"""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

_LARGE = 700  # order of a dense block from which a second thread gains

_lock = threading.RLock()
_inside: set[int] = set()  # the Python threads that are within `single_thread`


@dataclass
class _Hold:
    """A limit that is in force."""

    former: int
    applied: int = 1
    holders: set[int] = field(default_factory=set)


class _Pool:
    """One BLAS library, whose limit holds for the whole process or for one Python thread."""

    def __init__(self, library: Any) -> None:
        self._get = library.get_num_threads
        # From threadpoolctl 3.8, set_num_threads makes its caller the owner of OpenBLAS's limit
        # and ignores all other threads. We must neither keep the user out, nor be kept from
        # restoring, so we call the setter beneath it.
        self._set = getattr(library, "_real_set_num_threads", library.set_num_threads)
        layer = getattr(library, "threading_layer", None)
        can_be_local = library.internal_api == "mkl" or layer == "openmp"
        self._local = can_be_local and self._is_local()
        self._holds: dict[int | None, _Hold] = {}

    def _is_local(self) -> bool:
        """See whether another thread misses a change; it depends on the versions and the system."""
        former = self._get()
        try:
            with ThreadPoolExecutor(1) as other:
                before = other.submit(self._get).result()
                self._set(2 if before == 1 else 1)
                return self._get() != other.submit(self._get).result()
        except RuntimeError:  # no thread can be started
            return False
        finally:
            self._set(former)

    def _key(self, thread: int) -> int | None:
        return thread if self._local else None

    def take(self, thread: int) -> None:
        """Limit the library to one thread, unless that is already done."""
        key = self._key(thread)
        if key not in self._holds:
            self._holds[key] = _Hold(self._get() or 1)
        hold = self._holds[key]
        hold.holders.add(thread)
        if len(hold.holders) == 1 and hold.former > 1:
            self._set(1)

    def lend(self, thread: int, count: int) -> None:
        """Allow that many threads, or what the user had allowed if that is fewer."""
        hold = self._holds[self._key(thread)]
        count = min(count, hold.former)
        # Any other value is a limit that the user has set meanwhile, and it stands.
        if count != hold.applied and self._get() == hold.applied:
            self._set(count)
            hold.applied = count

    def release(self, thread: int) -> None:
        """Restore the former limit, if no other Python thread needs ours."""
        key = self._key(thread)
        if (hold := self._holds.get(key)) is not None:
            hold.holders.discard(thread)
            if not hold.holders:
                if key in (None, threading.get_ident()):
                    self.lend(thread, hold.former)
                del self._holds[key]


@cache
def _pools() -> list[_Pool]:
    return [_Pool(each) for each in ThreadpoolController().select(user_api="blas").lib_controllers]


@contextmanager
def single_thread() -> Iterator[None]:
    """Limit BLAS to one thread; the last caller to leave restores the former limits."""
    thread = threading.get_ident()
    if thread in _inside:
        yield
        return
    try:
        with _lock:
            _inside.add(thread)
            for pool in _pools():
                pool.take(thread)
        yield
    finally:
        try:
            _leave(thread)
        except KeyboardInterrupt:  # leaving twice is harmless, and leaving halfway is not
            _leave(thread)
            raise


def _leave(thread: int) -> None:
    with _lock:
        _inside.discard(thread)
        for pool in _pools():
            pool.release(thread)


def _after_fork() -> None:
    """Only the thread that forked lives on in the child, so leave on behalf of the others."""
    global _lock
    _lock = threading.RLock()
    for thread in _inside - {threading.get_ident()}:
        _leave(thread)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _lock.acquire(),
        after_in_parent=lambda: _lock.release(),
        after_in_child=_after_fork,
    )


def threads_for(order: int) -> AbstractContextManager[object]:
    """Within `single_thread`, lend idle cores to LAPACK for a dense block of this order."""
    if order < _LARGE or threading.get_ident() not in _inside:
        return nullcontext()
    return _lending(max(1, 1 + _idle_cores()))


@contextmanager
def _lending(count: int) -> Iterator[None]:
    try:
        _lend(count)
        yield
    finally:
        _lend(1)


def _lend(count: int) -> None:
    with _lock:
        for pool in _pools():
            pool.lend(threading.get_ident(), count)


def _idle_cores() -> int:
    cores = os.cpu_count() or 1
    try:
        running = int(Path("/proc/loadavg").read_text().split()[3].split("/")[0])
    except (OSError, ValueError, IndexError):
        running = 1 + int(os.getloadavg()[0]) if hasattr(os, "getloadavg") else cores
    return cores - max(running, 1)
