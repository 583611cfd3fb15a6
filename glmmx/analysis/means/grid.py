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
from glmmx.families import Records
from glmmx.formula import Matrices, Recipe
from glmmx.formula.data.levels import match_levels
from glmmx.formula.expressions.made_factors import MadeFactor
from glmmx.linalg.indexing import chunks
from glmmx.specification import Specification

_ROLES = ("offset", "exposure")


@dataclass(frozen=True)
class Grid:
    """One averaged row for each combination of some variables; the last one varies fastest."""

    index: pd.Index
    fixed: Floats  # over all the user's columns; the rows are there once for each predictor
    offset: Floats


def reference_grid(spec: Specification, focus: Sequence[str], at: Mapping[str, Any]) -> Grid:
    """Average each term over its own variables, so that the whole grid is never formed."""
    recipe = spec.require_recipe("emmeans")
    if not isinstance(at, Mapping):
        raise ModelError(f"at must be a dict of values by variable, like {{'x': [0, 1]}}: {at!r}.")
    inputs, made = recipe.fixed_inputs(), _own_factors(recipe, {*focus, *at})
    values, offset_variables = _values(spec, recipe, made, at)
    read = frozenset().union(*inputs.by_term(made).values())
    for name in inputs.for_factors() & read - at.keys():  # their mean may be in no level
        if not isinstance(recipe.frame[name].dtype, pd.CategoricalDtype):
            values[name] = pd.Index(recipe.frame[name].unique()).sort_values()
    for name in focus:
        if name not in values and name in spec.groups:
            raise ModelError(f"{name!r} is a random group: see random_effects, or predict.")
        if not values:
            raise ModelError("The fixed effects have no variable to give means for.")
        check_choice("variable of the fixed effects", name, values)
    if len(set(focus)) < len(focus):
        raise ModelError(f"A variable is named twice in {list(focus)}.")
    n_cells, columns = math.prod(len(values[name]) for name in focus), spec.matrices.fixed
    check_memory(
        4.0 * n_cells * len(spec.fixed.names) * spec.stacking.count,
        f"{n_cells:,} means",
        "Choose some with at=.",
    )

    def others(names: frozenset[str]) -> tuple[str, ...]:
        return tuple(n for n in values if n in names and n not in focus and len(values[n]) > 1)

    terms = defaultdict(list)
    for term, names in inputs.by_term(made).items():
        terms[others(names)].append(columns.terms[term])
    fixed, offset = np.zeros((n_cells, len(columns.names))), np.zeros((2, n_cells))
    for averaged in dict.fromkeys([*terms, others(offset_variables)]):
        count = math.prod(len(values[name]) for name in averaged)
        for part in chunks(n_cells, count * min(len(columns.names), 200)):
            cells = np.arange(part.start * count, part.stop * count)
            matrices = _evaluate(recipe, made, values, [*focus, *averaged], cells)
            means = _averager(part.stop - part.start, count)
            for own in terms.get(averaged, ()):
                block = means @ matrices.fixed.values[:, own]
                fixed[part, own] = block if isinstance(block, np.ndarray) else block.toarray()
            if averaged == others(offset_variables):
                offset[0, part] = means @ matrices.offset
                offset[1, part] = means @ matrices.zero.offset if matrices.zero else offset[0, part]
    index = pd.MultiIndex.from_product([values[name] for name in focus], names=focus)
    index, zero = index if len(focus) > 1 else index.get_level_values(0), spec.matrices.zero
    offsets = offset.ravel() if zero else np.tile(offset[0], spec.stacking.count)
    return Grid(index, spec.stacking.fixed(fixed, zero.first_column if zero else None), offsets)


def check_focus(spec: Specification, focus: Sequence[str]) -> None:
    """Refuse a variable that only the other part has."""
    inputs = spec.require_recipe("emmeans").fixed_inputs()
    by_term = [inputs.by_term(made) for made in ((), inputs.made_factors())]
    everywhere = frozenset().union(*(own for each in by_term for own in each.values()))
    own = frozenset().union(*(each[term] for each in by_term for term in spec.fixed_terms))
    for name in (name for name in focus if name in everywhere - own):
        raise ModelError(
            f"{name!r} is not in the {spec.part} part, so its means there are all equal. Name the "
            "other part; or for the overall means, use which='mean' without part."
        )


def _averager(n_cells: int, count: int) -> Any:
    size = n_cells * count
    return sparse.csr_array(
        (np.full(size, 1 / count), np.arange(size), np.arange(0, size + 1, count))
    )


