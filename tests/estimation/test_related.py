import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dense_variance import (
    CASES,
    PARENTS,
    A,
    assert_dense_gradient,
    assert_dense_optimum,
    estimates,
    fitted,
    gls,
    loglike,
)
from glmmx import Pedigree, glmm
from glmmx.exceptions import SingularFitWarning


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(
    "name", ["pedigree permanent", "pedigree slopes", "pedigree re_scale", "singular genomic"]
)
def test_against_dense_formulas(name, reml):
    assert_dense_optimum(name, reml)
    assert_dense_gradient(name, reml)


def test_a_pedigree_and_its_matrix_give_the_same_fit():
    by_pedigree, data = fitted("pedigree slopes"), CASES["pedigree slopes"].data
    by_matrix = glmm("y ~ x + env + (x|id)", data, relmat={"id": A.iloc[::-1]}).fit()
    assert by_matrix.llf == pytest.approx(by_pedigree.llf, abs=1e-8)
    effects = by_pedigree.random_effects["id"]
    assert_allclose(by_matrix.random_effects["id"].loc[effects.index], effects, atol=1e-5)


@pytest.mark.parametrize("algorithm", ["newton", "fisher", "em", "px-em", "harville"])
def test_every_kind_of_algorithm_copes_with_a_singular_matrix(algorithm):
    result = CASES["singular genomic"].model.fit(algorithm=algorithm, maxiter=300)
    assert_allclose(estimates(result), estimates(fitted("singular genomic")), rtol=1e-4)


@pytest.mark.parametrize("algorithm", ["ai", "fisher", "px-em"])
def test_a_heritability_of_one_is_a_boundary(algorithm):
    y = A.to_numpy() @ np.random.default_rng(0).normal(size=40)  # smoother than A allows
    data, X = pd.DataFrame({"id": A.index, "y": y}), np.ones((40, 1))
    with pytest.warns(SingularFitWarning, match="residual variance is zero"):
        result = glmm("y ~ (1|id)", data, relmat={"id": Pedigree(PARENTS)}).fit(algorithm=algorithm)
    rest = y - gls(y, X, A.to_numpy())[0]
    genetic = rest @ np.linalg.solve(A, rest) / 39
    assert result.converged
    assert estimates(result)["id"] == pytest.approx(genetic, rel=1e-4)
    assert result.llf == pytest.approx(loglike(y, X, genetic * A.to_numpy(), True), abs=1e-3)
    assert result.heritability()["estimate"] == pytest.approx(1, abs=1e-4)
    assert np.isnan(result.heritability()["se"])
