"""The results' simulation, refits and bootstrap."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from glmmx.analysis.notes import warn_about
from glmmx.analysis.resampling import bootstraps, responses
from glmmx.estimation import computing
from glmmx.results.base import ResultsBase


class Simulation(ResultsBase):
    """The part of `GLMMResults` with its simulation, refits and bootstrap."""

    @computing()
    def simulate(
        self, n: int = 1, seed: Any = None, *, re: bool | Sequence[str] = False
    ) -> pd.DataFrame:
        """Draw new responses for the rows of the fit, a column each.

        Parameters
        ----------
        n : int
        seed : int or Generator, optional
        re : bool or list of str
            The groups that keep their predicted effects. All others get new ones.

        Returns
        -------
        DataFrame
            Binomial counts are given as proportions, and categories by their labels.
        """
        return responses.simulate(self._fitted, n, seed, re)

    @computing()
    def refit(self, response: Any) -> Any:
        """Fit another response in the same way, without analysing the design again.

        It has a value for each row used, or for each row of the data, in the form of `simulate`.
        It stands for the whole left side of the formula, so it is not transformed.
        """
        fitted = responses.refit(self._fitted, response)
        warn_about(fitted)
        return self._like(fitted)

    @computing()
    def bootstrap(
        self,
        statistic: Callable[[Any], Any] | None = None,
        n: int = 1000,
        seed: Any = None,
        *,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> bootstraps.Bootstrap:
        """Refit responses that are simulated from the fit, and collect a statistic.

        Parameters
        ----------
        statistic : callable, optional
            Takes a result, and returns a number, an array, a dict or a Series. By default, all
            fixed effects, thresholds and variance components.
        n : int
            The number of replicates. Those that fail are counted and left out, with a warning.
        seed : int or Generator, optional
            One seed gives the same numbers with any number of workers.
        n_jobs : int, optional
            The number of workers, as in joblib, whose ``parallel_config`` also applies.
        progress : bool
            Show a progress bar.

        Returns
        -------
        Bootstrap
            With ``samples``, ``conf_int()``, ``summary_frame()`` and ``n_failed``.
        """
        plan = bootstraps.Plan(n, seed, n_jobs, progress)
        return bootstraps.bootstrap(self._fitted, statistic, self._like, plan)
