"""The results' fitted values, residuals and influence."""

from typing import Any

import pandas as pd

from glmmx.analysis.diagnostics import goodness, influence, simulated
from glmmx.analysis.outcome import TestResult
from glmmx.estimation import computing
from glmmx.postestimation.residuals import whitened
from glmmx.results.base import ResultsBase
from glmmx.results.lazy import lazy


class Diagnostics(ResultsBase):
    """The part of `GLMMResults` with its fitted values, residuals and influence.

    With several traits, each Series is a DataFrame with a column for each. So are the fitted values
    of a multinomial, and its plain and Pearson residuals, with a column for each category.
    """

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

    @lazy
    def resid_deviance_standardized(self) -> pd.Series:
        """The deviance residuals over the root of the scale, and of one less their leverage."""
        return goodness.by_row(self._fitted, influence.standardised_deviances(self.get_influence()))

    @lazy
    def resid_likelihood(self) -> pd.Series:
        """The two standardised residuals, weighed by leverage: about those of leaving a row out."""
        return goodness.by_row(self._fitted, influence.likelihood_residuals(self.get_influence()))

    @lazy
    def resid_whitened(self) -> pd.Series:
        """The residuals with their fitted variances and correlation taken out, as nlme normalises.

        Each is what the earlier ones of its series leave of it, over its standard deviation.
        """
        return goodness.by_row(self._fitted, whitened(self._fitted.fit))

    @computing()
    def resid_quantile(self, seed: Any = 0) -> pd.Series:
        """Return simulated quantile residuals: standard normal in any family if the model holds.

        Parameters
        ----------
        seed : int or Generator
            The source of the random numbers.

        Returns
        -------
        Series

        Examples
        --------
        >>> owls = glmmx.datasets.load("owls")
        >>> formula = "SiblingNegotiation ~ FoodTreatment + (1 | Nest)"
        >>> result = glmmx.glmm(formula, owls, family="poisson", exposure="BroodSize").fit()
        >>> round(float(result.resid_quantile().std()), 1)  # overdispersed, as it is above 1
        2.3
        """
        return goodness.by_row(self._fitted, goodness.quantile_residuals(self._fitted, seed))

    @computing()
    def get_influence(self) -> influence.Influence:
        """Measure how much each row, or each level of a group, sways the fit.

        Returns
        -------
        Influence
            With ``hat_matrix_diag``, ``cooks_distance``, ``summary_frame()`` and ``by_group()``.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> int(result.get_influence().summary_frame()["cooks_d"].idxmax())
        59
        """
        self._components.warn_if_open("The influence of each row", self._fitted.spec.groups)
        return influence.Influence(self._fitted)

    @lazy
    def deviance(self) -> float:
        """The sum of the squared deviance residuals."""
        return goodness.sum_of_squares(self._fitted, goodness.deviance_residuals(self._fitted))

    @lazy
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return goodness.sum_of_squares(self._fitted, goodness.pearson_residuals(self._fitted))

    @computing()
    def overdispersion(self) -> TestResult:
        """Test whether the responses vary more than the family allows.

        Returns
        -------
        TestResult
            Its ``ratio`` is the variance over the family's. At low counts, that and the p-value are
            adjusted for the bias of Pearson's statistic.

        Examples
        --------
        >>> owls = glmmx.datasets.load("owls")
        >>> formula = "SiblingNegotiation ~ FoodTreatment + (1 | Nest)"
        >>> result = glmmx.glmm(formula, owls, family="poisson", exposure="BroodSize").fit()
        >>> round(result.overdispersion().ratio, 1)
        5.9
        """
        return goodness.overdispersion(self._fitted)

    @computing()
    def simulation_checks(self, n: int = 250, seed: Any = 0) -> pd.DataFrame:
        """Compare the zeros, the dispersion and the outliers with those of simulated responses.

        Each response is simulated at its own draw of the random effects given the data, so the
        checks are of the family. They err on the side of silence.

        Parameters
        ----------
        n : int
            The number of responses.
        seed : int or Generator

        Returns
        -------
        DataFrame
            ``observed expected ratio pvalue``, for those of these rows that the family has:
            ``zeros``, their number; ``dispersion``, the mean squared Pearson residual; and
            ``outliers``, the number of rows beyond all their simulations. The first two are tested
            on both sides.

        Examples
        --------
        >>> owls = glmmx.datasets.load("owls")
        >>> formula = "SiblingNegotiation ~ FoodTreatment + (1 | Nest)"
        >>> result = glmmx.glmm(formula, owls, family="poisson", exposure="BroodSize").fit()
        >>> result.simulation_checks(n=50)["ratio"].round().to_dict()
        {'zeros': 17.0, 'dispersion': 6.0, 'outliers': 16.0}
        """
        return simulated.checks(self._fitted, n, seed)
