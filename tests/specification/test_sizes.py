"""Warnings are errors here, so a test that expects one also shows that it precedes the work."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmx
from glmmx.exceptions import InferenceWarning, ModelError, RankWarning
from glmmx.linalg import indexing
from glmmx.specification import sizes


def data(n_rows, n_levels=50):
    rng, rows = np.random.default_rng(0), np.arange(n_rows)
    g = rng.permutation(rows % 60)
    y = rng.normal(size=n_rows) + rng.normal(size=60)[g]
    columns = {"x": rng.normal(size=n_rows), "count": rng.poisson(3, n_rows), "a": rows % 3}
    return pd.DataFrame({"y": y, "g": g, "f": rows % n_levels, "row": rows, **columns})


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ C(x) + (1 | g)", {}),
        ("count ~ a:C(x) + (1 | g)", {"family": "poisson"}),
        ("y ~ (C(x) || g)", {}),
        ("y ~ (1 | g)", {"scale_formula": "~ C(x)"}),
        ("y ~ (1 | g)", {"re_scale": {"g": "~ C(x)"}}),
        ("row ~ (1 | g)", {"family": "ordinal"}),
    ],
)
def test_a_level_for_each_row_is_refused(formula, options):
    with pytest.raises(ModelError, match=r"3,100 (levels in|categories for) 3,100 rows"):
        glmmx.glmm(formula, data(3100), **options)


@pytest.mark.parametrize(
    ("formula", "n_levels", "options", "message"),
    [
        ("y ~ (C(f) | g)", 50, {}, "1,275 variance parameters"),
        ("y ~ (C(f) || g)", 81, {}, "81 effects a level"),
        ("y ~ (1 | g)", 1001, {"scale_formula": "~ C(f)"}, "scale_formula has 1,001"),
        ("y ~ (1 | g)", 501, {"re_scale": {"g": "~ C(f)"}}, "of 'g' has 501"),
        ("f ~ (1 | g)", 301, {"family": "ordinal"}, "301 categories"),
        (
            "count ~ C(f)",
            1600,
            {"family": "poisson", "link": "identity"},
            r"'C\(f\)', has 1,600 col",
        ),
    ],
)
def test_a_slow_model_warns_first(formula, n_levels, options, message):
    with pytest.raises(RankWarning, match=message):
        glmmx.glmm(formula, data(3000, n_levels), **options)


def test_hundreds_of_effects_a_level_are_refused():
    with pytest.raises(ModelError, match="The 900 effects in each level of 'g' would need"):
        glmmx.glmm("y ~ (C(f) || g)", data(2000, 900))


def test_a_trial_with_few_replicates_is_no_accident():
    assert glmmx.glmm("y ~ C(f) + (1 | g)", data(1000, 900)).exog.shape[1] == 900


@pytest.fixture(scope="module")
def result():
    return glmmx.glmm("y ~ x + C(f) + (1 | g)", data(600, 12)).fit()


@pytest.mark.parametrize(("seconds", "raised"), [(1.0, InferenceWarning), (10.0, ModelError)])
def test_a_slow_table_of_pairs_warns_or_is_refused(result, monkeypatch, seconds, raised):
    monkeypatch.setattr(sizes, "_PER_CONTRAST", seconds)
    with pytest.raises(raised, match="Comparing 66 pairs may take"):
        result.t_test_pairwise("C(f)")
    with pytest.raises(raised, match="Comparing 66 pairs may take"):
        result.emmeans("f").pairs()


def test_a_slow_joint_test_warns(result, monkeypatch):
    monkeypatch.setattr(sizes, "_PER_ENTRY_JOINTLY", 0.1)
    with pytest.raises(InferenceWarning, match="Testing 11 constraints at once may take 3 minutes"):
        result.wald_test_terms()


def test_pairs_that_memory_cannot_hold_are_refused(result, monkeypatch):
    monkeypatch.setenv("GLMMX_MEMORY_GB", "1e-5")
    with pytest.raises(ModelError, match=r"The 66 pairs of 'C\(f\)' would need"):
        result.t_test_pairwise("C(f)")


def test_pairs_in_chunks_equal_one_test_of_them_all(result, monkeypatch):
    monkeypatch.setattr(indexing, "_AT_ONCE", 400)
    pairs = result.t_test_pairwise("C(f)")
    assert pairs.contrast_labels[11] == "2-1"
    difference = result.params["C(f)[T.2]"] - result.params["C(f)[T.1]"]
    assert_allclose(pairs.result_frame.loc["2-1", "coef"], difference)
    assert_allclose(pairs.result_frame.iloc[:, :6], result.t_test(pairs.contrasts).summary_frame())
