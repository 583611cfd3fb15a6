"""Predicted random effects, and how well they are known.

The effects of a heterogeneous term are given for a row of average variance, like `cov_re`.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmmx._messages import warn
from glmmx._typing import Floats
from glmmx.analysis import coefficients
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances.genetic_groups import GroupEffects
from glmmx.analysis.variances.strata import AVERAGE
from glmmx.estimation.linear.inverse import from_inverse
from glmmx.estimation.linear.posterior import Posterior
from glmmx.exceptions import ApproximationWarning
from glmmx.formula.traits import long_name
from glmmx.specification import Specification, Term

_SAME_COLUMN, _ZERO_ENTRY = 1e-10, 1e-12  # relative rounding between two codings of a column
_ZERO = 1e-22  # a smaller effect comes from the solver's stand-in for a zero standard deviation

Tables = dict[str, pd.DataFrame]


class Effects:
    """Tables of levels by effects, for each group."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._terms = fitted.spec.terms
        self._known: dict[bool, tuple[Floats, str]] = {}
        scales = fitted.fit.covariances.row_scales
        self._bases = [
            term.basis * np.sqrt(AVERAGE.squares(each, fitted.spec.records))
            for term, each in zip(self._terms, scales, strict=True)
        ]

    def _tables(self, arrays: list[Floats]) -> Tables:
        return {
            name: pd.DataFrame(array[run].T, term.levels.rename(name), list(effects), copy=True)
            for term, array in zip(self._terms, arrays, strict=True)
            for name, run, effects in term.members
        }

    @cached_property
    def _genetic_groups(self) -> list[GroupEffects | None]:
        return [
            GroupEffects(self._fitted, k) if t.genetic_groups else None
            for k, t in enumerate(self._terms)
        ]

    def genetic_groups(self) -> Tables:
        """Return the effects of the genetic groups, for each group that has any."""
        return {k: v for each in self._genetic_groups if each for k, v in each.tables().items()}

    def modes(self) -> Tables:
        """Return the predictions, with the levels' shares in any genetic groups."""
        effects = self._fitted.spec.design.split(self._fitted.fit.effects)
        parts = zip(self._bases, effects, self._genetic_groups, strict=True)
        return self._tables(
            [
                _snap(basis @ b) + (groups.by_level() if groups else 0.0)
                for basis, b, groups in parts
            ]
        )

    def _variances(self, *, with_beta: bool) -> list[Floats]:
        if with_beta not in self._known:
            self._known[with_beta] = self._from_inverse(with_beta=with_beta)
        variances, caveat = self._known[with_beta]
        if caveat:
            warn(caveat, ApproximationWarning)
        return self._fitted.spec.design.split(np.maximum(variances, 0))

    def _from_inverse(self, *, with_beta: bool) -> tuple[Floats, str]:
        solution = self._fitted.fit.solution.for_inverse

        def variances(batch: int | None) -> Floats:
            blocks = Posterior(solution, reml=with_beta, batch=batch).level_covariances()
            parts = zip(self._bases, blocks, strict=True)
            own = [np.einsum("ab,bcn,ac->an", basis, block, basis) for basis, block in parts]
            return np.concatenate([np.empty(0), *own], axis=None)

        return from_inverse(variances, solution.design.probes)

    def conditional_deviations(self) -> Tables:
        """Return the standard deviations given the data and β."""
        return self._tables([_snap(np.sqrt(each)) for each in self._variances(with_beta=False)])

    def prediction_errors(self) -> Tables:
        """Return the standard deviations of prediction less truth, with β estimated."""
        parts = zip(self._variances(with_beta=True), self._bases, self._genetic_groups, strict=True)
        variances = (
            own + (groups.added_error(basis) if groups else 0.0) for own, basis, groups in parts
        )
        return self._tables([_snap(np.sqrt(np.maximum(each, 0))) for each in variances])

    def reliabilities(self) -> Tables:
        """Return the share of each effect's prior variance that the data have removed."""
        shares, matrices = [], self._fitted.fit.covariances.matrices
        for term, basis, matrix, error in zip(
            self._terms, self._bases, matrices, self._variances(with_beta=True), strict=True
        ):
            own = 1.0 if term.related is None else term.related.relationship.diagonal
            prior = (basis @ matrix @ basis.T).diagonal()[:, None] * own
            shares.append(np.where(prior > 0, np.clip(1 - error / prior, 0, 1), np.nan))
        return self._tables(shares)

    def coefficients(self) -> Tables:
        """Return each level's own coefficients: the fixed effects plus its random ones."""
        owners = {member.name: k for k, term in enumerate(self._terms) for member in term.members}
        groups, tables = [name for term in self._terms for name in term.group_names], {}
        for name, modes in self.modes().items():
            k = owners[name]
            fitted = self._fitted.of_part("zero" if self._terms[k].grouping.is_zero else "mean")
            spec, fixed = fitted.spec, coefficients.params(fitted).drop(groups, errors="ignore")
            modes = (
                modes.T.groupby(_fixed_names(spec, self._terms[k], modes.columns), sort=False)
                .sum()
                .T
            )
            columns = fixed.index.union(modes.columns, sort=False)
            tables[name] = modes.reindex(columns=columns, fill_value=0.0) + fixed.reindex(
                columns, fill_value=0.0
            )
            if k in spec.design.covariance.scaled_terms:  # their size differs between rows
                tables[name].columns.name = "for a row of average variance"
        return tables


def _fixed_names(spec: Specification, term: Term, effects: pd.Index) -> NDArray[Any]:
    """Name each effect after the fixed one that has the same column, if there is one."""
    names, values = np.array(effects, dtype=object), term.grouping.values
    if term.grouping.rows is not None and spec.traits:  # no column to compare, so go by the name
        return np.array([long_name(each, spec.traits) for each in names], dtype=object)
    if len(values) != spec.design.n_rows or len(term.members) > 1:  # several levels in a row
        return names
    fixed, probe = spec.fixed.values, np.cos(np.arange(len(values)) ** 2.0 + 1)
    prints = (probe @ fixed)[spec.shown]
    for j, column in enumerate(values.T if len(prints) else ()):
        nearest = int(np.abs(prints - probe @ column).argmin())
        own = fixed @ (np.arange(fixed.shape[1]) == spec.shown[nearest])
        if np.allclose(own, column, rtol=_SAME_COLUMN, atol=_ZERO_ENTRY * np.abs(column).max()):
            names[j] = spec.names[nearest]
    return names


def _snap(values: Floats) -> Floats:
    """Set to exactly zero the effects of a term without variance."""
    return np.where(np.abs(values) < _ZERO, 0.0, values)
