"""The loop that all linearisations share: damped, and accelerated once it is close."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation.algorithms import solve
from glmmx.estimation.climb import climb
from glmmx.estimation.fit import WorkingFit
from glmmx.estimation.gaussian import GaussianPoint
from glmmx.estimation.linearisations import LINEARISATIONS, Predictor, Schall
from glmmx.estimation.problem import Problem, Settings, Start
from glmmx.estimation.working import Turn, WorkingModels
from glmmx.exceptions import ModelError
from glmmx.families.links import NoFiniteAnswerError
from glmmx.optimise import InfeasibleError, Outcome, Step, extrapolate, maximise

Solver = Callable[[GaussianPoint], Outcome[GaussianPoint]]

_CLOSE = 0.1  # distance from which the map is taken to be nearly linear
_RUNAWAY = 20.0  # strain
_LONGEST_STEP = 4.0  # in an η without unit
_INVALID = "the working model has no valid variances near its solution"


def fit_linearised(problem: Problem, settings: Settings, start: Start) -> WorkingFit:
    """Find the fixed point of a linearisation."""
    models = WorkingModels(problem, settings, LINEARISATIONS[settings.method](problem.family))
    try:
        return _iterate(models, _valid_start(models, warm_up(problem, settings, start)[0]))
    except NoFiniteAnswerError as error:
        raise ModelError(
            f"method={settings.method!r} is not defined for the {problem.family.name} family with "
            f"the {problem.family.link.name} link: it needs {error}, which is infinite or has no "
            "usable form. Use method='schall' or 'laplace'."
        ) from None


def warm_up(problem: Problem, settings: Settings, start: Start) -> tuple[Floats, Turn]:
    """Take a few cheap turns of Schall's method from the data; return the state and last turn."""
    family, design = problem.family, problem.design
    models = WorkingModels(problem, settings, Schall(family))
    nothing = np.zeros(design.n_rows)
    eta = family.start_predictor(problem.y, problem.weights)
    eta = eta if start.beta is None else problem.fixed_part(start.beta)
    extra = family.extra_start(problem.y, problem.weights) if start.extra is None else start.extra
    try:
        likelihood = models.likelihood(Predictor(eta, nothing, nothing), extra)
    except InfeasibleError:
        raise ModelError("The starting values give means outside the family's range.") from None
    state = np.concatenate(
        [eta, nothing, start.override(likelihood.start(), likelihood.bounds.known), extra]
    )
    turn = models.turn(state, partial(maximise, tol=0.0, maxiter=0))
    for _ in range(3):
        advanced = _advance(models, state, turn, turn.image, partial(maximise, tol=1e-2, maxiter=1))
        if advanced is None:
            break
        state, turn = advanced
        if _distance(state, turn) < _CLOSE:
            break
    return state, turn


def _valid_start(models: WorkingModels, state: Floats) -> Floats:
    """Shrink the random part, and if need be level the fixed one, until the state is valid."""
    state = state.copy()
    fixed, random, theta, extra = models.split(state)
    model = models.problem.design.covariance
    level = models.problem.family.link.predictor(np.mean(models.problem.y, keepdims=True))
    for attempt in range(40):
        try:
            models.likelihood(models.predictor(state), extra)
            return state
        except InfeasibleError:
            for term, block in zip(model.terms, model.blocks, strict=True):
                theta[block] *= 0.5 if term.known is None else 1.0
            if attempt > 5:
                fixed[:], random[:] = (fixed + level) / 2, random / 2
    raise NoFiniteAnswerError("the expected working variance at the known variances")


def _distance(state: Floats, turn: Turn) -> float:
    return float(np.linalg.norm((turn.image - state) * turn.metric))


