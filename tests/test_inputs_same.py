"""Untidy forms of the same data give the same fit, for every kind of model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo
from equivalence import EXACT, assert_same, clean, fit, grid, numbers, some


def arrow(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


def polars(data):
    pl = pytest.importorskip("polars")
    grade = pl.Series(data["grade"].tolist(), dtype=pl.Enum(data["grade"].cat.categories.tolist()))
    return pl.DataFrame(data.to_dict("list") | {"grade": grade})


def unused_categories(data):
    for name in ("env", "g", "h", "herd", "ill", "grade", "animal"):
        column = data[name].astype("category")
        spare = [-5, 999] if name in ("h", "animal") else ["a", "zz"]
        data[name] = column.cat.set_categories([spare[0], *column.cat.categories, spare[1]])
    return data


def group_number(data):
    return data["g"].str[1:].astype(int)


FORMS = {
    "duplicate index": lambda d: d.set_axis(np.arange(len(d)) % 7),
    "string index": lambda d: d.set_axis([f"r{k}" for k in d.index]),
    "multi-level index": lambda d: d.set_index(["g", "h"], drop=False),
    "integer groups": lambda d: d.assign(g=group_number(d) * 10**15 - 7),
    "float groups": lambda d: d.assign(g=group_number(d) / 10, animal=d["animal"] * 1.0),
    "date groups": lambda d: d.assign(g=pd.to_datetime(group_number(d), unit="D")),
    "unused categories": unused_categories,
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": arrow,
    "objects": lambda d: d.astype(dict.fromkeys(d.columns.drop("grade"), object)),
    "narrow integers": lambda d: d.astype(dict.fromkeys(["s", "f", "size", "time"], "uint8")),
    "polars": polars,
    "dict": lambda d: {name: d[name].array for name in d},
    "missing elsewhere": lambda d: d.assign(note=None, other=np.inf),
    "boolean response": lambda d: d.assign(ill=d["ill"] == "yes"),
    "0/1 response": lambda d: d.assign(ill=(d["ill"] == "yes") * 1),
}


@pytest.mark.parametrize(("kind", "form"), grid(EXACT, FORMS))
def test_form_of_the_data(kind, form):
    data = FORMS[form](zoo.frame())
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    result = fit(kind, data)
    assert_same(numbers(result), clean(kind))
    for new in [data] if "groups" in form else [data, zoo.frame()]:
        assert_allclose(result.predict(new, which="linear"), clean(kind)["linear"], atol=1e-4)
    if before is not None:
        pd.testing.assert_frame_equal(data, before)
        for labelled in (result.resid_quantile(), result.predict(), result.simulate(seed=0)):
            assert labelled.index.equals(data.index)
        assert str(result.summary())


@pytest.mark.parametrize(("kind", "dtype"), grid(EXACT, ["float32", "Float32"]))
def test_single_precision_is_computed_in_double(kind, dtype):
    single = zoo.frame().astype(dict.fromkeys(["y", "x", "trait", "positive", "size"], dtype))
    double = single.astype(dict.fromkeys(["y", "x", "trait", "positive", "size"], "float64"))
    assert_same(numbers(fit(kind, single)), numbers(fit(kind, double)), rtol=1e-9)


def columns_read(kind):
    formula, options, _ = zoo.KINDS[kind]
    text = formula + repr([each for name, each in options.items() if name != "relmat"])
    words = "".join(each if each.isalnum() else " " for each in text).split()
    return [name for name in zoo.frame() if name in words]


@pytest.mark.parametrize(("kind", "nullable"), grid(EXACT, [False, True]))
def test_missing_values_in_every_column_drop_their_rows(kind, nullable):
    data = zoo.frame().convert_dtypes() if nullable else zoo.frame()
    holes = {name: data.index[5 + 17 * k] for k, name in enumerate(columns_read(kind))}
    for name, row in holes.items():
        data[name] = data[name].where(data.index != row)
    result = fit(kind, data)
    assert_same(numbers(result), numbers(fit(kind, zoo.frame().drop(holes.values()))))
    assert f"Rows dropped: {len(holes)} " in " ".join(str(result.summary()).split())
    with pytest.raises(glmmx.exceptions.DataError, match="missing"):
        fit(kind, data, missing="raise")


@pytest.mark.parametrize("kind", some(EXACT))
@pytest.mark.filterwarnings("ignore:GAR holds")
def test_rows_of_zero_weight_are_absent(kind):
    data = zoo.frame()
    absent = (data["g"] == "g03") | (np.arange(len(data)) % 11 == 0)
    data["w"] = np.where(absent, 0, data["size"] if kind == "slopes" else 1)
    expected = numbers(fit(kind, data[~absent]))
    data.loc[absent, "x"] = 40.0
    assert_same(numbers(fit(kind, data, weights="w")), expected)


@pytest.mark.parametrize("kind", ["binomial", "gar"])
def test_forms_of_a_binomial_response(kind):
    data = zoo.frame().assign(n=lambda d: d["s"] + d["f"])
    assert_same(numbers(fit(kind, data, "s + f" + zoo.PLAIN)), clean(kind))
    assert_same(numbers(fit(kind, data, "s / n" + zoo.PLAIN, weights="n")), clean(kind))
    empty = pd.concat([data, data.head(9).assign(s=0, f=0, n=0, g="new")])
    assert_same(numbers(fit(kind, empty)), clean(kind))
    assert_same(numbers(fit(kind, empty, "s / n" + zoo.PLAIN, weights="n")), clean(kind))


def test_summary_names_the_success():
    assert "Success: yes" in " ".join(str(zoo.fitted("binary").summary()).split())


NAMES = {
    "spaces": ("body weight", "dose (mg)", "a|b", "plot no."),
    "accents": ("größe", "âge", "milieu_é", "père"),
    "dots": ("y.1", "Sepal.Length", "np.log", "g.id"),
    "keywords": ("yield", "lambda", "class", "from"),
    "functions": ("scale", "log", "C", "offset"),
    "our own": ("Intercept.", "estimate", "se", "group"),
}


@pytest.mark.parametrize("style", some(NAMES, quick=["spaces"]))
def test_column_names_in_every_argument(style):
    names = dict(zip(["y", "x", "env", "g"], NAMES[style], strict=True))
    y, x, env, g = (f"`{each}`" if style == "spaces" else each for each in names.values())

    def model(data, y, x, env, g, group):
        options = {"scale_formula": f"~ {env}", "re_scale": {group: f"~ {x}"}}
        formula = f"{y} ~ {x} +\n  {env} + (1 | {g})"
        return glmmx.glmm(formula, data, correlation=glmmx.AR1("time", group), **options).fit()

    data = zoo.frame().rename(columns=names)
    result, plain = model(data, y, x, env, g, names["g"]), model(zoo.frame(), *names, "g")
    assert_same(numbers(result), numbers(plain))
    assert_allclose(result.predict(data), plain.fittedvalues, atol=1e-6)
    assert_allclose(result.emmeans(names["env"]).table, plain.emmeans("env").table, rtol=1e-5)
    assert_allclose(result.ranova(), plain.ranova(), rtol=1e-4)
    assert_allclose(result.t_test(f"{names['x']} = 0").tvalue, plain.tvalues["x"], rtol=1e-5)
    assert names["g"] in str(result.summary())


def test_a_bar_in_quotes_is_no_random_term():
    data = zoo.frame().assign(**{"a|b": lambda d: d["x"], "e": lambda d: d["env"] + "|"})
    formula = 'count ~ Q("a|b") + I(e == "mid|") + I(e == "wet|") + (1|g)'
    assert_allclose(fit("poisson", data, formula).llf, clean("poisson")["llf"], atol=1e-6)


def test_labelled_contrasts_are_matched_by_name():
    result = zoo.fitted("slopes")
    weights = pd.Series(0.0, result.params.index[::-1]).mask(lambda each: each.index == "x", 2.0)
    for given in (weights, weights.to_frame().T):
        assert_allclose(result.cov_params(given), 4 * result.bse["x"] ** 2)
        assert_allclose(result.t_test(given).sd, 2 * result.bse["x"])
