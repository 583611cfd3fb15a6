"""The numerical factorisation C = LL', its solves and its selected inverse."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from glmmx._typing import Floats, Sparse
from glmmx.linalg.direct.dense import NotPositiveDefiniteError, cholesky_in_place, invert_in_place
from glmmx.linalg.direct.pattern import Pattern, Round

_LARGE_PIVOT = 8  # unknowns; beyond, a product for each pivot beats one pass over them all
_FEW_COLUMNS = 8  # NumPy is slow over a last axis this short, so loop over it


@dataclass(frozen=True)
class _Eliminated:
    """The part of the factor that one round computes."""

    round: Round
    inverse_roots: Floats  # (size, size, count) inverse Cholesky factors of the pivots
    panel: Floats  # (size, entries)
    panel_matrix: Sparse  # the same, as pivots by later unknowns
    panel_transpose: Sparse

    def divide(self, vectors: Floats, *, transposed: bool) -> None:
        """Multiply the round's part of some vectors by the inverse roots, in place."""
        roots = self.inverse_roots
        part = vectors[self.round.unknowns].reshape(len(roots), self.round.count, vectors[0].size)
        if len(roots) == 1:
            part *= roots[0, :, :, None]
            return
        roots = roots.swapaxes(0, 1) if transposed else roots
        if len(roots) > _LARGE_PIVOT:
            stack = np.ascontiguousarray(roots.transpose(2, 0, 1))
            part[:] = (stack @ part.swapaxes(0, 1)).swapaxes(0, 1)
        elif part.shape[2] <= _FEW_COLUMNS:
            for column in np.moveaxis(part, 2, 0):
                column[:] = np.einsum("abn,bn->an", roots, column)
        else:
            part[:] = np.einsum("abn,bnk->ank", roots, part)


class Factor:
    """Factor a matrix whose entries are stored as ``pattern.slots`` says.

    Parameters
    ----------
    pattern : Pattern
        The analysed pattern.
    values : (pattern.n_values,) array
        The entries, and zeros elsewhere. Overwritten.
    """

    log_det_error = 0.0

    def __init__(self, pattern: Pattern, values: Floats) -> None:
        self.pattern = pattern
        self._log_det = 0.0
        self._tail = pattern.tail_of(values)
        self._steps = [self._eliminate(each, values) for each in pattern.rounds]
        self._values = values
        if pattern.band is not None:
            self._log_det += pattern.band.factor(values, self._tail)
        if pattern.n_tail:
            self._log_det += cholesky_in_place(self._tail)
        if not np.isfinite(self._log_det):
            raise NotPositiveDefiniteError

    @property
    def log_det(self) -> float:
        """The logarithm of det C."""
        return self._log_det

    def _eliminate(self, step: Round, values: Floats) -> _Eliminated:
        roots, log_det = inverse_roots(values[step.blocks].reshape(step.size, step.size, -1))
        self._log_det += log_det
        panel = values[step.panel].reshape(step.size, -1)
        if panel.size:
            panel[:] = np.einsum("abe,be->ae", roots.take(step.owner, axis=2), panel)
            step.update.subtract(panel, values, self._tail)
        return _Eliminated(step, roots, panel, *step.panel_matrix.fill(panel.ravel()))

    def forward(self, right: Floats) -> Floats:
        """Return L⁻¹ right, in elimination order; ``right`` is a vector or has columns."""
        half = np.ascontiguousarray(right.take(self.pattern.order, axis=0), dtype=float)
        for step in self._steps:
            own = step.round.unknowns
            step.divide(half, transposed=False)
            if step.panel.size:
                half[own.stop :] -= step.panel_transpose @ half[own]
        if self.pattern.band is not None:
            self.pattern.band.forward(self._values, half)
        self._solve_tail(half, transposed=False)
        return half

    def products(self, left: Floats, right: Floats) -> Floats:
        """Return b₁'C⁻¹b₂, given `forward` of both."""
        return left.T @ right

    def backward(self, half: Floats) -> Floats:
        """Return L⁻ᵀ half, in the caller's order. Overwrites ``half``."""
        half = np.ascontiguousarray(half, dtype=float)
        self._solve_tail(half, transposed=True)
        if self.pattern.band is not None:
            self.pattern.band.backward(self._values, half)
        for step in reversed(self._steps):
            own = step.round.unknowns
            if step.panel.size:
                half[own] -= step.panel_matrix @ half[own.stop :]
            step.divide(half, transposed=True)
        return half.take(self.pattern.position, axis=0)

    def whiten(self, columns: Floats) -> Floats:
        """Return L' columns, in elimination order: the inverse of `backward`."""
        half = columns.take(self.pattern.order, axis=0)
        for step in self._steps:
            own, roots = step.round.unknowns, step.inverse_roots
            part = half[own].reshape(len(roots), step.round.count, -1)
            for j in reversed(range(len(roots))):
                part[j] -= np.einsum("an,ank->nk", roots[j + 1 :, j], part[j + 1 :])
                part[j] /= roots[j, j][:, None]
            if step.panel.size:
                half[own] += step.panel_matrix @ half[own.stop :]
        if self.pattern.band is not None:
            self.pattern.band.whiten(self._values, half)
        if self.pattern.n_tail:
            tail = half[self.pattern.tail]
            tail[:] = blas.dtrmm(1.0, self._tail, tail, lower=1, trans_a=1)
        return half

    def solve(self, right: Floats) -> Floats:
        """Return C⁻¹ right."""
        return self.backward(self.forward(right))

    def _solve_tail(self, vectors: Floats, *, transposed: bool) -> None:
        part = vectors[self.pattern.tail]
        if part.size and part.ndim == 1:
            part[:] = blas.dtrsv(self._tail, part, lower=1, trans=transposed)
        elif part.size:
            blas.dtrsm(
                1.0, self._tail, part.T, side=1, lower=1, trans_a=not transposed, overwrite_b=1
            )

    def selected_inverse(self, batch: int | None = None) -> Floats:
        """Return the entries of C⁻¹ on the pattern, stored as those of C (Takahashi).

        They are exact, and so the same for every ``batch`` of probes.
        """
        inverse = np.empty(self.pattern.n_values)
        tail = self.pattern.tail_of(inverse)
        if self.pattern.n_tail:
            tail[:] = self._tail
            invert_in_place(tail)
        if self.pattern.band is not None:
            self.pattern.band.invert(self._values, inverse, tail)
        return self._through_rounds(inverse)

    def _through_rounds(self, inverse: Floats) -> Floats:
        """Fill in the rounds' part of an inverse whose later part is known."""
        tail = self.pattern.tail_of(inverse)
        for step in reversed(self._steps):
            place, roots = step.round, step.inverse_roots
            corrected = roots
            if step.panel.size:
                product = place.update.multiply(step.panel, inverse, tail)
                spread = roots.take(place.owner, axis=2)
                inverse[place.panel] = -np.einsum("bae,be->ae", spread, product).ravel()
                inner = [
                    [np.bincount(place.owner, a * b, place.count) for b in step.panel]
                    for a in product
                ]
                corrected = roots + np.einsum("abn,bcn->acn", inner, roots)
            inverse[place.blocks] = _inner_products(roots, corrected).ravel()
        return inverse


