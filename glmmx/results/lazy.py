"""The read-only attributes of a result."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from glmmx.estimation import computing

T = TypeVar("T")


def _lazy(function: Callable[[Any], T]) -> property:
    """Make a property that is worked out once, and hands out copies so that it cannot change."""

    def get(self: Any) -> T:
        if function.__name__ not in self._cache:
            with computing():
                self._cache[function.__name__] = function(self)
        value = self._cache[function.__name__]
        if isinstance(value, dict):
            return {key: each.copy() for key, each in value.items()}  # type: ignore[return-value]
        return value.copy() if hasattr(value, "copy") else value

    get.__annotations__ = function.__annotations__
    return property(get, doc=function.__doc__)


if TYPE_CHECKING:
    lazy = property
else:
    lazy = _lazy
