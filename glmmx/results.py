"""The results: a table of contents of what can be asked of a fit."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NoReturn

import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary import Summary
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from glmmx._lazy import lazy
from glmmx.analysis import coefficients, criteria, saving
from glmmx.analysis.diagnostics import goodness, influence
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.means.marginal_means import MarginalMeans
from glmmx.analysis.notes import warn_about
from glmmx.analysis.outcome import TestResult
from glmmx.analysis.prediction import new_rows, predictions
from glmmx.analysis.resampling import bootstraps, responses
from glmmx.analysis.tests import anova, comparison, hypotheses, ranova, robust
from glmmx.analysis.variances import averages, components, intervals, monte_carlo, shares
from glmmx.analysis.variances.effects import Effects
from glmmx.estimation import computing
from glmmx.exceptions import ModelError
from glmmx.reporting import plots
from glmmx.reporting.summary import summarise
from glmmx.specification import Specification
from glmmx.specification.options import RESIDUAL

ByGroup = dict[str, pd.DataFrame]


class GLMMResults(LikelihoodModelResults):
    """A fitted mixed model, as `GLMM.fit` returns it.

    Attributes cannot be changed, and the costly ones are worked out when first asked for.

    Wherever a method takes ``ddf``, it names the denominator degrees of freedom:
    ``"satterthwaite"`` (the default for linear models), ``"kenward-roger"``, or ``"asymptotic"``
    (the default otherwise).

    Wherever a method is ``"bootstrap"``, it takes the options ``n``, ``seed``, ``n_jobs`` and
    ``progress`` of `bootstrap`.

    Each plot draws on ``ax`` if that is given, and returns the figure. A plot with several panels
    takes as many axes, or divides one.
    """

    # A model makes results, and `load` has to make a model. So that imports still point one way,
    # the model's module sets this.
    _model_of: ClassVar[Callable[[Specification], Any]]

    def __init__(self, model: Any, fitted: Fitted) -> None:
        self._model = model
        self._fitted = fitted
        self._components = components.Components(fitted)
        self._effects = Effects(fitted)
        self._cache: dict[str, Any] = {}

    @classmethod
    def _of(cls, fitted: Fitted) -> "GLMMResults":
        return cls(cls._model_of(fitted.spec), fitted)

    # The fit

    @property
    def model(self) -> Any:
        """The `GLMM` that was fitted."""
        return self._model

    @property
    def method(self) -> str:
        """The estimation method; ``"exact"`` for a linear model."""
        return self._fitted.fit.settings.method

    @property
    def reml(self) -> bool:
        """Whether the (working) likelihood is the restricted one."""
        return self._fitted.fit.settings.reml

    @property
    def converged(self) -> bool:
        """Whether the iteration reached its goal."""
        return not self._fitted.fit.trouble

    @property
    def singular(self) -> bool:
        """Whether a variance is zero, or a correlation is plus or minus one."""
        return self._fitted.findings.singular

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return len(self._fitted.fit.history) - 1

    @lazy
    def history(self) -> pd.DataFrame:
        """The kind of step, log-likelihood and variance components at each iteration."""
        return self._components.history()

    @lazy
    def monte_carlo_se(self) -> pd.Series | None:
        """For a fit by SAEM, the Monte Carlo error of each estimate; otherwise None."""
        return monte_carlo.errors(self._fitted)

    @property
    def nobs(self) -> int:
        """The number of rows used; for a frequency table, the number of its records."""
        return self._fitted.spec.records.count

    @lazy
    def df_model(self) -> int:
        """The number of fixed effects other than the intercept."""
        return coefficients.n_slopes(self._fitted)

    @property
    def df_resid(self) -> int:
        """`nobs` less the fixed effects. Tests do not use it; see ``ddf``."""
        return self.nobs - len(self._fitted.fit.beta)

    @property
    def llf(self) -> float:
        """The log-likelihood, with all constants. NaN for a linearised fit."""
        return self._fitted.fit.loglike

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting fixed effects and variance parameters."""
        return criteria.aic(self._fitted)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `nobs` as the sample size."""
        return criteria.bic(self._fitted)

    @computing()
    def summary(
        self, ddf: str | None = None, alpha: float = 0.05, title: str | None = None
    ) -> Summary:
        """Summarise the fit, as text, HTML, LaTeX or CSV, with intervals at level 1 − alpha."""
        return summarise(self._fitted, self.varcomp, ddf, alpha, title)

    # Fixed effects

    @lazy
    def params(self) -> pd.Series:
        """The fixed effects."""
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
    def coef_table(self, ddf: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``coef se df statistic pvalue lower upper`` for each fixed effect."""
        return coefficients.table(self._fitted, ddf, alpha)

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
    ) -> Any:
        """Return the covariance of the fixed effects, with statsmodels' arguments.

        With ``ddf="kenward-roger"`` it is the adjusted one.
        """
        return coefficients.select_covariance(
            self._fitted, r_matrix, column, scale, cov_p, other, ddf
        )

    @computing()
    def conf_int(
        self, alpha: float = 0.05, method: str = "wald", ddf: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Return intervals for the fixed effects: ``"wald"``, ``"profile"`` or ``"bootstrap"``.

        As in statsmodels, the limits are the columns 0 and 1.
        """
        if plan := bootstraps.Plan.of(method, options):
            return bootstraps.fixed_intervals(self._fitted, alpha, ddf, plan)
        return intervals.fixed_intervals(self._fitted, alpha, method, ddf)

    @computing()
    def get_robustcov_results(self, cov_type: str = "CR0", groups: Any = None) -> "GLMMResults":
        """Return the results with a sandwich covariance of the fixed effects.

        Parameters
        ----------
        cov_type : {"CR0", "CR2"}
            CR2 corrects the bias, and has degrees of freedom for few clusters.
        groups : array_like, optional
            A cluster for each row. By default the outermost group of the model.
        """
        return GLMMResults(self._model, robust.with_sandwich(self._fitted, cov_type, groups))

    # Variance components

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
    def scale(self) -> float:
        """The residual variance or dispersion; averaged over the rows if it differs."""
        self._components.warn_if_open("scale", [RESIDUAL])
        return averages.scale(self._fitted)

    @property
    def alpha(self) -> float | None:
        """The negative binomial's α, in μ + αμ²; otherwise None."""
        return averages.alpha(self._fitted)

    @lazy
    def rho(self) -> float | None:
        """The correlation of residuals one unit of time apart; None if they are independent."""
        self._components.warn_if_open("rho", ["rho"])
        return averages.rho(self._fitted)

    @computing()
    def varcomp_conf_int(
        self, alpha: float = 0.05, method: str = "wald", *, sd: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Return intervals for `varcomp`, by ``"wald"``, ``"profile"`` or ``"bootstrap"``.

        With ``sd=True`` they are for standard deviations and correlations. Wald intervals are
        symmetric on the log or Fisher's z scale, and NaN at a boundary. The limits are the columns
        0 and 1, as in `conf_int`.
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
        return new_rows.predict_variance(self._fitted, data)

    @computing()
    def icc(self, group: str | None = None) -> float:
        """Return the intraclass correlation: the share of one group, or of all, in the variance."""
        return shares.icc(self._fitted, group)

    @computing()
    def r2(self) -> pd.Series:
        """Return the ``marginal`` and the ``conditional`` R²."""
        return shares.r2(self._fitted)

    @computing()
    def heritability(self, group: str | None = None) -> pd.Series:
        """Return the ``estimate`` and ``se`` of the related group's share in the variance."""
        return shares.heritability(self._fitted, group)

    # Random effects

    @lazy
    def random_effects(self) -> ByGroup:
        """The predicted effects of each group, as levels by effects."""
        return self._effects.modes()

    @lazy
    def random_effects_se(self) -> ByGroup:
        """Their standard deviations given the data and the fixed effects."""
        return self._effects.conditional_deviations()

    @lazy
    def prediction_error_se(self) -> ByGroup:
        """Their prediction errors, which include the uncertainty of the fixed effects."""
        return self._effects.prediction_errors()

    @lazy
    def reliabilities(self) -> ByGroup:
        """One less each prediction error variance over the effect's own variance."""
        self._components.warn_if_open("Each reliability", self._fitted.spec.groups)
        return self._effects.reliabilities()

    @lazy
    def group_params(self) -> ByGroup:
        """Each level's own coefficients, which are the fixed effects plus its random ones.

        A random effect is added to the fixed effect that has the same column, however the two are
        spelled; any other has a column of its own. Under ``re_scale`` or ``re_ratio`` the
        coefficients hold for a row of average variance, and the table's heading says so.
        """
        return self._effects.coefficients()

    # Tests

    @computing()
    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None, *, ddf: str | None = None
    ) -> ContrastResults:
        """Test linear constraints, such as ``"a = b"``, one by one, as statsmodels does."""
        return hypotheses.t_test(
            hypotheses.with_covariance(self._fitted, cov_p), r_matrix, use_t, ddf
        )

    def f_test(
        self, r_matrix: Any, cov_p: Any = None, invcov: Any = None, *, ddf: str | None = None
    ) -> ContrastResults:
        """Test linear constraints jointly by F, as statsmodels does."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True, ddf=ddf)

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
    ) -> ContrastResults:
        """Test linear constraints jointly: by F if there are finite df, else by chi-square."""
        if invcov is not None or df_constraints is not None:
            raise ModelError("invcov and df_constraints are not supported. Pass cov_p instead.")
        fitted = hypotheses.with_covariance(self._fitted, cov_p)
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
    ) -> WaldTestResults:
        """Test each term's coefficients as coded. `anova` does not depend on the coding."""
        return hypotheses.wald_test_terms(
            self._fitted, skip_single, extra_constraints, combine_terms, ddf
        )

    @computing()
    def t_test_pairwise(
        self, term_name: str, method: str = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Test all differences between a factor's coefficients, as statsmodels does."""
        return hypotheses.pairwise(self._fitted, term_name, method, alpha, factor_labels)

    @computing()
    def anova(self, typ: int | str = 3, ddf: str | None = None) -> pd.DataFrame:
        """Test each fixed term, by hypotheses of type 1, 2 or 3 that hold for any coding.

        The columns are ``statistic df_num df_denom pvalue``. The statistic is F, or chi-square
        where ``df_denom`` is infinite.
        """
        if isinstance(typ, GLMMResults):
            raise ModelError("To compare two fits, use larger.compare_lr_test(smaller).")
        return anova.anova(self._fitted, typ, ddf)

    @computing()
    def drop1(self, test: str | None = None, ddf: str | None = None) -> pd.DataFrame:
        """Test each term that is in no interaction: by ``"lr"`` if possible, else by ``"wald"``."""
        return anova.drop1(self._fitted, test, ddf)

    @computing()
    def ranova(self) -> pd.DataFrame:
        """Test each random term by likelihood ratio: ``statistic df pvalue pvalue_chi2``."""
        return ranova.ranova(self._fitted)

    @computing()
    def compare_lr_test(
        self, restricted: "GLMMResults", method: str | None = None, **options: Any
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
    def compare_f_test(self, restricted: "GLMMResults", ddf: str | None = None) -> TestResult:
        """Test against a model with fewer fixed effects, by Wald's F."""
        return comparison.f_test(self._fitted, fitted_of(restricted), ddf)

    @computing()
    def compare_lm_test(self, restricted: "GLMMResults") -> TestResult:
        """Test against a model with fewer fixed effects, by the score at its ML estimates."""
        return comparison.score_test(self._fitted, fitted_of(restricted))

    # Prediction

    @computing()
    def predict(
        self,
        data: Any = None,
        re: bool | Sequence[str] = True,
        which: str = "mean",
        *,
        offset: Any = None,
        exposure: Any = None,
        exog: Any = None,
        transform: bool = True,
    ) -> pd.Series | pd.DataFrame:
        """Predict new rows, or those of the fit.

        Parameters
        ----------
        data : DataFrame or mapping, optional
            A row with a missing value gives NaN. For a model made from arrays: X, or a dict with
            X under ``"exog"`` and each block of Z under its name.
        re : bool or list of str
            The groups whose predicted effects are used. An unseen level gets zero, with a warning.
        which : {"mean", "linear", "marginal"}
            The response's mean, the linear predictor, or the mean averaged over the effects of all
            groups but those that ``re`` lists by name.
        offset, exposure : str, float or array_like, optional
            These replace the model's arguments; needed if those were arrays.
        exog : optional
            statsmodels' name for ``data``.
        transform : bool
            If false, the data are the columns of X, and not the formula's variables.

        Returns
        -------
        Series
            For the mean of an ordinal response, a DataFrame of the categories' probabilities.
        """
        rows = {"offset": offset, "exposure": exposure}
        return predictions.predict(
            self._fitted, data, re, which, exog=exog, transform=transform, **rows
        )

    @computing()
    def get_prediction(
        self,
        data: Any = None,
        re: bool | Sequence[str] = True,
        which: str = "mean",
        *,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        exog: Any = None,
        transform: bool = True,
    ) -> predictions.Prediction:
        """Predict as `predict` does, with standard errors, confidence and prediction intervals.

        The error of a mean has the joint uncertainty of the fixed and random effects, and the full
        variance of an unseen level. That of an observation also has the groups that ``re`` leaves
        out. ``weights`` are the precisions, or the trials, of the new observations.
        """
        rows = {"offset": offset, "exposure": exposure, "weights": weights}
        return predictions.get_prediction(
            self._fitted, data, re, which, exog=exog, transform=transform, **rows
        )

    @computing()
    def emmeans(
        self,
        factors: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        ddf: str | None = None,
        *,
        which: str = "linear",
        alpha: float = 0.05,
    ) -> MarginalMeans:
        """Estimate marginal means: averaged equally over other factors, at random effects of zero.

        Parameters
        ----------
        factors : str or list of str
            The columns whose levels are compared.
        by : str or list of str, optional
            Comparisons are made within each level of these.
        at : dict, optional
            By column, the values or levels to use. A covariate is otherwise at its mean.
        ddf : str, optional
        which : {"linear", "mean"}
            The scale of the link, or back-transformed to that of the response.
        alpha : float
            Intervals have the level 1 − alpha.

        Returns
        -------
        MarginalMeans
            With ``table``, ``pairs()`` and ``contrast()``.
        """
        return MarginalMeans(self._fitted, factors, by, at, ddf, which, alpha)

    # Fitted values, residuals and influence

    @lazy
    def fittedvalues(self) -> pd.Series:
        """The fitted means, with the random effects."""
        return goodness.by_row(self._fitted, goodness.means(self._fitted))

    @lazy
    def resid(self) -> pd.Series:
        """The response less the fitted mean."""
        return goodness.by_row(self._fitted, goodness.residuals(self._fitted))

    @lazy
    def resid_pearson(self) -> pd.Series:
        """The Pearson residuals, whose variance is about `scale`."""
        return goodness.by_row(self._fitted, goodness.pearson_residuals(self._fitted))

    @lazy
    def resid_deviance(self) -> pd.Series:
        """The deviance residuals."""
        return goodness.by_row(self._fitted, goodness.deviance_residuals(self._fitted))

    @lazy
    def resid_standardized(self) -> pd.Series:
        """The residuals over their own standard errors, which allow for leverage."""
        return goodness.by_row(self._fitted, self.get_influence().resid_studentized)

    @computing()
    def resid_quantile(self, seed: Any = 0) -> pd.Series:
        """Return simulated quantile residuals: standard normal in any family if the model holds."""
        return goodness.quantile_residuals(self._fitted, seed)

    @computing()
    def get_influence(self) -> influence.Influence:
        """Return ``hat_matrix_diag``, ``cooks_distance``, and the influence ``by_group()``."""
        return influence.Influence(self._fitted)

    @property
    def deviance(self) -> float:
        """The sum of the squared deviance residuals."""
        return goodness.sum_of_squares(self._fitted, self.resid_deviance)

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return goodness.sum_of_squares(self._fitted, self.resid_pearson)

    @computing()
    def overdispersion(self) -> TestResult:
        """Test whether the responses vary more than the family allows; see its ``ratio``.

        At low counts, ``ratio`` and ``pvalue`` are adjusted for the bias of Pearson's statistic.
        """
        return goodness.overdispersion(self._fitted)

    # Plots

    @computing()
    def plot_diagnostics(self, *, seed: Any = 0, ax: Any = None) -> Any:
        """Plot the residuals in four panels; for a generalised model, `resid_quantile`."""
        return plots.diagnostics(self._fitted, seed, ax)

    @computing()
    def plot_random_effects(
        self, group: str | None = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Plot the predicted effects of one group or of all, in order, with intervals."""
        return plots.random_effects(self._fitted, group, alpha, ax)

    @computing()
    def plot_emmeans(self, factors: Any, *args: Any, ax: Any = None, **options: Any) -> Any:
        """Plot marginal means along the first factor. The arguments are those of `emmeans`."""
        return plots.marginal_means(self.emmeans(factors, *args, **options), ax)

    @computing()
    def plot_variances(self, *, alpha: float = 0.05, sd: bool = False, ax: Any = None) -> Any:
        """Plot the variances, or standard deviations, of each stratum with Wald intervals."""
        return plots.variances(self._components, self._fitted, alpha, sd, ax)

    @computing()
    def plot_profile(
        self, names: Any = None, *, alpha: float = 0.05, sd: bool = False, ax: Any = None
    ) -> Any:
        """Plot profile likelihoods of rows of `varcomp` (by default all) or of fixed effects."""
        return plots.profile(self._components, self._fitted, names, alpha, sd, ax)

    def plot_history(self, *, ax: Any = None) -> Any:
        """Plot the log-likelihood and the variance components by iteration."""
        return plots.history(self.history, ax)

    # Simulation

    @computing()
    def simulate(
        self, n: int = 1, seed: Any = None, *, re: bool | Sequence[str] = False
    ) -> pd.DataFrame:
        """Draw new responses for the rows of the fit, a column each.

        Parameters
        ----------
        n : int
        seed : int or Generator, optional
        re : bool or list of str
            The groups that keep their predicted effects. All others get new ones.

        Returns
        -------
        DataFrame
            Binomial counts are given as proportions, and categories by their labels.
        """
        return responses.simulate(self._fitted, n, seed, re)

    @computing()
    def refit(self, response: Any) -> "GLMMResults":
        """Fit another response in the same way, without analysing the design again.

        It has a value for each row used, or for each row of the data, in the form of `simulate`.
        It stands for the whole left side of the formula, so it is not transformed.
        """
        fitted = responses.refit(self._fitted, response)
        warn_about(fitted)
        return self._of(fitted)

    @computing()
    def bootstrap(
        self,
        statistic: Callable[["GLMMResults"], Any] | None = None,
        n: int = 1000,
        seed: Any = None,
        *,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> bootstraps.Bootstrap:
        """Refit responses that are simulated from the fit, and collect a statistic.

        Parameters
        ----------
        statistic : callable, optional
            Takes a result, and returns a number, an array, a dict or a Series. By default, all
            fixed effects, thresholds and variance components.
        n : int
            The number of replicates. Those that fail are counted and left out, with a warning.
        seed : int or Generator, optional
            One seed gives the same numbers with any number of workers.
        n_jobs : int, optional
            The number of workers, as in joblib, whose ``parallel_config`` also applies.
        progress : bool
            Show a progress bar.

        Returns
        -------
        Bootstrap
            With ``samples``, ``conf_int()``, ``summary_frame()`` and ``n_failed``.
        """
        plan = bootstraps.Plan(n, seed, n_jobs, progress)
        return bootstraps.bootstrap(self._fitted, statistic, self._of, plan)

    # Saving

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the result, with the data that it uses, to a path or an open binary file.

        A path is written atomically. ``remove_data`` is not available.
        """
        if remove_data:
            self.remove_data()
        saving.write_file(fname, saving.dumps(self._fitted, private=True))

    @classmethod
    def load(cls, fname: Any) -> "GLMMResults":
        """Read what `save` wrote. Its formula is code, and is run: load no stranger's file."""
        return cls._of(saving.load_fit(saving.read_file(fname)))

    def __getstate__(self) -> bytes:
        return saving.dumps(self._fitted)

    def __setstate__(self, saved: bytes) -> None:
        fitted = saving.load_fit(saved)
        GLMMResults.__init__(self, type(self)._model_of(fitted.spec), fitted)

    def __copy__(self) -> "GLMMResults":
        return type(self)(self._model, self._fitted)  # which never change

    def __deepcopy__(self, memo: Any) -> "GLMMResults":
        return self.__copy__()

    # The rest of statsmodels' interface

    def initialize(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: results cannot be changed."""
        raise NotImplementedError("Results cannot be changed. Use model.fit() for new ones.")

    def remove_data(self) -> NoReturn:
        """Not available: tests and predictions are worked out from the data when asked for."""
        raise NotImplementedError("The results need their data. Use coef_table() to keep numbers.")

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of the fixed effects over `scale`."""
        return self.cov_params() / averages.scale(self._fitted)

    @cached_property
    def _results(self) -> "GLMMResults":
        """Statsmodels' tools, such as MICE, unwrap a result by this name. Ours has no wrapper."""
        return self

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def fitted_of(result: Any) -> Fitted:
    """Return the inside of a result, or refuse what is not one."""
    if not isinstance(result, GLMMResults):
        raise ModelError(f"Expected the result of GLMM.fit(), not a {type(result).__name__}.")
    return result._fitted
