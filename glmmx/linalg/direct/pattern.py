"""The analysed pattern of a symmetric matrix: where each entry of its factor is stored."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmmx._guards import check_memory
from glmmx._typing import Floats, Ints
from glmmx.linalg.direct.band import Band, heights
from glmmx.linalg.direct.banding import Ending
from glmmx.linalg.direct.ordering import ADVICE, Stage, plan
from glmmx.linalg.direct.updates import Update, choose_update
from glmmx.linalg.indexing import Template, pointers, ranges


@dataclass(frozen=True)
class Round:
    """Pivot blocks that are eliminated together, and their panel of links to later unknowns."""

    size: int  # unknowns in a pivot
    count: int  # pivots
    unknowns: slice  # in elimination order: every pivot's first unknown, then the second, ...
    blocks: slice  # of the values, shaped (size, size, count)
    panel: slice  # of the values, shaped (size, entries)
    owner: Ints  # (entries,) the pivot of each entry
    panel_matrix: Template
    update: Update


class Pattern:
    """Analyse, once, the pattern of a symmetric positive definite matrix.

    Unknowns come in families of ``count`` nodes with ``size`` unknowns each, and are numbered
    family by family: the first unknown of every node, then the second, and so on. The unknowns
    of a node are all linked to each other, and to all those of a linked node.

    Parameters
    ----------
    families : sequence of (size, count)
        The shape of each family.
    first, second : (links,) arrays
        Linked nodes, numbered family by family.
    patience : float
        Raise `CrowdedError` as soon as one factorisation is seen to take more nanoseconds.
    """

    def __init__(
        self,
        families: Sequence[tuple[int, int]],
        first: Ints,
        second: Ints,
        patience: float = np.inf,
    ) -> None:
        self._patience = patience
        size, count = np.array(families, dtype=np.intp).reshape(-1, 2).T
        kinds = np.repeat(np.arange(len(count)), count)
        sizes = size[kinds]
        stages, ending = self._plan(kinds, sizes, first, second)
        remainder, self._widths = ending.nodes, ending.widths
        self.n_unknowns = int(size @ count)
        self.n_in_rounds = self.n_unknowns - int(sizes[remainder].sum())
        self.n_tail = int(sizes[remainder].sum() - self._widths.sum()) - ending.n_sparse
        self._check_memory(stages, sizes)
        self.tail = slice(self.n_unknowns - self.n_tail, self.n_unknowns)

        # The number of a node's first unknown, and the distance to its next one.
        origin = np.arange(len(kinds)) + (pointers(size * count) - pointers(count))[kinds]

        def unknowns_of(nodes: Ints) -> Ints:
            within = ranges(np.zeros_like(nodes), sizes[nodes])
            nodes = np.repeat(nodes, sizes[nodes])
            return origin[nodes] + within * count[kinds[nodes]]

        pivot_sizes = [int(sizes[stage.pivots[0]]) for stage in stages]
        leading = [
            (origin[stage.pivots] + np.arange(width)[:, None] * count[kinds[stage.pivots]]).ravel()
            for stage, width in zip(stages, pivot_sizes, strict=True)
        ]
        self.order = np.concatenate([*leading, unknowns_of(remainder)])
        self.position = np.empty_like(self.order)
        self.position[self.order] = np.arange(self.n_unknowns)
        panels = [self._panel(stage, sizes, unknowns_of(stage.neighbours)) for stage in stages]
        self.rounds = self._lay_out(pivot_sizes, panels)

    def _plan(
        self, kinds: Ints, sizes: Ints, first: Ints, second: Ints
    ) -> tuple[list[Stage], Ending]:
        return plan(kinds, sizes, first, second, self._patience)

    def _check_memory(self, stages: list[Stage], sizes: Ints) -> None:
        """Refuse a pattern if two factors, an inverse and the indices would not fit in memory."""
        stored, what = float(self.n_tail) ** 2, f"A dense block of {self.n_tail:,}"
        if len(self._widths):
            stored += float(self._widths @ heights(self._widths, self.n_tail))
            what = f"A band of {self._widths.sum() + self.n_tail:,}"
        panels = sum(int(sizes[s.pivots[0]] * sizes[s.neighbours].sum()) for s in stages)
        check_memory(3 * stored + 8.0 * panels, f"{what} crossed or related effects", ADVICE)

    def _panel(self, stage: Stage, sizes: Ints, neighbours: Ints) -> tuple[Ints, Ints, Ints]:
        """Return each pivot's number of entries, and each entry's pivot and sorted column."""
        count = len(stage.pivots)
        owner = np.repeat(np.repeat(np.arange(count), stage.counts), sizes[stage.neighbours])
        base = owner * self.n_unknowns
        columns = np.sort(base + self.position[neighbours], kind="stable") - base
        return np.bincount(owner, minlength=count), owner, columns

    def _lay_out(self, sizes: list[int], panels: list[tuple[Ints, Ints, Ints]]) -> list[Round]:
        """Assign storage, and record for each unknown how to find the entries of its column."""
        self._pivot, self._block_base, self._block_step, self._panel_base = np.zeros(
            (4, self.n_unknowns), dtype=np.intp
        )
        self._pivot[self.n_in_rounds :] = -1
        keys, places = [np.empty(0, dtype=np.intp)], []
        start = slot = n_entries = 0
        for size, (counts, owner, columns) in zip(sizes, panels, strict=True):
            count, within = len(counts), np.arange(size)[:, None]
            unknowns = slice(start, start + size * count)
            blocks = slice(slot, slot + size * size * count)
            panel = slice(blocks.stop, blocks.stop + size * len(columns))
            self._pivot[unknowns] = np.tile(start + np.arange(count), size)
            self._block_base[unknowns] = slot + np.arange(size * count)
            self._block_step[unknowns] = np.repeat(within * size * count, count)
            self._panel_base[unknowns] = np.repeat(
                panel.start + within * len(columns) - n_entries, count
            )
            keys.append((start + owner) * self.n_unknowns + columns)
            places.append((unknowns, blocks, panel))
            start, slot, n_entries = unknowns.stop, panel.stop, n_entries + len(columns)
        self._keys, self.end_of_rounds = np.concatenate(keys), slot
        self.band = Band(self._widths, self.tail, slot) if len(self._widths) else None
        self._tail_slot = slot = slot if self.band is None else self.band.end_slot
        self.n_values = slot + self.n_tail**2
        return [
            self._round(size, *panel, *place)
            for size, panel, place in zip(sizes, panels, places, strict=True)
        ]

    def _round(
        self,
        size: int,
        counts: Ints,
        owner: Ints,
        columns: Ints,
        unknowns: slice,
        blocks: slice,
        panel: slice,
    ) -> Round:
        count, n_pivots = len(counts), size * len(counts)
        panel_matrix = Template(
            pointers(np.tile(counts, size)),
            np.tile(columns - unknowns.stop, size),
            (n_pivots, self.n_unknowns - unknowns.stop),
        )
        update = choose_update(counts, columns, size, self.tail, self._locate)
        return Round(size, count, unknowns, blocks, panel, owner, panel_matrix, update)

    def slots(self, rows: Ints, columns: Ints) -> Ints:
        """Return where these entries are stored; an entry and its mirror image share a slot."""
        rows, columns = self.position[rows], self.position[columns]
        later, earlier = np.maximum(rows, columns), np.minimum(rows, columns)
        return self._locate(later.ravel(), earlier.ravel()).reshape(later.shape)

    def _locate(self, later: Ints, earlier: Ints) -> Ints:
        in_round = earlier < self.n_in_rounds
        if in_round.all():
            return self._locate_in_rounds(later, earlier)
        if not in_round.any():
            return self._locate_beyond_rounds(later, earlier)
        slots, beyond = np.empty_like(later), ~in_round
        slots[in_round] = self._locate_in_rounds(later[in_round], earlier[in_round])
        slots[beyond] = self._locate_beyond_rounds(later[beyond], earlier[beyond])
        return slots

    def _locate_beyond_rounds(self, later: Ints, earlier: Ints) -> Ints:
        slots = earlier * self.n_tail
        slots += later
        slots += self._tail_slot - self.tail.start * (self.n_tail + 1)
        if self.band is not None:
            in_band = earlier < self.tail.start
            slots[in_band] = self.band.locate(later[in_band], earlier[in_band])
        return slots

    def _locate_in_rounds(self, later: Ints, earlier: Ints) -> Ints:
        pivot = self._pivot[earlier]
        slots = self._block_base[earlier] + self._block_step[later]
        apart = np.flatnonzero(pivot != self._pivot[later])
        entry = np.searchsorted(self._keys, pivot[apart] * self.n_unknowns + later[apart])
        slots[apart] = self._panel_base[earlier[apart]] + entry
        return slots

    def tail_of(self, values: Floats) -> Floats:
        """View the dense block of an array of values, in LAPACK's order."""
        return values[self._tail_slot :][: self.n_tail**2].reshape(self.n_tail, self.n_tail).T
