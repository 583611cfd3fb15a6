"""Bad input for a residual structure gets an error that names its cause."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import glmmx
from dense_structures import KNOWN, D, case
from dense_variance import quietly
from glmmx.exceptions import (
    DataError,
    DataWarning,
    InferenceWarning,
    ModelError,
    RankWarning,
)

DATA = case("AR1", "alone").data


def model(structure, data=DATA, formula="y ~ x", **options):
    return glmmx.glmm(formula, data, correlation=structure, **options)


@pytest.mark.parametrize(
    "structure",
    [
        glmmx.Unstructured("t", "field"),
        glmmx.Toeplitz("t", "field"),
        glmmx.Antedependence("t", "field"),
        glmmx.AR1("t", "field"),
        glmmx.CAR1("t", "field"),
        glmmx.ARMA("t", "field", q=1),
        glmmx.AR1xAR1("row", "t", "arm"),
        glmmx.Spatial(["row", "t"], "arm"),
    ],
    ids=str,
)
def test_a_repeated_place(structure):
    with pytest.raises(DataError, match=r"'t' is repeated.*(field = 0|arm = a).*row \d+ and row"):
        model(structure)


@pytest.mark.parametrize("kind", [glmmx.Toeplitz, glmmx.Antedependence, glmmx.AR1])
@pytest.mark.parametrize("dtype", [str, "category"])
def test_labels_without_an_order(kind, dtype):
    data = DATA.assign(visit=DATA["visit"].astype(str).astype(dtype))
    with pytest.raises(DataError, match=r"order of 'visit'.*ordered=True"):
        model(kind("visit", "g"), data)


def test_unstructured_needs_no_order():
    structure = glmmx.Unstructured("visit", "g")
    text = model(structure, DATA.astype({"visit": str})).fit()
    assert text.llf == pytest.approx(model(structure).fit().llf, abs=1e-7)


def test_a_dense_block_past_the_limit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(5001, 3)), columns=["x", "z", "y"])
    with pytest.raises(ModelError, match=r"5,001 rows; the limit is 5,000"):
        model(glmmx.Spatial(["x", "z"]), data)


def test_exact_times_as_visits():
    with pytest.raises(ModelError, match=r"176 values of 'clock'.*planned visit"):
        model(glmmx.Unstructured("clock", "g"))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (KNOWN - 0.9 * np.diag(KNOWN.diagonal()), "not positive definite"),
        (np.triu(KNOWN), "not symmetric"),
        (KNOWN[1:, 1:], "175 rows, but the data have 176"),
        (KNOWN[1:], "square"),
        (KNOWN * np.nan, "missing|finite"),
    ],
)
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
def test_a_known_matrix_that_is_none(matrix, message, container):
    with pytest.raises(DataError, match=message):
        model(glmmx.KnownCovariance(container(matrix)))


def test_a_known_matrix_loses_the_rows_that_are_dropped():
    holed, kept = DATA.assign(x=DATA["x"].mask(D["h"] == 0)), (D["h"] != 0).to_numpy()
    expected = model(glmmx.KnownCovariance(KNOWN[kept][:, kept]), DATA[kept]).fit().llf
    labelled = pd.DataFrame(KNOWN, D.index, D.index).sort_index().sort_index(axis=1)
    for matrix in (KNOWN, sparse.coo_array(KNOWN), labelled):
        assert model(glmmx.KnownCovariance(matrix), holed).fit().llf == pytest.approx(expected)


def test_visits_that_never_meet():
    data = DATA[DATA["t"] != np.where(DATA["g"] % 2, 0, 4)]
    with pytest.warns(RankWarning, match="'Residual: start, end'.*never occur together"):
        result = model(glmmx.Unstructured("visit", "g"), data).fit()
    lost = result.cov_resid.isna()
    assert lost.loc["start", "end"]
    assert lost.to_numpy().sum() == 2
    assert result.varcomp["estimate"].isna().sum() == 1
    assert result.aic == pytest.approx(-2 * result.llf + 2 * (2 + 14))
    assert np.isfinite(result.coef_table(ddf="kenward-roger")["df"]).all()


def test_improvised_models_point_to_unstructured():
    with pytest.warns(RankWarning, match="Unstructured"):
        glmmx.glmm("y ~ x + us(visit | g)", DATA).fit()
    with pytest.raises(ModelError, match="Unstructured"):
        glmmx.glmm("y ~ x + (0 + visit | g)", DATA).fit(scale=0)
    with pytest.warns(RankWarning, match=r"Unstructured\(visit, groups='g'\)"):
        glmmx.glmm("y ~ x + (0 + visit | g)", DATA).fit()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: glmmx.ARMA("t", "g"), "not both zero"),
        (lambda: glmmx.Spatial(["x"], kernel="cubic"), "kernel"),
        (lambda: glmmx.Spatial(["x"], nugget=0.1), "True or False"),
        (lambda: glmmx.AR1xAR1("t", "t"), "two different"),
        (lambda: glmmx.Toeplitz(DATA["t"], "g"), "names of columns"),
        (lambda: model(KNOWN), "KnownCovariance"),
        (lambda: model(glmmx.Unstructured("t", "g")).fit(scale=2.0), "scale"),
    ],
)
def test_arguments(make, message):
    with pytest.raises(ModelError, match=message):
        make()


def test_jittered_days_as_visits():
    data = DATA.assign(day=7 * DATA["t"] + DATA["h"] % 4)
    with pytest.raises(ModelError, match=r"20 values of 'day'.*typical pair"):
        model(glmmx.Unstructured("day", "g"), data)


@pytest.mark.parametrize("cause", ["few at the end", "change from baseline"])
def test_a_likelihood_without_a_maximum_is_no_convergence(cause):
    if cause == "few at the end":  # five rows for four regressions and a mean
        whole = DATA.groupby("g").size().loc[lambda n: n == 5].index[:5]
        data = DATA[(DATA["t"] < 4) | DATA["g"].isin(whole)]
    else:
        data = DATA.assign(y=DATA["y"] * (DATA["t"] > 0))
    with pytest.warns(ConvergenceWarning, match="has no maximum"):
        result = quietly(model(glmmx.Unstructured("t", "g"), data, "y ~ visit"))
    assert not result.converged
    with pytest.raises(ModelError, match="converged"):
        result.compare_lr_test(model(None, data, "y ~ visit").fit())


def test_a_visit_with_one_row_has_no_standard_error():
    data = pd.concat([DATA[DATA["t"] < 4], DATA[DATA["t"] == 4][:1]])
    with pytest.warns(RankWarning, match="have no standard error"):
        result = quietly(model(glmmx.Unstructured("t", "g"), data, "y ~ 0 + visit"))
    assert result.bse.isna().tolist() == [False] * 4 + [True]
    with pytest.warns(InferenceWarning, match="no test"):
        assert result.emmeans("visit").table["se"].isna().tolist() == [False] * 4 + [True]


@pytest.mark.parametrize("subset", [D.index.sort_values(), D["h"] > 0, lambda d: d["h"] > 0])
def test_a_known_matrix_follows_a_subset(subset):
    labelled = glmmx.KnownCovariance(pd.DataFrame(KNOWN, D.index, D.index))
    options = {"correlation": glmmx.KnownCovariance(KNOWN)}
    result = glmmx.GLMM.from_formula("y ~ x", DATA, subset, **options).fit()
    assert result.llf == pytest.approx(model(labelled, DATA.loc[subset]).fit().llf)


@pytest.mark.parametrize("time", ["t", "clock"])
def test_a_visit_without_responses_stays_a_step(time):
    data = DATA.assign(y=DATA["y"].mask(DATA["t"] == 1), clock=DATA["t"] ** 2)
    found, expected = (quietly(model(glmmx.Toeplitz(each, "g"), data)) for each in (time, "visit"))
    assert len(found.varcomp) == 5
    assert found.llf == pytest.approx(expected.llf)


def test_awkward_names_of_visits():
    data = DATA.assign(name=np.array(["", "a", "b", "a, b", "<c>"])[DATA["t"]])
    with pytest.warns(DataWarning, match="blank label"):
        result = model(glmmx.Unstructured("name", "g"), data).fit()
    assert result.varcomp.index.is_unique
    assert list(result.cov_resid) == ["", "<c>", "a", "a, b", "b"]
