"""Work on many items in runs, so that memory stays bounded."""

from collections.abc import Iterator

_AT_ONCE = 2**22  # numbers


def chunks(count: int, width: int) -> Iterator[slice]:
    """Split items of this many numbers each into runs that take little memory."""
    step = max(1, _AT_ONCE // max(width, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
