"""List the variance components at any parameter values, by effect and stratum."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from glmmx._typing import Bools, Floats, Ints
from glmmx.analysis.variances.strata import AVERAGE, Strata, name_strata
from glmmx.covariance import Covariances, Heterogeneity, LogLinear, Reading
from glmmx.formula.request import RESIDUAL
from glmmx.specification import Specification, Term

_MOST_STRATA = 24  # of a log-linear model; beyond, the table has the average variance
SLOPE, POWER = "log slope of ", "power of the residual SD"
_STEP = 1e-5  # relative, for central differences: balances truncation and rounding
_LEAST_SIZE = 1e-3  # of a parameter, so that one at zero still gets a step
_LEAST_VARIANCE = 1e-6  # of the scale, so that a variance at zero still gets a step


@dataclass(frozen=True)
class Component:
    """One row of the table."""

    group: str
    kind: str  # dispersion, shape, log slope, or that of a structure's `Reading`
    value: float
    term: str = ""
    term2: str = ""
    stratum: str = ""
    sd_or_corr: float = np.nan
    alone: bool = True  # the group's name alone identifies it
    reading: Reading | None = None  # for a parameter that a structure names
    of_structure: bool = False  # it is named by the structure of a random term

    @property
    def label(self) -> str:
        """A unique name."""
        effects = "" if self.alone else ": " + ", ".join(filter(None, (self.term, self.term2)))
        return self.group + effects + (f" [{self.stratum}]" if self.stratum else "")

    @property
    def name(self) -> str:
        """A name that cannot be taken for a fixed effect's."""
        prefix = {"variance": "var", "specific variance": "var", "covariance": "cov"}.get(self.kind)
        return f"{prefix}({self.label})" if prefix else self.label


class Listing:
    """Maps θ and the family's parameters to the components. It needs no fit.

    The signs of loadings are arbitrary, and are chosen to match those at a ``reference`` θ.
    """

    def __init__(
        self, spec: Specification, known_scale: float | None, reference: Floats | None = None
    ) -> None:
        self._spec, self._model = spec, spec.design.covariance
        self._known_scale, self._reference = known_scale, reference

    @cached_property
    def _strata(self) -> list[Strata]:
        """The strata to report for each term, and last for the residual."""
        everything = self._model.heterogeneities
        by_term = [[h for h in everything if k in h.terms] for k in range(len(self._spec.terms))]
        return [
            *map(self._strata_of, by_term),
            self._strata_of([h for h in everything if h.residual]),
        ]

    def _strata_of(self, parts: list[Heterogeneity]) -> Strata:
        if not parts:
            return AVERAGE
        rows = np.unique(_joint_codes(parts), return_index=True)[1]
        are_many = len(rows) > _MOST_STRATA and not all(h.scaling.is_saturated for h in parts)
        if are_many or (self._spec.follows_mean and any(h.residual or h.source for h in parts)):
            return Strata(["average"], None)
        labels = self._stratum_labels(parts, rows)
        order = labels.index.to_numpy()
        return Strata(labels.tolist(), rows[order])

    def covariates(self, parts: list[Heterogeneity]) -> pd.DataFrame:
        """Return the columns that some variance formulas read."""
        recipe = self._spec.reader
        assert recipe is not None
        names = dict.fromkeys(
            n for h in parts for n in recipe.variance_variables[self._spec.formula_of(h)]
        )
        return recipe.frame[list(names)].reset_index(drop=True)

    def _stratum_labels(self, parts: list[Heterogeneity], rows: Ints) -> pd.Series:
        """Name the strata of some rows by their covariates, sorted, and indexed by position."""
        return name_strata(self.covariates(parts), _joint_codes(parts), rows)

    def describe(self, each: Heterogeneity, strata: Bools) -> list[str]:
        """Name some strata as briefly as possible: by one covariate, if that singles them out."""
        frame, inside = self.covariates([each]), strata[each.scaling.codes[: self._spec.n_rows]]
        for name in frame:
            codes = pd.factorize(frame[name])[0]
            own, first = np.unique(codes[inside], return_index=True)
            if len(own) <= _MOST_STRATA and not np.isin(codes[~inside], own).any():
                return name_strata(frame[[name]], codes, np.flatnonzero(inside)[first]).tolist()
        return self._stratum_labels([each], each.scaling.first_rows[strata]).tolist()

    def at(self, parameters: Floats) -> list[Component]:
        """Return all components for θ followed by the family's parameters."""
        theta, extra = parameters[: self._model.n_params], parameters[self._model.n_params :]
        covariances = Covariances(self._model, theta)
        found: list[Component] = []
        for k, term in enumerate(self._spec.terms):
            strata, block = self._strata[k], self._model.blocks[k]
            params = like = term.user_params(theta[block])
            if self._reference is not None and k in self._model.curved:
                like = term.user_params(self._reference[block])
            squares = strata.squares(covariances.row_scales[k], self._spec.records)
            signs = strata.signs(covariances.row_scales[k])
            for label, square, sign in zip(strata.labels, squares, signs, strict=True):
                own = _of_term(term, term.model.structure.times(params, square), like, label)
                found += own if sign > 0 else map(_against_the_others, own)
        found += self._dispersions(covariances, extra)
        for each in self._model.heterogeneities:
            found += self._slopes(each, theta)
        if (structure := self._model.correlation) is not None:
            for place, section in zip(self._model.sections, self._spec.sections, strict=True):
                found += [_named(e, section) for e in structure.readings(theta[place])]
        return found

    def _dispersions(self, covariances: Covariances, extra: Floats) -> Iterator[Component]:
        family, strata = self._spec.family, self._strata[-1]
        squares = strata.squares(np.sqrt(covariances.residual_squares), self._spec.records)
        if family.has_scale or self._known_scale != 1 or self._model.scale_is_unit:
            for label, value in zip(strata.labels, covariances.scale * squares, strict=True):
                yield from self._residual(covariances.theta, value, label)
            strata, squares = AVERAGE, np.ones(1)
        if (own := family.own) is None:
            return
        value = float(own.to_user(extra)[0])
        if own.is_dispersion:
            for label, square in zip(strata.labels, squares, strict=True):
                yield Component(own.name, "dispersion", value * square, stratum=label)
        else:
            reading = Reading("shape", extra[0], own.name, own.lower, to_user=own.to_user)
            yield Component(own.name, "shape", value, reading=reading)

    def _residual(self, theta: Floats, scale: float, stratum: str) -> Iterator[Component]:
        structure = self._model.correlation
        if structure is not None and structure.has_variances:
            names = list(structure.places.names)
            for own, section in zip(self._model.sections, self._spec.sections, strict=True):
                label = ", ".join(filter(None, (section, stratum)))
                matrix = scale * structure.matrix(theta[own])
                yield from _entries(RESIDUAL, names, structure.pairs, matrix, label)
        elif self._spec.family.name == "gaussian":
            yield Component(RESIDUAL, "variance", scale, stratum=stratum, sd_or_corr=scale**0.5)
        else:
            yield Component(RESIDUAL, "dispersion", scale, stratum=stratum)

    def _slopes(self, each: Heterogeneity, theta: Floats) -> Iterator[Component]:
        has_strata = each.scaling.is_saturated and not (each.residual and self._spec.follows_mean)
        if each.source:
            yield Component(
                self._spec.owner(each), "power", theta[each.params][0], POWER, alone=False
            )
        elif isinstance(each.scaling, LogLinear) and not has_strata:
            group = self._spec.owner(each)
            columns = self._spec.matrices.variance[group]
            slopes = zip(
                columns.names,
                each.scaling.slopes(theta[each.params]),
                each.scaling.varies,
                strict=True,
            )
            for name, slope, varies in slopes:
                if varies:
                    yield Component(group, "log slope", slope, SLOPE + name, alone=False)

    def slopes(self, function: Callable[[Floats], Floats], at: Floats) -> Floats:
        """Differentiate an explicit function of the parameters, by central differences."""
        sizes = np.maximum(np.abs(at), _LEAST_SIZE)
        model = self._model
        sizes[model.scale] = at[model.scale]
        for term, block in zip(model.terms, model.blocks, strict=True):
            largest = (
                np.abs(term.structure.matrix(at[block])).max() or _LEAST_VARIANCE * at[model.scale]
            )
            sizes[block] = term.structure.times(np.ones(term.structure.n_params), largest)
        for structure, own in model.parts[len(model.terms) :]:
            sizes[own] = structure.units(at[own], _LEAST_VARIANCE)
        steps = np.diag(_STEP * sizes)
        slopes = [(function(at + step) - function(at - step)) / (2 * step.sum()) for step in steps]
        return np.array(slopes).T

    def values(self, parameters: Floats) -> Floats:
        """Return the value of each component."""
        return np.array([each.value for each in self.at(parameters)])


