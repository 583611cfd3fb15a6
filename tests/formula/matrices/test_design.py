import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from glmmx.exceptions import DataError, FormulaError, ModelError
from glmmx.formula import caller_namespace
from glmmx.formula.matrices import coding

R = json.loads((Path(__file__).parents[2] / "reference" / "formula.json").read_text())

FORMULAS = [
    "1",
    "x * a * b",
    "0 + a:b + x:a",
    "a/b/x",
    "(x + a + flag)**2",
    "C(k) + C(k):z + I(x > 0)",
    "C(a, Sum) * C(k, Poly) + C(b, Treatment('M'))",
    "C(a, Helmert, levels=['top', 'low', 'mid']) + C(k, Diff)",
    "C(a, [[1, 0], [2, 1], [0, 3]])",
    "bs(x, df=4):a + cr(z, df=3) + center(np.log(z)) + standardize(center(x))",
    "bs(x, df=3):cc(z, df=3) + te(cr(x, df=3), cr(z, df=3))",
    "Q('x') + I(k**2) + I(a == 'low') + a.map(dict(low=1, mid=2, top=5))",
]


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("right", FORMULAS)
def test_matrices_equal_patsys(make, data, monkeypatch, right, wide):
    monkeypatch.setattr(coding, "WIDE_TERM", 0 if wide else 100)
    expected = patsy.dmatrix(right, data)
    recipe, got = make(f"y ~ {right} + ({right} | g)", data, variance_formulas={"v": f"~{right}"})
    assert got.fixed.values.format == "csr" if wide else got.fixed.values.flags.f_contiguous
    assert_allclose(got.fixed.values.toarray() if wide else got.fixed.values, expected, atol=1e-12)
    assert got.fixed.terms == expected.design_info.term_name_slices
    for columns in (got.groupings[0], got.variance["v"]):
        assert_allclose(columns.values, expected, atol=1e-12)
        assert columns.values.flags.f_contiguous
        assert list(columns.names) == list(got.fixed.names) == expected.design_info.column_names
    assert recipe.fixed_info.term_name_slices == expected.design_info.term_name_slices


def test_a_wide_factor_is_sparse(make):
    frame = pd.DataFrame({"y": np.arange(600.0), "herd": np.arange(600) % 150})
    recipe, got = make("y ~ C(herd)", frame)
    assert isinstance(got.fixed.values, sparse.csr_array)
    assert_array_equal(got.fixed.values.toarray(), patsy.dmatrix("C(herd)", frame))
    assert recipe.evaluate(frame[:0]).fixed.values.shape == (0, 150)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ C(id)", r"'C\(id\)' has 400,000 levels in 400,000 rows"),
        ("y ~ (C(id) | g)", r"'C\(id\)' has 400,000 levels in 400,000 rows"),
        ("y ~ C(u):C(v)", r"The term 'C\(.*GB of memory"),
    ],
)
def test_an_identifier_as_a_factor_is_refused(make, formula, message):
    rows = np.arange(400_000)
    frame = pd.DataFrame({"y": 1.0, "id": rows, "g": rows % 2, "u": rows % 997, "v": rows % 991})
    with pytest.raises(ModelError, match=message):
        make(formula, frame)


def test_poly_and_scale_equal_rs(make):
    frame = pd.DataFrame({"y": 1.0, "x": R["x"]})
    recipe, got = make("y ~ 0 + poly(x, 4) + scale(x) + scale(x, center=FALSE)", frame)
    expected = np.column_stack([R["poly"], R["scale"], R["scale_uncentred"]])
    assert_allclose(got.fixed.values, expected, atol=1e-12)
    assert_allclose(recipe.evaluate({"x": R["new"]}).fixed.values[:, :4], R["poly_new"], atol=1e-11)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("log(z)", lambda d: np.log(d.z)),
        ("sqrt(exp(x))", lambda d: np.exp(d.x / 2)),
        ("I(x^2 + 1)", lambda d: d.x**2 + 1),
        ("I(k^-1)", lambda d: 1 / d.k),
        ("I(g^20)", lambda d: d.g.astype(float) ** 20),
        ("I(k * 10^18 * g)", lambda d: d.k * 1e18 * d.g),
        ("I(flag + (x > 0))", lambda d: d.flag.astype(int) + (d.x > 0)),
        ("poly(x, 2, raw=TRUE)", lambda d: d.x**2),
        ("z.map(lambda v: v.real if v > 2 else 0.0)", lambda d: d.z * (d.z > 2)),
        ("I([v * 2 for v in x if v not in ()])", lambda d: d.x * 2),
        ("relevel(b, 'M')", lambda d: d.b == "F"),
        ("as.factor(k)", lambda d: d.k == 4),
        ("factor(b, levels=c('M', 'X', 'F'))", lambda d: d.b == "F"),
        ("x.sort_values()", lambda d: d.x),
    ],
)
def test_functions_and_arithmetic(make, data, term, expected):
    assert_allclose(make(f"y ~ {term}", data)[1].fixed.values[:, -1], expected(data))


