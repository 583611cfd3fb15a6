"""Files as people save them, and formulas as people mistype them: the fit, or the cause."""

import contextlib
import io
import unicodedata
import warnings

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col, summary_params

import glmmx
import zoo
from glmmx.exceptions import DataError, DataWarning, FormulaError, GLMMWarning, ModelError

OATS = glmmx.datasets.load("oats").astype({"Variety": str}).replace({"Victory": "Défi"})
TEXT = OATS.to_csv(index=False, lineterminator="\n")
EUROPEAN = OATS.to_csv(index=False, sep=";", decimal=",")
HEADER, BODY = TEXT.split("\n", 1)


def model(text, encoding="utf-8", **options):
    data = pd.read_csv(io.BytesIO(text.encode(encoding)), **options)
    return glmmx.glmm("yield ~ nitro + Variety + (1 | Block)", data)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("\ufeff" + TEXT.replace("\n", "\r\n"), {}),
        (TEXT.replace("\n", ",\n") + ",,,,\n\n,,,,\n", {}),
        (TEXT.replace(",", ", "), {"skipinitialspace": True}),
        (EUROPEAN, {"sep": ";", "decimal": ","}),
    ],
    ids=["Windows", "empty rows and columns", "spaces", "European"],
)
def test_files_that_give_the_clean_fit(text, options):
    assert_allclose(model(text, **options).fit().coef_table(), model(TEXT).fit().coef_table())


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (EUROPEAN, {"sep": ";"}, "'nitro' holds numbers stored as text.*decimal="),
        (OATS.to_csv(index=False, sep=";", quoting=2), {}, "not split"),
        (TEXT, {"sep": ";"}, "not split"),
        ("Oats trial,,,\n,,,\n" + TEXT, {}, "'yield'.*skiprows="),
        (TEXT.replace(",", ", "), {}, "Did you mean ' yield'"),
        (f"{HEADER}\nI,Défi,cwt/acre,lb\n{BODY}", {}, "'yield'.*'lb'"),
        (TEXT + TEXT, {}, "'yield' holds numbers stored as text, such as 'yield'"),
        (TEXT.replace(",0.2,", ",#DIV/0!,", 1), {}, "'nitro'.*'#DIV/0!'"),
    ],
    ids=["commas", "semicolons", "wrong sep", "title", "spaces", "units", "joined", "error cell"],
)
def test_files_that_are_refused(text, options, message):
    with pytest.raises((DataError, FormulaError), match=message):
        model(text, **options)


@pytest.mark.parametrize("label", ["défi", "Défi ", unicodedata.normalize("NFD", "Défi"), "#REF!"])
def test_one_label_typed_otherwise_warns(label):
    with pytest.warns(DataWarning, match="'Variety' has"):
        model(TEXT.replace("Défi", label, 1))


ATOMS = [
    "x",
    "env",
    "g",
    "h",
    "ill",
    "grade",
    "size",
    "y",
    "0",
    "1",
    "2",
    "-1",
    "'a'",
    "None",
    "[]",
]
FUNCTIONS = [
    "C",
    "I",
    "log",
    "poly",
    "scale",
    "bs",
    "offset",
    "cbind",
    "factor",
    "relevel",
    "c",
    "Q",
]
SIGNS = ["+", "+", "-", ":", "*", "/", "|", "||", "^", ",", "==", "&", "~", "."]
pieces = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from(SIGNS), inner)
        | st.builds("{}({})".format, st.sampled_from([*FUNCTIONS, ""]), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(FUNCTIONS), inner, inner)
        | st.builds("({} | {})".format, inner, inner)
    ),
    max_leaves=5,
)
formulas = st.builds("{} ~ {}".format, st.sampled_from(["s", "ill"]) | pieces, pieces) | st.text()
FRAME = zoo.frame()[::5]


@settings(max_examples=150)
@given(formulas, st.sampled_from(["gaussian", "binomial", "ordinal"]))
def test_any_string_gives_a_model_or_one_of_our_errors(formula, family):
    with warnings.catch_warnings(), contextlib.suppress(DataError, FormulaError, ModelError):
        warnings.simplefilter("ignore", GLMMWarning)
        assert len(glmmx.glmm(formula, FRAME, family=family).endog) > 0


def test_statsmodels_tabulates_our_results():
    results = [zoo.fitted(kind) for kind in ("slopes", "poisson", "ordinal")]
    row = summary_col(results).tables[0].loc["x"]
    assert row.tolist() == [f"{each.params['x']:.4f}" for each in results]
    for each in results:
        assert_allclose(summary_params(each), each.coef_table().drop(columns="df"))
