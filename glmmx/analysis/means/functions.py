"""The means of a grid as linear functions of the parameters; where they are not, to first order."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._typing import Floats, Sparse
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.means.grid import Grid
from glmmx.analysis.prediction.predictions import categories
from glmmx.analysis.response_scale import to_undo
from glmmx.exceptions import ModelError
from glmmx.families import Ordinal
from glmmx.families.cumulative import Logit
from glmmx.families.links import Link
from glmmx.postestimation.covariates import Rows, diagonal
from glmmx.postestimation.means import IDENTITY, TYPICAL_ERROR, Tangent
from glmmx.postestimation.predictor import Predictor
from glmmx.postestimation.targets import Target, needs_dispersion


@dataclass(frozen=True)
class Functions:
    """Each mean is ``floor + link.mean(fixed @ β + offset)``, and may move with θ or the family."""

    index: pd.Index
    fixed: Sparse  # over all the user's columns
    offset: Floats
    link: Link
    by_others: Floats | None = None
    is_curved: bool = False  # so the slopes are numerical ones
    floor: float = 0.0

    def centres(self, fitted: Fitted) -> Floats:
        """Return the estimates on the link's scale."""
        return _products(fitted, self.fixed) + self.offset


def _products(fitted: Fitted, rows: Sparse) -> Floats:
    fixed = fitted.spec.design.fixed
    return rows[:, np.flatnonzero(fixed.kept)] @ fixed.to_user(fitted.fit.beta)


def functions(fitted: Fitted, grid: Grid, which: str, part: str | None) -> Functions:
    """Return the means of a part, or by default those of the response."""
    spec, family, count = fitted.spec, fitted.spec.family, len(grid.index)
    if which == "original" and (undone := to_undo(spec)):
        scaled = grid.fixed * undone.factor, grid.offset * undone.factor
        return Functions(grid.index, *scaled, undone.link, floor=-undone.shift)
    is_linear = which == "linear"
    if spec.has_thresholds:
        return _latent(fitted, grid, IDENTITY if is_linear else family.link)
    if is_linear and spec.stacking.logits:
        return Functions(
            product(categories(fitted)[1:], grid.index), grid.fixed, grid.offset, IDENTITY
        )
    is_link = (family.conditional if part == "mean" else family).mean_is_link
    if not is_linear and part != "zero" and not is_link:
        return _curved(fitted, grid, "conditional" if part == "mean" else "mean")
    own, link = (slice(count, None), Logit()) if part == "zero" else (slice(count), family.link)
    return Functions(grid.index, grid.fixed[own], grid.offset[own], IDENTITY if is_linear else link)


def slopes(fitted: Fitted, low: Functions, high: Functions, widths: Floats) -> Functions:
    """Return the differences between two sets of means, over the widths between them."""
    low, high = _on_own_scale(fitted, low), _on_own_scale(fitted, high)
    by_others = None
    if low.by_others is not None and high.by_others is not None:
        by_others = (high.by_others - low.by_others) / widths[:, None]
    fixed = sparse.csr_array(diagonal(1 / widths) @ (high.fixed - low.fixed))
    offset = (high.offset - low.offset) / widths
    return Functions(low.index, fixed, offset, IDENTITY, by_others, is_curved=True)


def _on_own_scale(fitted: Fitted, own: Functions) -> Functions:
    """Take the link into the functions, by its tangent at the estimates."""
    if own.link == IDENTITY:
        return own
    centres = own.centres(fitted)
    factors = diagonal(own.link.slope(centres))
    fixed, by_others = (
        factors @ own.fixed,
        None if own.by_others is None else factors @ own.by_others,
    )
    offset = own.link.mean(centres) - _products(fitted, fixed)
    return replace(own, fixed=fixed, offset=offset, link=IDENTITY, by_others=by_others)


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
    lost = fitted.unbounded(spec.functions(grid.fixed)[0])
    tangent = Tangent.of(target, fit, eta, np.full(len(eta), TYPICAL_ERROR), lost)
    value = target.floor + target.link.mean(tangent.centre)
    link = IDENTITY if spec.stacking.logits else target.link
    centre = link.predictor(value)
    factor = target.link.slope(tangent.centre) / link.slope(centre)
    by_eta = (tangent.by_eta * factor).reshape(spec.stacking.count, -1, count).swapaxes(0, 1)
    chain = sparse.bmat([list(map(diagonal, category)) for category in by_eta])
    fixed = sparse.csr_array(chain @ grid.fixed)
    by_others = np.zeros((value.size, len(fit.theta) + len(fit.extra)))
    for j, slope in tangent.by_others.items():
        by_others[:, j] = (slope * factor).ravel()
    offset = centre.ravel() - _products(fitted, fixed)
    index = product(categories(fitted), grid.index) if spec.stacking.logits else grid.index
    return Functions(
        index, fixed, offset, link, by_others if by_others.any() else None, is_curved=True
    )


def product(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Return every label of one index with every label of another, which varies fastest."""
    return beside(outer.repeat(len(inner)), inner[np.tile(np.arange(len(inner)), len(outer))])


def beside(*indexes: pd.Index) -> pd.MultiIndex:
    """Join the levels of indexes of one length."""
    return pd.MultiIndex.from_arrays(
        [each.get_level_values(k) for each in indexes for k in range(each.nlevels)]
    )
