"""Mixed models by the textbook's N × N formulas. Nothing here uses glmmx."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

#: The inverse link h, its slope, and the link.
LINKS = {
    "identity": (lambda x: x, np.ones_like, lambda m: m),
    "log": (np.exp, np.exp, np.log),
    "inverse": (lambda x: 1 / x, lambda x: -(x**-2.0), lambda m: 1 / m),
    "sqrt": (np.square, lambda x: 2 * x, np.sqrt),
    "inverse_squared": (lambda x: x**-0.5, lambda x: -(x**-1.5) / 2, lambda m: m**-2.0),
    "logit": (special.expit, stats.logistic.pdf, special.logit),
    "probit": (special.ndtr, stats.norm.pdf, special.ndtri),
    "cloglog": (stats.gumbel_l.cdf, stats.gumbel_l.pdf, stats.gumbel_l.ppf),
}


def variance_function(family, mean, alpha=0.0):
    if family == "binomial":
        return mean * (1 - mean)
    if family == "negative_binomial":
        return mean + alpha * mean**2
    powers = {"gaussian": 0, "poisson": 1, "gamma": 2, "exponential": 2, "inverse_gaussian": 3}
    return mean ** powers[family]


def log_density(family, y, mean, weights=1.0, scale=1.0, alpha=None):
    """Each row's log-density, from scipy.stats."""
    precision = weights / scale
    if family == "binomial":
        return stats.binom.logpmf(np.rint(y * weights), weights, mean)
    if family == "poisson":
        return weights * stats.poisson.logpmf(y, mean)
    if family == "negative_binomial":
        return weights * stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mean))
    if family == "gaussian":
        return stats.norm.logpdf(y, mean, precision**-0.5)
    if family == "inverse_gaussian":
        return stats.invgauss.logpdf(y, mean / precision, scale=precision)
    return stats.gamma.logpdf(y, precision, scale=mean / precision)


def z_matrix(groups, columns=None):
    """Z for one term, level by level in sorted order, with a level's effects side by side."""
    members = pd.get_dummies(np.asarray(groups)).to_numpy(float)
    columns = np.ones((len(members), 1)) if columns is None else np.asarray(columns, float)
    return (members[:, :, None] * columns[:, None]).reshape(len(members), -1)


