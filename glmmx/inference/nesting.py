"""Whether one model is a special case of another, judged from the numbers and not the formulas.

Residual structures say themselves what they contain. Random probes are left to decide how terms
can stand in for each other, which depends on the design.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import (
    BlockDiagonal,
    CovarianceModel,
    Covariances,
    Powered,
    Scaling,
    Signed,
    TermModel,
)
from glmmx.covariance.places import refines, same_partition
from glmmx.design import Block, Design
from glmmx.estimation import Fit, Problem
from glmmx.estimation.identification import generic_theta
from glmmx.families import WithZeros
from glmmx.inference.covariance_space import CovarianceSpace, Part
from glmmx.inference.curved_space import Place, locate_within

_ROUNDING = 1e-13  # relative difference below which two offsets are the same
_N_COMPARED = 50  # values of η, which are enough to tell two links apart
_SAME_VALUE = 1e-9  # relative difference that two codings of one function may have
_FITTED = 1e-6  # a misfit of log variances that may be rounding


class NotNestedError(ValueError):
    """The message says which part of the restricted model the full one lacks."""


@dataclass(frozen=True)
class Nesting:
    """How a restricted model sits inside a full one."""

    same_fixed: bool
    on_boundary: bool  # it holds a variance of the full model at zero
    is_regular: bool = True  # and no other parameter loses its meaning there


def nest(full: Fit, restricted: Fit) -> Nesting:
    """Return how the models nest, or raise `NotNestedError`. They must have the same rows."""
    big, small = full.problem, restricted.problem
    boundaries, is_regular = [_nest_families(full, restricted)], True
    shift = (small.offset - big.offset)[:, None]
    is_rounding = np.abs(shift).max() <= _ROUNDING * np.abs(big.offset).max()
    if not big.design.fixed.spans(small.design.fixed.matrix):
        raise NotNestedError("its fixed effects")
    if not (is_rounding or big.design.fixed.spans(shift)):
        raise NotNestedError("its offset")
    held = full.settings.known_scale
    model, other = big.design.covariance, small.design.covariance
    is_held = model.known_residual is not None
    if (held is not None and held != restricted.settings.known_scale) or (
        is_held and not np.array_equal(model.known_residual, other.known_residual)  # type: ignore[arg-type]
    ):
        raise NotNestedError("its scale")
    if model.curved:
        place = _nest_curved(big, small, restricted.settings.known_scale, free_scale=held is None)
        boundaries, is_regular = [*boundaries, place.on_boundary], place.is_regular
    elif model.scale_is_unit and _residual_scaling(big.design) is None and not is_held:
        boundaries.append(_nest_in_unstructured(big, small))
    else:
        boundaries.append(_nest_correlations(big, small))
        _nest_weights(big, small, free_scale=held is None)
        if not _same_variances(big.design, small.design):
            shares_residual = big.is_linear and restricted.settings.known_scale is None
            boundaries.append(_nest_variances(big, small, shares_residual=shares_residual))
    if _residual_scaling(small.design) is None and any(h.source for h in model.heterogeneities):
        is_regular = False  # with a constant residual variance, its power is unidentified
    if any(boundaries) and _n_directions(other) < _n_directions(model):
        is_regular = False  # a term without variance has unidentified signs and power
    same_fixed = big.design.fixed.n_columns == small.design.fixed.n_columns
    return Nesting(same_fixed, any(boundaries), is_regular)


def _n_directions(model: CovarianceModel) -> int:
    """Count the scalings with signs or a power, which have no meaning at a zero variance."""
    return sum(isinstance(each.scaling, Signed | Powered) for each in model.heterogeneities)


def _nest_families(full: Fit, restricted: Fit) -> bool:
    """Check that the families nest, and say whether that is on a boundary."""
    big, small = full.problem.family, restricted.problem.family
    kinds = [each.argument if isinstance(each, WithZeros) else "" for each in (big, small)]
    if kinds[0] != kinds[1]:
        raise NotNestedError("its model of the zeros")
    is_limit = big.own is not None and big.own.limit == small.conditional.name
    special_case = is_limit or (small.name, big.name) == ("exponential", "gamma")
    same_extra = not big.extra_is_known or (
        small.extra_is_known and np.array_equal(full.extra, restricted.extra)
    )
    if (
        not _same_functions(full, restricted)
        or not (big.name == small.name or special_case)
        or not same_extra
    ):
        raise NotNestedError("its family or link")
    is_held_there = (
        small.extra_is_known
        and not big.extra_is_known
        and restricted.extra[0] <= big.extra_limits[0]
    )
    return is_limit or bool(is_held_there)


def _same_functions(full: Fit, restricted: Fit) -> bool:
    """Compare the links, and any variance functions of the user's, by their values."""
    families, eta = (full.problem.family, restricted.problem.family), restricted.eta[:_N_COMPARED]
    values = [each.link.mean(eta) for each in families]
    if not any(each.has_density for each in families):
        values = [
            np.append(v, f.variance_function(full.extra, eta))
            for v, f in zip(values, families, strict=True)
        ]
    return np.allclose(values[0], values[1], rtol=_SAME_VALUE, atol=0, equal_nan=True)


