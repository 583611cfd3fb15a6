"""The standard errors of predictions, and their confidence and prediction intervals."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmx._messages import warn
from glmmx._typing import Bools, Floats
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.prediction import new_rows
from glmmx.analysis.prediction.predictions import (
    by_chunks,
    categories,
    linear_predictor,
    prepare,
    warn_if_unweighted,
)
from glmmx.analysis.variances.components import Components
from glmmx.covariance import Covariances
from glmmx.estimation import computing
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.families import Given
from glmmx.formula.request import RESIDUAL
from glmmx.inference.wald import check_alpha
from glmmx.postestimation import observations
from glmmx.postestimation.means import Linked, effective_variance, means_with_errors
from glmmx.postestimation.predictor import Predictor


def get_prediction(fitted: Fitted, data: Any, re: Any, which: str, **options: Any) -> "Prediction":
    """Return predictions that also know their errors."""
    return Prediction(fitted, *prepare(fitted, data, re, which, errors=True, **options), which)


class Prediction:
    """Predictions with their errors, as `GLMMResults.get_prediction` returns them.

    For an ordinal or a multinomial response, arrays of means have a second axis for the categories.

    Attributes
    ----------
    row_labels : Index
        The index of the data.
    """

    def __init__(
        self, fitted: Fitted, new: new_rows.NewRows, predictor: Predictor, which: str
    ) -> None:
        self._fitted, self._new, self._predictor, self._which = fitted, new, predictor, which
        self.row_labels = new.index
        if fitted.findings.ridge:
            used = [fitted.spec.groups[k] for k, each in new.rows.terms.items() if not each.omitted]
            Components(fitted).warn_if_open("The error of each prediction", used)
        if which == "linear":
            errors = np.where(self._unbounded, np.nan, np.sqrt(predictor.variance))
            self._linked = Linked(
                linear_predictor(fitted.spec, predictor.eta), linear_predictor(fitted.spec, errors)
            )
        else:
            self._linked = means_with_errors(predictor, which, self._unbounded)

    @cached_property
    def _unbounded(self) -> Bools:
        fitted, fixed = self._fitted, self._predictor.rows.fixed
        lost = np.zeros(fixed.shape[0], dtype=bool)
        if fitted.robust:
            lost = fitted.robust.reference.is_blind_to(self._predictor.slopes)
        if lost.any():
            warn(
                f"{lost.sum():,} predictions have no standard error: there are too few clusters, "
                "in all or at some level, for the sandwich to measure it.",
                InferenceWarning,
            )
        if fitted.findings.separated.size:
            lost |= by_chunks(fixed, lambda rows: fitted.unbounded(fitted.spec.functions(rows)[0]))
        return lost

    @cached_property
    def _df(self) -> Any:
        """The degrees of freedom of the mean, and of a new observation."""
        fitted = self._fitted
        if fitted.robust:
            return [fitted.reference(None).df(self._predictor.slopes)] * 2
        return self._predictor.satterthwaite if fitted.spec.problem.is_linear else [np.inf] * 2

    @property
    @computing()
    def predicted_mean(self) -> Floats:
        """The predictions."""
        return self._new.with_gaps(self._linked.value)

    @property
    @computing()
    def se_mean(self) -> Floats:
        """Their standard errors."""
        return self._new.with_gaps(self._linked.se)

    @computing()
    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Floats:
        """Return confidence intervals for the means, or prediction intervals.

        Parameters
        ----------
        obs : bool
            Give intervals for new observations. That of an ordinal response is a range of
            categories.
        alpha : float
            Intervals have the level 1 − alpha.

        Returns
        -------
        ndarray
            With the lower and the upper limit along the last axis.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> result.get_prediction({"Days": [5]}, re=False).conf_int(obs=True).round().tolist()
        [[205.0, 402.0]]
        """
        if not isinstance(obs, bool | np.bool_):
            raise ModelError(f"The first argument is obs, True or False. Write alpha={obs!r}.")
        if not obs:
            return self._new.with_gaps(np.stack(self._linked.interval(alpha, self._df[0]), -1))
        limits = np.stack(self._observation_limits(check_alpha(alpha)), -1)
        lost = np.isnan(np.atleast_2d(self._linked.spread.T)[0])
        limits = self._new.with_gaps(np.where(lost[:, None], np.nan, limits))
        if self._fitted.spec.has_thresholds:
            labels = np.append(categories(self._fitted).to_numpy(dtype=object), np.nan)
            return labels[np.nan_to_num(limits, nan=-1).astype(np.intp)]
        return limits

    @property
    def _on_response_scale(self) -> bool:
        return self._which in ("mean", "marginal") or self._fitted.spec.problem.is_linear

    def _spread(self, parameters: Floats) -> Floats:
        """Return the variance of new observations about their true means."""
        model, rows = self._fitted.spec.design.covariance, self._predictor.rows
        covariances = Covariances(model, parameters[: model.n_params])
        omitted = rows.free_variance(covariances, omitted=True)
        return omitted[: len(rows.weights)] + rows.dispersion(covariances) / rows.weights

    def _observation_limits(self, alpha: float) -> tuple[Floats, ...]:
        predictor, fit = self._predictor, self._fitted.fit
        if not self._on_response_scale:
            raise ModelError("An observation is on the scale of the response: use which='mean'.")
        observations.require_distribution(fit, "A prediction interval")
        if self._fitted.spec.stacking.logits:
            raise ModelError("Unordered categories have no interval: see their probabilities.")
        warn_if_unweighted(self._fitted.spec, self._new, "the interval for an observation")
        if (
            self._fitted.findings.ridge
            and Components(self._fitted).unidentified(self._spread).any()
        ):
            what = "The interval for an observation"
            Components(self._fitted).warn_if_open(what, [*self._fitted.spec.groups, RESIDUAL])
        rows = predictor.rows
        variance = effective_variance(predictor, self._unbounded) + predictor.omitted_variance
        given = Given(
            np.zeros(len(rows.weights)), rows.weights, rows.dispersion(fit.covariances), fit.extra
        )
        if fit.problem.is_linear:
            spread = np.sqrt(variance + given.dispersion / rows.weights)
            return Linked(predictor.eta, spread).interval(alpha, self._df[1])
        return tuple(
            observations.quantiles(fit.problem.family, given, predictor.eta, variance, level)
            for level in (alpha / 2, 1 - alpha / 2)
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions with their errors and intervals.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            ``mean mean_se mean_ci_lower mean_ci_upper obs_ci_lower obs_ci_upper``. The last two are
            there only for the mean of the response, and not for a quasi-likelihood fit or unordered
            categories. Categories have a row each, within each row of the data.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> result.get_prediction({"Days": [5]}, re=False).summary_frame().shape
        (1, 6)
        """
        means, limits = self.predicted_mean, self.conf_int(alpha=alpha).reshape(-1, 2)
        columns = {"mean": means.ravel(), "mean_se": self.se_mean.ravel()}
        columns |= {"mean_ci_lower": limits[:, 0], "mean_ci_upper": limits[:, 1]}
        width, index = means.shape[1] if means.ndim > 1 else 1, self.row_labels
        has_limits = self._on_response_scale and not self._fitted.spec.stacking.logits
        if has_limits and observations.has_distribution(self._fitted.fit):
            limits = self.conf_int(True, alpha).repeat(width, axis=0)
            columns |= {"obs_ci_lower": limits[:, 0], "obs_ci_upper": limits[:, 1]}
        table = pd.DataFrame(columns, index.repeat(width) if means.ndim > 1 else index)
        if means.ndim > 1:
            labels = categories(self._fitted)[-width:][np.tile(np.arange(width), len(index))]
            table = table.set_index(labels, append=True)
        return table

    def __repr__(self) -> str:
        return f"<Prediction of {len(self.row_labels):,} rows; see summary_frame()>"

    def _repr_html_(self) -> str | None:
        return self.summary_frame()._repr_html_()
