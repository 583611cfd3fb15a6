"""The mean of a function of a row's predictors, when those are normal."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special, stats

from glmmx._typing import Floats
from glmmx.linalg.indexing import chunks

_POINTS = {1: 60, 2: 28, 3: 14}  # on each axis of a product rule; about five digits at an SD of two
_SOBOL = 2**13  # points for more predictors, which give about three
_NEGLIGIBLE = 1e-15  # a node with less weight is not worth evaluating


@cache
def _rule(count: int) -> tuple[Floats, Floats]:
    if count not in _POINTS:
        nodes = stats.qmc.MultivariateNormalQMC(np.zeros(count), seed=0).random(_SOBOL)
        return nodes, np.full(_SOBOL, 1 / _SOBOL)
    nodes, weights = special.roots_hermitenorm(_POINTS[count])
    grid = np.indices((len(nodes),) * count).reshape(count, -1).T
    weights = (weights / weights.sum())[grid].prod(axis=1)
    return nodes[grid][weights > _NEGLIGIBLE], weights[weights > _NEGLIGIBLE]


def average(
    function: Callable[[slice, Floats], Floats], eta: Floats, covariances: Floats
) -> Floats:
    """Average ``function(rows, η)``, whose η has the nodes along a leading axis.

    The covariances are (predictors, predictors, rows).
    """
    (nodes, weights), centres = _rule(len(covariances)), eta.reshape(len(covariances), -1)
    values, axes = np.linalg.eigh(np.nan_to_num(covariances.T))
    # The symmetric root is smooth in the covariances, as the delta method needs.
    roots = axes * np.sqrt(np.maximum(values, 0))[:, None] @ axes.swapaxes(1, 2)
    found = []
    for rows in chunks(len(roots), 4 * nodes.size):
        spread = centres[:, rows] + np.einsum("nab,qb->qan", roots[rows], nodes, optimize=True)
        found.append(np.tensordot(weights, function(rows, spread.reshape(len(nodes), -1)), 1))
    return np.concatenate(found)
