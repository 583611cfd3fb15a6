"""Models and fits as files that later releases can read. docs/saving.rst specifies the format."""

from dataclasses import dataclass

from glmmx._typing import Ints
from glmmx.estimation import Fit, computing
from glmmx.exceptions import DataError, FormulaError, ModelError
from glmmx.saving import container, estimates, format1, models, values
from glmmx.saving.fields import Record, read
from glmmx.saving.files import read_file, write_file
from glmmx.specification import Specification

__all__ = ["Saved", "dumps", "loads", "read_file", "write_file"]

_REFUSALS = (DataError, FormulaError, ModelError)


@dataclass(frozen=True)
class Saved:
    """What a file holds."""

    spec: Specification
    fit: Fit | None = None
    sandwich: tuple[str, str, Ints | None] | None = None  # its kind, its group, each row's cluster


@computing()
def dumps(saved: Saved, *, private: bool) -> bytes:
    """Return a file that `loads` accepts.

    Parameters
    ----------
    saved : Saved
        The model, with its fit if it has one.
    private : bool
        What to do if the formula reads a frame from outside the data, and does not name the
        columns that it needs: refuse, or else store the whole frame.
    """
    try:
        return _checked(saved, whole_frames=False)
    except _REFUSALS as error:
        cause = error
    try:
        whole = _checked(saved, whole_frames=True)
    except _REFUSALS as error:
        raise type(error)(f"Nothing was saved, as it could not be loaded. {error}") from error
    if private:
        raise FormulaError(
            "Nothing was saved: the formula reads a frame from outside the data, and the file "
            "would have to hold all of it. Name the columns that are needed, as in d[['a', 'b']], "
            f"or make the values a column of the data. Without the other columns: {cause}"
        ) from cause
    return whole


def _checked(saved: Saved, *, whole_frames: bool) -> bytes:
    spec, members = saved.spec, dict[str, object]()
    record: Record = {"model": models.pack(spec, whole_frames=whole_frames)}
    if saved.fit is not None:
        record["fit"] = estimates.pack(spec, saved.fit)
    if saved.sandwich is not None:
        kind, group, clusters = saved.sandwich
        record["sandwich"] = {"cov_type": kind, "group": group, "clusters": clusters}
    try:
        content = values.encode(record, members)
    except _REFUSALS:
        raise
    except Exception as error:  # pickling runs the user's code
        raise DataError(f"A label cannot be stored ({error}). Use numbers or text.") from error
    file = container.dumps(content, members)
    if spec.reader is not None and spec.reader.open_expressions:
        loads(file)
    else:  # no user code can change the model, so it is enough that the values decode
        _decode(content, members)
    return file


def _decode(content: object, members: Record) -> Record:
    try:
        return values.decode(content, members)
    except _REFUSALS:
        raise
    except Exception as error:
        raise _unreadable(error) from error


def _unreadable(error: Exception) -> DataError:
    return DataError(
        f"A label or another value cannot be restored ({type(error).__name__}: {error}). Open the "
        "file with the Python and the modules that wrote it, or fit the model again."
    )


@computing()
def loads(file: bytes) -> Saved:
    """Undo `dumps`, of this release or any earlier one."""
    if container.is_zip(file):
        record = read(_decode(*container.loads(file)), "field", "model", fit=None, sandwich=None)
        spec = models.unpack(record["model"])
        fit, sandwich = record["fit"], record["sandwich"]
    else:
        state = format1.loads(file)
        try:
            model = format1.model_record(state["model"])
        except _REFUSALS:
            raise
        except Exception as error:
            raise _unreadable(error) from error
        spec = models.unpack(model)
        fit = state.get("fit") and format1.fit_record(state["fit"], spec)
        sandwich = fit and format1.sandwich_record(state["fit"])
    if sandwich is not None:
        own = read(sandwich, "sandwich field", "cov_type", "group", "clusters")
        sandwich = own["cov_type"], own["group"], own["clusters"]
    return Saved(spec, fit and estimates.unpack(fit, spec), sandwich)
