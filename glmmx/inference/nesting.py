"""Whether one model is a special case of another, judged from the numbers and not the formulas.

Residual structures say themselves what they contain. Random probes are left to decide how terms
can stand in for each other, which depends on the design.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import BlockDiagonal, Covariances, Scaling, TermModel
from glmmx.covariance.places import same_partition
from glmmx.design import Block, Design
from glmmx.estimation import Fit, Problem
from glmmx.estimation.identification import generic_theta
from glmmx.inference.covariance_space import CovarianceSpace, Part


class NotNestedError(ValueError):
    """The message says which part of the restricted model the full one lacks."""


@dataclass(frozen=True)
class Nesting:
    """How a restricted model sits inside a full one."""

    same_fixed: bool
    on_boundary: bool  # it holds a variance of the full model at zero


def nest(full: Fit, restricted: Fit) -> Nesting:
    """Return how the models nest, or raise `NotNestedError`. They must have the same rows."""
    big, small = full.problem, restricted.problem
    shift = (small.offset - big.offset)[:, None]
    is_rounding = np.abs(shift).max() <= 1e-13 * np.abs(big.offset).max()
    if not big.design.fixed.spans(small.design.fixed.matrix):
        raise NotNestedError("its fixed effects")
    if not (is_rounding or big.design.fixed.spans(shift)):
        raise NotNestedError("its offset")
    held = full.settings.known_scale
    if held is not None and held != restricted.settings.known_scale:
        raise NotNestedError("its scale")
    boundaries = [_nest_families(full, restricted)]
    model = big.design.covariance
    if model.scale_is_unit and _residual_scaling(big.design) is None:
        boundaries.append(_nest_in_unstructured(big, small))
    else:
        boundaries.append(_nest_correlations(big, small))
        _nest_weights(big, small, free_scale=held is None)
        if not _same_variances(big.design, small.design):
            shares_residual = big.is_linear and restricted.settings.known_scale is None
            boundaries.append(_nest_variances(big, small, shares_residual=shares_residual))
    same_fixed = big.design.fixed.n_columns == small.design.fixed.n_columns
    return Nesting(same_fixed, any(boundaries))


def _nest_families(full: Fit, restricted: Fit) -> bool:
    big, small = full.problem.family, restricted.problem.family
    special_case = (small.name, big.name) in {
        ("poisson", "negative_binomial"),
        ("exponential", "gamma"),
    }
    same_extra = not big.extra_is_known or (
        small.extra_is_known and np.array_equal(full.extra, restricted.extra)
    )
    if (
        big.link.name != small.link.name
        or not (big.name == small.name or special_case)
        or not same_extra
    ):
        raise NotNestedError("its family or link")
    return special_case and small.name == "poisson"


def _nest_correlations(big: Problem, small: Problem) -> bool:
    ours, theirs = big.design.covariance.correlation, small.design.covariance.correlation
    if ours is None:
        position = "inside" if theirs is None else None
    else:
        position = ours.independence if theirs is None else ours.contains(theirs)
    if position is None:
        raise NotNestedError("its residual correlation")
    return position == "boundary"


def _residual_scaling(design: Design) -> Scaling | None:
    return next((h.scaling for h in design.covariance.heterogeneities if h.residual), None)


def _nest_weights(big: Problem, small: Problem, *, free_scale: bool) -> None:
    """Precisions may differ by what the full model's residual variance can make up."""
    logs = np.log(small.weights / big.weights)
    if not _fits(_residual_scaling(big.design), logs - free_scale * logs.mean()):
        raise NotNestedError("its weights")


def _same_variances(big: Design, small: Design) -> bool:
    """Say whether two models have the very same terms, and the same model of the residual."""

    def same_scaling(ours: Scaling | None, theirs: Scaling | None) -> bool:
        return _covers(ours, theirs) and _covers(theirs, ours)

    def same_term(ours: Part, theirs: Part) -> bool:
        (block, term), (other_block, other) = ours, theirs
        return (
            block.relationship is other_block.relationship is None
            and all(
                np.array_equal(getattr(block, name), getattr(other_block, name))
                for name in ("levels", "values", "rows")
            )
            and term.structure.blocks == other.structure.blocks
            and np.array_equal(term.known, other.known)  # type: ignore[arg-type]
            and term.follows_residual == other.follows_residual
            and same_scaling(term.scaling, other.scaling)
        )

    return (
        len(big.terms) == len(small.terms)
        and all(map(same_term, _parts(big), _parts(small)))
        and same_scaling(_residual_scaling(big), _residual_scaling(small))
    )


def _parts(design: Design) -> list[Part]:
    return list(zip(design.terms, design.covariance.terms, strict=True))


def _residual_part(problem: Problem) -> Part:
    """Return independent residuals as a term, with which other terms may trade variance."""
    n_rows, deviations = problem.design.n_rows, problem.weights**-0.5
    block = Block(n_rows, n_rows, np.arange(n_rows), deviations[None] / deviations.mean())
    return block, TermModel(BlockDiagonal((1,)))


