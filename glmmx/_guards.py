"""Checks that every layer needs: options by name, and memory before allocation."""

import difflib
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral

from glmmx._memory import GB, OVERRIDE, chosen_allowance, system_allowance
from glmmx.exceptions import ModelError

_TRIFLE = 2**24  # bytes; asking the system about less would slow small fits down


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
    """Refuse to allocate ``n_values`` doubles if the system or the user does not allow so many."""
    needed, allowed = 8 * n_values, chosen_allowance()
    if allowed is None and needed > _TRIFLE:
        allowed = system_allowance()
    if allowed is not None and needed > allowed.size:
        raise ModelError(
            f"{what} would need {_gigabytes(needed)} of memory, and {allowed.source} "
            f"{_gigabytes(allowed.size)}. {advice} To allow more, set the environment variable "
            f"{OVERRIDE} to a number of gigabytes."
        )


def refuse_giant(message: str) -> None:
    """Refuse a job that would take far too long, unless the user has lifted all limits."""
    allowed = chosen_allowance()
    if allowed is None or math.isfinite(allowed.size):
        raise ModelError(f"{message} To go on anyway, set the environment variable {OVERRIDE}=inf.")


def _gigabytes(size: float) -> str:
    return f"{size / GB:,.1f} GB" if size >= GB else f"{size / GB:.2g} GB"


def refuse_unknown(
    unknown: Iterable[str], function: Callable[..., object], habits: Mapping[str, str] | None = None
) -> None:
    """Refuse the keywords that a function does not have."""
    for name in unknown:
        known = set(inspect.signature(function).parameters) - {"self", "unknown"}
        raise ModelError(f"Unknown option {name!r}.{suggestion(name, known, habits)}")
