"""Axes to draw on, and text that is drawn as it is."""

import math
from typing import Any

import numpy as np

from glmmx.exceptions import ModelError

_PANEL = 4.2, 3.3  # inches
_MOST_TICKS = 40


def panels(ax: Any, count: int, *, height: float = _PANEL[1], columns: int | None = None) -> Any:
    """Return the figure and a list of axes: new ones, those given, or one given, divided up."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    columns = min(count, columns or (2 if count == 4 else 3))
    rows = math.ceil(count / columns)
    if ax is None:
        size = max(_PANEL[0] * columns, 5.5), height * rows + (0.5 if count == 1 else 0)
        figure = plt.figure(figsize=size, layout="constrained")
        return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    given = list(np.ravel(np.array(ax, dtype=object)))
    if not given or not all(isinstance(each, plt.Axes) for each in given):
        raise ModelError(f"ax must be matplotlib axes, not a {type(ax).__name__}.")
    figure = given[0].figure
    if len(given) == 1 < count and given[0].get_subplotspec() is not None:
        grid = given[0].get_subplotspec().subgridspec(rows, columns)
        given[0].set_axis_off()
        given = [figure.add_subplot(grid[k]) for k in range(count)]
    if len(given) < count:
        raise ModelError(f"This plot has {count} panels: pass that many axes, or one subplot.")
    return figure.figure, given[:count]  # the top figure, if the axes are in a subfigure


def text(label: Any) -> str:
    """Keep matplotlib from reading a label as mathematics."""
    parts = label if isinstance(label, tuple) else (label,)
    joined = ", ".join(f"{each:.6g}" if isinstance(each, float) else str(each) for each in parts)
    return joined.replace("$", r"\$")


def name_ticks(axis: Any, labels: Any, **style: Any) -> None:
    """Put labels at 0, 1, ...; of very many, only some."""
    places = np.arange(0, len(labels), math.ceil(len(labels) / _MOST_TICKS))
    axis.set_ticks(places, [text(labels[k]) for k in places], **style)


def legend(ax: Any, handles: list[Any], labels: Any, title: str | None = None) -> None:
    """Add a legend that also shows labels with a leading underscore."""
    box = ax.legend(handles, ["-"] * len(handles), title=title and text(title), fontsize="small")
    for entry, label in zip(box.get_texts(), labels, strict=True):
        entry.set_text(text(label))