def _own_factors(recipe: Recipe, named: set[str]) -> dict[str, MadeFactor]:
    """Return the made factors that count as variables, because no column of the grid sets them."""
    inputs = recipe.fixed_inputs()
    made = inputs.made_factors()
    others = frozenset().union(*inputs.by_term(made).values())
    set_by_grid = named | {name for name in others - made.keys() if _is_discrete(recipe, name)}
    for name, each in made.items():
        loose = [column for column in each.columns if column not in set_by_grid]
        if name not in named and loose and not named.isdisjoint(each.columns):
            raise ModelError(f"The factor {name!r} also depends on {loose[0]!r}: set it with at=.")
    own = {k: each for k, each in made.items() if k in named or not set_by_grid >= {*each.columns}}
    averaged = {column: name for name, each in own.items() for column in each.columns}
    for name, columns in inputs.switches().items():
        if name not in own and (shared := [each for each in columns if each in averaged]):
            raise ModelError(
                f"The means would average over {averaged[shared[0]]!r}, but hold {shared[0]!r} at "
                f"one value in {name!r}. Set {shared[0]!r} with at=, or make the factor a column."
            )
    return own


def _values(
    spec: Specification, recipe: Recipe, made: Mapping[str, MadeFactor], at: Mapping[str, Any]
) -> tuple[dict[str, pd.Index], frozenset[str]]:
    """Return the values of each variable, and the variables of the offset."""
    arguments = {role: getattr(recipe.request, role) for role in _ROLES}
    in_offset = [*recipe.offset_variables, *(a for a in arguments.values() if isinstance(a, str))]
    values = {
        name: _default_values(recipe, name, spec.records)
        for name in dict.fromkeys([*recipe.fixed_variables, *in_offset])
    }
    values |= {name: each.levels for name, each in made.items()}
    for role, given in arguments.items():
        if isinstance(given, np.ndarray):
            values[role] = pd.Index([spec.records.average(given[spec.matrices.used])])
            in_offset.append(role)
    for name, given in at.items():
        check_choice("variable in at", name, values)
        chosen = pd.Index(list(given) if pd.api.types.is_list_like(given) else [given])
        if chosen.empty or chosen.hasnans or chosen.has_duplicates:
            raise DataError(
                f"at[{name!r}] must be one value or a list of distinct ones: {given!r}."
            )
        if name in made and (match_levels(values[name], chosen) < 0).any():
            raise DataError(f"at[{name!r}] must be among {values[name].tolist()}: {given!r}.")
        values[name] = chosen
    return values, frozenset(in_offset)


def _is_discrete(recipe: Recipe, name: str) -> bool:
    """Say whether a column is a factor, or a covariate with two values."""
    column = recipe.frame[name]
    is_factor = isinstance(column.dtype, pd.CategoricalDtype) or name in recipe.fixed_factors
    return is_factor or (name in recipe.fixed_variables and column.nunique() == 2)


def _default_values(recipe: Recipe, name: str, records: Records) -> pd.Index:
    """Return all values of a discrete column, and the mean over the records of any other."""
    column = recipe.frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories
    if _is_discrete(recipe, name):
        return pd.Index(column.unique()).sort_values()
    if records.frequencies is None:
        return pd.Index([column.mean()])
    origin, shares = column.min(), records.frequencies / records.frequencies.sum()
    return pd.Index([origin + ((column - origin) * shares).sum()])  # dates have no sum


def _evaluate(
    recipe: Recipe,
    made: Mapping[str, MadeFactor],
    values: Mapping[str, pd.Index],
    varied: Sequence[str],
    cells: Any,
) -> Matrices:
    """Build some rows of the grid of the varied variables, with the others at their first value."""
    places = np.unravel_index(cells, [len(values[name]) for name in varied])
    codes = dict(zip(varied, places, strict=True))
    first = np.zeros(len(cells), dtype=np.intp)
    frame = pd.DataFrame({name: each.take(codes.get(name, first)) for name, each in values.items()})
    known = {
        each.expression: each.value.take(
            match_levels(each.levels, values[name])[codes.get(name, first)]
        )
        for name, each in made.items()
    }
    arrays = {r: r for r in _ROLES if isinstance(getattr(recipe.request, r), np.ndarray)}
    return recipe.evaluate(
        frame,
        groups=(),
        variance=(),
        weights=1.0,
        offset=arrays.get("offset"),
        exposure=arrays.get("exposure"),
        known=known,
    )
