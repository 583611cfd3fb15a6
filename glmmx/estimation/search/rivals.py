"""Look for a higher maximum of a likelihood with heterogeneous variances or structured terms.

Strata share each standardised effect. Those that would follow it with the opposite sign get no
variance, so maxima differ in which strata have one; and a stratum's residual can trade variance
with a term. Short second-order ascents, the scouts, set out from other such patterns.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Generic, NamedTuple

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import Covariances, Heterogeneity
from glmmx.design import Design
from glmmx.estimation.search.scaled_term import ScaledTerm
from glmmx.estimation.search.starts import P, redrawn, widened
from glmmx.optimise import Point, best_step, maximise, try_move

WORTH_A_RESTART = 1e-7  # in log-likelihood; less may be rounding
_SCOUT_TOL = 1e-5  # enough to rank maxima; the winner is then polished
_SCOUT_STEPS = 60  # an ascent that needs more is on its way to an unbounded likelihood
_WEAK = 0.05  # of the largest multiplier: such a stratum is as good as empty
_SAME_PATTERN = 0.9  # cosine between two sets of multipliers
_EFFORT = 4000  # rows times scouts: with more rows a scout costs more, and rivals are rarer
_SCOUTS_A_PARAMETER = 2  # enough for the problems of benchmarks/maxima.py
_GENTLE = 0.25  # of a draw, for the residual: from much too small a one, an ascent is slow
_MOST_SCOUTS = 32  # bounds the time, however many parameters there are
_MOST_ROUNDS = 5  # each ends at a higher maximum; more than two are rare
_NEAR = 0.2  # relative distance in standard deviations; distinct maxima lie much further apart
_LITTLE, _MUCH = 0.1, 2.0  # shares of a row's variance that a scout adds to a term
_TAIL_PER_ROW = 100  # entries of the dense factor that cost about as much as one row


class _Landmark(NamedTuple):
    """A point's height, and the standard deviations by row of each term and of the residual."""

    value: float
    deviations: list[Floats]

    def leads_to(self, peak: "_Landmark") -> bool:
        """Say whether this lies just below a maximum, so that an ascent would find nothing new."""
        return self.value <= peak.value + _SCOUT_TOL and all(
            np.linalg.norm(own - other) <= _NEAR * np.linalg.norm(other)
            for own, other in zip(self.deviations, peak.deviations, strict=True)
        )


