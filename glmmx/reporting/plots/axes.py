"""Axes to draw on, and text that is drawn as it is."""

import math
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from glmmx.exceptions import ModelError

_MANY_DOTS = 2000  # more hide each other, unless they are small and faint
MOST_VECTORS = 5000  # more marks are drawn as pixels, or a PDF would be slow to open
GUIDE = {"color": "0.5", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
WIDTH, HEIGHT = 4.2, 3.3  # inches, of a panel
MOST_TICKS = 40
_LETTER = 0.075  # inches, of a label
_MOST_KEYS, _KEYS_A_COLUMN = 36, 12  # in a legend; more would tell nobody which line is which
_OWN = "glmmx"  # marks a figure that may be resized


def panels(ax: Any, count: int, *, height: float = HEIGHT) -> Any:
    """Return the figure and a list of axes: new ones, those given, or one given, divided up."""
    columns = min(count, 2 if count == 4 else 3)
    counts = [min(columns, count - start) for start in range(0, count, columns)]
    return rows_of_panels(ax, counts, [height + 0.5 * (count == 1)] * len(counts))


def rows_of_panels(ax: Any, counts: Sequence[int], heights: Sequence[float]) -> Any:
    """Do the same for rows that each have their own number of panels, and their own height."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    shape, places = (
        (len(counts), max(counts)),
        [(i, j) for i, n in enumerate(counts) for j in range(n)],
    )
    figure: Any
    grid: Any
    given: list[Any]
    if ax is None:
        size = max(WIDTH * shape[1], 5.5), sum(heights)
        figure = plt.figure(figsize=size, layout="constrained")
        figure.set_gid(_OWN)
        grid = figure.add_gridspec(*shape, height_ratios=heights)
        given = [figure.add_subplot(grid[place]) for place in places]
    else:
        given = list(np.ravel(np.array(ax, dtype=object)))
        if not given or not all(isinstance(each, plt.Axes) for each in given):
            raise ModelError(f"ax must be matplotlib axes, not a {type(ax).__name__}.")
    if len(given) == 1 < len(places) and given[0].get_subplotspec() is not None:
        grid = given[0].get_subplotspec().subgridspec(*shape, height_ratios=heights)
        given[0].set_axis_off()
        given = [given[0].figure.add_subplot(grid[place]) for place in places]
    if len(given) < len(places):
        raise ModelError(
            f"This plot has {len(places)} panels: pass that many axes, or one subplot."
        )
    figure = given[0].figure.figure  # the top figure, if the axes are in a subfigure
    figure._repr_mimebundle_ = partial(_once, figure)
    return figure, given[: len(places)]


def _once(figure: Any, **unused: Any) -> None:
    """As a notebook shows a figure as the value of a cell, keep it from showing it again after."""
    import matplotlib.pyplot as plt

    if "inline" in plt.get_backend():
        plt.close(figure)


def _grow(ax: Any, width: float = 0.0, height: float = 0.0) -> None:
    """Make room for labels, unless the figure is the user's."""
    if (figure := ax.figure).get_gid() == _OWN:
        figure.set_size_inches(figure.get_size_inches() + np.maximum([width, height], 0))


def dots(count: int) -> dict[str, Any]:
    """Return the style for that many points."""
    size, opacity = (3.5, 0.7) if count < _MANY_DOTS else (1.5, 0.3)
    style = {
        "linestyle": "",
        "marker": "o",
        "markeredgewidth": 0,
        "rasterized": count > MOST_VECTORS,
    }
    return {**style, "markersize": size, "alpha": opacity}


def colours(count: int) -> list[Any]:
    """Return distinct colours: the usual ten, or more along a scale."""
    from matplotlib import colormaps

    if count <= 10:
        return [f"C{k}" for k in range(count)]
    return list(colormaps["turbo"](np.linspace(0.05, 0.95, count)))


def text(label: Any) -> str:
    """Keep matplotlib from reading a label as mathematics."""
    parts = label if isinstance(label, tuple) else (label,)
    joined = ", ".join(f"{each:.6g}" if isinstance(each, float) else str(each) for each in parts)
    return joined.replace("$", r"\$")


def wrapped(label: Any, width: int = 44) -> str:
    """Break a label of an axis into lines that fit a panel."""
    return text(textwrap.fill(str(label), width, break_on_hyphens=False))


def name_ticks(axis: Any, labels: Any, most: int = MOST_TICKS, **style: Any) -> None:
    """Put labels at 0, 1, ...; of very many, only some. Long ones along the x axis are turned."""
    places = np.arange(0, len(labels), math.ceil(len(labels) / most))
    texts = [text(labels[k]) for k in places]
    length, is_x = _LETTER * max(map(len, texts)), axis.axis_name == "x"
    is_turned = is_x and (length + 0.15) * len(texts) > WIDTH
    axis.set_ticks(places, texts, rotation=90 * is_turned, **style)
    if is_turned:
        _grow(axis.axes, 0.17 * len(texts) - WIDTH, length - 0.3)
    elif not is_x and axis.axes is axis.axes.figure.axes[0]:
        _grow(
            axis.axes,
            (length - 0.6) * axis.axes.get_gridspec().ncols if axis.axes.get_gridspec() else 0,
        )


def legend(ax: Any, handles: Sequence[Any], labels: Any, title: str | None = None) -> None:
    """Add a legend beside the data. It also shows labels with a leading underscore."""
    if len(handles) > _MOST_KEYS:
        return
    texts, columns = list(map(text, labels)), math.ceil(len(handles) / _KEYS_A_COLUMN)
    style = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "fontsize": "small"}
    box = ax.legend(
        handles, ["-"] * len(texts), title=title and text(title), ncols=columns, **style
    )
    for entry, label in zip(box.get_texts(), texts, strict=True):
        entry.set_text(label)
    _grow(ax, max(columns * (0.5 + _LETTER * max(map(len, texts))), _LETTER * len(title or "")))


def caption(ax: Any, notes: Sequence[str]) -> None:
    """Say in small print, above a panel, what it holds fixed."""
    if notes:
        lines = wrapped(" ".join(notes), 75)
        ax.set_title(lines, loc="left", fontsize="x-small", color="0.35")
        _grow(ax, height=0.13 * (1 + lines.count("\n")))
