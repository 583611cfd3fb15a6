"""Heterogeneous, related and autoregressive models, written out as N × N matrices.

Each `Case` builds V from the values that a fit reports, by their labels, so the comparison
covers the reporting too.
"""

import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest

import glmmx
from glmmx.exceptions import SingularFitWarning
from pedigrees import random_pedigree, tabular


def projector(V, X):
    inverse = np.linalg.inv(V)
    weighted = inverse @ X
    return inverse - weighted @ np.linalg.solve(X.T @ weighted, weighted.T)


def gls(y, X, V):
    """The fixed effects and their covariance."""
    weighted = np.linalg.solve(V, X)
    covariance = np.linalg.inv(X.T @ weighted)
    return covariance @ weighted.T @ y, covariance


def loglike(y, X, V, reml):
    beta, covariance = gls(y, X, V)
    rest = y - X @ beta
    total = np.linalg.slogdet(2 * np.pi * V)[1] + rest @ np.linalg.solve(V, rest)
    return -(total - reml * np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


def indicators(column):
    return pd.get_dummies(column).to_numpy(float)


def same(column):
    """One where two rows share a level."""
    codes = pd.factorize(column)[0]
    return 1.0 * (codes[:, None] == codes)


def scaled(variances, matrix):
    deviations = np.sqrt(variances)
    return deviations[:, None] * matrix * deviations


def serial(rho, time, series):
    time = np.asarray(time)
    return same(series) * rho ** np.abs(time[:, None] - time)


def by_stratum(v, name, column):
    """Each row's variance, from the components of its stratum."""
    codes, levels = pd.factorize(column)
    return np.array([v[f"{name} [{column.name}={level}]"] for level in levels])[codes]


def log_linear(v, group, columns):
    """Each row's variance up to a factor, from the slopes for a dict of columns."""
    return np.exp(sum(v[f"{group}: log slope of {n}"] * np.array(x) for n, x in columns.items()))


def averaging(v, group, x):
    """Each row's variance, from the average and the slope for one covariate."""
    shape = log_linear(v, group, {x.name: x})
    return v[f"{group} [average]"] * shape / shape.mean()


def with_slope(v, group, x, suffix=""):
    """The covariance of two rows of one level, under a random intercept and slope."""
    first, both = v[f"{group}: Intercept{suffix}"], v[f"{group}: Intercept, {x.name}{suffix}"]
    Z = np.column_stack([np.ones(len(x)), x])
    return Z @ np.array([[first, both], [both, v[f"{group}: {x.name}{suffix}"]]]) @ Z.T


def derivatives(function, x, steps):
    """Central differences, along the first axis."""
    moves = np.diag(steps)
    return np.array([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in moves])


class Recorder(dict):
    """Components by label, which notes those that are read."""

    def __init__(self, values):
        super().__init__(values)
        self.read = {}

    def __getitem__(self, label):
        return self.read.setdefault(label, super().__getitem__(label))


class Dense:
    """A Gaussian model as a function of the components that ``variance`` reads."""

    def __init__(self, y, X, variance, components, reml):
        self.y, self.X, self.reml, self._variance = np.asarray(y), np.asarray(X), reml, variance
        self.V = variance(recorder := Recorder(components))
        self.labels, self.x = list(recorder.read), np.array(list(recorder.read.values()))
        self.steps = 1e-4 * np.maximum(np.abs(self.x), 0.01)

    def variance(self, x):
        return self._variance(dict(zip(self.labels, x, strict=True)))

    def _parts(self, x):
        V = self.variance(x)
        P = projector(V, self.X)
        slopes = derivatives(self.variance, x, self.steps)
        return P, P if self.reml else np.linalg.inv(V), slopes, slopes @ (P @ self.y)

    def score(self, x):
        P, weight, slopes, variates = self._parts(x)
        return (variates @ P @ self.y - (slopes * weight).sum(axis=(1, 2))) / 2

    def information(self, kind):
        if kind == "observed":
            return -derivatives(self.score, self.x, self.steps)
        P, weight, slopes, variates = self._parts(self.x)
        if kind == "average":
            return variates @ P @ variates.T / 2
        products = weight @ slopes
        return np.einsum("iab,jba->ij", products, products) / 2

    @property
    def llf(self):
        return loglike(self.y, self.X, self.V, self.reml)

    @property
    def gain(self):
        """What a step of Fisher's scoring would add to the log-likelihood."""
        score = self.score(self.x)
        return score @ np.linalg.solve(self.information("expected"), score) / 2


@dataclass(eq=False)
class Case:
    """A model with its data. The response is drawn from ``truth``, unless the data have one."""

    fixed: str
    random: str
    variance: Callable
    truth: np.ndarray | None
    frame: pd.DataFrame
    options: dict = field(default_factory=dict)

    @cached_property
    def data(self):
        if self.truth is None:
            return self.frame
        noise = np.random.default_rng(7).normal(size=len(self.frame))
        return self.frame.assign(y=3 + self.frame["x"] + np.linalg.cholesky(self.truth) @ noise)

    @cached_property
    def X(self):
        return np.asarray(patsy.dmatrix(self.fixed, self.frame))

    @cached_property
    def model(self):
        formula = " + ".join(filter(None, [f"y ~ {self.fixed}", self.random]))
        return glmmx.glmm(formula, self.data, **self.options)

    def dense(self, components, reml):
        return Dense(self.data["y"], self.X, self.variance, components, reml)


def sparingly(grid, step):
    """Parameters of which every ``step``-th runs by default, and the rest with the slow tests."""
    marks = [(), pytest.mark.slow]
    return [pytest.param(*each, marks=marks[k % step > 0]) for k, each in enumerate(grid)]


def quietly(model, *args, **options):
    """Fit, where a boundary is expected."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SingularFitWarning)
        return model.fit(*args, **options)


@cache
def from_r(name):
    return json.loads((Path(__file__).parents[1] / "reference/variances.json").read_text())[name]


def assert_matches_r(result, name):
    expected = from_r(name)
    assert abs(result.llf - expected["llf"]) < 1e-5
    np.testing.assert_allclose(result.params, expected["params"], rtol=1e-4)
    np.testing.assert_allclose(result.bse, expected["bse"], rtol=1e-4)


def trial(n_groups=12, size=7, seed=0):
    """Shuffled, unbalanced rows: groups g, crossed with h, at whole times t with gaps."""
    rng, n = np.random.default_rng(seed), n_groups * size
    times = rng.choice([1, 1, 1, 2, 3], (n_groups, size)).cumsum(axis=1).ravel()
    frame = pd.DataFrame(
        {
            "g": np.repeat(np.arange(n_groups), size),
            "h": rng.integers(0, 7, n),
            "env": rng.choice(list("abc"), n),
            "s": rng.choice(list("uv"), n),
            "x": rng.normal(size=n),
            "w": rng.uniform(0.5, 2, n),
            "t": times,
            "clock": times + rng.uniform(0, 0.9, n),
        }
    )
    return frame.iloc[rng.permutation(n)[: n - 4]]


def parallel_effects():
    """Eight lines whose intercepts and slopes are proportional, with errors that bend them."""
    rng, x = np.random.default_rng(4), np.array([-1.0, 0, 1])
    y = rng.normal(0, 2, (8, 1)) * (2 + x) + rng.normal(0, 0.3, (8, 1)) * [1, -2, 1]
    return pd.DataFrame({"y": y.ravel(), "x": np.tile(x, 8), "g": np.arange(24) // 3})


PARENTS = random_pedigree(40, 12, seed=3)
A = tabular(PARENTS)


def _cases():
    d = trial()
    one, g, h = np.eye(len(d)), same(d["g"]), same(d["h"])
    env, s, x = d["env"], d["s"], d["x"]
    steps = env.map({"a": 1.0, "b": 2.0, "c": 5.0}).to_numpy()
    tilt, slope = np.exp(0.6 * x.to_numpy()), 2 + np.outer(x, x)
    additive = {"env[T.b]": env == "b", "env[T.c]": env == "c", "s[T.v]": s == "v"}

    def residual(v):
        return v["Residual"] * one

    def by_env(v, name, matrix):
        return scaled(by_stratum(v, name, env), matrix)

    def sloped_by_s(v):
        ratio = by_stratum(v, "g: x", s) / v["g: x [s=u]"]
        return scaled(ratio, g * with_slope(v, "g", x, " [s=u]")) + residual(v)

    def ratio_by_clock(v):
        sizes = averaging(v, "Residual", x)
        shape = sizes * log_linear(v, "g", {"clock": d["clock"]})
        return scaled(v["g [average]"] * shape / shape.mean(), g) + np.diag(sizes)

    def constant_ratio(v):
        ratio = v["g [env=a]"] / v["Residual [env=a]"]
        return by_env(v, "Residual", ratio * g + one)

    def case(random, variance, truth, frame=d, fixed="x + env", **options):
        return Case(fixed, random, variance, truth, frame, options)

    ar1, car1 = glmmx.AR1("t", "g"), glmmx.CAR1("clock", "g")
    herd = d.assign(id=np.random.default_rng(1).integers(16, 41, len(d)))
    herd["pe"] = herd["id"]
    related, own = A.loc[herd["id"], herd["id"]].to_numpy(), same(herd["id"])
    pedigree = {"id": glmmx.Pedigree(PARENTS)}
    markers = np.random.default_rng(2).integers(0, 3, (40, 9))
    markers = markers - markers.mean(axis=0)
    G = pd.DataFrame(markers @ markers.T / 6, A.index, A.index)
    genomic = G.loc[herd["id"], herd["id"]].to_numpy()
    wide = trial(25, 9).assign(herd=lambda f: np.arange(len(f)) % 105)
    wide_g = same(wide["g"])
    return {
        "re_scale factor": case(
            "(1|g)",
            lambda v: by_env(v, "g", g) + residual(v),
            scaled(steps, g) + one / 2,
            re_scale={"g": "~ env"},
        ),
        "re_scale continuous": case(
            "(1|g)",
            lambda v: scaled(averaging(v, "g", x), g) + residual(v),
            scaled(2 * tilt, g) + one,
            re_scale={"g": "~ x"},
        ),
        "re_scale additive": case(
            "(1|g)",
            lambda v: scaled(v["g [env=a, s=u]"] * log_linear(v, "g", additive), g) + residual(v),
            scaled(steps, g) + one / 2,
            re_scale={"g": "~ env + s"},
        ),
        "re_scale twice": case(
            "(1|g) + (1|h)",
            lambda v: by_env(v, "g", g) + scaled(averaging(v, "h", x), h) + residual(v),
            scaled(steps, g) + scaled(2 * tilt, h) + one / 2,
            re_scale={"g": "~ env", "h": "~ x"},
        ),
        "re_scale slopes": case("(x|g)", sloped_by_s, g * slope + one / 2, re_scale={"g": "~ s"}),
        "constant ratio": case(
            "(1|g)",
            constant_ratio,
            scaled(steps, g + one),
            re_ratio={"g": "~ 1"},
            scale_formula="~ env",
        ),
        "log-linear ratio": case(
            "(1|g)",
            ratio_by_clock,
            scaled(tilt, 2 * g + one),
            re_ratio={"g": "~ clock"},
            scale_formula="~ x",
        ),
        "scale_formula weights": case(
            "(1|g)",
            lambda v: v["g"] * g + by_env(v, "Residual", one / d["w"].to_numpy()),
            3 * g + np.diag(steps / d["w"]),
            scale_formula="~ env",
            weights="w",
        ),
        "scale_formula alone": case(
            "", lambda v: np.diag(averaging(v, "Residual", x)), np.diag(tilt), scale_formula="~ x"
        ),
        "AR1 negative": case(
            "(1|g)",
            lambda v: v["g"] * g + v["Residual"] * serial(v["rho"], d["t"], d["g"]),
            g + serial(-0.6, d["t"], d["g"]),
            correlation=ar1,
        ),
        "AR1 scale_formula": case(
            "(1|h)",
            lambda v: v["h"] * h + by_env(v, "Residual", serial(v["rho"], d["t"], d["g"])),
            2 * h + scaled(steps, serial(0.6, d["t"], d["g"])),
            correlation=ar1,
            scale_formula="~ env",
        ),
        "CAR1 re_scale": case(
            "(1|h)",
            lambda v: by_env(v, "h", h) + v["Residual"] * serial(v["rho"], d["clock"], d["g"]),
            scaled(steps, h) + serial(0.6, d["clock"], d["g"]),
            correlation=car1,
            re_scale={"h": "~ env"},
        ),
        "AR1 wide factor": case(
            "(1|g)",
            lambda v: (
                v["g"] * wide_g
                + scaled(
                    by_stratum(v, "Residual", wide["s"]), serial(v["rho"], wide["t"], wide["g"])
                )
            ),
            2 * wide_g + serial(0.5, wide["t"], wide["g"]),
            wide,
            "C(herd) + x",
            correlation=ar1,
            scale_formula="~ s",
        ),
        "pedigree permanent": case(
            "(1|id) + (1|pe)",
            lambda v: v["id"] * related + v["pe"] * own + residual(v),
            4 * related + own + one / 2,
            herd,
            relmat=pedigree,
        ),
        "pedigree slopes": case(
            "(x|id)",
            lambda v: related * with_slope(v, "id", x) + residual(v),
            related * (2 + 3 * np.outer(x, x)) + one / 2,
            herd,
            relmat=pedigree,
        ),
        "pedigree re_scale": case(
            "(1|id)",
            lambda v: by_env(v, "id", related) + residual(v),
            scaled(steps, related) + one / 2,
            herd,
            relmat=pedigree,
            re_scale={"id": "~ env"},
        ),
        "singular genomic": case(
            "(1|id)",
            lambda v: v["id"] * genomic + residual(v),
            genomic + one,
            herd,
            relmat={"id": G},
        ),
        "known variance": case(
            "(1|g) + (1|h)",
            lambda v: 0.7 * g + v["h"] * h + residual(v),
            g + 2 * h + one,
            known_variance={"g": 0.7},
        ),
        "crossed slopes": case(
            "(x|g) + (1|h)",
            lambda v: g * with_slope(v, "g", x) + v["h"] * h + residual(v),
            g * slope + 2 * h + one,
        ),
    }


CASES = _cases()


@cache
def fitted(name, reml=True):
    return CASES[name].model.fit(reml=reml)


def estimates(result):
    return result.varcomp["estimate"]


def assert_dense_optimum(name, reml):
    """The fit has the dense likelihood and fixed effects, and the dense score vanishes there."""
    result = fitted(name, reml)
    dense = CASES[name].dense(estimates(result), reml)
    beta, covariance = gls(dense.y, dense.X, dense.V)
    tolerance = 1e-5 if "singular" in name else 1e-8  # its null space is given a variance of 1e-8
    assert result.converged
    assert abs(result.llf - dense.llf) < tolerance
    assert dense.gain < 1e-8
    order = result.params.index.get_indexer(
        patsy.dmatrix(CASES[name].fixed, CASES[name].frame).design_info.column_names
    )
    np.testing.assert_allclose(result.params.iloc[order], beta, atol=tolerance)
    np.testing.assert_allclose(result.bse.iloc[order] ** 2, covariance.diagonal(), tolerance)
    assert result.aic == -2 * result.llf + 2 * (len(beta) + len(dense.x))


def assert_dense_gradient(name, reml):
    """Away from the optimum too, the solver's likelihood and gradient are the dense ones."""
    case, result = CASES[name], fitted(name, reml)
    best, components = result._fitted.fit.point, result._components
    theta = best.x * np.random.default_rng(0).uniform(0.85, 1.15, len(best.x))
    theta = np.where(best.likelihood.bounds.known, best.x, theta)
    free = ~best.likelihood.bounds.known

    def dense(x):
        values = dict(zip(components.labels, components.values(x), strict=True))
        return case.dense(values, reml).llf

    point, slopes = best.move(theta), derivatives(dense, theta, 1e-5 * np.maximum(abs(theta), 0.1))
    assert abs(point.value - dense(theta)) < (1e-5 if "singular" in name else 1e-8)
    np.testing.assert_allclose(point.gradient[free], slopes[free], rtol=1e-5, atol=1e-5)
