"""Maxima of the heterogeneous problems from dense formulas and many starts, without glmmx."""

import numpy as np
import pandas as pd
from scipy import optimize, special
from scipy.linalg import lapack

N_STARTS = 16
FAR = 15  # bound on a log standard deviation


def indicators(column):
    return pd.get_dummies(column).to_numpy(float)


def columns(formula, data):
    """Return the columns of a variance formula, and whether they are a factor's."""
    names = formula.strip("~ ").split(" + ") if formula else []
    if names in (["env"], ["cell"]):
        return indicators(data[names[0]]), True
    covariates = data[names].to_numpy(float)
    return np.column_stack([np.ones(len(data)), covariates - covariates.mean(axis=0)]), not names


def ascend(function, start, bounds):
    options = {"ftol": 1e-11, "gtol": 1e-6, "maxiter": 200}
    found = optimize.minimize(
        function, start, jac=True, bounds=bounds, method="L-BFGS-B", options=options
    )
    return -found.fun


def scattered(rng, size):
    """Standard deviations of any order of size, about a third of them nearly zero."""
    kept = np.where(rng.random(size) < 0.35, 0.01, 1.0)
    return kept * rng.uniform(0.3, 1, size) * 10 ** rng.uniform(-0.7, 0.4)


class Linear:
    """V = Σ ss' ∘ ZZ' + diag(r²); s and r are standard deviations by row."""

    def __init__(self, problem, y=None, known=None):
        data, options = problem.data, problem.options
        self.y = data["y"].to_numpy() if y is None else y
        self.X, self.reml, self.known = indicators(data["env"]), problem.reml, known
        self.ratio = "re_ratio" in options
        formulas = options.get("re_scale", options.get("re_ratio", {}))
        self.same = [(z := indicators(data[group])) @ z.T for group in problem.groups]
        self.parts = [columns(formulas.get(group), data) for group in problem.groups]
        if known is None:
            self.parts.append((columns(options.get("scale_formula"), data)[0], False))
        ends = np.cumsum([b.shape[1] for b, _ in self.parts])
        self.places = list(map(slice, [0, *ends], ends))
        self.bounds = [(0, None) if free else (-FAR, FAR) for b, free in self.parts for _ in b.T]

    def __call__(self, x):
        """Return minus the log-likelihood, and its gradient."""
        X, pairs = self.X, zip(self.parts, self.places, strict=True)
        own = [b @ x[at] if free else np.exp(b @ x[at]) for (b, free), at in pairs]
        r = own[-1] if self.known is None else np.sqrt(self.known)
        factor = r if self.ratio else 1.0
        sds = [s * factor for s in own[: len(self.same)]]
        V = np.diag(r**2) + sum(s[:, None] * s * K for s, K in zip(sds, self.same, strict=True))
        root, failed = lapack.dpotrf(V, lower=1)
        if failed or root.diagonal().min() < 1e-6 * root.diagonal().max():
            return 1e6, np.zeros(len(x))
        half = lapack.dtrtri(root, lower=1)[0]
        inverse = half.T @ half
        A = X.T @ (B := inverse @ X)
        P = inverse - B @ np.linalg.solve(A, B.T)
        a = P @ self.y
        twice = 2 * np.log(root.diagonal()).sum() + self.y @ a + len(a) * np.log(2 * np.pi)
        if self.reml:
            twice += np.linalg.slogdet(A / (2 * np.pi))[1]
        M = (P if self.reml else inverse) - a[:, None] * a
        by_sd = [M * K @ s for s, K in zip(sds, self.same, strict=True)]
        by_row = [slope * factor for slope in by_sd]
        if self.known is None:
            by_row.append(M.diagonal() * r + (by_sd[0] * own[0] if self.ratio else 0))
        triples = zip(self.parts, by_row, own, strict=True)
        return twice / 2, np.concatenate([(g if f else g * s) @ b for (b, f), g, s in triples])

    def maximum(self, n_starts=N_STARTS):
        rng, best = np.random.default_rng(0), -np.inf
        for _ in range(n_starts):
            start = [
                scattered(rng, b.shape[1])
                if free
                else rng.normal(size=b.shape[1]) * (1.5 if k < len(self.same) else 0.5)
                for k, (b, free) in enumerate(self.parts)
            ]
            best = max(best, ascend(self, np.concatenate(start), self.bounds))
        return best


def kernel(family, y, n, eta):
    """Return the log-density, its slope in η, and minus its second derivative."""
    if family == "poisson":
        mean = np.exp(eta)
        return y * eta - mean - special.gammaln(y + 1), y - mean, mean
    if family == "exponential":
        ratio = y * np.exp(-eta)
        return -eta - ratio, ratio - 1, ratio
    p, constant = special.expit(eta), np.log(special.binom(n, np.rint(n * y)))
    return n * (y * eta - np.logaddexp(0, eta)) + constant, n * (y - p), n * p * (1 - p)


def laplace_maximum(problem, n_starts=N_STARTS):
    """Maximise Laplace's approximation over β and three standard deviations."""
    data = problem.data
    X, Z = indicators(data["env"]), indicators(data["sire"])
    y, n = data["y"].to_numpy(float), data["n"].to_numpy(float)
    steps = 1e-5 * np.vstack([np.zeros(6), np.eye(6), -np.eye(6)])

    def function(x):
        fixed, s = (x + steps)[:, :3] @ X.T, (x + steps)[:, 3:] @ X.T
        u, longest = np.zeros((len(steps), Z.shape[1])), 1 / max(x[3:].max(), 0.1)
        for _ in range(100):
            value, slope, weight = kernel(problem.family, y, n, fixed + s * (u @ Z.T))
            curvature = 1 + (weight * s**2) @ Z
            change = ((slope * s) @ Z - u) / curvature
            if np.abs(change).max() < 1e-11:
                break
            u += np.clip(change, -longest, longest)
        minus = (u**2 + np.log(curvature)).sum(axis=1) / 2 - value.sum(axis=1)
        return minus[0], (minus[1:7] - minus[7:]) / 2e-5

    rng, means = np.random.default_rng(0), y @ X / X.sum(axis=0)
    beta = special.logit(means) if problem.family == "binomial" else np.log(means)
    bounds = [(-FAR, FAR)] * 3 + [(0, FAR)] * 3
    return max(
        ascend(function, np.append(beta, scattered(rng, 3)), bounds) for _ in range(n_starts)
    )


def working_gaps(problem, beta, sds, eta):
    """Return how far the working model at some estimates rises near them, and anywhere."""
    data = problem.data
    X, y, n = indicators(data["env"]), data["y"].to_numpy(float), data["n"].to_numpy(float)
    fixed, spread = (eta, 0.0) if problem.method == "schall" else (X @ beta, (X @ sds) ** 2 / 2)
    if problem.family == "binomial":
        p = special.expit(eta)
        z, W = eta + (y - p) / (p * (1 - p)), 2 * (1 + np.cosh(fixed) * np.exp(spread)) / n
    else:
        z = eta + y * np.exp(-eta) - 1
        W = np.exp(spread - fixed) if problem.family == "poisson" else np.ones(len(y))
    model = Linear(problem, z, W)
    here = -model(sds)[0]
    # The gradient in a standard deviation is zero at zero, so look in all directions from there.
    near = [sds] if sds.any() else 1e-2 * (np.indices((2, 2, 2)).reshape(3, -1).T[1:])
    bounds = model.bounds if sds.any() else [(0, 0.05)] * 3
    return max(ascend(model, x, bounds) for x in near) - here, model.maximum(N_STARTS // 2) - here
