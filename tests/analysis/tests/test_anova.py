import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import glmmx
from dense_inference import HOLED, TRIAL, R, assert_same_rows, fit, shared_fit
from glmmx.exceptions import InferenceWarning, ModelError, SeparationWarning

AS_R = ["df_num", "df_denom", "statistic", "pvalue"]
TYPES = [1, 2, 3]
ignore_empty_cells = pytest.mark.filterwarnings("ignore:Some cells are empty")


@ignore_empty_cells
@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
@pytest.mark.parametrize("typ", TYPES)
@pytest.mark.parametrize("name", R["cases"])
def test_anova_agrees_with_lmertest(name, typ, ddf):
    case = R["cases"][name]
    result = fit(case["formula"], HOLED) if name == "empty_cell" else shared_fit(case["formula"])
    found, expected = result.anova(typ, ddf)[AS_R], dict(case[ddf]["anova"][typ - 1])
    if (name, typ) in [("nested", 2), ("nested", 3), ("polynomial", 2)]:
        # lmerTest tests `a` at the first level of a nested factor, and takes poly() for a factor.
        found = found.drop("a")
        del expected["a"]
    assert_same_rows(found, expected, 5e-4)


def test_type_one_follows_the_order_of_the_formula():
    table = fit("y ~ x + a:x + a").anova(1)
    assert list(table.index) == ["x", "a", "a:x"]
    squares = [smf.ols(f"y ~ {terms}", TRIAL).fit().ssr for terms in ("1", "x", "x + a", "x * a")]
    assert_allclose(table["statistic"], -np.diff(squares) / [1, 2, 2] / (squares[-1] / 114), 1e-6)


def test_an_outer_factor_is_averaged_over_its_nested_levels():
    nested, crossed = shared_fit("y ~ a / b + (1 | g)"), fit("y ~ a * b + (1 | g)")
    assert_allclose(nested.anova(3).loc["a"], crossed.anova(3).loc["a"], rtol=1e-6)
    assert_allclose(*(nested.anova(typ).loc["a", "statistic"] for typ in (1, 2)))


@ignore_empty_cells
@pytest.mark.parametrize("data", [TRIAL, HOLED], ids=["complete", "empty cell"])
@pytest.mark.parametrize("coding", ["Sum", "Helmert", "Poly", "Diff", "Treatment(1)"])
def test_the_coding_changes_nothing(coding, data):
    plain = fit("y ~ a * b + x + a:x + (1 | g)", data)
    a, b = f"C(a, {coding})", f"C(b, {coding})"
    coded = fit(f"y ~ {a} * {b} + x + {a}:x + (1 | g)", data)
    for typ in TYPES:
        assert_allclose(coded.anova(typ), plain.anova(typ), rtol=1e-5)


@ignore_empty_cells
@settings(max_examples=8)
@given(st.sets(st.integers(0, 8), max_size=3), st.permutations("abc"), st.permutations("abc"))
def test_the_order_of_levels_changes_no_statistic(empty, first, second):
    a, b = (pd.factorize(TRIAL[name], sort=True)[0] for name in "ab")
    rows = ~np.isin(3 * a + b, list(empty))
    renamed = TRIAL.assign(a=np.array(first)[a], b=np.array(second)[b])
    one, other = (fit("y ~ a * b + (1 | g)", each[rows]) for each in (TRIAL, renamed))
    for typ in TYPES:
        assert_allclose(*(r.anova(typ, "asymptotic") for r in (one, other)), rtol=1e-5)


@pytest.mark.parametrize("typ", TYPES)
def test_least_squares_agrees_with_statsmodels(typ):
    formula = "y ~ C(a, Sum) * C(b, Sum) * C(c, Sum)"
    found = shared_fit("y ~ a * b * c").anova(typ)
    expected = sm.stats.anova_lm(smf.ols(formula, TRIAL).fit(), typ=typ)
    expected.index = expected.index.str.replace(r"C\((.), Sum\)", r"\1", regex=True)
    assert_allclose(
        found[["statistic", "pvalue"]], expected.loc[found.index, ["F", "PR(>F)"]], 1e-6
    )


@pytest.mark.parametrize("covariate", ["x", "bs(z, df=4)", "poly(z, 3)"])
def test_type_three_tests_the_coefficients_of_sum_contrasts(covariate):
    found = fit(f"y ~ a * {covariate} + (1 | g)").anova(3, "kenward-roger")
    by_sums = fit(f"y ~ C(a, Sum) * {covariate} + (1 | g)").wald_test_terms(ddf="kenward-roger")
    expected = by_sums.table[["statistic", "df_constraint", "df_denom", "pvalue"]][1:]
    assert_allclose(found, expected.astype(float), rtol=1e-6)


@ignore_empty_cells
@pytest.mark.parametrize("typ", TYPES)
def test_nested_levels_may_have_labels_of_their_own(typ):
    own = fit("y ~ a / b + (1 | g)", TRIAL.assign(b=TRIAL.a + TRIAL.b)).anova(typ, "kenward-roger")
    assert_allclose(own, shared_fit("y ~ a / b + (1 | g)").anova(typ, "kenward-roger"), rtol=1e-6)


def test_without_an_intercept_a_term_is_tested_for_what_it_adds():
    alone = fit("y ~ 0 + a + x + (1 | g)")
    assert_allclose(alone.anova().loc["a", "statistic"], alone.f_test(np.eye(4)[:3]).fvalue)
    crossed, usual = fit("y ~ 0 + a * b + x + (1 | g)"), shared_fit("y ~ a * b + x + (1 | g)")
    assert crossed.anova(1).loc["a", "df_num"] == 3
    for typ in (2, 3):
        assert_allclose(crossed.anova(typ), usual.anova(typ), rtol=1e-5)


