"""The results' convergence, criteria and summary."""

from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary

from glmmx.analysis import coefficients, criteria
from glmmx.analysis.variances import missing_information, monte_carlo
from glmmx.estimation import computing
from glmmx.reporting.summary import summarise
from glmmx.results.base import ResultsBase
from glmmx.results.lazy import lazy


class Overview(ResultsBase):
    """The part of `GLMMResults` with its convergence, criteria and summary."""

    @property
    def model(self) -> Any:
        """The `GLMM` that was fitted."""
        return self._model

    @property
    def method(self) -> str:
        """The estimation method; ``"exact"`` for a linear model."""
        return self._fitted.fit.settings.method

    @property
    def solver(self) -> str:
        """The solver that was used: ``"direct"`` or ``"iterative"``."""
        return "iterative" if self._fitted.fit.probes else "direct"

    @property
    def reml(self) -> bool:
        """Whether the (working) likelihood is the restricted one."""
        return self._fitted.fit.settings.reml

    @property
    def converged(self) -> bool:
        """Whether the iteration reached its goal."""
        return not self._fitted.fit.trouble

    @property
    def singular(self) -> bool:
        """Whether a variance is zero, or a correlation is plus or minus one."""
        return self._fitted.findings.singular

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return len(self._fitted.fit.history) - 1

    @lazy
    def history(self) -> pd.DataFrame:
        """The kind of step, log-likelihood and variance components at each iteration."""
        return self._components.history()

    @lazy
    def monte_carlo_se(self) -> pd.Series | None:
        """Each estimate's Monte Carlo error under SAEM or the iterative solver; otherwise None."""
        return monte_carlo.errors(self._fitted)

    @lazy
    def missing_information(self) -> pd.Series | None:
        """Under ``information="supplemented"``, the fraction that is missing for each variance.

        The last entry is the largest for any combination of them, and so EM's rate of convergence.
        On a boundary that is one, and the others are NaN. For any other fit this is None.
        """
        return missing_information.fractions(self._fitted, self._components)

    @property
    def nobs(self) -> int:
        """The number of rows used; for a frequency table, the number of its records."""
        return self._fitted.spec.records.count

    @lazy
    def df_model(self) -> int:
        """The number of fixed effects other than the intercept, in all parts."""
        return coefficients.n_slopes(self._fitted)

    @property
    def df_resid(self) -> int:
        """`nobs` less the fixed effects. Tests do not use it; see ``ddf``."""
        return self.nobs - len(self._fitted.fit.beta)

    @property
    def llf(self) -> float:
        """The log-likelihood, with all constants. NaN for a linearised fit."""
        return self._fitted.fit.loglike

    @lazy
    def llf_se(self) -> float:
        """The Monte Carlo error that the iterative solver leaves in `llf`; else zero.

        That of `aic` and `bic` is twice as large.
        """
        return criteria.loglike_error(self._fitted)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting fixed effects and variance parameters."""
        return criteria.aic(self._fitted)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `nobs` as the sample size."""
        return criteria.bic(self._fitted)

    @computing()
    def summary(
        self, ddf: str | None = None, alpha: float = 0.05, title: str | None = None
    ) -> Summary:
        """Summarise the fit: its variances, its fixed effects, and anything that it warned about.

        Parameters
        ----------
        ddf : {"satterthwaite", "kenward-roger", "kenward-roger-observed", "asymptotic"}, optional
            The degrees of freedom. By default Satterthwaite's in a linear model, else asymptotic.
        alpha : float
            Intervals have the level 1 − alpha.
        title : str, optional
            The heading.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> latex = result.summary(ddf="kenward-roger").as_latex()
        """
        return summarise(self._fitted, self._components.table(), ddf, alpha, title)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
