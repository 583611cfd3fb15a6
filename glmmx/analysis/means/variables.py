"""The variables of a reference grid, and the values that each takes there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import check_choice
from glmmx._typing import Floats, Ints
from glmmx.exceptions import DataError, ModelError
from glmmx.families import Records
from glmmx.formula import Matrices, Recipe
from glmmx.formula.data.levels import match_levels
from glmmx.formula.expressions.made_factors import MadeFactor
from glmmx.formula.fixed_inputs import ColumnFactor
from glmmx.specification import Specification

_ROLES = ("offset", "exposure")


@dataclass(frozen=True)
class Variables:
    """The columns that the fixed part reads, or in their place the factors that it makes."""

    recipe: Recipe
    values: Mapping[str, pd.Index]
    made: Mapping[str, MadeFactor]
    by_term: Mapping[str, frozenset[str]]
    in_offset: frozenset[str]
    chosen: frozenset[str]  # whose values the user gave
    orders: Mapping[str, ColumnFactor]  # from the formula, where the user gave no values

    @classmethod
    def of(cls, spec: Specification, focus: Sequence[str], at: Mapping[str, Any]) -> "Variables":
        """Give factors all their levels and covariates their means, unless ``at`` has others."""
        recipe = spec.require_recipe("emmeans")
        if not isinstance(at, Mapping):
            raise ModelError(
                f"at must be a dict of values by variable, like {{'x': [0, 1]}}: {at!r}."
            )
        inputs, made = recipe.fixed_inputs(), _own_factors(recipe, {*focus, *at})
        factors = inputs.column_factors()
        values, in_offset = _values(spec, recipe, made, factors, at)
        by_term = inputs.by_term(made)
        read = frozenset().union(*by_term.values())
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
        orders = {name: each for name, each in factors.items() if name not in at}
        return cls(recipe, values, made, by_term, in_offset, frozenset(at), orders)

    @property
    def read(self) -> list[str]:
        """Those on which the predictor depends."""
        names = self.in_offset.union(*self.by_term.values())
        return [name for name in self.values if name in names]

    def with_values(self, name: str, values: Floats) -> "Variables":
        """Return the variables with other values for one."""
        return replace(self, values={**self.values, name: pd.Index(values)})

    def training_levels(self) -> dict[str, tuple[Ints, pd.Index]]:
        """Return each training row's level of each factor, with those levels."""
        inputs, found = self.recipe.fixed_inputs(), {}
        for name in self.read:
            if name in self.made:
                found[name] = inputs.reader[self.made[name].expression].factorized
            elif name in inputs.for_factors() or (
                name in self.recipe.frame and is_discrete(self.recipe, name)
            ):
                found[name] = inputs.reader.sample.columns[name].factorized()
        return found

    def evaluate(self, codes: pd.DataFrame) -> Matrices:
        """Build rows with these values of some variables, and the first value of the others."""
        first, request = np.zeros(len(codes), dtype=np.intp), self.recipe.request
        places = {name: np.asarray(codes.get(name, first)) for name in self.values}
        frame = pd.DataFrame({name: each.take(places[name]) for name, each in self.values.items()})
        known = {
            each.expression: each.value.take(
                match_levels(each.levels, self.values[name])[places[name]]
            )
            for name, each in self.made.items()
        }
        arrays = {r: r for r in _ROLES if isinstance(getattr(request, r), np.ndarray)}
        return self.recipe.evaluate(
            frame.reindex(range(len(codes))),
            groups=(),
            variance=(),
            weights=1.0,
            offset=arrays.get("offset"),
            exposure=arrays.get("exposure"),
            known=known,
        )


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


def _own_factors(recipe: Recipe, named: set[str]) -> dict[str, MadeFactor]:
    """Return the made factors that count as variables, because no column of the grid sets them."""
    inputs = recipe.fixed_inputs()
    made = inputs.made_factors()
    others = frozenset().union(*inputs.by_term(made).values())
    set_by_grid = named | {name for name in others - made.keys() if is_discrete(recipe, name)}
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
    spec: Specification,
    recipe: Recipe,
    made: Mapping[str, MadeFactor],
    factors: Mapping[str, ColumnFactor],
    at: Mapping[str, Any],
) -> tuple[dict[str, pd.Index], frozenset[str]]:
    """Return the values of each variable, and the variables of the offset."""
    arguments = {role: getattr(recipe.request, role) for role in _ROLES}
    in_offset = [*recipe.offset_variables, *(a for a in arguments.values() if isinstance(a, str))]
    values = {
        name: _default_values(recipe, name, spec.records)
        for name in dict.fromkeys([*recipe.fixed_variables, *in_offset])
    }
    values |= {name: each.levels for name, each in made.items()}
    # Other orders are left to the named contrasts: callers' lists of weights count on this one.
    values |= {name: each.levels for name, each in factors.items() if each.is_ordered}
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


def is_discrete(recipe: Recipe, name: str) -> bool:
    """Say whether a column is a factor, or a covariate with two values."""
    column = recipe.frame[name]
    is_factor = isinstance(column.dtype, pd.CategoricalDtype) or name in recipe.fixed_factors
    return is_factor or (name in recipe.fixed_variables and column.nunique() == 2)


def _default_values(recipe: Recipe, name: str, records: Records) -> pd.Index:
    """Return all values of a discrete column, and the mean over the records of any other."""
    column = recipe.frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories
    if is_discrete(recipe, name):
        return pd.Index(column.unique()).sort_values()
    if records.frequencies is None:
        return pd.Index([column.mean()])
    origin, shares = column.min(), records.frequencies / records.frequencies.sum()
    return pd.Index([origin + ((column - origin) * shares).sum()])  # dates have no sum