def _advance(
    models: WorkingModels, state: Floats, turn: Turn, target: Floats, solver: Solver
) -> tuple[Floats, Turn] | None:
    """Move towards a target, as far as keeps the working model valid, and take a turn there."""
    fixed, random, *_ = models.split(target - state)
    longest = np.abs(fixed + random).max() if models.problem.family.link.keeps_positive else 0.0
    length = _LONGEST_STEP / max(longest, _LONGEST_STEP)
    region = replace(
        turn.outcome.point.region,
        lower=np.minimum(turn.outcome.point.region.lower, models.split(state)[2]),
    )
    for _ in range(30):
        trial = target.copy() if length == 1 else state + length * (target - state)
        *_, theta, extra = models.split(trial)
        theta[:], extra[:] = region.project(theta), np.maximum(extra, 0.0)
        try:
            return trial, models.turn(trial, solver)
        except (InfeasibleError, np.linalg.LinAlgError):
            length /= 2
    return None


def _iterate(models: WorkingModels, state: Floats) -> WorkingFit:
    problem, settings = models.problem, models.settings
    n_rows, limit = problem.design.n_rows, settings.limit(300)
    inner = partial(solve, settings=replace(settings, maxiter=None))
    solver = partial(climb, ascend=inner, model=problem.design.covariance, first=0)
    enough = np.sqrt(1e-3 * settings.tolerance(n_rows) / n_rows)
    turn, mixer = models.turn(state, solver), _Mixer()
    history = [Step("start", np.nan, state[2 * n_rows :].copy())]
    while True:
        history.append(Step(settings.method, np.nan, turn.image[2 * n_rows :].copy()))
        distance, trouble = _distance(state, turn), turn.outcome.trouble
        if models.linearisation.strain(models.predictor(state)) > _RUNAWAY:
            trouble = "the variances ran away, far beyond the range of the approximation"
            break
        if distance < enough or (distance < 100 * enough and mixer.stalled):
            break
        if len(history) > limit:
            trouble = f"the limit of {limit} iterations was reached"
            break
        advanced = _advance(models, state, turn, mixer.propose(state, turn), solver)
        if advanced is None or (
            mixer.stalled and _distance(advanced[0], replace(turn, image=state)) < 1e-9 * distance
        ):
            trouble = _INVALID
            break
        state, turn = advanced
    point, extra = turn.outcome.point, models.split(state)[3]
    if (
        trouble
        and np.isnan(
            models.linearisation.variances(
                extra,
                replace(models.predictor(state), variance=models.predictor(turn.image).variance),
            )
        ).any()
    ):
        raise NoFiniteAnswerError("the expected working variance at a random variance this large")
    solution = point.solution
    return WorkingFit(
        problem,
        settings,
        solution.beta,
        point.x,
        extra.copy(),
        solution.effects,
        np.nan,
        tuple(history),
        trouble,
        solution.model.response,
        solution.model.weights,
    ).at(point)


class _Mixer:
    """Chooses the next state. Halves its damping at each overshoot, and extrapolates when close."""

    def __init__(self) -> None:
        self._images: deque[Floats] = deque(maxlen=6)
        self._steps: deque[Floats] = deque(maxlen=6)
        self._damping = 1.0
        self._distance = self._best = np.inf
        self._since_best = 0

    @property
    def stalled(self) -> bool:
        return self._since_best > 5

    def propose(self, state: Floats, turn: Turn) -> Floats:
        step, distance = turn.image - state, _distance(state, turn)
        self._since_best = 0 if distance < 0.9 * self._best else self._since_best + 1
        self._best = min(self._best, distance)
        turned_back = bool(self._steps) and (step * turn.metric**2) @ self._steps[-1] < 0
        worse = distance > (0.8 if distance > _CLOSE else 1.5) * self._distance
        if worse and turned_back:
            self._damping = max(self._damping / 2, 1 / 64)
        elif not worse:
            self._damping = min(self._damping * 1.2, 1.0)
        if distance > _CLOSE or worse:
            self._images.clear()
            self._steps.clear()
        self._images.append(turn.image)
        self._steps.append(step)
        self._distance = distance
        damped = [
            i - (1 - self._damping) * s for i, s in zip(self._images, self._steps, strict=True)
        ]
        if len(damped) == 1:
            return damped[0]
        limit = extrapolate(damped, self._steps, turn.metric)
        # Extrapolation against the map's own direction leads to a fixed point that repels.
        along = ((limit - state) * turn.metric**2) @ step
        return limit if along > -0.5 * distance**2 else damped[-1]
