"""Predictions, with their standard errors and intervals."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._guards import check_choice
from glmmx._messages import warn
from glmmx._typing import Bools, Floats
from glmmx.analysis import by_trait
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.prediction import new_rows
from glmmx.analysis.prediction.term_rows import chosen_groups
from glmmx.analysis.variances.components import Components
from glmmx.covariance import Covariances
from glmmx.estimation import computing
from glmmx.exceptions import InferenceWarning, ModelError, RankWarning
from glmmx.families import Given
from glmmx.formula.request import RESIDUAL
from glmmx.inference.wald import check_alpha
from glmmx.linalg.indexing import chunks
from glmmx.postestimation import observations
from glmmx.postestimation.covariates import diagonal
from glmmx.postestimation.means import Linked, means, means_with_errors
from glmmx.postestimation.predictor import Predictor

_SCALES = ("mean", "linear", "marginal")


def predict(fitted: Fitted, data: Any, re: Any, which: str, **options: Any) -> Any:
    """Return a value for each row; or a column for each trait, or for each ordered category."""
    new, predictor = _prepare(fitted, data, re, which, errors=False, **options)
    values = predictor.eta if which == "linear" else means(predictor, marginal=which == "marginal")
    if fitted.spec.traits:
        used = fitted.spec.matrices.used if data is None and options["exog"] is None else None
        return by_trait.as_frame(fitted.spec.traits, new.with_gaps(values), new.index, used)
    if values.ndim == 1:
        return pd.Series(new.with_gaps(values), new.index)
    return pd.DataFrame(new.with_gaps(values), new.index, categories(fitted))


def get_prediction(fitted: Fitted, data: Any, re: Any, which: str, **options: Any) -> "Prediction":
    """Return predictions that also know their errors."""
    return Prediction(fitted, *_prepare(fitted, data, re, which, errors=True, **options), which)


def predict_variance(fitted: Fitted, data: Any) -> pd.DataFrame:
    """Return each group's variance in each row, and the residual variance or dispersion."""
    options = {"exog": None, "transform": True, "offset": None, "exposure": None}
    return new_rows.variances(fitted, data, _means_for_variance(fitted, data, True, options))


def _means_for_variance(fitted: Fitted, data: Any, re: Any, options: Any) -> Floats | None:
    if data is None or not fitted.spec.follows_mean:
        return None
    return predict(fitted, data, re, "mean", **options).to_numpy().ravel("F")


def categories(fitted: Fitted) -> pd.Index:
    """Return the ordered categories of the response."""
    response = fitted.spec.response
    return pd.Index(response.labels, name=response.name, tupleize_cols=False)


def _prepare(
    fitted: Fitted,
    data: Any,
    re: Any,
    which: str,
    *,
    errors: bool,
    exog: Any,
    transform: bool,
    offset: Any,
    exposure: Any,
    weights: Any = None,
) -> tuple[new_rows.NewRows, Predictor]:
    check_choice("which", which, _SCALES)
    if data is not None and exog is not None:
        raise ModelError("data and exog are two names of one argument. Pass one.")
    spec, marginal = fitted.spec, which == "marginal"
    data, re = exog if data is None else data, False if marginal and re is True else re
    options = {"exog": None, "transform": transform, "offset": offset, "exposure": exposure}
    new = new_rows.read(
        spec,
        data,
        chosen_groups(spec, re, whole=errors or marginal),
        omitted=errors or marginal,
        residual=errors,
        transform=transform,
        arguments={"offset": offset, "exposure": exposure, "weights": weights},
        fitted=_means_for_variance(fitted, data, re, options) if errors else None,
    )
    rows = new.rows
    if rows.fixed is not spec.matrices.fixed.values:
        _warn_if_not_estimable(fitted, new)
    if which == "linear" and spec.has_thresholds:  # the intercept belongs to the thresholds
        kept = np.ones(rows.fixed.shape[1])
        kept[0] = 0.0
        rows = replace(rows, fixed=rows.fixed @ diagonal(kept))
    covariance = fitted.robust.reference.covariance if fitted.robust else None
    return new, Predictor(fitted.fit, rows, covariance)


def _by_chunks(matrix: Any, test: Any) -> Bools:
    parts = (matrix[part] for part in chunks(*matrix.shape))
    marks = [test(each.toarray() if sparse.issparse(each) else each) for each in parts]
    return np.concatenate([np.empty(0, dtype=bool), *marks])


def _warn_if_not_estimable(fitted: Fitted, new: new_rows.NewRows) -> None:
    fixed = fitted.spec.design.fixed
    if not fixed.kept.all() and (odd := ~_by_chunks(new.rows.fixed, fixed.estimable)).any():
        warn(
            f"{odd.sum()} of the rows, first {new.index[new.used][odd][:1].tolist()[0]!r}, are "
            "unlike any in the fit, so their predictions depend on which columns were kept. "
            + fitted.spec.dropped_note,
            RankWarning,
        )


