"""Tables of several models: ranked by a criterion, or each tested against the one before."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmx._guards import check_choice
from glmmx._messages import warn
from glmmx.analysis import criteria
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.noted import noted
from glmmx.analysis.tests.comparison import by_ml, check_same_approximation, lr_test
from glmmx.analysis.tests.same_rows import aligned, check_same_rows
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.inference import likelihood_ratio as ratios

_SAME_CONSTANT = 1e-6  # between two REML likelihoods; another coding differs by far more


def are_comparable(fits: Sequence[Fitted]) -> bool:
    """Say whether likelihoods compare as they stand; refuse those that no refit would mend."""
    fits = [aligned(each, fits[-1]) for each in fits]
    if len(fits) < 2:
        return True
    for each in fits:
        check_same_rows(fits[0], each)
    check_same_approximation(fits)
    if len({each.spec.family.is_discrete for each in fits}) > 1:
        raise ModelError(
            "The likelihood of a discrete and of a continuous family cannot be compared."
        )
    first = fits[0].spec.problem
    if (first.y == 0).any() and len({each.spec.family.mean_range[0] for each in fits}) > 1:
        raise ModelError(
            "One family gives the zeros a probability and another a density, so their likelihoods "
            "cannot be compared."
        )
    if not all(each.fit.settings.reml for each in fits):
        return not any(each.fit.settings.reml for each in fits)
    return all(
        np.array_equal(first.offset, each.spec.problem.offset) and _same_coding(fits[0], each)
        for each in fits
    )


def _lined_up(fits: Sequence[Fitted]) -> list[Fitted]:
    for each in fits:
        each.require_maximum("Comparing models")
    return [replace(aligned(each, fits[-1]), robust=None) for each in fits]


def _with_errors(table: pd.DataFrame, fits: Sequence[Fitted]) -> pd.DataFrame:
    is_rough = any(each.fit.probes for each in fits)
    return table.assign(llf_se=list(map(criteria.loglike_error, fits))) if is_rough else table


def ranking(named: Mapping[str, Fitted], criterion: str) -> pd.DataFrame:
    """Return criteria for each fit, with the differences and weights of one, the best first."""
    check_choice("rank", criterion, criteria.BY_NAME)
    fits = _lined_up(list(named.values()))
    about = "REML likelihoods." if fits[0].fit.settings.reml else "Maximum likelihoods."
    if not are_comparable(fits):
        fits = [Fitted(each.spec, ratios.refit(each.fit, reml=False)) for each in fits]
        about = "Refitted by ML, as REML compares only REML fits with the same fixed effects."
    columns = {"n_params": [e.n_parameters for e in fits], "llf": [e.fit.loglike for e in fits]}
    columns |= {name: list(map(function, fits)) for name, function in criteria.BY_NAME.items()}
    found = pd.DataFrame(columns, list(named))
    found["delta"] = found[criterion] - found[criterion].min()
    found["weight"] = (support := np.exp(-found["delta"] / 2)) / support.sum()
    size = f"Ranked by {criterion}; aicc and bic take N = {fits[0].spec.records.count:,}."
    return noted(_with_errors(found, fits).sort_values(criterion, kind="stable"), [size, about])


def table(named: Mapping[str, Fitted]) -> pd.DataFrame:
    """Return criteria for each fit, and a test against the one above it, smallest model first."""
    names = sorted(named, key=lambda name: named[name].n_parameters)
    fits = _lined_up([named[name] for name in names])
    if not are_comparable(fits):
        fits = by_ml(fits, "different fixed effects, or a comparison with an ML fit")
    rows = []
    for k, each in enumerate(fits):
        statistic = pvalue = df = np.nan
        try:
            if k > 0:
                statistic, pvalue, df = lr_test(each, fits[k - 1])
        except ModelError as error:
            which = f"No test of {names[k]!r} against {names[k - 1]!r}."
            warn(f"{which} {error} To rank without tests, pass rank='aic'.", InferenceWarning)
        values = each.fit.loglike, criteria.aic(each), criteria.bic(each)
        rows.append((each.n_parameters, *values, statistic, df, pvalue))
    columns = ["n_params", "llf", "aic", "bic", "statistic", "df", "pvalue"]
    return _with_errors(pd.DataFrame(rows, names, columns), fits)


def _same_coding(first: Fitted, second: Fitted) -> bool:
    """Say whether two REML likelihoods have the same error contrasts and the same constant."""
    a, b = first.spec.design.fixed, second.spec.design.fixed
    constants = [ratios.comparable_loglike(each.fit) - each.fit.loglike for each in (first, second)]
    return a.n_columns == b.n_columns and a.spans(b.matrix) and np.ptp(constants) < _SAME_CONSTANT
