"""The estimation methods, by name."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from glmmx._progress import ticking
from glmmx.estimation.fit import Fit, WorkingFit
from glmmx.estimation.likelihood.maximum import LikelihoodFit, ProfiledFit, fit_likelihood
from glmmx.estimation.likelihood.profiled import is_profiled
from glmmx.estimation.linear.exact import fit_exact
from glmmx.estimation.linearised.fixed_point import fit_linearised
from glmmx.estimation.linearised.linearisations import LINEARISATIONS
from glmmx.estimation.linearised.thresholds import ThresholdFit
from glmmx.estimation.problem import Problem, Settings, Start
from glmmx.estimation.solvers import solve_by_either
from glmmx.estimation.stochastic.saem import StochasticFit, fit_stochastic
from glmmx.exceptions import ModelError
from glmmx.families import Ordinal
from glmmx.linalg import single_thread
from glmmx.optimise import InfeasibleError


@dataclass(frozen=True)
class Method:
    """One way to fit."""

    title: str
    run: Callable[[Problem, Settings, Start], Fit]
    returns: type[Fit]

    def fit_class(self, problem: Problem) -> type[Fit]:
        """Return the class of a fit. Ordered categories have a working model of their own."""
        if self.returns is LikelihoodFit and is_profiled(problem):
            return ProfiledFit
        is_ordinal = self.returns is WorkingFit and isinstance(problem.family, Ordinal)
        return ThresholdFit if is_ordinal else self.returns


METHODS = {
    "exact": Method("Exact", fit_exact, WorkingFit),
    **{
        name: Method(kind.title, fit_linearised, WorkingFit)
        for name, kind in LINEARISATIONS.items()
    },
    "laplace": Method("Laplace", fit_likelihood, LikelihoodFit),
    "agq": Method("Adaptive quadrature", fit_likelihood, LikelihoodFit),
    "saem": Method("Stochastic EM", fit_stochastic, StochasticFit),
}


@contextmanager
def computing() -> Iterator[None]:
    """The conditions that all numerical code assumes.

    BLAS has one thread, and overflow is silent: a trial step may leave the domain, and is then
    recognised by its value.
    """
    with single_thread(), np.errstate(all="ignore"):
        yield


def estimate(problem: Problem, settings: Settings, start: Start | None = None) -> Fit:
    """Fit a problem."""
    start = start or Start()
    try:
        with computing(), ticking("Fitting", wanted=start.progress and settings.method != "saem"):
            return solve_by_either(METHODS[settings.method].run, problem, settings, start)
    except (InfeasibleError, np.linalg.LinAlgError) as error:
        raise ModelError(
            "The model cannot be evaluated at its starting values. Check the weights, offset, "
            "known variances and start_params for extreme values."
        ) from error
