"""The exact maximum of a quadratic model within the region.

The problem is convex, so a variance goes to zero exactly when the gradient on the variance
scale keeps it there, and leaves zero exactly when it does not.
"""

from collections import defaultdict

import numpy as np
from scipy.linalg import lapack

from glmmx._typing import Floats
from glmmx.optimise.frame import Constraint, Frame
from glmmx.optimise.matrices import eigen, pack, positive_definite, unpack
from glmmx.optimise.region import Region

_DUALITY_GAP = 1e-11  # per eigenvalue; bounds the gain that the interior-point method leaves
_BALANCED = 1e-11  # the slope that may be left at the maximum, in a frame
_MOST_PROJECTIONS = 10  # three to five are usual
# of the active bounds; the guesses can cycle, and a slower method then takes over
_MOST_GUESSES = 5
_MOST_INTERIOR_STEPS = 80  # in case rounding keeps the duality gap from closing
_INFEASIBILITY = 1e-10  # share of the start's violation of the constraints that may remain
# share of the way to the boundary in one step, so that the matrices stay definite
_TO_BOUNDARY = 0.99
_FIRST_CENTRING = 0.2  # share of the duality gap that the first step aims to leave
_LEAST_CENTRING = 0.02  # that share after a full step; aiming at zero would leave the central path
_MOST_CENTRING = 0.6  # that share after a blocked step, so that the gap still falls
_LEAST_APPROACH = 1e-9  # avoids dividing by zero when a step never meets the boundary


def best_step(
    region: Region, x: Floats, gradient: Floats, curvature: Floats
) -> tuple[Floats, float]:
    """Return the point that the quadratic model prefers, and the gain that it predicts."""
    curvature = positive_definite(region.damp(curvature, gradient))
    target = _within_bounds(region, x, gradient, curvature)
    if target is None or not region.contains(target):
        target = _within_cones(region, x, gradient, curvature)
    step = target - x
    return target, float(gradient @ step - step @ curvature @ step / 2)


def _within_bounds(region: Region, x: Floats, gradient: Floats, curvature: Floats) -> Floats | None:
    """Guess which bounds hold, and mend the guess; None if that does not settle."""
    pinned = (x <= region.lower) & (gradient <= 0) & ~region.held
    for _ in range(_MOST_GUESSES):
        target = np.where(pinned, region.lower, x)
        free = (~(pinned | region.held)).nonzero()[0]
        if len(free):
            pull = gradient - curvature @ (target - x)
            target[free] += lapack.dposv(curvature[free][:, free], pull[free])[1]
        pushed = gradient - curvature @ (target - x) <= 0
        wanted = np.where(pinned, pushed, target < region.lower)
        if (wanted == pinned).all():
            return target
        pinned = wanted
    return None


def _within_cones(region: Region, x: Floats, gradient: Floats, curvature: Floats) -> Floats:
    """Try the quick method, which may fail, and then the slow one, which cannot."""
    frame = Frame(region, x, curvature)
    slopes, matrix = gradient @ frame.basis, frame.basis.T @ curvature @ frame.basis
    target = _by_projection(frame, x, slopes, matrix)
    return _from_inside(frame, x, slopes, matrix) if target is None else target


def _by_projection(frame: Frame, x: Floats, slopes: Floats, matrix: Floats) -> Floats | None:
    """Solve by a semi-smooth Newton method; None if that does not settle.

    A trial is split into its projection on the region and an excess. The projection is the
    maximum exactly when the excess balances the slope that is left there.
    """
    identity, counts = np.eye(len(slopes)), np.ones(len(slopes))
    for each in frame.constraints:
        counts[each.coordinates[~each.entries.on_diagonal]] = 2.0  # on both sides of the diagonal
    trial, system, imbalance = np.zeros(len(slopes)), matrix, slopes
    for _ in range(_MOST_PROJECTIONS):
        *_, change, failed = lapack.dgesv(system, imbalance)
        if failed or not np.isfinite(change).all():
            return None
        trial += change
        step, jacobian, clipped = trial.copy(), identity.copy(), []
        for each in frame.constraints:
            own = each.coordinates
            values, vectors = eigen(np.diag(each.slack) + unpack(trial[own]))
            clipped.append((each, np.maximum(values, 0), vectors))
            if values[0] < 0:
                step[own] -= pack(vectors * np.minimum(values, 0) @ vectors.T)
                jacobian[own[:, None], own] = _projection_slopes(
                    values, vectors, each.entries.basis
                )
        imbalance = slopes - matrix @ step - counts * (trial - step)
        if np.abs(imbalance).max() < _BALANCED:
            target = x + frame.basis @ step
            for each, values, vectors in clipped:
                target[each.parameters] = each.parameters_at(values, vectors)
            return target
        system = matrix @ jacobian + counts[:, None] * (identity - jacobian)
    return None


