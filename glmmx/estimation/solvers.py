"""Choose between the direct and the iterative solver, and give the latter enough probes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from glmmx.covariance.dense_relationship import DenseRelationship
from glmmx.design import Design
from glmmx.estimation.fit import Fit
from glmmx.estimation.linear.algorithms import SECOND_ORDER
from glmmx.estimation.linear.henderson import BEARABLE, QUICK
from glmmx.estimation.problem import Problem, Settings, Start
from glmmx.exceptions import ModelError
from glmmx.linalg import COMPLETE, FEWEST_PROBES, IterativePattern, UnsolvedError
from glmmx.optimise import Step

Run = Callable[[Problem, Settings, Start], Fit]

SOLVERS = ("auto", "direct", "iterative")
PROMISED_SHARE = 0.05  # of a standard error, which the Monte Carlo error is to stay below

_ENOUGH_SHARE = 0.035  # leaves room for the error in measuring it
_FEW = 3000  # effects, which are quick even as one dense block
_PER_LINK = 2e3  # nanoseconds: several times what the iterative solver takes
_DENSE_ROW = 200  # entries for each level of a relationship's inverse; a pedigree has seven
_DETERMINED = 1e6  # a level's variance over that given all others; a sire of 1e6 calves has half
_MOSTLY_DETERMINED = 1e3  # the limit for the median of that ratio, as in a nearly singular matrix
_CHEAP_PROBES = 8e6  # links times probes, which take under a second
_MOST_CHEAP = 256  # probes to start with, however cheap they are
_TOL_PER_ROW, _LARGEST_TOL = 1e-8, 1e-2  # the latter is a step of 0.14 standard errors
_MOST_PROBES = 4096  # beyond, a larger Monte Carlo error is accepted and reported
_MOST_SIGNS = 2e8  # unknowns times probes: three such arrays take 5 GB


def why_only_direct(settings: Settings) -> str:
    """Return the option that the iterative solver cannot serve, with the reason; or nothing."""
    if settings.method in ("agq", "saem"):
        return f"method={settings.method!r}, which places its nodes or draws by the exact factor"
    if settings.algorithm not in SECOND_ORDER:
        return f"algorithm={settings.algorithm!r}, which needs exact traces"
    if settings.information == "supplemented":
        return "information='supplemented', which needs EM's exact update"
    return ""


def solve_by_either(run: Run, problem: Problem, settings: Settings, start: Start) -> Fit:
    """Run a method on the solver that the settings ask for."""
    design = problem.design
    if settings.solver == "iterative" and design.terms:
        if _has_singular_relationship(design):
            raise ModelError(
                "solver='iterative' is too inaccurate with a singular or nearly singular "
                "relationship matrix. Use solver='direct', or blend the matrix."
            )
        return _iteratively(run, problem, settings, start)
    if settings.solver == "auto" and not why_only_direct(settings) and _is_crowded(design):
        try:
            fit = _iteratively(run, problem, settings, start)
            if _is_sound(fit) or not design.joint.is_quick_to_factor(BEARABLE):
                return fit
        except UnsolvedError:
            if not design.joint.is_quick_to_factor(np.inf):
                raise
    return run(problem, settings, start)


def _is_sound(fit: Fit) -> bool:
    """Say whether the direct solver could do no better."""
    if fit.trouble:
        return fit.settings.maxiter is not None
    return not (fit.probe_error and fit.probe_error.largest_share > PROMISED_SHARE)


def _has_singular_relationship(design: Design) -> bool:
    """Say whether, in some relationship matrix, levels are almost determined by the others."""
    related = (term.relationship for term in design.terms if term.relationship)
    ratios = (each.precision.diagonal() * each.diagonal for each in related)
    return any(each.max() > _DETERMINED or np.median(each) > _MOSTLY_DETERMINED for each in ratios)


def _is_crowded(design: Design) -> bool:
    """Say whether a direct factor would fill in far beyond the entries that C has itself."""
    if not design.terms or sum(t.n_unknowns for t in design.terms) + design.fixed.n_absorbed < _FEW:
        return False
    related = (term.relationship for term in design.terms if term.relationship)
    if any(
        isinstance(each, DenseRelationship) or each.precision.nnz > _DENSE_ROW * len(each.diagonal)
        for each in related
    ) or _has_singular_relationship(design):
        return False
    joint = design.joint
    # A correlated field needs hundreds of steps, so there it is only the last resort.
    patience = np.inf if joint.hidden else max(QUICK, _PER_LINK * joint.n_links)
    return not joint.is_quick_to_factor(patience)


def _iteratively(run: Run, problem: Problem, settings: Settings, start: Start) -> Fit:
    """Fit, and go on with more probes for as long as their error is too large."""
    joint = problem.design.joint
    # A linear model converges fast, so a loose tolerance will do. Others may creep to a limit.
    is_plain = problem.is_linear and problem.design.covariance.is_linear
    tol = min(_TOL_PER_ROW * problem.design.n_rows, _LARGEST_TOL) if is_plain else None
    rough = replace(settings, tol=settings.tol or tol)
    pattern = joint.with_probes(settings.probes(FEWEST_PROBES)).pattern
    assert isinstance(pattern, IterativePattern)
    cheap, affordable = _CHEAP_PROBES / joint.n_links, _MOST_SIGNS / joint.n_unknowns
    count = _power_of_two(np.clip(cheap / pattern.n_classes, FEWEST_PROBES, _MOST_CHEAP))
    most = _power_of_two(np.clip(affordable / pattern.n_classes, count, _MOST_PROBES))
    is_small = pattern.core.n_unknowns <= COMPLETE  # so exact probes are cheap, and rivals likely
    history: list[Step] = []
    while True:
        probes = settings.probes(count)
        own = run(problem.with_probes(probes), rough, start)
        history += own.history[bool(history) :]
        fit = replace(own, problem=problem, settings=settings, probes=probes)
        fit = replace(fit, history=tuple(history)).at(own.point)
        assert fit.probe_error is not None
        share = 0.0 if fit.trouble else fit.probe_error.largest_share
        if count < COMPLETE and is_small and _is_doubtful(fit, share):
            count, history = COMPLETE, []
        elif count < most and share > _ENOUGH_SHARE:
            count = min(_power_of_two(2 * count * (share / _ENOUGH_SHARE) ** 2), most)
            start = Start(fit.beta, fit.theta, fit.extra, fit.eta)
        else:
            return fit
        del fit, own  # frees their factors before the next run


def _is_doubtful(fit: Fit, share: float) -> bool:
    """Say whether probe noise may have chosen the maximum. At a boundary its error is hidden."""
    point = fit.point
    return bool(fit.trouble) or share > _ENOUGH_SHARE or point.region.touches(point.x)


def _power_of_two(limit: float) -> int:
    return 1 << int(np.log2(limit))