class ReducedFactor(Factor):
    """Solves with what is left of a matrix when all but its first unknowns are eliminated.

    Half-solved vectors, the selected inverse and `log_det` are those of the whole matrix.
    """

    def __init__(self, pattern: Pattern, values: Floats, n_kept: int) -> None:
        super().__init__(pattern, values)
        self._n_kept = n_kept

    def forward(self, right: Floats) -> Floats:
        """Return L⁻¹ times the right side, which is zero for the eliminated unknowns."""
        if self._n_kept == self.pattern.n_unknowns:
            return super().forward(right)
        whole = np.zeros((self.pattern.n_unknowns, *right.shape[1:]))
        whole[: self._n_kept] = right
        return super().forward(whole) if self._n_kept else whole

    def backward(self, half: Floats) -> Floats:
        """Return the first unknowns of L⁻ᵀ half."""
        return (super().backward(half) if self._n_kept else half)[: self._n_kept]


def _inner_products(left: Floats, right: Floats) -> Floats:
    """Return left'right for each of the (size, size, count) blocks."""
    if len(left) <= _LARGE_PIVOT:
        return np.einsum("ban,bcn->acn", left, right)
    stacks = (np.ascontiguousarray(each) for each in (left.T, right.transpose(2, 0, 1)))
    return np.matmul(*stacks).transpose(1, 2, 0)


def inverse_roots(blocks: Floats) -> tuple[Floats, float]:
    """Invert the Cholesky factors of (size, size, count) blocks, and sum their log-determinants.

    Reads and overwrites the lower triangles.
    """
    size = len(blocks)
    roots = np.zeros(blocks.shape)
    log_det = 0.0
    for j in range(size):
        pivot = blocks[j, j]
        if not pivot.min() > 0:
            raise NotPositiveDefiniteError
        log_det += float(np.log(pivot).sum())
        roots[j, j] = 1 / np.sqrt(pivot)
        if j:
            roots[j, :j] *= roots[j, j]
        if j + 1 < size:
            below = blocks[j + 1 :, j] * roots[j, j]
            blocks[j + 1 :, j + 1 :] -= below[:, None] * below
            roots[j + 1 :, : j + 1] -= below[:, None] * roots[j, : j + 1]
    return roots, log_det
