"""The results' plots."""

from typing import Any

from glmmx.analysis.diagnostics.simulated import frequencies
from glmmx.analysis.diagnostics.variogram import variogram
from glmmx.estimation import computing
from glmmx.reporting import plots
from glmmx.results.prediction import Predictions


class Plots(Predictions):
    """The part of `GLMMResults` with its plots."""

    @computing()
    def plot_diagnostics(self, *, seed: Any = 0, ax: Any = None) -> Any:
        """Plot the residuals in four panels; for a generalised model, `resid_quantile`."""
        return plots.diagnostics(self._fitted, seed, ax)

    @computing()
    def plot_rootogram(self, n: int = 250, seed: Any = 0, *, ax: Any = None) -> Any:
        """Plot how often each count occurs, hanging from how often it does in ``n`` simulations.

        A bar that ends below the band is too frequent for the model, and above it too rare.
        """
        return plots.rootogram(frequencies(self._fitted, n, seed), ax)

    @computing()
    def plot_variogram(self, columns: Any = None, groups: Any = None, *, ax: Any = None) -> Any:
        """Plot how unlike two residuals are, by their distance, to choose or check a structure.

        Independent residuals lie about one at every distance, and correlated ones lower. A fit with
        a structure also shows what that expects, and its whitened residuals, which should be flat.

        Parameters
        ----------
        columns : Series, DataFrame, array, or names of columns that the model reads, optional
            The time or the coordinates of each row; by default those of the structure. Labels are
            one apart, in the order of their levels.
        groups : Series, array or name, optional
            Only rows of one group are paired. By default these are the structure's series; or
            without one, the sets of rows that random effects join, or else all rows.
        ax : matplotlib axes, optional
        """
        return plots.variogram(variogram(self._fitted, columns, groups), ax)

    @computing()
    def plot_random_effects(
        self, group: str | None = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Plot the predicted effects of one group or of all, in order, with intervals."""
        return plots.random_effects(self._fitted, group, alpha, ax)

    @computing()
    def plot_emmeans(self, factors: Any, *args: Any, ax: Any = None, **options: Any) -> Any:
        """Plot marginal means along the first factor. The arguments are those of `emmeans`."""
        return plots.marginal_means(self.emmeans(factors, *args, **options), ax)

    @computing()
    def plot_variances(self, *, alpha: float = 0.05, sd: bool = False, ax: Any = None) -> Any:
        """Plot the variances, or standard deviations, of each stratum with Wald intervals."""
        return plots.variances(self._components, self._fitted, alpha, sd, ax)

    @computing()
    def plot_profile(
        self, names: Any = None, *, alpha: float = 0.05, sd: bool = False, ax: Any = None
    ) -> Any:
        """Plot profile likelihoods of rows of `varcomp` (by default all) or of fixed effects."""
        return plots.profile(self._components, self._fitted, names, alpha, sd, ax)

    def plot_history(self, *, ax: Any = None) -> Any:
        """Plot the log-likelihood and the variance components by iteration."""
        return plots.history(self._components.history(), ax)
