"""Intervals cover at their nominal level, on data from a known truth."""

import warnings

import numpy as np
import pandas as pd
import pytest

import glmmx
from glmmx.exceptions import SingularFitWarning, UnseenLevelWarning

N_GROUPS, N_ROWS, N_STUDIES = 20, 8, 300

DRAW = {
    "gaussian": lambda eta, rng: rng.normal(eta, 0.7),
    "gamma": lambda eta, rng: rng.gamma(4, np.exp(eta) / 4),
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta)),
}


def rows(family, groups, effects, rng):
    x = rng.normal(size=len(groups))
    eta = 3 + 0.3 * x + effects[groups]
    return pd.DataFrame({"y": DRAW[family](eta, rng), "x": x, "g": groups, "eta": eta})


@pytest.mark.slow
@pytest.mark.parametrize("family", DRAW)
def test_coverage_of_95_per_cent_intervals(family):
    rng, link, hits = np.random.default_rng(2024), "identity" if family == "gaussian" else "log", []
    for _ in range(N_STUDIES):
        effects = rng.normal(0, 0.5, 2 * N_GROUPS)
        data = rows(family, np.repeat(np.arange(N_GROUPS), N_ROWS), effects, rng)
        new = rows(family, np.arange(2 * N_GROUPS), effects, rng)
        with warnings.catch_warnings():
            for category in (SingularFitWarning, UnseenLevelWarning):
                warnings.simplefilter("ignore", category)
            found = (
                glmmx.glmm("y ~ x + (1|g)", data, family=family, link=link)
                .fit()
                .get_prediction(new)
            )
        mean = new["eta"] if family == "gaussian" else np.exp(new["eta"])
        inside = [new["y"].between(*found.conf_int(obs=True).T), mean.between(*found.conf_int().T)]
        hits.append(np.reshape(inside, (4, N_GROUPS)).mean(axis=1))
    coverage = np.mean(hits, axis=0)
    print(family, "observation (seen, unseen), mean (seen, unseen):", coverage.round(3))
    # Maximum likelihood and normal quantiles cost a generalised model some coverage in new groups.
    lowest = [0.94] * 4 if family == "gaussian" else [0.935, 0.92, 0.935, 0.91]
    assert (coverage > lowest).all()
    assert (coverage < 0.97).all()
