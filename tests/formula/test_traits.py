"""Several traits by cbind: against the long form, dense formulas and glmmTMB."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import breeding
import glmmx
from breeding import PEDIGREE, A, frame, symmetric
from dense_inference import Dense
from dense_terms import blup, information
from dense_variance import quietly
from glmmx.exceptions import DataError, FormulaError, ModelError, RankWarning

FORMULA = "cbind(a, b) ~ x + (1 | id)"
OPTIONS = {"relmat": {"id": PEDIGREE}, "weights": "w", "offset": "shift"}
ROWS = breeding.long(frame(), ["a", "b"])
Z = breeding.z_matrix(ROWS, ["id"], 2)


@cache
def fitted():
    return glmmx.glmm(FORMULA, frame(), **OPTIONS).fit()


@cache
def dense():
    t, ids = ROWS["t"].to_numpy(), ROWS["id"].to_numpy() - 1

    def covariance(theta):
        genetic = symmetric(theta[:3])[np.ix_(t, t)] * A[np.ix_(ids, ids)]
        return genetic + breeding.residual(ROWS, symmetric(theta[3:]))

    x = np.hstack([np.eye(2)[t], np.eye(2)[t] * ROWS[["x"]].to_numpy()])
    return Dense(ROWS["y"] - ROWS["shift"], x, covariance, fitted().varcomp["estimate"])


def test_the_fit_is_the_dense_maximum():
    result = fitted()
    assert list(result.params.index) == ["trait[a]", "trait[b]", "trait[a]:x", "trait[b]:x"]
    assert list(result.cov_re["id"]) == list(result.cov_resid) == ["a", "b"]
    assert result.llf == pytest.approx(dense().loglike, abs=1e-7)
    np.testing.assert_allclose(dense().score, 0, atol=1e-4)
    np.testing.assert_allclose(result.params, dense().beta)
    _, statistic, df = dense().kenward_roger(np.eye(4)[2:])
    np.testing.assert_allclose(
        result.anova(ddf="kenward-roger").iloc[:, :3], [[statistic, 2, df]], rtol=1e-4
    )


def test_it_agrees_with_glmmtmb():
    found = json.loads((Path(__file__).parents[1] / "reference" / "structures.json").read_text())
    pups = glmmx.datasets.load("ratpupweight").assign(second=found["second"])
    pups.loc[::5, "second"] = np.nan
    result, expected = (
        glmmx.glmm("cbind(weight, second) ~ sex + (1 | Litter)", pups).fit(),
        found["traits"],
    )
    assert result.llf == pytest.approx(expected["llf"], abs=1e-4)
    np.testing.assert_allclose(result.params, expected["params"], rtol=1e-4)
    np.testing.assert_allclose(np.ravel(result.cov_re["Litter"]), expected["cov"], rtol=1e-3)
    np.testing.assert_allclose(np.ravel(result.cov_resid), expected["resid"], rtol=1e-3)


def test_genetic_parameters_and_their_errors():
    def parameters(theta):
        sizes = np.sqrt((1 / ROWS["w"]).groupby(ROWS["t"]).mean().to_numpy())
        g, r = symmetric(theta[:3]), symmetric(theta[3:]) * np.outer(sizes, sizes)
        correlations = [m[0, 1] / np.sqrt(m[0, 0] * m[1, 1]) for m in (g, r, g + r)]
        return np.r_[g.diagonal() / (g + r).diagonal(), correlations]

    theta, table = dense().theta, fitted().genetic_parameters()
    slopes = np.array([parameters(theta + 1e-30j * s).imag * 1e30 for s in np.eye(6)]).T
    errors = np.sqrt(np.diag(slopes @ np.linalg.solve(information(dense()), slopes.T)))
    np.testing.assert_allclose(table, np.c_[parameters(theta), errors], rtol=1e-3)
    assert table.index[2] == ("genetic correlation", "a", "b")
    np.testing.assert_allclose(fitted().heritability(), table.iloc[:2], rtol=1e-6)


def test_the_long_form_is_the_same_fit():
    residual = glmmx.Unstructured("trait", groups="record")
    shuffled = ROWS.sample(frac=1, random_state=0)
    result = glmmx.glmm(
        "y ~ 0 + trait + trait:x + (0 + trait | id)", shuffled, correlation=residual, **OPTIONS
    ).fit()
    assert result.llf == pytest.approx(fitted().llf)
    pd.testing.assert_frame_equal(
        result.genetic_parameters(), fitted().genetic_parameters(), rtol=1e-4
    )


@pytest.mark.parametrize("factor", [1e-4, 1e4, 1e8])
def test_the_units_of_a_trait_do_not_matter(factor):
    options = {"relmat": {"id": PEDIGREE}, "weights": "w"}
    plain = glmmx.glmm(FORMULA, frame(), **options).fit()
    scaled = glmmx.glmm(FORMULA, frame().assign(b=lambda d: factor * d["b"]), **options).fit()
    np.testing.assert_allclose(scaled.genetic_parameters(), plain.genetic_parameters(), rtol=1e-3)
    assert scaled.n_iter <= plain.n_iter + 3


def test_breeding_values_and_predictions_are_by_trait():
    result, data = pickle.loads(pickle.dumps(fitted())), frame()
    effects, errors = blup(dense(), Z, np.kron(result.cov_re["id"], A))
    np.testing.assert_allclose(result.random_effects["id"].T.to_numpy().ravel(), effects, atol=1e-7)
    np.testing.assert_allclose(
        result.prediction_error_se["id"].T.to_numpy().ravel() ** 2, errors.diagonal()
    )
    beta = dense().beta
    expected = effects.reshape(2, -1).T[data["id"] - 1] + beta[:2] + np.outer(data["x"], beta[2:])
    expected = pd.DataFrame(expected, data.index, ["a", "b"]).add(data["shift"], axis=0)
    pd.testing.assert_frame_equal(result.predict(data), expected, check_names=False)
    observed = data[["a", "b"]].dropna(how="all")
    pd.testing.assert_frame_equal(result.fittedvalues + result.resid, observed, check_names=False)
    pd.testing.assert_frame_equal(result.predict(), result.fittedvalues)
    table = result.get_prediction(data).summary_frame()
    np.testing.assert_allclose(table.loc["b", "mean"], expected["b"])
    variances = result.predict_variance(data).loc["b", "Residual"]
    np.testing.assert_allclose(variances, result.cov_resid.loc["b", "b"] / data["w"])


def test_simulation_and_refits():
    result = fitted()
    draws = result.simulate(300, seed=1)
    errors = draws.to_numpy() - (dense().x @ dense().beta + ROWS["shift"].to_numpy())[:, None]
    assert np.linalg.solve(np.linalg.cholesky(dense().v), errors).var() == pytest.approx(
        1, abs=0.02
    )
    wide = draws[0].unstack("trait").reindex(frame().index)
    anew = quietly(glmmx.glmm(FORMULA, frame().assign(**wide), **OPTIONS))
    for response in (draws[0], wide[["b", "a"]], wide.to_numpy(), dict(wide)):
        assert result.refit(response).llf == pytest.approx(anew.llf)


def test_shares_and_means_are_not_pooled_over_traits():
    result = quietly(glmmx.glmm("cbind(a, log(w)) ~ sex + diag(1 | dam)", frame()))
    genetic, residual = np.diag(result.cov_re["dam"]), np.diag(result.cov_resid)
    assert result.cov_re["dam"].loc["a", "log(w)"] == 0
    np.testing.assert_allclose(result.icc(), genetic / (genetic + residual))
    means = result.emmeans("sex").table["emmean"]
    assert means["log(w)", "F"] == pytest.approx(result.params["trait[log(w)]"])


def test_traits_that_are_never_on_one_record():
    data = frame()
    data = data.assign(a=data["a"].where(data["sex"] == "F"), b=data["b"].where(data["sex"] == "M"))
    with pytest.warns(RankWarning, match="so do any predicted effects.*never on one record"):
        result = glmmx.glmm("cbind(a, b) ~ x + diag(1 | id)", data, relmat={"id": PEDIGREE}).fit()
    apart = (
        quietly(glmmx.glmm(f"{t} ~ x + (1 | id)", data, relmat={"id": PEDIGREE})) for t in "ab"
    )
    assert result.llf == pytest.approx(sum(each.llf for each in apart), abs=1e-5)
    assert np.isnan(result.cov_resid.loc["a", "b"])


def test_known_matrices_are_held_exactly():
    known = {
        "id": breeding.G[:2, :2],
        "Residual": pd.DataFrame(breeding.R, ["a", "b"], ["a", "b"]).iloc[::-1],
    }
    result = glmmx.glmm(FORMULA, frame(), known_variance=known, **OPTIONS).fit()
    np.testing.assert_allclose(result.cov_resid, breeding.R, rtol=1e-12)
    assert result.llf == pytest.approx(dense().at([4, 4, 2, 2, 1.5, 0.6]).loglike, abs=1e-8)
    assert result.aic == pytest.approx(-2 * result.llf + 8)
    assert result.varcomp["se"].isna().all()
    assert pickle.loads(pickle.dumps(result)).llf == result.llf
    assert fitted().compare_lr_test(result).df == 6


def test_a_correlation_beyond_one_is_refused_in_any_units():
    with pytest.raises(ModelError, match="positive semi-definite"):
        glmmx.glmm(FORMULA, frame(), known_variance={"id": [[1e6, 13], [13, 1e-4]]})


def test_matrices_are_a_start():
    start = {"id": fitted().cov_re["id"], "Residual": fitted().cov_resid}
    assert fitted().model.fit(start).history["llf"].iloc[0] == pytest.approx(fitted().llf)


def test_a_known_residual_variance_is_a_known_scale():
    held = glmmx.glmm("a ~ x + (1 | dam)", frame(), known_variance={"Residual": 3.0})
    assert quietly(held).llf == quietly(glmmx.glmm("a ~ x + (1 | dam)", frame()), scale=3.0).llf
    with pytest.raises(ModelError, match="already holds"):
        held.fit(scale=2.0)


@pytest.mark.parametrize("algorithm", ["em", "px-em"])
@pytest.mark.slow
def test_em_climbs_to_the_same_maximum(algorithm):
    result = glmmx.glmm(FORMULA, frame(), **OPTIONS).fit(algorithm=algorithm, tol=1e-3)
    assert result.llf == pytest.approx(fitted().llf, abs=3e-3)
    assert (np.diff(result.history["llf"]) > 0).all()
    assert set(result.history["step"]) == {"start", algorithm}


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("cbind(a, a) ~ x", {}, FormulaError, "a trait twice"),
        ("cbind(a, b) ~ a", {}, FormulaError, "cannot also be a predictor"),
        ("cbind(a, b) ~ trait:x", {}, FormulaError, "already by trait"),
        ("cbind(a, sex) ~ x", {}, DataError, "'sex' must be numeric"),
        ("cbind(a, none) ~ x", {}, DataError, "'none' has no value"),
        ("cbind(a, I(0 * b)) ~ x", {}, DataError, "is constant"),
        ("cbind(a, b) ~ x", {"missing": "raise"}, DataError, "'a' is missing"),
        ("cbind(w, shift) ~ x", {"family": "gamma"}, FormulaError, "only a Gaussian"),
        ("cbind(a, b) ~ x", {"correlation": glmmx.AR1("id")}, ModelError, "no room"),
        ("cbind(a, b) ~ x", {"known_variance": {"Residual": 1}}, ModelError, "each of"),
        (
            "cbind(a, b) ~ x",
            {"known_variance": {"Residual": np.ones((2, 2))}},
            ModelError,
            "definite",
        ),
    ],
)
def test_bad_input(formula, options, error, message):
    with pytest.raises(error, match=message):
        glmmx.glmm(formula, frame().assign(none=np.nan), **options)