def g_matrix(blocks, covariances):
    """G for some blocks of Z with independent levels."""
    matrices = [np.atleast_2d(each) for each in covariances]
    pairs = zip(blocks, matrices, strict=True)
    return linalg.block_diag(*(np.kron(np.eye(z.shape[1] // len(c)), c) for z, c in pairs))


def linear_model(y, x, z, g, residual_variances, reml):
    """The likelihood, the estimates and the predictions at given variances."""
    v = z @ g @ z.T + np.diag(residual_variances)
    inverse = np.linalg.inv(v)
    information = x.T @ inverse @ x
    covariance = np.linalg.inv(information)
    beta = covariance @ x.T @ inverse @ y
    p = inverse - inverse @ x @ covariance @ x.T @ inverse
    log_det = np.linalg.slogdet(v)[1] + reml * np.linalg.slogdet(information)[1]
    return SimpleNamespace(
        llf=-((len(y) - reml * x.shape[1]) * np.log(2 * np.pi) + log_det + y @ p @ y) / 2,
        beta=beta,
        covariance=covariance,
        effects=g @ z.T @ p @ y,
        conditional_variances=np.diag(g - g @ z.T @ inverse @ z @ g),
        prediction_variances=np.diag(g - g @ z.T @ p @ z @ g),
        p=p,
        inverse=inverse,
    )


def normal_average(function, centre, variance, n_nodes=80):
    """E f(η) for η ~ N(centre, variance), row by row, by Gauss–Hermite quadrature."""
    nodes, weights = special.roots_hermitenorm(n_nodes)
    return weights @ function(centre + np.sqrt(variance) * nodes[:, None]) / weights.sum()


def working_model(method, family, link, y, fixed, random, variance, alpha=0.0):
    """The working response and its variances, from their definitions (Trottier 1998)."""
    h, slope, _ = LINKS[link]

    def conditional(eta):
        if family == "binomial" and link in ("logit", "probit"):  # 1 − h loses its digits
            return h(eta) / slope(eta) * h(-eta) / slope(eta)
        return variance_function(family, h(eta), alpha) / slope(eta) ** 2

    if method == "gar":
        factors = {
            "probit": lambda: (1 + variance) ** -0.5,
            "logit": lambda: (1 + 768 / (15 * np.pi) ** 2 * variance) ** -0.5,
            "inverse": lambda: 1 / (1 + variance / fixed**2),
        }
        m = factors.get(link, lambda: 1.0)()
        shifted = m * fixed + (variance / 2 if link == "log" else 0.0)
        mean, line = h(shifted), m * slope(shifted)
        spread = normal_average(
            lambda mu: variance_function(family, mu, alpha), mean, line**2 * variance
        )
        return fixed + (y - mean) / line, spread / line**2
    eta = fixed if method == "mql" else fixed + random
    response = eta + (y - h(eta)) / slope(eta)
    if method == "marginal":
        return response, normal_average(conditional, fixed, variance)
    return response, conditional(eta)


def iterate_linearised(method, family, link, y, weights, x, blocks, *, reml, scale, offset=0.0):
    """Find a fixed point by Harville's updates, for blocks of Z with one variance each."""
    z, sizes = np.hstack(blocks), [block.shape[1] for block in blocks]
    level = LINKS[link][2](np.full(len(y), np.average(y, weights=weights)))
    beta, effects = np.linalg.lstsq(x, level - offset, rcond=None)[0], np.zeros(sum(sizes))
    state = np.concatenate([beta, effects, np.full(len(blocks), 1e-3), [scale or 0.1]])
    for _ in range(5000):
        beta, effects, variances, (phi,) = np.split(
            state, np.cumsum([len(beta), len(effects), len(blocks)])
        )
        g = g_matrix(blocks, variances)
        response, w = working_model(
            method, family, link, y, x @ beta + offset, z @ effects, np.diag(z @ g @ z.T)
        )
        fit = linear_model(response - offset, x, z, g, phi * w / weights, reml)
        py, trace_of = fit.p @ (response - offset), fit.p if reml else fit.inverse
        slopes = [block @ block.T for block in blocks] + [np.diag(w / weights)]
        ratios = np.array([py @ each @ py / np.sum(trace_of * each) for each in slopes])
        image = np.concatenate(
            [fit.beta, fit.effects, variances * ratios[:-1], [scale or phi * ratios[-1]]]
        )
        if np.abs(image - state).max() < 1e-9:
            return SimpleNamespace(**vars(fit), variances=variances, scale=phi)
        state += 0.7 * (image - state)
    raise AssertionError("The dense iteration did not settle.")


def laplace(row_density, fixed, z, g):
    """Laplace's approximation, with numerical derivatives of each row's density in η."""
    values, vectors = np.linalg.eigh(g)
    loaded, u = z @ vectors * np.sqrt(np.maximum(values, 0)), np.zeros(len(g))
    step = 2e-3 * (np.abs(fixed).mean() if fixed.min() > 0 else 1.0)
    for _ in range(12):
        a, b, c, d, e = row_density(fixed + loaded @ u + step * np.arange(-2, 3)[:, None])
        first = (a - 8 * b + 8 * d - e) / (12 * step)
        second = (-a + 16 * b - 30 * c + 16 * d - e) / (12 * step**2)
        hessian = np.eye(len(u)) - loaded.T * second @ loaded
        u = u + np.linalg.solve(hessian, loaded.T @ first - u)
    return c.sum() - u @ u / 2 - np.linalg.slogdet(hessian)[1] / 2


def slope_along(function, x, direction, step):
    """A one-sided derivative of third order, which also serves at a boundary."""
    a, b, c, d = (function(x + k * step * direction) for k in range(4))
    return (-11 * a + 18 * b - 9 * c + 2 * d) / (6 * step)
