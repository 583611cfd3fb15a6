"""Responses in very different units, such as grams beside tonnes, as the rows of one model."""

import numpy as np
import pandas as pd

from glmmx._typing import Floats
from glmmx.covariance import LogLinear
from glmmx.formula import Matrices
from glmmx.formula.request import RESIDUAL
from glmmx.specification.options import Options

_ALIKE = 8.0  # a ratio of standard deviations that the solver does not mind


def response_sizes(matrices: Matrices, options: Options) -> Floats | None:
    """Return the rough SD of each row's response, relative to the scale; None if all are alike.

    The random effects are rescaled by these, so that the solver sees variances of one size. No
    estimate changes.
    """
    structure, has_several = options.correlation, any(len(g.names) > 1 for g in matrices.groupings)
    if not (options.is_linear and matrices.response and has_several):
        return None
    is_unstructured = structure is not None and structure.has_variances
    if is_unstructured and matrices.series:
        codes = matrices.series.axes[0].codes
    elif (
        RESIDUAL in matrices.variance
        and (strata := LogLinear(matrices.variance[RESIDUAL].values)).is_saturated
    ):
        codes = strata.codes
    else:
        return None
    sizes = pd.Series(matrices.response.values - matrices.offset).groupby(codes).std().to_numpy()
    if not (sizes > 0).any():
        return None
    sizes = np.where(sizes > 0, sizes, sizes[sizes > 0].min())
    if sizes.max() < _ALIKE * sizes.min():
        return None
    # The scale is the unit of the smallest trait under Unstructured, and otherwise an average.
    ratios = sizes / (sizes.min() if is_unstructured else sizes.max())
    return np.exp2(np.rint(np.log2(ratios)))[codes]
