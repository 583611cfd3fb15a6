"""The loop that all linearisations share: damped, and accelerated once it is close."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation.fit import Fit, WorkingFit
from glmmx.estimation.linear.algorithms import solve
from glmmx.estimation.linear.gaussian import GaussianPoint
from glmmx.estimation.linearised.linearisations import LINEARISATIONS, Predictor, Schall
from glmmx.estimation.linearised.mixing import CLOSE, Mixer
from glmmx.estimation.linearised.thresholds import ThresholdFit, ThresholdModels
from glmmx.estimation.linearised.working import Solver, Turn, WorkingModels
from glmmx.estimation.problem import Problem, Settings, Start
from glmmx.estimation.search.climb import POLISH, climb
from glmmx.exceptions import ModelError
from glmmx.families import Ordinal
from glmmx.families.links import NoFiniteAnswerError
from glmmx.optimise import (
    InfeasibleError,
    Outcome,
    Step,
    best_step,
    line_search,
    maximise,
    try_move,
)

_RUNAWAY = 20.0  # average strain from which the variances are diverging; one is already poor
_NO_WORKING_MODEL = (InfeasibleError, np.linalg.LinAlgError)
_MOST_TURNS = 300  # ten times what a slow fit needs
_MOST_FIXED_POINTS = 5  # to visit; more than two are rare
_RIVAL = 1e-5  # a smaller gain in a working log-likelihood comes from polishing the same maximum
_SAME_PREDICTOR = 1e-3  # in standard deviations of a row: far above the tolerance of a fixed point
ROUGH_TOL = 1e-2  # gain in log-likelihood at which an ascent for starting values may stop
_WARM_TURNS = 3  # a start need only be rough
_MOST_SHRINKS = 40  # halvings of the first variances, by when they are as good as zero
_VARIANCES_FIRST = 5  # attempts that shrink only the variances, before η is shrunk too
_MOST_HALVINGS = 30  # of a move that leaves no valid working model
_TIGHTER = 1e-3  # of the tolerance: with linear convergence, a step understates the distance left
_STALLED_SLACK = 100  # loosens the tolerance once rounding has stopped all progress
_BLOCKED = 1e-9  # share of the wanted step, below which a move has got nowhere

Run = tuple[Turn, list[Step], str]  # the last turn, the history, and any trouble


def fit_linearised(problem: Problem, settings: Settings, start: Start) -> Fit:
    """Find the fixed point of a linearisation."""
    models = _working_models(problem, settings)
    ascend = partial(solve, settings=replace(settings, maxiter=None))
    solver = partial(climb, ascend=ascend, design=problem.design, first=0, search="never")
    searcher = partial(solver, search="always")
    try:
        state, warm = warm_up(problem, settings, start, type(models))
        _check_variance(models, warm, solver)
        if start.beta is not None:
            state = np.concatenate([problem.fixed_part(start.beta), state[len(problem.y) :]])
        first = _first_turn(models, state, searcher if start.theta is None else solver)
        run = _iterate(models, first, solver)
        if problem.design.covariance.heterogeneities or problem.design.covariance.curved:
            if settings.maxiter is None and len(run[1]) > _MOST_TURNS:
                run = _step_by_step(models, run)
            if not _stayed(models, start, run[0]):
                run = _best_fixed_point(models, run, solver, searcher)
        last, history, trouble = run
    except NoFiniteAnswerError as error:
        raise ModelError(
            f"method={settings.method!r} is not defined for the {problem.family.name} family with "
            f"the {problem.family.link.name} link: it needs {error}, which is infinite or has no "
            "usable form. Use method='schall' or 'laplace'."
        ) from None
    point, solution = last.outcome.point, last.outcome.point.solution
    if isinstance(models, ThresholdModels):
        beta, extra = models.estimates(
            point, models.predictor(last.state), models.split(last.state).extra
        )
        return ThresholdFit(
            problem,
            settings,
            beta,
            point.x,
            extra,
            solution.effects,
            np.nan,
            tuple(history),
            trouble,
        )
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


def _working_models(problem: Problem, settings: Settings) -> WorkingModels:
    kind = ThresholdModels if isinstance(problem.family, Ordinal) else WorkingModels
    return kind(problem, settings, LINEARISATIONS[settings.method](problem.family))


def with_variances_held(fit: Fit, theta: Floats) -> tuple[Floats, Floats]:
    """Return β and the family's parameters at the fixed point for a θ near that of a fit."""

    def stay(point: GaussianPoint) -> Outcome[GaussianPoint]:
        return Outcome(point, ())

    models, fixed = _working_models(fit.own_problem, fit.settings), fit.problem.fixed_part(fit.beta)
    first = models.turn(np.concatenate([fixed, fit.eta - fixed, theta, fit.extra]), stay)
    last = _iterate(models, first, stay)[0]
    extra = models.split(last.state).extra
    return models.estimates(last.outcome.point, models.predictor(last.state), extra)


