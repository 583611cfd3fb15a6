"""Stochastic-approximation EM (Foulley 2002, 1.7.3), and its special cases.

An iteration updates the chains, and takes a scoring step on the simulated complete-data
likelihood, shortened by a gain γ. After a burn-in with γ = 1 the iterates are averaged, until the
Monte Carlo error of the estimates, and of their standard errors, is a small share of those.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from glmmx._progress import progress_bar
from glmmx._typing import Floats
from glmmx.estimation.joint_fit import JointFit
from glmmx.estimation.likelihood.maximum import fit_likelihood
from glmmx.estimation.problem import Problem, Settings, Start
from glmmx.estimation.stochastic.complete_data import CompleteData
from glmmx.estimation.stochastic.louis import BATCH, Record, Verdict, judge
from glmmx.estimation.stochastic.metropolis import Sampler
from glmmx.estimation.uncertainty import Uncertainty
from glmmx.exceptions import ModelError
from glmmx.optimise import Step, best_step

_FEWEST_BATCHES = 60  # over all chains, for a usable estimate of the Monte Carlo error
_FEWEST_INFORMATIONS = 8  # one a batch, for a usable estimate of their scatter
_SE_ERROR = 0.05  # the Monte Carlo error to allow in a standard error, unless `tol` is larger
_MOST_FIXED = 200  # the information takes a numerical derivative in each
_DEFAULT_TOL = 0.02  # Monte Carlo error of an estimate, as a share of its standard error
_LAPLACE_TOL = 1e-6  # the Laplace fit is only a start
_FEW_ROWS = 2000  # beyond, the chains are thinned to keep the cost of an iteration level
_MOST_THINNING = 8  # the largest factor by which the chains are thinned
_ITERATIONS, _DRAWS = 1000, 40_000  # the default limit; fewer chains need more iterations
_TUNINGS, _UPDATES_PER_TUNING = 3, 4  # move the chains off the mode before the first step
_MOST_HALVINGS = 12  # of a step, before the iteration stays where it is
_NOISE = 3  # Monte Carlo errors of a mean score that do not count as drift
_CALM = 0.05  # standard errors of drift, below which the burn-in may end
_MIXING = 0.6  # least acceptance rate, lest stuck chains pass for calm ones


@dataclass(frozen=True)
class Schedule:
    """A member of the family of stochastic EM algorithms."""

    decay: float  # after the burn-in, γ is the number of the iteration to minus this power
    chains: int  # for a small data set


SCHEDULES = {"saem": Schedule(0.6, 64), "mcem": Schedule(0.0, 128), "sem": Schedule(0.0, 1)}


@dataclass(frozen=True)
class StochasticFit(JointFit):
    """A simulated maximum of the exact likelihood. Its effects are conditional means."""

    sampling_covariance: Floats
    monte_carlo_covariance: Floats

    @property
    def point(self) -> NoReturn:
        """Not available, since stochastic EM never evaluates the likelihood."""
        raise TypeError("A fit by stochastic EM has no likelihood to evaluate.")

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The inverse of Louis's information."""
        size = len(self.sampling_covariance)
        return Uncertainty(np.eye(size), self.sampling_covariance, np.empty((size, 0)))


class _Run:
    """The chains and the parameters, moving together."""

    def __init__(self, complete: CompleteData, settings: Settings, n_chains: int) -> None:
        self.complete = complete
        self.x = complete.start
        self.path = [self.x]
        self._sampler = Sampler(np.random.default_rng(settings.seed))
        self._guide = complete.guide(self.x)
        self._draws = np.repeat(self._guide.mode[:, None], n_chains, axis=1)
        for _ in range(_TUNINGS):
            for _ in range(_UPDATES_PER_TUNING):
                self._sample()
            self._sampler.tune()
        self._curvature = self._information()

    def _sample(self) -> None:
        density, guide = self.complete.density(self.x), self._guide
        self._draws = self._sampler.update(density, guide.centre(self.x), guide.factor, self._draws)

    def _information(self) -> Floats:
        return self.complete.information(self._guide, self.x, self._draws)

    def _iterate(self, gain: float) -> Floats:
        """Take one step, and return the scores that it came from."""
        self._sample()
        region = self.complete.region
        scores = self.complete.scores(self._guide, self.x, self._draws)
        curvature = region.stiffen(self._curvature, 1.0)
        target = best_step(region, self.x, scores.mean(axis=1), curvature)[0]
        before = self.complete.value(self._guide, self.x, self._draws)
        for _ in range(
            _MOST_HALVINGS
        ):  # as in any EM, the step must raise the complete-data likelihood
            moved = self.x + gain * (target - self.x)
            draws = self._guide.carry(self._draws, self.x, moved)
            if self.complete.value(self._guide, moved, draws) >= before:
                self.x, self._draws = moved, draws
                break
            gain /= 2
        self.path.append(self.x)
        return scores

    def burn_in(self) -> bool:
        """Run a batch with full steps, and say whether the drift has ended."""
        scores = np.hstack([self._iterate(1.0) for _ in range(BATCH)])
        acceptance = self._sampler.tune()
        self._guide = self.complete.guide(self.x)
        self._curvature = (self._curvature + self._information()) / 2
        free = (self.x > self.complete.region.lower) & ~self.complete.region.held
        drift = np.abs(scores.mean(axis=1)) - _NOISE * scores.std(axis=1) / np.sqrt(scores.shape[1])
        calm = drift < _CALM * np.sqrt(np.abs(self._curvature.diagonal()))
        return acceptance > _MIXING and bool(calm[free].all())

    def average(self, record: Record, decay: float) -> None:
        """Run a batch with falling steps."""
        for _ in range(BATCH):
            record.points.append(self.x)
            record.scores.append(self._iterate((len(record.points) + 1) ** -decay))
            density = self.complete.density(self.x)
            effects = density.equations.load(self._draws.mean(axis=1), density.covariances.loadings)
            record.sum_of_effects += effects
        record.informations.append(self._information())
        self._curvature = np.mean(record.informations, axis=0)


