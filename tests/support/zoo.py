"""One small fit of every kind, and the dense matrices of a linear one."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import linalg, sparse, special

import glmmx
from pedigrees import random_pedigree, tabular

PEDIGREE = random_pedigree(70, 25, seed=1)


@cache
def _frame():
    rng, n = np.random.default_rng(11), 240
    g, h, animal = np.arange(n) // 12, rng.integers(0, 9, n), rng.integers(20, 70, n)
    x, env = rng.normal(size=n), rng.choice(["dry", "mid", "wet"], n)
    u, v = rng.normal(size=(2, 20))
    breeding = np.linalg.cholesky(tabular(PEDIGREE)) @ rng.normal(size=70)
    eta = 0.3 + 0.4 * x + 0.3 * (env == "wet") + 0.7 * u[g]
    noise = rng.normal(size=n) * np.where(env == "dry", 0.5, 1.0)
    y = eta + 0.6 * v[g] * x + 0.8 * rng.normal(size=9)[h] + noise
    size, trials = rng.integers(1, 4, n), rng.integers(3, 12, n)
    successes = rng.binomial(trials, special.expit(eta))
    grade = np.digitize(1.5 * eta + rng.logistic(size=n), [-1, 0.5, 2])
    columns = {
        "y": y,
        "trait": eta + breeding[animal] + noise,
        "count": rng.poisson(size * np.exp(eta)),
        "wild": rng.poisson(rng.gamma(2, np.exp(eta + 1) / 2)),
        "positive": rng.gamma(6, np.exp(eta / 2) / 6),
        "s": successes,
        "f": trials - successes,
        "ill": np.where(rng.random(n) < special.expit(eta), "yes", "no"),
        "grade": pd.Categorical.from_codes(grade, ["poor", "fair", "good", "best"], ordered=True),
        "x": x,
        "env": env,
        "g": [f"g{k:02}" for k in g],
        "h": h,
        "animal": animal + 1,
        "herd": [f"h{k:03}" for k in rng.permutation(np.arange(n) % 110)],
        "time": np.arange(n) % 12 + (np.arange(n) % 12 > 6),
        "size": size,
    }
    return pd.DataFrame(columns, index=np.arange(n)[::-1] + 1000)


def frame():
    return _frame().copy()


PLAIN = "~ x + env + (1|g)"
KINDS = {
    "slopes": ("y ~ x + env + (x|g)", {"weights": "size"}, {}),
    "crossed": ("y ~ bs(x, df=4, lower_bound=-5, upper_bound=5) + env + (x||g) + (1|h)", {}, {}),
    "no_random": ("y ~ x + env", {}, {}),
    "strata": ("y" + PLAIN, {"scale_formula": "~ env", "re_scale": {"g": "~ env"}}, {}),
    "ratio": ("y" + PLAIN, {"scale_formula": "~ x", "re_ratio": {"g": "~ 1"}}, {"reml": False}),
    "pedigree": (
        "trait ~ x + env + (1|animal) + (1|g)",
        {"relmat": {"animal": glmmx.Pedigree(PEDIGREE)}},
        {},
    ),
    "ar1": ("y" + PLAIN + " + (1|h)", {"correlation": glmmx.AR1("time", "g")}, {}),
    "by_mean": ("positive" + PLAIN, {"scale_formula": "~ fitted"}, {}),
    "wide": ("y ~ x + env + herd + (1|g)", {}, {}),
    "known": ("y" + PLAIN, {"known_variance": {"g": pd.Series({"Intercept": 0.4})}}, {}),
    "poisson": ("count" + PLAIN, {"family": "poisson", "exposure": "size"}, {}),
    "binomial": ("cbind(s, f)" + PLAIN, {"family": "binomial"}, {"method": "agq", "n_points": 5}),
    "binary": ("ill" + PLAIN, {"family": "binomial", "link": "probit"}, {"method": "schall"}),
    "gar": ("cbind(s, f)" + PLAIN, {"family": "binomial"}, {"method": "gar"}),
    "negative_binomial": ("wild" + PLAIN, {"family": "negative_binomial"}, {}),
    "gamma": ("positive" + PLAIN, {"family": "gamma", "link": "log"}, {}),
    "inverse_gaussian": ("positive" + PLAIN, {"family": "inverse_gaussian", "link": "log"}, {}),
    "ordinal": ("grade" + PLAIN, {"family": "ordinal"}, {}),
    "saem": (
        "cbind(s, f)" + PLAIN,
        {"family": "binomial"},
        {"method": "saem", "tol": 0.2, "n_chains": 16, "progress": False},
    ),
}
LINEAR = [name for name, (_, options, _) in KINDS.items() if "family" not in options]


def fit(name, data=None):
    formula, options, how = KINDS[name]
    return glmmx.glmm(formula, frame() if data is None else data, **options).fit(**how)


fitted = cache(fit)


def arrays():
    """The response, X and Z of a model with one level of `g`, and two of `h`, in each row."""
    data = frame()
    exog = np.column_stack([np.ones(len(data)), data["x"]])
    h = np.eye(9)[data["h"]]
    g = sparse.csr_array(pd.get_dummies(data["g"]).to_numpy(dtype=float))
    return data["y"].to_numpy(), exog, {"g": g, "h": 0.7 * h + 0.3 * np.roll(h, 1, axis=1)}


@cache
def from_arrays():
    return glmmx.GLMM(*arrays()).fit()


def dense(name):
    """X, Z, G and R of a linear fit, from what it reports."""
    result, data = fitted(name), frame()
    variances = result.predict_variance()
    columns, priors = [np.empty((len(data), 0))], []
    for group, covariance in result.cov_re.items():
        levels = result.random_effects[group].index
        members = data[group].to_numpy()[:, None] == levels.to_numpy()
        values = data.assign(Intercept=1.0)[covariance.index].to_numpy()
        if name in ("strata", "ratio"):
            values = np.sqrt(variances[[group]].to_numpy() / covariance.iloc[0, 0])
        columns += [members * each[:, None] for each in values.T]
        related = (
            tabular(PEDIGREE).loc[levels, levels] if group == "animal" else np.eye(len(levels))
        )
        priors.append(np.kron(covariance, related))
    residual = np.diag(variances["Residual"])
    if result.rho is not None:
        time, g = data["time"].to_numpy(), data["g"].to_numpy()
        residual = result.scale * result.rho ** np.abs(time[:, None] - time) * (g[:, None] == g)
    exog = sparse.csr_array(result.model.exog).toarray()
    return exog, np.hstack(columns), linalg.block_diag(np.empty((0, 0)), *priors), residual


def joint_covariance(name):
    """The inverse of Henderson's matrix, by the textbook."""
    exog, z, prior, residual = dense(name)
    both, p = np.hstack([exog, z]), exog.shape[1]
    matrix = both.T @ np.linalg.solve(residual, both)
    matrix[p:, p:] += np.linalg.inv(prior)
    return np.linalg.inv(matrix)
