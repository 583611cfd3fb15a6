"""Whether one model is a special case of another, judged from the numbers and not the formulas."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmmx._typing import Floats
from glmmx.covariance import BlockDiagonal, CovarianceModel, Scaling, TermModel
from glmmx.design import Block, Design
from glmmx.estimation import Fit, Problem
from glmmx.estimation.identification import null_directions
from glmmx.optimise.centre import most_interior
from glmmx.optimise.matrices import unpack

Part = tuple[Block, TermModel]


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
    boundaries = [_nest_families(full, restricted), _nest_correlations(big, small)]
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
    if theirs is None:
        return ours is not None and not ours.signed
    if ours is None or not ours.covers(theirs):
        raise NotNestedError("its residual correlation")
    return False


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
    space = _Space(big, full.design.n_rows)
    known = space.known_part(small), space.known_part(big)
    typical = space.express(known[0] - known[1], float(np.linalg.norm(known)))
    if typical is None:
        raise NotNestedError("its random effects")
    typical = [each / (np.abs(each).max() or 1.0) for each in typical]  # free of the user's units
    for block, term in small:
        if term.known is None:
            parts = _carry(space, block, term, theirs)
            typical = [a + b for a, b in zip(typical, parts, strict=True)]
    return space.is_singular(typical)


def _carry(
    space: "_Space", block: Block, term: TermModel, residual: Scaling | None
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


class _Space:
    """The covariances that a model's free terms can add to V, told apart by V times probes."""

    def __init__(self, parts: list[Part], n_rows: int) -> None:
        self.rng = np.random.default_rng(0)
        self._probes = self.rng.normal(size=(n_rows, np.clip(10**6 // n_rows, 1, 8)))
        free = [(block, term) for block, term in parts if term.known is None]
        self.terms = [term for _, term in free]
        prints = [self._print(block, unit) for block, term in free for unit in term.structure.basis]
        self._basis = np.reshape(prints, (len(prints), self._probes.size)).T
        #: The changes of the covariances that leave V as it is.
        self._redundant = null_directions(self._basis) if prints else np.empty((0, 0))
        rest = linalg.null_space(self._redundant.T) if self._redundant.size else np.eye(len(prints))
        self._inverse = rest @ np.linalg.pinv(self._basis @ rest, 1e-12)
        self._layout = CovarianceModel(tuple(self.terms))

    def _print(self, block: Block, covariance: Floats, row_scales: Floats | None = None) -> Floats:
        related = block.times_relationship(block.gather(self._probes, row_scales))
        return block.multiply(np.tensordot(covariance, related, 1), row_scales).ravel()

    def known_part(self, pairs: list[Part]) -> Floats:
        """Return the print of the terms that a model holds."""
        prints = (
            self._print(b, t.structure.matrix(t.known)) for b, t in pairs if t.known is not None
        )
        return sum(prints, np.zeros(self._probes.size))

    def express(self, target: Floats, size: float) -> list[Floats] | None:
        """Return each term's covariance, to give a print; None if no covariances can."""
        weights = self._inverse @ target
        if np.linalg.norm(target - self._basis @ weights) > 1e-7 * size:
            return None
        lengths = np.linalg.norm(self._basis, axis=0)  # zero for a covariance that no rows show
        rounding = 1e-7 * size / np.maximum(lengths, 1e-3 * lengths.max(initial=0.0))
        parts = self._matrices(weights, rounding)
        if parts is None and self._redundant.size:
            parts = self._matrices(self._centred(weights), rounding)
        return parts

    def _matrices(self, weights: Floats, rounding: Floats) -> list[Floats] | None:
        parts = []
        for term, block in zip(self.terms, self._layout.blocks, strict=True):
            own, least = weights[block], rounding[block]
            parts.append(term.structure.matrix(own * (np.abs(own) > least).any()))
            if np.linalg.eigvalsh(parts[-1])[0] < -10 * least.max():
                return None
        return parts

    def _centred(self, weights: Floats) -> Floats:
        size = np.abs(weights).max() or 1.0
        return size * most_interior(weights / size, self._layout.cones, self._redundant)

    def is_singular(self, parts: list[Floats]) -> bool:
        """Say whether some matrix is singular in every set of covariances that gives this V."""
        if not self._redundant.size:
            return any(values[0] <= 1e-9 * values[-1] for values in map(np.linalg.eigvalsh, parts))
        pairs = zip(self.terms, parts, strict=True)
        weights = self._centred(np.concatenate([t.structure.params(each) for t, each in pairs]))
        lowest = (np.linalg.eigvalsh(unpack(weights[cone]))[0] for cone in self._layout.cones)
        return min(lowest) <= 1e-6 * np.abs(weights).max()

    def express_term(
        self, block: Block, term: TermModel, row_scales: Floats | None
    ) -> list[Floats] | None:
        """Express all the covariances that another term can have, and return a typical one."""
        size, trials = term.structure.size, []
        for run in term.structure.runs:  # every covariance is a sum of such matrices of rank one
            for _ in range(1 if run.stop - run.start == 1 else 30):
                vector = np.zeros(size)
                vector[run] = self.rng.normal(size=run.stop - run.start)
                trials.append(np.outer(vector, vector))
        prints = np.array([self._print(block, unit, row_scales) for unit in term.structure.basis])
        for covariance in [*trials, np.eye(size)]:
            target = term.structure.params(covariance) @ prints
            if (parts := self.express(target, float(np.linalg.norm(target)))) is None:
                break
        return parts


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
