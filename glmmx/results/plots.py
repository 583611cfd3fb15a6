"""The results' plots."""

from collections.abc import Mapping, Sequence
from typing import Any

from glmmx.analysis.diagnostics.simulated import frequencies
from glmmx.analysis.diagnostics.variogram import variogram
from glmmx.analysis.means import curve
from glmmx.analysis.means.marginal_means import Question
from glmmx.estimation import computing
from glmmx.reporting.plots import curves, estimates, likelihood, residuals
from glmmx.results.prediction import Predictions


class Plots(Predictions):
    """The part of `GLMMResults` with its plots."""

    @computing()
    def plot_diagnostics(self, *, seed: Any = 0, ax: Any = None) -> Any:
        """Plot the residuals: their trend, their normal quantiles, their spread and their leverage.

        A generalised model shows `resid_quantile`. The grey envelope holds 95% of simulated
        residuals at each point, so a few points outside it are to be expected.

        Parameters
        ----------
        seed : int or Generator
            The source of the random numbers.
        ax : matplotlib axes, optional
            Where to draw. A plot with several panels takes as many axes, or divides one.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> figure = result.plot_diagnostics()
        """
        return residuals.diagnostics(self._fitted, seed, ax)

    @computing()
    def plot_rootogram(self, n: int = 250, seed: Any = 0, *, ax: Any = None) -> Any:
        """Plot how often each count occurs, hanging from how often it does in ``n`` simulations.

        A bar that ends below the band is too frequent for the model, and above it too rare.

        Parameters
        ----------
        n : int
            The number of simulations.
        seed : int or Generator
            The source of the random numbers.
        ax : matplotlib axes, optional
            Where to draw. A plot with several panels takes as many axes, or divides one.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> owls = glmmx.datasets.load("owls")
        >>> formula = "SiblingNegotiation ~ FoodTreatment + (1 | Nest)"
        >>> result = glmmx.glmm(formula, owls, family="poisson", exposure="BroodSize").fit()
        >>> figure = result.plot_rootogram(n=50)
        """
        return residuals.rootogram(frequencies(self._fitted, n, seed), ax)

    @computing()
    def plot_variogram(self, columns: Any = None, groups: Any = None, *, ax: Any = None) -> Any:
        """Plot how unlike two residuals are, by their distance, to choose or check a structure.

        Independent residuals lie about one at every distance, and correlated ones lower. A fit with
        a structure also shows what that expects, and its whitened residuals, which should be flat.

        Parameters
        ----------
        columns : Series, DataFrame, array, or names of columns that the model reads, optional
            The time or the coordinates of each row; by default those of the structure. Labels are
            one apart, in the order of their levels.
        groups : Series, array or name, optional
            Only rows of one group are paired. By default these are the structure's series; or
            without one, the sets of rows that random effects join, or else all rows.
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> figure = result.plot_variogram("Days", groups="Subject")
        """
        return residuals.variogram(variogram(self._fitted, columns, groups), ax)

    @computing()
    def plot_random_effects(
        self, group: str | None = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw a caterpillar plot: the predicted effects in order, with a row of panels a group.

        Parameters
        ----------
        group : str, optional
            By default all groups.
        alpha : float
            Intervals have the level 1 − alpha.
        ax : matplotlib axes, optional
            Where to draw. A plot with several panels takes as many axes, or divides one.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> figure = result.plot_random_effects()
        """
        return estimates.random_effects(self._fitted, group, alpha, ax)

    @computing()
    def plot_emmeans(self, factors: Any, *args: Any, ax: Any = None, **options: Any) -> Any:
        """Plot marginal means along the first factor, with a line for each level of the others.

        Parameters
        ----------
        factors, *args, **options
            As in `emmeans`.
        ax : matplotlib axes, optional
            Where to draw. A plot with several panels takes as many axes, or divides one.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> oats = glmmx.datasets.load("oats")
        >>> result = glmmx.glmm("yield ~ Variety + nitro + (1 | Block/Variety)", oats).fit()
        >>> figure = result.plot_emmeans("Variety")
        """
        means = self.emmeans(factors, *args, **options)
        return curves.marginal_means(means, self._fitted.spec.traits, ax)

    @computing()
    def plot_effect(
        self,
        var: str,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        ddf: str | None = None,
        *,
        which: str = "mean",
        alpha: float = 0.05,
        part: str | None = None,
        weights: str = "equal",
        points: bool = True,
        ax: Any = None,
    ) -> Any:
        """Plot the marginal mean along a covariate, with a confidence ribbon and the data.

        Parameters
        ----------
        var : str
            The covariate, which runs over its range in the data unless ``at`` has other values.
        by : str or list of str, optional
            A curve for each level of these. A covariate is taken at its mean, and one SD each way.
        at, ddf, which, alpha, part, weights
            As in `emmeans`, but by default on the scale of the response.
        points : bool
            Show the data, if they are on the scale of the curve. They are not adjusted.
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> jaws = glmmx.datasets.load("orthodont")
        >>> result = glmmx.glmm("distance ~ Sex * age + (age | Subject)", jaws).fit()
        >>> figure = result.plot_effect("age", by="Sex")
        """
        found = curve.along(self._fitted, Question(var, by, at, ddf, which, alpha, part, weights))
        return curves.effect(found, self._fitted.spec.traits, ax, with_data=points)

    @computing()
    def plot_coefficients(
        self,
        ddf: str | None = None,
        alpha: float = 0.05,
        *,
        part: str = "mean",
        exponentiate: bool = False,
        intercept: bool = False,
        ax: Any = None,
    ) -> Any:
        """Draw a forest plot of the fixed effects. A term of over 100 coefficients is left out.

        Parameters
        ----------
        ddf, alpha, part, exponentiate
            As in `coef_table`. Ratios get a log scale.
        intercept : bool
            Show the intercept too.
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> cbpp = glmmx.datasets.load("cbpp")
        >>> formula = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
        >>> result = glmmx.glmm(formula, cbpp, family="binomial").fit()
        >>> figure = result.plot_coefficients(exponentiate=True)
        """
        return estimates.forest(self._fitted.of_part(part), ddf, alpha, exponentiate, intercept, ax)

    @computing()
    def plot_variances(self, *, alpha: float = 0.05, sd: bool = False, ax: Any = None) -> Any:
        """Plot the variances, or standard deviations, of each stratum with Wald intervals.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 − alpha.
        sd : bool
            Give standard deviations and correlations in place of variances and covariances.
        ax : matplotlib axes, optional
            Where to draw. A plot with several panels takes as many axes, or divides one.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> oats = glmmx.datasets.load("oats")
        >>> result = glmmx.glmm("yield ~ Variety + nitro + (1 | Block/Variety)", oats).fit()
        >>> figure = result.plot_variances(sd=True)
        """
        return estimates.variances(self._components, self._fitted, alpha, sd, ax)

    @computing()
    def plot_profile(
        self, names: Any = None, *, alpha: float = 0.05, sd: bool = False, ax: Any = None
    ) -> Any:
        """Plot profile likelihoods. A curve crosses the dashed line at the limits of the interval.

        Parameters
        ----------
        names : str or list of str, optional
            Rows of `varcomp`, or fixed effects. By default all of the former.
        alpha : float
            Intervals have the level 1 − alpha.
        sd : bool
            Give standard deviations and correlations in place of variances and covariances.
        ax : matplotlib axes, optional
            Where to draw. A plot with several panels takes as many axes, or divides one.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> oats = glmmx.datasets.load("oats")
        >>> result = glmmx.glmm("yield ~ Variety + nitro + (1 | Block/Variety)", oats).fit()
        >>> figure = result.plot_profile("Residual")
        """
        return likelihood.profile(self._components, self._fitted, names, alpha, sd, ax)

    def plot_history(self, *, ax: Any = None) -> Any:
        """Plot the log-likelihood and the variance components by iteration.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. A plot with several panels takes as many axes, or divides one.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> figure = result.plot_history()
        """
        return likelihood.history(self._components.history(), ax)
