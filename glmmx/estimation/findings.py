"""Examine a fit for boundaries, unidentified variances, separation and a poor linearisation."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from glmmx._typing import Bools, Floats
from glmmx.covariance import CovarianceModel, Covariances
from glmmx.estimation.fit import Fit, WorkingFit
from glmmx.estimation.identification import Ridge, find_ridge
from glmmx.estimation.likelihood.maximum import LikelihoodFit
from glmmx.estimation.linearised.linearisations import LINEARISATIONS, Predictor
from glmmx.families import WithZeros
from glmmx.families.cumulative import Cumulative
from glmmx.optimise.centre import most_interior
from glmmx.optimise.matrices import NEGLIGIBLE, vanishes

_REGULAR = 1e-4  # least eigenvalue of a scaled information that rounding cannot account for
_RIDGE_MARGIN = 1e3  # widens what counts as zero, as the centre of a ridge has fewer digits
_AT_FLOOR = 1.001  # a scale within this factor of its lower bound has reached it
_SMALL_MULTIPLIER = 1e-3  # of the largest: only a stratum below this can count as empty
_SMALL_ALPHA_MULTIPLIER = 0.1  # the same limit for α, looser because α may itself be tiny
_EXACT_FIT = 1e-20  # residual variance over η², below which it is rounding
_NO_SHARE = 1e-6  # of a stratum's total variance, below which a part of it counts as zero
_IN_SPAN = 1e-7  # relative length outside the span of X that may be rounding
_LEAST_TYPICAL = 1e-3  # of the mean weight: with several predictors, the median may be zero
_WEIGHT_RANGE = (1e-4, 1e4)  # around a typical weight, so that extreme rows do not hide the rank


@dataclass(frozen=True)
class Findings:
    """Each field is empty, zero or false for an ordinary fit."""

    ranks: dict[tuple[int, int], int]  # (term, run) -> rank, where the covariance is singular
    boundaries: dict[tuple[int, int], dict[str, str]]  # the same for a run with a structure
    empty_strata: dict[int, Bools]  # heterogeneity -> strata with no variance
    no_residual: bool
    limits: list[dict[str, str]]  # by section, what the residual structure says of its boundary
    of_family: str  # what it means that the family's own parameter is at an end
    no_zero_part: bool  # its probability is zero in every row
    confounded: list[int]  # terms that the fixed effects absorb
    ridge: Ridge | None  # of variance parameters that the design cannot tell apart
    separated: Floats  # (fixed, k) directions of β along which the likelihood never falls
    unanimous: list[int]  # terms each of whose levels has all its responses at one end
    n_at_edge: int  # rows whose mean sits on the end of its range
    strain: float  # how far a linearisation is stretched; it holds up to about one

    @property
    def singular(self) -> bool:
        """Whether a variance is on the boundary."""
        of_terms = self.ranks or self.boundaries or self.empty_strata
        return bool(of_terms or self.no_residual or any(self.limits))


def examine(fit: Fit) -> Findings:
    """Look for everything in `Findings`."""
    family, model = fit.problem.family, fit.problem.design.covariance
    if isinstance(fit, WorkingFit):
        row_variance, floor = fit.point.row_variance, fit.point.likelihood.bounds.scale_floor
    else:
        weights = fit.problem.fisher_weights(fit.given, fit.eta)
        row_variance, floor = float(1 / np.median(weights)), None
    linear, ridge = fit.problem.is_linear, ridge_of(fit, beyond_fixed=True)
    centre = Covariances(model, _centre(fit.theta, model, ridge)) if ridge else fit.covariances
    if ridge:
        row_variance = max(row_variance, _RIDGE_MARGIN * ridge.variance * bool(model.terms))
    ranks, boundaries = _boundaries(fit, centre, row_variance)
    return Findings(
        ranks=ranks,
        boundaries=boundaries,
        empty_strata=_empty_strata(fit),
        no_residual=floor is not None
        and not model.scale_is_unit
        and centre.scale <= _AT_FLOOR * floor,
        limits=model.limits(centre.theta),
        of_family=family.boundary(fit.extra),
        no_zero_part=isinstance(family, WithZeros) and family.has_vanished(fit.eta),
        confounded=_confounded(fit),
        ridge=ridge,
        separated=np.empty((len(fit.beta), 0)) if linear else _separated(fit),
        unanimous=[] if linear else _unanimous(fit),
        n_at_edge=0 if linear else int(family.at_edge(fit.eta).sum()),
        strain=_strain(fit),
    )


def _boundaries(
    fit: Fit, covariances: Covariances, row_variance: float
) -> tuple[dict[tuple[int, int], int], dict[tuple[int, int], dict[str, str]]]:
    """Find the free covariance matrices that are singular, and the structures on a boundary."""
    has_no_unit, model = fit.problem.family.link.keeps_positive, covariances.model
    unit, ranks, boundaries = min(row_variance, 1.0) if has_no_unit else row_variance, {}, {}
    for k, (term, block) in enumerate(zip(model.terms, model.blocks, strict=True)):
        for j, (part, run, own) in enumerate(term.structure.parts if term.known is None else ()):
            if not part.is_free:
                if found := part.boundaries(covariances.theta[block][own], NEGLIGIBLE * unit):
                    boundaries[k, j] = found
            elif (
                null := vanishes(np.linalg.eigvalsh(covariances.matrices[k][run, run]), unit)
            ).any():
                ranks[k, j] = int((~null).sum())
    return ranks, boundaries


def _empty_strata(fit: Fit) -> dict[int, Bools]:
    """Find strata whose variance is nothing beside that of other strata and other terms."""
    design, family, empty = fit.problem.design, fit.problem.family, {}
    if not design.covariance.heterogeneities:
        return {}
    by_term = design.row_variances(fit.covariances)
    residual = 1 / fit.problem.fisher_weights(fit.given, fit.eta)
    for j, each in enumerate(design.covariance.heterogeneities):
        multipliers, codes = np.abs(each.multipliers(fit.theta)), each.scaling.codes
        own = np.bincount(codes, residual if each.residual else by_term[each.terms[0]])
        whole = np.bincount(codes, residual + sum(by_term))
        small = multipliers < _SMALL_MULTIPLIER * multipliers.max()
        if each.residual and family.has_alpha:  # count only the variance that α adds
            small = multipliers < _SMALL_ALPHA_MULTIPLIER * multipliers.max()
            limit = replace(fit.given, extra=0 * fit.extra)
            own = own - np.bincount(codes, 1 / fit.problem.fisher_weights(limit, fit.eta))
        fitted_exactly = each.residual and own <= _EXACT_FIT * np.bincount(codes, fit.eta**2)
        if (found := small & ((own < _NO_SHARE * whole) | fitted_exactly) & own.any()).any():
            empty[j] = found
    return empty


def _confounded(fit: Fit) -> list[int]:
    """Find terms with an effect whose columns all lie in the span of X."""
    design, found = fit.problem.design, []
    for k, term in enumerate(design.terms):
        plain = term.relationship is None and term.rows is None
        too_wide = plain and term.n_levels > design.fixed.n_columns
        if too_wide or design.covariance.terms[k].known is not None:
            continue
        probes = np.eye(term.size)[:, None] * np.cos(np.arange(term.n_levels) ** 2.0 + 1)[:, None]
        columns = term.multiply(probes, None)
        rest = columns - design.fixed.multiply(design.fixed.least_squares(columns))
        if linalg.svdvals(rest / np.linalg.norm(columns, axis=0))[-1] < _IN_SPAN:
            found.append(k)
    return found


def ridge_of(fit: Fit, *, beyond_fixed: bool) -> Ridge | None:
    """Return the directions of θ that the design cannot identify, or None if there are none."""
    problem, family, given = fit.problem, fit.problem.family, fit.given
    free_scale = fit.settings.known_scale is None and not problem.design.covariance.scale_is_unit
    # Single binary or ordinal records do not show the scale of their latent variable: to change
    # it is to change the units of η. So whatever acts like a residual variance is lost.
    is_latent = family.response_kind != "numeric" and isinstance(family.link, Cumulative)
    predictors = problem.design.predictors
    if is_latent and given.single.weights.max() <= 1 and fit.settings.known_scale:
        weights, size, free_scale = np.tile(problem.weights, predictors.count), 1.0, True
    elif _is_well_informed(fit):
        return None
    else:
        weights = predictors.scale(problem.fisher_weights(given, fit.eta), given.dispersion)
        typical = max(np.median(weights), _LEAST_TYPICAL * weights.mean() * (predictors.count > 1))
        weights = np.clip(weights, _WEIGHT_RANGE[0] * typical, _WEIGHT_RANGE[1] * typical)
        random = sum(map(np.mean, problem.design.row_variances(fit.covariances)))
        size = fit.covariances.scale + free_scale * float(random / np.mean(1 / weights))
    options = {"free_scale": free_scale, "beyond_fixed": beyond_fixed}
    repeats = None if problem.repeats is None else np.tile(problem.repeats, predictors.count)
    ridge = find_ridge(problem.design, weights, size, repeats=repeats, **options)
    return ridge if ridge.dimension else None


def _is_well_informed(fit: Fit) -> bool:
    """Say whether the information is regular, which proves θ identified at little cost."""
    if fit.trouble or not isinstance(fit, WorkingFit | LikelihoodFit):
        return False
    model = fit.problem.design.covariance
    if not model.n_free(fit.settings.known_scale is None):
        return True
    if isinstance(fit, WorkingFit):
        region, information = fit.point.region, fit.point.average_information
    else:
        region, information = fit.climber.region, fit.climber.curvature
    first = len(information) - model.n_params - len(fit.extra) * fit.has_joint_information
    free = first + np.flatnonzero(~region.held[first : first + model.n_params])
    if len(free) < model.n_free(fit.settings.known_scale is None):
        return False
    information = information[np.ix_(free, free)]
    sizes = np.sqrt(np.maximum(information.diagonal(), 1 / region.units[free] ** 2))
    return bool((np.linalg.eigvalsh(information / np.outer(sizes, sizes)) > _REGULAR).all())


def _centre(theta: Floats, model: CovarianceModel, ridge: Ridge) -> Floats:
    """Move along the ridge, off any boundary that only marks where the ridge ends."""
    directions = ridge.directions / ridge.units[:, None]
    cones = [*model.cones, np.array([model.scale])]
    if len(curved := np.delete(directions, np.concatenate(cones), axis=0)):
        directions = directions @ linalg.null_space(np.round(curved, 7))  # keep the straight ones
    return ridge.units * most_interior(theta / ridge.units, cones, directions)


def _separated(fit: Fit) -> Floats:
    """Find the directions of β that are informed only by perfectly fitted rows."""
    design = fit.problem.design
    informed = fit.problem.family.informed(fit.given, fit.eta)
    if (design.predictors.diagonal(informed) == 1).all():
        return np.empty((design.fixed.n_columns, 0))
    return design.fixed.unseen(design.weighted_gram(informed))


def _unanimous(fit: Fit) -> list[int]:
    """Find the terms in which every level has all its responses at one end of their range."""
    falling, rising = fit.problem.family.open_ends(fit.problem.y)
    if not (is_open := falling | rising).any():
        return []
    found, predictors = [], fit.problem.design.predictors
    for k, term in enumerate(fit.problem.design.terms):
        if term.rows is None and term.relationship is None:
            # A term of one predictor has zeros in the rows of the others.
            own = np.asarray(term.values.reshape(term.size, predictors.count, -1).any(axis=(0, 2)))
            rows = own.repeat(predictors.n_rows)
            cells = term.levels * len(own) + np.arange(len(own)).repeat(predictors.n_rows)
            mixed = np.bincount(cells, falling & rows) * np.bincount(cells, rising & rows)
            is_shared = term.n_levels < fit.problem.weights.sum()
            found += [k] * bool(is_open[rows].all() and is_shared and not mixed.any())
    return found


def _strain(fit: Fit) -> float:
    kind, design = LINEARISATIONS.get(fit.settings.method), fit.problem.design
    if kind is None or not kind.uses_variance or not design.terms:
        return 0.0
    fixed = fit.problem.fixed_part(fit.beta)
    variance = np.sum(design.row_variances(fit.covariances), axis=0)
    return kind(fit.problem.family).strain(Predictor(fixed, fit.eta - fixed, variance))
