"""The results' predictions and marginal means."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from glmmx.analysis.means.marginal_means import MarginalMeans
from glmmx.analysis.prediction import predictions
from glmmx.estimation import computing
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
        part: str | None = None,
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
        part : {"mean", "zero"}, optional
            With a zero part: the means of the other responses, or that part's own probability. By
            default, the link's scale has the first, and the response's has the overall means.

        Returns
        -------
        MarginalMeans
            With ``table``, ``pairs()`` and ``contrast()``.
        """
        return MarginalMeans(self._fitted, factors, by, at, ddf, which, alpha, part)
