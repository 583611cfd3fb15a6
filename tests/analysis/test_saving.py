import copy
import io
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_allclose

import glmmx
import zoo
from glmmx import GLMMResults
from glmmx.analysis.saving import container
from glmmx.exceptions import DataError
from glmmx.results import fitted_of


def saved(result):
    result.save(file := io.BytesIO())
    return file.getvalue()


def load(content):
    return GLMMResults.load(io.BytesIO(content))


def numbers(result):
    tables = [result.params, result.bse, result.varcomp[["estimate", "se"]], result.fittedvalues]
    tables += [result.history.iloc[:, 1:], result.monte_carlo_se, *result.random_effects.values()]
    return np.concatenate([np.ravel(each) for each in tables if each is not None])


def some(name):
    return zoo.from_arrays() if name == "arrays" else zoo.fitted(name)


@pytest.mark.parametrize("name", [*zoo.KINDS, "arrays"])
def test_a_loaded_result_is_the_same(name):
    result = some(name)
    loaded = load(saved(result))
    assert np.array_equal(fitted_of(loaded).fit.theta, fitted_of(result).fit.theta)
    assert_allclose(numbers(loaded), numbers(result), 1e-5)
    assert str(loaded.summary(ddf="asymptotic")) == str(result.summary(ddf="asymptotic"))
    assert loaded.simulate(seed=0).equals(result.simulate(seed=0))


@pytest.mark.parametrize("name", ["slopes", "strata", "ratio", "ar1", "wide", "ordinal", "saem"])
def test_it_opens_after_the_solver_has_changed_its_basis(name):
    result = some(name)
    state = container.loads(saved(result))
    state["fit"]["solver"]["parameters"] *= 2
    state["fit"]["settings"]["since_removed"] = True
    assert_allclose(numbers(load(container.dumps(state))), numbers(result), 1e-5, 1e-12)


def test_refits_sandwiches_and_a_known_alpha_survive():
    result = zoo.fitted("slopes")
    family = sm.families.NegativeBinomial(sm.families.links.Power(0.5), alpha=0.4)
    for each in (
        result.refit(zoo.frame()["trait"]),
        result.get_robustcov_results("CR2"),
        glmmx.glmm("wild ~ (1|g)", zoo.frame(), family=family).fit(),
    ):
        assert repr(pickle.loads(pickle.dumps(each))) == repr(each)


def test_a_fresh_process_predicts_and_tests(tmp_path):
    def bend(x):
        return np.tanh(x / knee)

    knee, data = 2.0, zoo.frame()
    result = glmmx.glmm("y ~ bs(x, df=4) + bend(time) + env + (center(x)|g)", data).fit()
    result.save(tmp_path / "fit")
    script = (
        "import sys, glmmx; r = glmmx.GLMMResults.load(sys.argv[1]); "
        "assert not {'matplotlib', 'joblib', 'tqdm'} & set(sys.modules); "
        "print(*r.predict({'x': [0.3], 'time': [2], 'env': ['wet'], 'g': ['g03']})); "
        "print(*r.anova()['pvalue'])"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "fit"], text=True)
    new = {"x": [0.3], "time": [2], "env": ["wet"], "g": ["g03"]}
    assert_allclose(
        np.array(output.split(), float), [*result.predict(new), *result.anova()["pvalue"]], 1e-6
    )


def test_copies_and_pickles():
    result = zoo.fitted("pedigree")
    for clone in (copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))):
        assert clone(result) is not result
        assert clone(result).params.equals(result.params)
        assert clone(result.model).fit().params.equals(result.params)
    assert b"patsy" not in pickle.dumps(result)
    assert b"pandas" not in pickle.dumps(result)


def test_bad_files_get_clear_errors():
    content = saved(zoo.fitted("no_random"))
    middle = len(content) // 2
    for broken, message in [
        (b"", "truncated"),
        (content[:middle], "truncated"),
        (content[:-1], "truncated"),
        (b"y,x\n1,2\n", "not written by"),
        (content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :], "checksum"),
        (pickle.dumps({**pickle.loads(content), "version": 2}), "format 2.*Upgrade glmmx"),
        (pickle.dumps([1]), "not written by"),
        (pickle.dumps(zoo.fitted("no_random")), "open it with pickle.load"),
    ]:
        with pytest.raises(DataError, match=message):
            load(broken)


def test_a_function_that_has_changed_is_noticed(monkeypatch):
    monkeypatch.setattr(zoo, "bend", np.tanh, raising=False)
    content = saved(glmmx.glmm("y ~ zoo.bend(x) + (1|g)", zoo.frame()).fit())
    monkeypatch.setattr(zoo, "bend", np.arctan)
    with pytest.raises(DataError, match="does not reproduce its fitted values"):
        load(content)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "fit"
    zoo.fitted("slopes").save(path)
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left.*fit"):
        zoo.fitted("no_random").save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@settings(max_examples=40)
@given(
    arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0, max_side=3))
)
def test_any_array_survives(array):
    for each in (array, array.T, array.astype(str).astype(object)):
        back = container.loads(container.dumps({"a": each}))["a"]
        assert (back.dtype, back.shape) == (each.dtype, each.shape)
        np.testing.assert_array_equal(back, each)
