"""The pattern of the iterative solver: exact rounds while they are light, and a sparse core."""

from collections.abc import Sequence

import numpy as np

from glmmx._guards import check_memory
from glmmx._typing import Ints, Sparse
from glmmx.linalg.direct.banding import Ending
from glmmx.linalg.direct.ordering import ADVICE, Stage, adjacency, eliminate, independent
from glmmx.linalg.direct.pattern import Pattern
from glmmx.linalg.iterative.core import Core

# Eliminating a node removes its Monte Carlo error, but links all its neighbours to each other.
_MOST_NEIGHBOURS = 8
_MOST_PAIRS = 4e7  # in all rounds; their index maps then take 1 GB
_LEAST_SHARE = 0.02  # of the nodes; a smaller round does not repay its analysis
_NUMBERS_PER_LINK = 12  # in the indices, two factors and an inverse


class IterativePattern(Pattern):
    """A `Pattern` that ends in a sparse `Core`, which nothing fills in.

    The nodes of the ``related`` families stay linked when their variance vanishes. An entry between
    such an unknown and another then vanishes too, but the noise of a probe on both would not. So
    each of their effects is probed apart.

    Attributes
    ----------
    classes : (unknowns of the core,) array
        Those of one class are probed together.
    """

    def __init__(
        self,
        families: Sequence[tuple[int, int]],
        first: Ints,
        second: Ints,
        related: Sequence[int] = (),
    ) -> None:
        super().__init__(families, first, second)
        self.n_values += self.core.n_values
        size, count = np.array(families, dtype=np.intp).reshape(-1, 2).T
        is_related = np.isin(np.arange(len(size)), related)
        is_other = ~is_related.repeat(count)
        others_meet = (is_other[first] & is_other[second] & (first != second)).any()
        own = is_related.repeat(size) & (others_meet or size[is_related].sum() > 1)
        by_unknown = (np.cumsum(own) * own).repeat(count.repeat(size))
        self.classes = np.unique(by_unknown[self.order[self.n_in_rounds :]], return_inverse=True)[1]
        self.n_classes = int(self.classes.max(initial=0)) + 1

    def _plan(
        self, kinds: Ints, sizes: Ints, first: Ints, second: Ints
    ) -> tuple[list[Stage], Ending]:
        stages, nodes, graph = _light_rounds(adjacency(first, second, len(sizes)), sizes)
        n_links = float(sizes[nodes] @ (graph @ sizes[nodes])) / 2
        check_memory(
            _NUMBERS_PER_LINK * n_links, f"The {n_links:,.0f} links between effects", ADVICE
        )
        if (np.diff(sizes[nodes]) < 0).any():
            order = np.argsort(sizes[nodes], kind="stable")
            nodes, graph = nodes[order], graph[order][:, order]
        self.core = Core(graph, sizes[nodes])
        return stages, Ending(nodes, np.empty(0, np.intp), 0.0, self.core.n_unknowns)

    def _locate_beyond_rounds(self, later: Ints, earlier: Ints) -> Ints:
        start = self.n_in_rounds
        return self.end_of_rounds + self.core.locate(later - start, earlier - start)


def _light_rounds(graph: Sparse, sizes: Ints) -> tuple[list[Stage], Ints, Sparse]:
    """Return the rounds, the nodes that they leave, and the links between those."""
    nodes, stages, room = np.arange(len(sizes)), [], _MOST_PAIRS
    while len(nodes):
        size, degree = sizes[nodes], np.diff(graph.indptr)
        if not (light := degree <= _MOST_NEIGHBOURS).any():
            break
        light &= degree <= max(np.median(degree[light]), _MOST_NEIGHBOURS / 2)
        light &= size == np.bincount(size[light], size[light]).argmax()
        chosen = independent(graph, light, degree)
        widths = (graph @ size)[chosen]
        room -= widths @ (widths + 1.0) / 2
        if room < 0 or chosen.sum() < _LEAST_SHARE * len(nodes):
            break
        panel = graph[np.flatnonzero(chosen)]
        stages.append(Stage.of(panel, nodes, chosen))
        nodes, graph = nodes[~chosen], eliminate(graph, panel, chosen)
    return stages, nodes, graph
