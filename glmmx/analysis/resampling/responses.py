"""Other responses for the rows of a model: simulated, or given by the user."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import check_memory
from glmmx._messages import row_name
from glmmx._typing import Floats
from glmmx.analysis import by_trait
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.fitting import fit_model
from glmmx.analysis.planning.new_data import simulator_for
from glmmx.analysis.prediction.new_rows import refuse_without_data
from glmmx.analysis.prediction.term_rows import chosen_groups
from glmmx.analysis.tests import robust
from glmmx.exceptions import DataError
from glmmx.families import CATEGORICAL
from glmmx.formula.data.columns import Column, read_column
from glmmx.formula.data.levels import match_levels
from glmmx.formula.data.table import for_rows_used
from glmmx.formula.request import ARGUMENTS
from glmmx.postestimation.parallel import check_count, root_seed, stream
from glmmx.postestimation.simulation import Simulator, needs_records, neutral_start
from glmmx.specification import Specification, checks


def simulate(
    fitted: Fitted, n: int, seed: Any, re: Any, data: Any = None, **arguments: Any
) -> pd.DataFrame:
    """Return new responses, a column each, in the form that the data have."""
    spec, values = fitted.spec, draws(fitted, n, seed, re, data, **arguments)
    if not spec.response.labels or (data is None and spec.problem.repeats is not None):
        return values  # numbers, or the proportions of a table
    labels, codes = (
        pd.Index(spec.response.labels, tupleize_cols=False),
        values.fillna(-1).to_numpy(),
    )
    if (codes % 1 != 0).any():
        return values
    codes = codes.astype(np.intp)
    is_plain = labels.dtype == bool or (
        labels.dtype.kind in "iu" and labels.is_monotonic_increasing
    )
    if is_plain and codes.min() >= 0:
        return pd.DataFrame(labels.to_numpy()[codes], values.index)
    columns = [pd.Categorical.from_codes(each, labels, spec.has_thresholds) for each in codes.T]
    return pd.DataFrame(dict(enumerate(columns)), values.index)


def draws(
    fitted: Fitted, n: int, seed: Any, re: Any, data: Any = None, **arguments: Any
) -> pd.DataFrame:
    """Return the same as the solver's numbers. An incomplete row of new data has NaN."""
    spec, n, seed = fitted.spec, check_count(n), root_seed(seed)
    groups = chosen_groups(spec, re, whole=True)
    kept = [k for k, term in enumerate(spec.terms) if term.members[0].name in groups]
    arguments = dict.fromkeys(ARGUMENTS) | arguments
    if data is None:
        refuse_without_data(arguments)
        simulator, index, used = (
            simulator_of(fitted, kept),
            spec.row_labels,
            np.ones(spec.n_rows, bool),
        )
    else:
        simulator, new = simulator_for(fitted, data, kept, arguments)
        index, used = new.index, new.used
    check_memory(2.0 * n * len(index), f"{n:,} responses", "Simulate fewer at a time.")
    values = np.full((n, len(index)), np.nan)
    for number, row in enumerate(values):
        rng = stream(seed, number)
        row[used] = simulator.response(simulator.predictor(rng), rng)
    return pd.DataFrame(values.T, index)


def simulable(fitted: Fitted) -> Fitted:
    """Return the fit; or that of its single records, if its rows cannot be simulated."""
    return as_records(fitted) if needs_records(fitted.spec.problem) else fitted


def as_records(fitted: Fitted) -> Fitted:
    """Return the fit; or that of its single records, if its rows are a frequency table."""
    if (repeats := fitted.spec.problem.repeats) is None:
        return fitted
    spec, sandwich = fitted.spec.as_records(), fitted.robust
    again = fit_model(spec, fitted.fit.settings)
    if sandwich is None or sandwich.clusters is None:
        return again
    clusters = sandwich.clusters.repeat(repeats.astype(np.intp))
    return robust.with_clusters(again, sandwich.kind, sandwich.group, clusters)


def refit(fitted: Fitted, response: Any) -> Fitted:
    """Fit another response as the first was fitted."""
    spec = with_response(fitted.spec, read(fitted.spec, response))
    checks.warn_if_fractional(spec.response.name, spec.problem.y, spec.problem.weights, spec.family)
    return like(fitted, fit_model(spec, fitted.fit.settings, neutral_start(fitted.fit)))


