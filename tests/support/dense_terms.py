"""Each structured term by the textbook, in its usual parameters, and data that suit it."""

from functools import cache

import numpy as np
import pandas as pd

import glmmx
from dense_inference import Dense
from pedigrees import random_pedigree, tabular

SIZE, N_LINES = 4, 40
LAGS = np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
PEDIGREE = random_pedigree(N_LINES + 5, 25, seed=2)
KINSHIP = tabular(PEDIGREE)
VARIANCES = [2.0, 3.0, 1.5, 2.5]


def _scaled(variances, pattern):
    return np.outer(np.sqrt(variances), np.sqrt(variances)) * pattern


def _by_lag(correlations):
    return np.append(1.0, correlations)[LAGS]


def _triangle(values):
    loadings = np.insert(values, 1, 0.0).reshape(SIZE, 2)
    return loadings @ loadings.T


# The matrix, and true parameters in the order of varcomp's last rows.
TERMS = {
    "homdiag": (lambda v: v[0] * np.eye(SIZE), [2.0]),
    "cs": (lambda v: _scaled(v[:4], _by_lag([v[4]] * 3)), [*VARIANCES, 0.5]),
    "homcs": (lambda v: v[0] * _by_lag([v[1]] * 3), [2.0, -0.15]),
    "toep": (lambda v: _scaled(v[:4], _by_lag(v[4:])), [*VARIANCES, 0.5, 0.1, 0.2]),
    "homtoep": (lambda v: v[0] * _by_lag(v[1:]), [2.0, 0.4, -0.1, 0.1]),
    "ar1": (lambda v: v[0] * v[1] ** LAGS, [2.0, -0.5]),
    "hetar1": (lambda v: _scaled(v[:4], v[4] ** LAGS), [*VARIANCES, 0.6]),
    "rr": (_triangle, [1.5, 0.8, 1.2, -0.7, 0.9, 1.0, -1.0]),
    "fa": (lambda v: np.outer(v[:4], v[:4]) + np.diag(v[4:]), [1.5, 1.2, 1.4, -1, 1, 1.5, 1, 1.2]),
}


@cache
def _frame(name, related):
    rng, (matrix, truth) = np.random.default_rng(3), TERMS[name]
    line, site, _ = np.indices((N_LINES, SIZE, 2)).reshape(3, -1)
    effects = rng.multivariate_normal(
        np.zeros(SIZE), matrix(np.array(truth)), len(KINSHIP), method="eigh"
    )
    effects = np.linalg.cholesky(KINSHIP) @ effects if related else effects
    x, w, shift = rng.normal(size=len(line)), rng.uniform(1, 3, len(line)), rng.random(len(line))
    eta = 0.5 * x + effects[line, site]
    columns = {"y": eta + shift + rng.normal(size=len(x)) / np.sqrt(w), "w": w, "shift": shift}
    columns |= {"count": rng.poisson(np.exp(1.5 + eta / 3)), "x": x, "line": line + 1}
    data = pd.DataFrame({**columns, "site": np.array(list("ABCD"))[site]})
    return data.assign(x=data["x"].mask(rng.random(len(x)) < 0.15))


def frame(name, related=False):
    return _frame(name, related).copy()


def model(name, related=False, response="y", **options):
    if response == "y":
        options |= {"weights": "w", "offset": "shift"}
    relmat = {"line": glmmx.Pedigree(PEDIGREE)} if related else None
    formula = f"{response} ~ x + {name}(0 + site | line)"
    return glmmx.glmm(formula, frame(name, related), relmat=relmat, **options)


@cache
def fitted(name, related=False):
    return model(name, related).fit()


def z_and_kinship(name, related):
    """The rows used, Z with the lines within each site, and the lines' relationships."""
    data = frame(name, related).dropna()
    kinship = KINSHIP.to_numpy() if related else np.eye(N_LINES)
    cells = pd.factorize(data["site"], sort=True)[0] * len(kinship) + data["line"].to_numpy() - 1
    return data, np.eye(SIZE * len(kinship))[cells], kinship


def parameters(name, result):
    """The usual parameters of a fit, and last its residual variance."""
    if name != "rr":
        return result.varcomp["estimate"].to_numpy()[-len(TERMS[name][1]) - 1 :]
    loadings = np.linalg.qr(result.loadings["line"].iloc[:, :2].to_numpy().T)[1].T
    return np.append(np.delete(loadings.ravel(), 1), result.scale)


def dense(name, related, result, reml=True):
    data, _, kinship = z_and_kinship(name, related)
    sites, lines = pd.factorize(data["site"], sort=True)[0], data["line"].to_numpy() - 1

    def covariance(theta):
        genetic = TERMS[name][0](theta[:-1])[np.ix_(sites, sites)] * kinship[np.ix_(lines, lines)]
        return genetic + np.diag(theta[-1] / data["w"].to_numpy())

    return Dense(
        data["y"] - data["shift"], result.model.exog, covariance, parameters(name, result), reml
    )


def information(dense):
    """Minus the Hessian of a `Dense` model."""
    steps = np.diag(1e-5 * np.abs(dense.theta))
    scores = [(dense.at(dense.theta + s).score - dense.at(dense.theta - s).score) for s in steps]
    return -np.array(scores) / (2 * steps.sum(axis=1))[:, None]


def blup(dense, z, prior):
    """The predicted effects and their error covariance, for a prior that may be singular."""
    return prior @ z.T @ dense.p @ dense.y, prior - prior @ z.T @ dense.p @ z @ prior
