"""Tests and intervals by their textbook formulas, with N × N matrices, and a trial to try them on.

A model's covariance is any function from parameters to V. Its derivatives are by complex step, so
they are exact, and nothing is shared with the package.
"""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, optimize

import glmmx
from glmmx.exceptions import RankWarning, SingularFitWarning

R = json.loads((Path(__file__).parents[1] / "reference" / "inference.json").read_text())
TRIAL = pd.DataFrame(R["data"])
HOLED = TRIAL[(TRIAL.a != "a2") | (TRIAL.b != "b3")]


def fit(formula, data=TRIAL, method=None, reml=None, scale=None, n_points=None, **options):
    """Fit without the warnings about boundaries and collinear columns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SingularFitWarning)
        warnings.simplefilter("ignore", RankWarning)
        model = glmmx.glmm(formula, data, **options)
        return model.fit(method=method, reml=reml, scale=scale, n_points=n_points)


@cache
def shared_fit(formula, **options):
    """A fit of the trial that several tests use."""
    return fit(formula, **options)


def by_r_name(table):
    """Rename patsy's coefficients or terms as R does, with the parts of an interaction as a set."""

    def rename(name):
        name = name.replace("[T.", "").replace("[", "").replace("]", "")
        return frozenset(name.replace("(Intercept)", "Intercept").split(":"))

    rows = table.items() if isinstance(table, dict) else zip(table.index, table.values, strict=True)
    return {rename(name): np.array(row, dtype=float) for name, row in rows}


def assert_same_rows(table, expected, rtol, atol=0):
    ours, theirs = by_r_name(table), by_r_name(expected)
    assert ours.keys() == theirs.keys()
    for name, row in theirs.items():
        np.testing.assert_allclose(ours[name], row, rtol, atol, err_msg=str(set(name)))


def same(labels):
    """ZZ' of a random intercept."""
    labels = np.asarray(labels)
    return (labels[:, None] == labels).astype(float)


class Dense:
    """A linear model with covariance ``covariance(theta)``, at one θ."""

    def __init__(self, y, x, covariance, theta, reml=True):
        self.y, self.x = np.asarray(y, float), x.toarray() if hasattr(x, "toarray") else x
        self.covariance, self.theta, self.reml = covariance, np.array(theta, float), reml
        self.v = covariance(self.theta)
        self.inverse = np.linalg.inv(self.v)
        self.weighted = self.inverse @ self.x
        self.phi = np.linalg.inv(self.x.T @ self.weighted)
        self.beta = self.phi @ self.weighted.T @ self.y
        self.p = self.inverse - self.weighted @ self.phi @ self.weighted.T

    def at(self, theta):
        return Dense(self.y, self.x, self.covariance, theta, self.reml)

    @property
    def quadratic(self):
        return self.y @ self.p @ self.y

    @property
    def loglike(self):
        log_det = np.linalg.slogdet(self.v)[1] - self.reml * np.linalg.slogdet(self.phi)[1]
        n_contrasts = len(self.y) - self.reml * len(self.beta)
        return -(n_contrasts * np.log(2 * np.pi) + log_det + self.quadratic) / 2

    @property
    def slopes(self):
        steps = 1e-30j * np.eye(len(self.theta))
        return [self.covariance(self.theta + step).imag * 1e30 for step in steps]

    @property
    def score(self):
        e, p = self.p @ self.y, self.p if self.reml else self.inverse
        return np.array([e @ s @ e - (p * s).sum() for s in self.slopes]) / 2

    def satterthwaite(self, rows):
        """The df of each row, from the observed information."""
        steps = np.diag(1e-5 * np.abs(self.theta))
        hessian = [
            (self.at(self.theta + s).score - self.at(self.theta - s).score) / (2 * s.sum())
            for s in steps
        ]
        weights = self.weighted @ self.phi @ rows.T
        slopes = np.array([((s @ weights) * weights).sum(axis=0) for s in self.slopes])
        spread = (slopes * np.linalg.solve(-np.array(hessian), slopes)).sum(axis=0)
        return 2 * np.diag(rows @ self.phi @ rows.T) ** 2 / spread

    def kenward_roger(self, rows, w=None):
        """The adjusted covariance, and the scaled F with its df (Kenward and Roger 1997)."""
        phi, slopes, q = self.phi, self.slopes, len(rows)
        products = [self.p @ s for s in slopes]
        if w is None:
            w = np.linalg.inv([[(a * b.T).sum() / 2 for a in products] for b in products])
        moved = [s @ self.weighted for s in slopes]
        ps = [-self.weighted.T @ each for each in moved]
        pairs = list(np.ndindex(w.shape))
        inner = sum(
            w[i, j] * (moved[i].T @ self.inverse @ moved[j] - ps[i] @ phi @ ps[j]) for i, j in pairs
        )
        adjusted = phi + 2 * phi @ inner @ phi
        theta = rows.T @ np.linalg.solve(rows @ phi @ rows.T, rows)
        ms = [theta @ phi @ each @ phi for each in ps]
        a1 = sum(w[i, j] * np.trace(ms[i]) * np.trace(ms[j]) for i, j in pairs)
        a2 = sum(w[i, j] * np.trace(ms[i] @ ms[j]) for i, j in pairs)
        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        mean = 1 / (1 - a2 / q)
        variance = 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
        df = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
        gap = rows @ self.beta
        wald = gap @ np.linalg.solve(rows @ adjusted @ rows.T, gap) / q
        return adjusted, wald * df / (mean * (df - 2)), df

    def sandwich_weights(self, clusters, kind):
        """For each cluster, the matrix that turns y into its term of the sandwich."""
        terms = []
        for label in np.unique(clusters):
            own = np.flatnonzero(np.asarray(clusters) == label)
            whiten = np.linalg.inv(np.linalg.cholesky(self.v[np.ix_(own, own)]))
            x = whiten @ self.x[own]
            residuals = whiten @ (
                np.eye(len(self.y))[own] - self.x[own] @ self.phi @ self.weighted.T
            )
            if kind == "CR2":
                room = linalg.pinvh(np.eye(len(own)) - x @ self.phi @ x.T, atol=1e-9)
                values, vectors = np.linalg.eigh(room)
                residuals = vectors * np.sqrt(np.abs(values)) @ vectors.T @ residuals
            terms.append(self.phi @ x.T @ residuals)
        return np.array(terms)

    def sandwich(self, clusters, kind):
        scores = self.sandwich_weights(clusters, kind) @ self.y
        return scores.T @ scores

    def sandwich_df(self, clusters, row):
        """Bell and McCaffrey's df: those of the quadratic form in y that CR2 is."""
        weights = row @ self.sandwich_weights(clusters, "CR2")
        covariance = weights @ self.v @ weights.T
        return np.trace(covariance) ** 2 / (covariance**2).sum()


def maximum(function, start, bounds=None):
    """The largest value of a smooth function, by a general-purpose optimiser."""
    found = optimize.minimize(
        lambda x: -function(x), start, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-13}
    )
    return -found.fun
