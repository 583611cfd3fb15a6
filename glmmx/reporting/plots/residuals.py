"""Plots that check a model against its residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.nonparametric.smoothers_lowess import lowess

from glmmx._typing import Floats
from glmmx.analysis.diagnostics.envelope import COVERAGE, envelope
from glmmx.analysis.diagnostics.goodness import quantile_residuals
from glmmx.analysis.diagnostics.influence import Influence, residual_deviations
from glmmx.analysis.fitted import Fitted
from glmmx.postestimation.observations import has_distribution
from glmmx.reporting.plots.axes import GUIDE, dots, legend, panels, text, wrapped
from glmmx.specification import Specification
from glmmx.specification.stacking import Stacking

_FEW_PLACES = 12  # distinct fitted values, whose means say more than a smoother
_MOST_SMOOTHED = 20_000  # rows; of more, an even sample gives the same trend
_ROUNDING = 1e-9  # relative; fitted values closer than this are the same
_N_LABELLED = 3


def diagnostics(fitted: Fitted, seed: Any, ax: Any) -> Any:
    """Plot the residuals: against the predictor, the normal, in size, and against any leverage."""
    spec, deviations = fitted.spec, None
    influence = Influence(fitted) if spec.stacking == Stacking(1) else None
    across = "Fitted value" if spec.problem.is_linear else "Linear predictor"
    if influence and (spec.problem.is_linear or not has_distribution(fitted.fit)):
        errors, name, along = influence.resid_studentized, "Standardised residual", fitted.fit.eta
        deviations = residual_deviations(influence) if spec.problem.is_linear else None
    else:  # these are independent of the fixed part alone
        errors, name = quantile_residuals(fitted, seed), "Quantile residual"
        along = spec.problem.fixed_part(fitted.fit.beta)[: spec.n_rows]
        across = f"Fixed part of {next(iter(spec.stacking.logits), 'the linear predictor')}"
    figure, (level, normal, spread, *rest) = panels(ax, 4 if influence else 3)
    finite = np.isfinite(errors)
    for panel, values in ((level, errors), (spread, np.sqrt(np.abs(errors)))):
        panel.plot(along, values, **dots(len(errors)))
        panel.plot(*_trend(along[finite], values[finite]), color="C3")
    level.axhline(0, **GUIDE)
    level.set(title="Residuals, with their trend", xlabel=wrapped(across), ylabel=name)
    spread.set(title="Spread, with its trend", xlabel=wrapped(across), ylabel=f"√|{name.lower()}|")
    ordered = np.sort(errors[finite])
    expected = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    normal.plot(expected, ordered, **dots(len(errors)))
    normal.axline((0, 0), slope=1, **GUIDE)
    normal.set(title="Normal quantiles", xlabel="Quantile of the standard normal", ylabel=name)
    if finite.any() and has_distribution(fitted.fit):
        ranks, lower, upper = envelope(fitted, finite, seed, deviations)
        normal.fill_between(expected[ranks], lower, upper, color="0.85", linewidth=0, zorder=-1)
        normal.set_title(f"Normal quantiles, with a {COVERAGE:.0%} envelope")
    if influence:
        _leverage(rest[0], influence, spec)
    return figure


def _trend(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return a local linear smoother; or if x has few values, the mean at each."""
    if not len(x):
        return x, y
    order = np.argsort(x, kind="stable")[:: -(-len(x) // _MOST_SMOOTHED)]
    x, y = x[order], y[order]
    places = np.cumsum(np.diff(x, prepend=x[0]) > _ROUNDING * np.abs(x).max())
    counts = np.bincount(places)
    if len(counts) <= _FEW_PLACES:
        return np.bincount(places, x) / counts, np.bincount(places, y) / counts
    grid, share = np.linspace(x[0], x[-1], 80), min(0.6 + counts.max() / len(x), 1.0)
    return grid, lowess(y, x, frac=share, it=0, xvals=grid, is_sorted=True)


def _leverage(panel: Any, influence: Influence, spec: Specification) -> None:
    leverage, errors = influence.hat_matrix_diag, influence.resid_studentized
    panel.plot(leverage, errors, **dots(len(errors)))
    panel.axhline(0, **GUIDE)
    panel.set(
        title="Leverage, with influential rows", xlabel="Leverage", ylabel="Standardised residual"
    )
    panel.margins(y=0.12)
    panel.set_xlim(0, width := 1.15 * leverage.max() or 1.0)  # they can all be equal
    is_costly = spec.design.covariance.correlation is not None  # for Cook's distance
    sizes = np.abs(errors) if is_costly else influence.cooks_distance[0]
    rows = np.argsort(-np.nan_to_num(sizes))[:_N_LABELLED]
    rows, line = rows[np.isfinite(errors[rows])], 0.07 * np.ptp(panel.get_ylim())
    height = np.inf
    for row in rows[np.argsort(-errors[rows])]:  # from the top, each at least a line lower
        height, side = min(errors[row], height - line), 1 if leverage[row] < width / 2 else -1
        panel.annotate(
            text(spec.matrices.index[row]),
            (leverage[row], errors[row]),
            (leverage[row] + side * width / 20, height),
            ha="left" if side > 0 else "right",
            va="center",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "linewidth": 0.5, "color": "0.5"},
        )


def rootogram(table: pd.DataFrame, ax: Any) -> Any:
    """Hang the roots of the observed frequencies from those of the expected (Tukey 1977)."""
    figure, (panel,) = panels(ax, 1)
    counts, (observed, expected, lower, upper) = table.index.to_numpy(), np.sqrt(table.to_numpy().T)
    width = counts[1] - counts[0] if len(counts) > 1 else 1.0
    panel.bar(counts, observed, 0.85 * width, expected - observed, color="0.75", label="Observed")
    panel.plot(counts, expected, "o-", markersize=3, color="C3", label="Expected")
    band = {"step": "mid", "alpha": 0.25, "linewidth": 0, "label": "95% of simulations"}
    panel.fill_between(counts, expected - upper, expected - lower, **band)
    panel.axhline(0, **GUIDE)
    panel.use_sticky_edges = False
    panel.xaxis.get_major_locator().set_params(integer=True)
    legend(panel, *panel.get_legend_handles_labels())
    panel.set(
        xlabel=wrapped(f"{table.index.name} (the last bar has all higher counts)", 60),
        ylabel="√frequency",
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
        legend(panel, *panel.get_legend_handles_labels())
    panel.axhline(1, **GUIDE)
    along = f" in {text(table.index.name)}" if table.index.name else ""
    panel.set(xlabel="Distance" + along, ylabel="Semivariance (1 if independent)")
    panel.set(xlim=(0, None), ylim=(0, 1.05 * panel.get_ylim()[1]))
    return figure