def simulator_of(fitted: Fitted, kept: Collection[int] = ()) -> Simulator:
    """Return the simulator in which a variance that follows the mean follows the simulated one."""
    recipe = fitted.spec.recipe if fitted.spec.follows_mean else None
    return Simulator(fitted.fit, kept, recipe.residual_covariates if recipe else None)


def like(fitted: Fitted, again: Fitted) -> Fitted:
    """Give another fit of the same design the same kind of covariance."""
    sandwich = fitted.robust
    if sandwich is None:
        return again
    return robust.with_clusters(again, sandwich.kind, sandwich.group, sandwich.clusters)


def with_response(spec: Specification, y: Floats, name: str | None = None) -> Specification:
    """Return the model of another response, which must have all of any categories."""
    if name is not None:
        response = replace(spec.response, name=name)
        spec = replace(spec, matrices=replace(spec.matrices, response=response))
    if spec.family.response_kind in CATEGORICAL:
        labels = spec.response.labels
        if not (counts := np.bincount(y.astype(np.intp), minlength=len(labels))).all():
            raise DataError(
                f"The response has no row in the category {labels[counts.argmin()]!r}, so "
                + (
                    "a threshold has no estimate. Merge that category with a neighbour."
                    if spec.has_thresholds
                    else "its logit has no estimate. Merge that category with another."
                )
            )
    return spec.with_response(y)


def read(spec: Specification, response: Any, name: str = "response") -> Floats:
    """Return the numbers of a response, given for the rows used or for all rows of the data."""
    if spec.traits and isinstance(response, Mapping):
        response = by_trait.stacked(spec, response, name)
    if isinstance(response, str | Mapping) or np.ndim(response) not in (1, 2):
        raise DataError(f"The {name} must have a value for each row, like data['y'].")
    if spec.traits and np.shape(response)[1:] not in ((), (1,)):
        response = by_trait.stacked(spec, response, name)
    if spec.traits and len(response) not in (len(spec.matrices.used), spec.n_rows):
        raise DataError(f"The {name} needs a column for each of the traits {list(spec.traits)}.")
    if np.shape(response)[1:] == (2,) and spec.family.response_kind == "binomial":
        frame = response if isinstance(response, pd.DataFrame) else None
        sides = (np.asarray(response)[:, k] if frame is None else frame.iloc[:, k] for k in (0, 1))
        successes, failures = (_column(spec, each, name).numbers(name) for each in sides)
        trials = spec.problem.weights if spec.problem.trials is None else spec.problem.trials
        if not np.allclose(successes + failures, trials, rtol=1e-10):
            raise DataError("Successes and failures must add up to the model's trials in each row.")
        return successes / trials
    if np.shape(response)[1:] not in ((), (1,)):
        raise DataError(f"The {name} has {np.shape(response)[1]} columns. Use model.fit_many.")
    return as_numbers(spec, _column(spec, response, name), spec.matrices.index, name)


def as_numbers(spec: Specification, column: Column, index: pd.Index, name: str) -> Floats:
    """Code a complete column as the model's own response is coded."""
    labels = spec.response.labels
    if labels:
        codes, own = column.factorized()
        positions = match_levels(pd.Index(labels, tupleize_cols=False), own)
        if (positions >= 0).all():
            return positions[codes].astype(float)
        if spec.family.response_kind in CATEGORICAL or column.levels is not None:
            stray = own[positions < 0][:1].tolist()[0]
            raise DataError(f"The {name} has {stray!r}, which is not among {list(labels)}.")
    values = column.numbers(name)
    if (infinite := np.isinf(values)).any():
        raise DataError(f"The {name} is infinite in {row_name(index, infinite.argmax())}.")
    return values


def _column(spec: Specification, given: Any, name: str) -> Column:
    index = spec.matrices.index
    column, missing = read_column(for_rows_used(given, index, spec.matrices.used, name), name)
    if missing is not None:
        raise DataError(
            f"The {name} is missing in {missing.sum():,} of the rows used, first in "
            f"{row_name(index, missing.argmax())}. Other rows are another design: make a new "
            "model, or use fit_many."
        )
    return column.without_unused()
