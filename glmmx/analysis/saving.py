"""Fits with their sandwiches as saved bytes, and as parcels for workers."""

from functools import cached_property
from typing import Any

from glmmx import saving
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.tests.robust import with_clusters
from glmmx.estimation import computing
from glmmx.exceptions import DataError, ModelError
from glmmx.saving import Saved, read_file, write_file
from glmmx.specification import Specification

__all__ = ["Parcel", "dumps", "load_fit", "loads", "read_file", "write_file"]


def dumps(subject: Specification | Fitted, *, private: bool = False) -> bytes:
    """Return a model, or a fit with its model, in the saved format. See `glmmx.saving.dumps`."""
    if isinstance(subject, Specification):
        return saving.dumps(Saved(subject), private=private)
    robust = subject.robust
    if robust and robust.clusters is None:
        raise ModelError("A fit with a covariance that was given cannot be saved.")
    sandwich = (robust.kind, robust.group, robust.clusters) if robust else None
    return saving.dumps(Saved(subject.spec, subject.fit, sandwich), private=private)


@computing()
def loads(file: bytes) -> Any:
    """Undo `dumps`."""
    saved = saving.loads(file)
    if saved.fit is None:
        return saved.spec
    fitted = Fitted(saved.spec, saved.fit)
    return with_clusters(fitted, *saved.sandwich) if saved.sandwich else fitted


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
