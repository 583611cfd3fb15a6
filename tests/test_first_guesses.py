"""What a newcomer tries first either works, or says what to write."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo
from glmmx.exceptions import DataError, FormulaError, ModelError

DATA = zoo.frame()


@pytest.mark.parametrize(
    ("guess", "error", "hint"),
    [
        (lambda r: glmmx.lmer, AttributeError, r"glmmx.glmm\(formula, data\).fit\(\)"),
        (lambda r: r.model.summary(), AttributeError, r"model.fit\(\).summary"),
        (lambda r: r.model.predict(DATA), NotImplementedError, "fitted first"),
        (lambda r: glmmx.compare_models(r.model, r), ModelError, r"Call .fit\(\)"),
        (lambda r: r.ranef, AttributeError, "random_effects"),
        (lambda r: r.predict(newdata=DATA), ModelError, "data=new"),
        (lambda r: r.predict(DATA, type="response"), ModelError, "which='mean'"),
        (lambda r: r.emmeans("env", type="response"), ModelError, "which='mean'"),
        (lambda r: r.predict(DATA.drop(columns="g")), FormulaError, "'g'.*re=False"),
    ],
)
def test_hints(guess, error, hint):
    with pytest.raises(error, match=hint):
        guess(zoo.fitted("poisson"))


def test_the_package_shows_only_its_public_names():
    assert dir(glmmx) == sorted(glmmx.__all__)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (". ~ . + time", "y ~ x * env + offset(size) + (1 | g) + time"),
        ("~ . - x:env - (1|g) + (x|h)", "y ~ x * env + offset(size) - x:env + (x | h)"),
        ("~ . - x*env - offset(size)", "y ~ (1 | g)"),
        ("I(2 * .) ~ . * ill", "I(2 * y) ~ (x * env) * ill + offset(size) + (1 | g)"),
        ("trait ~ I((x).abs())", "trait ~ I((x).abs())"),
    ],
)
def test_update_edits_the_formula(change, expected):
    model = glmmx.glmm("y ~ x*env + offset(size) + (1|g)", DATA)
    assert model.update(change).formula.replace(" ", "") == expected.replace(" ", "")


@pytest.mark.parametrize("change", ["~ . - time", "~ . - (1|h)"])
def test_update_refuses_to_remove_what_is_not_there(change):
    with pytest.raises(FormulaError, match="cannot be taken out"):
        zoo.fitted("poisson").model.update(change)


@pytest.mark.parametrize(
    "name", ["slopes", "strata", "pedigree", "ar1", "by_mean", "known", "binary"]
)
def test_update_keeps_every_option(name):
    formula, options, how = zoo.KINDS[name]
    expected = glmmx.glmm(formula + " + time", DATA[12:], **options).fit(**how)
    loaded = pickle.loads(pickle.dumps(zoo.fitted(name).model))
    assert_allclose(loaded.update("~ . + time", DATA[12:]).fit(**how).params, expected.params, 1e-6)


def test_update_replaces_options_and_guards_the_rows():
    model = glmmx.glmm("count ~ x", DATA, family="poisson", weights=np.ones(240))
    assert "gaussian (identity)" in repr(model.update(family="gaussian")).lower()
    with pytest.raises(ModelError, match="weights was given for the rows"):
        model.update(data=DATA[::-1])
    with pytest.raises(ModelError, match="pass data="):
        model.fit().refit(DATA["wild"]).model.update("~ . + env")


def test_update_refuses_an_array_once_the_frame_has_been_sorted():
    data = DATA.assign(x=DATA["x"].mask(DATA.index % 7 == 0))
    model = glmmx.glmm("count ~ x + (1|g)", data, family="poisson", exposure=data["size"])
    data["new"] = 1.0
    assert model.update().fit().llf == model.fit().llf
    data[:] = data.sort_values("x", ignore_index=True)
    with pytest.raises(ModelError, match="exposure was given for the rows"):
        model.update()
    assert_allclose(model.update(exposure="size").fit().llf, model.fit().llf)


def test_one_contrast_leaves_a_factor_all_its_degrees_of_freedom():
    with pytest.raises(DataError, match="levels="):
        glmmx.glmm("y ~ C(env, [-1, 0, 1])", DATA.astype({"env": str}))
    term = f"C(env, [-1, 0, 1], levels={sorted(set(DATA['env']))})"
    own, usual = (glmmx.glmm(f"y ~ {each} + (1|g)", DATA).fit() for each in (term, "env"))
    assert_allclose(own.anova(), usual.anova(), 1e-5)
    assert_allclose(own.params.iloc[1], usual.params.iloc[2] / 2, 1e-5)
