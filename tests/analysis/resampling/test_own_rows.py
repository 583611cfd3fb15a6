"""Each of many responses is fitted to its own rows."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo
from glmmx.exceptions import InferenceWarning, ModelError

DATA = zoo.frame()
DATA["first"] = DATA["y"].mask((DATA["trait"] > 1.5) | (DATA["g"] == "g00"))
DATA["other"] = DATA["positive"].mask(DATA["h"] == 1)
DATA["x"] = DATA["x"].mask(DATA["time"] == 3)
RIGHT = "~ center(x) + env + (1 | g) + (1 | animal)"
OPTIONS = {"weights": "size", "relmat": {"animal": glmmx.Pedigree(zoo.PEDIGREE)}}


@pytest.mark.filterwarnings("ignore::glmmx.exceptions.SingularFitWarning")
@pytest.mark.parametrize("copy", [lambda m: m, lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("form", [lambda t: t, lambda t: t[::-1], lambda t: t.to_numpy()])
def test_rows_that_the_models_own_response_lacks_are_used(form, copy):
    names = ["trait", "other", "first"]
    model = copy(glmmx.glmm("first" + RIGHT, DATA, **OPTIONS))
    table = model.fit_many(form(DATA[names]), progress=False)
    for name, (_, own) in zip(names, table.groupby("response", sort=False), strict=True):
        single = glmmx.glmm(name + RIGHT, DATA, **OPTIONS).fit()
        assert_allclose(own["estimate"], [*single.params, *single.varcomp["estimate"]], 1e-5, 1e-8)
        assert (own["nobs"] == single.nobs).all()


def test_rows_that_cannot_be_used_are_told():
    y, exog, random = zoo.arrays()
    model = glmmx.GLMM(np.where(y > 2, np.nan, y), exog, random)
    holes = np.where(y < -2, np.nan, y)
    with pytest.warns(InferenceWarning, match="left out"):
        table = model.fit_many({"holes": holes}, progress=False)
    expected = glmmx.GLMM(np.where(np.abs(y) > 2, np.nan, y), exog, random).fit()
    assert table["note"][0].startswith(f"Its {(y > 2).sum()} values")
    assert_allclose(table[["llf", "nobs"]].iloc[0], [expected.llf, expected.nobs])


def test_other_rows_are_not_built_with_a_function_that_has_changed():
    data, setting = zoo.frame(), {"power": 2}
    names = {"bend": lambda x: x ** setting["power"]}
    model = glmmx.glmm("y ~ bend(x) + (1|g)", data, eval_env=names)
    setting["power"] = 3
    with pytest.raises(ModelError, match="no longer gives the values"):
        model.fit_many(data[["trait"]].mask(data["h"] == 0), progress=False)
