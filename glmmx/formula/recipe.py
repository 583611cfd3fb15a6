"""From a request and a frame to matrices, and the training state that repeats it on new data."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import check_choice
from glmmx._typing import Floats
from glmmx.exceptions import DataError, FormulaError
from glmmx.formula.columns import conform
from glmmx.formula.design import Design
from glmmx.formula.groups import GroupDesign
from glmmx.formula.labels import warn_if_untidy
from glmmx.formula.matrices import Columns, Indicators, Matrices
from glmmx.formula.parser import parse, parse_one_sided
from glmmx.formula.reader import Reader
from glmmx.formula.request import ARGUMENTS, Request
from glmmx.formula.response import KINDS, read_response
from glmmx.formula.sample import Rows, Sample, settle_argument
from glmmx.formula.scope import Scope
from glmmx.formula.series import read_series, row_positions, series_columns
from glmmx.formula.storage import pack_sample, pack_value, unpack_sample, unpack_value
from glmmx.formula.table import Table
from glmmx.formula.terms import variables_of
from glmmx.formula.tokens import Expression
from glmmx.formula.variables import Variable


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
    table = Table(data)
    arguments = {role: settle_argument(table, role, getattr(request, role)) for role in ARGUMENTS}
    request = replace(request, variance_formulas=dict(request.variance_formulas), **arguments)
    recipe = Recipe(request, table, namespace)
    matrices = recipe._train(recipe._select_rows(table))
    for name, column in recipe._sample.columns.items():
        if column.levels is not None:
            warn_if_untidy(name, column.levels)
    return recipe, matrices


def rebuild(state: Mapping[str, Any]) -> tuple["Recipe", Matrices]:
    """Repeat a build from what `Recipe.state` returned."""
    sample = unpack_sample(state["sample"])
    namespace = {name: unpack_value(packed) for name, packed in state["outside"].items()}
    names_only = Table(pd.DataFrame(columns=list(sample.columns)))
    recipe = Recipe(Request(**state["request"]), names_only, namespace)
    return recipe, recipe._train(sample)


class Recipe:
    """What training learned: levels, contrasts and the state of each transform.

    Made by `build` or `rebuild`.

    Attributes
    ----------
    request : Request
        As given, with any array aligned to the rows and copied.
    parsed : Formula
        The response, fixed terms, offsets and bars.
    fixed_info : patsy.DesignInfo
        The coding of the fixed part.
    fixed_variables, offset_variables : tuple of str
        The columns that the fixed terms read, and that the offset() terms read.
    variance_variables : dict of str to tuple of str
        The columns that each variance formula reads.
    term_variables : dict of str to frozenset of str
        The columns that each fixed term reads.
    fixed_factors : frozenset of str
        Those of ``fixed_variables`` that are read as factors.
    variance_factors : dict of str to frozenset of str
        The same for each variance formula.
    """

    def __init__(self, request: Request, table: Table, namespace: Mapping[str, Any]) -> None:
        self.request = request
        self.parsed = parse(request.formula)
        if request.response_kind == "ordinal" and () not in self.parsed.fixed:
            # The thresholds are an intercept.
            self.parsed = replace(self.parsed, fixed=((), *self.parsed.fixed))
        self._variance_terms = {
            key: parse_one_sided(formula) for key, formula in request.variance_formulas.items()
        }
        scope = Scope(table, namespace)
        expressions = [*self.parsed.response, *self._expressions(True, None, None)]
        self._variables = {each: Variable(each, scope) for each in dict.fromkeys(expressions)}
        self._outside = scope.outside
        self._refuse_circular()
        self._series_columns = series_columns(request.series[1], table) if request.series else []
        self._row_by_row: set[Expression] = set()  # the variables known to be safe on new data

    def _refuse_circular(self) -> None:
        """Refuse a predictor that is a function of the response alone, as no likelihood holds."""
        if len(response := self._columns(self.parsed.response)) != 1:
            return
        for each in self._expressions(True, None, None):
            if self._variables[each].columns == response:
                raise FormulaError(
                    f"The response {response[0]!r} cannot also be a predictor, of its mean or of "
                    f"its variance. Remove {each.name!r} from the right side."
                )

    def _expressions(
        self,
        fixed: bool,
        groups: Collection[str] | None,
        variance: Collection[str] | None,
        levels: bool | Collection[str] = True,
    ) -> list[Expression]:
        terms = [*self.parsed.fixed, self.parsed.offsets] if fixed else []
        for name, bars in _chosen(self.parsed.groupings, groups, "grouping").items():
            for bar in bars:
                terms += [*bar.effects, bar.group if _includes(levels, name) else ()]
        for more in _chosen(self._variance_terms, variance, "variance formula").values():
            terms += more
        return variables_of(terms)

    def _columns(self, expressions: Iterable[Expression]) -> tuple[str, ...]:
        names = (name for each in expressions for name in self._variables[each].columns)
        return tuple(dict.fromkeys(names))

    def _factors(self, expressions: Collection[Expression]) -> frozenset[str]:
        wrapped = {name for each in expressions for name in self._variables[each].factor_columns}
        typed = {name for name, column in self._sample.columns.items() if column.is_factor}
        return frozenset(self._columns(expressions)) & (wrapped | typed)

    def _select_rows(self, table: Table) -> Sample:
        names = [*self._columns(self._variables), *self._series_columns]
        series = self.request.series
        if series and series[0] is not None:
            if not isinstance(series[0], str):
                raise FormulaError("The time of a correlation must be a column's name.")
            names.append(series[0])
        rows = Rows(table, names, {role: getattr(self.request, role) for role in ARGUMENTS})
        if series and series[0] is None:
            rows.arrays["position"] = row_positions(rows, self._series_columns, len(table))
        return rows.for_training(self.request.missing)

    def _train(self, sample: Sample) -> Matrices:
        reader = Reader(self._variables, sample)
        response, trials = read_response(self.parsed.response, self.request.response_kind, reader)
        if trials is not None and not trials.all():
            return self._train(sample.take(trials > 0))
        self._sample, self._has_trials = sample, trials is not None
        self._fixed = Design(self.parsed.fixed, reader)
        self._groups = {
            name: GroupDesign(name, bars, reader) for name, bars in self.parsed.groupings.items()
        }
        self._variance = {key: Design(terms, reader) for key, terms in self._variance_terms.items()}
        self._describe()
        series = self.request.series
        return Matrices(
            sample.index,
            sample.used.copy(),
            self._fixed.columns(reader, allow_sparse=True),
            tuple(design.train(reader) for design in self._groups.values()),
            self._offset(reader),
            _weights(sample) if trials is None else _weights(sample) * trials,
            response,
            {key: design.columns(reader) for key, design in self._variance.items()},
            read_series(series[0], self._series_columns, sample) if series else None,
        )

    def _describe(self) -> None:
        self.fixed_info = self._fixed.info
        self.fixed_variables = self._columns(self._fixed.factors)
        self.fixed_factors = self._factors(self._fixed.factors)
        self.term_variables = {
            term.name(): frozenset(self._columns(factor.expression for factor in term.factors))
            for term in self.fixed_info.terms
        }
        self.offset_variables = self._columns(self.parsed.offsets)
        variance = {key: design.factors for key, design in self._variance.items()}
        self.variance_variables = {key: self._columns(each) for key, each in variance.items()}
        self.variance_factors = {key: self._factors(each) for key, each in variance.items()}

    def _offset(self, reader: Reader) -> Floats:
        arrays = reader.sample.arrays
        offset = np.zeros(len(reader.sample))
        for expression in self.parsed.offsets if len(offset) else ():
            offset += reader.numbers(expression)
        if "offset" in arrays:
            offset += arrays["offset"]
        if "exposure" in arrays:
            offset += np.log(arrays["exposure"])
        return offset

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A clean copy of the columns and rows used, with text as categoricals."""
        columns = self._sample.columns
        values = {name: column.to_pandas(categorical=True) for name, column in columns.items()}
        return pd.DataFrame(values, index=self._sample.index, copy=True)

    def indicators(self) -> dict[str, Indicators]:
        """Build each fixed term without contrasts, on the training rows."""
        return self._fixed.indicators(Reader(self._variables, self._sample))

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
    ) -> Matrices:
        """Build the matrices of new data with the training state.

        Parameters
        ----------
        data : DataFrame or mapping
            It needs only the columns of the parts that are built. A row with a missing value
            is left out, and marked in ``used``.
        groups, variance : collection of str, optional
            The groupings and variance formulas to build; all by default.
        fixed : bool
            Whether to build the fixed part and the offset.
        offset, exposure, weights : str, array_like or float, optional
            These replace the training arguments. An offset or exposure that was an array
            must be given again. Weights that are not found are ones.
        levels : bool or collection of str
            The groupings whose factors are read. In the others, every row's level is unseen.
        """
        table = Table(data)
        expressions = self._expressions(fixed, groups, variance, levels)
        given = {"weights": weights} | ({"offset": offset, "exposure": exposure} if fixed else {})
        arguments = {role: self._new_argument(table, role, value) for role, value in given.items()}
        names = self._columns(expressions)
        sample = Rows(table, names, arguments).for_prediction()
        trained = self._sample.columns
        columns = {name: conform(sample.columns[name], trained[name]) for name in names}
        reader = Reader(self._variables, replace(sample, columns=columns))
        self._check_row_by_row(expressions, reader.sample)
        no_columns = Columns(np.empty((len(sample), 0), order="F"), (), {})
        group_designs = _chosen(self._groups, groups, "grouping")
        variance_designs = _chosen(self._variance, variance, "variance formula")
        return Matrices(
            sample.index,
            sample.used,
            self._fixed.columns(reader, allow_sparse=True) if fixed else no_columns,
            tuple(each.evaluate(reader, _includes(levels, g)) for g, each in group_designs.items()),
            self._offset(reader) if fixed else np.zeros(len(sample)),
            _weights(sample),
            variance={key: design.columns(reader) for key, design in variance_designs.items()},
        )

    def trials(self, data: Any) -> Floats:
        """Return each row's successes plus failures, or one where the data do not give them."""
        table, names = Table(data), self._columns(self.parsed.response)
        trials = np.ones(len(table))
        if self._has_trials and all(name in table for name in names):
            sample = Rows(table, names, {}).for_prediction()
            if len(sample):
                reader = Reader(self._variables, sample)
                counts = [reader[each].column.numbers(each.name) for each in self.parsed.response]
                trials[sample.used] = np.column_stack(counts).sum(axis=1)
        return trials

    def _new_argument(self, table: Table, role: str, given: Any) -> Any:
        if given is not None:
            return settle_argument(table, role, given)
        trained = getattr(self.request, role)
        if role == "weights" and isinstance(trained, str):
            return trained if trained in table else None
        if isinstance(trained, np.ndarray) and role != "weights":
            raise DataError(
                f"The {role} was given as an array, so new data need their own: pass {role}=."
            )
        return None if isinstance(trained, np.ndarray) else trained

    def _check_row_by_row(self, expressions: Iterable[Expression], new: Sample) -> None:
        training = Reader(self._variables, self._sample)
        for each in expressions:
            if each not in self._row_by_row and not new.repeats(self._sample):
                training.check_row_by_row(each)
                self._row_by_row.add(each)

    def state(self) -> dict[str, Any]:
        """Return all that `rebuild` needs, as built-in types and NumPy arrays."""
        return {
            "request": dict(vars(self.request)),
            "sample": pack_sample(self._sample),
            "outside": {name: pack_value(value, name) for name, value in self._outside.items()},
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self.state(),)


def _unpickle(state: Mapping[str, Any]) -> Recipe:
    return rebuild(state)[0]


def _includes(choice: bool | Collection[str], name: str) -> bool:
    return choice if isinstance(choice, bool) else name in choice


def _weights(sample: Sample) -> Floats:
    return sample.arrays["weights"].copy() if "weights" in sample.arrays else np.ones(len(sample))


def _chosen(parts: Mapping[str, Any], keys: Collection[str] | None, what: str) -> dict[str, Any]:
    keys = [keys] if isinstance(keys, str) else keys
    for key in keys or ():
        check_choice(what, key, parts)
    return {key: part for key, part in parts.items() if keys is None or key in keys}
