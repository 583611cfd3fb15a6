import numpy as np
import pytest
from numpy.testing import assert_allclose

import zoo
from dense_variance import CASES, A, by_stratum, estimates, fitted, projector, quietly
from glmmx import datasets, glmm


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(
    "name", ["pedigree permanent", "pedigree slopes", "pedigree re_scale", "singular genomic"]
)
def test_predictions_and_their_errors_against_dense_formulas(name, reml):
    case, result = CASES[name], fitted(name, reml)
    dense, G0 = case.dense(estimates(result), reml), result.cov_re["id"].to_numpy()
    Z = np.eye(40)[case.data["id"] - 1]
    if "slopes" in name:
        Z = np.hstack([Z, case.data[["x"]].to_numpy() * Z])
    if "re_scale" in name:  # the effects are those of a row with the average variance
        Z *= np.sqrt(by_stratum(estimates(result), "id", case.data["env"]) / G0.item())[:, None]
    G = np.kron(G0, case.options["relmat"]["id"] if "genomic" in name else A)
    P, cross = projector(dense.V, dense.X), Z @ G

    def found(tables):
        return tables["id"].loc[A.index].to_numpy().T.ravel()

    error = (G - cross.T @ P @ cross).diagonal()
    given_beta = (G - cross.T @ np.linalg.solve(dense.V, cross)).diagonal()
    assert not Z[:, :15].any()  # ancestors without records
    assert_allclose(found(result.random_effects), cross.T @ P @ dense.y, atol=1e-6)
    assert_allclose(found(result.prediction_error_se) ** 2, error, atol=1e-6)
    assert_allclose(found(result.random_effects_se) ** 2, given_beta, atol=1e-6)
    assert_allclose(found(result.reliabilities), 1 - error / G.diagonal(), atol=1e-6)


def test_errors_include_absorbed_fixed_effects():
    case, result = CASES["AR1 wide factor"], fitted("AR1 wide factor")
    dense, variance = case.dense(estimates(result), True), estimates(result)["g"]
    Z = np.eye(25)[case.data["g"]]
    expected = variance * (Z.T @ projector(dense.V, dense.X) @ Z).diagonal()
    assert_allclose(result.reliabilities["g"]["Intercept"], expected, rtol=1e-7)


def test_effects_without_variance_are_zero_and_have_no_reliability():
    result = quietly(glmm("Yield ~ (1|Batch)", datasets.load("dyestuff2")))
    assert not result.random_effects["Batch"].to_numpy().any()
    assert not result.prediction_error_se["Batch"].to_numpy().any()
    assert result.reliabilities["Batch"]["Intercept"].isna().all()


def test_a_levels_own_coefficients_add_fixed_and_random():
    result = fitted("crossed slopes")
    own = result.group_params["g"]
    assert_allclose(own["x"], result.params["x"] + result.random_effects["g"]["x"])
    assert_allclose(own["env[T.b]"], result.params["env[T.b]"])


@pytest.mark.parametrize(
    ("alike", "other"),
    [("x * time + (0 + x:time | g)", "(0 + time:x | g)"), ("C(env) + (C(env) || g)", "(env || g)")],
)
@pytest.mark.filterwarnings("ignore::glmmx.exceptions.SingularFitWarning")
def test_group_params_add_equal_columns_whatever_their_spelling(alike, other):
    formulas = f"y ~ {alike}", f"y ~ {alike.split(' + (')[0]} + {other}"
    expected, found = (glmm(f, zoo.frame()).fit().group_params["g"] for f in formulas)
    assert found.columns.equals(expected.columns)
    assert_allclose(found, expected, atol=1e-6)


def test_group_params_say_what_they_are_under_re_scale():
    assert "for a row of average variance" in str(zoo.fitted("strata").group_params["g"])