def fit_stochastic(problem: Problem, settings: Settings, start: Start) -> StochasticFit:
    """Start from the Laplace fit, and iterate until the Monte Carlo error is small enough."""
    if problem.design.fixed.n_columns > _MOST_FIXED:
        raise ModelError(f"method='saem' takes at most {_MOST_FIXED} fixed effects. Use 'laplace'.")
    laplace = fit_likelihood(
        problem, replace(settings, method="laplace", tol=_LAPLACE_TOL, maxiter=None), start
    )
    schedule, complete = SCHEDULES[settings.schedule], CompleteData(laplace.point)
    affordable = max(
        schedule.chains // _MOST_THINNING, schedule.chains * _FEW_ROWS // problem.design.n_rows
    )
    n_chains = settings.n_chains or max(1, min(schedule.chains, affordable))
    wanted, limit = settings.tol or _DEFAULT_TOL, settings.limit(_ITERATIONS + _DRAWS // n_chains)
    run, record, verdict = _Run(complete, settings, n_chains), Record(), None
    with progress_bar(limit, settings.schedule.upper(), wanted=start.progress) as bar:
        n_calm = 0
        while n_calm < 2 and len(run.path) <= limit / 2:
            n_calm = n_calm + 1 if run.burn_in() else 0
            bar.update(BATCH)
        n_burnt, done = len(run.path), False
        while not done and (len(run.path) <= limit or not record.points):
            run.average(record, schedule.decay)
            verdict, n_batches = judge(record, complete), len(record.informations)
            enough = n_batches >= _FEWEST_INFORMATIONS and n_batches * n_chains >= _FEWEST_BATCHES
            done = enough and verdict is not None and _shortfall(verdict, wanted) < 1
            if verdict is not None:
                expected = n_burnt + len(record.points) * max(1.0, _shortfall(verdict, wanted) ** 2)
                bar.total = int(min(limit, expected)) + BATCH
                bar.set_postfix_str(
                    f"Monte Carlo error {verdict.error:.1%} of a standard error", False
                )
            bar.update(BATCH)
    trouble = "" if done and n_calm == 2 else _why_not(verdict, n_calm == 2, len(run.path) - 1)
    if verdict is None:
        unknown = np.full((len(run.x),) * 2, np.nan)
        verdict = Verdict(complete.original(run.x), unknown, unknown, np.nan, np.nan)
    n_fixed = len(laplace.beta)
    kinds = ["start"] + ["burn-in"] * (n_burnt - 1) + [settings.schedule] * len(record.points)
    history = [
        Step(k, np.nan, complete.original(x)[n_fixed:])
        for k, x in zip(kinds, run.path, strict=True)
    ]
    return StochasticFit(
        problem,
        settings,
        *laplace.point.likelihood.split(verdict.x),
        effects=np.divide(record.sum_of_effects, len(record.points)),
        loglike=np.nan,
        history=tuple(history),
        trouble=trouble,
        sampling_covariance=verdict.sampling,
        monte_carlo_covariance=verdict.monte_carlo,
    )


def _shortfall(verdict: Verdict, wanted: float) -> float:
    """Return the Monte Carlo error over its target, for the estimates or their standard errors."""
    return max(verdict.error / wanted, verdict.se_error / max(wanted, _SE_ERROR))


def _why_not(verdict: Verdict | None, settled: bool, n_iterations: int) -> str:
    if not settled:
        return f"the parameters were still drifting after {n_iterations} iterations"
    if verdict is None:
        return "the simulated information is not positive definite"
    return (
        f"after {n_iterations} iterations the Monte Carlo error is about {verdict.error:.0%} of a "
        f"standard error, and the standard errors are themselves uncertain by "
        f"{verdict.se_error:.0%}; raise maxiter or n_chains"
    )
