"""Bad input for a residual structure gets an error that names its cause."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import glmmx
from dense_structures import KNOWN, D, case
from glmmx.exceptions import DataError, FormulaError, ModelError, RankWarning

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
    with pytest.raises(FormulaError, match="Unstructured"):
        glmmx.glmm("y ~ x + us(visit | g)", DATA)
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
