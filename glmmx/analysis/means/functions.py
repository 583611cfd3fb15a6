"""The means of a grid as linear functions of the parameters; where they are not, to first order."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmx._typing import Floats
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.means.grid import Grid
from glmmx.analysis.prediction.predictions import categories
from glmmx.exceptions import ModelError
from glmmx.families import Ordinal
from glmmx.families.cumulative import Logit
from glmmx.families.links import Link
from glmmx.postestimation.covariates import Rows
from glmmx.postestimation.means import IDENTITY, Tangent
from glmmx.postestimation.predictor import Predictor
from glmmx.postestimation.targets import Target, needs_dispersion


@dataclass(frozen=True)
class Functions:
    """Each mean is ``link.mean(fixed @ β + offset)``, and may move with the other parameters."""

    index: pd.Index
    fixed: Floats  # over all the user's columns
    offset: Floats
    link: Link
    by_others: Floats | None = None
    is_curved: bool = False


def functions(fitted: Fitted, grid: Grid, which: str, part: str | None) -> Functions:
    """Return the means of a part, or by default those of the response."""
    spec, family, count = fitted.spec, fitted.spec.family, len(grid.index)
    if spec.has_thresholds:
        return _latent(fitted, grid, family.link if which == "mean" else IDENTITY)
    if which == "linear" and spec.stacking.logits:
        return Functions(
            product(categories(fitted)[1:], grid.index), grid.fixed, grid.offset, IDENTITY
        )
    target = "conditional" if part == "mean" else "mean"
    is_link = (family.conditional if part == "mean" else family).mean_is_link
    if which == "mean" and part != "zero" and not is_link:
        return _curved(fitted, grid, target)
    own, link = (slice(count, None), Logit()) if part == "zero" else (slice(count), family.link)
    return Functions(
        grid.index, grid.fixed[own], grid.offset[own], link if which == "mean" else IDENTITY
    )


def _latent(fitted: Fitted, grid: Grid, link: Link) -> Functions:
    """The latent scale has its origin at the mean threshold."""
    fit, cuts = fitted.fit, Ordinal.cuts(fitted.fit.extra)
    by_gap = np.exp(fit.extra) * np.arange(len(fit.extra), 0, -1) / len(cuts)
    by_others = np.tile(np.pad(-by_gap, (len(fit.theta), 0)), (len(grid.index), 1))
    return Functions(grid.index, grid.fixed, grid.offset - cuts.mean(), link, by_others)


def _curved(fitted: Fitted, grid: Grid, which: str) -> Functions:
    """Means are compared on the log scale, and the probabilities of categories as they are."""
    spec, fit, count = fitted.spec, fitted.fit, len(grid.index)
    if spec.options.scale_formula is not None and needs_dispersion(spec.family, which):
        raise ModelError(
            "The mean of a truncated count depends on its alpha, which scale_formula lets differ. "
            "Use which='linear', or get_prediction on a frame of the cells."
        )
    rows = Rows(grid.fixed, grid.offset, np.ones(count), {}, {})
    target, eta = Target(fit.problem, rows, which), Predictor(fit, rows).eta
    tangent = Tangent.of(
        target, fit, eta, np.full(len(eta), 0.1), fitted.unbounded(spec.functions(grid.fixed)[0])
    )
    value, factor = (
        target.floor + target.link.mean(tangent.centre),
        target.link.slope(tangent.centre),
    )
    link = IDENTITY if spec.stacking.logits else target.link
    centre = link.predictor(value)
    factor = factor / link.slope(centre)
    parts = grid.fixed.reshape(spec.stacking.count, count, -1)
    fixed = np.einsum("a...n,anp->...np", tangent.by_eta * factor, parts).reshape(value.size, -1)
    by_others = np.zeros((value.size, len(fit.theta) + len(fit.extra)))
    for j, slope in tangent.by_others.items():
        by_others[:, j] = (slope * factor).ravel()
    offset = centre.ravel() - spec.functions(fixed)[0] @ fit.beta
    index = product(categories(fitted), grid.index) if spec.stacking.logits else grid.index
    return Functions(
        index, fixed, offset, link, by_others if by_others.any() else None, is_curved=True
    )


def product(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Return every label of one index with every label of another, which varies fastest."""
    places = (
        np.repeat(np.arange(len(outer)), len(inner)),
        np.tile(np.arange(len(inner)), len(outer)),
    )
    pairs = zip((outer, inner), places, strict=True)
    return pd.MultiIndex.from_arrays(
        [each.get_level_values(k)[own] for each, own in pairs for k in range(each.nlevels)]
    )
