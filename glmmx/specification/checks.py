"""Checks of the data against the family and the covariance model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmx._messages import row_name, warn
from glmmx._typing import Floats
from glmmx.covariance import LogLinear
from glmmx.exceptions import DataError, DataWarning, ModelError, RankWarning
from glmmx.families import Family, Records, WithZeros
from glmmx.formula import FITTED, Matrices
from glmmx.formula.request import RESIDUAL
from glmmx.specification.options import Options
from glmmx.specification.terms import Term

_FEW_EFFECTS = 5  # up to here a fit is quick, and reports its own singularity
_WHOLE = 1e-3  # a count this near to a whole number may come from a rounded proportion


def check_response(name: str, y: Floats, index: pd.Index, family: Family) -> None:
    """Refuse a response that is impossible or constant."""
    if (outside := family.outside_support(y)).any():
        first = int(np.argmax(outside))
        raise DataError(
            f"The response {name!r} must be {family.support} for the {family.title} family, but is "
            f"{y[first]:g} in {row_name(index, first)} "
            f"({outside.sum()} of {len(y)} rows). {family.advice(y)}"
        )
    if y.min() == y.max():
        raise DataError(f"The response {name!r} is constant in the rows used: nothing to model.")


def check_family(matrices: Matrices, options: Options) -> None:
    """Refuse data that say nothing about a zero part, or about overdispersion."""
    family, response = options.family, matrices.response
    assert response is not None
    y, has_zeros = response.values, isinstance(family, WithZeros)
    if family.response_kind == "binomial" and (has_zeros or family.has_alpha):
        trials = Records.of(family, y, matrices.weights, matrices.trials).each(matrices.weights)
        if trials.max() <= 1:
            raise ModelError(
                f"With one trial a record, the {family.title} family cannot be told from the "
                "binomial. Give counts as cbind(successes, failures), or use the binomial."
            )
    if isinstance(family, WithZeros) and y.min() > 0:
        instead = " For counts that cannot be zero, use a truncated family." * family.is_discrete
        raise DataError(
            f"The response {response.name!r} has no zero in the rows used, so {family.argument} "
            f"has nothing to model. Leave it out.{instead}"
        )
    if options.hurdle and (columns := matrices.variance.get(RESIDUAL)):
        ranks = (LogLinear(each).n_params for each in (columns.values, columns.values[y > 0]))
        if next(ranks) > next(ranks):
            raise ModelError(
                "Some stratum of scale_formula has only zeros, so under a hurdle nothing tells its "
                "dispersion. Merge it with another, or leave that term out."
            )
    if has_zeros and family.has_scale and np.ptp(y[y > 0]) == 0:
        raise DataError(f"The response {response.name!r} is constant where it is not zero.")


def check_fitted_means(options: Options) -> None:
    """Refuse ``fitted`` in scale_formula if the mean is not the inverse link of one predictor."""
    if not options.family.mean_is_link:
        raise ModelError(
            f"scale_formula cannot hold {FITTED!r} in a {options.family.title} model, whose mean "
            "is not that of one predictor. Name the covariates of the dispersion."
        )


def check_traits(matrices: Matrices, traits: Sequence[str]) -> None:
    """Refuse a trait that is constant."""
    if traits and matrices.series and matrices.response:
        (axis,) = matrices.series.axes
        counts = pd.Series(matrices.response.values).groupby(axis.codes).nunique().to_numpy()
        if counts.min() < 2:
            raise DataError(
                f"The trait {axis.labels[counts.argmin()]!r} is constant in the rows used."
            )


def check_exposure(exposure: object, family: Family) -> None:
    """Refuse an exposure under a link for which its log does not scale a rate."""
    if exposure is not None and family.link.name not in ("log", "cloglog"):
        raise ModelError(
            f"An exposure multiplies a rate, so it needs the log or the cloglog link, not the "
            f"{family.link.name} link. Give trials as weights, and a known term as offset."
        )


def warn_if_fractional(name: str, y: Floats, weights: Floats, family: Family) -> None:
    """Warn about counts that are not whole numbers."""
    counts = family.counts(y, weights)
    if counts is not None and (odd := np.abs(counts - np.rint(counts)) > _WHOLE).any():
        hint = ""
        if family.response_kind == "binomial":
            hint = " For proportions, give the numbers of trials as weights."
        elif family.has_alpha:
            hint = " For a rate it makes alpha far too small: give the counts, with an exposure."
        warn(
            f"The response {name!r} gives counts that are not whole numbers, such as "
            f"{counts[odd][0]:g}, so its {family.name} likelihood is only nominal.{hint}",
            DataWarning,
        )


def has_level_for_each_row(term: Term, n_rows: int) -> bool:
    """Whether a term has an independent level for each row, and a variance to estimate."""
    plain = term.related is None and term.grouping.rows is None and term.model.known is None
    return plain and term.block.n_levels == n_rows


def warn_if_binary_singletons(terms: Sequence[Term], weights: Floats, family: Family) -> None:
    """Warn about a variance between single binary or ordinal records, which cannot be estimated."""
    for term in terms:
        is_single = term.grouping.is_zero or (
            family.response_kind != "numeric" and weights.max() <= 1
        )
        if is_single and has_level_for_each_row(term, len(weights)):
            kind = "binary" if term.grouping.is_zero else family.name
            warn(
                f"The group {term.name!r} has a level for each row. With one {kind} record a "
                "level, the data say next to nothing about its variance. Remove the term.",
                RankWarning,
            )


def warn_if_too_few_levels(terms: Sequence[Term]) -> None:
    """Warn, before a fit that may take long, of a large covariance that has to be singular."""
    for term in terms:
        parts = zip(term.model.structure.parts, term.grouping.terms, strict=True)
        width, bar = max((each.size * each.is_free, bar) for (each, *_), bar in parts)
        if term.model.known is None and width > max(term.block.n_levels, _FEW_EFFECTS):
            warn(
                f"{bar} has {width} correlated effects, whose covariance cannot be estimated from "
                f"{term.block.n_levels} levels. The grouping factor belongs after the bar; for "
                "one variance over the cells of two factors, write (1 | a:b).",
                RankWarning,
            )
