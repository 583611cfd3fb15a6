"""What a fit says of its residuals' covariance, and a variance that follows the mean."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo
from dense_structures import LAG, SERIES, VISITS, D, T, case, fitted
from dense_variance import estimates
from glmmx.analysis.diagnostics.variogram import variogram
from glmmx.exceptions import InferenceWarning, ModelError


@pytest.mark.parametrize("name", ["Unstructured", "Toeplitz", "Antedependence", "AR1", "ARMA"])
def test_cov_resid_is_the_block_of_a_series(name):
    result = fitted(name, "by")
    dense = case(name, "by").dense(estimates(result), True).V
    assert list(result.cov_resid) == ["a", "b"]
    for arm, matrix in result.cov_resid.items():
        rows = np.flatnonzero(D["arm"] == arm)
        within = np.ix_(rows, rows)
        assert list(matrix.index) == (list(range(5)) if name == "ARMA" else VISITS)
        assert_allclose(matrix.to_numpy()[T][:, T][within] * SERIES[within], dense[within])


def test_compound_symmetry_takes_its_visits_from_the_variances():
    options = {"correlation": glmmx.CompoundSymmetry("g"), "scale_formula": "~ visit"}
    result = glmmx.glmm("y ~ x", case("Unstructured", "alone").data, **options).fit()
    sizes = np.sqrt([estimates(result)[f"Residual [visit={each}]"] for each in VISITS])
    assert list(result.cov_resid.columns) == VISITS
    assert_allclose(result.cov_resid, np.outer(sizes, sizes) * np.where(np.eye(5), 1, result.rho))


def test_what_has_no_single_value_is_none():
    assert fitted("AR1xAR1", "alone").cov_resid is zoo.fitted("slopes").cov_resid is None
    assert fitted("AR1xAR1", "alone").rho is fitted("AR1", "by").rho is None


def test_the_summary_has_a_triangle():
    result = fitted("Unstructured", "alone")
    matrix, lines = result.cov_resid.to_numpy(), str(result.summary()).splitlines()
    sizes = np.sqrt(matrix.diagonal())
    shown = [line.split()[5:] for line in lines if line.startswith("Residual: ")]
    assert len(shown) == 5
    for k, cells in enumerate(shown):
        expected = [sizes[k], *(matrix[k, :k] / sizes[k] / sizes[:k])]
        assert_allclose(np.array(cells, dtype=float), expected, atol=0.0051)


def test_the_variogram_is_that_of_all_pairs():
    result = fitted("AR1", "alone")
    table, scaled = (
        variogram(result._fitted, None, None),
        result.resid.to_numpy() / result.scale**0.5,
    )
    halves = (scaled[:, None] - scaled) ** 2 / 2
    assert_allclose(table.index, [1, 2, 3, 4])
    assert_allclose(table["residuals"], [halves[k == SERIES * LAG].mean() for k in table.index])
    assert_allclose(table["model"], 1 - result.rho ** np.arange(1, 5))


def test_a_variogram_without_a_structure():
    data = case("AR1", "alone").data
    result = glmmx.glmm("y ~ x", data).fit()
    expected = variogram(result._fitted, data["t"].to_numpy(), data["g"].to_numpy())["residuals"]
    figure = result.plot_variogram(data["visit"].sort_index(), data["g"].sort_index())
    assert_allclose(figure.axes[0].collections[0].get_offsets()[:, 1], expected)
    assert expected.iloc[0] > 1.3  # the truth is 1.5
    plt.close(figure)
    with pytest.raises(ModelError, match="no times or places"):
        result.plot_variogram()
    with pytest.raises(ModelError, match=r"data\['t'\]"):
        result.plot_variogram("t")


def test_a_power_of_the_mean_is_a_fixed_point():
    data, options = zoo.frame(), {"scale_formula": "~ log(fitted)"}
    result = glmmx.glmm("positive" + zoo.PLAIN, data, **options).fit()
    data["fitted"] = result.fittedvalues  # a column of that name takes precedence
    held = glmmx.glmm("positive" + zoo.PLAIN, data, **options).fit()
    assert_allclose(result.params, held.params, rtol=1e-5)
    assert_allclose(result.bse, held.bse, rtol=1e-5)
    pd.testing.assert_series_equal(estimates(result), estimates(held), rtol=1e-4)
    assert estimates(result)["Residual: log slope of log(fitted)"] == pytest.approx(2, abs=0.6)
    assert_allclose(result.predict_variance(zoo.frame()), held.predict_variance(), rtol=1e-4)


@pytest.mark.parametrize("formula", ["positive ~ env", "positive ~ I(x > 0)"])
def test_few_fitted_values_are_no_strata(formula):
    model = glmmx.glmm(formula, zoo.frame(), scale_formula="~ log(fitted)")
    result, labels = model.fit(), ["Residual [average]", "Residual: log slope of log(fitted)"]
    assert list(result.varcomp.index) == labels
    assert model.fit(estimates(result)).llf == pytest.approx(result.llf, abs=1e-5)
    assert result.bootstrap(n=2, seed=0, progress=False).samples.notna().all(axis=None)


@pytest.mark.parametrize("unit", [1e-8, 1e6, 1e9])
def test_the_unit_of_one_trait_changes_no_other(unit):
    data, structure = case("Unstructured", "alone").data, glmmx.Unstructured("visit", "g")
    units = np.array([unit, 1, 1, 1, 1])
    plain, other = (
        glmmx.glmm("y ~ 0 + visit", data.assign(y=y), correlation=structure).fit()
        for y in (data["y"], data["y"] * units[T])
    )
    assert_allclose(other.cov_resid / np.outer(units, units), plain.cov_resid, rtol=1e-4)
    assert_allclose(other.bse / units, plain.bse, rtol=1e-4)
    assert_allclose(other.coef_table()["df"], plain.coef_table()["df"], rtol=1e-3)
    ratios = (estimates(each) / each.varcomp["se"] for each in (other, plain))
    assert_allclose(*ratios, rtol=1e-3)


def test_a_known_matrix_has_no_variance_for_new_rows():
    result = fitted("KnownCovariance", "alone")
    with pytest.warns(InferenceWarning, match="new rows"):
        assert result.predict_variance(D)["Residual"].isna().all()
