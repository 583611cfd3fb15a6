"""Predicted random effects, and how well they are known.

The effects of a heterogeneous term are given for a row of average variance, like `cov_re`.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmmx._typing import Floats
from glmmx.analysis import coefficients
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances.strata import AVERAGE
from glmmx.estimation.linear.posterior import Posterior
from glmmx.specification import Specification, Term

Tables = dict[str, pd.DataFrame]


class Effects:
    """Tables of levels by effects, for each group."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._terms = fitted.spec.terms
        scales = fitted.fit.covariances.row_scales
        self._bases = [
            term.basis * np.sqrt(AVERAGE.squares(each, fitted.spec.records))
            for term, each in zip(self._terms, scales, strict=True)
        ]

    def _tables(self, arrays: list[Floats]) -> Tables:
        return {
            term.name: pd.DataFrame(array.T, index=term.levels, columns=term.effects, copy=True)
            for term, array in zip(self._terms, arrays, strict=True)
        }

    def modes(self) -> Tables:
        """Return the predictions."""
        effects = self._fitted.spec.design.random.split(self._fitted.fit.effects)
        return self._tables(
            [_snap(basis @ b) for basis, b in zip(self._bases, effects, strict=True)]
        )

    def _variances(self, *, with_beta: bool) -> list[Floats]:
        blocks = Posterior(self._fitted.fit.solution, reml=with_beta).level_covariances()
        return [
            np.maximum(np.einsum("ab,bcn,ac->an", basis, block, basis), 0)
            for basis, block in zip(self._bases, blocks, strict=True)
        ]

    @cached_property
    def _conditional(self) -> list[Floats]:
        return self._variances(with_beta=False)

    @cached_property
    def _prediction_error(self) -> list[Floats]:
        return self._variances(with_beta=True)

    def conditional_deviations(self) -> Tables:
        """Return the standard deviations given the data and β."""
        return self._tables([_snap(np.sqrt(each)) for each in self._conditional])

    def prediction_errors(self) -> Tables:
        """Return the standard deviations of prediction less truth, with β estimated."""
        return self._tables([_snap(np.sqrt(each)) for each in self._prediction_error])

    def reliabilities(self) -> Tables:
        """Return the share of each effect's prior variance that the data have removed."""
        shares, matrices = [], self._fitted.fit.covariances.matrices
        for term, basis, matrix, error in zip(
            self._terms, self._bases, matrices, self._prediction_error, strict=True
        ):
            own = 1.0 if term.related is None else term.related.relationship.diagonal
            prior = (basis @ matrix @ basis.T).diagonal()[:, None] * own
            shares.append(np.where(prior > 0, np.clip(1 - error / prior, 0, 1), np.nan))
        return self._tables(shares)

    def coefficients(self) -> Tables:
        """Return each level's own coefficients: the fixed effects plus its random ones."""
        spec, fixed, tables = self._fitted.spec, coefficients.params(self._fitted), {}
        for k, (name, modes) in enumerate(self.modes().items()):
            modes = modes.T.groupby(_fixed_names(spec, self._terms[k]), sort=False).sum().T
            columns = fixed.index.union(modes.columns, sort=False)
            tables[name] = modes.reindex(columns=columns, fill_value=0.0) + fixed.reindex(
                columns, fill_value=0.0
            )
            if k in spec.design.covariance.scaled_terms:  # then a level has no one set of them
                tables[name].columns.name = "for a row of average variance"
        return tables


def _fixed_names(spec: Specification, term: Term) -> NDArray[Any]:
    """Name each effect after the fixed one that has the same column, if there is one."""
    names, values = np.array(term.effects, dtype=object), term.grouping.values
    if len(values) != spec.design.n_rows:  # several levels in a row
        return names
    fixed, probe = spec.matrices.fixed.values, np.cos(np.arange(len(values)) ** 2.0 + 1)
    prints = (probe @ fixed)[spec.shown]
    for j, column in enumerate(values.T if len(prints) else ()):
        nearest = int(np.abs(prints - probe @ column).argmin())
        own = fixed @ (np.arange(fixed.shape[1]) == spec.shown[nearest])
        if np.allclose(own, column, rtol=1e-10, atol=1e-12 * np.abs(column).max()):
            names[j] = spec.names[nearest]
    return names


def _snap(values: Floats) -> Floats:
    """Remove what is left of the stand-in for a zero standard deviation."""
    return np.where(np.abs(values) < 1e-22, 0.0, values)
