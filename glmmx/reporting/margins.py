"""Marginal effects, with the attributes that statsmodels gives them."""

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from glmmx._typing import Floats
from glmmx.analysis import coefficients
from glmmx.analysis.means.marginal_effects import METHODS, Effects
from glmmx.analysis.noted import noted
from glmmx.exceptions import ModelError
from glmmx.inference.wald import Estimates
from glmmx.reporting.summary import estimates_section
from glmmx.reporting.tables import SafeSummary


class MarginalEffects:
    """Marginal effects, as `GLMMResults.get_margeff` returns them.

    An array has an entry for each effect. With categories, it has a column for each of those.
    """

    def __init__(self, effects: Effects, method: str) -> None:
        self._effects, self._name, index = effects, METHODS[method], effects.index
        self._shape = index.levshape if index.nlevels > 1 else index.shape

    @property
    def _found(self) -> Estimates:
        if self._effects.found is None:
            raise ModelError("Under at='all' there is only margeff. For tests, use at='overall'.")
        return self._effects.found

    def _shaped(self, values: Floats) -> Floats:
        return values.reshape(*values.shape[:-1], *self._shape).copy()

    @property
    def margeff(self) -> Floats:
        """The effects; under ``at="all"``, with the rows on a first axis."""
        by_row = self._effects.by_row
        return self._shaped(self._found.value if by_row is None else by_row)

    @property
    def margeff_se(self) -> Floats:
        """Their standard errors."""
        return self._shaped(self._found.se)

    @property
    def margeff_cov(self) -> Floats:
        """Their covariance, in the order of `summary_frame`."""
        return np.reshape(np.array(self._effects.covariance), (len(self._found.se), -1))

    @property
    def tvalues(self) -> Floats:
        """The effects over their standard errors."""
        return self._shaped(self._found.statistic)

    @property
    def pvalues(self) -> Floats:
        """The two-sided p-values."""
        return self._shaped(self._found.pvalue)

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − alpha.

        Returns
        -------
        ndarray
            With the lower and the upper limit along the last axis.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> result.get_margeff().conf_int().round(1).tolist()
        [[7.2, 13.7]]
        """
        return np.stack([self._shaped(each) for each in self._found.interval(alpha)], axis=-1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects with their tests and intervals.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            With statsmodels' columns. In a linear model, z is a t with Satterthwaite's df.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> result.get_margeff().summary_frame()["dy/dx"].round(2).to_dict()
        {'Days': 10.47}
        """
        table = coefficients.as_table(self._found, alpha, self._effects.index).drop(columns="df")
        table.columns = [
            self._name,
            "Std. Err.",
            "z",
            "Pr(>|z|)",
            "Conf. Int. Low",
            "Cont. Int. Hi.",
        ]
        return noted(table, self._effects.notes)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Lay the same out as text, HTML, LaTeX or CSV.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 − alpha.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> html = result.get_margeff().summary().as_html()
        """
        index = self._effects.index
        labels = [", ".join(map(str, each)) for each in index] if index.nlevels > 1 else index
        table = coefficients.as_table(self._found, alpha, labels)
        section = estimates_section("Marginal effects", table, alpha, self._name)
        return SafeSummary([section], [], self._effects.notes)

    def __repr__(self) -> str:
        return "<Marginal effects by row>" if self._effects.found is None else repr(self.summary())

    def _repr_html_(self) -> str | None:
        return None if self._effects.found is None else self.summary().as_html()
