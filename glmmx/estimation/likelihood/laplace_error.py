"""Notice where Laplace's approximation is far off, by quadrature over one term at a time.

The other terms are held at their modes. Only terms whose levels hold little information are
checked, and a large one on a sample of its levels.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import CovarianceModel, Covariances
from glmmx.design import Block, Design, FixedBasis
from glmmx.estimation.fit import Fit
from glmmx.estimation.likelihood.laplace import LaplacePoint
from glmmx.estimation.likelihood.maximum import LikelihoodFit, likelihood_near
from glmmx.estimation.likelihood.profiled import climbable
from glmmx.estimation.problem import Problem
from glmmx.optimise import InfeasibleError, maximise

# The error is large where a level's η is still uncertain given its data, with a variance above the
# first of these; and for binary data, where a level has fewer records than the second.
_WIDE_POSTERIOR = 0.3
_FEW_TRIALS = 6
_POINTS = {1: 15, 2: 7, 3: 5}  # enough to tell a factor of `_FAR_RATIO`
_FAR_RATIO = 1.5  # between the two variances
_FAR_GAIN = 0.5  # in log-likelihood: the estimates move by a standard error
# A sample of levels that tells a factor of `_FAR_RATIO`. A balanced binary record informs by 1/4.
_ENOUGH_ROWS, _ENOUGH_LEVELS, _ENOUGH_INFORMATION = 3000, 300, 500
_FAINT = 0.01  # a variance on the link's scale that is as good as zero
_WIDE_GAP = 1.0  # on the link's scale: a doubling by this much matters, however small the study


@dataclass(frozen=True)
class LaplaceError:
    """The variance that a term adds to an average row, by Laplace and by quadrature."""

    term: int
    laplace: float
    exact: float  # NaN if quadrature cannot tell


def laplace_errors(fit: Fit) -> list[LaplaceError]:
    """Return the terms whose variance a better integral would change much, and significantly."""
    if not isinstance(fit, LikelihoodFit) or fit.trouble or fit.settings.n_points > 1:
        return []
    found, design = [], fit.problem.design
    for k, block in enumerate(design.terms):
        if design.covariance.terms[k].known is not None or not _is_at_risk(fit, k):
            continue
        if block.relationship is not None and _trials_per_effect(fit, block) < 2:
            found.append(LaplaceError(k, np.nan, np.nan))  # only the relatives tell about it
        elif block.size in _POINTS:
            with suppress(InfeasibleError, np.linalg.LinAlgError):
                found += _compare(fit, k)
    return found


def _trials_per_effect(fit: Fit, block: Block) -> float:
    if fit.problem.family.response_kind == "numeric":
        return np.inf
    return fit.problem.weights.sum() / (np.count_nonzero(np.bincount(block.levels)) * block.size)


def _is_at_risk(fit: LikelihoodFit, k: int) -> bool:
    problem, block = fit.problem, fit.problem.design.terms[k]
    if (
        block.rows is not None or not problem.family.link.keeps_positive
    ):  # then no limit is unit-free
        return False
    if _trials_per_effect(fit, block) < _FEW_TRIALS:
        return True
    prior, predictors = problem.design.row_variances(fit.covariances)[k], problem.design.predictors
    weights = np.abs(predictors.diagonal(fit.point.mode.kernel[2]))
    information = np.bincount(block.levels, weights * prior) / block.size
    return _average(problem, prior / (1 + information[block.levels])) > _WIDE_POSTERIOR


def _average(problem: Problem, variances: Floats) -> float:
    """Average over the records, in the predictor that has most."""
    parts = variances.reshape(problem.design.predictors.count, -1)
    return max(map(problem.records.average, parts))


def _compare(fit: LikelihoodFit, k: int) -> list[LaplaceError]:
    problem, x, eta = _sampled(fit, *_alone(fit, k))
    given = fit.given if len(eta) == len(fit.eta) else problem.given(fit.covariances, fit.extra)

    def best(n_points: int, start: Floats) -> tuple[float, LaplacePoint]:
        method = "agq" if n_points > 1 else "laplace"
        settings = replace(fit.settings, method=method, n_points=n_points)
        first = likelihood_near(problem, settings, given, eta).at(start, eta)
        origin: Any = climbable(first, _FAR_GAIN / 100)
        last = maximise(origin, tol=_FAR_GAIN / 100, maxiter=30).point.whole
        return last.value - first.value, last

    rough = fit.point if problem is fit.problem else best(1, x)[1]
    gain, exact = best(_POINTS[problem.design.terms[0].size], rough.x)
    ours, theirs = (_variance(problem, each) for each in (rough, exact))
    low, high = sorted((ours, theirs))
    doubles = high > low + max(low, _WIDE_GAP) and low > _FAINT  # a flat ridge may end at zero
    is_far = doubles or (gain > _FAR_GAIN and high > _FAR_RATIO * low)
    reported = _average(problem, fit.problem.design.row_variances(fit.covariances)[k])
    return [LaplaceError(k, reported, reported * theirs / ours if ours else theirs)] * is_far


def _alone(fit: LikelihoodFit, k: int) -> tuple[Problem, Floats]:
    """Return the problem of one term with independent levels, and its parameters at the fit."""
    design, model = fit.problem.design, fit.problem.design.covariance
    block, covariances = design.terms[k], fit.covariances
    if len(design.terms) == 1 and block.relationship is None:
        return fit.problem, fit.point.x
    own = [each for each in model.heterogeneities if each.residual or k in each.terms]
    residual = next((each.scaling for each in own if each.residual), None)
    single = CovarianceModel((model.terms[k],), residual)
    theta = [fit.theta[model.blocks[k]], [covariances.scale], *(fit.theta[h.params] for h in own)]
    parts = design.random.contributions(fit.effects, covariances.row_scales)
    present, levels = np.unique(block.levels, return_inverse=True)
    block = replace(block, n_levels=len(present), levels=levels, relationship=None)
    problem = replace(
        fit.problem,
        design=Design(design.fixed, [block], single, design.predictors.count),
        offset=fit.problem.offset + sum(parts) - parts[k],
    )
    return problem, np.concatenate([fit.beta, *theta, fit.extra])


def _sampled(fit: LikelihoodFit, problem: Problem, x: Floats) -> tuple[Problem, Floats, Floats]:
    """Return the problem of one term, its parameters and η, in enough of its levels to tell."""
    design, information = problem.design, np.abs(fit.point.mode.kernel[2]).sum()
    share = max(_ENOUGH_ROWS / design.n_rows, _ENOUGH_INFORMATION / information)
    block, has_formulas = design.terms[0], fit.problem.design.covariance.heterogeneities
    share = max(share, _ENOUGH_LEVELS / block.n_levels)
    if share > 0.5 or design.predictors.count > 1 or has_formulas:
        return problem, x, fit.eta
    rows = np.flatnonzero((np.random.default_rng(0).random(block.n_levels) < share)[block.levels])
    present, levels = np.unique(block.levels[rows], return_inverse=True)
    block = Block(len(rows), len(present), levels, block.values[:, rows])
    mean = design.fixed.multiply(fit.beta)[rows]  # the sample refits a shift and a stretch of it
    fixed = FixedBasis(np.column_stack([np.ones(len(rows)), mean]))
    parts = (problem.y, problem.weights, problem.offset, problem.trials)
    own = (None if each is None else each[rows] for each in parts)
    problem = Problem(Design(fixed, [block], design.covariance), problem.family, *own)  # type: ignore[arg-type]
    return problem, np.concatenate([fixed.least_squares(mean), x[len(fit.beta) :]]), fit.eta[rows]


def _variance(problem: Problem, point: LaplacePoint) -> float:
    covariances = Covariances(problem.design.covariance, point.likelihood.split(point.x)[1])
    return _average(problem, problem.design.row_variances(covariances)[0])
