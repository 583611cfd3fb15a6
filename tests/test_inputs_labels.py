"""Identifiers, marks, masks and indexes as they come out of people's files."""

import decimal
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import glmmx
from glmmx.exceptions import DataError, DataWarning
from glmmx.formula import Request, build, restore
from glmmx.formula.data.columns import Column
from glmmx.formula.data.untidy import warn_if_untidy

DATA = glmmx.datasets.load("sleepstudy").astype({"Subject": int}).assign(half=lambda d: d.Days // 5)
FORMULA = "Reaction ~ Days + (1 | Subject)"
FIT = glmmx.glmm(FORMULA, DATA).fit()
SPELLINGS = [int, float, str, "{}.0".format]
X, Z = np.c_[np.ones(180), DATA.Days], pd.get_dummies(DATA.Subject).to_numpy(float)


def stacked(first, second):
    ids = [(first if half else second)(k) for k, half in zip(DATA.Subject, DATA.half, strict=True)]
    return DATA.assign(Subject=pd.Series(ids, dtype=object))


@settings(max_examples=25, derandomize=True)
@given(st.lists(st.sampled_from(SPELLINGS), min_size=3, max_size=3), st.booleans())
def test_one_identifier_in_any_spelling(spellings, categorical):
    data = stacked(*spellings[:2])
    data = data.astype({"Subject": "category"}) if categorical else data
    result = glmmx.glmm(FORMULA, data).fit()
    assert_allclose(result.llf, FIT.llf)
    assert_allclose(result.predict(stacked(*spellings[1:])), FIT.fittedvalues)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Reaction ~ Days + (1 | Subject:C(Days % 2))", {}),
        ("Reaction ~ C(Subject)", {}),
        ("Reaction ~ Days", {"correlation": glmmx.AR1("Days", "Subject")}),
        ("Reaction ~ Days", {"correlation": glmmx.AR1(groups="Subject")}),
        (FORMULA, {"relmat": {"Subject": pd.DataFrame(np.eye(18) + 1, *[DATA.Subject[::10]] * 2)}}),
    ],
)
def test_stacked_identifiers_wherever_they_are_read(formula, options):
    got, clean = (glmmx.glmm(formula, d, **options).fit() for d in (stacked(float, str), DATA))
    assert_allclose(got.llf, clean.llf)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_leading_zeros_warn(dtype):
    with pytest.warns(DataWarning, match="leading zeros.*'00308'"):
        model = glmmx.glmm(FORMULA, stacked(int, "{:05d}".format).astype({"Subject": dtype}))
    assert len(model.fit().random_effects["Subject"]) == 36


def test_a_number_finds_its_padded_level():
    result = glmmx.glmm(FORMULA, DATA.assign(Subject=DATA.Subject.map("{:05d}".format))).fit()
    assert_allclose(result.predict(DATA), FIT.fittedvalues)


LONG = DATA.Subject + 10**17
ROUNDED = {
    "float": LONG.astype(float),
    "float32": (DATA.Subject + 2 * 10**7).astype("float32"),
    "nullable": LONG.astype(float).astype("Float64"),
    "category": LONG.astype(float).astype("category"),
    "object": LONG.astype(float).astype(object),
    "beside text": LONG.astype(float).astype(object).where(DATA.half > 0, "x"),
}


@pytest.mark.parametrize("ids", ROUNDED.values(), ids=ROUNDED)
def test_rounded_identifiers_are_refused(ids):
    data = DATA.assign(Subject=ids)
    for group in ("Subject", "C(Subject)", "half:Subject"):
        with pytest.raises(DataError, match=r"'Subject' holds identifiers .* dtype=str"):
            glmmx.glmm(f"Reaction ~ (1 | {group})", data)
    with pytest.raises(DataError, match="last digits"):
        glmmx.glmm("Reaction ~ 1", data, correlation=glmmx.AR1(groups="Subject"))
    with pytest.raises(DataError, match="last digits"):
        FIT.predict(data)


def test_rounded_labels_of_a_matrix_are_refused():
    labels = [1e17, 2e17]
    with pytest.raises(DataError, match="last digits"):
        glmmx.glmm(FORMULA, DATA, relmat={"Subject": pd.DataFrame(np.eye(2), labels, labels)})


@pytest.mark.parametrize("convert", [int, str, decimal.Decimal])
def test_long_identifiers_that_are_exact(convert):
    data = DATA.assign(Subject=[convert(each) for each in LONG.tolist()])
    assert_allclose(glmmx.glmm(FORMULA, data).fit().llf, FIT.llf)


