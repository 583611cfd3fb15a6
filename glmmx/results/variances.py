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
        """Return confidence intervals for the rows of `varcomp`.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 − alpha.
        method : {"wald", "profile", "bootstrap"}
            Wald intervals are symmetric on the log or Fisher's z scale, and NaN at a boundary.
            Profile intervals are slower, and better.
        sd : bool
            Give standard deviations and correlations in place of variances and covariances.
        **options
            For the bootstrap: ``n``, ``seed``, ``n_jobs`` and ``progress``, as in `bootstrap`.

        Returns
        -------
        DataFrame
            The limits are the columns 0 and 1. Those of a ``signed`` multiplier are for its size.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> result.varcomp_conf_int(method="profile", sd=True).loc["Residual"].round(1).tolist()
        [22.9, 28.9]
        """
        if plan := bootstraps.Plan.of(method, options):
            return bootstraps.component_intervals(self._fitted, alpha, sd, plan)
        return intervals.component_intervals(self._components, self._fitted, alpha, method, sd)

    @computing()
    def varcomp_function(self, function: Callable[[Any], float], alpha: float = 0.05) -> pd.Series:
        """Estimate a function of the variance components, with an error by the delta method.

        Parameters
        ----------
        function : callable
            It is given ``varcomp["estimate"]``, and returns a number.
        alpha : float
            Intervals have the level 1 − alpha.

        Returns
        -------
        Series
            ``estimate se lower upper``.

        Examples
        --------
        >>> oats = glmmx.datasets.load("oats")
        >>> result = glmmx.glmm("yield ~ Variety + nitro + (1 | Block/Variety)", oats).fit()
        >>> result.varcomp_function(lambda v: v["Block"] / v.sum())[:2].round(2).to_dict()
        {'estimate': 0.44, 'se': 0.21}
        """
        return intervals.function_of_components(self._components, function, alpha)

    @computing()
    def predict_variance(self, data: Any = None) -> pd.DataFrame:
        """Return the variance that each group and the residual give each row.

        Parameters
        ----------
        data : DataFrame or mapping, optional
            New rows; by default those of the fit.

        Returns
        -------
        DataFrame
            A column for each group, and ``"Residual"``.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> result.predict_variance({"Days": [0, 9]})["Subject"].round().tolist()
        [612.0, 3626.0]
        """
        self._components.warn_if_open("Each variance", [*self._fitted.spec.groups, RESIDUAL])
        return predictions.predict_variance(self._fitted, data)

    @computing()
    def icc(self, group: str | None = None) -> Any:
        """Return the intraclass correlation: a group's share in the unexplained variance.

        It is the group's variance over the sum of all groups' and the residual's, each averaged
        over the rows. In a generalised model, these are on the scale of the link.

        Parameters
        ----------
        group : str, optional
            By default all groups together.

        Returns
        -------
        float
            For ``cbind`` of several traits, a Series by trait.

        Examples
        --------
        >>> oats = glmmx.datasets.load("oats")
        >>> result = glmmx.glmm("yield ~ Variety + nitro + (1 | Block/Variety)", oats).fit()
        >>> round(result.icc("Block"), 2)
        0.44
        """
        return shares.icc(self._fitted, group)

    @computing()
    def r2(self) -> Any:
        """Return the marginal and the conditional R² of Nakagawa and Schielzeth.

        The first is the share of the fixed effects in the total variance, and the second that of
        the fixed and the random effects together. In a generalised model, the variances are on the
        scale of the link.

        Returns
        -------
        Series
            ``marginal`` and ``conditional``; for several traits, a DataFrame with a row for each.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> result.r2().round(2).to_dict()
        {'marginal': 0.28, 'conditional': 0.8}
        """
        return shares.r2(self._fitted)

    @computing()
    def heritability(self, group: str | None = None) -> Any:
        """Return the heritability: the genetic variance over the sum of all variances.

        Parameters
        ----------
        group : str, optional
            The genetic group. By default the one with a ``relmat``; of correlated groups, the
            first.

        Returns
        -------
        Series
            ``estimate`` and ``se``; for several traits, a DataFrame with a row for each.

        Examples
        --------
        >>> herd = glmmx.datasets.load("herd")
        >>> relmat = {"animal": glmmx.Pedigree(glmmx.datasets.load("pedigree"))}
        >>> result = glmmx.glmm("weight ~ sex + (1 | animal)", herd, relmat=relmat).fit()
        >>> result.heritability().round(2).to_dict()
        {'estimate': 0.38, 'se': 0.13}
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

        Examples
        --------
        >>> herd = glmmx.datasets.load("herd")
        >>> relmat = {"animal": glmmx.Pedigree(glmmx.datasets.load("pedigree"))}
        >>> result = glmmx.glmm("weight ~ sex + (1 | animal)", herd, relmat=relmat).fit()
        >>> result.genetic_parameters()["estimate"].round(2).tolist()
        [0.38]
        """
        return genetics.genetic_parameters(self._fitted, group)
