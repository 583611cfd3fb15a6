"""Means or power, along a factor, a covariate or a sample size."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from glmmx.analysis.means.curve import Curve
from glmmx.analysis.means.marginal_means import MarginalMeans, for_plot, in_formula_order
from glmmx.formula.request import TRAIT
from glmmx.reporting.plots.axes import (
    GUIDE,
    caption,
    colours,
    dots,
    legend,
    name_ticks,
    panels,
    text,
    wrapped,
)


def _lines(index: pd.Index, across: str) -> tuple[Any, pd.Index]:
    """Return the line of each row, and the labels of the lines."""
    if index.nlevels == 1:
        return np.zeros(len(index), dtype=np.intp), pd.Index([""])
    others = index.droplevel(across)
    codes, labels = others.factorize()
    return codes, labels.set_names(others.names)


def _add_key(panel: Any, handles: list[Any], labels: pd.Index) -> None:
    if labels.names != [None]:
        legend(panel, handles, labels, ", ".join(map(str, labels.names)))


def _by_trait(ax: Any, table: pd.DataFrame, traits: tuple[str, ...], across: str) -> Iterator[Any]:
    """Yield a panel with its trait and its rows, since traits have units of their own."""
    if not traits or across == TRAIT:
        yield panels(ax, 1)[1][0], None, table
        return
    names = table.index.unique(TRAIT)
    for panel, name in zip(panels(ax, len(names))[1], names, strict=True):
        yield panel, name, table.xs(name, level=TRAIT)


def marginal_means(means: MarginalMeans, traits: tuple[str, ...], ax: Any) -> Any:
    """Plot means with their intervals along one variable, with a line for each of all others."""
    (across, quantity, notes), axes = for_plot(means), []
    for panel, trait, table in _by_trait(ax, in_formula_order(means), traits, across):
        key = _points(panel, table, across)
        panel.set(xlabel=wrapped(across), ylabel=wrapped(trait or quantity, 36))
        axes.append(panel)
    _add_key(axes[-1], *key)
    caption(axes[0], notes)
    return axes[0].figure.figure


def _points(panel: Any, table: pd.DataFrame, across: str) -> tuple[list[Any], pd.Index]:
    """Draw a table's first column with ``lower`` and ``upper``, and return the key to its lines."""
    levels = table.index.get_level_values(across)
    (places, ticks), (lines, names) = levels.factorize(), _lines(table.index, across)
    gap, is_number = 0.3 / len(names), ticks.dtype.kind in "iuf"
    if is_number and len(ticks) > 1:
        steps = np.diff(np.sort(ticks))
        places, gap = levels.to_numpy(dtype=float), gap * steps.min() / 2
        if steps.min() > steps.sum() / 12:  # so that the labels have room
            panel.set_xticks(ticks)
    else:
        name_ticks(panel.xaxis, ticks)
        panel.set_xlim(-0.5, len(ticks) - 0.5)
    handles = []
    for k, colour in enumerate(colours(len(names))):
        own = np.flatnonzero(lines == k)[np.argsort(places[lines == k])]
        x, part = places[own] + gap * (k - (len(names) - 1) / 2), table.iloc[own]
        style = "o-" if len(names) > 1 or is_number else "o"
        handles += panel.plot(x, part.iloc[:, 0].to_numpy(), style, markersize=5, color=colour)
        panel.vlines(x, *part[["lower", "upper"]].to_numpy().T, color=colour)
    return handles, names


def effect(curve: Curve, traits: tuple[str, ...], ax: Any, *, with_data: bool) -> Any:
    """Plot curves with their ribbons, over the data."""
    (across, quantity, notes), axes = for_plot(curve.means), []
    for panel, trait, table in _by_trait(ax, curve.means.table, traits, across):
        (lines, names), handles = _lines(table.index, across), []
        palette = colours(len(names))
        for k, colour in enumerate(palette):
            part = table[lines == k].sort_index(level=across)
            x = part.index.get_level_values(across).to_numpy(dtype=float)
            handles += panel.plot(x, part["emmean"].to_numpy(), color=colour, zorder=3)
            panel.fill_between(
                x, part["lower"], part["upper"], color=colour, alpha=0.2, linewidth=0
            )
        if with_data and len(curve.data):
            data = curve.data if trait is None else curve.data.xs(trait, level=TRAIT)
            _scatter(panel, data, across, names, palette)
        panel.set(xlabel=wrapped(across), ylabel=wrapped(trait or quantity, 36))
        axes.append(panel)
    _add_key(axes[-1], handles, names)
    caption(axes[0], notes + ["Dots are the raw data."] * (with_data and bool(len(curve.data))))
    return axes[0].figure.figure


def _scatter(panel: Any, data: pd.Series, across: str, names: pd.Index, palette: list[Any]) -> None:
    """Give each row the colour of its line; grey if it has none."""
    x, lines = data.index.get_level_values(across).to_numpy(dtype=float), np.full(len(data), -1)
    if data.index.nlevels == names.nlevels + 1:
        lines = names.get_indexer(data.index.droplevel(across))
    for k in np.unique(lines):
        style = dots(len(data)) | {"color": palette[k] if k >= 0 else "0.45", "alpha": 0.35}
        panel.plot(x[lines == k], data.to_numpy()[lines == k], zorder=1, **style)


def power(table: pd.DataFrame, target: float | None, ax: Any) -> Any:
    """Plot each test's power with its Monte Carlo interval, along any sizes."""
    figure, (panel,) = panels(ax, 1)
    across = table.index.names[-1]
    _add_key(panel, *_points(panel, table, across))
    if target is not None:
        panel.axhline(target, **GUIDE)
    name = {"test": "Test", "size": "Size"}.get(across, f"Number of levels of {across}")
    panel.set(xlabel=text(name), ylabel="Power, with its 95% interval", ylim=(0, 1.02))
    return figure
