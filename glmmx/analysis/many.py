"""Many responses on one design."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmmx._messages import warn
from glmmx._typing import Floats
from glmmx.analysis import coefficients, responses
from glmmx.analysis.components import Components
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.notes import notes
from glmmx.analysis.saving import Parcel
from glmmx.estimation import Settings, estimate
from glmmx.exceptions import DataError, InferenceWarning, ModelError
from glmmx.formula.table import Table
from glmmx.inference.wald import check_alpha
from glmmx.labels import listing
from glmmx.postestimation.parallel import run_all
from glmmx.specification import Specification, checks

_NUMBERS = ["estimate", "se", "df", "statistic", "pvalue", "lower", "upper"]
_COLUMNS = ["kind", "term", *_NUMBERS, "llf", "converged", "singular", "note"]

Lines = list[tuple[Any, ...]]


def fit_many(
    spec: Specification,
    given: Any,
    settings: Settings,
    ddf: str | None,
    alpha: float,
    *,
    n_jobs: int | None,
    progress: bool,
) -> pd.DataFrame:
    """Return a row for each parameter of each response, and one for a response that failed."""
    check_alpha(alpha)
    columns = _columns(given)
    items = [(str(name), _read(spec, column, name)) for name, column in columns]
    prepare = partial(_prepare, Parcel(spec), settings, ddf, alpha)
    found = run_all(prepare, items, n_jobs=n_jobs, progress=progress, title="Responses")
    lines = [(name, *line) for (name, _), own in zip(columns, found, strict=True) for line in own]
    table = pd.DataFrame(lines, columns=["response", *_COLUMNS])
    failed = table[~table["converged"]]
    if len(failed):
        message = f"No fit of {listing(failed['response'].unique())}: {failed['note'].iloc[0]}"
        if len(failed) == len(table):
            raise ModelError(message)
        warn(f"{message} The column 'note' has every reason.", InferenceWarning)
    return table


def _columns(given: Any) -> list[tuple[Any, Any]]:
    if isinstance(given, np.ndarray) and given.ndim == 2:
        columns = list(enumerate(given.T))
    elif isinstance(given, pd.DataFrame | dict):
        columns = list(given.items())
    elif hasattr(given, "columns"):
        table = Table(given)
        columns = [(name, table[name].array) for name in given.columns]
    else:
        raise DataError(
            "The responses must be a frame, a dict or a matrix, with a column for each."
        )
    if not columns or len({name for name, _ in columns}) < len(columns):
        raise DataError("The responses must be at least one column, and have distinct names.")
    return columns


def _read(spec: Specification, column: Any, name: Any) -> Floats | str:
    try:
        y = responses.read(spec, column, f"response {name!r}")
    except DataError as error:
        return str(error)
    checks.warn_if_fractional(str(name), y, spec.problem.weights, spec.family)
    return y


def _prepare(
    parcel: Parcel, settings: Settings, ddf: str | None, alpha: float
) -> Callable[[Any], Lines]:
    spec = parcel.open()

    def job(item: tuple[str, Floats | str]) -> Lines:
        name, y = item
        if isinstance(y, str):
            return _failure(y)
        try:
            own = responses.with_response(spec, y, name)
            fitted = Fitted(own, estimate(own.problem, settings))
        except (ValueError, ArithmeticError) as error:
            return _failure(str(error))
        if fitted.fit.trouble:
            return _failure(f"The fit did not converge: {fitted.fit.trouble}.")
        return _lines(fitted, ddf, alpha)

    return job


def _failure(reason: str) -> Lines:
    return [("failure", "", *[np.nan] * (len(_NUMBERS) + 1), False, False, reason)]


def _lines(fitted: Fitted, ddf: str | None, alpha: float) -> Lines:
    tables = {"fixed": coefficients.table(fitted, ddf, alpha)}
    if fitted.spec.has_thresholds:
        tables["threshold"] = coefficients.threshold_table(fitted, alpha)
    lines = [(kind, *line) for kind, table in tables.items() for line in table.itertuples()]
    components = Components(fitted).table()[["kind", "estimate", "se"]]
    untested = (np.nan,) * (len(_NUMBERS) - 2)
    lines += [(kind, label, *rest, *untested) for label, kind, *rest in components.itertuples()]
    note = " ".join(message for message, _ in notes(fitted))
    return [(*line, fitted.fit.loglike, True, fitted.findings.singular, note) for line in lines]
