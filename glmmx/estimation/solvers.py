"""Choose between the direct and the iterative solver, and give the latter enough probes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from glmmx.covariance.dense_relationship import DenseRelationship
from glmmx.design import Design
from glmmx.estimation.fit import Fit
from glmmx.estimation.linear.algorithms import SECOND_ORDER
from glmmx.estimation.linear.henderson import QUICK
from glmmx.estimation.problem import Problem, Settings, Start
from glmmx.linalg import FEWEST_PROBES, UnsolvedError
from glmmx.optimise import Step

Run = Callable[[Problem, Settings, Start], Fit]

SOLVERS = ("auto", "direct", "iterative")
PROMISED_SHARE = 0.05  # of a standard error, which the Monte Carlo error is to stay below

_ENOUGH_SHARE = 0.035  # leaves room for the error in measuring it
_PER_LINK = 2e3  # nanoseconds: several times what the iterative solver takes
_DENSE_ROW = 200  # entries for each level of a relationship's inverse; a pedigree has seven
_CHEAP_PROBES = 8e6  # links times probes, which take under a second
_MOST_CHEAP = 256
_TOL_PER_ROW, _LARGEST_TOL = 1e-8, 1e-2  # the latter is a step of 0.14 standard errors
_MOST_PROBES = 2e8  # unknowns times probes: three such arrays take 5 GB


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
    if settings.solver == "iterative" and problem.design.terms:
        return _iteratively(run, problem, settings, start)
    if settings.solver == "auto" and not why_only_direct(settings) and _is_crowded(problem.design):
        try:
            return _iteratively(run, problem, settings, start)
        except UnsolvedError:
            if not problem.design.joint.is_quick_to_factor(np.inf):
                raise
    return run(problem, settings, start)


def _is_crowded(design: Design) -> bool:
    """Say whether a direct factor would fill in far beyond the entries that C has itself."""
    related = (term.relationship for term in design.terms if term.relationship)
    if not design.terms or any(
        isinstance(each, DenseRelationship) or each.precision.nnz > _DENSE_ROW * len(each.diagonal)
        for each in related
    ):
        return False
    joint = design.joint
    # A correlated field needs hundreds of steps, so there it is only the last resort.
    patience = np.inf if joint.hidden else max(QUICK, _PER_LINK * joint.n_links)
    return not joint.is_quick_to_factor(patience)


def _iteratively(run: Run, problem: Problem, settings: Settings, start: Start) -> Fit:
    """Fit, and go on with more probes for as long as their error is too large."""
    joint = problem.design.joint
    # A linear model's last step leaves a tiny part of itself. Others must go on to show separation.
    tol = min(_TOL_PER_ROW * problem.design.n_rows, _LARGEST_TOL) if problem.is_linear else None
    rough = replace(settings, tol=settings.tol or tol)
    count = _power_of_two(np.clip(_CHEAP_PROBES / joint.n_links, FEWEST_PROBES, _MOST_CHEAP))
    most = _power_of_two(max(_MOST_PROBES / joint.n_unknowns, count))
    history: list[Step] = []
    while True:
        probes = settings.probes(count)
        own = run(problem.with_probes(probes), rough, start)
        history += own.history[bool(history) :]
        fit = replace(own, problem=problem, settings=settings, probes=probes)
        fit = replace(fit, history=tuple(history)).at(own.point)  # type: ignore[attr-defined]
        assert fit.probe_error is not None
        if fit.trouble or count >= most or not fit.probe_error.largest_share > _ENOUGH_SHARE:
            return fit
        needed = count * (fit.probe_error.largest_share / _ENOUGH_SHARE) ** 2
        count = min(_power_of_two(2 * needed), most)
        start = Start(fit.beta, fit.theta, fit.extra, fit.eta)
        del fit, own


def _power_of_two(limit: float) -> int:
    return 1 << int(np.log2(limit))
