"""The results' random effects."""

from glmmx.results.base import ByGroup, ResultsBase
from glmmx.results.lazy import lazy


class RandomEffects(ResultsBase):
    """The part of `GLMMResults` with its random effects."""

    @lazy
    def random_effects(self) -> ByGroup:
        """The predicted effects of each group, as levels by effects; with any genetic groups."""
        return self._effects.modes()

    @lazy
    def genetic_groups(self) -> ByGroup:
        """For each group whose pedigree has genetic groups, their ``estimate`` and ``se``.

        The first is the reference, at zero. With several traits, the index has the trait first.
        """
        return self._effects.genetic_groups()

    @lazy
    def random_effects_se(self) -> ByGroup:
        """Their standard deviations given the data and the fixed effects."""
        return self._effects.conditional_deviations()

    @lazy
    def prediction_error_se(self) -> ByGroup:
        """Their prediction errors, which include the uncertainty of the fixed effects."""
        return self._effects.prediction_errors()

    @lazy
    def reliabilities(self) -> ByGroup:
        """One less each prediction error variance over the effect's own variance.

        With genetic groups, it is that of the deviation from them, which needs no reference group.
        """
        self._components.warn_if_open("Each reliability", self._fitted.spec.groups)
        return self._effects.reliabilities()

    @lazy
    def group_params(self) -> ByGroup:
        """Each level's own coefficients, which are the fixed effects plus its random ones.

        A random effect is added to the fixed effect that has the same column, however the two are
        spelled; any other has a column of its own. Under ``re_scale`` or ``re_ratio`` the
        coefficients hold for a row of average variance, and the table's heading says so.
        """
        return self._effects.coefficients()
