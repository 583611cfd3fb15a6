"""A model before it is fitted: the solver's problem, and the labels that go with it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from glmmx._guards import check_choice, check_memory
from glmmx._messages import first_few, warn
from glmmx._typing import Bools, Floats, Ints, Matrix
from glmmx.covariance import Heterogeneity, LogLinear
from glmmx.design import Design, FixedBasis
from glmmx.estimation import Problem, computing
from glmmx.exceptions import DataError, ModelError, RankWarning
from glmmx.families import Family, Records
from glmmx.formula import Columns, Matrices, Recipe, Response
from glmmx.formula.grammar.terms import within_zero_part
from glmmx.formula.request import RESIDUAL
from glmmx.specification import checks
from glmmx.specification.options import Options
from glmmx.specification.residual import covariance_model
from glmmx.specification.stacking import Stacking
from glmmx.specification.terms import Term, make_term, with_genetic_groups
from glmmx.specification.units import response_sizes

_PARTS = ("mean", "zero", "both")
_NUMBERS_PER_ROW = 70  # that a generalised fit holds at its peak, as measured in the benchmarks
_SHOWN_DROPPED = 20  # names of collinear columns in a message


@dataclass(frozen=True)
class Specification:
    """The data, options and numerical problem of a `GLMM`.

    The ``matrices`` have the rows of the data. The ``terms``, the ``fixed`` columns and the design
    have those rows once for each predictor.
    """

    formula: str | None  # None for a model given as arrays
    recipe: Recipe | None
    matrices: Matrices
    options: Options
    terms: tuple[Term, ...]
    fixed: Columns
    problem: Problem
    reader: Recipe | None  # the recipe; for arrays, one that reads variance formulas and series
    part: str = "mean"  # whose coefficients are reported

    @classmethod
    def build(
        cls, formula: str | None, recipe: Recipe | None, matrices: Matrices, options: Options
    ) -> "Specification":
        """Check the matrices against the options, and put them in the solver's basis."""
        response, n_rows = matrices.response, len(matrices.index)
        reader, recipe = recipe, None if formula is None else recipe
        assert response is not None
        options = options.for_groups(matrices.groupings)
        checks.check_response(response.name, response.values, matrices.index, options.family)
        checks.check_traits(matrices, options.traits)
        checks.check_family(matrices, options)
        if recipe is not None and recipe.request.follows_mean:
            checks.check_fitted_means(options)
        stacking = Stacking.of(options.family, response)
        stacked = stacking(matrices)
        with computing():
            sizes, height = response_sizes(matrices, options), len(stacked.offset)
            terms = tuple(
                make_term(grouping, options, stacked.variance.get(grouping.name), height, sizes)
                for grouping in stacked.groupings
            )
            fixed = with_genetic_groups(stacked.fixed, terms)
            if stacked is matrices:
                matrices = replace(matrices, fixed=fixed)
            elif fixed is not stacked.fixed:
                raise ModelError(
                    f"A {options.family.title} model has several predictors, and genetic groups "
                    "are fitted in one. Leave the groups out of the pedigree."
                )
            covariance, weights = covariance_model(terms, stacked, options)
            blocks = [term.block for term in terms]
            basis = FixedBasis.where_informed(
                fixed.values, options.family.informative(response.values)
            )
            design = Design(basis, blocks, covariance, stacking.count)
        if design.fixed.n_columns >= n_rows and options.family.has_scale:
            raise ModelError(
                f"The {design.fixed.n_columns} fixed effects use up all {n_rows} rows, so no "
                "variance can be estimated. Remove some terms."
            )
        options = replace(options, relmat={t.name: t.related for t in terms if t.related})
        rows = response.values, weights, stacked.offset, matrices.trials
        return cls(
            formula,
            recipe,
            matrices,
            options,
            terms,
            fixed,
            Problem(design, options.family, *rows),
            reader,
        )

    def warn_about_data(self) -> None:
        """Warn about doubtful data that do not prevent a fit."""
        problem = self.problem
        checks.warn_if_fractional(self.response.name, problem.y, problem.weights, self.family)
        checks.warn_if_binary_singletons(self.terms, problem.weights, self.family)
        checks.warn_if_too_few_levels(self.terms)
        if self.dropped:
            warn(self.dropped_note, RankWarning)

    def with_response(self, y: Floats) -> "Specification":
        """Return the same analysed design with another response."""
        checks.check_response(self.response.name, y, self.matrices.index, self.family)
        matrices = replace(self.matrices, response=replace(self.response, values=y))
        checks.check_traits(matrices, self.options.traits)
        checks.check_family(matrices, self.options)
        if (rows := self.family.informative(y)) is not None:  # these rows decide what is estimable
            with computing():
                kept = FixedBasis.where_informed(self.fixed.values, rows).kept
            if not np.array_equal(kept, self.design.fixed.kept):
                return self.build(self.formula, self.reader, matrices, self.options)
        return replace(self, matrices=matrices, problem=replace(self.problem, y=y))

    def of_part(self, part: str) -> "Specification":
        """Return the model, reporting the coefficients of "mean", "zero" or "both"."""
        check_choice("part", part, _PARTS)
        if part == "zero" and not self.matrices.zero:
            raise ModelError("The model has no zero part. Add one with zero_inflation= or hurdle=.")
        part = part if self.matrices.zero else "mean"
        return self if part == self.part else replace(self, part=part)

    def without_zero_part(self) -> "Specification":
        """Return the model of the mean alone, with the family that was named."""
        matrices, zero = self.matrices, self.matrices.zero
        assert zero is not None
        own = slice(zero.first_column)
        fixed = Columns(matrices.fixed.values[:, own], matrices.fixed.names[own], {})
        groupings = tuple(each for each in matrices.groupings if not each.is_zero)
        options = replace(self.options, zero_inflation=None, hurdle=None)
        matrices = replace(matrices, fixed=fixed, groupings=groupings, zero=None)
        return self.build(self.formula, None, matrices, options.only_for(groupings))

    @property
    def n_rows(self) -> int:
        """The number of rows used."""
        return len(self.matrices.index)

    @cached_property
    def stacking(self) -> Stacking:
        """How the predictors are made of the formula's columns."""
        return Stacking.of(self.family, self.response)

    def require_one_predictor(self, purpose: str, instead: str) -> None:
        """Refuse what has no meaning if a row has several predictors."""
        if self.stacking != Stacking(1):
            raise ModelError(
                f"{purpose} needs a single linear predictor, and a {self.family.title} model has "
                f"{'one for each category' if self.stacking.logits else 'two'}. {instead}"
            )

    @property
    def follows_mean(self) -> bool:
        """Whether the residual variance is a function of the fitted means."""
        return self.recipe is not None and self.recipe.request.follows_mean

    @property
    def has_known_variances(self) -> bool:
        """Whether the rows' variances come from a given matrix, which says nothing of new rows."""
        return not np.array_equal(self.problem.weights, self.matrices.weights)

    def with_fitted(self, means: Floats) -> "Specification":
        """Return the same analysed design, with its residual variance a function of these means."""
        try:
            recipe, columns = self.require_recipe("fitted").with_fitted(means)
        except DataError as error:
            advice = " For means that can be negative, write abs(fitted)." * bool(means.min() < 0)
            raise DataError(f"{error}{advice}") from None
        model = self.design.covariance.with_residual_scaling(LogLinear(columns.values))
        matrices = replace(self.matrices, variance={**self.matrices.variance, RESIDUAL: columns})
        problem = replace(self.problem, design=self.design.with_covariance(model))
        return replace(self, recipe=recipe, reader=recipe, matrices=matrices, problem=problem)

    def as_records(self) -> "Specification":
        """Return the model of a frequency table's single records, with the same coding."""
        repeats = self.records.repeats
        assert repeats is not None
        check_memory(
            _NUMBERS_PER_ROW * float(repeats.sum()),
            f"The table's {self.records.count:,} single records",
            "Use Wald or profile intervals, which need only the table.",
        )
        rows = np.repeat(np.arange(len(repeats)), repeats.astype(np.intp))
        matrices = replace(self.matrices, weights=self.records.each(self.matrices.weights))
        matrices = replace(matrices.take(rows), used=np.ones(len(rows), dtype=bool))
        recipe = self.reader and self.reader.with_rows(rows)
        return self.build(self.formula, recipe, matrices, self.options)

    @property
    def family(self) -> Family:
        """The family with its link."""
        return self.options.family

    @property
    def design(self) -> Design:
        """The solver's design."""
        return self.problem.design

    @property
    def records(self) -> Records:
        """How many equal records each row stands for."""
        return self.problem.records

    @property
    def response(self) -> Response:
        """The response with its labels."""
        assert self.matrices.response is not None
        return self.matrices.response

    @property
    def groups(self) -> list[str]:
        """The name of each random term's group."""
        return [term.name for term in self.terms]

    @property
    def traits(self) -> tuple[str, ...]:
        """The names in a response such as ``cbind(a, b)``; none for any other."""
        return self.options.traits

    @cached_property
    def sections(self) -> list[str]:
        """The name of each part of the data that has a residual structure of its own."""
        by = self.matrices.series and self.matrices.series.by
        return [f"{by.name}={label}" for label in by.labels] if by else [""]

    @property
    def row_labels(self) -> pd.Index:
        """The index of the rows used, as a copy that its receiver may rename."""
        return self.matrices.index.copy()

    @property
    def has_thresholds(self) -> bool:
        """Whether the first column of X is an intercept that is reported as thresholds."""
        return self.family.response_kind == "ordinal"

    @property
    def columns(self) -> range:
        """The columns of X that belong to the `part`, the dropped ones included."""
        zero, count = self.matrices.zero, len(self.fixed.names)
        if zero is None or self.part == "both":
            return range(int(self.has_thresholds), count)
        return range(zero.first_column, count) if self.part == "zero" else range(zero.first_column)

    @cached_property
    def reported(self) -> slice:
        """The place of the part's coefficients among all."""
        kept, columns = self.design.fixed.kept, self.columns
        return slice(int(kept[: columns.start].sum()), int(kept[: columns.stop].sum()))

    @cached_property
    def shown(self) -> Ints:
        """The columns of X whose coefficients are reported."""
        return np.flatnonzero(self.design.fixed.kept)[self.reported]

    @property
    def n_formula_columns(self) -> int:
        """The number of columns of X that come before those of the genetic groups."""
        return len(self.fixed.names) - sum(len(term.group_names) for term in self.terms)

    def label(self, name: str) -> str:
        """Return what a column or a term of the `part` is called there."""
        return within_zero_part(name) if self.part == "zero" else name

    @cached_property
    def names(self) -> list[str]:
        """The names of the reported coefficients."""
        return [self.label(self.fixed.names[k]) for k in self.shown]

    @property
    def fixed_terms(self) -> dict[str, slice]:
        """The columns of each term of the `part`, under its name in the whole model."""
        first, last = self.columns.start - self.has_thresholds, self.columns.stop
        return {k: own for k, own in self.fixed.terms.items() if first <= own.start < last}

    @property
    def dropped(self) -> list[str]:
        """The names of the collinear columns."""
        return [self.fixed.names[k] for k in np.flatnonzero(~self.design.fixed.kept)]

    @property
    def dropped_note(self) -> str:
        """A sentence about the collinear columns."""
        listed = first_few(self.dropped, _SHOWN_DROPPED)
        fixed = self.design.fixed
        where = "" if fixed.informed is fixed else ", in the rows that are not zero"
        return f"Dropped as empty or collinear with other fixed effects{where}: {listed}."

    def functions(self, rows: Matrix) -> tuple[Matrix, Bools]:
        """Restate rows over all columns of X in the solver's basis; say which are estimable."""
        fixed = self.design.fixed
        return fixed.functions(rows[:, np.flatnonzero(fixed.kept)]), fixed.estimable(rows)

    @cached_property
    def coefficient_rows(self) -> Matrix:
        """The reported coefficients, as functions of the solver's; sparse if X is wide."""
        return self.design.fixed.user_rows[self.reported]

    def owner(self, each: Heterogeneity) -> str:
        """Return the group, or the residual, whose variance formula gave a heterogeneity."""
        return RESIDUAL if each.residual else self.terms[each.terms[0]].name

    def formula_of(self, each: Heterogeneity) -> str:
        """Return the key of the variance formula whose covariates a heterogeneity has."""
        return RESIDUAL if each.source else self.owner(each)

    def chosen_term(self, group: str | None) -> Term:
        """Return the term of a group, which need not be named if there is only one."""
        terms = {name: t for t in self.terms for name in (t.name, *(m.name for m in t.members))}
        if not terms:
            raise ModelError("The model has no random effects.")
        if group is None and len(self.terms) > 1:
            raise ModelError(f"The model has several groups. Name one of {list(terms)}.")
        group = self.terms[0].name if group is None else group
        check_choice("group", group, terms)
        return terms[group]

    def require_recipe(self, purpose: str) -> Recipe:
        """Return the formula's training state, or refuse for a model given as arrays."""
        if self.recipe is None:
            raise ModelError(f"{purpose} needs a model made from a formula, with glmmx.glmm.")
        return self.recipe