def warm_up(
    problem: Problem, settings: Settings, start: Start, kind: type[WorkingModels] = WorkingModels
) -> tuple[Floats, Turn]:
    """Take a few cheap turns of Schall's method from the data; return the state and last turn.

    Given fixed effects are only checked: poor ones would make for absurd first variances.
    """
    family, design = problem.family, problem.design
    models = kind(problem, settings, Schall(family))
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
    for _ in range(_WARM_TURNS):
        turn = (
            _advance(models, turn, turn.image, partial(maximise, tol=ROUGH_TOL, maxiter=1)) or turn
        )
        if turn.distance < CLOSE:
            break
    return turn.state, turn


def _check_variance(models: WorkingModels, warm: Turn, solver: Solver) -> None:
    """Refuse where Schall's variance is beyond the limit: a fixed point below it is an artefact."""
    problem, limit = models.problem, models.linearisation.variance_limit
    if limit == np.inf:
        return
    conditional = type(models)(problem, models.settings, Schall(problem.family))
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
    if isinstance(models, ThresholdModels):
        level = problem.family.start_predictor(problem.y, problem.weights)
    for attempt in range(_MOST_SHRINKS):
        with suppress(*_NO_WORKING_MODEL):
            return models.turn(state, solver)
        for term, block in zip(model.terms, model.blocks, strict=True):
            if term.known is None:
                parts.theta[block] = term.structure.times(parts.theta[block], 0.5)
        if attempt > _VARIANCES_FIRST:
            parts.fixed[:] = (parts.fixed + level) / 2
            parts.random[:] /= 2
    raise NoFiniteAnswerError("the expected working variance at the known variances")


def _iterate(models: WorkingModels, turn: Turn, solver: Solver) -> Run:
    """Return the last turn, the history, and the reason if that turn is no fixed point."""
    settings, n_rows = models.settings, models.problem.design.n_rows
    enough, limit = (
        np.sqrt(_TIGHTER * settings.tolerance(n_rows) / n_rows),
        settings.limit(_MOST_TURNS),
    )
    history, mixer = [Step("start", np.nan, models.parameters(turn.state))], Mixer()
    while True:
        history.append(Step(settings.method, np.nan, models.parameters(turn.image)))
        if _runs_away(models, turn):
            return turn, history, "the variances ran away, far beyond the approximation's range"
        if turn.distance < (_STALLED_SLACK * enough if mixer.stalled else enough):
            return turn, history, turn.outcome.trouble
        if len(history) > limit:
            return turn, history, f"the limit of {limit} iterations was reached"
        following = _advance(models, turn, mixer.propose(turn), solver)
        if following is None or (mixer.stalled and _is_blocked(turn, following)):
            return turn, history, "the estimates left the range in which the working model is valid"
        turn = following


