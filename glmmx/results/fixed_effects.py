"""The results' fixed effects."""

from typing import Any

import pandas as pd

from glmmx.analysis import coefficients
from glmmx.analysis.resampling import bootstraps
from glmmx.analysis.tests import robust
from glmmx.analysis.variances import averages, intervals
from glmmx.estimation import computing
from glmmx.results.base import ResultsBase
from glmmx.results.lazy import lazy


class FixedEffects(ResultsBase):
    """The part of `GLMMResults` with its fixed effects."""

    @lazy
    def params(self) -> pd.Series:
        """The fixed effects of the mean."""
        return coefficients.params(self._fitted)

    fe_params = params

    @lazy
    def bse(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return coefficients.standard_errors(self._fitted)

    @lazy
    def tvalues(self) -> pd.Series:
        """The fixed effects over their standard errors."""
        return self.params / self.bse

    @lazy
    def pvalues(self) -> pd.Series:
        """The p-values of the summary."""
        return self.coef_table()["pvalue"].rename(None)

    @lazy
    def zero_params(self) -> pd.Series | None:
        """The coefficients of the zero part, on the logit scale; None if there is none."""
        has_zeros = self._fitted.spec.matrices.zero
        return coefficients.params(self._fitted.of_part("zero")) if has_zeros else None

    @lazy
    def zero_bse(self) -> pd.Series | None:
        """Their standard errors."""
        has_zeros = self._fitted.spec.matrices.zero
        return coefficients.standard_errors(self._fitted.of_part("zero")) if has_zeros else None

    @property
    def use_t(self) -> bool:
        """Whether tests have finite degrees of freedom by default."""
        return self._fitted.ddf(None) not in ("asymptotic", "CR0")

    @property
    def cov_type(self) -> str:
        """``"nonrobust"``, or the kind of sandwich."""
        return "nonrobust" if self._fitted.robust is None else self._fitted.robust.kind

    @lazy
    def thresholds(self) -> pd.Series | None:
        """The cut points of an ordinal model; otherwise None."""
        return coefficients.thresholds(self._fitted) if self._fitted.spec.has_thresholds else None

    @computing()
    def coef_table(
        self,
        ddf: str | None = None,
        alpha: float = 0.05,
        *,
        part: str = "mean",
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Return the fixed effects with their tests and confidence intervals.

        Parameters
        ----------
        ddf : {"satterthwaite", "kenward-roger", "kenward-roger-observed", "asymptotic"}, optional
            The degrees of freedom. By default Satterthwaite's in a linear model, else asymptotic.
        alpha : float
            Intervals have the level 1 − alpha.
        part : {"mean", "zero", "both"}
            Whose coefficients, if the model has ``zero_inflation`` or ``hurdle``.
        exponentiate : bool
            Give odds ratios, rate ratios or hazard ratios; for a response such as ``log(y)``,
            ratios of geometric means. The tests stay the same.

        Returns
        -------
        DataFrame
            ``coef se df statistic pvalue lower upper``.

        Examples
        --------
        >>> cbpp = glmmx.datasets.load("cbpp")
        >>> formula = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
        >>> result = glmmx.glmm(formula, cbpp, family="binomial").fit()
        >>> result.coef_table(exponentiate=True)["coef"].round(2).tolist()
        [0.25, 0.37, 0.32, 0.21]
        """
        table = coefficients.table(fitted := self._fitted.of_part(part), ddf, alpha)
        return coefficients.as_ratios(fitted, table) if exponentiate else table

    @computing()
    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
        *,
        ddf: str | None = None,
        part: str = "mean",
    ) -> Any:
        """Return the covariance of the fixed effects. Under Kenward–Roger it is the adjusted one.

        Parameters
        ----------
        r_matrix : array_like, optional
            Give the covariance of these linear functions.
        column : int, str or list, optional
            Give only these rows and columns.
        scale : None
            Not supported.
        cov_p : array_like, optional
            A covariance of ``params`` to use in place of the fit's.
        other : array_like, optional
            Give the covariance of ``r_matrix`` with these functions.
        ddf : {"satterthwaite", "kenward-roger", "kenward-roger-observed", "asymptotic"}, optional
            The degrees of freedom. By default Satterthwaite's in a linear model, else asymptotic.
        part : {"mean", "zero", "both"}
            Whose coefficients, if the model has ``zero_inflation`` or ``hurdle``.

        Returns
        -------
        DataFrame or ndarray

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> result.cov_params().round(1).to_numpy().tolist()
        [[46.6, -1.5], [-1.5, 2.4]]
        """
        return coefficients.select_covariance(
            self._fitted.of_part(part), r_matrix, column, scale, cov_p, other, ddf
        )

    @computing()
    def conf_int(
        self,
        alpha: float = 0.05,
        method: str = "wald",
        ddf: str | None = None,
        *,
        part: str = "mean",
        **options: Any,
    ) -> pd.DataFrame:
        """Return confidence intervals for the fixed effects.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 − alpha.
        method : {"wald", "profile", "bootstrap"}
            From the standard errors, the likelihood, or simulation.
        ddf : {"satterthwaite", "kenward-roger", "kenward-roger-observed", "asymptotic"}, optional
            The degrees of freedom. By default Satterthwaite's in a linear model, else asymptotic.
        part : {"mean", "zero", "both"}
            Whose coefficients, if the model has ``zero_inflation`` or ``hurdle``.
        **options
            For the bootstrap: ``n``, ``seed``, ``n_jobs`` and ``progress``, as in `bootstrap`.

        Returns
        -------
        DataFrame
            As in statsmodels, the limits are the columns 0 and 1.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> result.conf_int().loc["Days"].round(1).tolist()
        [7.2, 13.7]
        """
        if plan := bootstraps.Plan.of(method, options):
            return bootstraps.fixed_intervals(self._fitted.of_part(part), alpha, ddf, plan)
        return intervals.fixed_intervals(self._fitted.of_part(part), alpha, method, ddf)

    @computing()
    def get_robustcov_results(self, cov_type: str = "CR0", groups: Any = None) -> Any:
        """Return the results with a sandwich covariance of the fixed effects.

        Parameters
        ----------
        cov_type : {"CR0", "CR2"}
            CR2 corrects the bias, and has degrees of freedom for few clusters.
        groups : array_like, optional
            A cluster for each row. By default the outermost group of the model.

        Returns
        -------
        GLMMResults

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> result.get_robustcov_results("CR2").bse.round(2).to_dict()
        {'Intercept': 6.82, 'Days': 1.55}
        """
        return type(self)(self._model, robust.with_sandwich(self._fitted, cov_type, groups))

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of the fixed effects over `scale`."""
        return self.cov_params() / averages.scale(self._fitted)
