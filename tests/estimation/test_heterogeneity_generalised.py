"""Scaled and related effects in generalised models, against dense formulas."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from dense_variance import (
    PARENTS,
    A,
    Dense,
    by_stratum,
    derivatives,
    estimates,
    gls,
    quietly,
    same,
    scaled,
    serial,
    sparingly,
    trial,
)
from glmmx import AR1, Pedigree, glmm

DATA = trial(20, 6, seed=1).assign(id=lambda d: d["g"] + 21)
X = np.column_stack([np.ones(len(DATA)), DATA["x"]])
RELATED = A.loc[DATA["id"], DATA["id"]].to_numpy()
FAMILIES = ["binomial", "poisson", "negative_binomial", "exponential", "gamma", "inverse_gaussian"]
FAMILIES += ["gaussian", "ordinal"]
WITH_DISPERSION = {"gamma", "inverse_gaussian", "gaussian"}
LINEARISATIONS = ["schall", "marginal", "gar", "mql"]
TRIALS = 8


def distribution(family, eta, dispersion):
    mean = np.exp(eta)
    if family == "binomial":
        return stats.binom, (TRIALS, special.expit(eta))
    return {
        "poisson": (stats.poisson, (mean,)),
        "negative_binomial": (stats.nbinom, (1 / dispersion, 1 / (1 + dispersion * mean))),
        "exponential": (stats.expon, (0, mean)),
        "gamma": (stats.gamma, (1 / dispersion, 0, mean * dispersion)),
        "inverse_gaussian": (stats.invgauss, (mean * dispersion, 0, 1 / dispersion)),
        "gaussian": (stats.norm, (mean, np.sqrt(dispersion))),
    }[family]


def log_density(family, y, eta, dispersion, cuts):
    if family == "ordinal":
        cuts = np.r_[-np.inf, cuts, np.inf]
        return np.log(special.expit(cuts[y + 1] - eta) - special.expit(cuts[y] - eta))
    law, arguments = distribution(family, eta, dispersion)
    return (law.logpmf if hasattr(law, "logpmf") else law.logpdf)(y, *arguments)


@cache
def response(family, loadings=(1.0, 1.3)):
    rng = np.random.default_rng(5)
    effects = stats.zscore((np.linalg.cholesky(A) @ rng.normal(size=40))[DATA["id"] - 1])
    effects *= np.where(DATA["s"] == "u", *loadings)
    if family == "ordinal":
        return np.digitize(X[:, 1] / 3 + 2 * effects + rng.logistic(size=len(X)), [-1, 1])
    size = 0.35
    eta = X @ [0.0 if family == "binomial" else 1.5, 0.3] + size * effects
    law, arguments = distribution(family, eta, {"inverse_gaussian": 0.01}.get(family, 0.15))
    return law.rvs(*arguments, random_state=rng)


def model(family, y, **options):
    formula = f"cbind(y, {TRIALS} - y)" if family == "binomial" else "y"
    link = "logit" if family in ("binomial", "ordinal") else "log"
    options = {"re_scale": {"id": "~ s"}} | options
    return glmm(formula + " ~ x + (1|id)", DATA.assign(y=y), family=family, link=link, **options)


def laplace(density, fixed, K, start):
    """Laplace's approximation for η ~ N(fixed, K), with numerical derivatives of the density."""
    eta, h = start, 3e-3
    for _ in range(4):
        f = density(eta + h * np.arange(-2, 3)[:, None])
        first, W = [1, -8, 0, 8, -1] @ f / (12 * h), [1, -16, 30, -16, 1] @ f / (12 * h * h)
        B = np.eye(len(K)) + W[:, None] * K
        a = np.linalg.solve(B, first + W * (eta - fixed))
        eta = fixed + K @ a
    return density(eta).sum() - (a @ K @ a + np.linalg.slogdet(B)[1]) / 2


def quadrature(density, fixed, variances):
    """The exact likelihood of independent groups, on a fine grid."""
    grid = np.linspace(-6, 6, 601)
    logs = density(fixed + grid[:, None] * np.sqrt(variances)) @ np.eye(20)[DATA["g"]]
    return special.logsumexp(logs.T, b=stats.norm.pdf(grid) / 50, axis=1).sum()


def dispersions(v, family):
    if family in WITH_DISPERSION:
        return by_stratum(v, "Residual", DATA["s"])
    return by_stratum(v, "alpha", DATA["s"]) if family == "negative_binomial" else 1.0


