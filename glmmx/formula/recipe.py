"""From a request and a frame to matrices, and the training state that repeats it on new data."""

import copy
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import check_choice
from glmmx._typing import Bools, Floats, Ints
from glmmx.exceptions import DataError, ModelError
from glmmx.formula import new_data
from glmmx.formula.data.columns import Column, conform
from glmmx.formula.data.sample import Rows, Sample, settle_argument
from glmmx.formula.data.series import read_series
from glmmx.formula.data.table import Table
from glmmx.formula.data.unknown import is_unknown
from glmmx.formula.data.untidy import warn_if_untidy
from glmmx.formula.expressions.reader import Reader, Value
from glmmx.formula.expressions.scope import Scope
from glmmx.formula.expressions.training import Training
from glmmx.formula.expressions.variables import Variable
from glmmx.formula.fixed_inputs import FixedInputs
from glmmx.formula.fixed_part import FixedPart
from glmmx.formula.grammar.tokens import Expression, split_tokens
from glmmx.formula.matrices import correlated
from glmmx.formula.matrices.coding import Design
from glmmx.formula.matrices.groups import GroupDesign
from glmmx.formula.matrices.parts import Columns, Indicators, Matrices, Response, Series
from glmmx.formula.matrices.response import KINDS, read_response
from glmmx.formula.request import ARGUMENTS, FITTED, RESIDUAL, Request
from glmmx.formula.traits import StackedTable, read_traits
from glmmx.formula.uses import Uses, chosen, includes

# The range of the fitted means until there is a fit. They vary, and have a log and a logit.
_STAND_IN_MEANS = 0.25, 0.75


def build(request: Request, data: Any, namespace: Mapping[str, Any]) -> tuple["Recipe", Matrices]:
    """Clean the training data and turn them into matrices.

    Parameters
    ----------
    request : Request
        The formula and the other arguments that read from the data.
    data : DataFrame or mapping
        A pandas or polars frame, or a dict of arrays. It is never changed.
    namespace : mapping
        Where to find the names in the formula that are not columns.
    """
    check_choice("missing", request.missing, ("drop", "raise"))
    check_choice("response kind", request.response_kind, KINDS)
    table = as_table(request, data)
    arguments = {role: settle_argument(table, role, getattr(request, role)) for role in ARGUMENTS}
    request = replace(request, variance_formulas=dict(request.variance_formulas), **arguments)
    if _names_fitted_means(request, table, namespace):
        request = replace(request, follows_mean=True)
        table.adopt(FITTED, np.linspace(*_STAND_IN_MEANS, len(table)))
    recipe = Recipe(request, table, namespace)
    rows = recipe._uses.read_rows(table)
    matrices = recipe._train(rows.for_training(request.missing))
    recipe._keep_candidates(rows)
    recipe._warn_about_levels()
    return recipe, matrices


def as_table(request: Request, data: Any) -> Table:
    """Return the rows that a model makes of some data: with several traits, one for each."""
    return StackedTable(data, request.traits) if request.traits else Table(data)


def _names_fitted_means(request: Request, table: Table, namespace: Mapping[str, Any]) -> bool:
    """Say whether the residual's variance formula has `FITTED`, and the user has no such column."""
    formula = request.variance_formulas.get(RESIDUAL)
    if formula is None or FITTED not in (
        token.text.split(".")[0] for token in split_tokens(formula)
    ):
        return False
    return not Scope(table, namespace).find_column([FITTED], False)


@dataclass(frozen=True)
class Inputs:
    """What `restore` needs to build a recipe again."""

    request: Request
    sample: Sample
    outside: Mapping[str, Any]
    candidates: Sample | None
    knows_candidates: bool
    has_trials: bool
    rows: Ints | None = None  # those of the sample that `Recipe.with_rows` chose


def restore(inputs: Inputs, response: Response | None = None) -> tuple["Recipe", Matrices]:
    """Repeat a build from what `Recipe.inputs` returned, with another response if one is given."""
    recipe = Recipe(inputs.request, _names_only(inputs.sample), inputs.outside)
    matrices = recipe._train(inputs.sample, None if inputs.has_trials else response)
    recipe.candidates, recipe.knows_candidates = inputs.candidates, inputs.knows_candidates
    if inputs.rows is not None:
        recipe = recipe.with_rows(inputs.rows)
        matrices = (matrices if response is None else replace(matrices, response=None)).take(
            inputs.rows
        )
        matrices = replace(matrices, used=recipe._sample.used.copy())
    return recipe, matrices if response is None else replace(matrices, response=response)


