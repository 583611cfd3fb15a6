"""Every residual structure as an N × N matrix, made from the values that a fit reports.

A new structure needs a line in `STRUCTURES`, and then takes the tests of test_every_structure.py.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.tsa.arima_process import arma_acf

import glmmx
from dense_variance import PARENTS, A, Case, by_stratum, same, scaled, serial
from glmmx.exceptions import SingularFitWarning

VISITS = ["start", "early", "mid", "late", "end"]  # not in alphabetical order


def _frame():
    """Shuffled rows with holes: series g over five visits, which are also four fields of plots."""
    rng = np.random.default_rng(5)
    g, t = np.divmod(np.arange(200), 5)
    columns = {
        "g": g,
        "t": t,
        "visit": pd.Categorical.from_codes(t, VISITS, ordered=True),
        "clock": t + rng.uniform(0, 0.8, 200),
        "field": g // 10,
        "row": g % 10,
        "arm": np.where(g < 20, "a", "b"),
        "h": rng.integers(0, 7, 200),
        "id": rng.integers(16, 41, 200),
        "s": rng.choice(list("uv"), 200),
        "x": rng.normal(size=200),
        "w": rng.uniform(0.5, 2, 200),
    }
    return pd.DataFrame(columns).iloc[rng.permutation(200)[:176]]


D = _frame()
T, ROW, EYE = D["t"].to_numpy(), D["row"].to_numpy(), np.eye(len(D))
LAG, SERIES, FIELD = np.abs(T[:, None] - T), same(D["g"]), same(D["field"])
DISTANCE = np.hypot(ROW[:, None] - ROW, LAG)
KNOWN = scaled(np.exp(D["x"].to_numpy() / 2), (serial(0.5, T, D["g"]) + EYE) / 2)


class Written(NamedTuple):
    """A structure; its matrix as a function of a reader of labels; and values to draw from."""

    structure: object
    matrix: Callable
    truth: dict


def _unstructured(v):
    names = [
        [VISITS[min(a, b)] + f", {VISITS[max(a, b)]}" * (a != b) for a in range(5)]
        for b in range(5)
    ]
    return SERIES * np.array([[v(f"Residual: {n}") for n in row] for row in names])[T][:, T]


def _toeplitz(v):
    return SERIES * np.array([1, *(v(f"rho: lag {k}") for k in range(1, 5))])[LAG]


def _antedependence(v):
    steps = [v(f"rho: {a}, {b}") for a, b in pairwise(VISITS)]
    table = [[np.prod(steps[min(a, b) : max(a, b)]) for a in range(5)] for b in range(5)]
    return SERIES * np.array(table)[T][:, T]


def _arma(v):
    moving = [1, v("theta: lag 1")]
    return SERIES * arma_acf([1, -v("phi: lag 1")], moving, 5)[LAG]


def _grid(v):
    return serial(v("rho: row"), ROW, D["field"]) * v("rho: t") ** LAG


def _with_nugget(field):
    return lambda v: (1 - v("nugget")) * field(v) + v("nugget") * EYE


def _spatial(kernel, function, nugget=False):
    def field(v):
        return FIELD * function(DISTANCE / v("range"))

    return Written(
        glmmx.Spatial(["row", "t"], "field", kernel, nugget),
        _with_nugget(field) if nugget else field,
        {"range": 4.0 if kernel == "spherical" else 1.5, "nugget": 0.2},
    )


_FREE = scaled(np.arange(1.0, 6), linalg.toeplitz([1, 0.5, 0.1, 0.3, 0.2]))
STRUCTURES = {
    "Unstructured": Written(
        glmmx.Unstructured("visit", "g"),
        _unstructured,
        {
            f"Residual: {VISITS[a]}" + f", {VISITS[b]}" * int(a != b): _FREE[a, b]
            for a, b in zip(*np.triu_indices(5), strict=True)
        },
    ),
    "CompoundSymmetry": Written(
        glmmx.CompoundSymmetry("g"), lambda v: EYE + v("rho") * (SERIES - EYE), {"rho": -0.12}
    ),
    "Toeplitz": Written(
        glmmx.Toeplitz("visit", "g"),
        _toeplitz,
        {f"rho: lag {k}": rho for k, rho in enumerate([0.4, 0.1, 0.3, 0.1], 1)},
    ),
    "Antedependence": Written(
        glmmx.Antedependence("visit", "g"),
        _antedependence,
        {f"rho: {VISITS[k]}, {VISITS[k + 1]}": r for k, r in enumerate([0.6, -0.4, 0.3, 0.7])},
    ),
    "AR1": Written(glmmx.AR1("visit", "g"), lambda v: serial(v("rho"), T, D["g"]), {"rho": -0.5}),
    "CAR1": Written(
        glmmx.CAR1("clock", "g"), lambda v: serial(v("rho"), D["clock"], D["g"]), {"rho": 0.6}
    ),
    "ARMA": Written(glmmx.ARMA("t", "g", 1, 1), _arma, {"phi: lag 1": 0.5, "theta: lag 1": 0.3}),
    "AR1xAR1": Written(
        glmmx.AR1xAR1("row", "t", "field"), _grid, {"rho: row": 0.6, "rho: t": -0.4}
    ),
    "AR1xAR1 nugget": Written(
        glmmx.AR1xAR1("row", "t", "field", nugget=True),
        _with_nugget(_grid),
        {"rho: row": 0.8, "rho: t": 0.6, "nugget": 0.25},
    ),
    "exponential": _spatial("exponential", lambda x: np.exp(-x)),
    "gaussian": _spatial("gaussian", lambda x: np.exp(-x * x), nugget=True),
    "spherical": _spatial("spherical", lambda x: (x < 1) * (1 - 1.5 * x + x**3 / 2)),
    "matern32": _spatial("matern32", lambda x: (1 + x * 3**0.5) / np.exp(x * 3**0.5)),
    "matern52": _spatial(
        "matern52", lambda x: (1 + x * 5**0.5 + x * x * 5 / 3) / np.exp(x * 5**0.5), nugget=True
    ),
    "KnownCovariance": Written(
        glmmx.KnownCovariance(pd.DataFrame(KNOWN, D.index, D.index)), lambda v: KNOWN, {}
    ),
}
SETTINGS = ["alone", "crossed", "pedigree", "by"]
RELATED, CROSSED = A.loc[D["id"], D["id"]].to_numpy(), same(D["h"])


@cache
def case(name, setting):
    """Return a structure alone; with a term, weights and scale_formula; a pedigree; or by arm."""
    structure, matrix, truth = STRUCTURES[name]
    is_free, true = name == "Unstructured", matrix(truth.__getitem__)

    def residual(v, suffix=""):
        own = matrix(lambda label: v[label + suffix])
        return own if is_free else v["Residual" + suffix] * own

    def crossed(v):
        weights = 1 / D["w"].to_numpy()
        if is_free:
            ratio = by_stratum(v, "Residual: start", D["s"]) / v["Residual: start [s=u]"]
            return v["h"] * CROSSED + scaled(ratio * weights, residual(v, " [s=u]"))
        sizes = by_stratum(v, "Residual", D["s"]) * weights
        return v["h"] * CROSSED + scaled(sizes, matrix(v.__getitem__))

    def by_arm(v):
        rows = {arm: (D["arm"] == arm).to_numpy() for arm in "ab"}
        return sum(np.outer(own, own) * residual(v, f" [arm={a}]") for a, own in rows.items())

    options = {"correlation": structure}
    if setting == "crossed":
        truth = 2 * CROSSED + scaled((1 + (D["s"] == "u")).to_numpy() / D["w"].to_numpy(), true)
        options |= {"weights": "w", "scale_formula": "~ s"}
        return Case("x + arm", "(1|h)", crossed, truth, D, options)
    if setting == "pedigree":
        options["relmat"] = {"id": glmmx.Pedigree(PARENTS)}
        variance = lambda v: v["id"] * RELATED + residual(v)  # noqa: E731
        return Case("x + arm", "(1|id)", variance, RELATED / 2 + true, D, options)
    if setting == "by":
        truth = scaled(1.0 + (D["arm"] == "b").to_numpy(), true)
        return Case("x + arm", "", by_arm, truth, D, {"correlation": replace(structure, by="arm")})
    return Case("x + arm", "", residual, true, D, options)


@cache
def fitted(name, setting, reml=True):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SingularFitWarning)
        return case(name, setting).model.fit(reml=reml)
