"""Nothing that a user does afterwards changes a fit, and a fit changes nothing else."""

import contextlib
import pickle
import random
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from threadpoolctl import ThreadpoolController

import glmmx
import zoo
from equivalence import assert_same, numbers, some
from pedigrees import tabular

ATTRIBUTES = [
    n for n in dir(glmmx.GLMMResults) if isinstance(getattr(glmmx.GLMMResults, n), property)
]
CALLS = {
    "summary": lambda r: r.summary().as_text(),
    "coef_table": lambda r: r.coef_table(),
    "cov_params": lambda r: r.cov_params(),
    "conf_int": lambda r: r.conf_int(),
    "varcomp_conf_int": lambda r: r.varcomp_conf_int(),
    "anova": lambda r: r.anova(),
    "t_test": lambda r: r.t_test(np.eye(len(r.params))),
    "f_test": lambda r: r.f_test("x = 0"),
    "wald_test_terms": lambda r: r.wald_test_terms().table,
    "t_test_pairwise": lambda r: r.t_test_pairwise("env").result_frame,
    "predict": lambda r: r.predict(which="linear"),
    "predict_variance": lambda r: r.predict_variance(),
    "get_prediction": lambda r: r.get_prediction(which="linear").summary_frame(),
    "emmeans": lambda r: r.emmeans("env").table,
    "simulate": lambda r: r.simulate(seed=1),
    "resid_quantile": lambda r: r.resid_quantile(),
    "leverage": lambda r: r.get_influence().hat_matrix_diag,
    "model": lambda r: [r.model.endog, r.model.exog, r.model.exog_names, r.model.data],
}


def everything(result):
    """All that a result hands out, but for what its kind of model does not have."""
    calls = CALLS | {n: lambda r, n=n: getattr(r, n) for n in ATTRIBUTES if n != "model"}
    found = {}
    for name, call in calls.items():
        with contextlib.suppress(glmmx.exceptions.ModelError):
            found[name] = call(result)
    return found


def parts(value):
    """The arrays, lists and pandas objects within a value."""
    if isinstance(value, pd.Series | pd.DataFrame | pd.Index | np.ndarray | str | float | int):
        yield value
    elif sparse.issparse(value):
        yield value.data
    elif isinstance(value, list):
        yield from [value] if isinstance(value[0], str) else (p for v in value for p in parts(v))
    elif isinstance(value, dict) or hasattr(value, "__dict__"):
        for each in (value if isinstance(value, dict) else vars(value)).values():
            yield from parts(each)


def describe(result):
    def text(part):
        labels = [(each.names, each.tolist()) for each in getattr(part, "axes", [])]
        return repr((np.asarray(part).tolist(), labels, getattr(part, "name", None)))

    return {name: list(map(text, parts(each))) for name, each in everything(result).items()}


def vandalise(value):
    for part in parts(value):
        for index in [part] if isinstance(part, pd.Index) else getattr(part, "axes", []):
            index.names = ["changed"] * index.nlevels
        with contextlib.suppress(TypeError, ValueError, IndexError):  # read-only is fine too
            if isinstance(part, list):
                part.reverse()
            elif isinstance(part, np.ndarray):
                part[...] = 7
            elif isinstance(part, pd.Series | pd.DataFrame) and len(part):
                part.iloc[0] = part.iloc[-1]


@pytest.mark.parametrize("kind", some(zoo.KINDS))
def test_results_cannot_be_changed_through_what_they_hand_out(kind):
    result = zoo.fit(kind)
    before = describe(result)
    vandalise(everything(result))
    for after in map(describe, (result, result.model.fit(**zoo.KINDS[kind][2]))):
        assert [name for name in before if after[name] != before[name]] == []


