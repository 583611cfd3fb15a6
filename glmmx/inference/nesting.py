"""Whether one model is a special case of another, judged from the numbers and not the formulas."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmmx._typing import Floats
from glmmx.covariance import Scaling
from glmmx.design import Design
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
    if not big.design.fixed.spans(small.design.fixed.matrix):
        raise NotNestedError("its fixed effects")
    if not big.design.fixed.spans(shift):
        raise NotNestedError("its offset")
    held = full.settings.known_scale
    if held is not None and held != restricted.settings.known_scale:
        raise NotNestedError("its scale")
    boundaries = [_nest_families(full, restricted), _nest_correlations(big, small)]
    owners, at_zero = _nest_terms(big.design, small.design)
    _nest_heterogeneity(big.design, small.design, owners)
    same_fixed = big.design.fixed.n_columns == small.design.fixed.n_columns
    return Nesting(same_fixed, at_zero or any(boundaries))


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


def _fingerprints(design: Design, probes: Floats) -> list[Floats]:
    """Return, for each term, ∂V/∂θᵢ probes, with a column for each of its parameters."""
    prints = []
    for block, term in zip(design.terms, design.covariance.terms, strict=True):
        related = block.times_relationship(block.gather(probes, None))
        products = [
            block.multiply(np.tensordot(unit, related, 1), None) for unit in term.structure.basis
        ]
        prints.append(np.column_stack([each.ravel() for each in products]))
    return prints


def _nest_terms(big: Design, small: Design) -> tuple[list[list[int]], bool]:
    """Express the restricted terms' covariances in the full model's.

    Return the full terms that carry each restricted one, and whether any ends up singular.
    """
    probes = np.random.default_rng(0).normal(size=(big.n_rows, max(1, min(8, 10**6 // big.n_rows))))
    ours, theirs, model = _fingerprints(big, probes), _fingerprints(small, probes), big.covariance
    free = [k for k, term in enumerate(model.terms) if term.known is None]
    basis = np.hstack([np.empty((probes.size, 0)), *(ours[k] for k in free)])
    ends = np.cumsum([ours[k].shape[1] for k in free], dtype=int)

    def express(target: Floats, size: float) -> list[Floats]:
        weights = (
            linalg.lstsq(basis, target, cond=1e-12)[0]
            if basis.size
            else np.empty((0, target.shape[1]))
        )
        if np.linalg.norm(target - basis @ weights) > 1e-7 * size:
            raise NotNestedError("its random effects")
        return np.split(weights, ends)[:-1]

    known = [
        sum(
            (
                p @ t.known
                for p, t in zip(prints, design.covariance.terms, strict=True)
                if t.known is not None
            ),
            np.zeros(probes.size),
        )
        for prints, design in ((theirs, small), (ours, big))
    ]
    size = max(float(np.linalg.norm(each)) for each in known)
    typical = [each[:, 0] for each in express((known[0] - known[1])[:, None], size)]
    owners: list[list[int]] = []
    for prints, term in zip(theirs, small.covariance.terms, strict=True):
        owners.append([])
        if term.known is None:
            inside = term.structure.params(np.eye(term.structure.size))
            for j, weights in enumerate(express(prints, float(np.linalg.norm(prints)))):
                if np.abs(weights).max() > 1e-7:
                    owners[-1].append(free[j])
                    typical[j] = typical[j] / (np.abs(typical[j]).max() or 1.0) + weights @ inside
    spectra = [
        np.linalg.eigvalsh(model.terms[k].structure.matrix(p))
        for k, p in zip(free, typical, strict=True)
    ]
    if any(values[0] < -1e-6 * max(values[-1], 1) for values in spectra):
        raise NotNestedError("its random effects")
    return owners, any(values[0] <= 1e-9 * values[-1] for values in spectra)


def _nest_heterogeneity(big: Design, small: Design, owners: list[list[int]]) -> None:
    ours, theirs = (
        next((h.scaling for h in design.covariance.heterogeneities if h.residual), None)
        for design in (big, small)
    )
    if not _covers(ours, theirs):
        raise NotNestedError("its model of the residual variance")
    for term, carriers in zip(small.covariance.terms, owners, strict=True):
        for carrier in (big.covariance.terms[k] for k in carriers):
            needed = [
                term.scaling,
                theirs if carrier.follows_residual != term.follows_residual else None,
            ]
            if not all(_covers(carrier.scaling, each) for each in needed):
                raise NotNestedError("its model of a random term's variance")


def _covers(ours: Scaling | None, theirs: Scaling | None) -> bool:
    if ours is None or theirs is None:
        return theirs is None
    probe, basis = theirs.basis.sum(axis=1)[theirs.codes], ours.basis
    slopes = np.bincount(ours.codes, probe) @ basis / len(probe)
    return bool(np.abs(probe - (basis @ slopes)[ours.codes]).max() < 1e-6)
