"""Supplemented EM, against the observed information and the speed of EM itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo
from glmmx.exceptions import ModelError


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("name", ["slopes", "crossed", "pedigree", "known", "binary", "no_random"])
def test_it_finds_the_observed_information(name, reml):
    formula, options, how = zoo.KINDS[name]
    model = glmmx.glmm(formula, zoo.frame(), **options)
    ours, observed = (
        model.fit(reml=reml, information=each, **how) for each in ("supplemented", "observed")
    )
    assert_allclose(ours.varcomp["se"], observed.varcomp["se"], rtol=1e-5)
    assert observed.missing_information is None


def test_the_fractions_in_a_balanced_design_and_the_rate_of_em():
    rng = np.random.default_rng(0)
    y = 2 * rng.normal(size=6).repeat(5) + rng.normal(size=30)
    model = glmmx.glmm("y ~ 1 + (1 | Batch)", {"y": y, "Batch": np.arange(30) // 5})
    result = model.fit(information="supplemented", algorithm="em")
    (between, within), fractions = result.varcomp["estimate"], result.missing_information
    variance = 2 * ((within + 5 * between) ** 2 / 5 + within**2 / 24) / 25  # of the mean squares
    assert fractions["Batch"] == pytest.approx(1 - 2 * between**2 / 6 / variance, abs=1e-4)
    assert fractions["Residual"] == pytest.approx(1 - 24 / 30, abs=1e-4)
    steps = np.diff(result.history["Batch"])
    assert fractions.iloc[-1] == pytest.approx(steps[-1] / steps[-2], abs=5e-3)


@pytest.mark.filterwarnings("ignore:Singular fit")
def test_on_a_boundary_all_is_missing_and_a_variance_formula_is_refused():
    result = glmmx.glmm("Yield ~ 1 + (1 | Batch)", glmmx.datasets.load("dyestuff2")).fit(
        information="supplemented"
    )
    assert result.missing_information.iloc[-1] == 1
    assert result.varcomp["se"].notna().tolist() == [False, True]
    with pytest.raises(ModelError, match="closed form"):
        glmmx.glmm("y ~ x + (1 | g)", zoo.frame(), scale_formula="~ env").fit(
            information="supplemented"
        )
