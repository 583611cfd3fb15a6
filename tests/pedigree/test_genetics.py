"""Genetic groups, genomic and single-step matrices, sparse inverses, and related interactions."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import dense_terms
import glmmx
from breeding import PARENTS, PEDIGREE, A, frame
from dense_variance import quietly
from glmmx.exceptions import DataError, DataWarning, RankWarning
from pedigrees import pedigrees, tabular

CODES = ["old", "new", "far"]
ORIGINS = np.random.default_rng(0).integers(3, size=(30, 2))


def grouped(codes=CODES, order=(0, 1, 2)):
    table = PARENTS.astype(object)
    table.iloc[:30, 1:] = np.array(codes, dtype=object)[ORIGINS]
    return glmmx.Pedigree(table, groups=[codes[k] for k in order])


@cache
def shares():
    q = np.zeros((len(A), 3))
    q[:30] = np.eye(3)[ORIGINS].mean(axis=1)
    for animal, sire, dam in PARENTS.to_numpy()[30:] - 1:
        q[animal] = (q[sire] + q[dam]) / 2
    return q


def test_groups_solve_hendersons_equations():
    data = frame().dropna(subset="a")
    result = glmmx.glmm("a ~ x + (1 | id)", data, relmat={"id": grouped()}, weights="w").fit()
    result, q = pickle.loads(pickle.dumps(result)), shares()[:, 1:]
    z = np.eye(len(A))[data["id"] - 1]
    both = np.column_stack([np.ones(len(data)), data["x"], z @ q, z])
    weighted = both.T * data["w"].to_numpy() / result.scale
    matrix = weighted @ both
    matrix[4:, 4:] += np.linalg.inv(A) / result.cov_re["id"].iloc[0, 0]
    inverse = np.linalg.inv(matrix)
    solution, values = (
        inverse @ weighted @ data["a"],
        np.hstack([np.zeros((len(A), 2)), q, np.eye(len(A))]),
    )
    expected = np.c_[solution[2:4], np.sqrt(inverse.diagonal()[2:4])]
    table = result.genetic_groups["id"]
    assert list(table.index) == CODES
    np.testing.assert_allclose(table, np.r_[[[0, 0]], expected])
    np.testing.assert_allclose(result.random_effects["id"]["Intercept"], values @ solution)
    errors = np.sqrt(np.diag(values @ inverse @ values.T))
    np.testing.assert_allclose(result.prediction_error_se["id"]["Intercept"], errors)
    new, rows = {"id": [1, 31], "x": [0, 0]}, values[[0, 30]] + np.eye(len(solution))[0]
    prediction = result.get_prediction(new)
    np.testing.assert_allclose(prediction.predicted_mean, rows @ solution)
    np.testing.assert_allclose(prediction.se_mean**2, np.diag(rows @ inverse @ rows.T))
    np.testing.assert_allclose(result.predict(re=False), both[:, :2] @ solution[:2])
    assert result.anova().loc["group(id)", "df_num"] == 2


def test_the_reference_and_the_codes_change_no_comparison():
    first, second = (
        glmmx.glmm("cbind(a, b) ~ x + (1 | id)", frame(), relmat={"id": each}).fit()
        for each in (grouped(), grouped([-1, -2, -3], (2, 0, 1)))
    )
    assert first.llf == pytest.approx(second.llf)
    shift = first.genetic_groups["id"]["estimate"].xs("far", level="group")
    np.testing.assert_allclose(
        first.random_effects["id"] - shift, second.random_effects["id"], atol=1e-5
    )
    np.testing.assert_allclose(first.reliabilities["id"], second.reliabilities["id"], atol=1e-5)
    pd.testing.assert_frame_equal(first.predict(frame()), second.predict(frame()), atol=1e-5)


def test_a_group_that_the_data_cannot_show_is_dropped():
    table = PARENTS.astype(object)
    table.iloc[:30, 1:] = ["sires", "dams"]
    with pytest.warns(RankWarning, match=r"group\(id\)\[T.dams\]"):
        model = glmmx.glmm(
            "a ~ x + (1 | id)", frame(), relmat={"id": glmmx.Pedigree(table, ["sires", "dams"])}
        )
    assert model.fit().genetic_groups["id"].loc["dams"].isna().all()


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["G9"], "no one's parent"),
        ([0], "other than 0"),
        ([70], "with parents"),
        ("G1", "must list"),
    ],
)
def test_bad_groups(groups, message):
    parents = pd.concat([PARENTS, pd.DataFrame({"id": [200], "sire": [70], "dam": [0]})])
    with pytest.raises(DataError, match=message):
        glmmx.Pedigree(parents, groups=groups)


def test_a_forgotten_code_and_a_lone_one_are_pointed_out():
    with pytest.warns(DataWarning, match="'far' stand as sire and as dam"):
        grouped(order=(0, 1))
    with pytest.warns(DataWarning, match="none is fitted"):
        glmmx.Pedigree(PARENTS.replace(0, "all"), groups=["all"])


def test_pairs_of_levels_beside_groups():
    result = glmmx.glmm("a ~ sex + (1 | id)", frame(), relmat={"id": grouped()}).fit()
    difference = result.t_test_pairwise("sex").result_frame["coef"].iloc[0]
    assert difference == pytest.approx(result.params["sex[T.M]"])


def markers(ids, count=40):
    return pd.DataFrame(np.random.default_rng(1).binomial(2, 0.3, (len(ids), count)), ids)


def test_vanradens_matrix_with_missing_and_constant_markers():
    table = markers(list("abcdef")).astype(float).assign(fixed=2, empty=np.nan)
    table.iloc[0, :9] = np.nan
    filled = table.fillna(table.mean()).dropna(axis=1)
    p = filled.mean() / 2
    expected = (filled - 2 * p) @ (filled - 2 * p).T / (2 * p * (1 - p)).sum()
    pd.testing.assert_frame_equal(glmmx.genomic_matrix(table), expected)
    pd.testing.assert_frame_equal(glmmx.genomic_matrix(table.astype("Int8")), expected)
    table.iloc[1] = np.nan
    with pytest.warns(DataWarning, match="missing for 'b'"):
        glmmx.genomic_matrix(table)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (markers([1, 2, 3]) - 1, "from 0 to 2"),
        (markers([1, 2, 3]).replace(2, 9), "is 9 for"),
        (markers([1, 2, 3]).assign(id=["x", "y", "z"]), "identifiers to the index"),
        (markers([1, 2, 2]), "duplicate labels"),
        (markers([1, 2, 3]) * 0, "No marker varies"),
        (np.ones((3, 3)), "must be a pandas DataFrame"),
    ],
)
def test_bad_markers(table, message):
    with pytest.raises(DataError, match=message):
        glmmx.genomic_matrix(table)


@settings(max_examples=15)
@given(pedigrees(), st.booleans(), st.randoms())
def test_single_step_is_the_conditional_covariance(table, tune, random):
    a, ids = tabular(table), table["id"].tolist()
    typed = random.sample(ids, random.randint(1, len(ids)))
    own = a.loc[typed, typed].to_numpy()
    genomic = np.cov(np.random.default_rng(0).normal(size=(len(typed), 30))) + 0.5 * np.eye(
        len(typed)
    )
    blended, off = 0.8 * genomic + 0.2 * own, ~np.eye(len(typed), dtype=bool)
    if tune := tune and len(typed) > 1 and own[off].mean() > 0.1:
        means = [[each.diagonal().mean(), each[off].mean()] for each in (blended, own)]
        blended = np.polyval(np.polyfit(*means, 1), blended)
    slopes = a[typed].to_numpy() @ np.linalg.inv(own)
    expected = a.to_numpy() + slopes @ (blended - own) @ slopes.T
    combined = glmmx.Pedigree(table).single_step(pd.DataFrame(genomic, typed, typed), 0.2, tune)
    np.testing.assert_allclose(np.linalg.inv(combined.inverse().toarray()), expected, atol=1e-8)
    np.testing.assert_allclose(combined._relationship().diagonal, expected.diagonal())
    assert combined._relationship().log_det == pytest.approx(
        np.linalg.slogdet(expected)[1], abs=1e-8
    )


def test_single_step_stays_sparse_and_keeps_the_groups():
    genomic = glmmx.genomic_matrix(markers(np.arange(131, 151)))
    combined = grouped().single_step(genomic)
    assert combined.inverse().nnz <= PEDIGREE.inverse().nnz + 20**2
    result = glmmx.glmm("a ~ x + (1 | id)", frame(), relmat={"id": combined}).fit()
    assert list(result.genetic_groups["id"].index) == CODES
    with pytest.raises(DataError, match=r"lacks 1 of the 20 genotyped individuals: 999"):
        PEDIGREE.single_step(genomic.rename(index={131: 999}, columns={131: 999}))
    with pytest.raises(DataError, match="blend"):
        PEDIGREE.single_step(genomic, blend=5)


@pytest.mark.parametrize("form", [sparse.csc_matrix, sparse.tril, lambda each: each.toarray()])
def test_a_sparse_inverse_is_its_matrix(form):
    inverse = glmmx.InverseRelationship(form(PEDIGREE.inverse()), PEDIGREE.individuals.astype(str))
    ours, theirs = (
        glmmx.glmm("a ~ (1 | id)", frame(), relmat={"id": each}).fit()
        for each in (inverse, PEDIGREE)
    )
    assert ours.llf == pytest.approx(theirs.llf)
    pd.testing.assert_frame_equal(
        ours.reliabilities["id"], theirs.reliabilities["id"], check_names=False
    )


@pytest.mark.parametrize(
    ("matrix", "labels", "message"),
    [
        ([[1, 2], [2, 1]], "ab", "not positive definite"),
        ([[2, 1], [-1, 2]], "ab", "not symmetric"),
        ([[1, 0], [0, np.nan]], "ab", "missing or infinite"),
        (np.eye(2), "abc", "3 individuals"),
        (np.eye(2), "aa", "duplicate labels"),
    ],
)
def test_bad_inverses(matrix, labels, message):
    with pytest.raises(DataError, match=message):
        glmmx.InverseRelationship(matrix, list(labels))


def test_a_bare_sparse_matrix_is_told_what_to_become():
    with pytest.raises(DataError, match="InverseRelationship"):
        glmmx.glmm("a ~ (1 | id)", frame(), relmat={"id": PEDIGREE.inverse()})


@pytest.mark.parametrize("key", ["line:site", "line"])
def test_a_relmat_applies_to_the_first_factor_of_an_interaction(key):
    data, same = dense_terms.frame("homdiag", True), dense_terms.fitted("homdiag", True)
    relmat = {key: glmmx.Pedigree(dense_terms.PEDIGREE)}
    result = glmmx.glmm(
        "y ~ x + (1 | line:site)", data, relmat=relmat, weights="w", offset="shift"
    ).fit()
    result, new = (
        pickle.loads(pickle.dumps(result)),
        {"line": [44.0], "site": ["C"], "x": [0], "shift": [0]},
    )
    assert result.llf == pytest.approx(same.llf)
    assert result.predict(new)[0] == pytest.approx(same.predict(new)[0], rel=1e-5)


def test_beside_its_main_effect_an_interaction_is_unrelated_unless_named():
    data, kinship = dense_terms.frame("cs", True), dense_terms.KINSHIP
    formula = "y ~ (1 | line) + (1 | line:site)"
    plain = quietly(glmmx.glmm(formula, data, relmat={"line": kinship}))
    assert len(plain.random_effects["line:site"]) == 160
    related = quietly(glmmx.glmm(formula, data, relmat={"line": kinship, "line:site": kinship}))
    same = glmmx.glmm("y ~ homcs(0 + site | line)", data, relmat={"line": kinship}).fit()
    assert related.llf == pytest.approx(same.llf)
