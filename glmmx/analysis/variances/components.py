"""The variance parameters in users' terms: variances by effect and stratum, with their errors."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from glmmx._messages import first_few, warn
from glmmx._typing import Bools, Floats, Ints
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances.strata import AVERAGE, Strata, name_strata
from glmmx.covariance import Covariances, Heterogeneity, LogLinear
from glmmx.exceptions import RankWarning
from glmmx.specification import Specification, Term
from glmmx.specification.options import RESIDUAL

_MOST_STRATA = 24  # of a log-linear model; beyond, the table has the average variance
_SLOPE = "log slope of "


@dataclass(frozen=True)
class Span:
    """A correlation at a typical lag, which unlike that at a lag of one has no unit of time."""

    value: float
    lag: float
    lowest: float

    def per_unit(self, values: Floats) -> Floats:
        """Turn correlations at the typical lag into those at a lag of one."""
        return np.sign(values) * np.abs(values) ** (1 / self.lag)


@dataclass(frozen=True)
class Component:
    """One row of the table."""

    group: str
    kind: str  # variance, covariance, dispersion, correlation, or log slope
    value: float
    term: str = ""
    term2: str = ""
    stratum: str = ""
    sd_or_corr: float = np.nan
    alone: bool = True  # the group's name says it all
    span: "Span | None" = None  # for a correlation over time

    @property
    def label(self) -> str:
        """A unique name."""
        effects = "" if self.alone else ": " + ", ".join(filter(None, (self.term, self.term2)))
        return self.group + effects + (f" [{self.stratum}]" if self.stratum else "")

    @property
    def name(self) -> str:
        """A name that cannot be taken for a fixed effect's."""
        prefix = {"variance": "var", "covariance": "cov"}.get(self.kind)
        return f"{prefix}({self.label})" if prefix else self.label