def _joint_codes(parts: list[Heterogeneity]) -> Ints:
    """Number each row's stratum, when several scalings multiply one variance."""
    sizes = [len(each.scaling.basis) for each in parts]
    return np.asarray(np.ravel_multi_index([each.scaling.codes for each in parts], sizes))


def _against_the_others(each: Component) -> Component:
    """Give the standard deviation of a stratum the sign of its multiplier."""
    return (
        replace(each, sd_or_corr=-each.sd_or_corr)
        if each.kind.endswith("variance") and not each.term2
        else each
    )


def _named(reading: Reading, section: str) -> Component:
    group, _, term = reading.name.partition(": ")
    value = float(reading.as_reported(np.array(reading.value)))
    return Component(group, reading.kind, value, term, "", section, np.nan, not term, reading)


def _of_term(term: Term, params: Floats, like: Floats, stratum: str) -> Iterator[Component]:
    """Yield a term's variances and covariances, and then what its structures name."""
    structure = term.model.structure
    yield from _entries(term.name, term.effects, structure.pairs, structure.matrix(params), stratum)
    for j, (part, _, own) in enumerate(() if structure.is_free else structure.parts):
        for each in part.readings_like(params[own], like[own]):
            is_variance, name = each.kind.endswith("variance"), reading_name(term, j, each.name)
            spread = max(each.value, 0.0) ** 0.5 if is_variance else np.nan
            rest = stratum, spread, False, None if is_variance else each, True
            yield Component(term.name, each.kind, each.value, name, "", *rest)


def reading_name(term: Term, j: int, name: str) -> str:
    """Tell a run's parameter from those of the term's other runs."""
    is_alone = sum(not each.structure.is_free for each in term.model.structure.parts) == 1
    is_clash = name in ("rho", "variance") and name in term.effects
    return name if is_alone and not is_clash else f"{name} in {term.grouping.terms[j]}"


def _entries(
    group: str, names: list[str], pairs: list[tuple[int, int]], matrix: Floats, stratum: str
) -> Iterator[Component]:
    deviations, alone = np.sqrt(np.maximum(matrix.diagonal(), 0)).tolist(), names == ["Intercept"]
    for a, b in pairs:
        value, product = matrix[a, b], deviations[a] * deviations[b]
        if a == b:
            yield Component(group, "variance", value, names[a], "", stratum, deviations[a], alone)
        else:
            ratio = value / product if product else np.nan
            yield Component(group, "covariance", value, names[a], names[b], stratum, ratio, False)
