"""The results' variance components."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from glmmx.analysis.prediction import predictions
from glmmx.analysis.resampling import bootstraps
from glmmx.analysis.variances import averages, genetics, intervals, loadings, shares
from glmmx.analysis.variances.residual_matrix import residual_covariance
from glmmx.estimation import computing
from glmmx.formula.request import RESIDUAL
from glmmx.results.base import ByGroup, ResultsBase
from glmmx.results.lazy import lazy


class Variances(ResultsBase):
    """The part of `GLMMResults` with its variance components."""

    @lazy
    def varcomp(self) -> pd.DataFrame:
        """All variance parameters, a row each, with standard errors."""
        return self._components.table()

    @lazy
    def cov_re(self) -> ByGroup:
        """Each group's covariance matrix; averaged over the rows if it differs between them."""
        self._components.warn_if_open("cov_re", self._fitted.spec.groups)
        return averages.covariance_matrices(self._fitted)

    @lazy
    def loadings(self) -> ByGroup:
        """For each group with ``rr`` or ``fa``: by effect, the loadings on each factor.

        They are rotated to principal axes: the factors' columns are orthogonal, the largest comes
        first, and each has a positive sum. ``specific`` is the rest of an effect's variance, and
        ``explained`` the factors' share in it. `varcomp` has the standard errors.
        """
        self._components.warn_if_open("Each loading", self._fitted.spec.groups)
        return loadings.loadings(self._fitted)

    @lazy
    def variance_explained(self) -> dict[str, pd.Series]:
        """For each group with `loadings`, each factor's share in the sum of the variances."""
        self._components.warn_if_open("Each share", self._fitted.spec.groups)
        return loadings.variance_explained(self._fitted)

    @lazy
    def scale(self) -> float:
        """The residual variance or dispersion; averaged over the rows if it differs."""
        self._components.warn_if_open("scale", [RESIDUAL])
        return averages.scale(self._fitted)

    @lazy
    def cov_resid(self) -> Any:
        """The residuals' covariance over times, as a DataFrame; under ``by=``, a dict of them.

        It is that of rows of weight one, without the random effects. Where ``scale_formula`` varies
        within a time, it has the average variance there. An entry that the design leaves open is
        NaN. Without a structure over times, as in a field, it is None.
        """
        return residual_covariance(self._fitted, self._components)

    @property
    def alpha(self) -> float | None:
        """The α of a negative binomial or a beta-binomial, which is zero without overdispersion.

        It is averaged over the rows if it differs. For any other family it is None.
        """
        own = self.family_params
        return float(own["alpha"]) if own is not None and "alpha" in own else None

    @lazy
    def family_params(self) -> pd.Series | None:
        """The family's ``alpha``, ``df`` or ``power``, or None. `varcomp` has its error."""
        return averages.family_params(self._fitted)

    @lazy
    def rho(self) -> float | None:
        """The correlation of residuals one unit of time apart; None unless there is just one."""
        self._components.warn_if_open("rho", ["rho"])
        return averages.rho(self._fitted)

    @computing()
    def varcomp_conf_int(
        self, alpha: float = 0.05, method: str = "wald", *, sd: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Return intervals for `varcomp`, by ``"wald"``, ``"profile"`` or ``"bootstrap"``.

        With ``sd=True`` they are for standard deviations and correlations. Wald intervals are
        symmetric on the log or Fisher's z scale, and NaN at a boundary. The limits are the columns
        0 and 1, as in `conf_int`. Those of a ``signed`` multiplier are for its size.
        """
        if plan := bootstraps.Plan.of(method, options):
            return bootstraps.component_intervals(self._fitted, alpha, sd, plan)
        return intervals.component_intervals(self._components, self._fitted, alpha, method, sd)

    @computing()
    def varcomp_function(self, function: Callable[[Any], float], alpha: float = 0.05) -> pd.Series:
        """Return ``estimate se lower upper`` for a function of the components (delta method).

        The function is given ``varcomp["estimate"]``, as in ``lambda v: v["sire"] / v.sum()``.
        """
        return intervals.function_of_components(self._components, function, alpha)

    @computing()
    def predict_variance(self, data: Any = None) -> pd.DataFrame:
        """Return, for each row, the variance from each group and the ``"Residual"`` one."""
        self._components.warn_if_open("Each variance", [*self._fitted.spec.groups, RESIDUAL])
        return predictions.predict_variance(self._fitted, data)

    @computing()
    def icc(self, group: str | None = None) -> Any:
        """Return the intraclass correlation: the share of one group, or of all, in the variance.

        For ``cbind`` of several traits, it is a Series by trait.
        """
        return shares.icc(self._fitted, group)

    @computing()
    def r2(self) -> Any:
        """Return the ``marginal`` and the ``conditional`` R²; for several traits, a row each."""
        return shares.r2(self._fitted)

    @computing()
    def heritability(self, group: str | None = None) -> Any:
        """Return the ``estimate`` and ``se`` of the related group's share in the variance.

        Several traits have a row each. Of correlated groups, the default is the first.
        """
        return shares.heritability(self._fitted, group)

    @computing()
    def genetic_parameters(self, group: str | None = None) -> pd.DataFrame:
        """Return each trait's heritability, and the correlations between traits, with errors.

        Parameters
        ----------
        group : str, optional
            The group whose effects are genetic; by default the one with a ``relmat``.

        Returns
        -------
        DataFrame
            ``estimate`` and ``se``, indexed by ``kind``, ``trait`` and ``trait2``. The kinds are
            ``"heritability"``, ``"genetic correlation"``, ``"residual correlation"`` and
            ``"phenotypic correlation"``. A group that is correlated with the genetic one, such as
            ``dam``, adds ``"heritability of dam"`` and ``"correlation with dam"``. A value on its
            boundary has no standard error.

        Notes
        -----
        The traits are those of ``cbind`` or of `Unstructured`. Otherwise they are the group's
        effects, such as sites; no record then has two, so only the genetic correlations exist.
        """
        return genetics.genetic_parameters(self._fitted, group)