class Components:
    """Functions from θ and the family's parameters to reported values."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._spec = fitted.spec
        self._model = fitted.spec.design.covariance
        self.estimates = np.concatenate([fitted.fit.theta, fitted.fit.extra])
        self._known_scale = fitted.fit.settings.known_scale

    @classmethod
    def before_fit(cls, spec: Specification, known_scale: float | None) -> "Components":
        """Return components for which only `at` and `values` can be asked."""
        self = cls.__new__(cls)
        self._spec, self._model, self._known_scale = spec, spec.design.covariance, known_scale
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
        if len(rows) > _MOST_STRATA and not all(h.scaling.is_saturated for h in parts):
            return Strata(["average"], None)
        labels = self.stratum_labels(parts, rows)
        order = labels.index.to_numpy()
        return Strata(labels.tolist(), rows[order])

    def _covariates(self, parts: list[Heterogeneity]) -> pd.DataFrame:
        recipe = self._spec.require_recipe("A variance formula")
        names = dict.fromkeys(
            n for h in parts for n in recipe.variance_variables[self._spec.owner(h)]
        )
        return recipe.frame[list(names)].reset_index(drop=True)

    def stratum_labels(self, parts: list[Heterogeneity], rows: Ints) -> pd.Series:
        """Name the strata of some rows by their covariates, sorted, and indexed by position."""
        return name_strata(self._covariates(parts), _joint_codes(parts), rows)

    def describe(self, each: Heterogeneity, strata: Bools) -> list[str]:
        """Name some strata as briefly as possible: by one covariate, if that singles them out."""
        frame, inside = self._covariates([each]), strata[each.scaling.codes]
        for name in frame:
            codes = pd.factorize(frame[name])[0]
            own, first = np.unique(codes[inside], return_index=True)
            if len(own) <= _MOST_STRATA and not np.isin(codes[~inside], own).any():
                return name_strata(frame[[name]], codes, np.flatnonzero(inside)[first]).tolist()
        return self.stratum_labels([each], each.scaling.first_rows[strata]).tolist()

    def at(self, parameters: Floats) -> list[Component]:
        """Return all components for θ followed by the family's parameters."""
        theta, extra = np.split(parameters, [self._model.n_params])
        covariances = Covariances(self._model, theta)
        found: list[Component] = []
        for k, term in enumerate(self._spec.terms):
            matrix, strata = term.covariance(covariances.matrices[k]), self._strata[k]
            for label, square in zip(
                strata.labels,
                strata.squares(covariances.row_scales[k], self._spec.records),
                strict=True,
            ):
                found += _entries(term, square * matrix, label)
        found += self._dispersions(covariances, extra)
        for each in self._model.heterogeneities:
            found += self._slopes(each, theta)
        if (correlation := self._model.correlation) is not None:
            param = theta[self._model.rho][0]
            span = Span(correlation.typical(param), correlation.unit, -1.0 * correlation.signed)
            found.append(Component("rho", "correlation", correlation.rho(param), span=span))
        return found

    def _dispersions(self, covariances: Covariances, extra: Floats) -> Iterator[Component]:
        family, strata = self._spec.family, self._strata[-1]
        squares = strata.squares(np.sqrt(covariances.relative_dispersion), self._spec.records)
        if family.has_scale or self._known_scale != 1:
            for label, value in zip(strata.labels, covariances.scale * squares, strict=True):
                if family.name == "gaussian":
                    yield Component(
                        RESIDUAL, "variance", value, stratum=label, sd_or_corr=value**0.5
                    )
                else:
                    yield Component(RESIDUAL, "dispersion", value, stratum=label)
            strata, squares = AVERAGE, np.ones(1)
        if family.name == "negative_binomial":
            for label, value in zip(strata.labels, extra[0] * squares, strict=True):
                yield Component("alpha", "dispersion", value, stratum=label)

    def _slopes(self, each: Heterogeneity, theta: Floats) -> Iterator[Component]:
        if isinstance(each.scaling, LogLinear) and not each.scaling.is_saturated:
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
        for block in model.blocks:
            sizes[block] = np.abs(at[block]).max() or 1e-6 * at[model.scale]
        steps = np.diag(1e-5 * sizes)
        slopes = [(function(at + step) - function(at - step)) / (2 * step.sum()) for step in steps]
        return np.array(slopes).T

    def covariance_of(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return the sampling covariance of a vector function of the parameters (delta method)."""
        fit, jacobian = self._fitted.fit, self.jacobian(function)
        covariance = fit.covariance_of(np.pad(jacobian, ((0, 0), (len(fit.beta), 0))))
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

    def table(self) -> pd.DataFrame:
        """Return the tidy table. A value that is known or on its boundary has no standard error."""
        found = self.at(self.estimates)
        rows = [
            (c.group, c.term, c.term2, c.stratum, c.kind, c.value, np.nan, c.sd_or_corr)
            for c in found
        ]
        columns = ["group", "term", "term2", "stratum", "kind", "estimate", "se", "sd_or_corr"]
        table = pd.DataFrame(rows, index=self.labels, columns=columns)
        table.loc[table["kind"] == "covariance", "sd_or_corr"] = table["sd_or_corr"].clip(-1, 1)
        if found:
            errors = np.sqrt(np.maximum(self.covariance_of(self.values).diagonal(), 0))
            free = (errors > 0) & (table["estimate"] != 0) & ~self._at_limit(found)
            table["se"] = np.where(free, errors, np.nan)
        if self._fitted.findings.ridge:
            table.loc[self.unidentified(self.values), "estimate"] = np.nan
            table.loc[self.unidentified(self.spreads), "sd_or_corr"] = np.nan
        return table

    def _at_limit(self, found: list[Component]) -> Bools:
        """Mark the components on a boundary that a log scale can approach, but never reach."""
        findings, model = self._fitted.findings, self._model
        groups, ends = [*self._spec.groups, RESIDUAL], set()
        for j, empty in findings.empty_strata.items():
            each = model.heterogeneities[j]
            for k in (*each.terms, -1) if each.residual else each.terms:
                labels, rows = self._strata[k].labels, self._strata[k].rows
                if rows is not None:
                    vanished = compress(labels, empty[each.scaling.codes[rows]])
                    ends |= {(groups[k], "", label) for label in vanished}
            if isinstance(each.scaling, LogLinear):
                names = self._spec.matrices.variance[self._spec.owner(each)].names
                infinite = compress(names, ~each.scaling.bounded_slopes(empty))
                ends |= {(self._spec.owner(each), _SLOPE + name, "") for name in infinite}
        if findings.extreme_rho:
            ends.add(("rho", "", ""))
        keys = [(c.group, c.term if c.kind == "log slope" else "", c.stratum) for c in found]
        return np.array([key in ends for key in keys])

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


def _entries(term: Term, matrix: Floats, stratum: str) -> Iterator[Component]:
    structure, effects = term.model.structure, term.effects
    deviations = np.sqrt(np.maximum(matrix.diagonal(), 0))
    entries = sorted(
        zip(structure.columns, structure.rows, strict=True), key=lambda e: e[0] != e[1]
    )
    for a, b in entries:
        if a == b:
            alone = effects == ["Intercept"]
            yield Component(
                term.name, "variance", matrix[a, a], effects[a], "", stratum, deviations[a], alone
            )
        else:
            product = deviations[a] * deviations[b]
            correlation = matrix[a, b] / product if product else np.nan
            yield Component(
                term.name,
                "covariance",
                matrix[a, b],
                effects[a],
                effects[b],
                stratum,
                correlation,
                False,
            )
