"""Estimated marginal means, and contrasts among them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._guards import check_choice, check_memory
from glmmx._messages import warn
from glmmx._typing import Floats, Sparse
from glmmx.analysis import coefficients
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.means.functions import functions, product
from glmmx.analysis.means.grid import check_focus, reference_grid
from glmmx.analysis.prediction.predictions import categories
from glmmx.estimation import computing
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.families.cumulative import Logit
from glmmx.families.links import Log
from glmmx.formula.request import TRAIT
from glmmx.inference.wald import Estimates, check_alpha
from glmmx.labels import listing
from glmmx.linalg.indexing import chunks
from glmmx.postestimation import multiplicity
from glmmx.postestimation.covariates import Rows
from glmmx.postestimation.means import IDENTITY, Linked, means_with_errors
from glmmx.postestimation.predictor import Predictor
from glmmx.specification.sizes import check_pairs

_AT_ONCE = 200  # means, of whose covariance only the diagonal is needed
_ROUNDING = 1e-8  # of a numerical derivative


class MarginalMeans:
    """Means over a reference grid, as `GLMMResults.emmeans` returns them.

    On the response scale, contrasts under a log link are ratios, and under a logit link odds
    ratios. Under any other link they stay on the link's scale. Overall and truncated means have
    ratios, and the probabilities of unordered categories have differences.
    """

    def __init__(
        self,
        fitted: Fitted,
        factors: Any,
        by: Any,
        at: Mapping[str, Any] | None,
        ddf: str | None,
        which: str,
        alpha: float,
        part: str | None = None,
    ) -> None:
        check_choice("which", which, ("linear", "mean"))
        categorical = {fitted.spec.response.name} if fitted.spec.stacking.logits else set()
        self._factors, self._by = (
            [n for n in _names(x) if n not in categorical] for x in (factors, by)
        )
        if not self._factors:
            raise ModelError("emmeans needs the name of at least one variable.")
        if fitted.spec.traits and TRAIT not in self._by + self._factors:  # whose units differ
            self._by = [TRAIT, *self._by]
        fitted.ddf(ddf)
        self._fitted, self._ddf, self._alpha = fitted, ddf, check_alpha(alpha)
        spec, focus = fitted.spec, self._by + self._factors
        check_choice("part", part or "mean", ("mean", "zero"))
        own = spec.of_part(part or ("both" if which == "mean" else "mean"))
        self._which, self._part = which, own.part
        self._grid = reference_grid(spec, focus, {} if at is None else at)
        if spec.matrices.zero:
            check_focus(own, focus)
        self._functions = functions(fitted, self._grid, which, part)
        self._link, index = self._functions.link, self._functions.index
        if spec.stacking.logits:
            self._by = [spec.response.name, *self._by]
        self._levels = (index.droplevel(self._by) if self._by else index).unique()
        self._means = self._estimate(sparse.csr_array(sparse.identity(len(index))))
        self._warn_if_lost(self._means, index, "means")

    def _estimate(self, weights: Sparse) -> Estimates:
        """Estimate combinations of the means, which can be estimable although the means are not."""
        parts = chunks(weights.shape[0], 16 * self._grid.fixed.shape[1])
        found = [self._estimate_some(weights[part]) for part in parts]
        value, se, df = (np.concatenate(each) for each in zip(*found, strict=True))
        return Estimates(value, se, df)

    def _estimate_some(self, weights: Sparse) -> tuple[Floats, Floats, Floats]:
        fitted, own = self._fitted, self._functions
        rows, estimable = fitted.spec.functions(weights @ own.fixed)
        found = coefficients.estimates(fitted, rows, self._ddf, estimable)
        value, se = found.value + weights @ own.offset, found.se
        if own.is_curved:  # means that differ only by a predictor at infinity are equal
            sizes = abs(weights) @ np.linalg.norm(fitted.spec.functions(own.fixed)[0], axis=1)
            are_equal = np.linalg.norm(rows, axis=1) < _ROUNDING * sizes
            value, se = np.where(are_equal & estimable, 0.0, value), np.where(are_equal, np.nan, se)
        if own.by_others is not None:
            jacobian = np.hstack([rows, weights @ own.by_others])
            parts = (jacobian[part] for part in chunks(len(jacobian), budget=_AT_ONCE))
            variances = np.concatenate([fitted.fit.covariance_of(e).diagonal() for e in parts])
            se = np.where(np.isnan(se), se, np.sqrt(variances))
        return value, se, found.df

    def _warn_if_lost(self, found: Estimates, index: pd.Index, what: str) -> None:
        if (lost := np.isnan(found.value)).any():
            warn(
                f"These {what} are not estimable, and are NaN: {listing(index[lost])}. They need "
                "cells without data; leave those out with at= or by=, or drop the interaction.",
                InferenceWarning,
            )

    @property
    def _has_categories(self) -> bool:
        return self._fitted.spec.has_thresholds and self._link != IDENTITY

    @cached_property
    def _table(self) -> pd.DataFrame:
        found, index = self._means, self._functions.index
        linked, df = Linked(found.value, found.se, self._link), found.df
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
        elif self._fitted.spec.stacking.logits and self._which == "mean":  # limits stay in range
            centre = Logit().predictor(found.value.clip(1e-300, 1 - 1e-16))
            linked = Linked(centre, found.se / Logit().slope(centre), Logit())
        lower, upper = linked.interval(self._alpha, df)
        columns = {"emmean": linked.value, "se": linked.se, "df": df}
        return pd.DataFrame({**columns, "lower": lower, "upper": upper}, index)

    @property
    @computing()
    def table(self) -> pd.DataFrame:
        """``emmean se df lower upper``, indexed by the ``by`` variables and then the factors."""
        return self._table.copy()

    @computing()
    def pairs(self, adjust: str = "tukey") -> pd.DataFrame:
        """Compare every two means, within each level of ``by``.

        Parameters
        ----------
        adjust : {"tukey", "holm", "bonferroni", "none"}
            How p-values and intervals allow for the comparisons within one level of ``by``.
            Holm's method has Bonferroni's intervals.

        Returns
        -------
        DataFrame
            ``estimate se df statistic pvalue lower upper``.
        """
        check_choice("adjust", adjust, multiplicity.ADJUSTMENTS)
        size = len(self._levels)
        if size < 2:
            raise ModelError("There is only one mean. Give a covariate several values with at=.")
        check_memory(20.0 * size * len(self._functions.index), "All pairs", "Choose some with at=.")
        n_pairs, n_fixed = (size - 1) * len(self._functions.index) // 2, self._grid.fixed.shape[1]
        check_pairs(n_pairs, n_fixed, "Choose some levels with at=, or use contrast().")
        first, second = np.triu_indices(size, 1)
        identity = sparse.csr_array(sparse.identity(size))
        names = np.array([_label(each) for each in self._levels], dtype=object)
        labels = names[first] + (" / " if self._as_ratios else " - ") + names[second]
        return self._compare(identity[first] - identity[second], pd.Index(labels), adjust)

    @computing()
    def contrast(self, weights: Any, adjust: str = "none") -> pd.DataFrame:
        """Estimate weighted sums of the means, within each level of ``by``.

        Parameters
        ----------
        weights : dict, DataFrame or array_like
            A weight for each mean, or rows of such; or a dict of them by name. Weights can be
            a dict by level, in which a level that is left out has zero.
        adjust : {"none", "holm", "bonferroni"}

        Returns
        -------
        DataFrame
            As `pairs`.
        """
        if adjust == "tukey":
            raise ModelError("Tukey's adjustment is for pairs(). Use 'holm' or 'bonferroni'.")
        check_choice("adjust", adjust, multiplicity.ADJUSTMENTS)
        named = _named_weights(weights)
        matrix = np.array([self._weights(name, each) for name, each in named.items()])
        return self._compare(
            sparse.csr_array(matrix), pd.Index(list(named), tupleize_cols=False), adjust
        )

    def _weights(self, name: Any, given: Any) -> Floats:
        levels = self._levels.tolist()
        if isinstance(given, Mapping | pd.Series):
            given = dict(given)
            if unknown := [level for level in given if level not in levels]:
                raise ModelError(
                    f"The contrast {name!r} has {unknown[0]!r}; the levels are {listing(levels)}."
                )
            given = [given.get(level, 0.0) for level in levels]
        row = np.asarray(pd.to_numeric(np.ravel(given), errors="coerce"), dtype=float)
        if len(row) != len(levels) or not np.isfinite(row).all() or not row.any():
            raise ModelError(
                f"The contrast {name!r} must be {len(levels)} numbers, not all zero: one for each "
                f"of {listing(levels)}."
            )
        return row

    @property
    def _as_ratios(self) -> bool:
        return self._link.name in ("log", "logit")

    def _compare(self, weights: Sparse, labels: pd.Index, adjust: str) -> pd.DataFrame:
        n_families, index = (
            len(self._functions.index) // len(self._levels),
            labels.rename("contrast"),
        )
        if self._by:
            index = product(self._functions.index.droplevel(self._factors).unique(), index)
        found = self._estimate(sparse.csr_array(sparse.kron(sparse.identity(n_families), weights)))
        self._warn_if_lost(found, index, "contrasts")
        pvalues, reach = np.empty((2, len(index)))
        for own in np.arange(len(index)).reshape(n_families, -1):
            family = Estimates(found.value[own], found.se[own], found.df[own])
            n_means = int(np.count_nonzero(~np.isnan(family.pvalue) @ abs(weights)))
            pvalues[own], reach[own] = multiplicity.adjust(family, adjust, n_means, self._alpha)
        half = reach * found.se
        ends = np.array([found.value, found.value - half, found.value + half])
        value, lower, upper = np.exp(ends) if self._as_ratios else ends
        columns = {"estimate": value, "se": found.se * (value if self._as_ratios else 1.0)}
        columns |= {"df": found.df, "statistic": found.statistic, "pvalue": pvalues}
        return pd.DataFrame({**columns, "lower": lower, "upper": upper}, index)

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return self.table.to_html()


def axis_names(means: MarginalMeans) -> tuple[str, str]:
    """Return the first factor, and what the means are of."""
    spec = means._fitted.spec
    is_binomial = spec.family.response_kind == "binomial"
    name, link = "Probability" if is_binomial else spec.response.name, spec.family.link
    if means._part == "zero":
        name, link = f"Probability of {'a' if spec.options.hurdle else 'an extra'} zero", Logit()
    elif spec.stacking.logits:
        name = (
            "Probability" if means._which == "mean" else f"Odds against {spec.response.labels[0]}"
        )
        link = Log()
    if spec.has_thresholds:
        name = "Probability" if means._has_categories else f"{name} (latent scale)"
    elif means._which == "linear" and link != IDENTITY:
        name = f"{name} ({link.name} scale)"
    return means._factors[0], name


def _names(given: Any) -> list[str]:
    if given is None or isinstance(given, str):
        return [] if given is None else [given]
    if not isinstance(given, Sequence | pd.Index):
        raise ModelError(f"Name a variable, or give a list of names; got {given!r}.")
    return list(given)


def _label(level: Any) -> str:
    parts = level if isinstance(level, tuple) else (level,)
    return " ".join(f"{each:.10g}" if isinstance(each, float) else str(each) for each in parts)


def _named_weights(weights: Any) -> dict[Any, Any]:
    if isinstance(weights, pd.DataFrame) and weights.index.is_unique:
        by_level = not isinstance(weights.columns, pd.RangeIndex)
        weights = {name: row if by_level else row.to_numpy() for name, row in weights.iterrows()}
    if not pd.api.types.is_list_like(weights) or not len(weights):
        raise ModelError("Give the weights as a list, or as a dict of lists by name.")
    entries = list(weights.values() if isinstance(weights, Mapping) else weights)
    if not any(map(pd.api.types.is_list_like, entries)):
        return {"c0": weights}
    return (
        dict(weights)
        if isinstance(weights, Mapping)
        else {f"c{k}": each for k, each in enumerate(entries)}
    )