@pytest.mark.parametrize(
    ("family", "method"),
    [(family, "laplace") for family in FAMILIES] + sparingly(product(FAMILIES, ["agq"]), 7),
)
def test_likelihood_methods(family, method):
    y, options = response(family), {"relmat": {"id": Pedigree(PARENTS)}} if method != "agq" else {}
    if family in {*WITH_DISPERSION, "negative_binomial"}:
        options["scale_formula"] = "~ s"
    result = model(family, y, **options).fit(method=method)
    components, cuts = estimates(result), result.thresholds if family == "ordinal" else []
    best = np.concatenate([result.params, cuts, components])

    def fixed_part(beta):
        return X[:, 2 - len(beta) :] @ beta

    effects = result.random_effects["id"].loc[DATA["id"], "Intercept"].to_numpy()
    sizes = np.sqrt(result.predict_variance()["id"].to_numpy() / result.cov_re["id"].iloc[0, 0])
    start = fixed_part(result.params.to_numpy()) + sizes * effects

    def loglike(x):
        beta, own_cuts, values = np.split(x, np.cumsum([len(result.params), len(cuts)]))
        v = dict(zip(components.index, values, strict=True))
        variances, dispersion = by_stratum(v, "id", DATA["s"]), dispersions(v, family)

        def density(eta):
            return log_density(family, y, eta, dispersion, own_cuts)

        if method == "agq":
            return quadrature(density, fixed_part(beta), variances)
        return laplace(density, fixed_part(beta), scaled(variances, RELATED), start)

    assert result.converged
    assert result.llf == pytest.approx(loglike(best), abs=1e-4 if method == "agq" else 1e-6)
    errors = np.concatenate([result.bse, np.full(len(cuts), 0.3), result.varcomp["se"]])
    assert np.abs(derivatives(loglike, best, 1e-3 * errors) * errors).max() < 1e-3


def working_model(family, method, y, fixed, random, a2):
    """Trottier's z and W, for the log link and for the logit."""
    at = fixed + random if method in ("schall", "marginal") else fixed
    if family == "binomial":
        shrink = (1 + (16 * 3**0.5 / 15 / np.pi) ** 2 * a2) ** -0.5 if method == "gar" else 1
        mean = special.expit(shrink * at)
        slope = shrink * mean * (1 - mean)
        W = (mean * (1 - mean) - (method == "gar") * slope**2 * a2) / slope**2
        W = 2 * (1 + np.cosh(fixed) * np.exp(a2 / 2)) if method == "marginal" else W
        return at + (y / TRIALS - mean) / slope, W / TRIALS
    mean = np.exp(at + (method == "gar") * a2 / 2)
    if family == "poisson":
        return at + y / mean - 1, np.exp(a2 / 2 - fixed) if method == "marginal" else 1 / mean
    return at + y / mean - 1, 1 + (method == "gar") * a2


def assert_fixed_point(result, family, method, related, residual):
    variances = result.predict_variance()["id"].to_numpy()
    effects = result.random_effects["id"].loc[DATA["id"], "Intercept"].to_numpy()
    random = effects * np.sqrt(variances / result.cov_re["id"].iloc[0, 0])
    fixed, a2 = X @ result.params.to_numpy(), variances * related.diagonal()
    z, W = working_model(family, method, response(family), fixed, random, a2)

    def variance(v):
        return scaled(by_stratum(v, "id", DATA["s"]), related) + residual(v, W)

    dense = Dense(z, X, variance, estimates(result), result.reml)
    beta, covariance = gls(z, X, dense.V)
    assert result.converged
    assert dense.gain < 1e-8
    assert_allclose(result.params, beta, atol=1e-6)
    assert_allclose(result.cov_params(), covariance, atol=1e-7)
    assert_allclose(
        random, scaled(variances, related) @ np.linalg.solve(dense.V, z - fixed), 0, 1e-6
    )


@pytest.mark.parametrize(
    ("family", "method"),
    sparingly(product(["binomial", "poisson", "exponential", "gamma"], LINEARISATIONS), 3),
)
def test_linearisations(family, method):
    options = {"scale_formula": "~ s"} if family == "gamma" else {}
    related = model(family, response(family), relmat={"id": Pedigree(PARENTS)}, **options)
    result = related.fit(method=method, reml=family != "poisson")
    assert_fixed_point(
        result, family, method, RELATED, lambda v, W: np.eye(len(X)) * W * dispersions(v, family)
    )


def test_correlated_and_overdispersed_working_residuals():
    options = {"correlation": AR1("t", "g"), "scale_formula": "~ s"}
    result = model("poisson", response("poisson"), **options).fit(method="pql", scale="estimate")

    def residual(v, W):
        sizes = W * by_stratum(v, "Residual", DATA["s"])
        return scaled(sizes, serial(v["rho"], DATA["t"], DATA["g"]))

    assert_fixed_point(result, "poisson", "schall", same(DATA["g"]), residual)


@pytest.mark.parametrize("method", ["laplace", "agq", *LINEARISATIONS])
def test_a_stratum_without_variance_is_a_boundary(method):
    y = response("binomial", (-0.6, 2.2))
    result = quietly(model("binomial", y), method=method)
    data = DATA.assign(y=y, v=1.0 * (DATA["s"] == "v"))
    reduced = glmm("cbind(y, 8 - y) ~ x + (0 + v|id)", data, family="binomial").fit(method=method)
    assert result.converged
    assert result.singular
    assert_allclose(estimates(result), [0, *estimates(reduced)], rtol=1e-4)
    assert_allclose(result.params, reduced.params, atol=1e-5)
    assert_allclose(result.bse, reduced.bse, rtol=1e-3)


@pytest.mark.parametrize("method", ["laplace", "agq", "schall"])
def test_holding_a_variance_at_its_estimate_changes_nothing(method):
    free = model("poisson", response("poisson"), re_scale=None).fit(method=method)
    known = {"id": estimates(free)["id"]}
    held = model("poisson", response("poisson"), re_scale=None, known_variance=known)
    assert_allclose(held.fit(method=method).params, free.params, atol=1e-5)
