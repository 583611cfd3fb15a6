"""Data and requests that are fitted with a warning, or refused, by a message with their cause."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import glmmx
import zoo
from equivalence import EXACT, assert_same, clean, fit, grid, numbers, some
from glmmx import exceptions
from glmmx.exceptions import DataError, FormulaError, ModelError
from pedigrees import tabular

GROUPED = [kind for kind in EXACT if kind != "no_random"]
MANY_GROUPS = [kind for kind in EXACT if kind != "binomial"]  # quadrature takes one


def formula_of(kind, more=""):
    return zoo.KINDS[kind][0] + more


def response_of(kind):
    return formula_of(kind).split("~")[0].strip().replace("cbind(s, f)", "s")


@pytest.mark.parametrize("kind", some(EXACT))
def test_collinear_columns_are_dropped_and_named(kind):
    data = zoo.frame().assign(twin=lambda d: 2.0 * (d["env"] == "wet") - 1)
    with pytest.warns(exceptions.RankWarning, match="'twin'"):
        result = fit(kind, data, formula_of(kind, " + twin"))
    assert "'twin'" in str(result.summary())
    assert_allclose(result.predict(data, which="linear"), clean(kind)["linear"], atol=1e-4)


@pytest.mark.parametrize("kind", ["slopes", "poisson", "ordinal"])
@pytest.mark.filterwarnings("ignore::glmmx.exceptions.InferenceWarning")
@pytest.mark.filterwarnings("ignore:.*not estimable")
def test_means_over_an_empty_cell_are_not_given(kind):
    data = zoo.frame().assign(late=lambda d: (d["time"] > 5) & (d["env"] != "wet"))
    with pytest.warns(exceptions.RankWarning, match=r"env\[T.wet\]:late"):
        result = fit(kind, data, formula_of(kind, " + env * late"))
    means = result.emmeans("env")
    assert means.table["emmean"].isna().tolist() == [False, False, True]
    assert means.pairs()["pvalue"].isna().tolist() == [False, True, True]


@pytest.mark.parametrize("kind", some(MANY_GROUPS))
def test_a_zero_variance_gives_the_reduced_model(kind):
    twice = pd.concat([zoo.frame().assign(copy=k) for k in range(2)])  # the copies cannot differ
    changes = {"correlation": glmmx.AR1("time", "g:copy")} if kind == "ar1" else {}
    with pytest.warns(exceptions.SingularFitWarning, match=r"\(1 \| copy\) is zero"):
        result = fit(kind, twice, formula_of(kind, " + (1|copy)"), **changes)
    assert result.singular
    assert result.converged
    assert "(1 | copy)" in " ".join(str(result.summary()).split())
    assert_allclose(result.params, fit(kind, twice, **changes).params, atol=1e-4)


def test_a_perfect_correlation_is_named():
    data = zoo.frame().assign(late=lambda d: d["time"] > 5, noise=np.tile([1, -1], 120))
    data["y"] = data["noise"] + (1 + data["late"]) * data.groupby("g")["x"].transform("first")
    with pytest.warns(exceptions.SingularFitWarning, match=r"\(late \| g\) have a correlation"):
        result = glmmx.glmm("y ~ late + (late|g)", data).fit()
    assert result.singular
    assert result.converged


@pytest.mark.parametrize("kind", ["poisson", "binomial", "gar", "negative_binomial"])
@pytest.mark.filterwarnings("ignore:GAR holds")
def test_separation_names_the_term(kind):
    data = zoo.frame().assign(f=lambda d: d["f"] + 1)
    data.loc[data["env"] == "mid", response_of(kind)] = 0
    with pytest.warns(exceptions.SeparationWarning, match="'env'"):
        fit(kind, data)


def test_groups_that_are_all_alike_inside_are_named():
    data = zoo.frame().assign(ill=lambda d: d["g"] < "g08")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        glmmx.glmm("ill ~ (1|g)", data, family="binomial").fit()
    assert any("Every level of 'g' has only" in str(each.message) for each in caught)


@pytest.mark.parametrize("label", ["G00", " g00", "g00.", "\uff4700", "g00\u200b", "nan", "#N/A"])
def test_untidy_labels_are_kept_apart_with_a_warning(label):
    data = zoo.frame()
    data.loc[data.index[:3], "g"] = label
    with pytest.warns(exceptions.DataWarning, match="'g' has"):
        assert len(fit("poisson", data).random_effects["g"]) == 21


@pytest.mark.parametrize("kind", some(GROUPED))
def test_no_convergence_is_told_three_ways(kind):
    with pytest.warns(ConvergenceWarning):
        result = zoo.fitted(kind).model.fit(**zoo.KINDS[kind][2], maxiter=1, tol=1e-13)
    assert not result.converged
    assert "did not converge" in " ".join(str(result.summary()).split())


def spoil(data, column, value):
    values = data[column].astype(object if isinstance(value, str) else float)
    return data.assign(**{column: values.where(data.index != 1200, value)})


FAULTS = {
    "decimal comma": (lambda d: d.assign(x=d["x"].astype(str).str.replace(".", ",")), "'x'.*,"),
    "units": (lambda d: d.assign(x=d["x"].round(2).astype(str) + " kg"), "'x'.* kg"),
    "dot": (lambda d: spoil(d, "x", "."), r"'x'.*'\.'"),
    "dates": (lambda d: d.assign(x=pd.to_datetime(d["time"], unit="D")), "'x'.*dates"),
    "infinity": (lambda d: spoil(d, "x", np.inf), "'x' is inf in row 1200"),
    "no rows": (lambda d: d.assign(x=np.nan), "No rows.*'x'"),
    "one level": (lambda d: d[d["g"] == "g01"], "'g' has only one level"),
}


@pytest.mark.parametrize(("kind", "fault"), grid(GROUPED, FAULTS))
def test_bad_predictors_are_named(kind, fault):
    change, message = FAULTS[fault]
    with pytest.raises(DataError, match=message):
        fit(kind, change(zoo.frame()))


@pytest.mark.parametrize("kind", some(EXACT))
def test_bad_responses_and_weights_are_named(kind):
    data, response = zoo.frame(), response_of(kind)
    with pytest.raises(DataError, match="constant"):
        fit(kind, data.assign(**{response: 1, "f": 1}))
    with pytest.raises(DataError, match=f"'{response}'"):
        fit(kind, spoil(data, response, "1,5"))
    if kind not in zoo.LINEAR:
        with pytest.raises(DataError, match=f"{response}.*-1.5"):
            fit(kind, spoil(data.assign(**{response: 1}), response, -1.5))
    with pytest.raises(DataError, match="'size' is -1 in row 1200"):
        fit(kind, spoil(data, "size", -1), weights="size")
    with pytest.raises(DataError, match="'offset' has length 3"):
        fit(kind, data, offset=[1, 2, 3])


def animal_model(relmat):
    return fit("pedigree", zoo.frame(), relmat={"animal": relmat})


def test_untidy_pedigrees_work_and_wrong_ones_are_refused():
    records, matrix = zoo.PEDIGREE, tabular(zoo.PEDIGREE)
    unknown = records.iloc[:, 1:].fillna(0) == 0
    listed = records[~unknown.all(axis=1) | records.iloc[:, 0].isin(zoo.frame()["animal"])]
    for same in (records[::-1], records.fillna(0), records.replace(0, np.nan), listed):
        assert_same(numbers(animal_model(glmmx.Pedigree(same))), clean("pedigree"))
    assert_same(numbers(animal_model(matrix.iloc[::-1, ::-1])), clean("pedigree"))
    markers = np.random.default_rng(0).normal(size=(70, 30))
    assert animal_model(pd.DataFrame(markers @ markers.T, matrix.index, matrix.index)).converged
    for rows, message in [
        ([[1, 2, 0], [2, 1, 0]], "loop|own ancestor"),
        ([[3, 1, 2], [3, 1, 4]], "3"),
    ]:
        with pytest.raises(DataError, match=message):
            glmmx.Pedigree(pd.DataFrame(rows))
    for wrong, message in [
        (matrix.drop(index=70, columns=70), "70"),
        (matrix + np.triu(np.ones((70, 70))), "symmetric"),
        (matrix - np.eye(70) * 0.9, "semi-definite"),
    ]:
        with pytest.raises(ValueError, match=message):
            animal_model(wrong)


REQUESTS = [
    ("y ~ tme + (1|g)", {}, "Did you mean 'time'"),
    ("y ~ x + (1|g", {}, "never closed"),
    ("y ~ x + 1|g", {}, "bar outside brackets"),
    ("y ~ (1|x)", {}, "'x' has as many levels as there are rows"),
    ("cbind(s, size - s) ~ x", {"family": "binomial"}, "successes above trials"),
    ("y ~ x", {"correlation": glmmx.AR1("size", "g")}, "'size' is repeated"),
    ("y ~ x", {"family": "gausian"}, "Did you mean 'gaussian'"),
    ("y ~ x", {"weight": "size"}, "Did you mean 'weights'"),
    # Each of these could be read as some other model.
    ("y ~ x - offset(time)", {}, r"offset\(-x\)"),
    ("y ~ I(h > 2 & size)", {}, "each comparison in brackets"),
    ("y ~ I(size | h == 2)", {}, "each comparison in brackets"),
    ("count ~ count + x", {"family": "poisson"}, "'count' cannot also be a predictor"),
    ("y ~ x", {"scale_formula": "~ abs(y)"}, "'y' cannot also be a predictor"),
    ("y ~ x", {"exposure": "size"}, "not the identity link"),
    ("ill ~ x", {"family": "binomial", "exposure": "size"}, "not the logit link"),
    ("grade ~ x +", {"family": "ordinal"}, "term is missing"),
    # Habits from R and MixedLM.
    ("count ~ x", {"family": "quasipoisson"}, "scale='estimate'"),
    ("count ~ x", {"family": "nbinom2"}, "Write 'negative_binomial'"),
    ("y ~ x", {"REML": False}, r"fit\(reml="),
    ("y ~ x", {"groups": "g"}, r"\(1 \| group\)"),
    ("y ~ x", {"eval_env": None}, "eval_env"),
    ("y ~ x + ar1(time + 0 | g)", {}, "correlation="),
    ("y ~ as.numeric(h)", {}, "astype"),
    ("y ~ env %in% g", {}, "a/b"),
]


@pytest.mark.parametrize(("formula", "options", "message"), REQUESTS)
def test_wrong_requests_say_what_to_do(formula, options, message):
    with pytest.raises((DataError, FormulaError, ModelError), match=message):
        glmmx.glmm(formula, zoo.frame(), **options).fit()


@pytest.mark.parametrize(
    "call", ["sqrt(positive, x)", "exp(x, y)", "np.log(positive, x)", "np.maximum(x, h, positive)"]
)
def test_an_extra_argument_is_not_taken_for_numpys_output(call):
    with pytest.raises(FormulaError, match=r"takes (one argument|2 arguments), but has"):
        glmmx.glmm(f"trait ~ {call}", zoo.frame())


def test_from_formula_takes_a_patsy_environment():
    data, names = zoo.frame(), patsy.EvalEnvironment([{"shift": 3}])
    model = glmmx.GLMM.from_formula("y ~ 0 + I(x + shift)", data, eval_env=names)
    assert_allclose(model.exog[:, 0], data["x"] + 3)


def test_expressions_mean_what_they_do_in_r():
    data = zoo.frame()
    formula = "y ~ 0 + log(size, 2) + log(positive, time + 2.0) + I(1 * (((h > 2) & (x < 1)) == 1))"
    power = np.log(data["positive"]) / np.log(data["time"] + 2)
    expected = [np.log2(data["size"]), power, (data["h"] > 2) & (data["x"] < 1)]
    assert_allclose(glmmx.glmm(formula, data).exog, np.column_stack(expected))


def test_a_bar_written_backwards_warns_before_the_fit():
    with pytest.warns(exceptions.RankWarning, match="20 correlated effects.* 3 levels"):
        glmmx.glmm("y ~ x + (g | env)", zoo.frame())


def test_a_confidence_level_given_as_alpha_warns():
    with pytest.warns(exceptions.InferenceWarning, match="5% intervals.*pass alpha=0.05"):
        zoo.fitted("slopes").conf_int(0.95)


def test_invalid_comparisons_are_refused():
    data, full = zoo.frame(), zoo.fitted("poisson")
    with pytest.raises(ValueError, match="rows"):
        full.compare_lr_test(fit("poisson", data[1:], "count ~ x + (1|g)"))
    with pytest.raises(ModelError, match="not nested"):
        full.compare_lr_test(fit("poisson", data, "count ~ time + (1|g)"))
    with pytest.raises(ModelError, match="needs a likelihood"):
        zoo.fitted("binary").compare_lr_test(fit("binary", data, "ill ~ x + (1|g)"))
    with pytest.raises(ModelError, match="compare_lr_test"):
        full.anova(full)


def test_an_identifier_as_a_fixed_factor_is_refused_with_the_size():
    rows = np.arange(400_000)
    with pytest.raises(ModelError, match=r"'C\(id, Sum\)'.* GB"):
        glmmx.glmm("y ~ C(id, Sum)", {"y": rows % 7, "id": rows // 2})


@pytest.mark.parametrize("kind", some(EXACT))
def test_prediction_from_untidy_rows(kind):
    result, expected = zoo.fitted(kind), clean(kind)["linear"]
    new = zoo.frame().drop(columns=response_of(kind)).iloc[[100, 3, 200]]
    for rows in (new[:1], new.convert_dtypes(), new.astype(object), new.astype("category")):
        assert_allclose(result.predict(rows, which="linear"), expected[[100, 3, 200]][: len(rows)])
    gap = result.predict(new.assign(env=[None, *new["env"][1:]]), which="linear")
    assert_allclose(gap, [np.nan, *expected[[3, 200]]])
    with pytest.raises(DataError, match="'env' has the level 'arid'"):
        result.predict(new.assign(env="arid"))
    if kind != "no_random":
        others = [name for name in result.cov_re if name != "g"]
        with pytest.warns(exceptions.UnseenLevelWarning, match="'g'"):
            unseen = result.get_prediction(new.assign(g="new"), which="linear").summary_frame()
        known = result.get_prediction(new, others, "linear").summary_frame()
        assert_allclose(unseen.iloc[:, 0], known.iloc[:, 0])
        variance = known.iloc[:, 1] ** 2 + result.predict_variance(new)["g"]
        assert_allclose(unseen.iloc[:, 1] ** 2, variance)


def test_labels_stay_text_in_every_format():
    data = zoo.frame().rename(columns={"g": "<i>&"}).replace({"wet": 'w<b>5%_"a",$'})
    summary = glmmx.glmm("y ~ env + (1 | `<i>&`)", data).fit().summary()
    assert "&lt;b&gt;" in summary.as_html()
    assert "<i>" not in summary.as_html()
    assert r"5\%\_" in summary.as_latex()
    assert '5%_""a"",$' in summary.as_csv()
