"""Plots of the likelihood: its profiles, and the climb to its maximum."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import check_choice
from glmmx._typing import Floats
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances import intervals
from glmmx.analysis.variances.components import Components
from glmmx.exceptions import ModelError
from glmmx.inference.profile import Profile
from glmmx.inference.wald import normal_quantile
from glmmx.reporting.plots.axes import GUIDE, legend, panels, wrapped

_MOST_PANELS = 24
_ON_SD_SCALE = {"variance": "SD of ", "covariance": "Correlation of "}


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
        panel.locator_params(axis="x", nbins=5)
        panel.axhline(root, **GUIDE)
        panel.set(
            xlabel=wrapped(prefix + name), ylabel="√(likelihood ratio)", ylim=(0, 1.35 * root)
        )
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
