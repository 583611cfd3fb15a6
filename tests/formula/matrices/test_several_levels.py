"""Rows with several levels of a group, or none: maternal effects, unknown dams and memberships."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest

import breeding
import glmmx
from breeding import MATERNAL, PEDIGREE, A, symmetric
from dense_inference import Dense
from dense_terms import blup
from dense_variance import quietly
from glmmx.exceptions import DataError, DataWarning, FormulaError, ModelError, UnseenLevelWarning

FORMULA = "c ~ x + (1 | id) + (1 | dam)"
OPTIONS = {"weights": "w", "keep_unknown": ["dam"], **MATERNAL}


def frame(mark=np.nan):
    data = breeding.frame()
    return data.assign(dam=data["dam"].astype(object).mask(np.arange(len(data)) % 9 == 0, mark))


@cache
def fitted():
    return glmmx.glmm(FORMULA, frame(), **OPTIONS).fit()


def dense(result, traits):
    rows = breeding.long(frame().astype({"dam": float}), traits)
    z, count = (
        breeding.z_matrix(rows, ["id", "dam"], len(traits)),
        len(traits) * (2 * len(traits) + 1),
    )

    def covariance(theta):
        return z @ np.kron(symmetric(theta[:count]), A) @ z.T + breeding.residual(
            rows, symmetric(theta[count:])
        )

    return Dense(rows["y"], result.model.exog, covariance, result.varcomp["estimate"]), z


def test_the_fit_is_the_dense_maximum():
    result = pickle.loads(pickle.dumps(fitted()))
    textbook, z = dense(result, ["c"])
    assert result.nobs == 120
    assert result.llf == pytest.approx(textbook.loglike, abs=1e-8)
    np.testing.assert_allclose(textbook.score, 0, atol=1e-4)
    prior = np.kron(result.cov_re["id+dam"], A)
    effects, errors = blup(textbook, z, prior)
    for table, expected in (
        (result.random_effects, effects),
        (result.reliabilities, 1 - np.diag(errors / prior.diagonal())),
    ):
        np.testing.assert_allclose(np.ravel([table["id"], table["dam"]]), expected, atol=1e-8)
    (a, both), (_, m) = result.cov_re["id+dam"].to_numpy()
    for data in None, frame():
        variances = result.predict_variance(data)["id+dam"]
        np.testing.assert_allclose(variances, a + (m + both) * frame()["dam"].notna())
    assert "14 rows have no level of dam" in result.summary().as_text()


def test_several_traits_with_known_matrices():
    known = {"id+dam": breeding.G, "Residual": breeding.R}
    formula = "cbind(c, d) ~ x + (1 | id) + (1 | dam)"
    result = glmmx.glmm(formula, frame(), known_variance=known, **OPTIONS).fit()
    textbook, z = dense(result, ["c", "d"])
    assert list(result.cov_re["id+dam"]) == ["id:c", "id:d", "dam:c", "dam:d"]
    assert result.llf == pytest.approx(textbook.loglike, abs=1e-8)
    effects = blup(textbook, z, np.kron(breeding.G, A))[0].reshape(4, -1)
    np.testing.assert_allclose(result.random_effects["dam"][["c", "d"]].T, effects[2:], atol=1e-8)
    unweighted = {**OPTIONS, "weights": None, "known_variance": known}
    table = glmmx.glmm(formula, frame(), **unweighted).fit().genetic_parameters()["estimate"]
    assert table["heritability", "c", ""] == pytest.approx(4 / (4 + 4 - 1 + 2))
    assert table["phenotypic correlation", "c", "d"] == pytest.approx(3.6 / np.sqrt(9 * 8.5))


def test_each_pair_of_groups_has_its_own_kinship():
    groups, matrix = ("id", "dam", "sire"), [[1, 0.2, 0], [0.2, 1, 0.8], [0, 0.8, 1]]
    result = glmmx.glmm(
        FORMULA + " + (1 | sire)",
        breeding.frame(),
        relmat=dict.fromkeys(groups, PEDIGREE),
        correlated=[groups],
        known_variance={"id+dam+sire": matrix, "Residual": 1},
    ).fit()
    assert result.heritability()["estimate"] == pytest.approx(1 / 4.2)
    assert result.genetic_parameters()["estimate"].iloc[0] == pytest.approx(1 / 4.2)


def test_a_copy_of_the_dam_must_be_listed_too():
    with pytest.warns(DataWarning, match="'pe' is unknown in the same rows as 'dam'"):
        glmmx.glmm(FORMULA + " + (1 | pe)", frame(0).assign(pe=lambda d: d["dam"]), **OPTIONS)


def test_heritabilities_are_willhams():
    result = glmmx.glmm(FORMULA, frame(), keep_unknown="dam", **MATERNAL).fit()
    (direct, both), (_, maternal) = result.cov_re["id+dam"].to_numpy()
    total = direct + maternal + both + result.scale
    expected = [direct / total, maternal / total, both / np.sqrt(direct * maternal)]
    table = result.genetic_parameters()
    np.testing.assert_allclose(table["estimate"], expected)
    np.testing.assert_allclose(
        [result.heritability(), result.heritability("dam")], table[:2], rtol=1e-6
    )


def test_an_em_step_is_the_papers():
    """Foulley (2002), eq. 114: G₀ is E[u'A⁻¹u] over the number of levels."""
    model = glmmx.glmm(FORMULA, frame(), **OPTIONS)
    start = {"id+dam": [[3.0, 1.0], [1.0, 2.0]], "Residual": 4.0}
    with pytest.warns(Warning, match="did not converge"):
        step = model.fit(start, algorithm="em", maxiter=1)
    textbook, z = dense(fitted(), ["c"])
    effects, errors = blup(textbook.at([3, 2, 1, 4]), z, np.kron(start["id+dam"], A))
    moments = (np.outer(effects, effects) + errors).reshape(2, len(A), 2, len(A))
    np.testing.assert_allclose(
        step.cov_re["id+dam"], np.einsum("aibj,ij->ab", moments, np.linalg.inv(A)) / len(A)
    )
    assert model.fit(algorithm="px-em", tol=1e-3).llf == pytest.approx(fitted().llf, abs=3e-3)


@pytest.mark.parametrize("mark", [0, None, "0", "."])
def test_any_mark_of_an_unknown_parent(mark):
    assert glmmx.glmm(FORMULA, frame(mark), **OPTIONS).fit().llf == pytest.approx(fitted().llf)


def test_unknown_dams_are_kept_only_on_request():
    assert len(glmmx.glmm(FORMULA, frame(), **MATERNAL).endog) == 106
    with pytest.raises(DataError, match="keep_unknown"):
        glmmx.glmm(FORMULA, frame(0), **MATERNAL)


def test_predictions_of_relatives_strangers_and_one_group():
    result, new = fitted(), pd.DataFrame({"x": 0.0, "id": [3, 140, 999], "dam": [20, None, 140]})
    direct, maternal = (result.random_effects[name]["Intercept"] for name in ("id", "dam"))
    with pytest.warns(UnseenLevelWarning, match="999"):
        prediction = result.get_prediction(new)
    expected = (
        np.array([direct[3] + maternal[20], direct[140], maternal[140]]) + result.params.iloc[0]
    )
    np.testing.assert_allclose(prediction.predicted_mean, expected)
    assert prediction.se_mean[2] ** 2 > result.cov_re["id+dam"].iloc[0, 0]
    alone = result.predict(new.drop(columns="dam")[:2], re="id") - result.params.iloc[0]
    np.testing.assert_allclose(alone, direct[[3, 140]])
    (a, both), (_, m) = result.cov_re["id+dam"].to_numpy()
    assert result.predict_variance({"x": [0]})["id+dam"][0] == pytest.approx(a + m + both)
    with pytest.raises(ModelError, match="all of them or none"):
        result.simulate(re="id")


def test_the_covariance_and_each_group_can_be_tested():
    apart = quietly(glmmx.glmm(FORMULA, frame(), **{**OPTIONS, "correlated": None}))
    test = fitted().compare_lr_test(apart)
    assert (test.df, test.pvalue) == (1, test.pvalue_chi2)
    alone = quietly(glmmx.glmm("c ~ x + (1 | id)", frame(), weights="w", relmat={"id": PEDIGREE}))
    row = fitted().ranova().loc["dam in (1 | id) + (1 | dam)"]
    assert (row["statistic"], row["df"]) == (pytest.approx(2 * (fitted().llf - alone.llf)), 2)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"relmat": {"id": PEDIGREE}}, "the same pedigree or matrix"),
        (FORMULA, {"relmat": {"id": PEDIGREE, "dam": pd.DataFrame(A)}}, "the same pedigree"),
        ("c ~ (1 | sex) + (1 | dam)", {"correlated": [("sex", "dam")]}, "on the same levels"),
        (FORMULA, {"correlated": [("id", "dma")]}, "'dma', which is not a group"),
        (FORMULA, {"correlated": [("id", "id")]}, "twice"),
        (FORMULA, {"correlated": ["id"]}, "must list sets"),
        ("c ~ (x || id) + (1 | dam)", {}, "single plain bar"),
        (FORMULA, {"keep_unknown": ["x"]}, "stand after a bar"),
        (FORMULA + " + C(dam)", {"keep_unknown": ["dam"]}, "nowhere else"),
    ],
)
def test_bad_options(formula, options, message):
    with pytest.raises(ModelError, match=message):
        glmmx.glmm(formula, breeding.frame(), **{"correlated": [("id", "dam")], **options})