def test_changing_the_arguments_afterwards_changes_nothing():
    data, related = zoo.frame(), tabular(zoo.PEDIGREE)
    given = {
        "weights": data["size"].to_numpy(dtype=float, copy=True),
        "offset": data["time"] / 50,
        "relmat": {"animal": related},
        "known_variance": {"g": np.array([0.4]), "h": pd.Series({"Intercept": 0.1})},
        "eval_env": {"coding": [[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]]},
    }
    formula = "trait ~ x + C(env, coding) + (1|animal) + (1|g) + (1|h)"
    model = glmmx.glmm(formula, data, **given)
    untouched = pickle.loads(pickle.dumps(model)).fit()
    result = model.fit()
    given["eval_env"]["coding"][0][1] = 5.0
    given["known_variance"]["h"].iloc[0] = 9.0
    vandalise([data, given["weights"], given["offset"], related, given["known_variance"]["g"]])
    for each in (result, model.fit(), pickle.loads(pickle.dumps(result))):
        assert_same(numbers(each), numbers(untouched), rtol=1e-7)
        pd.testing.assert_series_equal(each.params, untouched.params)
        pd.testing.assert_series_equal(each.resid, untouched.resid)
        pd.testing.assert_frame_equal(each.varcomp, untouched.varcomp)


def test_changing_the_arrays_afterwards_changes_nothing():
    endog, exog, blocks = zoo.arrays()
    endog, blocks["h"] = endog.copy(), pd.DataFrame(blocks["h"])
    model = glmmx.GLMM(endog, exog, blocks)
    vandalise([endog, exog, blocks])
    result, expected = model.fit(), zoo.from_arrays()
    assert_array_equal(result.fittedvalues, expected.fittedvalues)
    pd.testing.assert_frame_equal(result.random_effects["h"], expected.random_effects["h"])


@pytest.fixture
def global_state():
    """Set unusual global state, and check that it is still there afterwards."""
    pools = ThreadpoolController()

    def read():
        threads = [each["num_threads"] for each in pools.info()]
        seeds = pickle.dumps((np.random.get_state(), random.getstate()))  # noqa: NPY002
        return threads, list(warnings.filters), np.geterr(), np.get_printoptions(), seeds

    with pools.limit(limits=2), np.errstate(all="raise"):
        yield read


@pytest.mark.parametrize("kind", some(zoo.KINDS))
def test_no_global_state_changes(kind, global_state):
    before = global_state()
    result = zoo.fit(kind)
    assert len(everything(result)) > 40
    result.simulate()
    pickle.loads(pickle.dumps(result))
    assert global_state() == before


def test_python_threads_share_a_model_and_a_result(global_state):
    shared, before = zoo.fit("poisson"), global_state()

    def work(_):
        return shared.model.fit().llf, shared.ranova().iloc[0, 0], shared.varcomp.iloc[0]["se"]

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(work, range(4)))
    threads, _, *others = global_state()  # pandas' catch_warnings is not safe between threads
    assert [threads, *others] == [before[0], *before[2:]]
    assert set(found) == {work(0)}


def run_until(call, stop):
    """Interrupt at this call of a function of glmmx; return their number if there are fewer."""
    count, former = 0, sys.getprofile()

    def watch(frame, event, _):
        nonlocal count
        name = frame.f_globals.get("__name__", "")
        if event == "call" and name.startswith("glmmx.") and not frame.f_code.co_flags & 0x20:
            count += 1  # a generator is skipped, as an exception here would bypass its `finally`
            if count == stop:
                raise KeyboardInterrupt

    sys.setprofile(watch)
    try:
        call()
    finally:
        sys.setprofile(former)
    return count


@pytest.mark.parametrize("kind", some(zoo.KINDS, quick=["slopes"]))
def test_an_interrupted_fit_leaves_the_model_usable(kind, global_state):
    formula, options, how = zoo.KINDS[kind]

    def work(model):
        result = model.fit(**how)
        return result.coef_table().to_numpy(), result.varcomp["se"].to_numpy()

    expected, before = work(zoo.fitted(kind).model), global_state()
    model = glmmx.glmm(formula, zoo.frame(), **options)
    warmed = zoo.fitted(kind).model  # fetching it is a call too, and must not be counted
    n_calls = run_until(lambda: work(warmed), 0)
    for stop in np.unique(np.geomspace(1, n_calls, 40).astype(int)):
        with pytest.raises(KeyboardInterrupt):
            run_until(lambda: work(model), stop)
        assert global_state() == before
    for found, wanted in zip(work(model), expected, strict=True):
        assert_array_equal(found, wanted)
