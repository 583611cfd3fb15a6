import numpy as np
import pandas as pd
import pytest

from dense_variance import (
    CASES,
    assert_dense_gradient,
    assert_dense_optimum,
    assert_matches_r,
    fitted,
    from_r,
    quietly,
    serial,
)
from glmmx import AR1, CAR1, datasets, glmm
from glmmx.exceptions import DataError, SingularFitWarning


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(
    "name", ["AR1 negative", "AR1 scale_formula", "CAR1 re_scale", "AR1 wide factor"]
)
def test_against_dense_formulas(name, reml):
    assert_dense_optimum(name, reml)
    assert_dense_gradient(name, reml)


def test_the_cases_are_what_they_claim():
    assert fitted("AR1 negative").rho < -0.3
    assert CASES["AR1 wide factor"].model._spec.design.fixed.n_absorbed > 100


def test_shuffled_rows_with_gaps_against_nlme():
    data = datasets.load("sleepstudy").drop(index=range(6, 180, 7)).sample(frac=1, random_state=0)
    options = {"correlation": AR1("Days", "Subject"), "scale_formula": "~ Days"}
    result = glmm("Reaction ~ Days + (1|Subject)", data, **options).fit()
    assert_matches_r(result, "ar1")
    assert result.rho == pytest.approx(from_r("ar1")["rho"], rel=1e-4)


@pytest.mark.parametrize("unit", [1, 1e-1, 1e6])
def test_continuous_time_in_any_unit_against_nlme(unit):
    data = datasets.load("ovary").assign(clock=lambda d: unit * d["Time"])
    result = glmm("follicles ~ Time", data, correlation=CAR1("clock", "Mare")).fit()
    assert_matches_r(result, "car1")
    assert result.rho**unit == pytest.approx(from_r("car1")["rho"], rel=1e-3)


def test_a_missing_row_leaves_a_gap_in_the_row_order():
    data = datasets.load("sleepstudy")
    data.loc[::7, "Reaction"] = np.nan
    by_order, by_time = (
        glmm("Reaction ~ Days", data, correlation=AR1(time, "Subject")).fit()
        for time in (None, "Days")
    )
    assert by_order.llf == pytest.approx(by_time.llf)


def test_the_sign_of_rho_is_found_from_a_few_odd_gaps():
    rng = np.random.default_rng(0)
    t, g = rng.choice([1] + [2] * 15, (20, 12)).cumsum(axis=1).ravel(), np.arange(240) // 12
    y = np.linalg.cholesky(serial(-0.7, t, g)) @ rng.normal(size=240)
    result = glmm("y ~ 1", pd.DataFrame({"y": y, "t": t, "g": g}), correlation=AR1("t", "g")).fit()
    assert result.rho == pytest.approx(-0.7, abs=0.1)


@pytest.mark.parametrize("algorithm", ["ai", "em"])
@pytest.mark.parametrize("kind", [AR1, CAR1])
def test_rho_at_zero_is_a_boundary(kind, algorithm):
    formula, data = "distance ~ age * Sex + (1|Subject)", datasets.load("orthodont")
    with pytest.warns(SingularFitWarning, match="rho is zero"):  # the ages differ by two
        result = glmm(formula, data, correlation=kind("age", "Subject")).fit(algorithm=algorithm)
    assert result.rho == 0
    assert np.isnan(result.varcomp.loc["rho", "se"])
    assert result.llf == pytest.approx(glmm(formula, data).fit().llf, abs=1e-7)
    assert result.converged
    assert result.singular


@pytest.mark.parametrize("seed", range(3))
def test_independent_residuals_at_very_uneven_times(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"y": rng.normal(size=200), "t": rng.random(200), "g": np.arange(200) // 10}
    )
    result = quietly(glmm("y ~ 1", data, correlation=CAR1("t", "g")))
    assert result.converged
    assert result.llf > glmm("y ~ 1", data).fit().llf - 1e-7


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (AR1("half", "Subject"), "whole-number lags"),
        (AR1("Days", "row"), "single row"),
        (AR1("Days"), "Days"),
    ],
)
def test_bad_series(correlation, message):
    data = datasets.load("sleepstudy").assign(half=lambda d: d["Days"] / 2, row=range(180))
    with pytest.raises(DataError, match=message):
        glmm("Reaction ~ Days", data, correlation=correlation)
