"""The sparse part of Henderson's matrix, C = Λ'Z'WZΛ + Q, for standardised effects.

Its pattern is analysed once. Afterwards the cross-products Z'WZ, and the inverse of C, travel
as lists with one array for each pair of blocks.
"""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glmmx._typing import Floats, Ints, Sparse
from glmmx.covariance import Covariances
from glmmx.design.block import Block, split_effects
from glmmx.design.tables import DIAGONAL, CrossTable, Links
from glmmx.exceptions import ModelError
from glmmx.linalg import (
    AnyFactor,
    CrowdedError,
    Factor,
    IterativeFactor,
    IterativePattern,
    Pattern,
    Probes,
    ReducedFactor,
    SiteFactor,
    SitePattern,
)
from glmmx.linalg.direct.dense import EPSILON
from glmmx.linalg.direct.ordering import ADVICE
from glmmx.linalg.indexing import narrowed, with_values

_RowScales = Sequence[Floats | None]

# least SD of related effects, over a row's, that conjugate gradients resolve
FAINTEST_EFFECT = 1e-4
_LARGEST_KRONECKER = 36  # up to here, one pass over the blocks beats two with fewer products


class _Store(NamedTuple):
    """An analysed pattern, with the slots of each table and of each prior."""

    pattern: Pattern | SitePattern
    slots: list[Ints]
    priors: list[tuple[Ints, Floats | float]]
    by_site: int | None  # the block that a `SitePattern` takes site by site


