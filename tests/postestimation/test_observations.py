import numpy as np
import pytest
from scipy import integrate, special, stats

from glmmx.estimation import computing
from glmmx.families import Given, resolve_family
from glmmx.postestimation.observations import quantiles

LAWS = {  # with a weight of 4, a dispersion of 0.8 where there is one, and α = 0.5
    "poisson": lambda y, eta: stats.poisson.cdf(y, np.exp(eta)),
    "negative_binomial": lambda y, eta: stats.nbinom.cdf(y, 2, 2 / (2 + np.exp(eta))),
    "binomial": lambda y, eta: stats.binom.cdf(np.rint(4 * y), 4, special.expit(eta)),
    "gamma": lambda y, eta: stats.gamma.cdf(y, 5, scale=np.exp(eta) / 5),
    "inverse_gaussian": lambda y, eta: stats.invgauss.cdf(y, np.exp(eta) / 5, scale=5),
    "gaussian": lambda y, eta: stats.norm.cdf(y, np.exp(eta), 0.2**0.5),
}


@pytest.mark.parametrize("level", [0.025, 0.9])
@pytest.mark.parametrize("name", LAWS)
def test_quantiles_of_the_mixture_by_direct_integration(name, level):
    family = resolve_family(name, None if name == "binomial" else "log")
    eta, variance = (
        np.array([-1.0, 0.5, 2.0, 5.0]),
        np.array([0.3, 0.0, 1.0, 0.01 if name == "gaussian" else 0.5]),
    )
    variance[3] *= name != "gaussian"
    given = Given(eta, np.full(4, 4.0), 1.0 if family.is_discrete else 0.8, np.array([0.5]))
    with computing():
        found = quantiles(family, given, eta, variance, level)
    z = np.linspace(-8, 8, 4001)[:, None]

    def cdf(y):
        return integrate.simpson(
            LAWS[name](y, eta + z * variance**0.5) * stats.norm.pdf(z), x=z[:, 0], axis=0
        )

    if family.is_discrete:
        assert (cdf(found) >= level).all()
        assert (cdf(found - (0.25 if name == "binomial" else 1)) < level).all()
    else:
        np.testing.assert_allclose(cdf(found), level, atol=2e-5)
