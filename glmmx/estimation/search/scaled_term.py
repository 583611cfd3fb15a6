"""A term whose variance differs between strata, and the ways in which it can leave zero.

With no variance the multipliers m have no gradient, so a step cannot turn them. Yet the slope of
the likelihood in the variance is a quadratic form in m, and zero is a maximum only if that form is
nowhere positive.
"""

from typing import Generic

import numpy as np
from scipy import optimize

from glmmx._typing import Floats
from glmmx.covariance import CovarianceModel, Heterogeneity, LogLinear
from glmmx.estimation.search.starts import P
from glmmx.optimise import best_directions, try_move

_TINY = 1e-9  # of a row's variance: the likelihood is linear so far, and rounding is still fine
_STEEPEST = 30.0  # range of a log variance: beyond it, the low strata count for nothing
_MOST_EVALUATIONS = 20  # in one search of a log-linear model, which need only find a sign
_SEARCH_TOL = 1e-4  # relative; loose, since the search need only find a sign


class ScaledTerm(Generic[P]):
    """One term with its own multipliers, at a point whose θ begins at ``first``."""

    def __init__(self, point: P, model: CovarianceModel, first: int, each: Heterogeneity) -> None:
        self._point, self._scaling = point, each.at(point.x[first:])
        self._structure = model.terms[each.terms[0]].structure
        places = np.arange(first, first + model.n_params)
        self._block, self._params = places[model.blocks[each.terms[0]]], places[each.params]
        self._row_variance = point.row_variance
        #: Whether no stratum has a variance.
        self.has_vanished = model.has_vanished(point.x[first:], each.terms[0])
        #: Whether `ways_out` can be asked, which takes the parameters for the matrix's entries.
        self.is_free = self._structure.is_free

    def ways_out(self, n_searches: int) -> Floats:
        """Return, as rows and best first, the parameters that gain most from a first variance."""
        if not isinstance(self._scaling, LogLinear):
            return best_directions(self._form(), self._scaling.lower)
        starts = np.vstack([self._scaling.start, self._scaling.extremes()])
        starts = starts[np.argsort([-self._steepest(each)[0] for each in starts])[:n_searches]]
        found = sorted(
            (self._search(each, self._scaling.spans) for each in starts), key=lambda each: each.fun
        )
        return np.array([each.x for each in found])

    def at(self, params: Floats, matrix: Floats | float = 0.0) -> P | None:
        """Return the point with these multipliers, and this covariance in a row's variances."""
        x = self._point.x.copy()
        x[self._block], x[self._params] = self._row_variance * matrix, params
        return try_move(self._point, x)

    def _slopes(self, params: Floats, axis: Floats) -> Floats:
        """Return the derivative in the parameters of the gain from a variance along an axis."""
        near = self.at(params, _TINY * self._structure.params(np.outer(axis, axis)))
        return np.zeros(len(params)) if near is None else near.gradient[self._params] / _TINY

    def _form(self) -> Floats:
        """Return the quadratic form of each entry of the covariance, a column at a time."""
        structure, strata = self._structure, np.eye(len(self._params))
        axes = np.eye(structure.size)
        form = np.zeros((*axes.shape, *strata.shape))
        for b, a in structure.pairs:  # the variances come first
            whole = np.array([self._slopes(m, np.maximum(axes[a], axes[b])) for m in strata])
            form[a, b] = form[b, a] = whole if a == b else (whole - form[a, a] - form[b, b]) / 2
        return np.nan_to_num(form + form.swapaxes(2, 3), posinf=0.0, neginf=0.0)

    def _steepest(self, params: Floats) -> tuple[float, Floats]:
        """Return the best slope of the likelihood in a variance, and the axis that has it."""
        structure, zero = self._structure, self.at(params)
        if zero is None or not np.isfinite(zero.gradient).all():
            return -np.inf, np.zeros(structure.size)
        by_entry = zero.gradient[self._block] / structure.params(2 - np.eye(structure.size))
        values, vectors = np.linalg.eigh(structure.matrix(by_entry * self._row_variance))
        return float(values[-1]), vectors[:, -1]

    def _search(self, start: Floats, spans: Floats) -> optimize.OptimizeResult:
        def descent(params: Floats) -> tuple[float, Floats]:
            slope, axis = self._steepest(params)
            return -slope, -self._slopes(params, axis)

        limits = _STEEPEST / spans
        return optimize.minimize(
            descent,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=np.column_stack([-limits, limits]),
            options={"maxfun": _MOST_EVALUATIONS, "ftol": _SEARCH_TOL},
        )

    def spread(self, x: Floats, params: Floats, share: float) -> None:
        """Give x these multipliers, and the term's variance plus a share of a row's."""
        structure = self._structure
        added = np.full(self._structure.size, share * self._row_variance)
        own = structure.times(self._point.x[self._block], self._level(self._point.x[self._params]))
        own = structure.widened(own, added) if share else own
        x[self._block], x[self._params] = structure.times(own, 1 / self._level(params)), params

    def _level(self, params: Floats) -> float:
        """Return the squared multiplier of a typical stratum among those that have a variance."""
        squares, shares = self._scaling.multipliers(params) ** 2, self._scaling.shares
        return float(shares @ squares**2 / (shares @ squares))
