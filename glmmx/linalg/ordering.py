"""Choose the order of elimination, on a graph whose nodes are small blocks of unknowns.

Each round takes nodes that are not linked to each other, so that it can be done at once.
Rounds stop when LAPACK would do the rest faster.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glmmx._typing import Bools, Ints, Sparse
from glmmx.linalg import costs

_SMALL = 48  # unknowns that are never worth a round


@dataclass(frozen=True)
class Stage:
    """The nodes of one round, all of one size, and the later nodes that each is linked to."""

    pivots: Ints
    counts: Ints  # (pivots,) number of neighbours
    neighbours: Ints  # those of the first pivot, then of the second, ...


def plan(kinds: Ints, sizes: Ints, first: Ints, second: Ints) -> tuple[list[Stage], Ints]:
    """Return the rounds, and the nodes that are left for the dense factorisation.

    Parameters
    ----------
    kinds, sizes : (nodes,) arrays
        The family that each node belongs to, and its number of unknowns.
    first, second : (links,) arrays
        Linked nodes, in either order; repeats and self-links are allowed.
    """
    nodes = np.arange(len(sizes))
    stages: list[Stage] = []
    if sizes.sum() <= _SMALL:
        return stages, nodes
    graph = _adjacency(first, second, len(nodes))
    while sizes[nodes].sum() > _SMALL:
        size = sizes[nodes]
        degree = graph @ size
        chosen = _choose(graph, kinds[nodes], size, degree)
        pairs = float(degree[chosen] @ (degree[chosen] + 1.0)) / 2
        pays, must_be_last = _appraise(pairs, size[chosen], int(size.sum()))
        if not pays:
            break
        panel = graph[np.flatnonzero(chosen)]
        stages.append(Stage(nodes[chosen], np.diff(panel.indptr), nodes[panel.indices]))
        rest = np.flatnonzero(~chosen)
        nodes = nodes[rest]
        if must_be_last or sizes[nodes].sum() <= _SMALL:
            break
        panel = panel[:, rest]
        graph = _without_diagonal(graph[rest][:, rest] + panel.T @ panel)
    return stages, nodes


def _adjacency(first: Ints, second: Ints, n_nodes: int) -> Sparse:
    apart = first != second
    first, second = first[apart], second[apart]
    ends = np.concatenate([first, second]), np.concatenate([second, first])
    return sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(n_nodes, n_nodes))


def _without_diagonal(graph: Sparse) -> Sparse:
    graph = graph.tocsr()
    graph.data = graph.indices != np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    graph.eliminate_zeros()
    return graph


def _appraise(pairs: float, pivot_sizes: Ints, n_unknowns: int) -> tuple[bool, bool]:
    """Say whether a round pays, and whether all that follows it must be dense."""
    n_pivots = int(pivot_sizes.sum())
    n_rest = n_unknowns - n_pivots
    by_pairs = costs.pair_update(pairs, int(pivot_sizes[0]))
    by_panel = costs.panel_update(n_pivots, n_rest)
    saving = costs.dense(n_unknowns) - costs.dense(n_rest)
    pays = costs.ROUND + min(by_pairs, by_panel) < saving
    filled = pairs > n_rest**2 / 2 and by_pairs > costs.dense(n_rest) / 4
    return pays, filled or by_pairs > saving or pairs > costs.MOST_PAIRS


def _choose(graph: Sparse, kinds: Ints, sizes: Ints, degree: Ints) -> Bools:
    """Take the largest family whole if it has no inner links, else nodes of low degree."""
    largest = kinds == np.bincount(kinds, sizes).argmax()
    if not (graph @ largest)[largest].any():
        return largest
    low = degree <= min(np.median(degree), len(degree) / 12 + degree.min())
    low &= sizes == np.bincount(sizes[low], sizes[low]).argmax()
    return _independent(graph, low, degree)


def _independent(graph: Sparse, free: Bools, degree: Ints) -> Bools:
    """Luby's method: take each free node that ranks before all its free neighbours."""
    scatter = (np.arange(len(free)) * 0.6180339887498949) % 1  # breaks ties along chains
    chosen = np.zeros(len(free), dtype=bool)
    for _ in range(3):
        candidates = np.flatnonzero(free)
        links = graph[candidates]
        rank = np.where(free, degree + scatter, np.inf)
        owner = np.repeat(candidates, np.diff(links.indptr))
        winners = free.copy()
        winners[owner[rank[links.indices] <= rank[owner]]] = False
        chosen |= winners
        free &= ~winners
        free[links.indices[winners[owner]]] = False
    return chosen