def _step_by_step(models: WorkingModels, run: Run) -> Run:
    """Go on from a cycle with one step in each working model, as Trottier (1998, 4.5.1.3) does.

    The estimating equations can have their root in the valley between two maxima of the working
    model. A full solution always leaves it for one of them, but a single step is continuous.
    """

    def one_step(point: GaussianPoint) -> Outcome[GaussianPoint]:
        target, gain = best_step(point.region, point.x, point.gradient, point.curvature)
        moved = line_search(point, target)
        stuck = moved is None and gain > _RIVAL
        return Outcome(moved or point, (), "no step raised the likelihood" if stuck else "")

    solver = partial(climb, ascend=one_step, design=models.problem.design, first=0, search="never")
    if (first := _advance(models, run[0], run[0].image, solver)) is None:
        return run
    last, more, trouble = _iterate(models, first, solver)
    return run if trouble else (last, [*run[1], *more[1:]], trouble)


def _stayed(models: WorkingModels, start: Start, last: Turn) -> bool:
    """Say whether the given variances were already those of this fixed point."""
    if start.theta is None:
        return False
    point = last.outcome.point
    given = try_move(point, start.override(point.x, point.likelihood.bounds.known))
    return given is not None and abs(given.value - point.value) < POLISH


def _best_fixed_point(models: WorkingModels, run: Run, solver: Solver, searcher: Solver) -> Run:
    """Go from one fixed point to the next, until one is the highest maximum of its working model.

    Each has its own working model, and two can each prefer the other: to take the highest maximum
    at every turn would then never end. The one that falls least short of its rival is kept.
    """
    visited: list[tuple[float, Run]] = []
    for _ in range(_MOST_FIXED_POINTS):
        last, history, trouble = run
        point = last.outcome.point
        if trouble or any(_same_place(models, last, other[0]) for _, other in visited):
            break
        jump = models.turn(last.state, searcher)
        shortfall = jump.outcome.point.value - point.value
        if shortfall < _RIVAL:
            return run
        visited.append((shortfall, run))
        if (first := _advance(models, jump, jump.image, solver)) is None:
            break
        last, more, trouble = _iterate(models, first, solver)
        run = last, [*history, replace(more[0], kind="restart"), *more[1:]], trouble
    return min(visited, key=lambda each: each[0])[1] if visited else run


def _same_place(models: WorkingModels, turn: Turn, other: Turn) -> bool:
    """Compare the predictors, since many θ give the same variances."""
    change = turn.image - other.image
    change[2 * models.problem.design.n_rows :] = 0.0
    return turn.length(change) < _SAME_PREDICTOR


def _advance(models: WorkingModels, turn: Turn, target: Floats, solver: Solver) -> Turn | None:
    """Move towards a target, as far as keeps the working model valid, and take a turn there."""
    state, region = turn.state, turn.outcome.point.region
    region = replace(region, lower=np.minimum(region.lower, models.split(state).theta))

    def within_region(share: float) -> Floats:
        trial = target.copy() if share == 1 else state + share * (target - state)
        parts = models.split(trial)
        parts.theta[:] = region.project(parts.theta)
        parts.extra[:] = np.maximum(parts.extra, models.problem.family.extra_limits[0])
        return trial

    share = models.safe_share(state, within_region(1.0))
    for _ in range(_MOST_HALVINGS):
        with suppress(*_NO_WORKING_MODEL):
            return models.turn(within_region(share), solver)
        share /= 2
    return None


def _is_blocked(turn: Turn, following: Turn) -> bool:
    return turn.length(following.state - turn.state) < _BLOCKED * turn.distance


def _runs_away(models: WorkingModels, turn: Turn) -> bool:
    """Say whether the strain is huge, and not merely after an overshoot that is being undone."""
    strains = models.linearisation.strains
    return all(
        strains(models.predictor(state)).mean() > _RUNAWAY for state in (turn.state, turn.image)
    )