def _nest_variances(full: Problem, restricted: Problem, *, shares_residual: bool) -> bool:
    """Express the restricted terms' covariances in the full model's; say if any is singular."""
    big, small = _parts(full.design), _parts(restricted.design)
    ours, theirs = _residual_scaling(full.design), _residual_scaling(restricted.design)
    if shares_residual and ours is None and full.design.covariance.correlation is None:
        big, small = [*big, _residual_part(full)], [*small, _residual_part(restricted)]
    if not _covers(ours, theirs):
        raise NotNestedError("its model of the residual variance")
    space = CovarianceSpace(big, full.design.n_rows)
    if theirs is None and restricted.design.covariance.correlation is None:
        with suppress(NotNestedError):
            return _nest_parts(space, big, small, theirs)
        small = [each for each in small if not _is_exchangeable(each, full)]
    return _nest_parts(space, big, small, theirs)


def _is_exchangeable(part: Part, full: Problem) -> bool:
    """Say whether a term is one correlation within each series, as the full residual can be."""
    (block, term), structure = part, full.design.covariance.correlation
    if structure is None or not structure.contains_exchangeable or np.ptp(full.weights):
        return False
    extras = block.rows, block.relationship, term.scaling
    is_plain = all(each is None for each in extras) and not term.follows_residual
    is_intercept = is_plain and block.size == 1 and not np.ptp(block.values)
    return is_intercept and same_partition(block.levels, structure.places.series)


def _nest_in_unstructured(full: Problem, restricted: Problem) -> bool:
    """A free residual covariance is a term on the series, and takes in whatever such a term can."""
    structure, rng = full.design.covariance.correlation, np.random.default_rng(0)
    assert structure is not None
    places, big, design = structure.places, _parts(full.design), restricted.design
    values = (np.arange(structure.size)[:, None] == places.codes) * full.weights**-0.5
    for section in range(places.n_sections):
        own = values * (places.sections == section) / values.max()
        block = Block(design.n_rows, int(places.series.max()) + 1, places.series, own)
        big.append((block, TermModel(BlockDiagonal((structure.size,)))))
    space = CovarianceSpace(big, design.n_rows)
    theta = generic_theta(design.covariance, 1.0, 1.0, rng)[0]
    residual = Covariances(design.covariance, theta).residual(restricted.weights)
    target = residual.multiply(space.probes).ravel()
    if (carried := space.express(target, float(np.linalg.norm(target)))) is None:
        raise NotNestedError("its model of the residuals")
    return _nest_parts(space, big, _parts(design), _residual_scaling(design), carried)


def _nest_parts(
    space: CovarianceSpace,
    big: list[Part],
    small: list[Part],
    residual: Scaling | None,
    carried: list[Floats] | None = None,
) -> bool:
    """Express terms in a space, which has already ``carried`` some; say if the sum is singular."""
    known = space.known_part(small), space.known_part(big)
    typical = space.express(known[0] - known[1], float(np.linalg.norm(known)))
    if typical is None:
        raise NotNestedError("its random effects")
    sums = [typical, carried or typical]
    sums = [[each / (np.abs(each).max() or 1.0) for each in own] for own in sums]  # free of units
    sums += [_carry(space, block, term, residual) for block, term in small if term.known is None]
    return space.is_singular([np.sum(parts, axis=0) for parts in zip(*sums, strict=True)])


def _carry(
    space: CovarianceSpace, block: Block, term: TermModel, residual: Scaling | None
) -> list[Floats]:
    """Return the full model's covariances at a typical value of one restricted term."""
    # A term's heterogeneity is carried by the like in the full model, or else by its covariances:
    # one effect that is scaled by stratum is a special case of an effect for each stratum.
    own = [term.scaling, residual if term.follows_residual else None]
    for row_scales in (None, _typical_scales(own, space.rng)):
        parts = space.express_term(block, term, row_scales)
        if parts is None and row_scales is None and not any(own):
            raise NotNestedError("its random effects")
        if parts is None:
            continue
        scaling, follows = (
            (term.scaling, term.follows_residual) if row_scales is None else (None, False)
        )
        if all(
            _covers(carrier.scaling, scaling)
            and (carrier.follows_residual == follows or _covers(carrier.scaling, residual))
            for carrier, part in zip(space.terms, parts, strict=True)
            if part.any()
        ):
            return parts
    raise NotNestedError("its model of a random term's variance")


def _typical_scales(scalings: list[Scaling | None], rng: np.random.Generator) -> Floats | None:
    logs = [_generic(each, rng) for each in scalings if each is not None]
    return np.exp(np.sum(logs, axis=0) / 2) if logs else None


def _generic(scaling: Scaling, rng: np.random.Generator) -> Floats:
    """Return, by row, a combination of the covariates that no smaller model holds."""
    weights = rng.uniform(0.5, 1.5, scaling.basis.shape[1])
    return (scaling.basis @ weights / np.linalg.norm(weights))[scaling.codes]


def _covers(ours: Scaling | None, theirs: Scaling | None) -> bool:
    if ours is None or theirs is None:
        return theirs is None
    return _fits(ours, _generic(theirs, np.random.default_rng(0)))


def _fits(scaling: Scaling | None, logs: Floats) -> bool:
    """Say whether a log-linear model holds these values by row, which have a mean of zero."""
    if scaling is not None:
        slopes = np.bincount(scaling.codes, logs) @ scaling.basis / len(logs)
        logs = logs - (scaling.basis @ slopes)[scaling.codes]
    return bool(np.abs(logs).max() < 1e-6)