def _projection_slopes(values: Floats, vectors: Floats, basis: Floats) -> Floats:
    """Return the Jacobian of a matrix's positive part, in the entries of its lower triangle."""
    kept, sizes = np.maximum(values, 0), np.abs(values) + np.finfo(float).tiny
    shares = (kept[:, None] + kept) / (sizes[:, None] + sizes)
    return pack(vectors @ (shares * (vectors.T @ basis @ vectors)) @ vectors.T).T


def _from_inside(frame: Frame, x: Floats, slopes: Floats, matrix: Floats) -> Floats:
    """Solve by a primal–dual interior-point method, then snap to the boundary."""
    by_order = defaultdict(list)
    for each in frame.constraints:
        by_order[len(each.slack)].append(each)
    batches = [_Batch(group, slopes) for group in by_order.values()]
    n_eigenvalues = sum(len(each.slack) for each in frame.constraints)
    step, centring, unresolved = np.zeros(len(slopes)), _FIRST_CENTRING, 1.0
    for _ in range(_MOST_INTERIOR_STEPS):
        gap = sum(float(np.vdot(b.primal, b.dual)) for b in batches) / n_eigenvalues
        if gap < _DUALITY_GAP and unresolved < _INFEASIBILITY:
            break
        system, right = matrix.copy(), slopes - matrix @ step
        try:
            for batch in batches:
                batch.add_to(system, right, step, centring * gap)
            change = np.linalg.solve(system, right)
            length = min(1.0, _TO_BOUNDARY * min(batch.propose(change) for batch in batches))
        except np.linalg.LinAlgError:  # as close to the boundary as rounding allows
            break
        step += length * change
        for batch in batches:
            batch.advance(length)
        centring, unresolved = (
            min(max(1 - length, _LEAST_CENTRING), _MOST_CENTRING),
            unresolved * (1 - length),
        )
    target = x + frame.basis @ step
    for batch in batches:
        batch.snap(target)
    return target


class _Batch:
    """Constraints of one order, with their primal and dual matrices (the HKM direction)."""

    def __init__(self, constraints: list[Constraint], slopes: Floats) -> None:
        self._constraints = constraints
        self._coordinates = np.array([each.coordinates for each in constraints])
        self._basis = constraints[0].entries.basis
        slack = np.array([each.slack for each in constraints])
        identity = np.eye(slack.shape[1])
        self._start = slack[:, :, None] * identity
        self.primal = self._start + identity
        self.dual = (1 + np.abs(slopes[self._coordinates]).max(axis=1))[:, None, None] * identity

    def add_to(self, system: Floats, right: Floats, step: Floats, gap: float) -> None:
        both = np.concatenate([self.primal, self.dual])
        self._whiteners = np.linalg.inv(np.linalg.cholesky(both))
        whitener = self._whiteners[: len(self.primal)]
        self._inverse = whitener.swapaxes(1, 2) @ whitener
        self._residual = self._start + unpack(step[self._coordinates]) - self.primal
        self._centre = gap * self._inverse
        flat = self._basis.reshape(len(self._basis), -1)
        turned = self._inverse[:, None] @ self._basis @ self.dual[:, None]
        places = self._coordinates[:, :, None], self._coordinates[:, None, :]
        system[places] += turned.reshape(len(turned), *flat.shape) @ flat.T
        pull = self._centre - self._inverse @ self._residual @ self.dual
        right[self._coordinates] += pull.reshape(len(pull), -1) @ flat.T

    def propose(self, change: Floats) -> float:
        """Work out the changes of both matrices, and return how far they can go."""
        self._primal_change = self._residual + unpack(change[self._coordinates])
        product = self._inverse @ self._primal_change @ self.dual
        self._dual_change = self._centre - self.dual - (product + product.swapaxes(1, 2)) / 2
        changes = np.concatenate([self._primal_change, self._dual_change])
        whitened = self._whiteners @ changes @ self._whiteners.swapaxes(1, 2)
        return 1 / max(-np.linalg.eigvalsh(whitened).min(), _LEAST_APPROACH)

    def advance(self, length: float) -> None:
        self.primal = self.primal + length * self._primal_change
        self.dual = self.dual + length * self._dual_change

    def snap(self, target: Floats) -> None:
        """Write the solution, with a zero wherever the dual outweighs the primal."""
        values, vectors = np.linalg.eigh(self.primal)
        values[values < ((self.dual @ vectors) * vectors).sum(axis=1)] = 0.0
        for each, own, directions in zip(self._constraints, values, vectors, strict=True):
            target[each.parameters] = each.parameters_at(own, directions)
