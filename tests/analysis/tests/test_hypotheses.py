"""statsmodels' test methods: without random effects, they must give what its OLS and GLM give."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from dense_inference import HOLED, TRIAL, fit, shared_fit
from glmmx.exceptions import InferenceWarning, ModelError, SeparationWarning

MIXED = "y ~ a + x + (1 | g)"
CONSTRAINTS = [
    "x",
    "a[T.a2] = a[T.a3], 2 * x = 1",
    ["x = 0.5", "Intercept"],
    {"x": 1},
    [0, 1, -1, 0],
    np.eye(4)[1:],
    (np.eye(4)[2:], [1, 2]),
]


@pytest.fixture(scope="module", params=["linear", "poisson"])
def pair(request):
    if request.param == "linear":
        return shared_fit("y ~ a + x"), smf.ols("y ~ a + x", TRIAL).fit()
    theirs = smf.glm("count ~ a + x", TRIAL, family=sm.families.Poisson()).fit(tol=1e-13)
    return fit("count ~ a + x", family="poisson"), theirs


@pytest.mark.parametrize("constraints", CONSTRAINTS, ids=range(len(CONSTRAINTS)))
def test_t_and_wald_tests_agree_with_statsmodels(pair, constraints):
    ours, theirs = (each.t_test(constraints) for each in pair)
    assert type(ours) is type(theirs)
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), rtol=1e-3)
    assert "c0" in str(ours)
    ours, theirs = (each.wald_test(constraints, scalar=True) for each in pair)
    assert ours.distribution == theirs.distribution
    assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], rtol=1e-3)
    assert "test" in str(ours)
    ours, theirs = (each.f_test(constraints) for each in pair)
    assert_allclose([ours.fvalue, ours.df_num], [theirs.fvalue, theirs.df_num], rtol=1e-4)
    assert "F test" in str(ours)


def test_term_tests_agree_with_statsmodels(pair):
    options = {"combine_terms": ["a"], "extra_constraints": [("both", np.eye(4)[2:])]}
    ours, theirs = (each.wald_test_terms(scalar=True, **options) for each in pair)
    assert list(ours.table) == list(theirs.table)
    assert list(ours.table.index) == list(theirs.table.index)
    assert_allclose(ours.table, theirs.table.astype(float), rtol=1e-3)
    assert "df constraint" in str(ours)
    assert list(pair[0].wald_test_terms(skip_single=True).table.index) == ["a"]


def test_pairwise_tests_agree_with_statsmodels(pair):
    ours, theirs = (each.t_test_pairwise("a", ["hs", "bonferroni"]) for each in pair)
    pd.testing.assert_frame_equal(ours.result_frame, theirs.result_frame, rtol=1e-3)
    assert_allclose(ours.contrasts, theirs.contrasts)


@pytest.mark.parametrize("ddf", [None, "kenward-roger", "asymptotic"])
def test_the_tests_agree_with_the_coefficient_table(ddf):
    result = shared_fit(MIXED)
    table, each = result.coef_table(ddf), result.t_test(np.eye(4), ddf=ddf)
    assert_allclose(each.summary_frame(), table.drop(columns="df"))
    assert "c3" in str(each)
    for test in (result.f_test, result.wald_test):
        assert_allclose(test("a[T.a3]", ddf=ddf).pvalue, table.loc["a[T.a3]", "pvalue"])


def test_use_t_and_use_f_choose_the_distribution():
    result = shared_fit(MIXED)
    normal = result.coef_table("asymptotic").loc["x", "pvalue"]
    assert_allclose(result.t_test("x", use_t=False).pvalue, normal)
    assert_allclose(result.wald_test("x", use_f=False).pvalue, normal)
    assert result.wald_test("x", scalar=False).statistic.shape == (1, 1)
    with pytest.raises(ModelError, match="cannot be False"):
        result.t_test("x", use_t=False, ddf="kenward-roger")


def test_labelled_constraints_and_covariances_go_by_their_labels():
    result = shared_fit(MIXED)
    expected = result.t_test("x - 2 * a[T.a3]").effect
    row = pd.Series({"x": 1, "a[T.a3]": -2, "a[T.a2]": 0, "Intercept": 0})
    for given in (row, row[:2], row.to_frame().T):
        assert_allclose(result.t_test(given).effect, expected)
    backwards = 4 * result.cov_params().iloc[::-1, ::-1]
    assert_allclose(result.t_test("x", cov_p=backwards).sd, 2 * result.bse["x"])
    assert_allclose(result.f_test("x", cov_p=backwards).fvalue, result.tvalues["x"] ** 2 / 4)


def test_an_ordinal_model_tests_its_coefficients():
    result = fit("w ~ c + x + (1 | h)", family="ordinal")
    for options in ({}, {"cov_p": result.cov_params()}):
        assert_allclose(result.t_test(np.eye(2), **options).pvalue, result.pvalues)
        assert_allclose(result.wald_test("x", **options).pvalue, result.pvalues["x"])
    assert_allclose(result.t_test_pairwise("c").result_frame["coef"], result.params.iloc[0])


def test_repeated_constraints_count_once():
    result = shared_fit(MIXED)
    twice, once = result.f_test("x = 1, 2 * x = 2"), result.f_test("x = 1")
    assert_allclose([twice.fvalue, twice.df_num], [once.fvalue, 1])
    with pytest.raises(ModelError, match="contradict"):
        result.f_test("x = 1, x = 2")


@pytest.mark.parametrize("constraint", ["x", "twice", [0, 1]])
def test_what_is_not_estimable_gets_no_p_value(constraint):
    result = fit("y ~ x + twice + (1 | g)", TRIAL.assign(twice=2 * TRIAL.x))
    for test in (result.t_test, result.f_test, result.wald_test):
        with pytest.warns(InferenceWarning, match="not estimable"):
            assert np.isnan(test(constraint).pvalue)
    expected = shared_fit("y ~ x + (1 | g)").pvalues["x"]
    assert_allclose(result.t_test("x + 2 * twice").pvalue, expected, rtol=1e-6)


def test_pairs_without_a_test_do_not_spoil_the_others():
    data = TRIAL[(TRIAL.a != "a3") | (TRIAL.b != "b1")]
    with pytest.warns(InferenceWarning, match="not estimable"):
        table = fit("y ~ a * b + (1 | g)", data).t_test_pairwise("a").result_frame
    assert table["pvalue-hs"].isna().tolist() == [False, True, True]
    assert_allclose(table["pvalue-hs"], table["P>|t|"])
    data = TRIAL.assign(success=TRIAL.success.where(TRIAL.b != "b3", 0))
    with pytest.warns(SeparationWarning):
        result = fit("success ~ b + (1 | g)", data, family="binomial")
    table = result.t_test_pairwise("b").result_frame
    assert table["pvalue-hs"].isna().tolist() == [False, True, True]
    assert not table["reject-hs"].any()


def test_an_empty_cell_leaves_the_other_cells_testable():
    result = fit("y ~ a * b + (1 | g)", HOLED)
    with pytest.warns(InferenceWarning, match="not estimable"):
        test = result.t_test("a[T.a2]:b[T.b3], a[T.a3]:b[T.b3]")
    assert_allclose(test.pvalue, [np.nan, result.pvalues["a[T.a3]:b[T.b3]"]])


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ("Intercep = 0", "Did you mean 'Intercept'"),
        ({"Intercep": 0}, "Did you mean 'Intercept'"),
        (pd.Series({"Intercep": 1}), "Did you mean 'Intercept'"),
        ([1, 0], "The coefficients are"),
        ([], "Cannot read"),
        ("x * x = 1", "Cannot read"),
        ([0, 0, 0, np.nan], "finite numbers"),
    ],
)
def test_unreadable_constraints_are_refused(constraints, message):
    with pytest.raises(ModelError, match=message):
        shared_fit(MIXED).t_test(constraints)