@pytest.mark.parametrize("change", ["x + 1e6", "x * 1e-6"])
@pytest.mark.parametrize(
    "formula", ["y ~ a * b + x", "y ~ a * x + b", "y ~ a * b * x", "y ~ x * z"]
)
def test_the_origin_and_unit_of_a_covariate_change_no_test(formula, change):
    plain, moved = shared_fit(f"{formula} + (1 | g)"), TRIAL.assign(x=TRIAL.eval(change))
    moved = fit(f"{formula} + (1 | g)", moved)
    for typ in TYPES:
        expected = plain.anova(typ)
        if "+" in change and typ > 1 and "* x" in formula.replace("x *", "* x"):
            expected = expected[expected.index.str.contains("x")]  # the others are tested at x = 0
        found = moved.anova(typ)
        assert_allclose(found.loc[expected.index], expected, rtol=1e-4)
        assert found["df_num"].equals(plain.anova(typ)["df_num"])


def test_a_term_that_others_span_gets_no_p_value():
    result = fit("y ~ a + x + twice + (1 | g)", TRIAL.assign(twice=2 * TRIAL.x))
    with pytest.warns(InferenceWarning, match="'twice': it is not estimable"):
        assert result.anova(1)["pvalue"].isna().tolist() == [False, False, True]
    for test in (lambda: result.anova(2), result.anova, result.drop1):
        with pytest.warns(InferenceWarning):
            assert test()["pvalue"].isna().tolist() == [False, True, True]


def test_empty_cells_are_pointed_out():
    with pytest.warns(InferenceWarning, match="Some cells are empty"):
        fit("y ~ a * b + (1 | g)", HOLED).anova()


def test_a_generalised_model_has_chi_square_tests():
    result = shared_fit("count ~ a * b + x + (1 | g)", family="poisson")
    own = result.params.index.str.contains(":")
    beta = result.params[own]
    statistic = beta @ np.linalg.solve(result.cov_params().loc[own, own], beta)
    assert_allclose(result.anova().loc["a:b"], [statistic, 4, np.inf, stats.chi2.sf(statistic, 4)])


def test_thresholds_are_no_term():
    result = fit("w ~ a + x + (1 | h)", family="ordinal")
    assert list(result.anova().index) == list(result.drop1().index) == ["a", "x"]
    assert_allclose(result.anova().loc["x", "statistic"], result.tvalues["x"] ** 2)
    ratio = result.compare_lr_test(fit("w ~ x + (1 | h)", family="ordinal"))
    assert_allclose(result.drop1().loc["a", "statistic"], ratio.statistic, rtol=1e-5)


def test_a_separated_term_has_a_likelihood_ratio_but_no_wald_test():
    data = TRIAL.assign(success=TRIAL.success.where(TRIAL.b != "b3", 0))
    with pytest.warns(SeparationWarning):
        result = fit("success ~ b + x + (1 | g)", data, family="binomial")
    with pytest.warns(InferenceWarning, match="separation"):
        assert result.anova()["pvalue"].isna().tolist() == [True, False]
    ratio = result.compare_lr_test(fit("success ~ x + (1 | g)", data, family="binomial"))
    assert_allclose(result.drop1().loc["b", "statistic"], ratio.statistic, rtol=1e-6)


def test_the_intercept_is_known_by_its_values_and_not_its_name():
    assert list(fit("y ~ const + (1 | g)", TRIAL.assign(const=TRIAL.x)).anova().index) == ["const"]
    exog = TRIAL.assign(one=1.0)[["one", "x"]]
    result = glmmx.GLMM(TRIAL.y, exog, pd.get_dummies(TRIAL.g).to_numpy(float)).fit()
    assert list(result.anova().index) == ["x"]


def test_a_model_without_terms_has_empty_tables():
    result = shared_fit("y ~ 1 + (1 | g)", reml=False)
    assert result.anova().empty
    assert result.drop1().empty


def test_drop1_agrees_with_r():
    columns = ["df", "aic", "statistic", "pvalue"]
    with pytest.warns(InferenceWarning, match="Refitted by ML"):
        assert_same_rows(shared_fit("y ~ a * b + x + (1 | g)").drop1()[columns], R["drop1"], 1e-6)
    counts = shared_fit("count ~ a * b + x + (1 | g)", family="poisson")
    assert_same_rows(counts.drop1()[columns], R["drop1_poisson"], 1e-4)
    slopes = shared_fit("y ~ a * b + x + (x | g)")
    assert_same_rows(slopes.drop1("wald")[AS_R], R["drop1_f"], 1e-4)


def test_drop1_takes_wald_tests_without_a_maximum():
    linearised = fit("count ~ a + x + (1 | g)", family="poisson", method="schall")
    for result in (linearised, glmmx.glmm("y ~ a + x + (1 | g)", TRIAL).fit(algorithm="minque")):
        pd.testing.assert_frame_equal(result.drop1(), result.anova(2))
        with pytest.raises(ModelError, match="Use Wald tests"):
            result.drop1("lr")


def test_unknown_options_are_refused():
    result = shared_fit("y ~ a + x")
    with pytest.raises(ModelError, match="Unknown typ 4"):
        result.anova(4)
    with pytest.raises(ModelError, match="test='wald' only"):
        result.drop1("lr", ddf="satterthwaite")
