"""Which models are special cases of which, and which of those lie on a boundary."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import glmmx
from dense_inference import TRIAL, fit
from glmmx.exceptions import ModelError

pytestmark = pytest.mark.filterwarnings("ignore:Refitted by ML")

DATA = TRIAL.assign(
    centred=TRIAL.x - 1, first=TRIAL.b == "b1", positive=np.exp(TRIAL.y / 5), twin=TRIAL.g + "'"
)
AR1, CAR1 = glmmx.AR1("t", "g"), glmmx.CAR1("t", "g")
FITS = {}


def model(description):
    formula, options = (description, {}) if isinstance(description, str) else description
    formula = formula if "~" in formula else f"y ~ x + {formula}"
    key = formula + repr(options)
    if key not in FITS:
        FITS[key] = fit(formula, DATA, **options)
    return FITS[key]


def intercept(**options):
    return "(1 | g)", options


def counts(random, family="poisson", **options):
    return f"count ~ x + {random}", {"family": family, **options}


INTERIOR = [
    ("y ~ a * x + (1 | g)", "y ~ centred + (1 | g)", 4),
    ("y ~ b + (1 | g)", "y ~ first + (1 | g)", 1),
    ("y ~ bs(z, df=5) + (1 | g)", "y ~ poly(z, 2) + (1 | g)", 3),
    ("(1 | g)", "y ~ offset(0.5 * x) + (1 | g)", 1),
    ("y ~ x + a + offset(z) + offset(t) + offset(z / 7)", "y ~ offset(z * 8 / 7 + t)", 3),
    ("(x | g)", "(x || g)", 1),
    ("(x | g)", "(centred || g)", 1),
    ("(0 + c | g)", "(1 | g/c)", 1),
    ("(0 + c || g)", "(1 | g:c)", 1),
    ("(1 | g)", intercept(known_variance={"g": 2.0}), 1),
    ("(1 | g)", intercept(scale=1.0), 1),
    (intercept(scale_formula="~ b"), "(1 | g)", 2),
    (intercept(scale_formula="~ b"), intercept(scale_formula="~ first"), 1),
    (intercept(re_scale={"g": "~ c"}), "(1 | g)", 1),
    (
        intercept(scale_formula="~ c", re_scale={"g": "~ c"}),
        intercept(scale_formula="~ c", re_ratio={"g": "~ 1"}),
        1,
    ),
    (intercept(scale_formula="~ c", re_ratio={"g": "~ 1"}), "(1 | g)", 1),
    (intercept(scale_formula="~ c", re_ratio={"g": "~ c"}), intercept(scale_formula="~ c"), 1),
    (intercept(correlation=AR1), "(1 | g)", 1),
    (
        ("positive ~ x + (1 | g)", {"family": "gamma", "link": "log"}),
        ("positive ~ x + (1 | g)", {"family": "exponential", "link": "log"}),
        1,
    ),
]
BOUNDARY = [
    ("(1 | g)", "1", 1),
    ("(1 | g) + (1 | h)", "(1 | twin)", 1),
    ("(x | g)", "(1 | g)", 2),
    ("(x || g)", "(1 | g)", 1),
    ("(x | g)", "(0 + centred | g)", 2),
    ("(0 + c | g)", "(1 | g)", 2),
    ("(0 + c | g)", intercept(re_scale={"g": "~ c"}), 1),
    ("(1 | g)", intercept(known_variance={"g": 0.0}), 1),
    ("y ~ x + a + (1 | g) + (1 | h)", "(1 | g)", 3),
    (intercept(correlation=CAR1), "(1 | g)", 1),
    (counts("(1 | g)"), counts("1"), 1),
    (counts("(1 | g)", "negative_binomial"), counts("(1 | g)"), 1),
]
NOT_NESTED = [
    ("y ~ a + b + (1 | g)", "(1 | g)", "fixed effects"),
    ("y ~ 0 + x + z + t + (1 | g)", "y ~ 0 + centred + (1 | g)", "fixed effects"),
    ("(1 | g)", "y ~ offset(z) + (1 | g)", "offset"),
    ("(x | g)", "(1 | h)", "random effects"),
    ("(1 | g:c) + (1 | h)", "(1 | g)", "random effects"),
    ("(x || g) + (1 | h)", "(centred || g)", "random effects"),
    ("(x || g) + (1 | h) + (1 | w)", "(x | g)", "random effects"),
    ("(1 | twin) + (0 + c || g) + (1 | h)", "(0 + c | g)", "random effects"),
    (("(1 | g) + (1 | h)", {"known_variance": {"g": 1.0}}), "1", "random effects"),
    (("(x | g)", {"scale": 1.0}), "(1 | g)", "scale"),
    (intercept(scale_formula="~ b"), intercept(scale_formula="~ c"), "residual variance"),
    (intercept(scale_formula="~ first + x + z"), intercept(scale_formula="~ b"), "residual var"),
    (intercept(re_scale={"g": "~ b"}), intercept(re_scale={"g": "~ c"}), "random term's variance"),
    ("(x | g)", intercept(re_scale={"g": "~ x"}), "random term's variance"),
    (
        intercept(scale_formula="~ b", re_ratio={"g": "~ 1"}),
        intercept(scale_formula="~ first"),
        "random term's variance",
    ),
    ("(x | g)", intercept(correlation=AR1), "residual correlation"),
    (("(x | g)", {"correlation": CAR1}), intercept(correlation=AR1), "residual correlation"),
    (counts("(x | g)"), counts("(1 | g)", "negative_binomial"), "family or link"),
    (counts("(x | g)"), counts("(1 | g)", link="sqrt"), "family or link"),
]


@pytest.mark.parametrize(("full", "restricted", "df"), INTERIOR)
def test_an_interior_restriction_has_the_plain_chi_square(full, restricted, df):
    test = model(full).compare_lr_test(model(restricted))
    assert test.df == df
    assert test.pvalue == test.pvalue_chi2 == pytest.approx(stats.chi2.sf(test.statistic, df))
    assert "mixture" not in test.description


@pytest.mark.parametrize(("full", "restricted", "df"), BOUNDARY)
def test_a_boundary_has_the_mixture(full, restricted, df):
    test = model(full).compare_lr_test(model(restricted))
    assert test.df == df
    assert "mixture" in test.description
    tails = stats.chi2.sf(test.statistic, df) + np.nan_to_num(stats.chi2.sf(test.statistic, df - 1))
    assert test.pvalue == pytest.approx(tails / 2 if test.statistic > 1e-8 else 1)


@pytest.mark.parametrize(("full", "restricted", "part"), NOT_NESTED)
def test_models_that_are_not_nested_are_refused(full, restricted, part):
    with pytest.raises(ModelError, match=f"not nested.*{part}"):
        model(full).compare_lr_test(model(restricted))


def test_related_levels_do_not_include_independent_ones():
    levels = sorted(set(DATA.g))
    matrix = 0.5 ** np.abs(np.subtract.outer(*[np.arange(16)] * 2))
    relmat = {"g": pd.DataFrame(matrix, levels, levels)}
    related = fit("y ~ x + (1 | g) + (1 | h)", DATA, relmat=relmat)
    with pytest.raises(ModelError, match="not nested.*random effects"):
        related.compare_lr_test(model("(1 | g)"))
    assert related.compare_lr_test(fit("y ~ x + (1 | g)", DATA, relmat=relmat)).df == 1


def test_the_wrong_way_round_says_so():
    with pytest.raises(ModelError, match="Call the method on the larger model"):
        model("(1 | g)").compare_lr_test(model("(x | g)"))
    with pytest.raises(ModelError, match="no fewer parameters"):
        model("(x | g)").compare_lr_test(model("(centred | g)"))