def _nest_correlations(big: Problem, small: Problem) -> bool:
    """Check that the residual structures nest, and say whether that is on a boundary."""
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
    logs = np.tile(np.log(small.weights / big.weights), big.design.predictors.count)
    if not _fits(_residual_scaling(big.design), logs - free_scale * logs.mean()):
        raise NotNestedError("its weights")


def _same_scaling(ours: Scaling | None, theirs: Scaling | None) -> bool:
    return _covers(ours, theirs) and _covers(theirs, ours)


def _same_term(ours: Part, theirs: Part) -> bool:
    def kinds(term: TermModel) -> list[tuple[type, int, int]]:
        return [(type(each), each.size, each.n_params) for each, *_ in term.structure.parts]

    (block, term), (other_block, other) = ours, theirs
    related = [each.relationship for each in (block, other_block) if each.relationship]
    return (
        all(
            np.array_equal(getattr(block, name), getattr(other_block, name))
            for name in ("n_levels", "levels", "values", "rows")
        )
        and (not related or (len(related) == 2 and related[0].equals(related[1])))
        and kinds(term) == kinds(other)
        and np.array_equal(term.known, other.known)  # type: ignore[arg-type]
        and (term.follows_residual, term.has_power) == (other.follows_residual, other.has_power)
        and _same_scaling(term.scaling, other.scaling)
    )


def _same_variances(big: Design, small: Design) -> bool:
    """Say whether two models have the very same terms, and the same model of the residual."""
    return (
        len(big.terms) == len(small.terms)
        and all(map(_same_term, _parts(big), _parts(small)))
        and _same_scaling(_residual_scaling(big), _residual_scaling(small))
    )


def _nest_curved(
    full: Problem, restricted: Problem, known_scale: float | None, *, free_scale: bool
) -> Place:
    """Nest a model in one with structured terms: the residual by itself, and then the terms."""
    on_boundary = _nest_correlations(full, restricted)
    _nest_weights(full, restricted, free_scale=free_scale)
    ours, theirs = _residual_scaling(full.design), _residual_scaling(restricted.design)
    if not (
        _covers(ours, theirs)
        or (full.design.covariance.scale_is_unit and _is_by_place(full, theirs))
    ):
        raise NotNestedError("its model of the residual variance")
    big, small = _parts(full.design), _parts(restricted.design)
    for part in big.copy():  # a term that both have, or whose variance is only modelled in one
        plain = part[0], _homogeneous(part[1])
        ratio = part[0], replace(part[1], has_power=False)
        for k, each in enumerate(small):
            if any(_same_term(own, each) for own in (part, plain, ratio)):
                big, small = [b for b in big if b is not part], small[:k] + small[k + 1 :]
                break
    scalings = [(term.scaling, _power_of(term)) for _, term in (*big, *small)]
    if all(_same_scaling(s, scalings[0][0]) and f == scalings[0][1] for s, f in scalings):
        small = [(b, _homogeneous(t)) for b, t in small]
    if any(term.follows_residual for _, term in small):
        raise NotNestedError("its model of a random term's variance")
    if not any(term.known is None for _, term in big):
        return Place(
            on_boundary | _nest_parts(CovarianceSpace(big, full.design.n_rows), big, small, theirs),
            True,
        )
    place = locate_within(big, small, full.design.n_rows)
    if (
        place is None
        and full.is_linear
        and known_scale is None
        and not (ours or full.design.covariance.correlation)
    ):
        big, small = [*big, _residual_part(full)], [*small, _residual_part(restricted)]
        place = locate_within(big, small, full.design.n_rows)
    if place is None:
        raise NotNestedError("its random effects")
    return Place(on_boundary | place.on_boundary, place.is_regular)


