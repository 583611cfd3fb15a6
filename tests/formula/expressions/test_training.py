"""New rows get the fitted model's values, or an error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import mstats

import glmmx
import zoo
from glmmx.exceptions import FormulaError

DATA = zoo.frame()


def fit(term, **names):
    return glmmx.glmm(f"y ~ {term} + (1 | g)", DATA, eval_env={"pd": pd, **names}).fit()


@pytest.mark.parametrize(
    "term",
    [
        "np.clip(x, *np.quantile(x, [0.05, 0.95]))",
        "x.clip(x.quantile(0.1), x.quantile(0.9))",
        "pd.cut(x, np.quantile(x, [0, 0.5, 1]), include_lowest=True)",
        "I(x - g.map(x.groupby(g).mean()))",
    ],
)
def test_summaries_keep_their_training_values(term):
    result, new = fit(term), DATA.nlargest(3, "x")
    assert_allclose(result.predict(new), result.fittedvalues[new.index])


def winsorised(x):
    return np.asarray(mstats.winsorize(x.to_numpy(), 0.05))


@pytest.mark.parametrize(
    "term", ["winsorised(x)", "pd.factorize(env)[0]", "x.rank()", "x.cumsum()"]
)
def test_a_term_that_looks_across_rows_is_refused(term):
    result = fit(term, winsorised=winsorised)
    assert_allclose(result.predict(DATA), result.fittedvalues)
    new = DATA[DATA["env"] != DATA["env"].iloc[0]].nlargest(3, "x")
    with pytest.raises(FormulaError, match="does not follow from that row alone"):
        result.predict(new)


def test_a_function_that_has_changed_does_not_change_the_fit():
    exponent = 2

    def power(x):
        return x**exponent

    result = fit("power(x) * env", power=power)
    before = result.anova()
    result.predict(DATA[:3])
    exponent = 3
    assert_allclose(result.predict(DATA), result.fittedvalues)
    assert_allclose(result.anova(), before)
    for call in (lambda: result.predict(DATA[:3]), lambda: result.emmeans("env")):
        with pytest.raises(FormulaError, match="no longer gives the values that were fitted"):
            call()
