"""Estimates with their intervals, one below the other."""

from typing import Any

import numpy as np
import pandas as pd

from glmmx.analysis import coefficients
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.response_scale import exponentiated
from glmmx.analysis.variances import intervals
from glmmx.analysis.variances.components import Components
from glmmx.analysis.variances.effects import Effects
from glmmx.exceptions import ModelError
from glmmx.inference.wald import normal_quantile
from glmmx.reporting.plots.axes import (
    GUIDE,
    MOST_TICKS,
    MOST_VECTORS,
    name_ticks,
    panels,
    rows_of_panels,
    text,
    wrapped,
)
from glmmx.reporting.summary import listed

_LINE = 0.2  # inches, for each label
_MOST_ABREAST = 4  # panels in a row
_MOST_NAMED = 150  # coefficients or variances


def _height(count: int) -> float:
    return max(2.0, 0.9 + _LINE * min(count, _MOST_NAMED))


def _with_interval(alpha: float) -> str:
    return f"with its {100 - 100 * alpha:g}% interval"


def random_effects(fitted: Fitted, group: str | None, alpha: float, ax: Any) -> Any:
    """Plot the predicted effects in order, with intervals from their prediction errors."""
    spec, effects, reach = fitted.spec, Effects(fitted), normal_quantile(alpha)
    terms = spec.terms if group is None and spec.terms else [spec.chosen_term(group)]
    modes, errors = effects.modes(), effects.prediction_errors()
    members = [m for term in terms for m in term.members if group in (None, term.name, m.name)]
    rows = [
        (each.name, each.effects[start : start + _MOST_ABREAST])
        for each in members
        for start in range(0, len(each.effects), _MOST_ABREAST)
    ]
    heights = [_height(n) if (n := len(modes[name])) <= MOST_TICKS else 3.0 for name, _ in rows]
    figure, axes = rows_of_panels(ax, [len(own) for _, own in rows], heights)
    shown = ((name, effect) for name, own in rows for effect in own)
    for panel, (name, effect) in zip(axes, shown, strict=True):
        order = np.argsort(modes[name][effect].to_numpy(), kind="stable")
        values, half = (each[name][effect].to_numpy()[order] for each in (modes, errors))
        places, many = np.arange(len(order)), len(order) > MOST_TICKS
        style = {
            "linewidth": 0.6 if many else 1.2,
            "alpha": 0.4,
            "rasterized": len(order) > MOST_VECTORS,
        }
        panel.hlines(places, values - reach * half, values + reach * half, **style)
        panel.plot(
            values, places, "o", markersize=1.5 if many else 4, rasterized=style["rasterized"]
        )
        panel.axvline(0, **GUIDE)
        panel.set_title(text(f"Random effects of {name}"), fontsize="medium")
        panel.locator_params(axis="x", nbins=5)
        panel.set(
            xlabel=wrapped(f"{effect}, {_with_interval(alpha)}", 40),
            ylabel=text(f"{name}, by rank" if many else name),
        )
        if not many:
            name_ticks(panel.yaxis, modes[name].index[order], fontsize="small")
            panel.set_ylim(-0.7, len(order) - 0.3)
    return figure


def forest(
    fitted: Fitted, ddf: str | None, alpha: float, exponentiate: bool, intercept: bool, ax: Any
) -> Any:
    """Plot the coefficients, other than those of a wide term."""
    spec = fitted.spec
    table = coefficients.table(fitted, ddf, alpha, listed(spec))
    table = coefficients.as_ratios(fitted, table) if exponentiate else table
    baselines = ["Intercept", "zero(Intercept)", *spec.stacking.logits]
    baselines += [f"trait[{name}]" for name in spec.traits]
    table = table if intercept else table[~table.index.isin(baselines)]
    if table.empty:
        raise ModelError("The model has no coefficient to plot but the intercept, or a wide term.")
    figure, (panel,) = panels(ax, 1, height=_height(len(table)) - 0.4)
    places, known = np.arange(len(table)), table["se"].notna()
    panel.hlines(places, table["lower"], table["upper"])
    panel.plot(table["coef"].where(known).to_numpy(), places, "o", markersize=5)
    panel.axvline(float(exponentiate), **GUIDE)
    labels = [name + " (no error)" * (not own) for name, own in known.items()]
    name_ticks(panel.yaxis, labels, _MOST_NAMED)
    link = "logit" if spec.part == "zero" else spec.family.link.name
    name = "Coefficient" + f" on the {link} scale" * (link != "identity" and spec.part != "both")
    if exponentiate:
        name = exponentiated(spec)[0]
        _log_scale(panel)
    panel.set(xlabel=wrapped(f"{name}, {_with_interval(alpha)}"), ylim=(len(table) - 0.5, -0.5))
    return figure


def _log_scale(panel: Any) -> None:
    """Give the x axis a log scale, with a few plain numbers."""
    from matplotlib import ticker

    panel.set_xscale("log")
    decades = np.ptp(np.log10(panel.get_xlim()))
    steps = (1.0, 2.0, 5.0) if decades < 2.5 else (1.0,)
    is_short = decades < 0.8
    panel.xaxis.set_major_locator(
        ticker.MaxNLocator(5) if is_short else ticker.LogLocator(subs=steps)
    )
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_locator(ticker.NullLocator())


def variances(components: Components, fitted: Fitted, alpha: float, sd: bool, ax: Any) -> Any:
    """Plot each variance, in each of its strata, with its Wald interval."""
    table = components.table()
    limits = intervals.component_intervals(components, fitted, alpha, "wald", sd).to_numpy()
    shown = table["kind"].isin(["variance", "dispersion"]).to_numpy()
    if not shown.any():
        raise ModelError("The model has no variance to plot.")
    table, limits = table[shown], limits[shown]
    values = table["estimate"].to_numpy() ** np.where(sd & (table["kind"] == "variance"), 0.5, 1)
    figure, (panel,) = panels(ax, 1, height=_height(len(table)))
    colours = [f"C{k}" for k in pd.factorize(table["group"])[0]]
    panel.hlines(np.arange(len(table)), *limits.T, colors=colours)
    panel.scatter(values, np.arange(len(table)), c=colours, clip_on=False, zorder=3)
    name_ticks(panel.yaxis, table.index, _MOST_NAMED)
    name = "Standard deviation" if sd else "Variance"
    panel.set(xlabel=f"{name}, {_with_interval(alpha)}", ylim=(len(table) - 0.5, -0.5))
    # A variance near zero has a vast upper limit, which would flatten all else.
    panel.set_xlim(0, min(panel.get_xlim()[1], 10 * np.nanmax(values, initial=0) or 1.0))
    return figure
