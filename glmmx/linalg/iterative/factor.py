"""Exact solves, and estimates of the selected inverse and the log-determinant.

The core is scaled to B = I + N, where N has no diagonal blocks. Then

    B⁻¹ = I − N + N B⁻¹ N,        log det B = −½ tr N² + tr(log B − N + ½ N²),

and only the last part of each is estimated from random signs z, for which E zz' = I. It is small,
and vanishes with a variance as fast as the exact value does, so gradients hold on the boundary.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmmx._typing import Floats, Ints
from glmmx.linalg.direct.factor import ReducedFactor, inverse_roots
from glmmx.linalg.indexing import IN_CACHE, chunks
from glmmx.linalg.iterative.core import Links
from glmmx.linalg.iterative.gradients import conjugate_gradients
from glmmx.linalg.iterative.pattern import IterativePattern

FEWEST_PROBES = 8  # the Monte Carlo error needs several independent batches
# from this many probes, a core with no more unknowns than probes is inverted exactly
COMPLETE = 512
_MOST_BATCHES = 16  # of probes, whose scatter measures the Monte Carlo error
_TOLERANCE = 1e-9  # relative residual at which a solve stops
_PROBE_TOLERANCE = 1e-6  # the same for probes, whose Monte Carlo error is far larger
_AT_ONCE = 2**23  # numbers in the right sides of one run of conjugate gradients


@dataclass(frozen=True)
class Probes:
    """Which random signs to use. They are the same at every θ, so estimates are smooth in it."""

    seed: int
    count: int = FEWEST_PROBES  # a power of two
    are_chosen: bool = False  # the user asked for this solver, so no exact inverse is computed

    @property
    def n_batches(self) -> int:
        """The number of equal, independent batches of probes."""
        return min(self.count, _MOST_BATCHES)

    def error_root(self, by_batch: Floats) -> Floats:
        """Return rows whose cross-product is the covariance of the batches' mean."""
        return (by_batch - by_batch.mean(axis=0)) / np.sqrt(self.n_batches * (self.n_batches - 1))

    def are_complete(self, size: int) -> bool:
        """Say whether they leave no error in a core of this size."""
        return self.count >= max(size, COMPLETE)

    def signs(self, size: int) -> Floats:
        """Return the (size, count) signs. A larger count keeps the earlier columns."""
        uniform = np.random.default_rng(self.seed).random((self.count, size), dtype=np.float32)
        return np.where(np.ascontiguousarray(uniform.T) < 0.5, -1.0, 1.0)


@dataclass(frozen=True)
class _Probed:
    left: Floats  # N B⁻¹ z, as (unknowns, probes, classes)
    right: Floats  # N z
    log_dets: Floats  # each probe's estimate of log det B