class Rivals(Generic[P]):
    """The search in one design, for points whose θ begins at ``first``."""

    def __init__(self, design: Design, first: int) -> None:
        self._design, self._model, self._first = design, design.covariance, first
        self._scaled = [each for each in self._model.heterogeneities if not each.residual]
        n_params = sum(each.scaling.n_params for each in self._model.heterogeneities)
        size = design.n_rows + design.joint.pattern.n_tail**2 // _TAIL_PER_ROW
        wanted = min(_SCOUTS_A_PARAMETER * (n_params + 1), _MOST_SCOUTS)
        self._n_scouts = min(wanted, _EFFORT // size) if design.terms and n_params else 0

    def off_zero(self, point: P) -> P:
        """Climb away from any zero variance that is not a maximum; or else return the point."""
        for _ in range(_MOST_ROUNDS):
            exits = [each for each in self._exits(point) if _gain(each) > WORTH_A_RESTART]
            ends = [maximise(each, tol=_SCOUT_TOL, maxiter=_SCOUT_STEPS).point for each in exits]
            best = max(ends, key=lambda each: each.value, default=point)
            if best.value <= point.value + WORTH_A_RESTART:
                break
            point = best
        return point

    def highest(self, point: P) -> P:
        """Return the highest maximum that the scouts find, which may be the point itself."""
        seen = [self._landmark(point)]
        best = self._best_of(point, self._scattered(point), seen)
        best = self._best_of(best, redrawn(best, self._design, self._first), seen)
        for _ in range(_MOST_ROUNDS):
            point, best = best, self._best_of(best, self._contrary(best), seen)
            if best is point:
                break
        return best

    def levelled(self, point: P) -> P:
        """Return the same variances with multipliers near one; a long ascent lets them drift."""
        x = point.x.copy()
        for each in self._scaled:
            params = each.scaling.levelled(x[self._first :][each.params])
            self._term(point, each).spread(x, params, 0.0)
        return try_move(point, x) or point

    def _best_of(self, best: P, starts: Iterator[Floats], seen: list[_Landmark]) -> P:
        def is_known(point: P) -> bool:
            here = self._landmark(point)
            return any(here.leads_to(each) for each in seen)

        origin = best
        for x in starts:
            if (start := try_move(origin, x)) is None:
                continue
            scout = maximise(start, tol=_SCOUT_TOL, maxiter=_SCOUT_STEPS, until=is_known)
            if scout.trouble or any(abs(e.value - scout.point.value) < _SCOUT_TOL for e in seen):
                continue
            seen.append(self._landmark(scout.point))
            best = max(best, self.off_zero(scout.point), key=lambda each: each.value)
        return best

    def _landmark(self, point: P) -> _Landmark:
        covariances = Covariances(self._model, point.x[self._first :][: self._model.n_params])
        parts = zip(covariances.matrices, covariances.row_scales, strict=True)
        variances = [np.outer(g.diagonal(), 1.0 if m is None else m**2) for g, m in parts]
        variances.append(np.atleast_2d(covariances.scale * covariances.relative_dispersion))
        deviations = [np.sqrt(np.maximum(each, 0)) for each in variances]
        # The variances do not tell the maxima of a structure apart, but its covariances do.
        return _Landmark(
            point.value, deviations + [covariances.matrices[k] for k in self._model.curved]
        )

    def _term(self, point: P, each: Heterogeneity) -> ScaledTerm[P]:
        return ScaledTerm(point, self._model, self._first, each)

    def _exits(self, point: P) -> Iterator[P]:
        for each in self._scaled:
            if (term := self._term(point, each)).has_vanished and term.is_free:
                ways = term.ways_out(1 + self._n_scouts // 3)[: 2 + self._n_scouts]
                yield from filter(None, map(term.at, ways))

    def _contrary(self, point: P) -> Iterator[Floats]:
        """Yield starts that give a term's variance to the strata that have none."""
        for each in self._scaled:
            scaling, term = each.at(point.x[self._first :]), self._term(point, each)
            multipliers = scaling.multipliers(point.x[self._first :][each.params])
            weak = np.abs(multipliers) < _WEAK * np.abs(multipliers).max()
            if term.has_vanished or not (weak.any() and term.is_free):
                continue
            present = _direction(multipliers, scaling.shares)
            others = (
                params
                for params in term.ways_out(1)
                if _direction(scaling.multipliers(params), scaling.shares) @ present < _SAME_PATTERN
            )
            for params in (scaling.favouring(weak), *islice(others, 1 + self._n_scouts // 3)):
                x = point.x.copy()
                term.spread(x, params, _LITTLE)
                yield x

    def _scattered(self, point: P) -> Iterator[Floats]:
        """Yield starts with all multipliers drawn anew, and variances small and large in turn."""
        model, rng = self._model, np.random.default_rng(0)
        for share in np.resize([_LITTLE, _MUCH], self._n_scouts):
            x = widened(point, model, self._first, share)
            theta = x[self._first :]
            for each in model.heterogeneities:
                params = each.at(theta).draw(rng)
                if not each.residual:
                    self._term(point, each).spread(x, params, share)
                elif share > 1:  # only a large variance can stand in for a stratum's residual
                    theta[each.params] += _GENTLE * params
            yield x


def _direction(multipliers: Floats, shares: Floats) -> Floats:
    weighted = multipliers * np.sqrt(shares)
    return weighted / np.linalg.norm(weighted)


def _gain(point: Point) -> float:
    return best_step(point.region, point.x, point.gradient, point.curvature)[1]