def pupils():
    rng, n = np.random.default_rng(0), 150
    first, second = rng.integers(1, 13, n), rng.integers(3, 16, n).astype(float)
    share, schools = rng.uniform(0.1, 0.9, n), rng.normal(size=16)
    y = share * schools[first] + (1 - share) * schools[second.astype(int)] + rng.normal(size=n) / 2
    second[::3] = np.nan
    columns = {"y": y, "a": first, "b": second, "wa": 3 * share, "wb": 3 * (1 - share) + 0 * second}
    return pd.DataFrame(columns)


@pytest.mark.parametrize("weights", ["", ", weights=cbind(wa, wb)"])
@pytest.mark.parametrize("scale", ["", ", scale=FALSE"])
@pytest.mark.parametrize("related", [False, True])
def test_a_membership_is_its_z_matrix(weights, scale, related):
    data, kinship = pupils(), A[80:95, 80:95] if related else np.eye(15)
    shares = data[["wa", "wb"]].fillna(0) if weights else data[["a", "b"]].notna() * 1.0
    shares = (shares if scale else shares.div(shares.sum(axis=1), axis=0)).to_numpy()
    z = sum(
        np.eye(16)[data[c].fillna(0).astype(int), 1:] * shares[:, [k]] for k, c in enumerate("ab")
    )
    relmat = {"mm(a,b)": pd.DataFrame(kinship, range(1, 16), range(1, 16))} if related else None
    result = glmmx.glmm(f"y ~ (1 | mm(a,b{weights}{scale}))", data, relmat=relmat).fit()
    result = pickle.loads(pickle.dumps(result))
    textbook = Dense(
        data["y"],
        np.ones((150, 1)),
        lambda v: v[0] * z @ kinship @ z.T + v[1] * np.eye(150),
        result.varcomp["estimate"],
    )
    assert result.llf == pytest.approx(textbook.loglike)
    np.testing.assert_allclose(textbook.score, 0, atol=1e-3)
    effects = blup(textbook, z, textbook.theta[0] * kinship)[0]
    np.testing.assert_allclose(
        result.predict_variance(data).iloc[:, 0], textbook.theta[0] * (z**2).sum(axis=1)
    )
    assert list(result.random_effects["mm(a, b)"].index) == list(range(1, 16))
    np.testing.assert_allclose(result.predict(data[::-1])[::-1], textbook.beta + z @ effects)