class Prediction:
    """Predictions with their errors, as `GLMMResults.get_prediction` returns them.

    For an ordinal response, arrays of means have a second axis for the categories.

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
            linked = Linked(predictor.eta, np.sqrt(predictor.variance))
        else:
            linked = means_with_errors(predictor, marginal=which == "marginal")
        self._linked = replace(linked, spread=np.where(self._unbounded, np.nan, linked.spread.T).T)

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
            lost |= _by_chunks(fixed, lambda rows: fitted.unbounded(fitted.spec.functions(rows)[0]))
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
        """Return lower and upper limits at level 1 − alpha, along the last axis.

        They are for the mean, or with ``obs=True`` for a new observation. That of an ordinal
        response is a range of categories.
        """
        if not isinstance(obs, bool | np.bool_):
            raise ModelError(f"The first argument is obs, True or False. Write alpha={obs!r}.")
        if not obs:
            return self._new.with_gaps(np.stack(self._linked.interval(alpha, self._df[0]), -1))
        limits = np.stack(self._observation_limits(check_alpha(alpha)), -1)
        limits = self._new.with_gaps(np.where(self._unbounded[:, None], np.nan, limits))
        if self._fitted.spec.has_thresholds:
            labels = np.append(categories(self._fitted).to_numpy(dtype=object), np.nan)
            return labels[np.nan_to_num(limits, nan=-1).astype(np.intp)]
        return limits

    @property
    def _on_response_scale(self) -> bool:
        return self._which != "linear" or self._fitted.spec.problem.is_linear

    def _spread(self, parameters: Floats) -> Floats:
        """Return the variance of new observations about their true means."""
        model, rows = self._fitted.spec.design.covariance, self._predictor.rows
        covariances = Covariances(model, parameters[: model.n_params])
        omitted = rows.free_variance(covariances, omitted=True)
        return omitted + rows.dispersion(covariances) / rows.weights

    def _observation_limits(self, alpha: float) -> tuple[Floats, ...]:
        predictor, fit = self._predictor, self._fitted.fit
        if not self._on_response_scale:
            raise ModelError("An observation is on the scale of the response: use which='mean'.")
        observations.require_distribution(fit, "A prediction interval")
        if self._new.n_unweighted:
            what = "number of trials" if fit.problem.family.name == "binomial" else "weight"
            warn(
                f"The data do not give the {what} of {self._new.n_unweighted:,} new rows, so the "
                "interval for an observation takes it as 1. Pass weights= to get_prediction.",
                InferenceWarning,
            )
        if (
            self._fitted.findings.ridge
            and Components(self._fitted).unidentified(self._spread).any()
        ):
            what = "The interval for an observation"
            Components(self._fitted).warn_if_open(what, [*self._fitted.spec.groups, RESIDUAL])
        rows, variance = predictor.rows, predictor.variance + predictor.omitted_variance
        given = Given(predictor.eta, rows.weights, rows.dispersion(fit.covariances), fit.extra)
        if fit.problem.is_linear:
            spread = np.sqrt(variance + given.dispersion / rows.weights)
            return Linked(predictor.eta, spread).interval(alpha, self._df[1])
        return tuple(
            observations.quantiles(fit.problem.family, given, predictor.eta, variance, level)
            for level in (alpha / 2, 1 - alpha / 2)
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``mean mean_se mean_ci_lower mean_ci_upper obs_ci_lower obs_ci_upper``.

        The last two are left out on the scale of a link, and for a quasi-likelihood fit. An
        ordinal response has a row for each category within each row of the data.
        """
        means, limits = self.predicted_mean, self.conf_int(alpha=alpha).reshape(-1, 2)
        columns = {"mean": means.ravel(), "mean_se": self.se_mean.ravel()}
        columns |= {"mean_ci_lower": limits[:, 0], "mean_ci_upper": limits[:, 1]}
        width, index = means.shape[1] if means.ndim > 1 else 1, self.row_labels
        if self._on_response_scale and observations.has_distribution(self._fitted.fit):
            limits = self.conf_int(True, alpha).repeat(width, axis=0)
            columns |= {"obs_ci_lower": limits[:, 0], "obs_ci_upper": limits[:, 1]}
        table = pd.DataFrame(columns, index.repeat(width) if means.ndim > 1 else index)
        if means.ndim > 1:
            labels = categories(self._fitted)[np.tile(np.arange(width), len(index))]
            table = table.set_index(labels, append=True)
        return table

    def __repr__(self) -> str:
        return f"<Prediction of {len(self.row_labels):,} rows; see summary_frame()>"

    def _repr_html_(self) -> str | None:
        return self.summary_frame()._repr_html_()
