"""The loop that all linearisations share: damped, and accelerated once it is close."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation.algorithms import solve
from glmmx.estimation.climb import climb
from glmmx.estimation.fit import WorkingFit
from glmmx.estimation.linearisations import LINEARISATIONS, Predictor, Schall
from glmmx.estimation.mixing import CLOSE, Mixer
from glmmx.estimation.problem import Problem, Settings, Start
from glmmx.estimation.working import Solver, Turn, WorkingModels
from glmmx.exceptions import ModelError
from glmmx.families.links import NoFiniteAnswerError
from glmmx.optimise import InfeasibleError, Step, maximise

_RUNAWAY = 20.0  # average strain
_NO_WORKING_MODEL = (InfeasibleError, np.linalg.LinAlgError)


def fit_linearised(problem: Problem, settings: Settings, start: Start) -> WorkingFit:
    """Find the fixed point of a linearisation."""
    models = WorkingModels(problem, settings, LINEARISATIONS[settings.method](problem.family))
    ascend = partial(solve, settings=replace(settings, maxiter=None))
    solver = partial(climb, ascend=ascend, model=problem.design.covariance, first=0)
    try:
        state, warm = warm_up(problem, settings, start)
        _check_variance(models, warm, solver)
        if start.beta is not None:
            state = np.concatenate([problem.fixed_part(start.beta), state[len(problem.y) :]])
        last, history, trouble = _iterate(models, _first_turn(models, state, solver), solver)
    except NoFiniteAnswerError as error:
        raise ModelError(
            f"method={settings.method!r} is not defined for the {problem.family.name} family with "
            f"the {problem.family.link.name} link: it needs {error}, which is infinite or has no "
            "usable form. Use method='schall' or 'laplace'."
        ) from None
    point, solution = last.outcome.point, last.outcome.point.solution
    return WorkingFit(
        problem,
        settings,
        beta=solution.beta,
        theta=point.x,
        extra=models.split(last.state).extra.copy(),
        effects=solution.effects,
        loglike=np.nan,
        history=tuple(history),
        trouble=trouble,
        response=solution.model.response,
        weights=solution.model.weights,
    ).at(point)


def warm_up(problem: Problem, settings: Settings, start: Start) -> tuple[Floats, Turn]:
    """Take a few cheap turns of Schall's method from the data; return the state and last turn.

    Given fixed effects are only checked: poor ones would make for absurd first variances.
    """
    family, design = problem.family, problem.design
    models = WorkingModels(problem, settings, Schall(family))
    nothing = np.zeros(design.n_rows)
    eta = family.start_predictor(problem.y, problem.weights)
    extra = family.extra_start(problem.y, problem.weights) if start.extra is None else start.extra
    try:
        if start.beta is not None:
            models.likelihood(Predictor(problem.fixed_part(start.beta), nothing, nothing), extra)
        likelihood = models.likelihood(Predictor(eta, nothing, nothing), extra)
    except InfeasibleError:
        raise ModelError("The starting values give means outside the family's range.") from None
    theta = start.override(likelihood.start(), likelihood.bounds.known)
    state = np.concatenate([eta, nothing, theta, extra])
    turn = models.turn(state, partial(maximise, tol=0.0, maxiter=0))
    for _ in range(3):
        turn = _advance(models, turn, turn.image, partial(maximise, tol=1e-2, maxiter=1)) or turn
        if turn.distance < CLOSE:
            break
    return turn.state, turn


def _check_variance(models: WorkingModels, warm: Turn, solver: Solver) -> None:
    """Refuse where Schall's variance is beyond the limit: a fixed point below it is an artefact."""
    problem, limit = models.problem, models.linearisation.variance_limit
    if limit == np.inf:
        return
    conditional = WorkingModels(problem, models.settings, Schall(problem.family))
    last = _iterate(conditional, conditional.turn(warm.state, solver), solver)[0]
    variance = models.predictor(last.image).variance.max()
    if variance >= limit:
        raise NoFiniteAnswerError(
            f"the expected working variance at a random variance of {limit:g} or more (Schall's "
            f"method finds {variance:.3g})"
        )


def _first_turn(models: WorkingModels, state: Floats, solver: Solver) -> Turn:
    """Shrink the random part, and if need be level the fixed one, until the state is valid."""
    problem, state = models.problem, state.copy()
    parts = models.split(state)
    model = problem.design.covariance
    level = problem.family.link.predictor(np.mean(problem.y, keepdims=True))
    for attempt in range(40):
        with suppress(*_NO_WORKING_MODEL):
            return models.turn(state, solver)
        for term, block in zip(model.terms, model.blocks, strict=True):
            if term.known is None:
                parts.theta[block] /= 2
        if attempt > 5:
            parts.fixed[:] = (parts.fixed + level) / 2
            parts.random[:] /= 2
    raise NoFiniteAnswerError("the expected working variance at the known variances")


def _iterate(models: WorkingModels, turn: Turn, solver: Solver) -> tuple[Turn, list[Step], str]:
    """Return the last turn, the history, and the reason if that turn is no fixed point."""
    settings, n_rows = models.settings, models.problem.design.n_rows
    enough, limit = np.sqrt(1e-3 * settings.tolerance(n_rows) / n_rows), settings.limit(300)
    history, mixer = [Step("start", np.nan, models.parameters(turn.state))], Mixer()
    while True:
        history.append(Step(settings.method, np.nan, models.parameters(turn.image)))
        if _runs_away(models, turn):
            return turn, history, "the variances ran away, far beyond the approximation's range"
        if turn.distance < (100 * enough if mixer.stalled else enough):  # rounding can stall it
            return turn, history, turn.outcome.trouble
        if len(history) > limit:
            return turn, history, f"the limit of {limit} iterations was reached"
        following = _advance(models, turn, mixer.propose(turn), solver)
        if following is None or (mixer.stalled and _is_blocked(turn, following)):
            return turn, history, "the estimates left the range in which the working model is valid"
        turn = following


def _advance(models: WorkingModels, turn: Turn, target: Floats, solver: Solver) -> Turn | None:
    """Move towards a target, as far as keeps the working model valid, and take a turn there."""
    state, region = turn.state, turn.outcome.point.region
    region = replace(region, lower=np.minimum(region.lower, models.split(state).theta))

    def within_region(share: float) -> Floats:
        trial = target.copy() if share == 1 else state + share * (target - state)
        parts = models.split(trial)
        parts.theta[:] = region.project(parts.theta)
        parts.extra[:] = np.maximum(parts.extra, 0.0)
        return trial

    share = models.safe_share(state, within_region(1.0))
    for _ in range(30):
        with suppress(*_NO_WORKING_MODEL):
            return models.turn(within_region(share), solver)
        share /= 2
    return None


def _is_blocked(turn: Turn, following: Turn) -> bool:
    return turn.length(following.state - turn.state) < 1e-9 * turn.distance


def _runs_away(models: WorkingModels, turn: Turn) -> bool:
    """Say whether the strain is huge, and not merely after an overshoot that is being undone."""
    strains = models.linearisation.strains
    return all(
        strains(models.predictor(state)).mean() > _RUNAWAY for state in (turn.state, turn.image)
    )
