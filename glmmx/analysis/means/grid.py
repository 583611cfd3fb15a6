"""The reference grid: rows of X, averaged over the variables that the means are not for."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._guards import check_memory
from glmmx._messages import first_few
from glmmx._typing import Floats, Sparse
from glmmx.analysis.means.variables import Variables
from glmmx.analysis.means.weighting import CELL, WEIGHT, Nests, Weighting, find_nests
from glmmx.formula.data.levels import match_levels
from glmmx.formula.matrices.coding import WIDE_TERM
from glmmx.linalg.indexing import chunks
from glmmx.specification import Specification

_MOST_LISTED = 6  # values of one variable, in a note


@dataclass(frozen=True)
class Grid:
    """One averaged row for each combination of some variables; the last one varies fastest."""

    index: pd.Index
    fixed: Sparse  # over all the user's columns; the rows are there once for each predictor
    offset: Floats
    weighting: Weighting


def reference_grid(
    spec: Specification, variables: Variables, focus: Sequence[str], *, is_proportional: bool
) -> Grid:
    """Return the grid of all combinations; or if that needs empty cells, the one that nests."""
    levels, frequencies = variables.training_levels(), spec.records.frequencies
    kept = {k: match_levels(variables.values[k], own)[codes] for k, (codes, own) in levels.items()}
    # A covariate of two values may be set to others, and is then no factor.
    kept = {
        k: each
        for k, each in kept.items()
        if len(np.unique(each[each >= 0])) == len(variables.values[k])
    }
    sizes = {name: len(each) for name, each in variables.values.items()}
    parts = (
        sizes,
        pd.DataFrame(kept),
        np.ones(spec.n_rows) if frequencies is None else frequencies,
        focus,
        is_proportional,
    )
    nests: Nests = {}
    if spec.dropped:
        nests = find_nests({k: levels[k][0] for k in kept}, set(variables.by_term.values()))
    n_cells = math.prod(sizes[name] for name in focus)
    check_memory(
        40.0 * n_cells * spec.stacking.count, f"{n_cells:,} means", "Choose some with at=."
    )
    crossed = averaged(spec, variables, Weighting(*parts, {}))
    if not nests or spec.design.fixed.estimable(crossed.fixed).all():
        return crossed
    return averaged(spec, variables, Weighting(*parts, nests))


def averaged(spec: Specification, variables: Variables, weighting: Weighting) -> Grid:
    """Average each term over its own variables, so that the whole grid is never formed."""
    columns, zero, cells = spec.matrices.fixed, spec.matrices.zero, weighting.cells

    def others(names: frozenset[str]) -> frozenset[str]:
        return frozenset(n for n in names - {*weighting.focus} if weighting.sizes[n] > 1)

    terms: dict[frozenset[str], Floats] = defaultdict(lambda: np.zeros(len(columns.names)))
    for term, names in variables.by_term.items():
        terms[others(names)][columns.terms[term]] = 1.0
    of_offset, offset = others(variables.in_offset), np.zeros((2, len(cells)))
    fixed = sparse.csr_array((len(cells), len(columns.names)))
    for names in dict.fromkeys([*terms, of_offset]):
        blocks, parts = weighting.blocks(sorted(names)), []
        width = math.prod(map(len, blocks)) * min(len(columns.names), 2 * WIDE_TERM)
        for part in chunks(len(cells), width):
            rows = weighting.combinations(part, blocks)
            matrices = variables.evaluate(rows)
            means = sparse.csr_array((rows[WEIGHT], (rows[CELL], np.arange(len(rows)))))
            parts.append(sparse.csr_array(means @ matrices.fixed.values))
            if names == of_offset:
                offset[0, part] = means @ matrices.offset
                offset[1, part] = means @ matrices.zero.offset if matrices.zero else 0.0
        # The columns of genetic groups come last, and stay zero.
        own = sparse.csr_array(sparse.diags(terms[names]))[: parts[0].shape[1]]
        fixed = sparse.csr_array(fixed + sparse.vstack(parts) @ own)
    return Grid(
        _labels(variables, cells),
        spec.stacking.fixed(fixed, zero.first_column if zero else None),
        offset.ravel() if zero else np.tile(offset[0], spec.stacking.count),
        weighting,
    )


def _labels(variables: Variables, cells: pd.DataFrame) -> pd.Index:
    arrays = [variables.values[name].take(cells[name]).rename(name) for name in cells]
    if len(arrays) > 1:
        return pd.MultiIndex.from_arrays(arrays)
    return arrays[0] if arrays else pd.Index(["overall"])


def label(level: object) -> str:
    """Spell a level, or a combination of levels."""
    parts = level if isinstance(level, tuple) else (level,)
    return " ".join(f"{each:.10g}" if isinstance(each, float) else str(each) for each in parts)


def describe(spec: Specification, variables: Variables, grid: Grid, part: str | None) -> list[str]:
    """Say what was averaged over, and what was held at which value."""
    weighting, over, held = grid.weighting, [], []
    left_out = {*weighting.focus, *(_only_in_mean(spec, variables) if part == "zero" else ())}
    for name in (each for each in variables.read if each not in left_out):
        values = [f"{v:.5g}" if isinstance(v, float) else str(v) for v in variables.values[name]]
        if len(values) == 1:
            held.append(f"{name} = {values[0]}" + " (its mean)" * (name not in variables.chosen))
        else:
            over.append(f"{name} ({first_few(values, _MOST_LISTED, str)})")
    counted = "rows" if spec.records.frequencies is None else "records"
    weights = (
        f"weights in proportion to the {counted}" if weighting.is_proportional else "equal weights"
    )
    lines = [f"Averaged with {weights} over: {'; '.join(over)}."] * bool(over)
    nested = (f"{inner} in {' and '.join(outer)}" for inner, outer in weighting.nests.items())
    lines += [f"Nested: {'; '.join(nested)}."] * bool(weighting.nests)
    lines += [f"Held: {'; '.join(held)}."] * bool(held)
    own = grid.offset[-len(grid.index) :] if part == "zero" else grid.offset[: len(grid.index)]
    if own.any() or (variables.in_offset and part != "zero"):
        low, high = f"{own.min():.5g}", f"{own.max():.5g}"
        lines.append(f"Offset: {low}." if low == high else f"Offset: from {low} to {high}.")
    if spec.terms and not spec.problem.is_linear:
        lines.append("Random effects are zero, as in a typical group.")
    return lines


def _only_in_mean(spec: Specification, variables: Variables) -> set[str]:
    """Return the variables on which the zero part does not depend."""
    terms, inputs = spec.of_part("zero").fixed_terms, variables.recipe.fixed_inputs()
    in_offset = inputs.uses.columns(variables.recipe.parsed.parts[-1].offsets)
    return set(variables.read).difference(in_offset, *(variables.by_term[each] for each in terms))
