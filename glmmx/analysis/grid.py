"""The reference grid: rows of X, averaged with equal weights over the other factors."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._guards import check_choice, check_memory
from glmmx._typing import Floats
from glmmx.exceptions import DataError, ModelError
from glmmx.formula import Matrices, Recipe
from glmmx.postestimation.chunks import chunks
from glmmx.specification import Specification

_ROLES = ("offset", "exposure")


@dataclass(frozen=True)
class Grid:
    """One averaged row for each combination of some variables; the last one varies fastest."""

    index: pd.Index
    fixed: Floats  # over all the user's columns
    offset: Floats


def reference_grid(spec: Specification, focus: Sequence[str], at: Mapping[str, Any]) -> Grid:
    """Average each term over its own variables, so that the whole grid is never formed."""
    recipe = spec.require_recipe("emmeans")
    values, offset_variables = _values(spec, recipe, at)
    for name in focus:
        if name not in values and name in spec.groups:
            raise ModelError(f"{name!r} is a random group: see random_effects, or predict.")
        if not values:
            raise ModelError("The fixed effects have no variable to give means for.")
        check_choice("variable of the fixed effects", name, values)
    if len(set(focus)) < len(focus):
        raise ModelError(f"A variable is named twice in {list(focus)}.")
    n_cells, columns = math.prod(len(values[name]) for name in focus), spec.matrices.fixed
    check_memory(4.0 * n_cells * len(columns.names), f"{n_cells:,} means", "Choose some with at=.")

    def others(names: frozenset[str]) -> tuple[str, ...]:
        return tuple(n for n in values if n in names and n not in focus and len(values[n]) > 1)

    terms = defaultdict(list)
    for term, names in recipe.term_variables.items():
        terms[others(names)].append(columns.terms[term])
    fixed, offset = np.zeros((n_cells, len(columns.names))), np.zeros(n_cells)
    for averaged in dict.fromkeys([*terms, others(offset_variables)]):
        count = math.prod(len(values[name]) for name in averaged)
        for part in chunks(n_cells, count * min(len(columns.names), 200)):
            cells = np.arange(part.start * count, part.stop * count)
            matrices = _evaluate(recipe, values, [*focus, *averaged], cells)
            means = _averager(part.stop - part.start, count)
            for own in terms.get(averaged, ()):
                block = means @ matrices.fixed.values[:, own]
                fixed[part, own] = block if isinstance(block, np.ndarray) else block.toarray()
            if averaged == others(offset_variables):
                offset[part] = means @ matrices.offset
    index = pd.MultiIndex.from_product([values[name] for name in focus], names=focus)
    return Grid(index if len(focus) > 1 else index.get_level_values(0), fixed, offset)


def _averager(n_cells: int, count: int) -> Any:
    size = n_cells * count
    return sparse.csr_array(
        (np.full(size, 1 / count), np.arange(size), np.arange(0, size + 1, count))
    )


def _values(
    spec: Specification, recipe: Recipe, at: Mapping[str, Any]
) -> tuple[dict[str, pd.Index], frozenset[str]]:
    """Return the values of each variable, and the variables of the offset."""
    if not isinstance(at, Mapping):
        raise ModelError(f"at must be a dict of values by variable, like {{'x': [0, 1]}}: {at!r}.")
    arguments = {role: getattr(recipe.request, role) for role in _ROLES}
    in_offset = [*recipe.offset_variables, *(a for a in arguments.values() if isinstance(a, str))]
    values = {
        name: _default_values(recipe, name)
        for name in dict.fromkeys([*recipe.fixed_variables, *in_offset])
    }
    for role, given in arguments.items():
        if isinstance(given, np.ndarray):
            values[role] = pd.Index([given[spec.matrices.used].mean()])
            in_offset.append(role)
    for name, given in at.items():
        check_choice("variable in at", name, values)
        chosen = pd.Index(list(given) if pd.api.types.is_list_like(given) else [given])
        if chosen.empty or chosen.hasnans or chosen.has_duplicates:
            raise DataError(
                f"at[{name!r}] must be one value or a list of distinct ones: {given!r}."
            )
        values[name] = chosen
    return values, frozenset(in_offset)


def _default_values(recipe: Recipe, name: str) -> pd.Index:
    """All levels of a factor, and both values of a covariate with two; else the mean."""
    column = recipe.frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories
    distinct = pd.Index(column.unique()).sort_values()
    if name in recipe.fixed_factors or (len(distinct) == 2 and name in recipe.fixed_variables):
        return distinct
    return pd.Index([column.mean()])


def _evaluate(
    recipe: Recipe, values: Mapping[str, pd.Index], varied: Sequence[str], cells: Any
) -> Matrices:
    """Build some rows of the grid of the varied variables, with the others at their first value."""
    places = np.unravel_index(cells, [len(values[name]) for name in varied])
    codes = dict(zip(varied, places, strict=True))
    first = np.zeros(len(cells), dtype=np.intp)
    frame = pd.DataFrame({name: each.take(codes.get(name, first)) for name, each in values.items()})
    arrays = {r: r for r in _ROLES if isinstance(getattr(recipe.request, r), np.ndarray)}
    return recipe.evaluate(
        frame,
        groups=(),
        variance=(),
        weights=1.0,
        offset=arrays.get("offset"),
        exposure=arrays.get("exposure"),
    )
