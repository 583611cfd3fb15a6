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


class Tests(ResultsBase):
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
        """Test linear constraints, such as ``"a = b"``, one by one, as statsmodels does."""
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
        """Test linear constraints jointly by F, as statsmodels does."""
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
        """Test linear constraints jointly: by F if there are finite df, else by chi-square."""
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
        """Test each term's coefficients as coded. `anova` does not depend on the coding."""
        return hypotheses.wald_test_terms(
            self._fitted.of_part(part), skip_single, extra_constraints, combine_terms, ddf
        )

    @computing()
    def t_test_pairwise(
        self, term_name: str, method: str = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Test all differences between a factor's coefficients, as statsmodels does."""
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
        """Test each fixed term, by hypotheses of type 1, 2 or 3 that hold for any coding.

        The columns are ``statistic df_num df_denom pvalue``. The statistic is F, or chi-square
        where ``df_denom`` is infinite.
        """
        if isinstance(typ, ResultsBase):
            raise ModelError("To compare two fits, use larger.compare_lr_test(smaller).")
        return anova.anova(self._fitted.of_part(part), typ, ddf, effect_size=effect_size)

    @computing()
    def drop1(
        self, test: str | None = None, ddf: str | None = None, *, part: str = "mean"
    ) -> pd.DataFrame:
        """Test each term that is in no interaction: by ``"lr"`` if possible, else by ``"wald"``.

        Without random terms, ``test="deviance"`` is the F test of `compare_f_test`.
        """
        return anova.drop1(self._fitted.of_part(part), test, ddf)

    @computing()
    def ranova(self) -> pd.DataFrame:
        """Test each random term by likelihood ratio: ``statistic df pvalue pvalue_chi2``."""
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
        """
        if plan := bootstraps.Plan.of(method, options):
            return bootstraps.lr_test(self._fitted, fitted_of(restricted), plan)
        return comparison.lr_test(self._fitted, fitted_of(restricted), method)

    @computing()
    def compare_f_test(
        self, restricted: ResultsBase, ddf: str | None = None, *, test: str = "wald"
    ) -> TestResult:
        """Test against a model with fewer fixed effects, by Wald's F.

        Without random terms, ``test="deviance"`` divides the fall in deviance by the dispersion
        that Pearson's statistic gives this model, and so allows for overdispersion.
        """
        check_choice("test", test, ("wald", "deviance"))
        function = comparison.f_test if test == "wald" else comparison.deviance_test
        return function(self._fitted, fitted_of(restricted), ddf)

    @computing()
    def compare_lm_test(self, restricted: ResultsBase) -> TestResult:
        """Test against a model with fewer fixed effects, by the score at its ML estimates."""
        return comparison.score_test(self._fitted, fitted_of(restricted))
