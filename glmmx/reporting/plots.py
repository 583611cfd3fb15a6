"""The plots of a fit. Each returns its figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmx._guards import check_choice
from glmmx._typing import Floats
from glmmx.analysis.diagnostics.goodness import quantile_residuals
from glmmx.analysis.diagnostics.influence import Influence
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.means.marginal_means import MarginalMeans, axis_names
from glmmx.analysis.variances import intervals
from glmmx.analysis.variances.components import Components
from glmmx.analysis.variances.effects import Effects
from glmmx.exceptions import ModelError
from glmmx.inference.profile import Profile
from glmmx.inference.wald import normal_quantile
from glmmx.postestimation.observations import has_distribution
from glmmx.reporting.axes import legend, name_ticks, panels, text
from glmmx.specification import Specification
from glmmx.specification.stacking import Stacking

_GUIDE = {"color": "0.5", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
_MOST_NAMED_LEVELS = 40
_MOST_PANELS = 24
_ON_SD_SCALE = {"variance": "SD of ", "covariance": "Correlation of "}


def _dots(count: int) -> dict[str, Any]:
    size, opacity = (3.5, 0.7) if count < 2000 else (1.5, 0.3)
    style = {"linestyle": "", "marker": "o", "markeredgewidth": 0, "rasterized": count > 5000}
    return {**style, "markersize": size, "alpha": opacity}


def diagnostics(fitted: Fitted, seed: Any, ax: Any) -> Any:
    """Plot the residuals: against the predictor, the normal, in size, and against any leverage."""
    spec = fitted.spec
    influence = Influence(fitted) if spec.stacking == Stacking(1) else None
    across = "Fitted value" if spec.problem.is_linear else "Linear predictor"
    if influence and (spec.problem.is_linear or not has_distribution(fitted.fit)):
        errors, name, along = influence.resid_studentized, "Standardised residual", fitted.fit.eta
    else:  # these are independent of the fixed part alone
        errors, name = quantile_residuals(fitted, seed), "Quantile residual"
        along = spec.problem.fixed_part(fitted.fit.beta)[: spec.n_rows]
        across = "Fixed part of " + text(next(iter(spec.stacking.logits), "the predictor"))
    figure, (level, normal, spread, *rest) = panels(ax, 4 if influence else 3)
    dots, finite = _dots(len(errors)), np.isfinite(errors)
    for panel, values in ((level, errors), (spread, np.sqrt(np.abs(errors)))):
        panel.plot(along, values, **dots)
        panel.plot(*_trend(along[finite], values[finite]), color="C3")
    level.axhline(0, **_GUIDE)
    level.set(title="Residuals", xlabel=across, ylabel=name)
    spread.set(title="Spread", xlabel=across, ylabel=f"√|{name.lower()}|")
    ordered = np.sort(errors[finite])
    normal.plot(special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, **dots)
    normal.axline((0, 0), slope=1, **_GUIDE)
    normal.set(title="Normal quantiles", xlabel="Expected", ylabel=name)
    if influence:
        _leverage(rest[0], influence, spec)
    return figure


def _leverage(leverage: Any, influence: Influence, spec: Specification) -> None:
    standardised = influence.resid_studentized
    leverage.plot(influence.hat_matrix_diag, standardised, **_dots(len(standardised)))
    leverage.axhline(0, **_GUIDE)
    leverage.set(title="Leverage", xlabel="Leverage", ylabel="Standardised residual")
    leverage.margins(y=0.1)
    leverage.set_xlim(0, 1.15 * influence.hat_matrix_diag.max() or 1.0)  # they can all be equal
    is_costly = spec.design.covariance.correlation is not None  # for Cook's distance
    sizes = np.abs(standardised) if is_costly else influence.cooks_distance[0]
    for row in np.argsort(-np.nan_to_num(sizes))[:3]:
        place = influence.hat_matrix_diag[row], standardised[row]
        label = text(spec.matrices.index[row])
        leverage.annotate(label, place, (3, 3), textcoords="offset points", fontsize="small")


def _trend(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return means within bins of about equal counts; equal x stay together."""
    if not len(x):
        return x, y
    edges = np.quantile(x, np.linspace(0, 1, int(np.clip(len(x) // 25, 4, 20)), endpoint=False))
    bins = np.unique(np.searchsorted(edges, x, side="right"), return_inverse=True)[1]
    return np.bincount(bins, x) / np.bincount(bins), np.bincount(bins, y) / np.bincount(bins)


def rootogram(table: pd.DataFrame, ax: Any) -> Any:
    """Hang the roots of the observed frequencies from those of the expected (Tukey 1977)."""
    figure, (panel,) = panels(ax, 1)
    counts, (observed, expected, lower, upper) = table.index.to_numpy(), np.sqrt(table.to_numpy().T)
    width = counts[1] - counts[0] if len(counts) > 1 else 1.0
    panel.bar(counts, observed, 0.85 * width, expected - observed, color="0.75", label="Observed")
    panel.plot(counts, expected, "o-", markersize=3, color="C3", label="Expected")
    band = {"step": "mid", "alpha": 0.25, "linewidth": 0, "label": "95% of simulations"}
    panel.fill_between(counts, expected - upper, expected - lower, **band)
    panel.axhline(0, **_GUIDE)
    panel.use_sticky_edges = False
    panel.xaxis.get_major_locator().set_params(integer=True)
    panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    panel.set(
        xlabel=f"{text(table.index.name)} (the last bar has all higher counts)", ylabel="√frequency"
    )
    return figure


def variogram(table: pd.DataFrame, ax: Any) -> Any:
    """Plot a variogram, with larger dots for more pairs."""
    figure, (panel,) = panels(ax, 1)
    distances, sizes = (
        table.index.to_numpy(),
        8 + 50 * (table["pairs"] / table["pairs"].max()) ** 0.5,
    )
    panel.scatter(distances, table["residuals"], sizes, label="Residuals", zorder=3)
    if "model" in table:
        panel.plot(distances, table["model"].to_numpy(), label="Fitted structure")
        panel.scatter(distances, table["whitened"], sizes, "C1", marker="x", label="Whitened")
        panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    panel.axhline(1, **_GUIDE)
    along = f" in {text(table.index.name)}" if table.index.name else ""
    panel.set(xlabel="Distance" + along, ylabel="Semivariance (1 if independent)")
    panel.set(xlim=(0, None), ylim=(0, 1.05 * panel.get_ylim()[1]))
    return figure


def random_effects(fitted: Fitted, group: str | None, alpha: float, ax: Any) -> Any:
    """Plot the predicted effects in order, with intervals from their prediction errors."""
    spec, effects, reach = fitted.spec, Effects(fitted), normal_quantile(alpha)
    terms = spec.terms if group is None and spec.terms else [spec.chosen_term(group)]
    modes, errors = effects.modes(), effects.prediction_errors()
    named = [len(term.levels) for term in terms if len(term.levels) <= _MOST_NAMED_LEVELS]
    members = [m for term in terms for m in term.members if group in (None, term.name, m.name)]
    shown = [(member.name, effect) for member in members for effect in member.effects]
    figure, axes = panels(ax, len(shown), height=max(3.3, 1 + 0.18 * max(named, default=0)))
    for panel, (name, effect) in zip(axes, shown, strict=True):
        order = np.argsort(modes[name][effect].to_numpy(), kind="stable")
        values, half = (each[name][effect].to_numpy()[order] for each in (modes, errors))
        places, many = np.arange(len(order)), len(order) > _MOST_NAMED_LEVELS
        style = {"linewidth": 0.6 if many else 1.2, "alpha": 0.4, "rasterized": len(order) > 5000}
        panel.hlines(places, values - reach * half, values + reach * half, **style)
        panel.plot(
            values, places, "o", markersize=1.5 if many else 4, rasterized=style["rasterized"]
        )
        panel.axvline(0, **_GUIDE)
        panel.set(xlabel=text(effect), ylabel=text(f"{name}, by rank" if many else name))
        if not many:
            name_ticks(panel.yaxis, modes[name].index[order], fontsize="small")
    return figure


def marginal_means(means: MarginalMeans, ax: Any) -> Any:
    """Plot means with their intervals along one variable, with a line for each of all others."""
    table, (across, scale) = means.table, axis_names(means)
    figure, (panel,) = panels(ax, 1)
    levels = table.index.get_level_values(across)
    others = (
        table.index.droplevel(across) if table.index.nlevels > 1 else pd.Index([""] * len(table))
    )
    (places, ticks), (lines, names) = levels.factorize(), others.factorize()
    gap = 0.3 / len(names)
    if ticks.dtype.kind in "iuf" and len(ticks) > 1:
        places, gap = levels.to_numpy(dtype=float), gap * np.diff(np.sort(ticks)).min() / 2
        if len(ticks) <= 10:
            panel.set_xticks(ticks)
    else:
        long = sum(len(str(each)) for each in ticks) > 50
        name_ticks(panel.xaxis, ticks, rotation=90 if long else 0)
        panel.set_xlim(-0.5, len(ticks) - 0.5)
    handles = []
    for k in range(len(names)):
        own = np.flatnonzero(lines == k)[np.argsort(places[lines == k])]
        x, part = places[own] + gap * (k - (len(names) - 1) / 2), table.iloc[own]
        joined = len(names) > 1 or ticks.dtype.kind in "iuf"
        handles += panel.plot(x, part["emmean"].to_numpy(), "o-" if joined else "o", markersize=5)
        panel.vlines(x, *part[["lower", "upper"]].to_numpy().T, color=handles[-1].get_color())
    if table.index.nlevels > 1:
        legend(panel, handles, names, ", ".join(map(str, others.names)))
    panel.set(xlabel=text(across), ylabel=text(scale))
    return figure


def variances(components: Components, fitted: Fitted, alpha: float, sd: bool, ax: Any) -> Any:
    """Plot each variance, in each of its strata, with its Wald interval."""
    table = components.table()
    limits = intervals.component_intervals(components, fitted, alpha, "wald", sd).to_numpy()
    shown = table["kind"].isin(["variance", "dispersion"]).to_numpy()
    if not shown.any():
        raise ModelError("The model has no variance to plot.")
    table, limits = table[shown], limits[shown]
    values = table["estimate"].to_numpy() ** np.where(sd & (table["kind"] == "variance"), 0.5, 1)
    figure, (panel,) = panels(ax, 1, height=min(max(2.5, 0.8 + 0.25 * len(table)), 11))
    colours = [f"C{k}" for k in pd.factorize(table["group"])[0]]
    panel.hlines(np.arange(len(table)), *limits.T, colors=colours)
    panel.scatter(values, np.arange(len(table)), c=colours, clip_on=False, zorder=3)
    name_ticks(panel.yaxis, table.index)
    panel.set(xlabel="Standard deviation" if sd else "Variance", ylim=(len(table) - 0.5, -0.5))
    # A variance near zero has a vast upper limit, which would flatten all else.
    panel.set_xlim(0, min(panel.get_xlim()[1], 10 * np.nanmax(values, initial=0) or 1.0))
    return figure


def profile(
    components: Components, fitted: Fitted, names: Any, alpha: float, sd: bool, ax: Any
) -> Any:
    """Plot the root of the likelihood-ratio statistic, which is a V where Wald's interval holds."""
    root, fixed = normal_quantile(alpha), fitted.spec.of_part("both").names
    if names is None:
        names = components.labels or fixed
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        check_choice("parameter", name, [*components.labels, *fixed])
    if not 0 < len(names) <= _MOST_PANELS:
        raise ModelError(f"Name between 1 and {_MOST_PANELS} parameters to profile.")
    found = dict(intervals.component_profiles(components, fitted, sd))
    described = {each.label: each for each in components.at(components.estimates)}
    if not set(names) <= set(found):
        found = dict(intervals.fixed_profiles(fitted.of_part("both"))) | found
    curves = [_curve(found[name], root) for name in names]
    figure, axes = panels(ax, len(names))
    for panel, name, (values, roots) in zip(axes, names, curves, strict=True):
        each = described.get(name)
        prefix = _ON_SD_SCALE.get(each.kind, "") if each and sd else ""
        panel.plot(intervals.as_reported(each, values, sd) if each else values, roots)
        panel.axhline(root, **_GUIDE)
        panel.set(xlabel=prefix + text(name), ylabel="√(likelihood ratio)", ylim=(0, 1.35 * root))
    return figure


def _curve(curve: Profile, root: float) -> Floats:
    """Trace a profile to a little beyond an interval's limits, or to the end of its range."""
    sides = []
    for side in (-1, 1):
        end = curve.position_of(1.25 * side * root)
        if end is None:  # so the positions spread out, to come near the end of the range
            sides.append(side * np.concatenate([np.linspace(0.25, 3, 9), [4, 6, 10, 20, 50]]))
        else:
            sides.append(end * np.linspace(0, 1, 11)[1:])
    points = {position: curve.at(position) for position in (0.0, *sides[0], *sides[1])}
    return np.array([points[position] for position in sorted(points)]).T


def history(table: pd.DataFrame, ax: Any) -> Any:
    """Plot the log-likelihood and the variance components by iteration."""
    llf, parts = table.iloc[:, 1].to_numpy(dtype=float), table.iloc[:, 2:]
    has_llf = bool(np.isfinite(llf).any())
    if not has_llf and parts.empty:
        raise ModelError("The fit has neither a likelihood nor variance components to follow.")
    figure, axes = panels(ax, 2 if has_llf and not parts.empty else 1)
    style = {"marker": "o" if len(table) < 40 else "", "markersize": 3.5}
    if has_llf:
        axes[0].plot(llf, **style)
        axes[0].set(ylabel="Log-likelihood")
        axes[0].ticklabel_format(axis="y", useOffset=False)
    if not parts.empty:
        sizes = parts.abs().max().to_numpy()
        lines: Sequence[Any] = axes[-1].plot(parts.to_numpy() / np.where(sizes, sizes, 1), **style)
        legend(axes[-1], list(lines[:10]), parts.columns[:10])
        axes[-1].set(ylabel="Component, over its largest size")
    for panel in axes:
        panel.set(xlabel="Iteration")
        panel.xaxis.get_major_locator().set_params(integer=True)
    return figure
