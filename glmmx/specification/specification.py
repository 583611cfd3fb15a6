"""A model before it is fitted: the solver's problem, and the labels that go with it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import check_choice, check_memory
from glmmx._messages import first_few, warn
from glmmx._typing import Bools, Floats, Ints
from glmmx.covariance import Correlation, CovarianceModel, Covariances, Heterogeneity, LogLinear
from glmmx.covariance.structures.known import KnownCovariance
from glmmx.design import Design, FixedBasis
from glmmx.estimation import Problem, computing
from glmmx.exceptions import DataError, ModelError, RankWarning
from glmmx.families import Family, Records
from glmmx.formula import Columns, Matrices, Recipe, Response
from glmmx.formula.request import RESIDUAL
from glmmx.specification import checks
from glmmx.specification.known_covariance import known_places, not_definite
from glmmx.specification.known_variance import known_residual, read_matrix
from glmmx.specification.options import Options
from glmmx.specification.places import check_series, find_places, place_labels
from glmmx.specification.related import group_columns, side_by_side
from glmmx.specification.terms import Term, make_term
from glmmx.specification.units import response_sizes

_KNOWN_RESIDUAL = f"known_variance[{RESIDUAL!r}]"
_NUMBERS_PER_ROW = 70  # that a generalised fit holds at its peak, as measured in the benchmarks


@dataclass(frozen=True)
class Specification:
    """Everything that a `GLMM` knows."""

    formula: str | None  # None for a model given as arrays
    recipe: Recipe | None
    matrices: Matrices
    options: Options
    terms: tuple[Term, ...]
    problem: Problem

    @classmethod
    def build(
        cls, formula: str | None, recipe: Recipe | None, matrices: Matrices, options: Options
    ) -> "Specification":
        """Check the matrices against the options, and put them in the solver's basis."""
        response, n_rows = matrices.response, len(matrices.index)
        assert response is not None
        options = options.for_groups(matrices.groupings)
        checks.check_response(response.name, response.values, matrices.index, options.family)
        checks.check_traits(matrices, options.traits)
        with computing():
            sizes = response_sizes(matrices, options)
            terms = tuple(
                make_term(grouping, options, matrices.variance.get(grouping.name), n_rows, sizes)
                for grouping in matrices.groupings
            )
            matrices = replace(matrices, fixed=_with_genetic_groups(matrices.fixed, terms))
            covariance, weights = _covariance_model(terms, matrices, options)
            design = Design(FixedBasis(matrices.fixed.values), [t.block for t in terms], covariance)
        if design.fixed.n_columns >= n_rows and options.family.has_scale:
            raise ModelError(
                f"The {design.fixed.n_columns} fixed effects use up all {n_rows} rows, so no "
                "variance can be estimated. Remove some terms."
            )
        related = {term.name: term.related for term in terms if term.related is not None}
        rows = response.values, weights, matrices.offset, matrices.trials
        problem = Problem(design, options.family, *rows)
        return cls(formula, recipe, matrices, replace(options, relmat=related), terms, problem)

    def warn_about_data(self) -> None:
        """Warn about what is fitted all the same."""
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
        return replace(self, matrices=matrices, problem=replace(self.problem, y=y))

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
        return replace(self, recipe=recipe, matrices=matrices, problem=problem)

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
        recipe = self.recipe and self.recipe.with_rows(rows)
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
    def held_scale(self) -> float | None:
        """The scale that ``known_variance`` gives, if any; for a matrix, its unit."""
        given, structure = (
            self.options.known_variance.get(RESIDUAL),
            self.design.covariance.correlation,
        )
        if RESIDUAL not in self.options.known_variance:
            return None
        if structure is None or not structure.has_variances:
            return float(read_matrix(given, [RESIDUAL], _KNOWN_RESIDUAL)[0, 0])
        return _known_residual(structure, self.matrices, given)[0]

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

    @cached_property
    def shown(self) -> Ints:
        """The columns of X whose coefficients are reported."""
        return np.flatnonzero(self.design.fixed.kept)[int(self.has_thresholds) :]

    @property
    def n_formula_columns(self) -> int:
        """The number of columns of X that come before those of the genetic groups."""
        return len(self.matrices.fixed.names) - sum(len(term.group_names) for term in self.terms)

    @cached_property
    def names(self) -> list[str]:
        """The names of the reported coefficients."""
        return [self.matrices.fixed.names[k] for k in self.shown]

    @property
    def dropped(self) -> list[str]:
        """The names of the collinear columns."""
        return [self.matrices.fixed.names[k] for k in np.flatnonzero(~self.design.fixed.kept)]

    @property
    def dropped_note(self) -> str:
        """A sentence about the collinear columns."""
        listed = first_few(self.dropped, 20)
        return f"Dropped as empty or collinear with other fixed effects: {listed}."

    def functions(self, rows: Floats) -> tuple[Floats, Bools]:
        """Restate rows over all columns of X in the solver's basis; say which are estimable."""
        fixed = self.design.fixed
        return fixed.functions(rows[:, fixed.kept]), fixed.estimable(rows)

    @cached_property
    def coefficient_rows(self) -> Floats:
        """The reported coefficients, as functions of the solver's."""
        fixed = self.design.fixed
        return fixed.to_user(np.eye(fixed.n_columns))[int(self.has_thresholds) :]

    def owner(self, each: Heterogeneity) -> str:
        """Return the group, or the residual, whose variance formula gave a heterogeneity."""
        return RESIDUAL if each.residual else self.terms[each.terms[0]].name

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


