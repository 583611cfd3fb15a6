"""The core: the nodes that no round takes, and where their sparse entries are stored."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glmmx._typing import Floats, Ints, Sparse
from glmmx.linalg.indexing import Template, narrowed, pointers


@dataclass(frozen=True)
class _Nodes:
    """The nodes of one size. A node's unknowns stand together."""

    size: int
    count: int
    unknowns: slice
    slots: slice

    def blocks(self, values: Floats) -> Floats:
        """View the (size, size, count) diagonal blocks, of which the lower triangles are kept."""
        return values[self.slots].reshape(self.size, self.size, self.count)

    def of(self, columns: Floats) -> Floats:
        """View their part of some columns as (count, size, columns)."""
        return columns[self.unknowns].reshape(self.count, self.size, -1)


@dataclass(frozen=True)
class Links:
    """The links between the nodes of two sizes, each from a later node to an earlier one."""

    kinds: tuple[int, int]  # the places of the two `_Nodes`
    ends: tuple[Ints, Ints]  # within those
    shape: tuple[int, int, int]
    slots: slice

    def blocks(self, values: Floats) -> Floats:
        """View the (later size, earlier size, links) blocks."""
        return values[self.slots].reshape(self.shape)


class Core:
    """The layout of a graph whose nodes are sorted by size. Its first slot is number zero."""

    def __init__(self, graph: Sparse, sizes: Ints) -> None:
        widths, self._kind, counts = np.unique(sizes, return_inverse=True, return_counts=True)
        self._widths, self._first_node = widths, pointers(counts)
        self._first_unknown, self._first_slot = (pointers(counts * widths**k) for k in (1, 2))
        self.n_unknowns = int(self._first_unknown[-1])
        self._node = np.repeat(np.arange(len(sizes)), sizes)
        self._within = np.arange(self.n_unknowns) - pointers(sizes)[self._node]
        self.nodes = [
            _Nodes(int(size), int(count), _run(self._first_unknown, k), _run(self._first_slot, k))
            for k, (size, count) in enumerate(zip(widths, counts, strict=True))
        ]
        upper = sparse.triu(graph, 1, format="coo")
        self._keys = np.sort(self._key(upper.col.astype(np.intp), upper.row.astype(np.intp)))
        self._first_link = np.searchsorted(
            self._keys, np.arange(len(widths) ** 2 + 1) * len(sizes) ** 2
        )
        entries = np.diff(self._first_link) * np.outer(widths, widths).ravel()
        self._link_slot = self._first_slot[-1] + pointers(entries)
        self.n_values = int(self._link_slot[-1])
        self.links = [self._links(int(k)) for k in np.flatnonzero(entries)]
        self._order, self._template = self._as_matrix()

    def _key(self, later: Ints, earlier: Ints) -> Ints:
        """Number pairs of nodes so that those of two sizes stand together."""
        group = self._kind[later] * len(self._widths) + self._kind[earlier]
        return (group * len(self._kind) + earlier) * len(self._kind) + later

    def _links(self, group: int) -> Links:
        count, (a, b) = len(self._kind), divmod(group, len(self._widths))
        earlier, later = np.divmod(self._keys[_run(self._first_link, group)] % count**2, count)
        ends = narrowed(later - self._first_node[a]), narrowed(earlier - self._first_node[b])
        shape = self.nodes[a].size, self.nodes[b].size, len(later)
        return Links((a, b), ends, shape, _run(self._link_slot, group))

    def _as_matrix(self) -> tuple[Ints, Template]:
        """Return the order of the links' slots in an upper triangle by compressed rows."""
        rows, columns = [np.empty(0, np.int32)], [np.empty(0, np.int32)]
        for each in self.links:
            later, earlier = (
                self.nodes[k].unknowns.start + ends * size + np.arange(size)[:, None]
                for k, ends, size in zip(each.kinds, each.ends, each.shape, strict=False)
            )
            rows.append(np.broadcast_to(earlier, each.shape).astype(np.int32).ravel())
            columns.append(np.broadcast_to(later[:, None], each.shape).astype(np.int32).ravel())
        slots, shape = np.arange(self._first_slot[-1], self.n_values), (self.n_unknowns,) * 2
        matrix = sparse.csr_array((slots, (np.concatenate(rows), np.concatenate(columns))), shape)
        return narrowed(matrix.data), Template(matrix.indptr, matrix.indices, shape)

    def triangles(self, values: Floats) -> tuple[Sparse, Sparse]:
        """Return the links above the diagonal blocks as a matrix, and its transpose."""
        return self._template.fill(values.take(self._order))

    def locate(self, later: Ints, earlier: Ints) -> Ints:
        """Return where entries are stored."""
        first, second = self._node[later], self._node[earlier]
        kind = self._kind[second]
        entry = self._within[later] * self._widths[kind] + self._within[earlier]
        slots = self._first_slot[kind] + entry * np.diff(self._first_node)[kind]
        slots += second - self._first_node[kind]
        apart = np.flatnonzero(first != second)
        keys = self._key(first[apart], second[apart])
        group = keys // len(self._kind) ** 2
        slots[apart] = (
            (self._link_slot - self._first_link)[group]
            + entry[apart] * np.diff(self._first_link)[group]
            + np.searchsorted(self._keys, keys)
        )
        return slots


def _run(starts: Ints, k: int) -> slice:
    return slice(int(starts[k]), int(starts[k + 1]))
