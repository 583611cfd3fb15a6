"""Many responses on one design."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmx._messages import warn
from glmmx._typing import Floats
from glmmx.analysis import coefficients, criteria
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.fitting import fit_model
from glmmx.analysis.notes import notes
from glmmx.analysis.resampling import responses
from glmmx.analysis.resampling.own_rows import OwnRows
from glmmx.analysis.saving import Parcel
from glmmx.analysis.variances.components import Components
from glmmx.estimation import Settings
from glmmx.exceptions import DataError, FormulaError, InferenceWarning, ModelError
from glmmx.formula.data.table import Table
from glmmx.inference.wald import check_alpha
from glmmx.labels import listing
from glmmx.postestimation.parallel import run_all
from glmmx.specification import Specification, checks

_NUMBERS = ["estimate", "se", "df", "statistic", "pvalue", "lower", "upper"]
_COLUMNS = ["kind", "term", *_NUMBERS, "llf", "converged", "singular", "note", "nobs"]

Lines = list[tuple[Any, ...]]


class _Item(NamedTuple):
    model: Parcel
    y: Floats
    note: str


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
    if spec.traits:
        raise ModelError("fit_many takes one column a response. For several traits, use refit.")
    columns = _columns(given)
    reader = OwnRows(spec)
    parcels: dict[int, Parcel] = {}
    items = [(str(name), _read(reader, parcels, column, name)) for name, column in columns]
    prepare = partial(_prepare, settings, ddf, alpha)
    found = run_all(prepare, items, n_jobs=n_jobs, progress=progress, title="Responses")
    lines = [(name, *line) for (name, _), own in zip(columns, found, strict=True) for line in own]
    table = pd.DataFrame(lines, columns=["response", *_COLUMNS])
    if cut := [name for name, item in items if not isinstance(item, str) and item.note]:
        warn(
            f"{listing(cut)} had values in rows that the model dropped, which are left out. Make "
            "the model with a response that is never missing.",
            InferenceWarning,
        )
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


def _read(reader: OwnRows, parcels: dict[int, Parcel], given: Any, name: Any) -> _Item | str:
    try:
        own = reader.read(given, f"response {name!r}")
    except (DataError, FormulaError, ModelError) as error:
        return str(error)
    spec = own.spec
    checks.warn_if_fractional(str(name), own.y, spec.problem.weights, spec.family)
    return _Item(parcels.setdefault(id(spec), Parcel(spec)), own.y, own.note)


def _prepare(settings: Settings, ddf: str | None, alpha: float) -> Callable[[Any], Lines]:
    open_once = cache(Parcel.open)

    def job(named: tuple[str, _Item | str]) -> Lines:
        name, item = named
        if isinstance(item, str):
            return _failure(item)
        try:
            own = responses.with_response(open_once(item.model), item.y, name)
            fitted = fit_model(own, settings)
        except (ValueError, ArithmeticError) as error:
            return _failure(str(error))
        if fitted.fit.trouble:
            return _failure(f"The fit did not converge: {fitted.fit.trouble}.")
        return _lines(fitted, ddf, alpha, item.note)

    return job


def _failure(reason: str) -> Lines:
    return [("failure", "", *[np.nan] * (len(_NUMBERS) + 1), False, False, reason, 0)]


def _coefficients(kind: str, fitted: Fitted, ddf: str | None, alpha: float) -> Lines:
    """Return the rows of the coefficient table. As a frame, they would cost a quarter of a fit."""
    found = coefficients.estimates(fitted, fitted.spec.coefficient_rows, ddf)
    rows = zip(fitted.spec.names, *coefficients.columns(found, alpha).values(), strict=True)
    return [(kind, *row) for row in rows]


def _lines(fitted: Fitted, ddf: str | None, alpha: float, about_rows: str) -> Lines:
    lines = _coefficients("fixed", fitted, ddf, alpha)
    if fitted.spec.matrices.zero:
        lines += _coefficients("zero", fitted.of_part("zero"), ddf, alpha)
    if fitted.spec.has_thresholds:
        table = coefficients.threshold_table(fitted, alpha)
        lines += [("threshold", *row) for row in table.itertuples(name=None)]
    components = zip(*Components(fitted).reported(), strict=True)
    untested = (np.nan,) * (len(_NUMBERS) - 2)
    lines += [(each.kind, each.label, value, se, *untested) for each, value, se in components]
    messages = [about_rows, *(message for message, _ in notes(fitted))]
    messages += [fitted.spec.dropped_note] if fitted.spec.dropped else []
    if fitted.fit.probes:
        error = criteria.loglike_error(fitted)
        messages.append("By the iterative solver" + f"; llf is ± {error:.2g}" * (error > 0) + ".")
    shared = fitted.fit.loglike, True, fitted.findings.singular, " ".join(filter(None, messages))
    return [(*line, *shared, fitted.spec.records.count) for line in lines]