class IterativeFactor(ReducedFactor):
    """An iterative factor with the methods of `Factor`. It cannot whiten or simulate noise.

    A half-solved vector holds, for the core, the solution x and then b + (b − Bx). The error of a
    product b₁'B⁻¹b₂ is then of second order in those of the solutions. If some unknowns that
    matter are only ``faintest`` times as large as the others, solves go that much further.
    """

    pattern: IterativePattern

    def __init__(
        self,
        pattern: IterativePattern,
        values: Floats,
        n_kept: int,
        probes: Probes,
        faintest: float = 1.0,
    ) -> None:
        super().__init__(pattern, values, n_kept)
        self._probes, self._core, self._faintest = probes, pattern.core, faintest
        self._own = slice(pattern.n_in_rounds, pattern.n_unknowns)
        self._entries = values[pattern.end_of_rounds :]
        self._roots = []
        for nodes in self._core.nodes:  # upper triangular: see `_invert_core`
            roots, log_det = inverse_roots(nodes.blocks(self._entries)[::-1, ::-1].swapaxes(0, 1))
            self._roots.append(roots[::-1, ::-1])
            self._log_det += log_det
        for links in self._core.links:
            blocks = links.blocks(self._entries)
            blocks[:] = _both_sides(self._roots_at(links), blocks)
        self._upper, self._lower = self._core.triangles(self._entries)

    def _roots_at(self, links: Links) -> list[Floats]:
        return [
            self._roots[k].take(e, axis=2) for k, e in zip(links.kinds, links.ends, strict=True)
        ]

    def _times_n(self, columns: Floats) -> Floats:
        product = self._upper @ columns
        product += self._lower @ columns
        return product

    def _scale(self, columns: Floats, subscripts: str) -> None:
        for nodes, roots in zip(self._core.nodes, self._roots, strict=True):
            nodes.of(columns)[:] = np.einsum(subscripts, roots, nodes.of(columns))

    def forward(self, right: Floats) -> Floats:
        """Return half-solved vectors, for `products` and `backward`."""
        half = super().forward(right).reshape(self.pattern.n_unknowns, -1)
        scaled = half[self._own]
        self._scale(scaled, "abn,nbk->nak")
        whole = np.vstack([half, scaled])
        for part in chunks(half.shape[1], len(scaled), _AT_ONCE):
            solved = conjugate_gradients(
                self._times_n, scaled[:, part], _TOLERANCE * self._faintest
            )
            # One sweep more gives the effects of a tiny variance all their digits.
            whole[self._own, part] = solved.columns + solved.residuals
            whole[self._own.stop :, part] -= self._times_n(solved.residuals)
        return whole.reshape(len(whole), *right.shape[1:])

    def products(self, left: Floats, right: Floats) -> Floats:
        """Return b₁'C⁻¹b₂, given both half-solved."""
        (a, x, c), (b, y, d) = (
            np.split(e, [self._own.start, self._own.stop]) for e in (left, right)
        )
        return a.T @ b + (x.T @ d + c.T @ y) / 2

    def backward(self, half: Floats) -> Floats:
        """Return C⁻¹b, given `forward` of b."""
        half = np.ascontiguousarray(half[: self._own.stop])
        self._scale(half[self._own], "ban,nbk->nak")
        return super().backward(half)

    @cached_property
    def _probed(self) -> _Probed:
        size, signs = self._core.n_unknowns, self._signs()
        flat = signs.reshape(size, signs.shape[1] * signs.shape[2])
        left, right = np.empty(flat.shape), self._times_n(flat)
        log_dets = np.einsum("nk,nk->k", right / 2 - flat, right)
        for part in chunks(flat.shape[1], size, _AT_ONCE) if size else ():
            solved = conjugate_gradients(
                self._times_n, flat[:, part], _PROBE_TOLERANCE * self._faintest
            )
            left[:, part] = self._times_n(solved.columns)
            log_dets[part] += (flat[:, part] ** 2).sum(axis=0) * solved.mean_logs()
        log_dets = (
            log_dets.reshape(signs.shape[1:]).sum(axis=1) - self._upper.data @ self._upper.data
        )
        return _Probed(left.reshape(signs.shape), right.reshape(signs.shape), log_dets)

    def _signs(self) -> Floats:
        """Return the (unknowns, probes, classes) parts of the probes."""
        size, pattern = self._core.n_unknowns, self.pattern
        if self._probes.are_complete(size):
            return np.eye(size)[:, None]
        signs = self._probes.signs(size)[:, :, None]
        if pattern.n_classes == 1:
            return signs
        return signs * (pattern.classes[:, None, None] == np.arange(pattern.n_classes))

    @property
    def log_det(self) -> float:
        """The estimate of log det C."""
        return self._log_det + float(self._probed.log_dets.mean())

    @property
    def log_det_error(self) -> float:  # type: ignore[override]
        """The Monte Carlo error of `log_det`."""
        return float(np.linalg.norm(self.log_det_errors))

    @property
    def log_det_errors(self) -> Floats:
        """The `Probes.error_root` of the estimate."""
        if self._probes.are_complete(self._core.n_unknowns):
            return np.zeros(self._probes.n_batches)
        batches = self._probed.log_dets.reshape(-1, self._probes.n_batches)
        return self._probes.error_root(batches.mean(axis=0))

    def selected_inverse(self, batch: int | None = None) -> Floats:
        """Estimate the entries of C⁻¹ on the pattern, from all probes or from one batch."""
        inverse = np.empty(self.pattern.n_values)
        is_all = batch is None or self._probes.are_complete(self._core.n_unknowns)
        own = slice(None) if is_all else slice(batch, None, self._probes.n_batches)
        core = inverse[self.pattern.end_of_rounds :]
        self._invert_core(core, self._probed.left[:, own], self._probed.right[:, own])
        return self._through_rounds(inverse)

    def _invert_core(self, inverse: Floats, left: Floats, right: Floats) -> None:
        """Estimate the links, and take the diagonal blocks from the lower triangles of BB⁻¹ = I.

        A trace with C is then exact, where terms with few levels would magnify its error. Upper
        triangular roots carry those lower triangles over to C, whose gradient reads them alone.
        """
        nodes = self._core.nodes
        shape = len(left), 2 * left.shape[1] * left.shape[2]
        pairs = [np.hstack(each).reshape(shape) for each in ([left, right], [right, left])]
        pairs[0] /= 2 * left.shape[1]
        sums = [np.zeros((each.size, each.size, each.count)) for each in nodes]
        for links in self._core.links:
            blocks, scaled = links.blocks(inverse), links.blocks(self._entries)
            sides = [nodes[k].of(each) for k, each in zip(links.kinds, pairs, strict=True)]
            for run in chunks(links.shape[2], sides[0][0].size, 4 * IN_CACHE):
                ends = (a.take(e[run], axis=0) for a, e in zip(sides, links.ends, strict=True))
                np.einsum("nak,nbk->abn", *ends, out=blocks[:, :, run])
            blocks -= scaled
            _add_products(sums[links.kinds[0]], links.ends[0], scaled, blocks)
            _add_products(
                sums[links.kinds[1]], links.ends[1], scaled.swapaxes(0, 1), blocks.swapaxes(0, 1)
            )
            blocks[:] = _both_sides([e.swapaxes(0, 1) for e in self._roots_at(links)], blocks)
        for each, roots, lower in zip(nodes, self._roots, sums, strict=True):
            is_lower = np.tri(each.size, dtype=bool)[:, :, None]
            own = np.eye(each.size)[:, :, None] - np.where(is_lower, lower, lower.swapaxes(0, 1))
            each.blocks(inverse)[:] = _both_sides([roots.swapaxes(0, 1)] * 2, own)


def _both_sides(sides: list[Floats], blocks: Floats) -> Floats:
    """Return ``left @ block @ right.T`` for each of the (size, size, count) blocks."""
    left, right = sides
    return np.einsum("abn,bdn->adn", left, np.einsum("bcn,dcn->bdn", blocks, right))


def _add_products(sums: Floats, nodes: Ints, left: Floats, right: Floats) -> None:
    """Add the lower triangle of each link's ``left @ right.T`` to the block of its node."""
    for a, b in zip(*np.tril_indices(len(sums)), strict=True):
        sums[a, b] += np.bincount(nodes, np.einsum("cn,cn->n", left[a], right[b]), sums.shape[2])
