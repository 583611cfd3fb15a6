"""Seeded problems on which mixed-model software tends to fail."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

RATIOS = [0, 1e-3, 0.05, 0.3, 1, 10, 100, 1e4]
CORRELATIONS = [-1, -0.99, -0.9, 0, 0.5, 0.95, 0.999, 1]


@dataclass(frozen=True)
class Problem:
    formula: str
    data: pd.DataFrame
    family: str = "gaussian"
    link: str = "identity"


def groups(rng, n_groups, typical):
    """Heavily unbalanced groups, many of them singletons."""
    sizes = np.maximum(
        1, np.rint(typical * rng.lognormal(0, rng.choice([0.1, 0.8, 1.5]), n_groups))
    )
    sizes[0] += 8
    return np.repeat(np.arange(n_groups), np.minimum(sizes, 150).astype(int))


def effects(rng, codes, columns, ratios=RATIOS):
    """Zb for a random covariance matrix, often singular or nearly so."""
    size = columns.shape[1]
    correlation = rng.choice(CORRELATIONS)
    signs = np.where(np.arange(size) == 0, 1, np.sign(correlation) or 1)
    shared = np.sqrt(abs(correlation)) * signs * rng.normal(size=(codes.max() + 1, 1))
    standard = shared + np.sqrt(1 - abs(correlation)) * rng.normal(size=(codes.max() + 1, size))
    return (columns * (standard * np.sqrt(rng.choice(ratios, size)))[codes]).sum(axis=1)


def one_factor(rng, n_groups, typical, *, slope, ratios=RATIOS):
    g = groups(rng, n_groups, typical)
    if slope and len(g) <= 2 * n_groups + 2:  # lme4 refuses more effects than rows
        g = np.repeat(g, 3)
    x = rng.normal(size=len(g))
    columns = np.column_stack([np.ones(len(g)), x])[:, : 1 + slope]
    bar = "(x | g)" if slope else "(1 | g)"
    return (
        f"y ~ x + {bar}",
        pd.DataFrame({"g": g, "x": x}),
        0.5 * x + effects(rng, g, columns, ratios),
    )


def with_noise(rng, formula, data, eta):
    return Problem(formula, data.assign(y=eta + rng.normal(size=len(eta))))


def few_groups(rng):
    return with_noise(
        rng, *one_factor(rng, rng.integers(3, 11), rng.choice([1, 3, 8]), slope=False)
    )


def slopes(rng):
    return with_noise(rng, *one_factor(rng, rng.integers(3, 11), rng.choice([3, 8]), slope=True))


def several_terms(rng):
    a = groups(rng, rng.integers(3, 11), 10)
    b, c = rng.integers(3, size=len(a)), rng.integers(rng.integers(3, 11), size=len(a))
    ones, x = np.ones((len(a), 1)), rng.normal(size=len(a))
    eta = x + sum(effects(rng, codes, ones) for codes in (a, 3 * a + b, c))
    data = pd.DataFrame({"a": a, "b": b, "c": c, "x": x})
    return with_noise(rng, "y ~ x + (1 | a/b) + (1 | c)", data, eta)


def crossed_design(rng, size, ratios):
    subject, item = np.indices(rng.integers(6, 21, 2)).reshape(2, -1)
    subject, item = (np.tile(each, 1 + (len(each) < 120)) for each in (subject, item))
    u, v = rng.choice([-0.5, 0.5], (2, len(subject)))
    columns = np.column_stack([np.ones(len(u)), u, v, u * v])[:, :size]
    inside = {2: "u", 3: "u + v", 4: "u * v"}[size]
    eta = 0.3 * u + effects(rng, subject, columns, ratios) + effects(rng, item, columns, ratios)
    data = pd.DataFrame({"subject": subject, "item": item, "u": u, "v": v})
    return f"y ~ {inside} + ({inside} | subject) + ({inside} | item)", data, eta


def maximal(rng):
    return with_noise(rng, *crossed_design(rng, rng.integers(2, 5), RATIOS[:6]))


def badly_scaled(rng):
    problem = with_noise(rng, *one_factor(rng, rng.integers(5, 11), 8, slope=rng.random() < 0.7))
    factor, origin = [(1e6, 0), (1e-6, 0), (3, 2000), (1e3, 1e5)][rng.integers(4)]
    data = problem.data
    return Problem(
        problem.formula,
        data.assign(x=origin + factor * data.x, y=data.y * 10.0 ** rng.integers(-4, 5)),
    )


def binary(rng, formula, data, chances, link):
    y = (rng.random(len(chances)) < chances).astype(int)
    y[rng.choice(len(y), 6, replace=False)] = [1, 1, 1, 0, 0, 0]  # never constant
    return Problem(formula, data.assign(y=y), "binomial", link)


def rare_binary(rng):
    formula, data, eta = one_factor(
        rng, rng.integers(4, 31), 15, slope=rng.random() < 0.3, ratios=RATIOS[:6]
    )
    return binary(rng, formula, data, special.expit(eta - rng.uniform(2.5, 5)), "logit")


def crossed_binary(rng):
    formula, data, eta = crossed_design(rng, 2, RATIOS[:5])
    return binary(rng, formula, data, special.expit(eta + 1), "logit")


def large_counts(rng):
    formula, data, eta = one_factor(
        rng, rng.integers(3, 11), 6, slope=rng.random() < 0.4, ratios=RATIOS[:5]
    )
    return Problem(
        formula, data.assign(y=rng.poisson(np.exp(eta + rng.uniform(4, 12)))), "poisson", "log"
    )


def other_families(rng):
    formula, data, eta = one_factor(
        rng, rng.integers(4, 11), 10, slope=rng.random() < 0.4, ratios=RATIOS[:5]
    )
    shape = rng.choice([0.5, 3, 100])
    means = rng.gamma(shape, np.exp(eta + 1.5) / shape)
    match rng.integers(4):
        case 0:
            return Problem(formula, data.assign(y=means), "gamma", "log")
        case 1:
            return Problem(formula, data.assign(y=rng.poisson(means)), "negative_binomial", "log")
        case 2:
            return binary(rng, formula, data, special.ndtr(eta - 1), "probit")
    return binary(rng, formula, data, -np.expm1(-np.exp(eta - 1.5)), "cloglog")


KINDS = {
    few_groups: 200,
    slopes: 250,
    several_terms: 150,
    maximal: 100,
    badly_scaled: 100,
    rare_binary: 150,
    crossed_binary: 30,
    large_counts: 100,
    other_families: 120,
}


def all_problems(seed=0):
    """Yield the kind, the name and the problem."""
    for k, (make, count) in enumerate(KINDS.items()):
        for j in range(count):
            yield make.__name__, f"{make.__name__}-{j}", make(np.random.default_rng([seed, k, j]))
