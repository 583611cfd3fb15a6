"""``start_params`` under the labels of ``varcomp``: the first line of the history is the start."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmx
from dense_variance import quietly
from glmmx.exceptions import ModelError

SIRES, SLEEP = glmmx.datasets.load("sires"), glmmx.datasets.load("sleepstudy")
SLEEP = SLEEP.assign(late=SLEEP["Days"] > 4, year=SLEEP["Days"] + 2000)
BY_ENV = {"sire": "~ env"}
LABELS = ["sire [env=e1]", "sire [env=e2]", "sire [env=e3]"]


def sires(**options):
    return glmmx.glmm("y ~ 0 + env + (1 | sire)", SIRES, **options)


def sleep(random="1", **options):
    return glmmx.glmm(f"Reaction ~ Days + ({random} | Subject)", SLEEP, **options)


def start_of(model, start):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # one iteration does not converge
        return model.fit(start, maxiter=1).history.iloc[0, 2:].astype(float)


MODELS = {
    "strata": lambda: sires(re_scale=BY_ENV, scale_formula="~ env"),
    "ratio": lambda: sires(re_ratio=BY_ENV, scale_formula="~ env"),
    "known": lambda: sires(known_variance={"sire": 2000}, scale_formula="~ env"),
    "covariance": lambda: sleep("year"),
    "scaled slopes": lambda: sleep("Days", re_scale={"Subject": "~ late"}),
    "log slopes": lambda: sleep(re_scale={"Subject": "~ Days"}, scale_formula="~ year"),
    "ar1": lambda: sleep(correlation=glmmx.AR1("Days", groups="Subject")),
    "car1": lambda: sleep(correlation=glmmx.CAR1("Days", groups="Subject")),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_starts_at_the_estimates_that_it_is_given(name):
    model = MODELS[name]()
    estimates = quietly(model).varcomp["estimate"]
    assert_allclose(start_of(model, estimates), estimates, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("strata", {LABELS[1]: 7.0, "Residual [env=e3]": 9e4}),
        ("strata", dict(zip(LABELS, [0.0, 50.0, 0.0], strict=True))),
        ("strata", dict.fromkeys(LABELS, 0.0)),
        ("ratio", {LABELS[0]: 10.0, "params": [400, 500, 500]}),
        ("covariance", {"Subject: Intercept": 600.0}),
        ("log slopes", {"Subject: log slope of Days": -0.3, "Residual: log slope of year": 0.0}),
        ("ar1", {"rho": -0.4, "Subject": 100.0, "Residual": 500.0}),
        ("ar1", {"rho": 0.0}),
    ],
)
def test_a_part_of_the_labels_is_enough(name, start):
    wanted = pd.Series({key: value for key, value in start.items() if key != "params"})
    assert_allclose(start_of(MODELS[name](), start)[wanted.index], wanted, rtol=1e-7, atol=1e-9)


def test_a_list_has_a_variance_for_each_stratum():
    start = start_of(MODELS["strata"](), {"sire": [1e3, 5e3, 9e3], "Residual": (4e3, 2e4, 3e4)})
    assert_allclose(start, [1e3, 5e3, 9e3, 4e3, 2e4, 3e4], rtol=1e-7)


def test_one_number_is_for_every_stratum_without_its_own():
    start = start_of(sires(re_scale=BY_ENV), {"sire": 1000, LABELS[0]: 10})
    assert_allclose(start[LABELS], [10, 1000, 1000], rtol=1e-7)


def test_alpha():
    epil = glmmx.datasets.load("epil")
    model = glmmx.glmm("y ~ 1 + (1 | subject)", epil, family="negative_binomial")
    assert_allclose(start_of(model, {"alpha": 0.7, "subject": 0.2}), [0.2, 0.7], rtol=1e-7)


def test_a_zero_at_the_end_of_a_log_scale_does_not_hold_the_fit():
    model = MODELS["car1"]()
    assert quietly(model, {"rho": 0.0}).llf == pytest.approx(quietly(model).llf, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "start", "message"),
    [
        ("strata", {"sire [env=e4]": 1.0}, "env=e4"),
        ("strata", pd.Series({LABELS[0]: 1.0, "dam": 1.0}), "dam"),
        ("strata", pd.Series([1.0, 2.0], [LABELS[0]] * 2), "more than once"),
        ("strata", {LABELS[0]: -1.0}, "zero or more"),
        ("strata", {LABELS[0]: np.nan}, "must be a number"),
        ("strata", {"sire": [1.0, 2.0]}, "one for each"),
        ("ar1", {"rho": 1.5}, "-1 to 1"),
        (
            "covariance",
            {"Subject: Intercept": 1, "Subject: year": 1, "Subject: Intercept, year": 3},
            "semi-definite",
        ),
    ],
)
def test_starts_that_are_refused(name, start, message):
    with pytest.raises(ModelError, match=message):
        MODELS[name]().fit(start)
