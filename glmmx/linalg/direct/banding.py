"""Order a long, thin graph as a band of blocks. Widely linked families go to a dense tail."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from glmmx._typing import Ints, Sparse
from glmmx.linalg.direct import costs
from glmmx.linalg.direct.band import heights
from glmmx.linalg.indexing import pointers

_NARROWEST = 64  # nodes in a block; with fewer, the interpreter takes longer than BLAS
_FULLEST = 0.1  # of all possible links; a fuller graph has no thin band, and is slow to search


@dataclass(frozen=True)
class Ending:
    """How the nodes that no round takes are eliminated."""

    nodes: Ints  # those of the band in their order, and then those of the dense tail
    widths: Ints  # unknowns in each block of the band, which may have none
    cost: float
    n_sparse: int = 0  # unknowns left to the iterative solver, which has no band or tail


def all_dense(sizes: Ints) -> Ending:
    """Return the ending with no band."""
    return Ending(np.arange(len(sizes)), np.empty(0, np.intp), costs.dense(int(sizes.sum())))


def best_ending(graph: Sparse, kinds: Ints, sizes: Ints) -> Ending:
    """Try bands with no family in the tail, with the smallest, the two smallest, and so on."""
    best = all_dense(sizes)
    if graph.nnz > _FULLEST * len(sizes) ** 2:
        return best
    in_tail = np.zeros(len(sizes), dtype=bool)
    totals = np.bincount(kinds, sizes)
    for kind in np.argsort(totals)[np.count_nonzero(totals == 0) :]:
        n_tail, inside = int(sizes[in_tail].sum()), np.flatnonzero(~in_tail)
        if costs.dense(n_tail) >= best.cost:
            break
        order, cuts = _blocks(graph[inside][:, inside] if n_tail else graph)
        widths = np.diff(pointers(sizes[inside[order]])[cuts])
        cost = costs.band(widths, heights(widths, n_tail)) + costs.dense(n_tail)
        if cost < best.cost:
            best = Ending(np.append(inside[order], np.flatnonzero(in_tail)), widths, cost)
        in_tail |= kinds == kind
    return best


def _blocks(graph: Sparse) -> tuple[Ints, list[int]]:
    """Order the nodes, and cut them into runs that are linked only to the next run."""
    order = _breadth_first(graph)
    position = np.argsort(order)
    reach, linked = position.copy(), np.diff(graph.indptr) > 0
    furthest = np.maximum.reduceat(position[graph.indices], graph.indptr[:-1][linked])
    reach[linked] = np.maximum(reach[linked], furthest)
    needed = np.append(0, np.maximum.accumulate(reach[order]) + 1)  # by the nodes before a cut
    cuts = [0]
    while cuts[-1] < len(order):
        cuts.append(min(len(order), max(int(needed[cuts[-1]]), cuts[-1] + _NARROWEST)))
    return order, cuts


def _breadth_first(graph: Sparse) -> Ints:
    parts = np.ones(graph.nnz), graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    links = sparse.csr_matrix(parts, shape=graph.shape)
    order = csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
    # A search from the middle of the graph doubles the width, so search again from where it ended.
    part = csgraph.connected_components(links, connection="strong")[1]
    in_largest = part[order] == np.bincount(part).argmax()
    again = csgraph.breadth_first_order(links, order[in_largest][0], return_predecessors=False)
    return np.append(order[~in_largest], again).astype(np.intp)