class Recipe:
    """What training learned: levels, contrasts and the state of each transform.

    Made by `build` or `restore`.

    Attributes
    ----------
    request : Request
        As given, with any array aligned to the rows and copied.
    parsed : Formula
        The response, fixed terms, offsets and bars.
    fixed_info : patsy.DesignInfo
        The coding of the mean's fixed terms.
    fixed_variables, offset_variables : tuple of str
        The columns that the fixed terms read, and that the offset() terms read.
    variance_variables : dict of str to tuple of str
        The columns that each variance formula reads.
    fixed_factors : frozenset of str
        Those of ``fixed_variables`` that are read as factors.
    variance_factors : dict of str to frozenset of str
        The columns that each variance formula reads as factors.
    candidates : Sample or None
        The rows that another response could use: those used, and those that lack only the
        response. None if there are no such rows, or if they cannot be used.
    knows_candidates : bool
        False if some rows lack only the response but cannot be used, as when they have no trials.
    """

    def __init__(self, request: Request, table: Table, namespace: Mapping[str, Any]) -> None:
        self.request = request
        self._uses = Uses(request, table, namespace)
        self.parsed = self._uses.parsed
        self._origin: tuple[Sample, Ints] | None = None  # set by with_rows: the sample, and rows
        self.candidates: Sample | None = None
        self.knows_candidates = True

    def _factors(self, expressions: Collection[Expression]) -> frozenset[str]:
        wrapped = {
            name for each in expressions for name in self._uses.variables[each].factor_columns
        }
        typed = {name for name, column in self._sample.columns.items() if column.is_factor}
        return frozenset(self._uses.columns(expressions)) & (wrapped | typed)

    def _keep_candidates(self, rows: Rows) -> None:
        """Keep the rows that lack nothing but the response. Its columns hold zeros there."""
        others = self._uses.predictor_columns()
        own = [name for name in self._uses.columns(self.parsed.response) if name not in others]
        if self.request.traits or all(rows.gaps(name) is None for name in own):
            return
        self.knows_candidates = False
        if self._has_trials:
            return
        for name in own:
            rows.columns[name] = Column(np.zeros(len(self._sample.used)))
            rows.missing.pop(repr(name), None)
        with suppress(DataError):  # a bad value in a row that the model does not use
            self.candidates, self.knows_candidates = rows.for_training("drop"), True

    def _warn_about_levels(self) -> None:
        bare = {self._uses.variables[each].bare for each in self._uses.expressions(levels=False)}
        for name, column in self._sample.columns.items():
            if (unknown := is_unknown(self._sample, name)) is not None:
                column = column.take(~unknown).without_unused()
            if column.levels is not None:
                warn_if_untidy(name, column.levels, is_bare=name in bare and not column.declared)
        for design in self._groups.values():
            design.warn_about_order()

    @property
    def _sample(self) -> Sample:
        return self._training.sample

    def retrained(self, keep: Bools, response: Response) -> tuple["Recipe", Matrices]:
        """Build the model of another response, on some of the `candidates` or of the rows used."""
        self._training.check_unchanged()
        sample = (self.candidates or self._sample).take(keep)
        recipe = Recipe(self.request, _names_only(sample), self._uses.outside)
        matrices = recipe._train(sample, None if self._has_trials else response)
        return recipe, replace(matrices, response=response)

    def was_trained_on(self, data: Any) -> bool:
        """Say whether a frame still has the training rows, in their places."""
        try:
            sample = self._uses.read_rows(as_table(self.request, data)).for_training("drop")
        except ValueError:  # it has lost a column, or some rows
            return False
        own = self._sample
        if len(sample.used) != len(own.used) or (own.used & ~sample.used).any():
            return False
        return sample.take(own.used[sample.used]).repeats(own)  # less rows without trials

    def with_rows(self, rows: Ints) -> "Recipe":
        """Return the same coding, with some of the training rows, which may repeat."""
        recipe = copy.copy(self)
        recipe._training, recipe.candidates = self._training.take(rows), None
        sample, earlier = self._origin or (self._sample, np.arange(len(self._sample)))
        recipe._origin = sample, earlier[rows]
        vars(recipe).pop("frame", None)
        return recipe

    def with_fitted(self, means: Floats) -> tuple["Recipe", Columns]:
        """Put the fitted means in their column, and learn the residual's variance formula anew."""
        recipe, scope = copy.copy(self), Scope(_names_only(self._sample), self._uses.outside)
        own = [
            each for each, variable in self._uses.variables.items() if FITTED in variable.columns
        ]
        recipe._uses = copy.copy(self._uses)
        recipe._uses.variables = self._uses.variables | {
            each: Variable(each, scope) for each in own
        }
        reader = self._training.reader_with(FITTED, means, recipe._uses.variables)
        recipe._training = Training.of(reader, self._uses.expressions())
        design = Design(self._uses.variance_terms[RESIDUAL], reader)
        recipe._variance = self._variance | {RESIDUAL: design}
        vars(recipe).pop("frame", None)
        return recipe, design.columns(reader)

    def residual_covariates(self, means: Floats) -> Floats:
        """Return the columns of the residual's variance formula, were these the fitted means."""
        reader = self._training.reader_with(FITTED, means, self._uses.variables)
        return self._variance[RESIDUAL].columns(reader).values

    def places(self, data: Any, names: Iterable[str]) -> list[Floats]:
        """Return, for some columns of new data, each row's training level; NaN if it is missing."""
        table = Table.of(data)
        return [new_data.level_positions(table, name, self._sample.columns[name]) for name in names]

    def _train(self, sample: Sample, response: Response | None = None) -> Matrices:
        reader, trials = Reader(self._uses.variables, sample), None
        if response is None and self.request.traits:
            response = read_traits(self.parsed.response, reader)
        elif response is None:
            kind = self.request.response_kind
            response, trials = read_response(self.parsed.response, kind, reader)
        if trials is not None and not trials.all():
            return self._train(sample.take(trials > 0))
        self._has_trials = trials is not None
        self._training = Training.of(reader, self._uses.expressions())
        self._fixed = FixedPart(self.parsed, reader)
        self._groups = {
            name: GroupDesign(name, bars, reader, self.request.traits)
            for name, bars in self.parsed.groupings.items()
        }
        groupings = {name: design.train(reader) for name, design in self._groups.items()}
        groupings = correlated.join_trained(groupings, self.request.correlated)
        self._levels = {name: each.levels for name, each in groupings.items()}
        self._variance = {
            key: Design(terms, reader) for key, terms in self._uses.variance_terms.items()
        }
        self._describe()
        self._check_contrasts()
        series, (columns, offset, zero) = self.request.series, self._fixed.read(reader)
        return Matrices(
            sample.index,
            sample.used.copy(),
            columns,
            tuple(groupings.values()),
            offset,
            _weights(sample) if trials is None else _weights(sample) * trials,
            response,
            {key: design.columns(reader) for key, design in self._variance.items()},
            read_series(series, self._uses.series_keys, sample) if series else None,
            trials,
            zero,
        )

    def _check_contrasts(self) -> None:
        given = self.request.contrasts
        named = {} if given is None or isinstance(given, str) else given
        for name in (each for each in named if each not in self._factors(self._uses.variables)):
            raise ModelError(
                f"contrasts names {name!r}, which is read as a number. Write C({name})."
            )

    def _describe(self) -> None:
        self.fixed_info = self._fixed.info
        self.fixed_variables = self._uses.columns(self._fixed.factors)
        self.fixed_factors = self._factors(self._fixed.factors)
        self.offset_variables = self._uses.columns(self._fixed.offsets)
        variance = {key: design.factors for key, design in self._variance.items()}
        self.variance_variables = {key: self._uses.columns(each) for key, each in variance.items()}
        self.variance_factors = {key: self._factors(each) for key, each in variance.items()}

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A clean copy of the columns and rows used, with text as categoricals."""
        columns = self._sample.columns
        values = {name: column.to_pandas(categorical=True) for name, column in columns.items()}
        return pd.DataFrame(values, index=self._sample.index, copy=True)

    def indicators(self) -> dict[str, Indicators]:
        """Build each fixed term without contrasts, on the training rows."""
        return self._fixed.indicators(self._training.reader())

    def uneven_groups(self, table: Table) -> list[str]:
        """Return the groups whose number of levels can differ between rows, if a table has them."""
        return self._uses.uneven_groups(table)

    def level_columns(self, groups: Collection[str]) -> list[str]:
        """Return the columns that give the levels of some groups, and that no fixed term reads."""
        bars = (bar for name in groups for bar in self.parsed.groupings[name])
        names = self._uses.columns(each for bar in bars for each in bar.level_variables)
        return [name for name in names if name not in self.fixed_variables]

    def value_columns(self) -> list[str]:
        """Return the columns whose values the predictors read: all but those that label groups."""
        axes = self.request.series.axes if self.request.series else ()
        return [*self._uses.columns(self._uses.expressions(levels=False)), *axes]

    def series(self, table: Table, used: Bools) -> tuple[Series, Sample]:
        """Return the residual series of new rows that have a time or place, and those rows."""
        request, keys = self.request.series, self._uses.series_keys
        assert request is not None
        return new_data.series(table, used, request, keys, self._sample)

    def fixed_inputs(self) -> FixedInputs:
        """Return which columns the fixed terms read and how, for the grid of marginal means."""
        return FixedInputs(self._fixed, self._uses, self._training.reader())

    def evaluate(
        self,
        data: Any,
        *,
        groups: Collection[str] | None = None,
        fixed: bool = True,
        variance: Collection[str] | None = None,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        levels: bool | Collection[str] = True,
        known: Mapping[Expression, Value] | None = None,
        fitted: Floats | None = None,
    ) -> Matrices:
        """Build the matrices of new data with the training state.

        Parameters
        ----------
        data : DataFrame, mapping or Table
            It needs only the columns of the parts that are built. A row with a missing value
            is left out, and marked in ``used``.
        groups, variance : collection of str, optional
            The groupings and variance formulas to build; all by default. Correlated groups are
            named one by one, and come back joined.
        fixed : bool
            Whether to build the fixed part and the offset.
        offset, exposure, weights : str, array_like or float, optional
            These replace the training arguments. An offset or exposure that was an array
            must be given again. Weights that are not found are ones.
        levels : bool or collection of str
            The groupings whose factors are read. In the others, every row's level is unseen.
        known : mapping, optional
            Values for some variables, which are then not evaluated. No row may be incomplete.
        fitted : array, optional
            The mean of each row, for a variance formula that follows it.
        """
        table = Table.of(data)
        if fitted is not None:
            table.adopt(FITTED, fitted)
        expressions = self._uses.expressions(fixed, groups, variance, levels)
        given = {"weights": weights} | ({"offset": offset, "exposure": exposure} if fixed else {})
        arguments = {
            role: new_data.argument(table, role, value, getattr(self.request, role))
            for role, value in given.items()
        }
        names = self._uses.columns(expressions)
        rows = Rows(table, names, arguments)
        self._uses.excuse_levels(rows)
        sample = rows.for_prediction()
        trained = self._sample.columns
        columns = {name: conform(sample.columns[name], trained[name]) for name in names}
        reader = self._training.read(replace(sample, columns=columns), expressions, known or {})
        nothing = (
            Columns(np.empty((len(sample), 0), order="F"), (), {}),
            np.zeros(len(sample)),
            None,
        )
        values, offsets, zero = self._fixed.read(reader) if fixed else nothing
        designs = chosen(self._groups, groups, "grouping")
        groupings = {g: each.evaluate(reader, includes(levels, g)) for g, each in designs.items()}
        variance_designs = chosen(self._variance, variance, "variance formula")
        return Matrices(
            sample.index,
            sample.used,
            values,
            tuple(correlated.join(groupings, self.request.correlated, self._levels).values()),
            offsets,
            _weights(sample),
            variance={key: design.columns(reader) for key, design in variance_designs.items()},
            zero=zero,
        )

    def trials(self, data: Any) -> Floats:
        """Return each row's successes plus failures; NaN where the data do not determine them."""
        return new_data.trials(Table.of(data), self._uses, self._sample)

    @property
    def open_expressions(self) -> list[str]:
        """The expressions that use the user's code or objects, and so may change after the fit."""
        return [
            each.name for each in self._uses.variables.values() if each.is_opaque or each.outside
        ]

    def inputs(self) -> Inputs:
        """Return what `restore` needs."""
        sample, rows = self._origin or (self._sample, None)
        rest = self.candidates, self.knows_candidates, self._has_trials, rows
        return Inputs(self.request, sample, self._uses.outside, *rest)


def _names_only(sample: Sample) -> Table:
    return Table(pd.DataFrame(columns=list(sample.columns)))


def _weights(sample: Sample) -> Floats:
    return sample.arrays["weights"].copy() if "weights" in sample.arrays else np.ones(len(sample))
