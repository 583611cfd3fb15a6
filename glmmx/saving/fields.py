"""The rule for what a file holds: an unknown name is refused, an absent one takes its default."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from glmmx._version import __version__
from glmmx.exceptions import DataError

Record = dict[str, Any]


class UnknownNameError(DataError):
    """The file holds something from a later release."""


def refuse_unknown(what: str, names: Iterable[str], known: Collection[str]) -> None:
    """Refuse a name that this release would otherwise drop."""
    for name in names:
        if name not in known:
            raise unknown(what, name)


def unknown(what: str, name: Any) -> UnknownNameError:
    """Build the error for something from a later release."""
    return UnknownNameError(
        f"The file has the {what} {name!r}, which glmmx {__version__} does not know. "
        "To open it, upgrade glmmx."
    )


def read(record: Mapping[str, Any], what: str, *required: str, **defaults: Any) -> Record:
    """Return the fields of a record, with defaults for those that are absent."""
    refuse_unknown(what, record, [*required, *defaults])
    for name in required:
        if name not in record:
            raise DataError(f"The file is damaged: it lacks the {what} {name!r}. Use another copy.")
    return {**defaults, **record}


def differs(what: str) -> DataError:
    """Build the error for a model that is not the one that was saved."""
    return DataError(
        f"The model was built again, but does not reproduce its {what}. A function in its formula "
        "may have changed, or be random. Make its values a column, or fit the model again."
    )
