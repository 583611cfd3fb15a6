"""Checks of the family, against responses that are simulated from the fit.

Each response is drawn at its own draw of the effects given the data, and the data are judged at
that same draw (Gelman, Meng and Stern 1996). New effects would add their variance to every
statistic, and hide a fault of the family.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmx._typing import Floats
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.resampling import responses
from glmmx.exceptions import ModelError
from glmmx.families import CATEGORICAL
from glmmx.postestimation.parallel import check_count, root_seed, stream
from glmmx.postestimation.residuals import drawn_predictor

_MOST_BARS = 60  # of a rootogram; more would be too thin to see
_BAND = 0.95  # share of the simulations that its band holds


def _replicates(fitted: Fitted, n: int, seed: Any) -> Iterator[tuple[Floats, Floats]]:
    """Yield η and a response."""
    simulator, seed = responses.simulator_of(fitted), root_seed(seed)
    for number in range(check_count(n)):
        rng = stream(seed, number)
        eta = drawn_predictor(fitted.fit, rng)
        yield eta, simulator.response(eta, rng)


class _Extremes:
    """For each row, which response is beyond all others; −1 if two share that place."""

    def __init__(self, y: Floats) -> None:
        self._ends, self._owners = np.array([y, -y]), np.zeros((2, len(y)), dtype=np.intp)
        self._count = 1

    def add(self, y: Floats) -> None:
        signed = np.array([y, -y])
        self._owners[signed == self._ends] = -1
        self._owners[signed > self._ends] = self._count
        self._ends, self._count = np.maximum(self._ends, signed), self._count + 1

    def counts(self) -> Floats:
        """Return the number of such rows in each response, of which the data are the first."""
        return np.bincount(self._owners[self._owners >= 0], minlength=self._count).astype(float)


def checks(fitted: Fitted, n: int, seed: Any) -> pd.DataFrame:
    """Return ``observed expected ratio pvalue`` for each check that the family has."""
    fitted = responses.as_records(fitted)
    family, given, rows = fitted.spec.family, fitted.fit.given, {}
    extremes, zeros, squares = _Extremes(given.y), [], []
    for eta, y in _replicates(fitted, n, seed):
        variance = np.maximum(family.variance(given, eta), np.finfo(float).tiny)
        errors = family.errors(given, eta), family.errors(replace(given, y=y), eta)
        squares.append([(each**2 / variance).sum() / len(y) for each in errors])
        zeros.append((y == 0).sum())
        extremes.add(y)
    is_number = family.response_kind not in CATEGORICAL
    if is_number and family.mean_range[0] == 0 and not family.outside_support(np.zeros(1))[0]:
        rows["zeros"] = _compare(np.sum(given.y == 0), np.array(zeros), sides=2)
    if np.isfinite(squares).all():  # the heaviest tails have no variance
        rows["dispersion"] = _compare(*np.transpose(squares), sides=2)
    if is_number:
        own, *others = extremes.counts()
        rows["outliers"] = _compare(own, np.array(others), sides=1)
    return pd.DataFrame(
        list(rows.values()), list(rows), ["observed", "expected", "ratio", "pvalue"]
    )


def _compare(observed: Any, simulated: Floats, *, sides: int) -> tuple[float, ...]:
    tails = [np.sum(simulated >= observed), np.sum(simulated <= observed)][:sides]
    pvalue = min(sides * (1 + min(tails)) / (1 + len(simulated)), 1.0)
    return np.mean(observed), simulated.mean(), np.mean(observed) / simulated.mean(), pvalue


def frequencies(fitted: Fitted, n: int, seed: Any) -> pd.DataFrame:
    """Return ``observed expected lower upper`` by count. The last row has all higher counts too."""
    spec = fitted.spec
    if not spec.family.is_discrete or spec.family.response_kind in CATEGORICAL:
        raise ModelError(
            f"A rootogram is for counts, and not for the {spec.family.name} family. Use "
            "plot_diagnostics() or simulation_checks()."
        )
    fitted = responses.as_records(fitted)
    family, given = fitted.spec.family, fitted.fit.given
    trials = given.weights if family.response_kind == "binomial" else 1.0
    counts = np.rint(given.y * trials)
    # Large counts share a bar, but zero never does.
    first, width = family.least_mean, max(np.ceil(np.quantile(counts, 0.99) / _MOST_BARS), 1.0)
    last = int(min(np.ceil((counts.max() - first) / width), _MOST_BARS))

    def tally(y: Floats) -> Floats:
        bars = np.minimum(np.ceil((np.rint(y * trials) - first) / width), last)
        return np.bincount(bars.astype(np.intp), minlength=last + 1).astype(float)

    simulated = np.array([tally(y) for _, y in _replicates(fitted, n, seed)])
    lower, upper = np.quantile(simulated, [(1 - _BAND) / 2, (1 + _BAND) / 2], axis=0)
    columns = {"observed": tally(given.y), "expected": simulated.mean(axis=0)}
    index = pd.Index(first + width * np.arange(last + 1), name=spec.response.name)
    return pd.DataFrame({**columns, "lower": lower, "upper": upper}, index)
