"""Models and fits as bytes that later releases can read, and as parcels for workers."""

from functools import cached_property
from typing import Any

from glmmx.analysis.fitted import Fitted
from glmmx.analysis.saving import container, estimates, models
from glmmx.analysis.saving.container import read_file, write_file
from glmmx.estimation import computing
from glmmx.exceptions import DataError
from glmmx.specification import Specification

__all__ = ["Parcel", "dumps", "load_fit", "loads", "read_file", "write_file"]


@computing()
def dumps(subject: Specification | Fitted) -> bytes:
    """Return a model, or a fit with its model, in the saved format."""
    if isinstance(subject, Specification):
        return container.dumps({"model": models.pack(subject)})
    return container.dumps({"model": models.pack(subject.spec), "fit": estimates.pack(subject)})


@computing()
def loads(saved: bytes) -> Any:
    """Undo `dumps`."""
    state = container.loads(saved)
    spec = models.unpack(state["model"])
    return estimates.unpack(state["fit"], spec) if "fit" in state else spec


def load_fit(saved: bytes) -> Fitted:
    """Undo `dumps` of a fit."""
    if not isinstance(fitted := loads(saved), Fitted):
        raise DataError("The file holds a model that has not been fitted.")
    return fitted


class Parcel:
    """A model or a fit that travels to another process as plain bytes, without its factors."""

    def __init__(self, subject: Specification | Fitted) -> None:
        self._subject: Any = subject

    @cached_property
    def _saved(self) -> bytes:
        return dumps(self._subject)

    def open(self) -> Any:
        """Return the subject; in another process, an exact copy."""
        return loads(self._saved) if self._subject is None else self._subject

    def __getstate__(self) -> dict[str, Any]:
        return {"_subject": None, "_saved": self._saved}
