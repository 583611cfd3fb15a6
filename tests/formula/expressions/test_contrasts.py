"""Contrasts by name, ordered factors and natural splines, against R (reference/report.R)."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo
from glmmx.datasets import load
from glmmx.exceptions import DataError, FormulaError, ModelError

R = json.loads((Path(__file__).parents[2] / "reference" / "report.json").read_text())
PUPS = load("ratpupweight")


@pytest.mark.parametrize(
    ("right", "contrasts"),
    [
        ("Treatment * sex", "sum"),
        ("Treatment * sex", {"Treatment": "contr.sum", "sex": "sum"}),
        ("C(Treatment, contr.sum) * C(sex, 'sum')", None),
        ("C(Treatment, contr.sum(3)) * C(sex, [1, -1])", "helmert"),
    ],
)
def test_sum_coding(right, contrasts):
    result = glmmx.glmm(f"weight ~ {right} + (1|Litter)", PUPS, contrasts=contrasts).fit()
    loaded = pickle.loads(pickle.dumps(result))
    assert_allclose(loaded.params, R["coded"]["sum"], 1e-5)
    assert_allclose(loaded.predict(PUPS[:3]), result.fittedvalues[:3])


@pytest.mark.filterwarnings("ignore:Singular")
def test_the_option_reaches_the_bars_and_spares_a_term_without_its_margin():
    result = glmmx.glmm("y ~ 0 + env + (ill|g)", zoo.frame(), contrasts="sum").fit()
    assert result.params.index.tolist() == ["env[dry]", "env[mid]", "env[wet]"]
    assert result.cov_re["g"].index.tolist() == ["Intercept", "ill[S.no]"]


def test_half_coding_gives_the_difference():
    half, plain = (glmmx.glmm(f"weight ~ {r}", PUPS).fit() for r in ("C(sex, [-.5, .5])", "sex"))
    assert_allclose(half.params.iloc[1], plain.params.iloc[1])
    assert_allclose(half.params.iloc[0], PUPS.groupby("sex")["weight"].mean().mean())


def test_ordered():
    oats = load("oats").drop(index=[0, 1, 6, 29])
    result = glmmx.glmm("yield ~ ordered(nitro) + (1|Block)", oats).fit()
    assert_allclose(result.params, R["coded"]["ordered"], 1e-5)
    assert len(result.emmeans("nitro").table) == 4
    model = glmmx.glmm("ordered(env, c('wet', 'mid', 'dry')) ~ x", zoo.frame(), family="ordinal")
    assert model.fit().thresholds.index.tolist() == ["wet|mid", "mid|dry"]


@pytest.mark.parametrize(
    ("right", "contrasts", "error", "message"),
    [
        ("ordered(Treatment)", None, DataError, "without an order"),
        ("C(Treatment, [-.5, .5])", None, FormulaError, "2 numbers are given"),
        ("Treatment", "effect", ModelError, "Write 'sum'"),
        ("Treatment", {"treatment": "sum"}, ModelError, "Did you mean 'Treatment'"),
        ("Treatment + Lsize", {"Lsize": "sum"}, ModelError, r"C\(Lsize\)"),
    ],
)
def test_refusals(right, contrasts, error, message):
    with pytest.raises(error, match=message):
        glmmx.glmm(f"weight ~ {right}", PUPS, contrasts=contrasts)


@pytest.mark.parametrize(
    ("name", "arguments"), [("df", "df=4"), ("knots", "knots=6.3, Boundary.knots=c(6, 7)")]
)
def test_natural_splines_have_the_basis_of_r_also_beyond_the_data(name, arguments):
    data = PUPS[:40].assign(y=np.cos(np.arange(40)))
    result = glmmx.glmm(f"y ~ 0 + ns(weight, {arguments})", data).fit()
    assert_allclose(result.predict({"weight": [4, 6, 6.5, 9]}), R["ns"][name] @ result.params)


def test_a_natural_spline_needs_data_between_its_boundary_knots():
    with pytest.raises(FormulaError, match="no value lies between the boundary knots 50 and 60"):
        glmmx.glmm("weight ~ ns(Lsize, 2, Boundary.knots=c(50, 60))", PUPS)
