import numpy as np
import pytest
from numpy.testing import assert_allclose

from dense_variance import CASES, estimates, parallel_effects, projector, quietly, same
from glmmx import datasets, glmm
from glmmx.exceptions import ModelError, SingularFitWarning


def minque(y, X, parts, prior):
    """Rao's equations: Σⱼ tr(PVᵢPVⱼ) θⱼ = y'PVᵢPy."""
    P = projector(np.tensordot(prior, parts, 1), X)
    products = P @ parts
    return np.linalg.solve(np.einsum("iab,jba->ij", products, products), y @ products @ P @ y)


def squares(data, response, *factors):
    """The sum of squares between the cells of some factors."""
    means = data.groupby(list(factors))[response].transform("mean") if factors else data[response]
    return ((means - data[response].mean()) ** 2).sum()


@pytest.mark.parametrize("prior", [None, (0, 0, 1), (5, 0.1, 2)])
def test_minque_solves_raos_equations(prior):
    case = CASES["known variance"]
    data = case.data
    start = prior and dict(zip(("g", "h", "Residual"), prior, strict=True))
    result = glmm("y ~ x + env + (1|g) + (1|h)", data).fit(start, algorithm="minque")
    parts = np.array([same(data["g"]), same(data["h"]), np.eye(len(data))])
    expected = minque(data["y"].to_numpy(), case.X, parts, prior or (1, 1, 2))
    assert_allclose(estimates(result), expected, rtol=1e-6)
    assert list(result.history["step"]) == ["start", "minque"]


@pytest.mark.parametrize("name", ["crossed slopes", "pedigree permanent", "known variance"])
def test_minque_is_one_step_of_fisher_scoring(name):
    result = CASES[name].model.fit(algorithm="minque")
    dense = CASES[name].dense(result.history.iloc[0], reml=True)
    step = np.linalg.solve(dense.information("expected"), dense.score(dense.x))
    assert_allclose(estimates(result)[dense.labels], dense.x + step, rtol=1e-5)


def test_anova_of_a_nested_design():
    data = datasets.load("pastes")  # 10 batches of 3 casks, with 2 assays each
    batch, cask, total = (squares(data, "strength", *f) for f in (["batch"], ["batch", "cask"], []))
    batch, cask, error = batch / 9, (cask - batch) / 20, (total - cask) / 30
    result = glmm("strength ~ (1|batch/cask)", data).fit(algorithm="anova")
    assert_allclose(estimates(result), [(batch - cask) / 6, (cask - error) / 2, error], rtol=1e-6)


def test_anova_of_a_crossed_design():
    data = datasets.load("penicillin")  # 24 plates by 6 samples
    plate, sample, total = (squares(data, "diameter", *f) for f in (["plate"], ["sample"], []))
    error = (total - plate - sample) / (23 * 5)
    result = glmm("diameter ~ (1|plate) + (1|sample)", data).fit(algorithm="anova")
    expected = [(plate / 23 - error) / 6, (sample / 5 - error) / 24, error]
    assert_allclose(estimates(result), expected, rtol=1e-6)


@pytest.mark.parametrize("algorithm", ["anova", "minque"])
def test_a_negative_estimate_is_set_to_zero_and_reported(algorithm):
    data = datasets.load("dyestuff2")  # 6 batches of 5
    between = squares(data, "Yield", "Batch")
    error = (squares(data, "Yield") - between) / 24
    with pytest.warns(SingularFitWarning) as caught:
        result = glmm("Yield ~ (1|Batch)", data).fit(algorithm=algorithm)
    assert "'Batch' is negative (-1.322)" in str(caught[-1].message)
    assert "negative" in str(result.summary())
    assert_allclose(estimates(result), [0, error], rtol=1e-6)
    assert result.history.loc[1, "Batch"] == pytest.approx((between / 5 - error) / 5)


def test_a_correlation_beyond_one_is_reported():
    model = glmm("y ~ x + (x|g)", parallel_effects())
    assert "correlation is beyond ±1" in str(quietly(model, algorithm="anova").summary())


@pytest.mark.parametrize("start", [None, {"sire": 0}])
def test_anova_refuses_an_unbalanced_design(start):
    with pytest.raises(ModelError, match="balanced"):
        glmm("y ~ env + (1|sire)", datasets.load("sires")).fit(start, algorithm="anova")


def test_models_without_a_quadratic_estimator_are_refused():
    with pytest.raises(ModelError, match="reml=True"):
        CASES["crossed slopes"].model.fit(algorithm="minque", reml=False)
    with pytest.raises(ModelError, match="linear in its parameters"):
        CASES["AR1 negative"].model.fit(algorithm="minque")
