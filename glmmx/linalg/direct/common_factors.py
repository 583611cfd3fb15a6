"""Henderson's matrix for many sites of densely related lines, when a few factors join the sites.

With p sites and q lines it is one dense block of pq unknowns. Yet a line's effects are
Lf + diag(s)w, for d common factors f and a specific w at each site, and given the factors the sites
are independent. So each site is eliminated by itself, and leaves the factors and the other terms:
about pq³ + (dq)³ operations, and not (pq)³.

The caller's unknowns are u = R(f, w), where R has orthonormal rows. So C⁻¹ = RK⁻¹R', for the
matrix K of f and w, and nothing outside this file knows of K.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from glmmx._guards import check_memory
from glmmx._typing import Floats, Ints, Sparse
from glmmx.linalg.direct import costs
from glmmx.linalg.direct.dense import cholesky_in_place, invert_in_place, mirror_in_place
from glmmx.linalg.indexing import chunks

_PASSES = 6  # over a site's dense block, to eliminate and invert it


class SitePattern:
    """Where the entries are stored: the term's blocks, its links to the rest, and the rest.

    Parameters
    ----------
    own : slice
        The term's unknowns, site by site.
    n_unknowns, n_factors : int
        The caller's unknowns, and d.
    precision : sparse matrix
        Q, between the lines; and ``log_det`` is that of its inverse.
    first, second : arrays
        The pairs of lines that meet in the data, in both orders.
    """

    def __init__(
        self,
        own: slice,
        n_unknowns: int,
        n_factors: int,
        precision: Sparse,
        log_det: float,
        first: Ints,
        second: Ints,
    ) -> None:
        self.own, self.n_factors, self.precision, self.log_det = own, n_factors, precision, log_det
        self.n_lines = lines = precision.shape[0]
        self.n_sites = (own.stop - own.start) // lines
        self.n_rest = n_unknowns - self.n_sites * lines
        self.n_tail = n_factors * lines + self.n_rest
        self.n_unknowns = self.n_sites * lines + self.n_tail  # the length of a half-solved vector
        self._keys = np.union1d(first * lines + second, np.arange(lines) * (lines + 1))
        self.first, self.second = np.divmod(self._keys, lines)
        self._ends = np.cumsum(
            [self.n_sites**2 * len(self._keys), self.n_sites * lines * self.n_rest]
        )
        self.n_values = int(self._ends[-1]) + self.n_rest**2

    @property
    def is_worthwhile(self) -> bool:
        """Whether this is clearly faster than one dense block of the term."""
        sites = self.n_sites * (costs.ROUND * _PASSES + _PASSES * costs.dense(self.n_lines) / 2)
        coupling = costs.panel_update(self.n_sites * (self.n_lines + self.n_rest), self.n_tail)
        pairs = costs.panel_update(len(self._keys) * self.n_tail, self.n_sites)
        return sites + coupling + pairs + costs.dense(self.n_tail) < costs.dense(
            self.n_sites * self.n_lines
        )

    def check_memory(self, advice: str) -> None:
        """Refuse a pattern if two factors and an inverse would not fit in memory."""
        stored = (
            self.n_sites * self.n_lines * (4.0 * self.n_lines + 4 * self.n_rest + 2 * self.n_tail)
        )
        what = f"The {self.n_sites} effects of each of {self.n_lines:,} related levels"
        check_memory(stored + 3.0 * (self.n_values + self.n_tail**2), what, advice)

    def parts(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """View (sites, sites, pairs), (sites, lines, rest) and (rest, rest); the last is upper."""
        blocks, links, rest = np.split(values, self._ends)
        return (
            blocks.reshape(self.n_sites, self.n_sites, -1),
            links.reshape(self.n_sites, self.n_lines, self.n_rest),
            rest.reshape(self.n_rest, self.n_rest),
        )

    def slots(self, rows: Ints, columns: Ints) -> Ints:
        """Return where these entries are stored."""
        start, count = self.own.start, self.own.stop - self.own.start
        # Number the term's unknowns first, and then the rest.
        a, b = (
            np.where(each < start, each + count, np.where(each < self.own.stop, each - start, each))
            for each in (rows, columns)
        )
        low, high = np.minimum(a, b), np.maximum(a, b)
        (site, line), (other_site, other) = np.divmod(a, self.n_lines), np.divmod(b, self.n_lines)
        pair = np.searchsorted(self._keys, line * self.n_lines + other)
        within = (site * self.n_sites + other_site) * len(self._keys) + pair
        # The links and the rest follow each other, in rows of one length.
        return np.where(high < count, within, self._ends[0] + low * self.n_rest + high - count)


class SiteFactor:
    """A factor on a `SitePattern`, with the methods of `Factor`.

    Parameters
    ----------
    pattern : SitePattern
    values : array
        The entries; those of the term without its Λ and without its prior.
    loading, rotation : arrays
        Λ and R. Their product is [L, diag(s)].
    n_kept : int
        The unknowns that come before any hidden ones, as in `ReducedFactor`.
    """

    log_det_error = 0.0

    def __init__(
        self, pattern: SitePattern, values: Floats, loading: Floats, rotation: Floats, n_kept: int
    ) -> None:
        self.pattern, self._rotation, self._n_kept = pattern, rotation, n_kept
        lines, rank = pattern.n_lines, pattern.n_factors
        self._common, specific = np.split(loading @ rotation, [rank], axis=1)
        blocks, links, rest = pattern.parts(values)
        precision = pattern.precision.toarray()
        self._roots = np.empty((pattern.n_sites, lines, lines))  # the inverse factor of each site
        self._panels = np.empty((pattern.n_sites, lines, lines + pattern.n_rest))
        self._tail = np.zeros((pattern.n_tail,) * 2, order="F")
        self._tail[rank * lines :, rank * lines :] = rest.T
        for own in self._factors:
            self._tail[own, own] = precision
        self.log_det = rank * pattern.log_det  # K has the prior of d more effects than C has
        for j, size in enumerate(specific.diagonal()):
            cross = sparse.csr_array(
                (blocks[j, j], (pattern.first, pattern.second)), (lines, lines)
            )
            self._eliminate(j, size, cross, links[j], precision)
        if pattern.n_tail:
            self.log_det += cholesky_in_place(self._tail)

    @property
    def _factors(self) -> list[slice]:
        """The unknowns of each factor, in the tail."""
        lines = self.pattern.n_lines
        return [slice(k * lines, (k + 1) * lines) for k in range(self.pattern.n_factors)]

    def _eliminate(
        self, j: int, size: float, cross: Sparse, links: Floats, precision: Floats
    ) -> None:
        dense, lines = cross.toarray(), self.pattern.n_lines
        block = (precision + size**2 * dense).T
        self.log_det += cholesky_in_place(block)
        self._roots[j] = root = np.tril(lapack.dtrtri(block, lower=1, overwrite_c=1)[0])
        panel = self._panels[j]
        panel[:, :lines], panel[:, lines:] = size * (cross @ root.T).T, size * root @ links
        left = -(panel.T @ panel)  # the Schur complement, before the loadings are applied
        left[:, :lines] += np.vstack([dense, links.T])
        rest = slice(self.pattern.n_factors * lines, None)
        self._tail[rest, rest] += left[lines:, lines:]
        for a, own in enumerate(self._factors):
            self._tail[rest, own] += self._common[j, a] * left[lines:, :lines]
            for b, other in enumerate(self._factors[: a + 1]):
                self._tail[own, other] += (
                    self._common[j, a] * self._common[j, b] * left[:lines, :lines].T
                )

    def _through_panel(self, j: int, panel: Floats, tail: Floats) -> Floats:
        """Multiply columns over the tail by a site's panel, through its mixture of the factors."""
        lines = self.pattern.n_lines
        common, rest = np.split(tail, [self.pattern.n_factors * lines])
        mixture = np.tensordot(
            self._common[j], common.reshape(self.pattern.n_factors, lines, tail.shape[1]), 1
        )
        return panel @ np.vstack([mixture, rest])

    def _solve_tail(self, columns: Floats, *, transposed: bool) -> Floats:
        return (
            blas.dtrsm(1.0, self._tail, columns, lower=1, trans_a=transposed)
            if columns.size
            else columns
        )

    def _latent(self, columns: Floats) -> tuple[Floats, Floats]:
        """Return R' columns: by site, and over the tail."""
        pattern, width = self.pattern, columns[0].size
        whole = np.zeros((pattern.n_sites * pattern.n_lines + pattern.n_rest, width))
        whole[: self._n_kept] = columns.reshape(self._n_kept, width)
        latent = self._rotation.T @ whole[pattern.own].reshape(pattern.n_sites, -1)
        common, specific = np.split(
            latent.reshape(len(latent), pattern.n_lines, width), [pattern.n_factors]
        )
        return specific, np.vstack([*common, np.delete(whole, pattern.own, axis=0)])

    def forward(self, right: Floats) -> Floats:
        """Return a half-solved vector h, or columns of them, for which h'h = right'C⁻¹right."""
        (specific, tail), lines = self._latent(right), self.pattern.n_lines
        half = self._roots @ specific
        pulled = self._panels.swapaxes(1, 2) @ half
        tail -= np.vstack(
            [*np.tensordot(self._common.T, pulled[:, :lines], 1), pulled[:, lines:].sum(axis=0)]
        )
        whole = np.vstack([*half, self._solve_tail(tail, transposed=False)])
        return whole.reshape(len(whole), *right.shape[1:])

    def products(self, left: Floats, right: Floats) -> Floats:
        """Return b₁'C⁻¹b₂, given `forward` of both."""
        return left.T @ right

    def backward(self, half: Floats) -> Floats:
        """Return C⁻¹b, given `forward` of b."""
        pattern, width = self.pattern, half[0].size
        sites, tail = np.split(half.reshape(len(half), width), [pattern.n_sites * pattern.n_lines])
        tail = self._solve_tail(tail, transposed=True)
        moved = [self._through_panel(j, panel, tail) for j, panel in enumerate(self._panels)]
        specific = self._roots.swapaxes(1, 2) @ (sites.reshape(np.shape(moved)) - moved)
        common, rest = np.split(tail, [pattern.n_factors * pattern.n_lines])
        own = self._rotation @ np.vstack([common, *specific]).reshape(self._rotation.shape[1], -1)
        whole = np.vstack(
            [rest[: pattern.own.start], own.reshape(len(sites), width), rest[pattern.own.start :]]
        )
        return whole[: self._n_kept].reshape(self._n_kept, *half.shape[1:])

    def solve(self, right: Floats) -> Floats:
        """Return C⁻¹ right."""
        return self.backward(self.forward(right))

    def whiten(self, columns: Floats) -> Floats:
        """Undo `backward`, which has an inverse only if there are no factors."""
        assert not self.pattern.n_factors
        specific, tail = self._latent(columns)
        sites = [
            blas.dtrsm(1.0, root, own, lower=1, trans_a=1)
            + self._through_panel(j, self._panels[j], tail)
            for j, (root, own) in enumerate(zip(self._roots, specific, strict=True))
        ]
        return np.vstack([*sites, np.tril(self._tail).T @ tail])

    def selected_inverse(self, batch: int | None = None) -> Floats:
        """Return the entries of C⁻¹ on the pattern, stored as those of C."""
        pattern, tail = self.pattern, self._tail.copy("F")
        if pattern.n_tail:
            invert_in_place(tail)
            mirror_in_place(tail)
        lines, n_common, rank = (
            pattern.n_lines,
            pattern.n_factors * pattern.n_lines,
            pattern.n_factors,
        )
        # Given the tail, a site's unknowns are independent of all others, about −slopes · tail.
        slopes = self._roots.swapaxes(1, 2) @ self._panels
        with_tail = np.empty((rank + pattern.n_sites, lines, pattern.n_tail))
        with_tail[:rank] = tail.T[:n_common].reshape(rank, lines, pattern.n_tail)
        for j, slope in enumerate(slopes):
            with_tail[rank + j] = -self._through_panel(j, slope, tail.T)
        inverse = np.empty(pattern.n_values)
        blocks, links, rest = pattern.parts(inverse)
        links[:], rest[:] = (
            np.tensordot(self._rotation, with_tail[..., n_common:], 1),
            tail[n_common:, n_common:],
        )
        for part in chunks(len(pattern.first), len(with_tail) * (pattern.n_tail + 3 * lines)):
            latent = self._on_pairs(with_tail, slopes, pattern.first[part], pattern.second[part])
            blocks[..., part] = (self._rotation @ latent @ self._rotation.T).transpose(1, 2, 0)
        return inverse

    def _on_pairs(self, with_tail: Floats, slopes: Floats, first: Ints, second: Ints) -> Floats:
        """Return the (pairs, latent, latent) blocks of K⁻¹ between some pairs of lines."""
        lines, rank, sites = self.pattern.n_lines, self.pattern.n_factors, np.arange(len(slopes))
        rows, slopes = with_tail.swapaxes(0, 1)[first], slopes.swapaxes(0, 1)[second].swapaxes(1, 2)
        blocks = np.empty((len(first), len(with_tail), len(with_tail)))
        blocks[..., rank:] = -rows[..., rank * lines :] @ slopes[:, lines:]
        for k, own in enumerate(self._factors):
            blocks[..., k] = rows[np.arange(len(first)), :, own.start + second]
            blocks[..., rank:] -= rows[..., own] @ slopes[:, :lines] * self._common[:, k]
        columns = self._roots.swapaxes(1, 2)
        blocks[:, rank + sites, rank + sites] += np.einsum(
            "jnk,jnk->nj", columns[:, first], columns[:, second]
        )
        return blocks