class Equations:
    """Assemble, factor and invert C for some blocks, and multiply by their Z.

    Parameters
    ----------
    blocks : sequence of Block
    links : Links
    hidden : Block, optional
        Unknowns that make the residual's inverse sparse. They have the index −1, so their loading
        and row scales come last in a list. No vector of unknowns includes them.
    smaller : Equations, optional
        The equations of the first blocks alone, whose tables are reused.
    n_factors : sequence of int or None, optional
        For each of the first blocks, the number of common factors given which its effects are
        independent, if there is such a number.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        links: Links,
        hidden: Block | None = None,
        smaller: "Equations | None" = None,
        n_factors: Sequence[int | None] = (),
    ) -> None:
        self.blocks = tuple(blocks)
        self.links = links
        self.hidden = hidden
        self._all = (*blocks, hidden) if hidden else self.blocks
        order = list(range(len(blocks)))
        if hidden:
            order.insert(len(smaller.blocks if smaller else blocks), -1)
        self.pairs = [(k, j) for place, k in enumerate(order) for j in order[: place + 1]]
        known = smaller.tables if smaller else []
        self.tables: list[CrossTable] = [
            *known,
            *(CrossTable(self._all[k], self._all[j], links) for k, j in self.pairs[len(known) :]),
        ]
        self._starts = np.cumsum([0] + [block.n_unknowns for block in blocks]).tolist()
        self.n_unknowns = self._starts[-1]  # where the hidden ones start
        all_scalar = all(block.size == 1 for block in blocks)
        self._scalar_counts = [block.n_levels for block in blocks] if all_scalar else []
        self._n_factors = n_factors
        #: The random probes of the iterative solver; None for the direct one.
        self.probes: Probes | None = smaller.probes if smaller else None
        self._stores: dict[bool, _Store] = {}  # by solver; shared with `with_probes`
        self._too_little: list[float] = []  # time limits that a direct factor has exceeded
        #: The rounding error that a nearly singular relationship matrix brings to a likelihood.
        self.prior_rounding = EPSILON * sum(
            b.size * b.relationship.precision.diagonal().sum() for b in blocks if b.relationship
        )
        self.prior_log_det = sum(b.size * b.relationship.log_det for b in blocks if b.relationship)

    def with_probes(self, probes: Probes | None) -> "Equations":
        """Return the same equations for the iterative solver, or with None for the direct one."""
        other = copy.copy(self)
        other.probes = probes
        return other

    @property
    def pattern(self) -> Pattern | SitePattern:
        """The pattern for the solver in use, which is analysed when first needed."""
        return self._store.pattern

    @property
    def _store(self) -> _Store:
        if (is_iterative := self.probes is not None) not in self._stores:
            self._stores[is_iterative] = (
                self._stored(IterativePattern(*self._graph(), self._related))
                if is_iterative
                else self._direct(np.inf)
            )
        return self._stores[is_iterative]

    @property
    def _related(self) -> list[int]:
        return [k for k, block in enumerate(self.blocks) if block.relationship is not None]

    @property
    def n_links(self) -> int:
        """The number of entries in C's lower triangle, roughly."""
        related = (b.size * b.relationship.precision.nnz for b in self._all if b.relationship)
        return sum(t.shape[0] * t.shape[1] * t.n_pairs for t in self.tables) + sum(related) // 2

    def is_quick_to_factor(self, patience: float) -> bool:
        """Say whether a direct factor fits in memory, and takes under so many nanoseconds."""
        if False not in self._stores and patience > max(self._too_little, default=0.0):
            try:
                self._stores[False] = self._direct(patience)
            except (CrowdedError, ModelError):
                self._too_little.append(patience)
        return False in self._stores

    def _direct(self, patience: float) -> _Store:
        """Analyse for the direct solver: site by site if a densely related term allows it."""
        for k, (block, rank) in enumerate(zip(self.blocks, self._n_factors, strict=False)):
            related, table = block.relationship, self.tables[self.pairs.index((k, k))]
            if rank is None or related is None or 2 * related.precision.nnz < block.n_levels**2:
                continue
            own, total = slice(*self._starts[k : k + 2]), sum(each.n_unknowns for each in self._all)
            pairs = table.left_levels, table.right_levels
            pattern = SitePattern(own, total, rank, related.precision, related.log_det, *pairs)
            if pattern.is_worthwhile and table.is_diagonal():
                pattern.check_memory(ADVICE)
                return self._stored(pattern, k)
        return self._stored(Pattern(*self._graph(), patience))

    def _stored(self, pattern: Pattern | SitePattern, by_site: int | None = None) -> _Store:
        slots = [narrowed(pattern.slots(*entries)) for entries in self._entries()]
        with_prior = (k for k, j in self.pairs if k == j != by_site and not self._all[k].flat)
        return _Store(
            pattern, slots, [self._prior_entries(pattern, k) for k in with_prior], by_site
        )

    def _graph(self) -> tuple[list[tuple[int, int]], Ints, Ints]:
        """Return the families of nodes, and both ends of each link."""
        nodes = np.cumsum([0] + [block.n_levels for block in self.blocks])  # the last is hidden's
        first, second = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
        for (k, j), table in zip(self.pairs, self.tables, strict=True):
            first.append(nodes[k] + table.left_levels)
            second.append(nodes[j] + table.right_levels)
        for k, block in enumerate(self.blocks):
            if block.relationship is not None:
                first.append(nodes[k] + block.relationship.lower_triangle[0])
                second.append(nodes[k] + block.relationship.lower_triangle[1])
        families = [(block.size, block.n_levels) for block in self._all]
        return families, np.concatenate(first), np.concatenate(second)

    def _unknowns(self, k: int, levels: Ints) -> Ints:
        block = self._all[k]
        return self._starts[k] + np.arange(block.size)[:, None] * block.n_levels + levels

    def _entries(self) -> Iterator[tuple[Ints, Ints]]:
        """Yield the rows and columns in C of each table, as (size, size, pairs) arrays."""
        for (k, j), table in zip(self.pairs, self.tables, strict=True):
            left = self._unknowns(k, table.left_levels)
            right = self._unknowns(j, table.right_levels)
            rows, columns = np.broadcast_arrays(left[:, None], right)
            yield rows, columns

    def _prior_entries(self, pattern: Pattern | SitePattern, k: int) -> tuple[Ints, Floats | float]:
        related = self._all[k].relationship
        levels = np.arange(self._all[k].n_levels)
        rows, columns, values = related.lower_triangle if related else (levels, levels, 1.0)
        return narrowed(pattern.slots(self._unknowns(k, rows), self._unknowns(k, columns))), values

    def split(self, vectors: Floats) -> list[Floats]:
        """View a vector of unknowns, or columns of them, as the effects of each block."""
        return split_effects(self.blocks, vectors)

    def load(self, vectors: Floats, loadings: Sequence[Floats], *, back: bool = False) -> Floats:
        """Multiply each level's effects by its block's Λ, or by Λ' if ``back``."""
        if self._scalar_counts:
            factors = [loading[0, 0] for loading in loadings[: len(self.blocks)]]
            return (vectors.T * np.array(factors).repeat(self._scalar_counts)).T
        loaded = np.empty(vectors.shape)
        for start, block, loading in zip(self._starts, self.blocks, loadings, strict=False):
            own = slice(start, start + block.n_unknowns)
            np.matmul(
                loading.T if back else loading,
                vectors[own].reshape(block.size, -1),
                out=loaded[own].reshape(block.size, -1),
            )
        return loaded

    def contributions(self, vectors: Floats, scales: _RowScales) -> list[Floats]:
        """Return Z b, block by block."""
        parts = zip(self.blocks, self.split(vectors), scales, strict=False)
        return [block.multiply(effects, scale) for block, effects, scale in parts]

    def predictor(self, vectors: Floats, scales: _RowScales) -> Floats:
        """Return Z b, for at least one block."""
        if all(scale is None for scale in scales[: len(self.blocks)]):
            return self._matrix @ vectors
        parts = self.contributions(vectors, scales)
        return sum(parts[1:], parts[0])

    @cached_property
    def _transpose(self) -> Sparse:
        parts = [block.transpose for block in self.blocks]
        return parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")

    @cached_property
    def _matrix(self) -> Sparse:
        return self._transpose.T

    def gather(self, columns: Floats, scales: _RowScales) -> Floats:
        """Return Z' columns."""
        if self.blocks and all(scale is None for scale in scales[: len(self.blocks)]):
            return self._transpose @ columns
        gathered = np.empty((self.n_unknowns, *columns.shape[1:]))
        for block, part, scale in zip(self.blocks, self.split(gathered), scales, strict=False):
            part[:] = block.gather(columns, scale)
        return gathered

    def times_precision(self, vectors: Floats) -> Floats:
        """Return Q vectors."""
        if not any(block.flat or block.relationship for block in self.blocks):
            return vectors
        parts = zip(self.blocks, self.split(vectors), strict=True)
        return np.concatenate(
            [b.times_precision(u).reshape(b.n_unknowns, *vectors.shape[1:]) for b, u in parts]
        )

    def _scaled(self, by_link: Floats, pair: tuple[int, int], scales: _RowScales) -> Floats:
        for k, rows in zip(pair, self.links, strict=True):
            if (scale := scales[k]) is not None:
                # A link may reach a row without data, which no term has an entry in.
                own = scale[rows] if self.hidden is None else scale.take(rows, mode="clip")
                by_link = by_link * own
        return by_link

    def cross(self, weights: Floats, scales: _RowScales) -> list[Floats]:
        """Return Z'WZ, given W by links."""
        return [
            table.cross(self._scaled(weights, pair, scales))
            for pair, table in zip(self.pairs, self.tables, strict=True)
        ]

    @cached_property
    def _whole_pattern(self) -> Sparse:
        rows, columns = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
        for (k, j), (left, right) in zip(self.pairs, self._entries(), strict=True):
            if min(k, j) < 0:
                continue
            rows.append(left.ravel())
            columns.append(right.ravel())
            if k != j:  # and the mirror image
                rows.append(right.ravel())
                columns.append(left.ravel())
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.coo_array((np.empty(len(places[0])), places), shape=(self.n_unknowns,) * 2)

    def as_matrix(self, cross: Sequence[Floats]) -> Sparse:
        """Return the tables of all but the hidden unknowns as one symmetric sparse matrix."""
        parts = [np.empty(0)]
        for (k, j), blocks in zip(self.pairs, cross, strict=True):
            if min(k, j) >= 0:
                parts += [blocks.ravel()] * (1 if k == j else 2)
        return with_values(self._whole_pattern, np.concatenate(parts))

    def factor(
        self,
        cross: Sequence[Floats],
        loadings: Sequence[Floats],
        covariances: Covariances | None = None,
    ) -> AnyFactor:
        """Factor C. The loadings are those of the ``covariances``, or a multiple."""
        pattern, slots, priors, by_site = self._store
        values, given = np.zeros(pattern.n_values), loadings
        if by_site is not None:
            loadings = [np.eye(len(a)) if k == by_site else a for k, a in enumerate(given)]
        for (k, j), blocks, own in zip(self.pairs, cross, slots, strict=False):
            values[own] = _both_sides(loadings[k].T, blocks, loadings[j].T)
        faintest = self._faintest(values) if self.probes else 1.0
        for own, entries in priors:
            values[own] += entries
        if isinstance(pattern, SitePattern):
            assert covariances is not None
            assert by_site is not None
            rotation = covariances.rotation(by_site)
            return SiteFactor(pattern, values, given[by_site], rotation, self.n_unknowns)
        if isinstance(pattern, IterativePattern):
            assert self.probes is not None
            return IterativeFactor(pattern, values, self.n_unknowns, self.probes, faintest)
        if self.hidden:
            return ReducedFactor(pattern, values, self.n_unknowns)
        return Factor(pattern, values)

    def _faintest(self, values: Floats) -> float:
        """Return the least ratio of data to prior precision among related effects, as an SD ≤ 1."""
        squares = [np.ones(1)]
        for k in self._related:
            own = np.einsum("aan->an", self._store.slots[self.pairs.index((k, k))])
            squares.append(np.abs(values[own]).sum(axis=1) / self.blocks[k].n_levels)
        return max(float(np.sqrt(np.concatenate(squares).min())), FAINTEST_EFFECT / 10)

    def on_tables(self, inverse: Floats) -> list[Floats]:
        """Return the blocks of a selected inverse at the positions of the cross-products."""
        return [inverse.take(slots) for slots in self._store.slots]

    def on_levels(self, inverse: Floats, k: int) -> Floats:
        """Return the (size, size, levels) diagonal blocks of a selected inverse."""
        return inverse.take(self.pattern.slots(*self._own_entries(k)))

    def _own_entries(self, k: int) -> tuple[Ints, Ints]:
        unknowns = self._unknowns(k, np.arange(self.blocks[k].n_levels))
        rows, columns = np.broadcast_arrays(unknowns[:, None], unknowns)
        return rows, columns

    def entries_met(self) -> tuple[Ints, Ints, Ints]:
        """Return the rows, columns and slots of the effects that share a row or a level."""
        tables = zip(self.pairs, self._entries(), self._store.slots, strict=True)
        parts = [(*places, slots) for pair, places, slots in tables if min(pair) >= 0]
        own = map(self._own_entries, range(len(self.blocks)))
        parts += [(*places, self.pattern.slots(*places)) for places in own]
        rows, columns, slots = (
            np.concatenate(each, axis=None) for each in zip(*parts, strict=True)
        )
        return rows, columns, slots

    def contract(self, cross: Sequence[Floats], moments: Sequence[Floats]) -> list[Floats]:
        """Return, for each table, the sum over pairs of ``cross[a, b] * moments[c, e]``."""
        sums = []
        for table, blocks, other in zip(self.tables, cross, moments, strict=False):
            flat = table.shape[0] * table.shape[1], table.n_pairs
            sums.append((blocks.reshape(flat) @ other.reshape(flat).T).reshape(table.shape * 2))
        return sums

    def log_det_slopes(
        self, cross: Sequence[Floats], inverse: Sequence[Floats], loadings: Sequence[Floats]
    ) -> list[Floats]:
        """Return half the derivative of log det C in each Λ."""
        slopes = [np.zeros((block.size, block.size)) for block in self._all]
        for (k, j), blocks, moments in zip(self.pairs, cross, inverse, strict=False):
            slopes[k] += _slope(blocks, moments, loadings[j])
            if k != j:
                slopes[j] += _slope(blocks.swapaxes(0, 1), moments.swapaxes(0, 1), loadings[k])
        return slopes

    def spread(
        self, inverse: Sequence[Floats], loadings: Sequence[Floats], scales: _RowScales
    ) -> list[Floats]:
        """Return ZΛC⁻¹Λ'Z' by links, for each pair of blocks."""
        return [
            self._scaled(table.spread(_both_sides(loadings[k], s, loadings[j])), (k, j), scales)
            for (k, j), table, s in zip(self.pairs, self.tables, inverse, strict=True)
        ]

    def total(self, spread: Sequence[Floats], *, with_hidden: bool = True) -> Floats | float:
        """Add up the parts of `spread`. Valid only in a trace with a symmetric matrix."""
        parts = zip(self.pairs, spread, strict=True)
        return sum(
            part if k == j else 2 * part for (k, j), part in parts if with_hidden or min(k, j) >= 0
        )

    def share(self, spread: Sequence[Floats], weights: Floats, k: int) -> Floats:
        """Return block k's share in the diagonal of ZΛC⁻¹Λ'Z'W."""
        n_rows = self._all[k].n_rows
        share = np.zeros(n_rows)
        for pair, part in zip(self.pairs, spread, strict=True):
            if k in pair:
                rows, by_link = self.links[pair.index(k)], weights * part
                is_diagonal = self.links is DIAGONAL
                share += by_link if is_diagonal else np.bincount(rows, by_link, n_rows)[:n_rows]
        return share


def _slope(blocks: Floats, moments: Floats, loading: Floats) -> Floats:
    """Return the sum over pairs of ``block @ loading @ moment.T``."""
    if loading.size == 1:
        return loading[0, 0] * (blocks[:, 0] @ moments[:, 0].T)
    return (loading.T @ blocks).reshape(len(blocks), -1) @ moments.reshape(len(moments), -1).T


def _both_sides(left: Floats, blocks: Floats, right: Floats) -> Floats:
    """Return ``left @ block @ right.T`` for each of the (size, size, pairs) blocks."""
    size = len(left) * len(right)
    if size == 1:
        return left[0, 0] * right[0, 0] * blocks
    if size > _LARGEST_KRONECKER:
        return (left @ (right @ blocks).reshape(len(left), -1)).reshape(blocks.shape)
    kronecker = (left[:, None, :, None] * right[None, :, None, :]).reshape(size, size)
    return (kronecker @ blocks.reshape(size, -1)).reshape(blocks.shape)
