"""Seeded data for every family and link."""

import numpy as np
import pandas as pd

from dense import LINKS

#: For each family and link, the centre and the spread of an η that keeps the mean in range.
SCALES = {
    ("gaussian", "identity"): (5.0, 1.0),
    ("gaussian", "log"): (1.5, 0.3),
    ("gaussian", "inverse"): (0.3, 0.03),
    ("binomial", "logit"): (0.3, 0.8),
    ("binomial", "probit"): (0.2, 0.4),
    ("binomial", "cloglog"): (-0.5, 0.5),
    ("binomial", "log"): (-1.2, 0.2),
    ("binomial", "identity"): (0.5, 0.07),
    ("poisson", "log"): (1.2, 0.5),
    ("poisson", "identity"): (12.0, 1.6),
    ("poisson", "sqrt"): (3.0, 0.4),
    ("negative_binomial", "log"): (1.8, 0.5),
    ("negative_binomial", "identity"): (20.0, 3.0),
    ("negative_binomial", "sqrt"): (4.0, 0.5),
    ("exponential", "log"): (0.5, 0.6),
    ("exponential", "inverse"): (2.0, 0.3),
    ("exponential", "identity"): (5.0, 0.8),
    ("gamma", "log"): (0.5, 0.4),
    ("gamma", "inverse"): (2.0, 0.25),
    ("gamma", "identity"): (5.0, 0.7),
    ("inverse_gaussian", "inverse_squared"): (2.0, 0.3),
    ("inverse_gaussian", "log"): (0.0, 0.3),
    ("inverse_gaussian", "inverse"): (2.0, 0.25),
    ("inverse_gaussian", "identity"): (1.0, 0.12),
    ("ordinal", "logit"): (0.8, 0.9),
    ("ordinal", "probit"): (0.6, 0.6),
    ("ordinal", "cloglog"): (0.8, 0.6),
}
GENERALISED = [pair for pair in SCALES if pair != ("gaussian", "identity")]
ALPHA, DISPERSION, CUTS = 0.15, 0.08, np.array([0.0, 0.7, 1.6])


def draw(family, link, eta, weights, rng):
    """A response for each η."""
    if family == "ordinal":
        return (rng.random((len(eta), 1)) > LINKS[link][0](CUTS - eta[:, None])).sum(axis=1)
    mean, precision = LINKS[link][0](eta), weights / DISPERSION
    return {
        "gaussian": lambda: rng.normal(mean, precision**-0.5),
        "binomial": lambda: rng.binomial(weights.astype(int), mean) / weights,
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(1 / ALPHA, ALPHA * mean)),
        "exponential": lambda: rng.gamma(weights, mean / weights),
        "gamma": lambda: rng.gamma(precision, mean / precision),
        "inverse_gaussian": lambda: rng.wald(mean, precision),
    }[family]()


def frame(family, link, seed=0, n_rows=72, n_groups=8, spread=1.0):
    """Rows with covariates x and t, crossed groups g and h, a stratum env and weights w."""
    rng, (centre, unit) = np.random.default_rng(seed), SCALES[family, link]
    rows = np.arange(n_rows)
    data = pd.DataFrame(
        {
            "x": rng.uniform(-1, 1, n_rows),
            "t": rng.uniform(-1, 1, n_rows),
            "g": rows % n_groups,
            "h": rng.permutation(rows % 5),
            "env": rng.permutation(np.array(["a", "b", "c"])[rows % 3]),
            "w": rng.integers(*((4, 12) if family == "binomial" else (1, 4)), n_rows).astype(float),
        }
    )
    effects = rng.uniform(-1.7, 1.7, n_groups)[data["g"]] + np.linspace(-0.9, 0.9, 5)[data["h"]]
    eta = centre + unit * (0.7 * data["x"].to_numpy() + spread * effects)
    return data.assign(y=draw(family, link, eta, data["w"].to_numpy(), rng))
