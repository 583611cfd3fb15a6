"""The variance parameters in users' terms: variances by effect and stratum, with their errors."""

from collections.abc import Callable, Collection
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from glmmx._messages import first_few, warn
from glmmx._typing import Bools, Floats
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances.listing import POWER, SLOPE, Component, Listing, reading_name
from glmmx.covariance import LogLinear
from glmmx.exceptions import RankWarning
from glmmx.formula.request import RESIDUAL

_MOST_NAMED = 8  # components in a warning, to keep it readable


class Components(Listing):
    """The components of a fit, with delta-method errors for them and for functions of them."""

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted.spec, fitted.fit.settings.known_scale, fitted.fit.theta)
        self._fitted = fitted
        self.estimates = np.concatenate([fitted.fit.theta, fitted.fit.extra])

    def jacobian(self, function: Callable[[Floats], Floats]) -> Floats:
        """Differentiate an explicit function of the parameters, at their estimates."""
        return self.slopes(function, self.estimates)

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
        """Mark the entries of a function of the parameters that the design does not identify."""
        ridge = self._fitted.findings.ridge
        if ridge is None:
            return np.zeros(len(function(self.estimates)), dtype=bool)
        jacobian = self.slopes(function, np.concatenate([ridge.theta, self._fitted.fit.extra]))
        return ridge.moves(jacobian[:, : len(ridge.theta)])

    def identified(self, function: Callable[[Floats], Floats], what: str) -> Floats:
        """Return a function at the estimates; NaN, with a warning, where it is arbitrary."""
        if (lost := self.unidentified(function)).any():
            warn(
                f"{what} is NaN, because it depends on variances that the design cannot tell "
                f"apart: {first_few([each.label for each in self.open], _MOST_NAMED)}.",
                RankWarning,
            )
        return np.where(lost, np.nan, function(self.estimates))

    def warn_if_open(self, what: str, groups: Collection[str]) -> None:
        """Warn that ``what`` is arbitrary, if some component of these groups is unidentified."""
        if labels := [each.label for each in self.open if each.group in groups]:
            warn(
                f"{what} is one of many values that fit equally well, because the design does not "
                f"determine {first_few(labels, _MOST_NAMED)}.",
                RankWarning,
            )

    @cached_property
    def open(self) -> tuple[Component, ...]:
        """The components that the design does not identify."""
        if self._fitted.findings.ridge is None:
            return ()
        return tuple(compress(self.at(self.estimates), self.unidentified(self.values)))

    def _spreads(self, parameters: Floats) -> Floats:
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
            idle = [(term.name, reading_name(term, j, n)) for n in limits if "variance" in limits]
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
            table.loc[self.unidentified(self._spreads), "sd_or_corr"] = np.nan
        return table

    def _at_limit(self, found: list[Component]) -> Bools:
        """Mark the components on a boundary that a log scale can approach, but never reach."""
        findings, model = self._fitted.findings, self._model
        groups = [*self._spec.groups, "alpha" if self._spec.family.has_alpha else RESIDUAL]
        ends = set()
        for j, empty in findings.empty_strata.items():
            each = model.heterogeneities[j]
            for k in (*each.terms, -1) if each.residual else each.terms:
                labels, rows = self._strata[k].labels, self._strata[k].rows
                if rows is not None:
                    vanished = compress(labels, empty[each.scaling.codes[rows]])
                    ends |= {(groups[k], "", label) for label in vanished}
            if each.source:
                ends.add((self._spec.owner(each), POWER, ""))
            elif isinstance(each.scaling, LogLinear):
                names = self._spec.matrices.variance[self._spec.owner(each)].names
                infinite = compress(names, ~each.scaling.bounded_slopes(empty))
                ends |= {(self._spec.owner(each), SLOPE + name, "") for name in infinite}
        for limits, section in zip(findings.limits, self._spec.sections, strict=False):
            ends |= {(name, "", section) for name in limits}
        if findings.of_family and (own := self._spec.family.own):
            ends |= {(own.name, "", label) for label in ("", *self._strata[-1].labels)}

        for (k, j), limits in findings.boundaries.items():
            term = self._spec.terms[k]
            ends |= {(term.name, reading_name(term, j, name), "") for name in limits}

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
