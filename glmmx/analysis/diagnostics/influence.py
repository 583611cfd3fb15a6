"""Standardised residuals, and the influence of rows and of groups."""

import numpy as np
import pandas as pd
from scipy import special

from glmmx._typing import Floats
from glmmx.analysis import coefficients
from glmmx.analysis.diagnostics import goodness
from glmmx.analysis.fitted import Fitted
from glmmx.estimation import computing
from glmmx.estimation.linear.posterior import Posterior
from glmmx.exceptions import ModelError
from glmmx.postestimation import residuals
from glmmx.postestimation.deletion import deletion_effects, row_displacements

_FITTED_EXACTLY = 1 - 1e-9  # leverage at which a row has no residual left to standardise


class Influence:
    """Leverage and influence, as `GLMMResults.get_influence` returns them.

    The variance parameters are held at their estimates, and a generalised model is taken as its
    working linear model. In a frequency table, a row's values are those of each of its records.
    """

    def __init__(self, fitted: Fitted) -> None:
        fitted.spec.require_one_predictor(
            "Leverage", "Use resid_quantile() or simulation_checks()."
        )
        self._fitted = fitted
        posterior = Posterior(fitted.fit.expected_solution.direct, reml=True)
        repeats = 1.0 if fitted.fit.problem.repeats is None else fitted.fit.problem.repeats
        self._leverage = posterior.leverage / repeats
        self._share = residuals.absorbed_share(posterior) / repeats

    @property
    def hat_matrix_diag(self) -> Floats:
        """Each row's leverage, or its weight in its own fitted value, random effects included."""
        return self._leverage.copy()

    @property
    @computing()
    def resid_studentized(self) -> Floats:
        """Each residual over its own standard error."""
        return residuals.standardised(self._fitted.fit, self._share)

    @property
    @computing()
    def cooks_distance(self) -> tuple[Floats, Floats]:
        """Each row's Cook's distance, and its upper tail in the F distribution."""
        n_fixed = max(len(self._fitted.fit.beta), 1)
        if self._fitted.spec.design.covariance.correlation is None:
            pulls = residuals.standardised_scores(self._fitted.fit, self._share)
            distances = pulls**2 * self._share / (1 - self._share) / n_fixed
        else:
            distances = row_displacements(self._fitted.fit) / n_fixed
        return distances, special.fdtrc(
            n_fixed, self._fitted.spec.records.count - n_fixed, distances
        )

    def summary_frame(self) -> pd.DataFrame:
        """Return each row's Cook's distance, standardised residual and leverage.

        Returns
        -------
        DataFrame
            ``cooks_d standard_resid hat_diag``.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> result.get_influence().summary_frame().shape
        (180, 3)
        """
        columns = {"cooks_d": self.cooks_distance[0], "standard_resid": self.resid_studentized}
        return pd.DataFrame(
            {**columns, "hat_diag": self.hat_matrix_diag}, self._fitted.spec.row_labels
        )

    @computing()
    def by_group(self, group: str | None = None) -> pd.DataFrame:
        """Return how the fixed effects depend on the rows of each level of a group.

        Parameters
        ----------
        group : str, optional
            Needed if the model has several.

        Returns
        -------
        DataFrame
            ``nobs``, ``cooks_d``, and for each fixed effect ``dfb_<name>``: the estimate less
            that without the level, in standard errors. NaN if the level cannot be done without.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> int(result.get_influence().by_group("Subject")["cooks_d"].idxmax())
        309
        """
        fitted, spec = self._fitted, self._fitted.spec
        grouping = spec.chosen_term(group).grouping
        if grouping.rows is not None and not np.array_equal(
            grouping.rows, np.arange(len(self._share))
        ):
            raise ModelError(
                f"Leaving out a level needs one level of {grouping.name!r} in each row."
            )
        present, sets = np.unique(grouping.codes, return_inverse=True)
        counts = np.bincount(sets, spec.records.repeats).astype(int)
        changes, squares = deletion_effects(fitted.fit, sets)
        scaled = changes @ spec.coefficient_rows.T / coefficients.standard_errors(fitted).to_numpy()
        index = grouping.levels[present].rename(grouping.name)
        table = pd.DataFrame(scaled, index, [f"dfb_{name}" for name in spec.names])
        table.insert(0, "cooks_d", squares / max(len(fitted.fit.beta), 1))
        table.insert(0, "nobs", counts)
        return table

    def __repr__(self) -> str:
        return f"<Influence of {len(self._share):,} rows; see summary_frame() and by_group()>"

    def _repr_html_(self) -> str | None:
        return self.summary_frame()._repr_html_()


def standardised_deviances(influence: Influence) -> Floats:
    """Return each deviance residual over its own standard error."""
    fitted, share = influence._fitted, influence._share
    rest = goodness.overall_scale(fitted) * np.where(share < _FITTED_EXACTLY, 1 - share, np.nan)
    return goodness.deviance_residuals(fitted) / np.sqrt(rest)


def likelihood_residuals(influence: Influence) -> Floats:
    """Return the signed root of about the fall in deviance if a row is left out (Williams 1987)."""
    deviances, share = standardised_deviances(influence), influence._share
    pulls = residuals.standardised_scores(influence._fitted.fit, share)
    return np.sign(deviances) * np.sqrt((1 - share) * deviances**2 + share * pulls**2)


def residual_deviations(influence: Influence) -> Floats:
    """Return the standard error of each residual."""
    return residuals.deviations(influence._fitted.fit, influence._share)
