"""Choose the order of elimination, on a graph whose nodes are small blocks of unknowns.

Each round takes nodes that are not linked to each other, so that it can be done at once.
Rounds stop when LAPACK would do the rest faster, as one dense block or as a band.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from glmmx._guards import check_memory
from glmmx._typing import Bools, Ints, Sparse
from glmmx.linalg.direct import costs
from glmmx.linalg.direct.banding import Ending, all_dense, best_ending

_SMALL = 48  # unknowns; so few are quicker as a dense block than in rounds
_LONG = 2_000  # unknowns; fewer are quick as a dense block, so no band is sought
_FILLING = 30  # pairs of neighbours per pivot; no band is sought while rounds are lighter
_CLEAR_GAIN = 2.0  # a band must be this many times faster than a dense block, as costs are rough
_PER_PAIR = 2.5  # doubles that a round's index maps keep for each pair of neighbours
_CROWD = 100  # neighbours, with repeats; a node with more will probably end in the dense block
ADVICE = "Drop or coarsen a large crossed factor, or cut off the oldest generations of a pedigree."
# a pivot's degree exceeds the least by at most the nodes over this, to limit fill-in
_LOW_DEGREE = 12
_FILLED_COST = 4  # a round that fills the rest is last if it costs over 1/this of factoring that
_LUBY_PASSES = 3  # later passes add few nodes, which the next round can take instead
_GOLDEN_RATIO = 0.6180339887498949  # less one; its multiples are spread evenly modulo one


@dataclass(frozen=True)
class Stage:
    """The nodes of one round, all of one size, and the later nodes that each is linked to."""

    pivots: Ints
    counts: Ints  # (pivots,) number of neighbours
    neighbours: Ints  # those of the first pivot, then of the second, ...

    @classmethod
    def of(cls, panel: Sparse, nodes: Ints, chosen: Bools) -> "Stage":
        """Return the round of ``nodes[chosen]``, whose rows of the graph are ``panel``."""
        return cls(nodes[chosen], np.diff(panel.indptr), nodes[panel.indices])


class CrowdedError(Exception):
    """So many unknowns are linked to each other that a factorisation would take too long."""


def plan(
    kinds: Ints, sizes: Ints, first: Ints, second: Ints, patience: float
) -> tuple[list[Stage], Ending]:
    """Return the rounds, and what is done with the nodes that they leave.

    Parameters
    ----------
    kinds, sizes : (nodes,) arrays
        The family that each node belongs to, and its number of unknowns.
    first, second : (links,) arrays
        Linked nodes, in either order; repeats and self-links are allowed.
    patience : float
        The cost beyond which `CrowdedError` is raised.
    """
    nodes = np.arange(len(sizes))
    stages: list[Stage] = []
    if sizes.sum() <= _SMALL:
        return stages, all_dense(sizes)
    graph = adjacency(first, second, len(nodes))
    spent = all_pairs = 0.0
    banded: tuple[list[Stage], Ending] | None = None  # the best so far, costed with its rounds
    while sizes[nodes].sum() > _SMALL:
        size = sizes[nodes]
        degree = graph @ size
        chosen = _choose(graph, kinds[nodes], size, degree)
        pairs = float(degree[chosen] @ (degree[chosen] + 1.0)) / 2
        cost, pays, must_be_last = _appraise(pairs, size[chosen], int(size.sum()))
        heavy = must_be_last or not pays or pairs > _FILLING * chosen.sum()
        is_crowded = costs.dense(size[~chosen].sum()) > patience and (
            costs.dense(_n_crowded(graph, size, chosen)) > patience
        )
        if is_crowded or (heavy and size[~chosen].sum() > _LONG):
            ending = best_ending(graph, kinds[nodes], size)
            total = spent + ending.cost
            if len(ending.widths) and (banded is None or total < banded[1].cost):
                banded = stages.copy(), Ending(nodes[ending.nodes], ending.widths, total)
            if is_crowded and (banded is None or banded[1].cost > patience):
                raise CrowdedError
        if not pays:
            break
        spent, all_pairs = spent + cost, all_pairs + pairs
        if banded is not None and banded[1].cost < spent:
            return banded
        panel = graph[np.flatnonzero(chosen)]
        stages.append(Stage.of(panel, nodes, chosen))
        nodes = nodes[~chosen]
        if must_be_last or sizes[nodes].sum() <= _SMALL:
            break
        check_memory(
            _PER_PAIR * all_pairs + 2.0 * graph.nnz,
            f"Ordering the equations of {sizes.sum():,} crossed or related effects",
            ADVICE,
        )
        graph = eliminate(graph, panel, chosen)
        del panel  # it can be half as large as the graph
    dense = replace(all_dense(sizes[nodes]), nodes=nodes)
    if banded is not None and _CLEAR_GAIN * banded[1].cost < spent + dense.cost:
        return banded
    return stages, dense


def adjacency(first: Ints, second: Ints, n_nodes: int) -> Sparse:
    """Return the symmetric graph of some links, without those of a node to itself."""
    apart = first != second
    first, second = first[apart], second[apart]
    ends = np.concatenate([first, second]), np.concatenate([second, first])
    return sparse.csr_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(n_nodes, n_nodes))


def eliminate(graph: Sparse, panel: Sparse, chosen: Bools) -> Sparse:
    """Return the graph of the other nodes, with links between each chosen node's neighbours.

    ``panel`` holds the chosen nodes' rows of the graph.
    """
    rest = np.flatnonzero(~chosen)
    panel = panel[:, rest]
    graph = (graph[rest][:, rest] + panel.T @ panel).tocsr()
    graph.data = graph.indices != np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    graph.eliminate_zeros()
    return graph


def _n_crowded(graph: Sparse, sizes: Ints, chosen: Bools) -> int:
    """Count the unknowns that a round leaves with so many neighbours that they will end dense."""
    reach = graph @ np.where(chosen, np.diff(graph.indptr) - 1, 1)
    return int(sizes[~chosen & (reach > _CROWD)].sum())


def _appraise(pairs: float, pivot_sizes: Ints, n_unknowns: int) -> tuple[float, bool, bool]:
    """Return a round's cost, whether it pays, and whether all that follows it must be dense."""
    n_pivots = int(pivot_sizes.sum())
    n_rest = n_unknowns - n_pivots
    by_pairs = costs.pair_update(pairs, int(pivot_sizes[0]))
    by_panel = costs.panel_update(n_pivots, n_rest)
    saving = costs.dense(n_unknowns) - costs.dense(n_rest)
    cost = costs.ROUND + min(by_pairs, by_panel)
    filled = pairs > n_rest**2 / 2 and by_pairs > costs.dense(n_rest) / _FILLED_COST
    return cost, cost < saving, filled or by_pairs > saving or pairs > costs.MOST_PAIRS


def _choose(graph: Sparse, kinds: Ints, sizes: Ints, degree: Ints) -> Bools:
    """Take the largest family whole if it has no inner links, else nodes of low degree."""
    largest = kinds == np.bincount(kinds, sizes).argmax()
    if not (graph @ largest)[largest].any():
        return largest
    low = degree <= min(np.median(degree), len(degree) / _LOW_DEGREE + degree.min())
    low &= sizes == np.bincount(sizes[low], sizes[low]).argmax()
    return independent(graph, low, degree)


def independent(graph: Sparse, free: Bools, degree: Ints) -> Bools:
    """Choose unlinked nodes among ``free``, low degrees first (Luby). Overwrites ``free``."""
    scatter = (np.arange(len(free)) * _GOLDEN_RATIO) % 1  # breaks ties along chains
    chosen = np.zeros(len(free), dtype=bool)
    for _ in range(_LUBY_PASSES):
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