def _with_genetic_groups(fixed: Columns, terms: tuple[Term, ...]) -> Columns:
    """Add the columns of the genetic groups, unless an earlier build has."""
    for term in terms:
        key, start = f"group({term.name})", len(fixed.names)
        if term.genetic_groups and key not in fixed.terms:
            block = replace(term.block, values=term.grouping.values.T)
            values = side_by_side(fixed.values, [group_columns(term.genetic_groups, block)])
            own = {key: slice(start, values.shape[1])}
            fixed = Columns(values, (*fixed.names, *term.group_names), {**fixed.terms, **own})
    return fixed


def _known_residual(structure: Correlation, matrices: Matrices, given: Any) -> tuple[float, Floats]:
    assert matrices.series is not None
    names = place_labels(matrices.series, structure.places)
    return known_residual(given, structure, names.tolist(), _KNOWN_RESIDUAL)


def _covariance_model(
    terms: tuple[Term, ...], matrices: Matrices, options: Options
) -> tuple[CovarianceModel, Floats]:
    """Return it with the rows' weights, which take in any variances that are known."""
    covariates, structure, weights = (
        matrices.variance.get(RESIDUAL),
        options.correlation,
        matrices.weights,
    )
    scaling = None if covariates is None else LogLinear(covariates.values)
    models = tuple(term.model for term in terms)
    if structure is None or matrices.series is None:
        return CovarianceModel(models, scaling), weights
    if not isinstance(structure, KnownCovariance):
        if not options.traits:  # which need never be on one record
            check_series(matrices.series)
        structure, known = (
            structure.on(find_places(structure, matrices.series, matrices.index)),
            None,
        )
        if structure.has_variances and RESIDUAL in options.known_variance:
            known = _known_residual(structure, matrices, options.known_variance[RESIDUAL])[1]
        return CovarianceModel(models, scaling, structure, known_residual=known), weights
    places, variances = known_places(structure.V, matrices)
    if options.family.is_discrete and not np.allclose(variances, 1):
        raise ModelError(
            f"The variance of a {options.family.name} response follows from its mean, so "
            "KnownCovariance must be a correlation matrix, with ones on its diagonal."
        )
    model = CovarianceModel(models, scaling, bound := structure.on(places))
    try:
        Covariances(model, model.homogeneous([1.0] * len(models), 1.0)).residual(weights)
    except np.linalg.LinAlgError:
        raise not_definite(bound, matrices.index) from None
    return model, weights if options.family.is_discrete else weights / variances
