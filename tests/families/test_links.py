"""Marginal moments against numerical integration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import dense
from glmmx.families import resolve_family
from glmmx.families.links import NoFiniteAnswerError

CENTRES = np.array([-1.5, 0.0, 0.4, 2.0])


def integral(function, centres, variance):
    def integrand(z):
        return function(centres + np.sqrt(variance) * z) * stats.norm.pdf(z)

    nodes = np.linspace(-12, 12, 4001)
    return integrate.simpson(integrand(nodes[:, None]), x=nodes, axis=0)


def link_of(name):
    return resolve_family("poisson" if name == "sqrt" else "binomial", name).link


@pytest.mark.parametrize("variance", [0.0, 0.3, 9.0])
@pytest.mark.parametrize("name", ["logit", "probit", "cloglog", "log", "identity", "sqrt"])
def test_marginal_mean(name, variance):
    with np.errstate(all="ignore"):
        ours = link_of(name).average_mean(CENTRES, np.full(4, variance))
    assert_allclose(ours, integral(dense.LINKS[name][0], CENTRES, variance), rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "link"),
    [
        *(("binomial", link) for link in ("logit", "log", "identity")),
        *(("poisson", link) for link in ("log", "identity", "sqrt")),
        *(("negative_binomial", link) for link in ("log", "identity", "sqrt")),
        *(("gamma", link) for link in ("log", "identity", "inverse", "sqrt")),
        *(("inverse_gaussian", link) for link in ("log", "identity", "inverse")),
        *(("gaussian", link) for link in ("log", "identity", "inverse")),
    ],
)
def test_expected_working_variance(name, link):
    family, (h, slope, _), centres = resolve_family(name, link), dense.LINKS[link], CENTRES + 0.01
    ours = family.link.average_working_variance(family.polynomial([0.2]), centres, np.full(4, 0.5))
    expected = integral(
        lambda x: dense.variance_function(name, h(x), 0.2) / slope(x) ** 2, centres, 0.5
    )
    assert_allclose(ours, expected, rtol=1e-7)


@pytest.mark.parametrize("variance", [0.0, 0.3, 0.7, 0.95])
def test_expected_working_variance_of_the_probit(variance):
    z = np.linspace(-90, 90, 9001)[:, None]
    eta = CENTRES + np.sqrt(variance) * z
    logs = special.log_ndtr(eta) + special.log_ndtr(-eta) - 2 * stats.norm.logpdf(eta)
    expected = np.exp(logs + stats.norm.logpdf(z)).sum(axis=0) * 0.02
    ours = link_of("probit").average_working_variance({1: 1, 2: -1}, CENTRES, np.full(4, variance))
    assert_allclose(ours, expected, rtol=1e-7)


def test_infinite_expectations_are_not_given():
    assert np.isnan(
        link_of("probit").average_working_variance({1: 1, 2: -1}, CENTRES, np.ones(4))
    ).all()
    with pytest.raises(NoFiniteAnswerError):
        link_of("cloglog").average_working_variance({1: 1, 2: -1}, CENTRES, np.ones(4))
    with pytest.raises(NoFiniteAnswerError):
        resolve_family("gamma").link.average_mean(CENTRES, np.ones(4))


@pytest.mark.parametrize(
    ("name", "error"), [("probit", 1e-9), ("log", 1e-9), ("identity", 1e-9), ("logit", 0.01)]
)
def test_attenuation_gives_the_marginal_mean(name, error):
    h = dense.LINKS[name][0]
    shifted, _ = link_of(name).attenuate(CENTRES, np.full(4, 0.8))
    assert_allclose(h(shifted), integral(h, CENTRES, 0.8), atol=error)


def test_attenuation_of_the_inverse_link_is_of_second_order():
    shifted, _ = resolve_family("gamma").link.attenuate(np.array([2.0]), np.array([0.01]))
    error = 1 / shifted - integral(lambda x: 1 / x, np.array([2.0]), 0.01)
    assert_allclose(error, -3 * 0.01**2 / 2**5, rtol=0.05)  # the next term of the series
