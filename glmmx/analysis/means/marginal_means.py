"""Estimated marginal means or slopes, and contrasts among them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._guards import check_choice, check_memory
from glmmx._typing import Floats, Ints
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.means import contrasts, estimates, trends
from glmmx.analysis.means.functions import beside, functions, product
from glmmx.analysis.means.grid import describe, reference_grid
from glmmx.analysis.means.scales import Scale
from glmmx.analysis.means.variables import Variables, check_focus
from glmmx.analysis.noted import noted, notes_of
from glmmx.analysis.prediction.predictions import categories
from glmmx.estimation import computing
from glmmx.exceptions import ModelError
from glmmx.families.cumulative import Logit
from glmmx.formula.request import TRAIT
from glmmx.inference.wald import Estimates, check_alpha
from glmmx.postestimation import multiplicity
from glmmx.postestimation.covariates import Rows
from glmmx.postestimation.letters import compact_letters
from glmmx.postestimation.means import IDENTITY, Linked, means_with_errors
from glmmx.postestimation.predictor import Predictor
from glmmx.specification.sizes import check_pairs

_ONLY_FOR = {"tukey": "pairwise", "dunnett": "control"}
_SCALES = {"response": "Write 'mean', or 'original' to undo log(y).", "link": "Write 'linear'."}


@dataclass(frozen=True)
class Question:
    """The arguments of `GLMMResults.emmeans`, and for slopes the covariate."""

    factors: Any
    by: Any = None
    at: Mapping[str, Any] | None = None
    ddf: str | None = None
    which: str = "linear"
    alpha: float = 0.05
    part: str | None = None
    weights: str = "equal"
    slope_in: str | None = None


class MarginalMeans:
    """Means or slopes, as `GLMMResults.emmeans` and `GLMMResults.emtrends` return them.

    On the response scale, contrasts under a log link are ratios, and under a logit link odds
    ratios. Under any other link they stay on the link's scale. Overall and truncated means have
    ratios; slopes, and the probabilities of unordered categories, have differences.

    Each table is a DataFrame that prints its scale, its adjustment, and what was averaged over or
    held. Those lines are also in its ``attrs["notes"]``.
    """

    def __init__(self, fitted: Fitted, asked: Question) -> None:
        check_choice("which", asked.which, ("linear", "mean", "original"), _SCALES)
        check_choice("weights", asked.weights, ("equal", "proportional"))
        check_choice("part", asked.part or "mean", ("mean", "zero"))
        spec = fitted.spec
        categorical = [spec.response.name] if spec.stacking.logits else []
        self._factors, by = (
            [name for name in _names(each) if name not in categorical]
            for each in (asked.factors, asked.by)
        )
        if not self._factors and asked.slope_in is None:
            raise ModelError("emmeans needs the name of at least one variable.")
        if not self._factors:
            self._factors, by = by, []
        if spec.traits and TRAIT not in by + self._factors:  # whose units differ
            by = [TRAIT, *by]
        fitted.ddf(asked.ddf)
        self._fitted, self._ddf, self._alpha = fitted, asked.ddf, check_alpha(asked.alpha)
        self._by, focus = categorical + by, by + self._factors
        own = spec.of_part(asked.part or ("mean" if asked.which == "linear" else "both"))
        variables = Variables.of(spec, focus, {} if asked.at is None else asked.at)
        if spec.matrices.zero:
            check_focus(own, focus if asked.slope_in is None else [asked.slope_in])
        is_proportional = asked.weights == "proportional"
        self._grid = reference_grid(spec, variables, focus, is_proportional=is_proportional)
        if asked.slope_in is None:
            self._functions = functions(fitted, self._grid, asked.which, asked.part)
        else:
            parts = variables, self._grid, asked.which, asked.part
            self._functions = trends.slopes_in(asked.slope_in, fitted, *parts)
        self._scale = Scale(own, asked.which, self._functions.link, asked.slope_in)
        self._about = describe(spec, variables, self._grid, asked.part)
        self._orders = variables.orders
        index = self._functions.index
        self._means = self._estimate(sparse.identity(len(index)))
        estimates.warn_if_lost(self._means, index, "slopes" if asked.slope_in else "means")

    def _estimate(self, weights: Any) -> Estimates:
        return estimates.estimate(
            self._fitted, self._functions, sparse.csr_array(weights), self._ddf
        )

    @property
    def _has_categories(self) -> bool:
        return self._fitted.spec.has_thresholds and self._functions.link != IDENTITY

    def _about_tests(self) -> str:
        return f"{100 - 100 * self._alpha:g}% intervals; df: {self._fitted.ddf(self._ddf)}."

    @cached_property
    def _table(self) -> pd.DataFrame:
        found, own, spec = self._means, self._functions, self._fitted.spec
        linked, df, index = Linked(found.value, found.se, own.link, own.floor), found.df, own.index
        is_slope = self._scale.slope_in is not None
        if self._has_categories:
            rows = Rows(self._grid.fixed, self._grid.offset, np.ones(len(index)), {}, {})
            linked = means_with_errors(
                Predictor(self._fitted.fit, rows), "mean", np.isnan(found.se)
            )
            linked = replace(
                linked,
                centre=np.where(np.isnan(found.value)[:, None], np.nan, linked.centre).ravel(),
                spread=linked.spread.ravel(),
            )
            labels = categories(self._fitted)
            df, index = df.repeat(len(labels)), product(index, labels)
        elif spec.stacking.logits and self._scale.which != "linear" and not is_slope:
            centre = Logit().predictor(found.value.clip(1e-300, 1 - 1e-16))  # limits stay in range
            linked = Linked(centre, found.se / Logit().slope(centre), Logit())
        lower, upper = linked.interval(self._alpha, df)
        columns = {"trend" if is_slope else "emmean": linked.value, "se": linked.se, "df": df}
        columns |= {"lower": lower, "upper": upper}
        if is_slope:
            columns |= {"statistic": found.statistic, "pvalue": found.pvalue}
        return pd.DataFrame(columns, index)

    @property
    @computing()
    def table(self) -> pd.DataFrame:
        """``emmean se df lower upper``, indexed by the ``by`` variables and then the factors.

        Slopes have ``trend`` in place of ``emmean``, and end with ``statistic pvalue``.
        """
        tests = f"{self._about_tests()} No adjustment for multiplicity."
        return noted(self._table, [self._scale.of_means, *self._about, tests])

    @computing()
    def pairs(self, adjust: str = "tukey") -> pd.DataFrame:
        """Compare every two means, within each level of ``by``.

        Parameters
        ----------
        adjust : {"tukey", "holm", "bonferroni", "fdr", "none"}
            How p-values and intervals allow for the comparisons within one level of ``by``.
            Holm's method and the false discovery rate have Bonferroni's intervals.

        Returns
        -------
        DataFrame
            ``estimate se df statistic pvalue lower upper``.

        Examples
        --------
        >>> oats = glmmx.datasets.load("oats")
        >>> result = glmmx.glmm("yield ~ Variety + nitro + (1 | Block/Variety)", oats).fit()
        >>> result.emmeans("Variety").pairs()["estimate"].round(1).tolist()
        [-5.3, 6.9, 12.2]
        """
        return self.contrast("pairwise", adjust)

    @computing()
    def contrast(
        self, weights: Any, adjust: str = "none", *, control: Any = None, interaction: bool = False
    ) -> pd.DataFrame:
        """Estimate weighted sums of the means, within each level of ``by``.

        Parameters
        ----------
        weights : str, dict, DataFrame or array_like
            ``"control"``, for each level less the reference; ``"consecutive"``, for each less the
            one before; ``"polynomial"``, which spaces numbers by their values and labels equally;
            or ``"pairwise"``. Or a weight for each row of `table`, or several such lists, or a dict
            of them by name. Weights can be a dict by level, in which a level left out has zero.
        adjust : {"none", "holm", "bonferroni", "fdr", "dunnett", "tukey"}
            As in `pairs`. Dunnett's method is for ``"control"``, and Tukey's for ``"pairwise"``.
        control : optional
            The level of the control, if it is not the reference level of the coefficients.
        interaction : bool
            Cross the contrasts of each factor, to get differences of differences. A list of names,
            such as ``["control", "polynomial"]``, gives each factor its own kind.

        Returns
        -------
        DataFrame
            As `pairs`.

        Examples
        --------
        >>> oats = glmmx.datasets.load("oats")
        >>> result = glmmx.glmm("yield ~ Variety + C(nitro) + (1 | Block/Variety)", oats).fit()
        >>> result.emmeans("nitro").contrast("control", "dunnett")["estimate"].round(1).tolist()
        [19.5, 34.8, 44.0]
        """
        check_choice("adjust", adjust, multiplicity.ADJUSTMENTS, {"BH": "Write 'fdr'."})
        is_list = isinstance(weights, list | tuple) and all(isinstance(w, str) for w in weights)
        kinds = [weights] if isinstance(weights, str) else list(weights) if is_list else []
        interaction = interaction or len(kinds) > 1
        if adjust in _ONLY_FOR and (kinds != [_ONLY_FOR[adjust]] or interaction):
            own = "pairs()" if adjust == "tukey" else "contrast('control')"
            raise ModelError(
                f"{adjust.title()}'s adjustment is for {own}. Use 'holm', 'bonferroni' or 'fdr'."
            )
        if control is not None and "control" not in kinds:
            raise ModelError("control= names the level for contrast('control').")
        if not kinds and interaction:
            raise ModelError("interaction=True crosses contrasts that have a name, like 'control'.")
        if not kinds:
            return self._compare(contrasts.given(weights, self._orders), adjust, ())
        maker = self._named(kinds, control, interaction)
        each_own = zip(cycle(kinds), self._factors, strict=False)
        curved = [name for kind, name in each_own if kind == "polynomial"]
        return self._compare(maker, adjust, map(self._about_polynomial, curved))

    def _about_polynomial(self, factor: str) -> str:
        levels = self._functions.index.get_level_values(factor).unique()
        return contrasts.about_polynomial(levels[contrasts.ordering(levels, self._orders)])

    def _named(self, kinds: list[str], control: Any, interaction: bool) -> contrasts.Maker:
        sign, sizes = " / " if self._scale.has_ratios else " - ", list(map(len, self._families))
        if max(sizes) < 2:
            raise ModelError("There is only one mean. Give a covariate several values with at=.")
        if "pairwise" in kinds:
            n_pairs, fixed = sum(n * (n - 1) // 2 for n in sizes), self._fitted.spec.design.fixed
            check_memory(40.0 * n_pairs, "All pairs", "Choose some with at=.")
            advice = "Choose some levels with at=, or use contrast()."
            check_pairs(n_pairs, len(fixed.kept), advice)
        if not interaction:
            return contrasts.named(kinds[0], sign, control, self._orders)
        count = len(self._factors)
        controls = control if isinstance(control, tuple | list) else [None] * count
        if control is not None and controls is not control and kinds.count("control") == 1:
            controls = [control] * count * (len(kinds) > 1)
        if count < 2 or len(kinds) not in (1, count) or len(controls) != count:
            raise ModelError(
                "An interaction needs the means of several factors, as from emmeans(['a', 'b']), "
                "with one kind of contrast for all or for each, and any control level for each."
            )
        pairs = zip(kinds * (count // len(kinds)), controls, strict=True)
        return contrasts.of_interaction(
            [contrasts.named(k, sign, own, self._orders) for k, own in pairs]
        )

    @cached_property
    def _families(self) -> list[Ints]:
        """The places of the means in each level of ``by``."""
        index = self._functions.index
        if not (self._by and self._factors):
            return (
                [np.arange(len(index))] if self._factors else list(np.arange(len(index))[:, None])
            )
        codes = index.droplevel(self._factors).factorize()[0]
        return np.split(np.arange(len(index)), np.flatnonzero(np.diff(codes)) + 1)

    def _compare(self, maker: contrasts.Maker, adjust: str, about: Iterable[str]) -> pd.DataFrame:
        means = self._functions.index
        levels = means.droplevel(self._by) if self._by else means
        made = [maker(levels[own]) for own in self._families]
        counts, labels = [len(each.labels) for each in made], made[0].labels
        index = labels.append([each.labels for each in made[1:]])
        index = index if labels.nlevels > 1 else index.rename("contrast")
        if self._by:
            firsts = np.repeat([own[0] for own in self._families], counts)
            index = beside(means.droplevel(self._factors)[firsts], index)
        weights = sparse.csr_array(sparse.block_diag([each.weights for each in made]))
        found = self._estimate(weights)
        estimates.warn_if_lost(found, index, "contrasts")
        pvalues, reach = np.empty((2, len(index)))
        for own in np.split(np.arange(len(index)), np.cumsum(counts)[:-1]):
            family = Estimates(found.value[own], found.se[own], found.df[own])
            pvalues[own], reach[own] = self._adjusted(family, weights[own], adjust)
        half, as_ratios = reach * found.se, self._scale.has_ratios
        ends = np.array([found.value, found.value - half, found.value + half])
        value, lower, upper = np.exp(ends) if as_ratios else ends
        columns = {"estimate": value, "se": found.se * (value if as_ratios else 1.0)}
        columns |= {"df": found.df, "statistic": found.statistic, "pvalue": pvalues}
        notes = [self._scale.of_contrasts, *about, *self._about, self._about_adjustment(adjust)]
        return noted(pd.DataFrame({**columns, "lower": lower, "upper": upper}, index), notes)

    def _about_adjustment(self, adjust: str) -> str:
        within = f", within each level of {' and '.join(map(str, self._by))}" * bool(self._by)
        name = multiplicity.ADJUSTMENTS[adjust] + within * (adjust != "none")
        return f"{self._about_tests()} Adjustment: {name}."

    def _adjusted(self, family: Estimates, weights: Any, adjust: str) -> tuple[Floats, Floats]:
        tested = weights[np.flatnonzero(~np.isnan(family.pvalue))]
        largest = None
        if adjust == "tukey" and (n_means := len(np.unique(tested.indices))) > 2:
            largest = multiplicity.largest_of_pairs(n_means)
        elif adjust == "dunnett" and tested.shape[0] > 1:
            matrix = estimates.correlations(self._fitted, self._functions, tested, self._ddf)
            largest = multiplicity.largest_against_control(matrix)
        return multiplicity.adjust(family, adjust, largest, self._alpha)

    @computing()
    def letters(self, adjust: str = "tukey") -> pd.DataFrame:
        """Give a compact letter display: means that share a letter do not differ significantly.

        The letter a goes to the largest mean. To share a letter is no evidence of being equal.

        Parameters
        ----------
        adjust : str
            As in `pairs`. The level of the tests is the ``alpha`` of the means.

        Returns
        -------
        DataFrame
            `table`, with the column ``letters``. Each level of ``by`` has letters of its own.

        Examples
        --------
        >>> oats = glmmx.datasets.load("oats")
        >>> result = glmmx.glmm("yield ~ Variety + C(nitro) + (1 | Block/Variety)", oats).fit()
        >>> result.emmeans("nitro").letters()["letters"].tolist()
        ['c', 'b', 'a', 'a']
        """
        if self._has_categories:
            raise ModelError("An ordinal response has letters for its latent means: omit which.")
        differs, table = self.pairs(adjust)["pvalue"].to_numpy() < self._alpha, self.table
        values, found = table.iloc[:, 0].to_numpy(), []
        for own in self._families:
            n_pairs = len(own) * (len(own) - 1) // 2
            found += compact_letters(
                np.where(np.isnan(self._means.se[own]), np.nan, values[own]), differs[:n_pairs]
            )
            differs = differs[n_pairs:]
        how = self._about_adjustment(adjust).partition("Adjustment: ")[2]
        meaning = (
            f"Those that share a letter do not differ at the level {self._alpha:g}, which does not "
            f"show that they are equal. Adjustment of those tests: {how}"
        )
        return noted(table.assign(letters=found), [*notes_of(table), meaning])

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str | None:
        return self.table._repr_html_()


def in_formula_order(means: MarginalMeans) -> pd.DataFrame:
    """Return the table, with the levels in any order that the formula gives them."""
    return means.table.iloc[contrasts.ordering(means.table.index, means._orders)]


def for_plot(means: MarginalMeans) -> tuple[str, str, list[str]]:
    """Return the first factor, what the means are of, and the notes that a plot needs."""
    level = f"{100 - 100 * means._alpha:g}% confidence intervals."
    spec = means._scale.spec
    apart = ["Apart from the zero part."] * (spec.part == "mean" and bool(spec.matrices.zero))
    return means._factors[0], means._scale.quantity, [level, *apart, *means._about]


def _names(given: Any) -> list[str]:
    if given is None or isinstance(given, str):
        return [] if given is None else [given]
    if not isinstance(given, Sequence | pd.Index):
        raise ModelError(f"Name a variable, or give a list of names; got {given!r}.")
    return list(given)
