"""Marginal means along the whole range of a covariate, with the data that go with them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glmmx._guards import check_choice
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.means import trends
from glmmx.analysis.means.marginal_means import MarginalMeans, Question
from glmmx.analysis.means.variables import is_discrete
from glmmx.analysis.response_scale import to_undo
from glmmx.exceptions import ModelError
from glmmx.families import CATEGORICAL

_N_POINTS = 80  # enough for a spline to look smooth


@dataclass(frozen=True)
class Curve:
    """The means, and the response of each row that they describe, indexed in the same way."""

    means: MarginalMeans
    data: pd.Series


def along(fitted: Fitted, asked: Question) -> Curve:
    """Return the curve in the one covariate that is asked about.

    A second covariate in ``by`` is taken at its mean, and at one standard deviation to each side.
    """
    spec, name, at = fitted.spec, asked.factors, dict(asked.at or {})
    recipe = spec.require_recipe("plot_effect")
    covariates, frame = trends.covariates(recipe), recipe.frame
    if name in recipe.fixed_variables and name not in covariates:
        raise ModelError(f"{name!r} is a factor. Use plot_emmeans({name!r}).")
    check_choice("covariate of the fixed effects", name, covariates)
    at.setdefault(name, np.linspace(frame[name].min(), frame[name].max(), _N_POINTS))
    by = [asked.by] if isinstance(asked.by, str) else list(asked.by or ())
    for other in (each for each in by if each in covariates and not is_discrete(recipe, each)):
        column = frame[other]
        values = (column.mean() + column.std() * np.arange(-1, 2)).clip(column.min(), column.max())
        decimals = 2 - int(np.floor(np.log10(column.std())))  # three digits of the SD
        at.setdefault(other, np.unique(values.round(decimals)))
    means = MarginalMeans(fitted, replace(asked, at=at))
    y, is_shown = spec.problem.y, np.ones(spec.n_rows, dtype=bool)
    if asked.which == "original" and (undone := to_undo(spec)):
        y = undone.link.mean(undone.factor * y) - undone.shift
    is_on_scale = asked.which != "linear" or spec.family.link.name == "identity"
    if spec.family.response_kind in CATEGORICAL or asked.part or not is_on_scale:
        is_shown[:] = False
    for other in (each for each in at if each in frame and each not in covariates):
        is_shown &= frame[other].isin(np.ravel(at[other])).to_numpy()
    keys = [each for each in means.table.index.names if each in frame]
    return Curve(means, pd.Series(y, pd.MultiIndex.from_frame(frame[keys]))[is_shown])
