"""The genetic groups' coefficients, and their part in the breeding values Qg + u."""

import numpy as np
import pandas as pd

from glmmx._typing import Floats
from glmmx.analysis.fitted import Fitted
from glmmx.inference.wald import row_variances
from glmmx.linalg.indexing import as_dense


class GroupEffects:
    """The genetic groups of one term. One whose column was dropped as collinear adds nothing."""

    def __init__(self, fitted: Fitted, k: int) -> None:
        spec, self._fitted, self._k = fitted.spec, fitted, k
        self._term = term = spec.terms[k]
        assert term.genetic_groups is not None
        self._names, self._shares = term.genetic_groups.names, term.genetic_groups.shares[:, 1:]
        places = pd.Index(spec.names).get_indexer(term.group_names).reshape(len(term.effects), -1)
        self._is_dropped = places < 0
        rows = as_dense(spec.coefficient_rows[places.ravel()])
        #: (effects, groups, fixed): the coefficients as functions of the solver's.
        self._rows = np.where(self._is_dropped[..., None], 0.0, rows.reshape(*places.shape, -1))

    def by_level(self) -> Floats:
        """Return Qg, as effects by levels."""
        return (self._rows @ self._fitted.fit.beta) @ self._shares.T

    def added_error(self, basis: Floats) -> Floats:
        """Return what estimating g adds to the prediction error variances, in some basis."""
        fit, design = self._fitted.fit, self._fitted.spec.design
        solution, added = fit.solution, []
        for rows, weights in zip(self._rows, basis, strict=True):
            pull = fit.fixed_covariance @ rows.T
            # The errors of β̂ and of the predicted effects are negatively correlated.
            scores = solution.gram.residual.solve(design.fixed.multiply(pull)) / solution.scale
            shifts = np.tensordot(
                weights, design.random.split(solution.effects_for(scores))[self._k], 1
            )
            added.append(
                row_variances(self._shares, rows @ pull) - 2 * (self._shares * shifts).sum(axis=1)
            )
        return np.array(added)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return ``estimate se`` for each group of the term; with several effects, by effect."""
        covariance = (
            self._fitted.reference(None).covariance
            if self._fitted.robust
            else self._fitted.fit.fixed_covariance
        )
        errors = np.sqrt([row_variances(rows, covariance) for rows in self._rows])
        values = np.stack([self._rows @ self._fitted.fit.beta, errors], axis=-1)
        values[self._is_dropped] = np.nan
        values[..., 1][
            self._fitted.unbounded(self._rows.reshape(errors.size, -1)).reshape(errors.shape)
        ] = np.nan
        values, tables = np.pad(values, ((0, 0), (1, 0), (0, 0))), {}  # the reference is zero
        for name, run, effects in self._term.members:
            index = pd.MultiIndex.from_product([effects, self._names], names=["effect", "group"])
            table = pd.DataFrame(values[run].reshape(-1, 2), index, ["estimate", "se"])
            tables[name] = table if len(effects) > 1 else table.droplevel("effect")
        return tables