@pytest.mark.parametrize(
    "levels", [[1e17, 2e17, 3e17], ["1", "1.0", "2"], ["1", "2", "n.d."]], ids=str
)
def test_stored_columns_are_taken_as_they_are(levels):
    data = pd.DataFrame({"y": np.arange(6.0), "g": list("abcabc")})
    recipe, _ = build(Request("y ~ (1 | C(g))"), data, {})
    codes, index = np.arange(6) % 3, pd.Index(levels)
    column = Column(index.to_numpy()[codes]) if index.dtype == float else Column(codes, index)
    sample = replace(recipe._sample, columns={**recipe._sample.columns, "g": column})
    opened, matrices = restore(replace(recipe.inputs(), sample=sample))
    assert matrices.groupings[0].levels.tolist() == levels
    assert_array_equal(opened.evaluate(data.assign(g=levels * 2)).groupings[0].codes, codes)


def test_merged_levels_survive_saving():
    result = pickle.loads(pickle.dumps(glmmx.glmm(FORMULA, stacked(float, str)).fit()))
    assert_allclose(result.predict(DATA), FIT.fittedvalues)


@pytest.mark.parametrize("cell", ["n.d.", "unknown", "2?", "lost", "none"])
def test_a_mark_in_a_covariate_warns(cell):
    data = DATA[DATA.Days < 8].astype({"Days": str})
    data.loc[3, "Days"] = cell
    with pytest.warns(DataWarning, match="'Days' h") as seen:
        glmmx.glmm(FORMULA, data)
    assert repr(cell) in str(seen[0].message)


def test_a_stray_word_matters_only_in_a_bare_predictor():
    warn_if_untidy("v", pd.Index(["1", "2", "3", "check"]))
    warn_if_untidy("v", pd.Index(["0", "1", "2", "3+"]), is_bare=True)
    with pytest.warns(DataWarning, match="because of 'lost'"):
        warn_if_untidy("v", pd.Index(["1", "2", "3", "lost"]), is_bare=True)


def test_the_one_bad_cell_among_many_is_named():
    data = pd.DataFrame({"y": np.arange(3000.0), "x": (np.arange(3000) / 8).astype(str)})
    data.loc[7, "x"] = "49,5"
    with pytest.raises(DataError, match="such as '49,5'"):
        glmmx.glmm("y ~ x", data)


def hide(values, row):
    masked = np.ma.array(values, copy=True)
    masked[(row, 1)[: masked.ndim]] = np.ma.masked
    return masked


def test_masks_in_arrays():
    y, offset = DATA.Reaction.to_numpy(), np.arange(180)
    result = glmmx.GLMM(hide(y, 0), hide(X, 1), hide(Z, 2), offset=hide(offset, 3)).fit()
    assert_allclose(result.llf, glmmx.GLMM(y[4:], X[4:], Z[4:], offset=offset[4:]).fit().llf)
    got = result.predict({"exog": list(hide(X, 1)), "Z1": hide(Z, 2)}, offset=hide(offset, 3))
    assert np.flatnonzero(np.isnan(got)).tolist() == [1, 2, 3]


def test_weights_follow_the_index_that_the_rows_have():
    weights = pd.Series(1.0 + np.arange(180) % 4)
    expected = glmmx.glmm(FORMULA, DATA, weights=weights).fit().llf
    order = np.random.default_rng(0).permutation(180)
    rows, y = DATA.iloc[order], DATA.Reaction.to_numpy()[order]
    for model in (
        glmmx.glmm(FORMULA, dict(rows.items()), weights=weights),
        glmmx.GLMM(y, pd.DataFrame(X).iloc[order], Z[order], weights=weights),
        glmmx.GLMM(y, X[order], Z[order], weights=weights.iloc[order]),
    ):
        assert_allclose(model.fit().llf, expected)


def test_new_matrices_are_matched_by_their_labels():
    exog = pd.DataFrame(X, columns=["one", "days"])
    result = glmmx.GLMM(DATA.Reaction, exog, Z).fit()
    swapped = pl.DataFrame(exog[["days", "one"]].to_dict("list"))
    assert_allclose(result.predict({"exog": swapped, "Z1": Z}), result.fittedvalues)
    with pytest.raises(DataError, match="indexes of exog and Z1 differ"):
        result.predict({"exog": exog, "Z1": pd.DataFrame(Z)[::-1]})
