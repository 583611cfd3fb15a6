"""Conjugate gradients for I + N, on many right sides at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmmx._progress import tick
from glmmx._typing import Floats
from glmmx.exceptions import ModelError
from glmmx.linalg.direct.dense import NotPositiveDefiniteError

MOST_STEPS = 3000  # crossed factors need about 20, and pedigrees 100


class UnsolvedError(ModelError):
    """Conjugate gradients did not reach their tolerance."""


@dataclass(frozen=True)
class _Solved:
    """The solutions, their residuals, and the (steps, columns) coefficients of the iteration."""

    columns: Floats
    residuals: Floats
    lengths: Floats  # zero once a column has converged
    turns: Floats

    def mean_logs(self) -> Floats:
        """Return b' log(I + N) b / b'b for each right side, by Lanczos's quadrature."""
        logs = np.zeros(self.columns.shape[1])
        for k, count in enumerate(np.count_nonzero(self.lengths, axis=0)):
            lengths, turns = self.lengths[:count, k], self.turns[: count - 1, k]
            diagonal = 1 / lengths + np.append(0.0, turns / lengths[:-1])
            nodes, vectors = linalg.eigh_tridiagonal(diagonal, np.sqrt(turns) / lengths[:-1])
            if nodes[0] <= 0:
                raise NotPositiveDefiniteError
            logs[k] = vectors[0] ** 2 @ np.log(nodes)
        return logs


def conjugate_gradients(times_n: Callable[[Floats], Floats], right: Floats, tol: float) -> _Solved:
    """Solve (I + N) x = right, until each residual is below ``tol`` times its right side."""
    solution, residuals, direction = np.zeros(right.shape), right.copy(), right.copy()
    squares = first = _dots(right, right)
    if not np.isfinite(first).all():
        raise NotPositiveDefiniteError
    lengths, turns = np.zeros((2, MOST_STEPS, right.shape[1]))
    for step in range(MOST_STEPS):
        if not (is_open := squares > tol**2 * first).any():
            return _Solved(solution, residuals, lengths[:step], turns[:step])
        pushed = times_n(direction)
        pushed += direction
        if not ((curvatures := _dots(direction, pushed)) > 0)[is_open].all():
            raise NotPositiveDefiniteError
        np.divide(squares, curvatures, out=lengths[step], where=is_open)
        pushed *= lengths[step]
        residuals -= pushed
        solution += np.multiply(direction, lengths[step], out=pushed)
        before, squares = squares, _dots(residuals, residuals)
        direction *= np.divide(squares, before, out=turns[step], where=is_open)
        direction += residuals
        tick(0)
    left = np.sqrt(squares[is_open] / first[is_open]).max()
    raise UnsolvedError(
        f"The iterative solver did not converge: after {MOST_STEPS:,} steps, its relative residual "
        f"is {left:.1g}. The equations are nearly singular, as when a variance is huge beside the "
        "residual's, or a relationship matrix is singular. Use solver='direct'."
    )


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("nk,nk->k", left, right)
