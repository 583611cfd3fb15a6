"""The one progress bar."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_PATIENCE = 5.0  # seconds, after which a fit shows that it is alive


def progress_bar(total: int | None, title: str, *, wanted: bool, **options: Any) -> Any:
    """Return a tqdm bar, which is silent if there is nowhere to draw it, as under pythonw."""
    from tqdm import tqdm

    usable = hasattr(sys.stderr, "write") and not getattr(sys.stderr, "closed", False)
    return tqdm(total=total, desc=title, disable=not (wanted and usable), leave=False, **options)


class _Ticker:
    """Counts steps whose number is not known, and draws them once the wait is long."""

    def __init__(self, title: str) -> None:
        self._title, self._due, self._count = title, time.monotonic() + _PATIENCE, 0
        self.bar: Any = None

    def add(self, count: int) -> None:
        self._count += count
        if self.bar is None and time.monotonic() > self._due:
            self.bar = progress_bar(
                None, self._title, wanted=True, unit=" steps", miniters=0, mininterval=1
            )
        if self.bar is not None:
            self.bar.update(self._count - self.bar.n)


_ticker: ContextVar[_Ticker | None] = ContextVar("ticker", default=None)


@contextmanager
def ticking(title: str, *, wanted: bool) -> Iterator[None]:
    """Show the steps that `tick` reports, if they take long."""
    ticker = _Ticker(title) if wanted else None
    token = _ticker.set(ticker)
    try:
        yield
    finally:
        _ticker.reset(token)
        if ticker is not None and ticker.bar is not None:
            ticker.bar.close()


def tick(count: int = 1) -> None:
    """Report steps of a fit; with none, that it is still at work."""
    if (ticker := _ticker.get()) is not None:
        ticker.add(count)
