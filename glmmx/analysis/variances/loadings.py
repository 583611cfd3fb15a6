"""The loadings of reduced-rank and factor-analytic terms, and how much they explain."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import linalg

from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances.strata import AVERAGE

_ROUNDING = 1e-12  # of a variance: a smaller specific part is zero


def loadings(fitted: Fitted) -> dict[str, pd.DataFrame]:
    """Return `GLMMResults.loadings`."""
    tables = {}
    for group, common, variances in _by_group(fitted):
        rest = variances - (common**2).sum(axis=1)
        specific = rest.where(rest > _ROUNDING * variances, 0.0)
        tables[group] = common.assign(specific=specific, explained=1 - specific / variances)
    return tables


def variance_explained(fitted: Fitted) -> dict[str, pd.Series]:
    """Return `GLMMResults.variance_explained`."""
    return {
        group: ((common**2).sum() / variances.sum()).rename("share")
        for group, common, variances in _by_group(fitted)
    }


def _by_group(fitted: Fitted) -> Iterator[tuple[str, pd.DataFrame, pd.Series]]:
    """Yield the loadings and the variances of the effects that have any, for an average row."""
    spec, covariances = fitted.spec, fitted.fit.covariances
    for term, block, scales in zip(
        spec.terms, covariances.model.blocks, covariances.row_scales, strict=True
    ):
        structure, (square,) = term.model.structure, AVERAGE.squares(scales, spec.records)
        params = structure.times(term.user_params(covariances.theta[block]), square)
        found = [(part.loadings(params[own]), run) for part, run, own in structure.parts]
        found = [(values, run) for values, run in found if values is not None]
        if found:
            common = linalg.block_diag(*(values for values, _ in found))
            effects = [name for _, run in found for name in term.effects[run]]
            factors = [f"factor {k}" for k in np.arange(common.shape[1]) + 1]
            variances = pd.Series(structure.matrix(params).diagonal(), term.effects)[effects]
            yield term.name, pd.DataFrame(common, effects, factors), variances
