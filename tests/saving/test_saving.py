import copy
import io
import os
import pickle
import subprocess
import sys
import zipfile
from dataclasses import fields

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import glmmx
import zoo
from glmmx import GLMMResults
from glmmx.analysis import saving
from glmmx.analysis.resampling.responses import simulable
from glmmx.estimation import METHODS, Fit, Settings
from glmmx.exceptions import DataError
from glmmx.formula import Request
from glmmx.results.base import fitted_of
from glmmx.saving import container, estimates, models, values
from glmmx.specification import Options


def saved(result):
    result.save(file := io.BytesIO())
    return file.getvalue()


def load(content):
    return GLMMResults.load(io.BytesIO(content))


def numbers(result):
    tables = [result.params, result.bse, result.varcomp[["estimate", "se"]], result.fittedvalues]
    tables += [result.history.iloc[:, 1:], result.monte_carlo_se, *result.random_effects.values()]
    return np.concatenate([np.ravel(each) for each in tables if each is not None])


def record_of(result):
    return values.decode(*container.loads(saved(result)))


def load_record(record):
    members = {}
    return load(container.dumps(values.encode(record, members), members))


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
    record = record_of(result)
    record["fit"]["solver"]["parameters"] *= 2
    assert_allclose(numbers(load_record(record)), numbers(result), 1e-5, 1e-12)


def test_parts_are_found_by_name_and_absent_fields_take_their_defaults():
    record = record_of(result := some("strata"))
    record["fit"]["parts"].reverse()
    del record["fit"]["solver"], record["fit"]["settings"]["schedule"]
    del record["model"]["arguments"]["correlation"]
    assert_allclose(numbers(load_record(record)), numbers(result), 1e-5, 1e-12)


@pytest.mark.parametrize(
    "path",
    [
        "",
        "model",
        "model arguments",
        "model arguments correlation",
        "model arguments correlation arguments",
        "model response",
        "model data",
        "model data rows",
        "model data rows columns x",
        "model data rows index",
        "fit",
        "fit settings",
        "fit solver",
        "fit working",
    ],
)
def test_an_unknown_field_is_refused_by_name(path):
    content, members = container.loads(saved(some("ar1")))
    place = content
    for key in path.split():
        place = place[key]
    place["novel"] = 1
    with pytest.raises(DataError, match="'novel'.*upgrade glmmx"):
        load(container.dumps(content, members))


@pytest.mark.parametrize(
    "change",
    [
        lambda content: content["fit"]["parts"].append({"part": "novel", "values": [1.0]}),
        lambda content: content["fit"]["settings"].update(method="novel"),
        lambda content: content["model"]["arguments"]["correlation"].update(name="novel"),
        lambda content: content["model"]["arguments"].update(family="novel"),
        lambda content: content["model"]["arguments"].update(link="novel"),
        lambda content: content["model"]["data"]["rows"].update(index={"$": "novel"}),
    ],
)
def test_an_unknown_kind_is_refused_by_name(change):
    content, members = container.loads(saved(some("ar1")))
    change(content)
    with pytest.raises(DataError, match="'novel'.*upgrade glmmx"):
        load(container.dumps(content, members))


def test_no_argument_setting_or_estimate_is_left_out():
    def names(*classes):
        return {field.name for each in classes for field in fields(each)}

    assert names(Settings) == set(estimates.SETTINGS.values())
    assert names(Options) == {*models.OPTIONS.values(), "family", "relmat", "traits"}
    derived = {"formula", "response_kind", "variance_formulas", "series", "follows_mean"}
    derived |= {"traits", "correlated", "keep_unknown", "zero_formula", "contrasts"}
    assert names(Request) == {*models.REQUEST.values(), *derived}
    own = names(*(each.returns for each in METHODS.values())) - names(Fit)
    assert own == {*estimates.WORKING.values(), *estimates.COVARIANCES.values()}


def test_the_records_of_a_table_keep_their_weights_and_coding():
    model = glmmx.glmm("count ~ center(x) + (1|g)", zoo.frame(), family="poisson", weights="size")
    records = simulable(fitted_of(model.fit()))
    again = saving.loads(saving.dumps(records))
    assert np.array_equal(again.spec.matrices.weights, np.ones(zoo.frame()["size"].sum()))
    assert np.array_equal(again.spec.matrices.fixed.values, records.spec.matrices.fixed.values)
    assert np.array_equal(again.fit.eta, records.fit.eta)


def test_the_trials_of_arrays_and_the_rows_without_a_response_survive():
    data, (_, exog, random) = zoo.frame(), zoo.arrays()
    counts, weights = data[["s", "f"]].to_numpy(), data["size"].to_numpy()
    model = glmmx.GLMM(counts, exog, random["g"], family="binomial", weights=weights)
    assert pickle.loads(pickle.dumps(model)).fit().llf == model.fit().llf
    model = glmmx.glmm("y ~ x + (1|g)", data.assign(y=data["y"].where(data["x"] < 1)))
    copied = pickle.loads(pickle.dumps(model))
    assert copied.fit_many(data[["trait"]]).equals(model.fit_many(data[["trait"]]))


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
    middle = content.index(b'"arguments"')
    with zipfile.ZipFile(foreign := io.BytesIO(), "w") as archive:
        archive.writestr("data.csv", "y,x")
    with zipfile.ZipFile(newer := io.BytesIO(), "w") as archive:
        archive.writestr("glmmx.json", '{"format": "glmmx", "version": 3}')
    for broken, message in [
        (b"", "truncated"),
        (content[:middle], "truncated"),
        (content[:-1], "truncated"),
        (b"y,x\n1,2\n", "not written by"),
        (content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :], "checksum"),
        (newer.getvalue(), "format 3.*Upgrade glmmx"),
        (foreign.getvalue(), "not written by"),
        (pickle.dumps([1]), "not written by"),
        (pickle.dumps(zoo.fitted("no_random")), "open it with pickle.load"),
    ]:
        with pytest.raises(DataError, match=message):
            load(broken)


def test_a_function_that_has_changed_is_noticed(monkeypatch):
    monkeypatch.setattr(zoo, "bend", np.tanh, raising=False)
    result = glmmx.glmm("y ~ zoo.bend(x) + (1|g)", zoo.frame()).fit()
    content, model = saved(result), pickle.dumps(result.model)
    monkeypatch.setattr(zoo, "bend", np.arctan)
    for attempt in (
        lambda: load(content),
        lambda: pickle.loads(model),
        lambda: saved(result),
        lambda: pickle.dumps(result.model),
    ):
        with pytest.raises(DataError, match="does not reproduce its column 'zoo.bend"):
            attempt()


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
