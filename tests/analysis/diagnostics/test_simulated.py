"""Checks against simulated responses."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmmx
import zoo
from further_families import fitted, frame, model
from glmmx.analysis.diagnostics.simulated import frequencies
from glmmx.exceptions import ModelError
from glmmx.results.base import fitted_of

CALLS = "SiblingNegotiation ~ FoodTreatment + SexParent + offset(logBroodSize) + (1 | Nest)"


def test_the_owls_have_too_many_zeros_until_those_are_modelled():
    owls = glmmx.datasets.load("owls")
    plain, inflated = (
        glmmx.glmm(CALLS, owls, family="negative_binomial", zero_inflation=zeros).fit()
        for zeros in (None, "~ FoodTreatment")
    )
    zeros = plain.simulation_checks().loc["zeros"]
    assert zeros["observed"] == 156
    assert zeros["expected"] == pytest.approx(plain.predict(which="zero").sum(), rel=0.04)
    assert zeros["pvalue"] < 0.01
    assert inflated.simulation_checks().loc["zeros", "pvalue"] > 0.5


def test_overdispersion_and_outliers_are_found():
    assert fitted("zip").simulation_checks().loc["dispersion", "pvalue"] < 0.05
    assert fitted("zinb").simulation_checks()["pvalue"].min() > 0.2
    data = frame("student_t")
    data.loc[data.index[:9], "y"] += 30 * np.cos(np.pi * np.arange(9))
    outliers = glmmx.glmm("y ~ x + (1 | g)", data).fit().simulation_checks().loc["outliers"]
    assert outliers["observed"] == 9
    assert outliers["expected"] == pytest.approx(2 * 300 / 251, rel=0.1)
    assert outliers["pvalue"] < 0.01


@pytest.mark.parametrize(
    ("name", "rows"),
    [("ar1", 2), ("ordinal", 1), ("binary", 3), ("gamma", 2), ("saem", 3), ("by_mean", 2)],
)
def test_every_kind_of_fit_has_the_checks_that_apply(name, rows):
    table = zoo.fitted(name).simulation_checks(40)
    assert len(table) == rows
    assert table.loc["dispersion", "ratio"] == pytest.approx(1, abs=0.15)


def test_a_frequency_table_is_checked_by_its_records():
    table = model("zinb", weights="w").fit().simulation_checks(20)
    assert table.loc["zeros", "observed"] == frame("zinb").query("y == 0")["w"].sum()


def test_a_rootogram_has_the_expected_frequencies():
    result, data = model("zip", "x", "~ x").fit(), frame("zip")
    table = frequencies(fitted_of(result), 400, 0)
    means, chances = (result.predict(which=each) for each in ("conditional", "extra-zero"))
    expected = stats.poisson.pmf(np.arange(8)[:, None], means) @ (1 - chances)
    assert_allclose(
        table["expected"].iloc[:8], expected + chances.sum() * (np.arange(8) == 0), rtol=0.06
    )
    assert_allclose(table["observed"], np.bincount(data["y"]))
    for figure in (
        result.plot_rootogram(20),
        result.plot_diagnostics(),
        fitted("multinomial").plot_diagnostics(),
    ):
        assert figure.axes[0].has_data()
        plt.close(figure)
    with pytest.raises(ModelError, match="for counts"):
        fitted("beta").plot_rootogram()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::glmmx.exceptions.GLMMWarning")
@pytest.mark.parametrize(
    ("family", "mean", "size"),
    [("poisson", 0.5, 4), ("poisson", 5, 10), ("negative_binomial", 2, 4), ("binomial", 1, 4)],
)
def test_a_true_model_is_seldom_rejected(family, mean, size):
    rng, g, pvalues = np.random.default_rng(0), np.arange(800) // size, []
    for _ in range(200):
        x = rng.normal(size=800)
        eta = np.log(mean) + 0.4 * x + 0.8 * rng.normal(size=800 // size)[g]
        rates = np.exp(eta) * (rng.gamma(2, 0.5, 800) if family == "negative_binomial" else 1)
        y = rng.binomial(5, special.expit(eta)) if family == "binomial" else rng.poisson(rates)
        left = "cbind(y, 5 - y)" if family == "binomial" else "y"
        result = glmmx.glmm(f"{left} ~ x + (1 | g)", {"y": y, "x": x, "g": g}, family=family).fit()
        pvalues.append(result.simulation_checks(99)["pvalue"])
    rejected = (pd.DataFrame(pvalues) <= 0.05).mean()
    print(family, mean, size, rejected.to_dict())
    assert (rejected <= 0.06).all()
