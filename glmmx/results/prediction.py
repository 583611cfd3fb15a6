"""The results' predictions and marginal means."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from glmmx import _habits
from glmmx._guards import refuse_unknown
from glmmx.analysis.means.marginal_effects import marginal_effects
from glmmx.analysis.means.marginal_means import MarginalMeans, Question
from glmmx.analysis.prediction import intervals, predictions
from glmmx.estimation import computing
from glmmx.exceptions import ModelError
from glmmx.reporting.margins import MarginalEffects
from glmmx.results.base import ResultsBase


class Predictions(ResultsBase):
    """The part of `GLMMResults` with its predictions and marginal means."""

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
        **unknown: Any,
    ) -> pd.Series | pd.DataFrame:
        """Predict new rows, or those of the fit.

        Parameters
        ----------
        data : DataFrame or mapping, optional
            A row with a missing value gives NaN. For a model made from arrays: X, or a dict with
            X under ``"exog"``, each block of Z under its name, and any frame under ``"data"``.
        re : bool or list of str
            The groups whose predicted effects are used. An unseen level gets zero, with a warning.
            A factor's name stands for its terms in the mean and in a zero part.
        which : {"mean", "linear", "marginal", "zero", "conditional", "extra-zero"}
            The response's mean; its linear predictor; the mean averaged over the effects of all
            groups but those that ``re`` lists by name; or the probability of a zero. With a zero
            part, also the mean of the responses that it has not made, and its own probability.
        offset, exposure : str, float or array_like, optional
            These replace the model's arguments; needed if those were arrays.
        exog : optional
            statsmodels' name for ``data``.
        transform : bool
            If false, the data are the columns of X, and not the formula's variables.

        Returns
        -------
        Series
            For categories, a DataFrame of their probabilities, or of a multinomial's logits.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> result.predict({"Days": [0, 5], "Subject": [308, 308]}).round(1).tolist()
        [253.7, 352.0]
        >>> result.predict({"Days": [0, 5]}, re=False).round(1).tolist()
        [251.4, 303.7]
        """
        refuse_unknown(unknown, self.predict, _habits.PREDICTIONS)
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
        **unknown: Any,
    ) -> intervals.Prediction:
        """Predict with standard errors, confidence intervals and prediction intervals.

        The error of a mean has the joint uncertainty of the fixed and random effects, and the full
        variance of an unseen level. An observation's also has the residual, and the groups that
        ``re`` leaves out.

        Parameters
        ----------
        data, re, which, offset, exposure, exog, transform
            As in `predict`.
        weights : str, float or array_like, optional
            The precisions, or the trials, of the new observations.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> result.get_prediction({"Days": [5]}, re=False).conf_int().round(1).tolist()
        [[283.5, 324.0]]
        """
        refuse_unknown(unknown, self.get_prediction, _habits.PREDICTIONS)
        rows = {"offset": offset, "exposure": exposure, "weights": weights}
        return intervals.get_prediction(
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
        part: str | None = None,
        weights: str = "equal",
        **unknown: Any,
    ) -> MarginalMeans:
        """Estimate marginal means: averaged over other factors, at random effects of zero.

        Parameters
        ----------
        factors : str or list of str
            The columns whose levels are compared.
        by : str or list of str, optional
            Comparisons are made within each level of these.
        at : dict, optional
            By column, the values or levels to use. A covariate is otherwise at its mean.
        ddf : str, optional
            The degrees of freedom, as in `coef_table`.
        which : {"linear", "mean", "original"}
            The scale of the link; back-transformed to that of the response; or, for a response such
            as ``log(y)`` or ``sqrt(y)``, to that of y.
        alpha : float
            Intervals have the level 1 − alpha.
        part : {"mean", "zero"}, optional
            With ``zero_inflation`` or ``hurdle``: the means apart from the zero part, or the
            probability of its zeros. If omitted, ``which="mean"`` combines both into the overall
            mean, and ``which="linear"`` takes the first.
        weights : {"equal", "proportional"}
            The levels of the other factors count alike, or in proportion to their records.

        Returns
        -------
        MarginalMeans
            With ``table``, ``pairs()``, ``contrast()`` and ``letters()``.

        Examples
        --------
        >>> oats = glmmx.datasets.load("oats")
        >>> result = glmmx.glmm("yield ~ Variety + nitro + (1 | Block/Variety)", oats).fit()
        >>> result.emmeans("Variety").table["emmean"].round(1).to_dict()
        {'Golden Rain': 104.5, 'Marvellous': 109.8, 'Victory': 97.6}
        """
        refuse_unknown(unknown, self.emmeans, _habits.MEANS)
        asked = Question(factors, by, at, ddf, which, alpha, part, weights)
        return MarginalMeans(self._fitted, asked)

    @computing()
    def emtrends(
        self,
        factors: str | Sequence[str] | None = None,
        var: str | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        ddf: str | None = None,
        *,
        which: str = "linear",
        alpha: float = 0.05,
        part: str | None = None,
        weights: str = "equal",
        **unknown: Any,
    ) -> MarginalMeans:
        """Estimate the slope in a covariate at each level of some factors: simple slopes.

        Parameters
        ----------
        factors : str or list of str, optional
            The columns whose slopes are compared. With none, there is one average slope.
        var : str
            The covariate. A curve's slope is taken at its mean, or at the values in ``at``.
        by, at, ddf, which, alpha, part, weights
            As in `emmeans`.

        Returns
        -------
        MarginalMeans
            Its ``table`` has the column ``trend``, with a test against zero.

        Examples
        --------
        >>> jaws = glmmx.datasets.load("orthodont")
        >>> result = glmmx.glmm("distance ~ Sex * age + (age | Subject)", jaws).fit()
        >>> result.emtrends("Sex", var="age").table["trend"].round(2).to_dict()
        {'Female': 0.48, 'Male': 0.78}
        """
        refuse_unknown(unknown, self.emtrends, _habits.MEANS)
        if not isinstance(var, str):
            raise ModelError("Name the covariate of the slopes, as in emtrends('sex', var='age').")
        asked = Question(factors, by, at, ddf, which, alpha, part, weights, var)
        return MarginalMeans(self._fitted, asked)

    @computing()
    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[str, Any] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        which: str = "marginal",
    ) -> MarginalEffects:
        """Estimate average marginal effects: how the mean response changes with each variable.

        The arguments are those of statsmodels. Unlike there, an effect is that of a variable and
        not of a column of X, so it takes in the variable's interactions, polynomials and splines.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            Average the effects of the rows; take them at one point; or give each row's.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The slope, the elasticity, or a semi-elasticity. A factor has no ln x, and gets NaN.
        atexog : dict, optional
            By name, a value at which to hold a variable.
        dummy : bool
            For a factor, or a covariate of 0 and 1, give the change from the reference level and
            not a slope. This is what most studies report.
        count : bool
            For a covariate of whole numbers, give half the change from one less to one more.
        which : {"marginal", "mean"}
            The population mean, averaged over the random effects; or that of a typical group.

        Returns
        -------
        MarginalEffects
            With ``margeff``, ``margeff_se``, ``summary()`` and ``summary_frame()``.

        Examples
        --------
        >>> cbpp = glmmx.datasets.load("cbpp")
        >>> formula = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
        >>> result = glmmx.glmm(formula, cbpp, family="binomial").fit()
        >>> result.get_margeff(dummy=True).margeff.round(2).tolist()
        [-0.12, -0.13, -0.16]
        """
        found = marginal_effects(self._fitted, at, method, atexog, dummy, count, which)
        return MarginalEffects(found, method)

    def to_marginaleffects(self) -> Any:
        """Wrap the fit for the functions of the package marginaleffects.

        They then work on the mean of a typical group, whose random effects are zero, with the
        covariance of the fixed effects and large-sample tests.

        Returns
        -------
        marginaleffects.classes.ModelAbstract

        Examples
        --------
        >>> import marginaleffects  # doctest: +SKIP
        >>> marginaleffects.avg_slopes(result.to_marginaleffects())  # doctest: +SKIP
        """
        from glmmx.reporting.for_marginaleffects import Adapter  # which needs that package

        return Adapter(self._fitted)
