import io
import pickle
import sys
from types import ModuleType, SimpleNamespace

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo
from glmmx.exceptions import DataError, FormulaError
from glmmx.saving import pickles

SCRIPT = """
def centred(x): return x - d["time"].mean()
def by_position(x): return x - d.iloc[:, 1].mean()
class Shift:
    def of(self, x): return x - d.time.mean() * k
class Mine(patsy.Treatment): pass
shift, mine, k = Shift(), Mine("wet"), 1
"""


@pytest.fixture
def names():
    data = zoo.frame().assign(patient=lambda d: [f"secret{k}" for k in range(len(d))])
    found = {"__name__": "__main__", "d": data, "patsy": patsy, "column": "time"}
    found |= {"box": SimpleNamespace(d=data), "columns": data.to_dict("series")}
    found |= {"table": data.groupby("g").last(), "codings": {"env": patsy.Sum()}}
    exec(SCRIPT, found)
    return found


def fit(term, names):
    return glmmx.glmm(f"y ~ {term} + (1|g)", zoo.frame(), eval_env=names).fit()


def saved(result):
    result.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    "term",
    [
        "I(x - d.x.mean())",
        "I(x - d['x'].mean())",
        "I(x - d.loc[d.env == 'wet', 'x'].mean())",
        "I(x - d.iloc[:, 1].mean() / len(d))",
        "I(x - box.d.x.mean() - columns['time'].max())",
        "I(x * g.map(d.groupby('g').x.mean()).astype(float))",
        "I(x * table.loc[g, column].to_numpy())",
        "x.apply(lambda v: v - d.time.mean())",
        "centred(x)",
        "shift.of(x)",
        "C(env, mine)",
        "C(env, codings['env'])",
    ],
)
def test_only_what_is_read_is_stored(term, names):
    result, new = fit(term, names), zoo.frame()[::7]
    content = saved(result)
    assert b"secret" not in content + pickle.dumps(result)
    loaded = glmmx.GLMMResults.load(io.BytesIO(content))
    assert_allclose(loaded.predict(new), result.predict(new), 1e-12)
    assert saved(loaded).count(b"secret") == 0


def test_a_frame_whose_columns_are_not_named_is_pickled_but_not_saved(names):
    result = fit("by_position(x)", names)
    with pytest.raises(FormulaError, match="hold all of it.*by_position"):
        saved(result)
    assert pickle.loads(pickle.dumps(result)).params.equals(result.params)


def test_saving_leaves_the_users_class_alone(names):
    saved(fit("shift.of(x)", names))
    names["k"] = 0
    assert names["shift"].of(3.0) == 3.0


def test_a_function_that_cannot_be_restored_is_named(names, monkeypatch):
    module = ModuleType("gone")
    module.__file__ = "gone.py"
    exec("def squared(x): return x**2", vars(module))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "gone", module)
        patch.setattr(pickles, "_PYTHON", "CPython 3.0")
        files = {"squared": saved(fit("squared(x)", vars(module)))}
        files["centred"] = saved(fit("centred(x)", names))
    for name, cause in (("squared", "gone"), ("centred", "CPython 3.0")):
        with pytest.raises(DataError, match=f"'{name}'.*{cause}"):
            glmmx.GLMMResults.load(io.BytesIO(files[name]))


def test_a_function_that_cannot_be_pickled_is_named():
    stream = (each for each in [1])
    result = fit("odd(x)", {"odd": lambda x: np.tanh(x) if stream else x})
    with pytest.raises(FormulaError, match="'odd', which cannot be saved"):
        saved(result)
