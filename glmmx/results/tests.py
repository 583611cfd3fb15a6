"""The results' tests."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from glmmx._guards import check_choice
from glmmx.analysis.outcome import TestResult
from glmmx.analysis.resampling import bootstraps
from glmmx.analysis.tests import anova, comparison, hypotheses, ranova
from glmmx.estimation import computing
from glmmx.exceptions import ModelError
from glmmx.results.base import ResultsBase, fitted_of


class Hypotheses(ResultsBase):
    """The part of `GLMMResults` with its tests."""

    @computing()
    def t_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        use_t: bool | None = None,
        *,
        ddf: str | None = None,
        part: str = "mean",
    ) -> ContrastResults:
        """Test linear constraints, such as ``"a = b"``, one by one, as statsmodels does.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The constraints, as text such as ``"a = b, c = 0"``, or a matrix with a column for each
            of ``params``; or a matrix and the values.
        cov_p : array_like, optional
            A covariance of ``params`` to use in place of the fit's.
        use_t : bool, optional
            If false, use the normal distribution.
        ddf : {"satterthwaite", "kenward-roger", "kenward-roger-observed", "asymptotic"}, optional
            The degrees of freedom. By default Satterthwaite's in a linear model, else asymptotic.
        part : {"mean", "zero", "both"}
            Whose coefficients, if the model has ``zero_inflation`` or ``hurdle``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> oats = glmmx.datasets.load("oats")
        >>> result = glmmx.glmm("yield ~ Variety + nitro + (1 | Block/Variety)", oats).fit()
        >>> print(result.t_test("Variety[T.Marvellous] = Variety[T.Victory]").pvalue.round(3))
        0.116
        """
        return hypotheses.t_test(
            hypotheses.with_covariance(self._fitted.of_part(part), cov_p), r_matrix, use_t, ddf
        )

    def f_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        *,
        ddf: str | None = None,
        part: str = "mean",
    ) -> ContrastResults:
        """Test linear constraints jointly by F, as statsmodels does.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The constraints, as text such as ``"a = b, c = 0"``, or a matrix with a column for each
            of ``params``; or a matrix and the values.
        cov_p : array_like, optional
            A covariance of ``params`` to use in place of the fit's.
        invcov : None
            Not supported.
        ddf : {"satterthwaite", "kenward-roger", "kenward-roger-observed", "asymptotic"}, optional
            The degrees of freedom. By default Satterthwaite's in a linear model, else asymptotic.
        part : {"mean", "zero", "both"}
            Whose coefficients, if the model has ``zero_inflation`` or ``hurdle``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> oats = glmmx.datasets.load("oats")
        >>> result = glmmx.glmm("yield ~ Variety + nitro + (1 | Block/Variety)", oats).fit()
        >>> test = result.f_test("Variety[T.Marvellous] = 0, Variety[T.Victory] = 0")
        >>> print(test.pvalue.round(3))
        0.272
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True, ddf=ddf, part=part)

    @computing()
    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
        *,
        ddf: str | None = None,
        part: str = "mean",
    ) -> ContrastResults:
        """Test linear constraints jointly: by F if there are finite df, else by chi-square.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The constraints, as text such as ``"a = b, c = 0"``, or a matrix with a column for each
            of ``params``; or a matrix and the values.
        cov_p : array_like, optional
            A covariance of ``params`` to use in place of the fit's.
        invcov, df_constraints : None
            Not supported.
        use_f : bool, optional
            Ask for F, or for chi-square.
        scalar : bool
            As in statsmodels: give the statistic as a number, and not as an array.
        ddf : {"satterthwaite", "kenward-roger", "kenward-roger-observed", "asymptotic"}, optional
            The degrees of freedom. By default Satterthwaite's in a linear model, else asymptotic.
        part : {"mean", "zero", "both"}
            Whose coefficients, if the model has ``zero_inflation`` or ``hurdle``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> print(result.wald_test("Days = 10").pvalue.round(3))
        0.766
        """
        if invcov is not None or df_constraints is not None:
            raise ModelError("invcov and df_constraints are not supported. Pass cov_p instead.")
        fitted = hypotheses.with_covariance(self._fitted.of_part(part), cov_p)
        return hypotheses.wald_test(fitted, r_matrix, use_f, ddf, scalar=scalar is not False)

    @computing()
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
        *,
        ddf: str | None = None,
        part: str = "mean",
    ) -> WaldTestResults:
        """Test each term's coefficients as coded. `anova` does not depend on the coding.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one coefficient.
        extra_constraints : list of (str, constraints), optional
            Further tests, each with its name.
        combine_terms : list of str, optional
            For each, also test together all terms whose names contain it.
        scalar : bool
            As in statsmodels: give the statistic as a number, and not as an array.
        ddf : {"satterthwaite", "kenward-roger", "kenward-roger-observed", "asymptotic"}, optional
            The degrees of freedom. By default Satterthwaite's in a linear model, else asymptotic.
        part : {"mean", "zero", "both"}
            Whose coefficients, if the model has ``zero_inflation`` or ``hurdle``.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults

        Examples
        --------
        >>> oats = glmmx.datasets.load("oats")
        >>> result = glmmx.glmm("yield ~ Variety + nitro + (1 | Block/Variety)", oats).fit()
        >>> result.wald_test_terms().table["statistic"].round(1).to_dict()
        {'Intercept': 104.6, 'Variety': 1.5, 'nitro': 118.0}
        """
        return hypotheses.wald_test_terms(
            self._fitted.of_part(part), skip_single, extra_constraints, combine_terms, ddf
        )

    @computing()
    def t_test_pairwise(
        self, term_name: str, method: str = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Test all differences between a factor's coefficients, as statsmodels does.

        If the factor is in an interaction, compare marginal means instead: see `emmeans`.

        Parameters
        ----------
        term_name : str
            A main effect.
        method : str or list of str
            The adjustment, by its name in statsmodels' ``multipletests``.
        alpha : float
            Intervals have the level 1 − alpha.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult

        Examples
        --------
        >>> oats = glmmx.datasets.load("oats")
        >>> result = glmmx.glmm("yield ~ Variety + nitro + (1 | Block/Variety)", oats).fit()
        >>> result.t_test_pairwise("Variety").result_frame["coef"].round(1).tolist()
        [5.3, -6.9, -12.2]
        """
        return hypotheses.pairwise(self._fitted, term_name, method, alpha, factor_labels)

    @computing()
    def anova(
        self,
        typ: int | str = 3,
        ddf: str | None = None,
        *,
        part: str = "mean",
        effect_size: bool = False,
    ) -> pd.DataFrame:
        """Test each fixed term: the analysis of variance. It does not depend on the contrasts.

        Parameters
        ----------
        typ : {1, 2, 3}
            Test each term after those before it; after all that do not contain it; or by unweighted
            means, in the presence of all. Type 3 tests a term where any covariate that it interacts
            with is zero, so write that as ``center(x)``.
        ddf : {"satterthwaite", "kenward-roger", "kenward-roger-observed", "asymptotic"}, optional
            The degrees of freedom. By default Satterthwaite's in a linear model, else asymptotic.
        part : {"mean", "zero", "both"}
            Whose coefficients, if the model has ``zero_inflation`` or ``hurdle``.
        effect_size : bool
            Add ``partial_eta_sq``, which is F × df_num / (F × df_num + df_denom).

        Returns
        -------
        DataFrame
            ``statistic df_num df_denom pvalue``. The statistic is F, or chi-square where
            ``df_denom`` is infinite.

        Examples
        --------
        >>> oats = glmmx.datasets.load("oats")
        >>> result = glmmx.glmm("yield ~ Variety + nitro + (1 | Block/Variety)", oats).fit()
        >>> result.anova(ddf="kenward-roger")["statistic"].round(1).to_dict()
        {'Variety': 1.5, 'nitro': 118.0}
        """
        if isinstance(typ, ResultsBase):
            raise ModelError("To compare two fits, use larger.compare_lr_test(smaller).")
        return anova.anova(self._fitted.of_part(part), typ, ddf, effect_size=effect_size)

    @computing()
    def drop1(
        self, test: str | None = None, ddf: str | None = None, *, part: str = "mean"
    ) -> pd.DataFrame:
        """Test each term that is in no interaction, by leaving it out.

        Parameters
        ----------
        test : {"lr", "wald", "deviance"}, optional
            By default the likelihood ratio, if the fit has a likelihood. The last is the F test of
            `compare_f_test`, for a model without random terms.
        ddf : {"satterthwaite", "kenward-roger", "kenward-roger-observed", "asymptotic"}, optional
            The degrees of freedom. By default Satterthwaite's in a linear model, else asymptotic.
        part : {"mean", "zero", "both"}
            Whose coefficients, if the model has ``zero_inflation`` or ``hurdle``.

        Returns
        -------
        DataFrame
            ``statistic df pvalue aic`` for a likelihood ratio; otherwise as from `anova`.

        Examples
        --------
        >>> cbpp = glmmx.datasets.load("cbpp")
        >>> formula = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
        >>> result = glmmx.glmm(formula, cbpp, family="binomial").fit()
        >>> result.drop1()["statistic"].round(1).to_dict()
        {'C(period)': 25.6}
        """
        return anova.drop1(self._fitted.of_part(part), test, ddf)

    @computing()
    def ranova(self) -> pd.DataFrame:
        """Test each random term, and each random slope, by likelihood ratio.

        Returns
        -------
        DataFrame
            ``statistic df pvalue pvalue_chi2``. The first p-value allows for the boundary at zero.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> result.ranova()["statistic"].round(1).to_dict()
        {'Days in (Days | Subject)': 42.8}
        """
        return ranova.ranova(self._fitted)

    @computing()
    def compare_lr_test(
        self, restricted: ResultsBase, method: str | None = None, **options: Any
    ) -> TestResult:
        """Test against a nested model by likelihood ratio.

        Parameters
        ----------
        restricted : GLMMResults
            A fit of the same rows. If the fixed effects differ, REML fits are refitted by ML.
        method : {"chi2", "bootstrap", "welham-thompson-a", "welham-thompson-d"}, optional
            The default allows for a variance on the boundary. Welham and Thompson's statistics
            test fixed effects within REML.
        **options
            For the bootstrap: ``n``, ``seed``, ``n_jobs`` and ``progress``, as in `bootstrap`.

        Returns
        -------
        TestResult
            It unpacks as ``(statistic, pvalue, df)``.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> smaller = result.model.update("~ Days + (1 | Subject)").fit()
        >>> round(result.compare_lr_test(smaller).statistic, 1)
        42.8
        """
        if plan := bootstraps.Plan.of(method, options):
            return bootstraps.lr_test(self._fitted, fitted_of(restricted), plan)
        return comparison.lr_test(self._fitted, fitted_of(restricted), method)

    @computing()
    def compare_f_test(
        self, restricted: ResultsBase, ddf: str | None = None, *, test: str = "wald"
    ) -> TestResult:
        """Test against a model with fewer fixed effects, by F.

        Parameters
        ----------
        restricted : GLMMResults
            A fit of the same rows, with fewer fixed effects.
        ddf : {"satterthwaite", "kenward-roger", "kenward-roger-observed", "asymptotic"}, optional
            The degrees of freedom. By default Satterthwaite's in a linear model, else asymptotic.
        test : {"wald", "deviance"}
            The second is for a model without random terms. It divides the fall in deviance by the
            dispersion from Pearson's statistic, and so allows for overdispersion.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> oats = glmmx.datasets.load("oats")
        >>> result = glmmx.glmm("yield ~ Variety + nitro + (1 | Block/Variety)", oats).fit()
        >>> smaller = result.model.update("~ . - Variety").fit()
        >>> round(result.compare_f_test(smaller, ddf="kenward-roger").pvalue, 3)
        0.272
        """
        check_choice("test", test, ("wald", "deviance"))
        function = comparison.f_test if test == "wald" else comparison.deviance_test
        return function(self._fitted, fitted_of(restricted), ddf)

    @computing()
    def compare_lm_test(self, restricted: ResultsBase) -> TestResult:
        """Test against a model with fewer fixed effects, by the score at its ML estimates.

        Parameters
        ----------
        restricted : GLMMResults
            A fit of the same rows, with fewer fixed effects.

        Returns
        -------
        TestResult

        Examples
        --------
        >>> cbpp = glmmx.datasets.load("cbpp")
        >>> formula = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
        >>> result = glmmx.glmm(formula, cbpp, family="binomial").fit()
        >>> smaller = result.model.update("~ (1 | herd)").fit()
        >>> round(result.compare_lm_test(smaller).statistic, 1)
        25.7
        """
        return comparison.score_test(self._fitted, fitted_of(restricted))
