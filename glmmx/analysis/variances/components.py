"""The variance parameters in users' terms: variances by effect and stratum, with their errors."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from glmmx._messages import first_few, warn
from glmmx._typing import Bools, Floats, Ints
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances.strata import AVERAGE, Strata, name_strata
from glmmx.covariance import Covariances, Heterogeneity, LogLinear, Reading
from glmmx.exceptions import RankWarning
from glmmx.formula.request import RESIDUAL
from glmmx.specification import Specification, Term

_MOST_STRATA = 24  # of a log-linear model; beyond, the table has the average variance
_SLOPE, _POWER = "log slope of ", "power of the residual SD"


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
    alone: bool = True  # the group's name says it all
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


class Components:
    """Functions from θ and the family's parameters to reported values."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._spec = fitted.spec
        self._model = fitted.spec.design.covariance
        self.estimates = np.concatenate([fitted.fit.theta, fitted.fit.extra])
        self._known_scale = fitted.fit.settings.known_scale
        self._reference: Floats | None = fitted.fit.theta  # which settles the signs of loadings

    @classmethod
    def before_fit(cls, spec: Specification, known_scale: float | None) -> "Components":
        """Return components for which only `at` and `values` can be asked."""
        self = cls.__new__(cls)
        self._spec, self._model, self._known_scale = spec, spec.design.covariance, known_scale
        self._reference = None
        return self

    @cached_property
    def _strata(self) -> list[Strata]:
        """For each term, and last for the residual."""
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
        labels = self.stratum_labels(parts, rows)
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

    def stratum_labels(self, parts: list[Heterogeneity], rows: Ints) -> pd.Series:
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
        return self.stratum_labels([each], each.scaling.first_rows[strata]).tolist()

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
                self._spec.owner(each), "power", theta[each.params][0], _POWER, alone=False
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
                    yield Component(group, "log slope", slope, _SLOPE + name, alone=False)

    def values(self, parameters: Floats) -> Floats:
        """Return the value of each component."""
        return np.array([each.value for each in self.at(parameters)])

    def jacobian(self, function: Callable[[Floats], Floats], at: Floats | None = None) -> Floats:
        """Differentiate an explicit function of the parameters, by central differences."""
        at = self.estimates if at is None else at
        sizes = np.maximum(np.abs(at), 1e-3)
        model = self._model
        sizes[model.scale] = at[model.scale]
        for term, block in zip(model.terms, model.blocks, strict=True):
            largest = np.abs(term.structure.matrix(at[block])).max() or 1e-6 * at[model.scale]
            sizes[block] = term.structure.times(np.ones(term.structure.n_params), largest)
        for structure, own in model.parts[len(model.terms) :]:
            sizes[own] = structure.units(at[own], 1e-6)
        steps = np.diag(1e-5 * sizes)
        slopes = [(function(at + step) - function(at - step)) / (2 * step.sum()) for step in steps]
        return np.array(slopes).T

    def _jacobian_of_values(self, count: int) -> Floats:
        """Differentiate `values`; exactly, if they are only free covariances and any scale."""
        model = self._model
        is_plain = not (model.heterogeneities or model.correlation or self._spec.family.own)
        if not (is_plain and all(term.structure.is_free for term in model.terms)):
            return self.jacobian(self.values)
        slopes = np.eye(count, len(self.estimates))  # a row for each parameter, with the scale last
        for term, own in zip(self._spec.terms, model.blocks, strict=True):
            structure = term.model.structure
            changes = term.covariance(structure.derivatives(self.estimates[own]))
            slopes[own, own] = [changes[:, a, b] for a, b in structure.pairs]
        return slopes

    def covariance_of(
        self, function: Callable[[Floats], Floats], jacobian: Floats | None = None
    ) -> Floats:
        """Return the sampling covariance of a vector function of the parameters (delta method)."""
        fit, jacobian = self._fitted.fit, self.jacobian(function) if jacobian is None else jacobian
        by_beta = np.zeros((len(jacobian), len(fit.beta)))
        covariance = fit.covariance_of(np.hstack([by_beta, jacobian]))
        if self._fitted.findings.ridge:
            lost = self.unidentified(function)
            covariance[lost] = covariance[:, lost] = np.nan
        return covariance

    def unidentified(self, function: Callable[[Floats], Floats]) -> Bools:
        """Mark the entries of a function of the parameters that the design leaves open."""
        ridge = self._fitted.findings.ridge
        if ridge is None:
            return np.zeros(len(function(self.estimates)), dtype=bool)
        jacobian = self.jacobian(function, np.concatenate([ridge.theta, self._fitted.fit.extra]))
        return ridge.moves(jacobian[:, : len(ridge.theta)])

    def identified(self, function: Callable[[Floats], Floats], what: str) -> Floats:
        """Return a function at the estimates; NaN, with a warning, where it is arbitrary."""
        if (lost := self.unidentified(function)).any():
            warn(
                f"{what} is NaN, because it depends on variances that the design cannot tell "
                f"apart: {first_few([each.label for each in self.open], 8)}.",
                RankWarning,
            )
        return np.where(lost, np.nan, function(self.estimates))

    def warn_if_open(self, what: str, groups: Collection[str]) -> None:
        """Warn if something holds one of many equally good values for the components of groups."""
        if labels := [each.label for each in self.open if each.group in groups]:
            warn(
                f"{what} is one of many values that fit equally well, because the design does not "
                f"determine {first_few(labels, 8)}.",
                RankWarning,
            )

    @cached_property
    def open(self) -> tuple[Component, ...]:
        """The components that the design leaves open."""
        if self._fitted.findings.ridge is None:
            return ()
        return tuple(compress(self.at(self.estimates), self.unidentified(self.values)))

    def spreads(self, parameters: Floats) -> Floats:
        """Return the standard deviation or the correlation of each component that has one."""
        return np.array([each.sd_or_corr for each in self.at(parameters)])

    @cached_property
    def labels(self) -> list[str]:
        """The name of each component."""
        return [each.label for each in self.at(self.estimates)]

    def reported(self) -> tuple[list[Component], Floats, Floats]:
        """Return the components, with their estimates and standard errors.

        An arbitrary value is NaN. One that is known or on its boundary has no standard error.
        """
        found, findings = self.at(self.estimates), self._fitted.findings
        values, errors = np.array([each.value for each in found]), np.full(len(found), np.nan)
        if found:
            jacobian = self._jacobian_of_values(len(found))
            variances = self.covariance_of(self.values, jacobian).diagonal()
            has_error = (variances > 0) & (values != 0) & ~self._at_limit(found)
            errors[has_error] = np.sqrt(variances[has_error])
        for (k, j), limits in findings.boundaries.items():
            term = self._spec.terms[k]
            idle = [(term.name, _reading_name(term, j, n)) for n in limits if "variance" in limits]
            values[[c.kind == "correlation" and (c.group, c.term) in idle for c in found]] = np.nan
        if findings.ridge:
            values[self.unidentified(self.values)] = np.nan
        return found, values, errors

    def table(self) -> pd.DataFrame:
        """Return the tidy table of what is `reported`."""
        found, values, errors = self.reported()
        rows = [
            (
                *(c.group, c.term, c.term2, c.stratum, c.kind, value, se),
                np.clip(c.sd_or_corr, -1, 1) if c.kind == "covariance" else c.sd_or_corr,
            )
            for c, value, se in zip(found, values, errors, strict=True)
        ]
        columns = ["group", "term", "term2", "stratum", "kind", "estimate", "se", "sd_or_corr"]
        table = pd.DataFrame(rows, index=[each.label for each in found], columns=columns)
        if self._fitted.findings.ridge:
            table.loc[self.unidentified(self.spreads), "sd_or_corr"] = np.nan
        return table

    def _at_limit(self, found: list[Component]) -> Bools:
        """Mark the components on a boundary that a log scale can approach, but never reach."""
        findings, model = self._fitted.findings, self._model
        groups, ends = (
            [*self._spec.groups, "alpha" if self._spec.family.has_alpha else RESIDUAL],
            set(),
        )
        for j, empty in findings.empty_strata.items():
            each = model.heterogeneities[j]
            for k in (*each.terms, -1) if each.residual else each.terms:
                labels, rows = self._strata[k].labels, self._strata[k].rows
                if rows is not None:
                    vanished = compress(labels, empty[each.scaling.codes[rows]])
                    ends |= {(groups[k], "", label) for label in vanished}
            if each.source:
                ends.add((self._spec.owner(each), _POWER, ""))
            elif isinstance(each.scaling, LogLinear):
                names = self._spec.matrices.variance[self._spec.owner(each)].names
                infinite = compress(names, ~each.scaling.bounded_slopes(empty))
                ends |= {(self._spec.owner(each), _SLOPE + name, "") for name in infinite}
        for limits, section in zip(findings.limits, self._spec.sections, strict=False):
            ends |= {(name, "", section) for name in limits}
        if findings.of_family and (own := self._spec.family.own):
            ends |= {(own.name, "", label) for label in ("", *self._strata[-1].labels)}

        for (k, j), limits in findings.boundaries.items():
            term = self._spec.terms[k]
            ends |= {(term.name, _reading_name(term, j, name), "") for name in limits}

        def key(each: Component) -> tuple[str, str, str]:
            if each.of_structure:
                return each.group, each.term, ""
            name = each.reading.name if each.reading else each.group
            return name, each.term if each.kind in ("log slope", "power") else "", each.stratum

        return np.array([key(each) in ends for each in found])

    def history(self) -> pd.DataFrame:
        """Return the components at every iteration."""
        steps = self._fitted.fit.history
        table = pd.DataFrame([self.values(step.x) for step in steps], columns=self.labels)
        table.insert(0, "llf", [step.value for step in steps], allow_duplicates=True)
        table.insert(0, "step", [step.kind for step in steps], allow_duplicates=True)
        return table.rename_axis("iteration")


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
            is_variance, name = each.kind.endswith("variance"), _reading_name(term, j, each.name)
            spread = max(each.value, 0.0) ** 0.5 if is_variance else np.nan
            rest = stratum, spread, False, None if is_variance else each, True
            yield Component(term.name, each.kind, each.value, name, "", *rest)


def _reading_name(term: Term, j: int, name: str) -> str:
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
