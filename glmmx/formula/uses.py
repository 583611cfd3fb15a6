"""Which columns a model reads, and for what. That decides which rows a missing value drops."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from glmmx._guards import check_choice
from glmmx.exceptions import FormulaError, ModelError
from glmmx.formula.data.sample import Rows
from glmmx.formula.data.series import note_places, series_keys
from glmmx.formula.data.table import Table
from glmmx.formula.data.unknown import keep_partial_members, keep_unknown, warn_if_also_unknown
from glmmx.formula.expressions.contrasts import by_name
from glmmx.formula.expressions.scope import Scope
from glmmx.formula.expressions.variables import Variable
from glmmx.formula.grammar.parser import parse, parse_one_sided, with_zero_part
from glmmx.formula.grammar.terms import variables_of
from glmmx.formula.grammar.tokens import Expression
from glmmx.formula.matrices.correlated import check_sets
from glmmx.formula.request import ARGUMENTS, FITTED, TRAIT, Request
from glmmx.formula.traits import by_trait, keep_other_traits


class Uses:
    """The parsed formulas, with every name in them resolved.

    Attributes
    ----------
    parsed : Formula
    variance_terms : dict of str to tuple of Term
    variables : dict of Expression to Variable
    outside : dict
        The user's objects that the variables need.
    series_keys : list of str
        The columns that tell the residuals' series apart.
    """

    def __init__(self, request: Request, table: Table, namespace: Mapping[str, Any]) -> None:
        self._request, parsed = request, parse(request.formula)
        if request.response_kind == "ordinal" and () not in parsed.fixed:
            parsed = replace(parsed, fixed=((), *parsed.fixed))  # the thresholds are an intercept
        if request.zero_formula is not None:
            parsed = with_zero_part(parsed, request.zero_formula)
        self.parsed = by_trait(parsed) if request.traits else parsed
        check_sets(request.correlated, self.parsed.groupings)
        self.variance_terms = {
            key: parse_one_sided(formula) for key, formula in request.variance_formulas.items()
        }
        scope, expressions = Scope(table, namespace), [*self.parsed.response, *self.expressions()]
        self.variables = {each: Variable(each, scope) for each in dict.fromkeys(expressions)}
        needed = {"__name__"}.union(*(each.outside for each in self.variables.values()))
        self.outside = {name: value for name, value in scope.outside.items() if name in needed}
        self._refuse_circular()
        self._give_contrasts()
        self.series_keys = series_keys(request.series, table) if request.series else []
        self._series_columns = [*self.series_keys, *(request.series.axes if request.series else ())]
        self._check_unknown()
        if request.follows_mean and FITTED in self.columns(self.expressions(variance=())):
            raise FormulaError(f"{FITTED!r} stands for the fitted means in scale_formula only.")

    def expressions(
        self,
        fixed: bool = True,
        groups: Collection[str] | None = None,
        variance: Collection[str] | None = None,
        levels: bool | Collection[str] = True,
    ) -> list[Expression]:
        """Return the variables of some parts of the right side, as in `Recipe.evaluate`."""
        terms = [t for part in self.parsed.parts for t in (*part.fixed, part.offsets) if fixed]
        for name, bars in chosen(self.parsed.groupings, groups, "grouping").items():
            for bar in bars:
                terms += [*bar.effects, bar.level_variables if includes(levels, name) else ()]
        for more in chosen(self.variance_terms, variance, "variance formula").values():
            terms += more
        return variables_of(terms)

    def columns(self, expressions: Iterable[Expression]) -> tuple[str, ...]:
        """Return the columns that some variables read."""
        names = (name for each in expressions for name in self.variables[each].columns)
        return tuple(dict.fromkeys(names))

    def predictor_columns(self) -> set[str]:
        """Return the columns that anything but the response reads."""
        return {*self.columns(self.expressions()), *self._named}

    @property
    def _named(self) -> list[str]:
        """The columns that arguments name."""
        given = (getattr(self._request, role) for role in ARGUMENTS)
        return [*self._series_columns, *(each for each in given if isinstance(each, str))]

    def _levels_only(self) -> set[str]:
        """Return the columns that only name the levels of a group, and have no other use."""
        parts = [each for bar in self.parsed.bars for each in bar.level_variables]
        others = [*self.parsed.response, *self.expressions(levels=False)]
        others += [each for each in parts if self.variables[each].bare is None]
        return set(self.columns(parts)) - {*self.columns(others), *self._named}

    def _refuse_circular(self) -> None:
        """Refuse a predictor that is a function of a response alone, which has no likelihood."""
        response = self.parsed.response
        sides = [(each,) for each in response] if self._request.traits else [response]
        single = [each for each in map(self.columns, sides) if len(each) == 1]
        for each in self.expressions():
            if (columns := self.variables[each].columns) in single:
                raise FormulaError(
                    f"The response {columns[0]!r} cannot also be a predictor, of its mean or of "
                    f"its variance. Remove {each.name!r} from the right side."
                )

    def _give_contrasts(self) -> None:
        given = self._request.contrasts
        if given is None:
            return
        own = [self.variables[each] for each in self.expressions(levels=False, variance=())]
        own = [each for each in own if not (self._request.traits and each.bare == TRAIT)]
        if isinstance(given, str):
            for each in own:
                each.contrast = by_name(given)
            return
        for name, kind in given.items():
            check_choice(
                "column in contrasts", name, dict.fromkeys(c for v in own for c in v.columns)
            )
            for each in (each for each in own if each.columns == (name,)):
                each.contrast = by_name(kind)

    def _check_unknown(self) -> None:
        for name in self._request.keep_unknown:
            if name not in self._levels_only():
                raise ModelError(
                    f"keep_unknown names {name!r}, but takes only columns that stand after a bar, "
                    f"and nowhere else in the model. The groups are {list(self.parsed.groupings)}."
                )

    def uneven_groups(self, table: Table) -> list[str]:
        """Return the groups whose number of levels can differ between rows, if a table has them."""
        found = []
        for name, (bar, *_) in self.parsed.groupings.items():
            own = self.columns(bar.level_variables)
            is_uneven = bar.membership or not set(own).isdisjoint(self._request.keep_unknown)
            found += [name] * bool(is_uneven and all(each in table for each in own))
        return found

    def read_rows(self, table: Table) -> Rows:
        """Read all the columns of the training data."""
        request, names = self._request, [*self.columns(self.variables), *self._series_columns]
        rows = Rows(table, names, {role: getattr(request, role) for role in ARGUMENTS})
        self.excuse_levels(rows)
        if request.keep_unknown:
            for name in sorted(self._levels_only() - {*request.keep_unknown}):
                warn_if_also_unknown(rows, name, request.keep_unknown)
        if request.traits:
            own = {k: self.columns([each]) for k, each in enumerate(self.parsed.response)}
            keep_other_traits(rows, own, self.predictor_columns())
        if request.series:
            note_places(request.series, self.series_keys, rows, len(table))
        return rows

    def excuse_levels(self, rows: Rows) -> None:
        """Keep the rows that may lack a level."""
        for name in self._request.keep_unknown:
            if name in rows.columns:
                keep_unknown(rows, name)
        bars = self.parsed.bars
        for mm in dict.fromkeys(bar.membership for bar in bars if bar.membership):
            elsewhere = (part for bar in bars for part in bar.group if part in self.variables)
            free = (self._levels_only() & rows.columns.keys()) - set(self.columns(elsewhere))
            members, weights = (
                [self.variables[v].bare for v in own] for own in (mm.members, mm.weights)
            )
            keep_partial_members(rows, members, weights, free)


def includes(choice: bool | Collection[str], name: str) -> bool:
    """Whether a name is chosen: True chooses all, False none, and a collection its members."""
    return choice if isinstance(choice, bool) else name in choice


def chosen(parts: Mapping[str, Any], keys: Collection[str] | None, what: str) -> dict[str, Any]:
    """Return some of the parts, by default all; or refuse a key that is none of them."""
    keys = [keys] if isinstance(keys, str) else keys
    for key in keys or ():
        check_choice(what, key, parts)
    return {key: part for key, part in parts.items() if keys is None or key in keys}
