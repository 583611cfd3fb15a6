"""Checks that every layer needs: options by name, and memory before allocation."""

import difflib
import os
from collections.abc import Iterable, Mapping
from numbers import Integral

from glmmx.exceptions import ModelError

_ASSUMED_MEMORY = 16 * 2**30


def suggestion(
    name: object, known: Iterable[object], habits: Mapping[str, str] | None = None
) -> str:
    """Return the advice for a habit, " Did you mean 'x'?" for a near name, or an empty string."""
    if habits and str(name) in habits:
        return f" {habits[str(name)]}"
    spelled = {str(each).lower(): each for each in known}
    nearest = difflib.get_close_matches(str(name).lower(), spelled, n=1)
    return f" Did you mean {spelled[nearest[0]]!r}?" if nearest else ""


def check_choice(
    option: str, value: object, choices: Iterable[object], habits: Mapping[str, str] | None = None
) -> None:
    """Refuse a value that is not among an option's choices."""
    choices = list(choices)
    comparable = isinstance(value, str | Integral) and not isinstance(value, bool)
    if not (value in choices if comparable else any(value is each for each in choices)):
        listed = ", ".join(map(repr, choices))
        shown = repr(value) if "\n" not in repr(value) else f"of type {type(value).__name__}"
        advice = suggestion(value, choices, habits)
        raise ModelError(f"Unknown {option} {shown}.{advice} Choose from {listed}.")


def check_memory(n_values: float, what: str, advice: str) -> None:
    """Refuse to allocate ``n_values`` doubles if they would take over half of the memory."""
    needed = 8 * n_values
    if needed > _physical_memory() / 2:
        raise ModelError(
            f"{what} would need {needed / 2**30:,.1f} GB of memory, and this machine has "
            f"{_physical_memory() / 2**30:,.1f} GB. {advice}"
        )


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return _ASSUMED_MEMORY
