import pytest
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from glmmx.exceptions import ModelError
from glmmx.families import resolve_family


@pytest.mark.parametrize(
    ("family", "link", "expected"),
    [
        ("Gamma", None, ("gamma", "inverse")),
        ("inverse.gaussian", None, ("inverse_gaussian", "inverse_squared")),
        ("negative binomial", "SQRT", ("negative_binomial", "sqrt")),
        ("poisson", 0, ("poisson", "log")),
        ("gamma", 0.25, ("gamma", "power(0.25)")),
        ("binomial", links.CLogLog, ("binomial", "cloglog")),
        (families.Poisson, None, ("poisson", "log")),
        (families.Gaussian(), None, ("gaussian", "identity")),
        (families.InverseGaussian(), None, ("inverse_gaussian", "inverse_squared")),
        (families.Binomial(links.Probit()), None, ("binomial", "probit")),
        (families.Binomial(), "log", ("binomial", "log")),
    ],
)
def test_names_and_statsmodels_objects(family, link, expected):
    found = resolve_family(family, link)
    assert (found.name, found.link.name) == expected


def test_only_a_statsmodels_instance_fixes_alpha():
    assert resolve_family(families.NegativeBinomial(alpha=0.4)).extra_is_known
    assert not resolve_family("negative_binomial").extra_is_known


@pytest.mark.parametrize(
    ("family", "link", "message"),
    [
        ("poison", None, "poisson"),
        (families.Tweedie(), None, "tweedie"),
        ("poisson", "logit", "does not take the logit link"),
        ("ordinal", "log", "does not take the log link"),
        ("gamma", "power", "needs its exponent"),
        ("ordinal", links.Cauchy(), "does not take the Cauchy object"),
        ("binomial", "loglog", "loglog"),
    ],
)
def test_refusals(family, link, message):
    with pytest.raises(ModelError, match=message):
        resolve_family(family, link)
