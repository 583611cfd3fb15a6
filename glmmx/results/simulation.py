"""The results' simulation, refits and bootstrap."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from glmmx import _habits
from glmmx._guards import refuse_unknown
from glmmx.analysis.notes import warn_about
from glmmx.analysis.resampling import bootstraps, responses
from glmmx.estimation import computing
from glmmx.exceptions import ModelError
from glmmx.results.base import ResultsBase


class Simulation(ResultsBase):
    """The part of `GLMMResults` with its simulation, refits and bootstrap."""

    @computing()
    def simulate(
        self,
        n: int = 1,
        seed: Any = None,
        *,
        re: bool | Sequence[str] = False,
        data: Any = None,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        **unknown: Any,
    ) -> pd.DataFrame:
        """Draw new responses from the fit, for its own rows or for new data.

        Parameters
        ----------
        n : int
            The number of responses.
        seed : int or Generator, optional
        re : bool or list of str
            The groups that keep their predicted effects. All others get new ones, and so do the
            levels that the fit has not seen.
        data : DataFrame or mapping, optional
            New rows, with the predictors and the groups. A row with a missing value gives NaN.
        offset, exposure, weights : str, float or array_like, optional
            For new data, as in `get_prediction`.

        Returns
        -------
        DataFrame
            A column for each response, on the scale of the formula's left side. Binomial counts are
            given as proportions, and categories by their labels.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> result.simulate(5, seed=1).shape
        (180, 5)
        >>> result.simulate(5, seed=1, data={"Days": [0, 1, 2], "Subject": [1, 1, 1]}).shape
        (3, 5)
        """
        refuse_unknown(unknown, self.simulate, _habits.PREDICTIONS | _habits.SIMULATIONS)
        if isinstance(n, pd.DataFrame | Mapping):
            raise ModelError("The first argument is n. Pass new rows as data=.")
        rows = {"offset": offset, "exposure": exposure, "weights": weights}
        return responses.simulate(self._fitted, n, seed, re, data, **rows)

    @computing()
    def refit(self, response: Any) -> Any:
        """Fit another response in the same way, without analysing the design again.

        Parameters
        ----------
        response : array_like
            A value for each row used, or for each row of the data, in the form of `simulate`. It
            stands for the whole left side of the formula, so it is not transformed.

        Returns
        -------
        GLMMResults

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> result.refit(sleep["Reaction"] / 1000).params.round(3).to_dict()
        {'Intercept': 0.251, 'Days': 0.01}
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

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> boot = result.bootstrap(lambda fit: fit.r2(), n=20, seed=1, progress=False)
        >>> boot.samples.shape
        (20, 2)
        """
        plan = bootstraps.Plan(n, seed, n_jobs, progress)
        return bootstraps.bootstrap(self._fitted, statistic, self._like, plan)
