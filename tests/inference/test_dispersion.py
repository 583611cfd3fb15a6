import warnings

import numpy as np
import pytest
from scipy import special, stats

import glmmx


def replicates(count, intercept, extra_sd=0.0, trials=0, n_rows=600, n_groups=120):
    found = []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        g, x = rng.integers(0, n_groups, n_rows), rng.random(n_rows)
        eta = intercept + 2 * x + rng.normal(size=n_groups)[g] + extra_sd * rng.normal(size=n_rows)
        y = rng.binomial(trials, special.expit(eta)) if trials else rng.poisson(np.exp(eta))
        left, family = (f"cbind(y, {trials} - y)", "binomial") if trials else ("y", "poisson")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", glmmx.exceptions.GLMMWarning)
            result = glmmx.glmm(
                f"{left} ~ x + (1 | g)", {"y": y, "x": x, "g": g}, family=family
            ).fit()
        test = result.overdispersion()
        found.append((test.ratio, test.pvalue))
    return np.array(found).T


@pytest.mark.parametrize("trials", [0, 3])
def test_at_low_counts_the_ratio_is_near_one_and_the_test_has_power(trials):
    ratios, pvalues = replicates(25, -2.0, trials=trials)
    assert ratios.mean() == pytest.approx(1, abs=0.05)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    assert (replicates(8, -2.0, 0.8, trials)[1] < 0.05).mean() > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(("intercept", "trials"), [(-4, 0), (-2, 0), (0, 0), (3, 0), (-3, 3)])
def test_the_size(intercept, trials):
    ratios, pvalues = replicates(1000, intercept, trials=trials)
    print(f"\nratio {ratios.mean():.3f}, size {(pvalues < 0.05).mean():.3f}")
    assert 0.02 < (pvalues < 0.05).mean() < 0.08
