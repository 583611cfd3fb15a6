import numpy as np
import pytest
from numpy.testing import assert_allclose

from dense_variance import CASES, estimates, fitted
from glmmx import datasets, glmm
from glmmx.estimation.linear import information

NAMES = [
    "crossed slopes",
    "known variance",
    "pedigree slopes",
    "re_scale twice",
    "log-linear ratio",
    "AR1 scale_formula",
    "CAR1 re_scale",
]


def assert_dense_errors(name, reml, kind, rtol):
    result = CASES[name].model.fit(reml=reml, information=kind)
    dense = CASES[name].dense(estimates(result), reml)
    expected = np.sqrt(np.linalg.inv(dense.information(kind)).diagonal())
    assert_allclose(result.varcomp["se"][dense.labels], expected, rtol=rtol)


@pytest.mark.parametrize("kind", ["observed", "expected", "average"])
@pytest.mark.parametrize(("name", "reml"), [(name, k % 2 == 0) for k, name in enumerate(NAMES)])
def test_standard_errors_against_dense_formulas(name, reml, kind):
    assert_dense_errors(name, reml, kind, 1e-5)


def test_expected_information_with_absorbed_fixed_effects():
    assert_dense_errors("AR1 wide factor", True, "expected", 1e-5)


def test_the_estimated_traces_of_a_large_cluster_are_close(monkeypatch):
    monkeypatch.setattr(information, "_PROBE_BUDGET", 0)
    monkeypatch.setattr(information, "_FEWEST_PROBES", 60)  # of 80 rows
    assert_dense_errors("AR1 scale_formula", True, "expected", 0.05)


def test_the_kind_of_information_leaves_the_estimates_alone():
    result = CASES["re_scale factor"].model.fit(information="average")
    assert_allclose(estimates(result), estimates(fitted("re_scale factor")), rtol=1e-12)


def test_a_balanced_layout_has_the_textbook_errors():
    data = datasets.load("machines")  # 6 workers, 9 records each
    result = glmm("score ~ 1 + (1|Worker)", data).fit(information="expected")
    between, within = estimates(result)
    variances = 2 * ((within + 9 * between) ** 2 / 5 + within**2 / 48) / 81, 2 * within**2 / 48
    assert_allclose(result.varcomp["se"] ** 2, variances, rtol=1e-5)
