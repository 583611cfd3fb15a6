"""Whether one model is a special case of another, judged from the numbers and not the formulas."""

from dataclasses import dataclass

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import Scaling, TermModel
from glmmx.design import Block, Design
from glmmx.estimation import Fit, Problem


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
    boundaries.append(_nest_variances(big.design, small.design))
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


def _nest_variances(big: Design, small: Design) -> bool:
    """Express the restricted terms' covariances in the full model's; say if any is singular."""
    ours, theirs = (
        next((h.scaling for h in design.covariance.heterogeneities if h.residual), None)
        for design in (big, small)
    )
    if not _covers(ours, theirs):
        raise NotNestedError("its model of the residual variance")
    space = _Space(big)
    known = space.known_part(small), space.known_part(big)
    typical = space.express(known[0] - known[1], float(np.linalg.norm(known)))
    if typical is None:
        raise NotNestedError("its random effects")
    typical = [each / (np.abs(each).max() or 1.0) for each in typical]  # free of the user's units
    for block, term in zip(small.terms, small.covariance.terms, strict=True):
        if term.known is None:
            parts = _carry(space, block, term, theirs)
            typical = [a + b for a, b in zip(typical, parts, strict=True)]
    spectra = [np.linalg.eigvalsh(each) for each in typical]
    return any(values[0] <= 1e-9 * values[-1] for values in spectra)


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

    def __init__(self, design: Design) -> None:
        self.rng = np.random.default_rng(0)
        self._probes = self.rng.normal(size=(design.n_rows, np.clip(10**6 // design.n_rows, 1, 8)))
        pairs = zip(design.terms, design.covariance.terms, strict=True)
        free = [(block, term) for block, term in pairs if term.known is None]
        self.terms = [term for _, term in free]
        prints = [self._print(block, unit) for block, term in free for unit in term.structure.basis]
        self._basis = np.reshape(prints, (len(prints), self._probes.size)).T
        self._inverse = np.linalg.pinv(self._basis, 1e-12)

    def _print(self, block: Block, covariance: Floats, row_scales: Floats | None = None) -> Floats:
        related = block.times_relationship(block.gather(self._probes, row_scales))
        return block.multiply(np.tensordot(covariance, related, 1), row_scales).ravel()

    def known_part(self, design: Design) -> Floats:
        """Return the print of the terms that a model holds."""
        pairs = zip(design.terms, design.covariance.terms, strict=True)
        prints = (
            self._print(b, t.structure.matrix(t.known)) for b, t in pairs if t.known is not None
        )
        return sum(prints, np.zeros(self._probes.size))

    def express(self, target: Floats, size: float) -> list[Floats] | None:
        """Return each term's covariance, to give a print; None if no covariances can."""
        weights = self._inverse @ target
        if np.linalg.norm(target - self._basis @ weights) > 1e-7 * size:
            return None
        rounding = 1e-7 * size / np.linalg.norm(self._basis, axis=0)
        ends = np.cumsum([term.structure.n_params for term in self.terms], dtype=int)
        parts = []
        for term, own, least in zip(
            self.terms, *(np.split(v, ends) for v in (weights, rounding)), strict=False
        ):
            parts.append(term.structure.matrix(own * (np.abs(own) > least).any()))
            if np.linalg.eigvalsh(parts[-1])[0] < -10 * least.max():
                return None
        return parts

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
    probe, basis = _generic(theirs, np.random.default_rng(0)), ours.basis
    slopes = np.bincount(ours.codes, probe) @ basis / len(probe)
    return bool(np.abs(probe - (basis @ slopes)[ours.codes]).max() < 1e-6)