def _homogeneous(term: TermModel) -> TermModel:
    """Return the term with one variance in all rows."""
    return replace(term, scaling=None, follows_residual=False, has_power=False)


def _is_by_place(problem: Problem, scaling: Scaling | None) -> bool:
    """Say whether a variance differs only between the places of the residual structure."""
    structure = problem.design.covariance.correlation
    return scaling is None or (
        structure is not None and refines(structure.places.codes, scaling.codes)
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
    """Nest in an unstructured residual, taken as a term on the series; say if on a boundary."""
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
    target = residual.multiply(space.probes.columns).ravel()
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
    known = space.probes.known_part(small), space.probes.known_part(big)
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
    # A term's heterogeneity is matched by heterogeneity in the full model, or by its covariances:
    # one effect that is scaled by stratum is a special case of an effect for each stratum.
    own = [term.scaling, residual if term.follows_residual else None]
    for row_scales in (None, _typical_scales(own, space.probes.rng)):
        parts = space.express_term(block, term, row_scales)
        if parts is None and row_scales is None and not any(own):
            raise NotNestedError("its random effects")
        if parts is None:
            continue
        scaling, follows = (term.scaling, _power_of(term)) if row_scales is None else (None, 0)
        if all(
            _covers(carrier.scaling, scaling)
            and (_power_of(carrier) in (follows, None) or _covers(carrier.scaling, residual))
            for carrier, part in zip(space.terms, parts, strict=True)
            if part.any()
        ):
            return parts
    raise NotNestedError("its model of a random term's variance")


def _power_of(term: TermModel) -> int | None:
    """Return the power of the residual SD in a term's, or None if that is estimated."""
    return None if term.has_power else int(term.follows_residual)


def _typical_scales(scalings: list[Scaling | None], rng: np.random.Generator) -> Floats | None:
    logs = [_generic(each, rng) for each in scalings if each is not None]
    return np.exp(np.sum(logs, axis=0) / 2) if logs else None


def _generic(scaling: Scaling, rng: np.random.Generator) -> Floats:
    """Return, by row, a combination of the covariates that no smaller model holds."""
    weights = rng.uniform(0.5, 1.5, scaling.basis.shape[1])
    return (scaling.basis @ weights / np.linalg.norm(weights))[scaling.codes]


def _covers(ours: Scaling | None, theirs: Scaling | None) -> bool:
    """Say whether our model of a variance contains theirs. None is a constant variance."""
    if ours is None or theirs is None:
        return theirs is None
    if isinstance(theirs, Signed) and not isinstance(ours, Signed):
        return False
    return _fits(ours, _generic(theirs, np.random.default_rng(0)))


def _fits(scaling: Scaling | None, logs: Floats) -> bool:
    """Say whether a log-linear model holds these values by row, which have a mean of zero."""
    if scaling is not None:
        slopes = np.bincount(scaling.codes, logs) @ scaling.basis / len(logs)
        logs = logs - (scaling.basis @ slopes)[scaling.codes]
    return bool(np.abs(logs).max() < _FITTED)
