"""Residual structures against nlme and metafor; see tests/reference/residuals.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmx
from dense_variance import same, scaled
from glmmx.datasets import load

R = json.loads((Path(__file__).parents[2] / "reference" / "residuals.json").read_text())
TEETH = (
    "distance ~ Sex + age",
    load("orthodont").drop([1, 6, 15, 44, 45, 79]).sort_values(["Subject", "age"]),
)
MODELS = {
    "unstructured": (*TEETH, glmmx.Unstructured("age", "Subject"), None),
    "csh": (*TEETH, glmmx.CompoundSymmetry("Subject"), "~ C(age)"),
    "toeplitz": (*TEETH, glmmx.Toeplitz("age", "Subject"), None),
    "arma": ("follicles ~ Time + (1|Mare)", load("ovary"), glmmx.ARMA(None, "Mare", 1, 1), None),
    "power": ("weight ~ Treatment + sex + (1|Litter)", load("ratpupweight"), None, "~ log(fitted)"),
    "spatial": (
        "y ~ 1",
        R["points"],
        glmmx.Spatial(["east", "north"], None, "gaussian", True),
        None,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_against_nlme(name):
    formula, data, structure, variance = MODELS[name]
    result = glmmx.glmm(formula, data, correlation=structure, scale_formula=variance).fit()
    assert result.llf == pytest.approx(R[name]["llf"], abs=1e-3 if name == "power" else 1e-5)
    assert_allclose(result.bse, R[name]["bse"], rtol=1e-3)
    if name not in ("csh", "spatial"):  # for those, nlme takes another root of the matrix
        assert_allclose(result.resid_whitened, R[name]["whitened"], atol=2e-3)


def test_against_metafor():
    data = pd.DataFrame(R["studies"])
    known = scaled(data["v"].to_numpy(), 0.4 * same(data["study"]) + 0.6 * np.eye(len(data)))
    model = glmmx.glmm("y ~ outcome + (1|study)", data, correlation=glmmx.KnownCovariance(known))
    result = model.fit(scale=1)
    assert_allclose(result.params, R["known"]["params"], atol=1e-6)
    assert_allclose(result.bse, R["known"]["bse"], rtol=1e-5)
    assert result.varcomp.loc["study", "estimate"] == pytest.approx(R["known"]["tau2"], rel=1e-4)