def test_a_new_school_counts_once_in_a_row():
    result = glmmx.glmm("y ~ (1 | mm(a, b))", pupils()).fit()
    with pytest.warns(UnseenLevelWarning):
        errors = result.get_prediction({"a": [77, 77, None], "b": [77, 78, None]}).se_mean
    variance = result.varcomp["estimate"].iloc[0]
    np.testing.assert_allclose(
        errors**2 - result.bse.iloc[0] ** 2, [variance, variance / 2, np.nan]
    )


def test_a_membership_in_an_interaction():
    data = pupils().dropna().assign(site=lambda d: np.arange(len(d)) % 2)
    crossed = quietly(glmmx.glmm("y ~ (1 | mm(a, b):site)", data))
    assert crossed.llf == pytest.approx(
        quietly(glmmx.glmm("y ~ homdiag(0 + C(site) | mm(a, b))", data)).llf
    )


@pytest.mark.parametrize(
    ("term", "error", "message"),
    [
        ("(1 | mm(a))", FormulaError, "not a membership"),
        ("(1 | mm(a, b, by=wa))", FormulaError, "not a membership"),
        ("(1 | mm(a, b, weights=wa))", FormulaError, "a weight for each"),
        ("(1 | mm(a, b, weights=cbind(wa, y0)))", DataError, "cannot be shares"),
        ("(1 | mm(a, b)) + (0 + wa | mm(a, b, scale=False))", FormulaError, "same weights"),
        ("mm(a, b)", FormulaError, "after a bar"),
    ],
)
def test_bad_memberships(term, error, message):
    with pytest.raises(error, match=message):
        glmmx.glmm(f"y ~ {term}", pupils().assign(y0=-1.0))