@pytest.mark.parametrize(
    "name",
    [
        *[
            "yield",
            "class",
            "lambda",
            "in",
            "C",
            "log",
            "scale",
            "I",
            "np",
            "offset",
            "größe",
            "µg",
        ],
        *["Sepal.Length", "x.1", "np.x", "my.class", "X..", "`a b`", "`a|b`", "`2020`", "`a^2`"],
    ],
)
def test_awkward_names(make, data, name):
    plain = name.strip("`")
    formula = "y ~ {0} + log({0}) + I({0}^2) + scale({0}) + C(k) + ({0} | g)"
    got = make(formula.format(name), data.rename(columns={"z": plain}))[1]
    assert_array_equal(got.fixed.values, make(formula.format("z"), data)[1].fixed.values)
    assert got.fixed.names[4:] == (plain, f"log({name})", f"I({name} ** 2)", f"scale({name})")
    assert got.groupings[0].names == ("Intercept", plain)


def test_names_come_from_the_caller(make, data):
    def scale(values):
        return values * 10

    log, shift, x = math.log, 3.0, "hidden by the column"  # noqa: F841
    outside = np.arange(120.0)
    data.loc[0, "y"] = np.nan
    got = make("y ~ 0 + scale(x) + log(z + shift) + outside", data, caller_namespace(0))[1]
    expected = np.column_stack([scale(data.x), np.log(data.z + shift), outside])
    assert_allclose(got.fixed.values, expected[1:])


def test_offsets_add_up(make, data):
    formula = "y ~ offset(x) + a + offset(log(z)) + offset(2)"
    got = make(formula, data, offset="k", exposure=data.s.to_numpy())[1]
    assert_allclose(got.offset, data.x + np.log(data.z) + 2 + data.k + np.log(data.s))
    assert list(got.fixed.terms) == ["Intercept", "a"]


def test_the_columns_that_each_part_reads(make, data):
    formula = "y ~ log(z) * a + C(k) + flag + offset(x) + (s | g)"
    recipe, _ = make(formula, data, variance_formulas={"v": "~ factor(s) + k"})
    assert recipe.fixed_variables == ("z", "a", "k", "flag")
    assert recipe.fixed_factors == {"a", "k", "flag"}
    assert recipe.offset_variables == ("x",)
    assert recipe.variance_variables == {"v": ("s", "k")}
    assert recipe.variance_factors == {"v": {"s"}}
    assert set(recipe.frame) == set(data) - {"b", "f"}


@pytest.mark.parametrize(
    ("right", "error", "message"),
    [
        ("flg", FormulaError, "Unknown column 'flg'. Did you mean 'flag'"),
        ("log(dose)", FormulaError, "Unknown column 'dose'"),
        ("Sepal.Length", FormulaError, "Unknown column 'Sepal.Length'"),
        ("x.length", FormulaError, "x.length"),
        ("(1 | id)", FormulaError, "Unknown column 'id'"),
        ("C(type)", FormulaError, "Unknown column 'type'"),
        ("scale", FormulaError, "Unknown column 'scale'"),
        ("Treatment", FormulaError, "Unknown column 'Treatment'"),
        ("sqr(x)", FormulaError, "Unknown function 'sqr'. Did you mean 'sqrt'"),
        ("I(9**9**9)", FormulaError, "OverflowError"),
        ("I('a' * 10**12)", FormulaError, "only numbers"),
        ("I(x[:5])", FormulaError, "a value for each"),
        ("I([x, 1])", FormulaError, "differ in length"),
        ("factor(k, poly(x, 2))", FormulaError, "distinct labels"),
        ("factor(k, [1, 1, 2, 3, 4])", FormulaError, "distinct labels"),
        ("poly(k, 4)", FormulaError, "4 distinct values"),
        ("scale(x * 0 + 0.1)", FormulaError, "constant"),
        ("C(a, Treatment('none'))", FormulaError, "none"),
        ("(1 | poly(x, 2))", FormulaError, "not a factor"),
        ("C(a, levels=['low'])", DataError, "not among the levels"),
        ("log(f)", DataError, r"'log\(f\)' is infinite or undefined in row \d+, where 'f' is 0"),
        ("sqrt(x)", DataError, "undefined"),
        ("log(a)", DataError, "'a' must be numeric"),
        ("I(a * 2)", DataError, "'a' must be numeric"),
        ("offset(a)", DataError, "must be numeric"),
        ("C(k * 0)", DataError, "only one level"),
        ("(1 | I(k * 0))", DataError, "only one level"),
    ],
)
def test_terms_that_cannot_be_built(make, data, right, error, message):
    with pytest.raises(error, match=message):
        make(f"y ~ {right}", data)


@pytest.mark.parametrize(
    ("formula", "name"), [("Intercept", "Intercept"), ("a + `a[T.mid]`", "a[T.mid]")]
)
def test_a_column_cannot_take_the_name_of_another(make, data, formula, name):
    with pytest.raises(FormulaError, match="Rename"):
        make(f"y ~ {formula}", data.rename(columns={"x": name}))


def test_contrasts_that_overflow_are_refused(make):
    frame = pd.DataFrame({"y": 1.0, "x": np.arange(200) / 7})
    with np.errstate(all="ignore"), pytest.raises(FormulaError, match="not finite for its 200"):
        make("y ~ C(x, Poly)", frame)
