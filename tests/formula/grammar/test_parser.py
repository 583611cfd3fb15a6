import contextlib

import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from glmmx.exceptions import FormulaError
from glmmx.formula.grammar.parser import parse, parse_one_sided
from glmmx.formula.grammar.terms import term_name

seeded = settings(derandomize=True, deadline=None)

terms = st.recursive(
    st.sampled_from(["a", "b", "c", "d", "log(x+1)", "C(e,Treatment( 'u'))", "I(-x[0]*2)"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*/:"), inner),
        st.builds("({})".format, inner),
        st.builds("({} + u + v)**{}".format, inner, st.integers(1, 3)),
    ),
    max_leaves=6,
)


@seeded
@given(st.sampled_from(["", "0 + ", "1 + ", "-1 + "]), terms, st.sampled_from(["", "-1", "+0"]))
def test_terms_expand_as_in_patsy(before, middle, after):
    formula = f"y ~ {before}{middle}{after}"
    expected = patsy.ModelDesc.from_formula(formula).rhs_termlist
    assert [term_name(term) for term in parse(formula).fixed] == [t.name() for t in expected]


PIECES = [*"+-*/:^|~()[]{},.=`'\"\\#%\n 019", "||", "x", "g", "I(", "offset(", "Q(", "yield", "é"]
PIECES += ["lambda", "not", "if", "(1|g)", "\0", "\ud800", "1e", "²", "None", "a.1"]


@seeded
@given(st.one_of(st.text(), st.lists(st.sampled_from(PIECES), max_size=12).map("".join)))
def test_any_string_parses_or_is_a_formula_error(text):
    for formula in (text, f"y ~ {text}", f"y ~ I({text})", f"{text} ~ x", f"y ~ ({text} | g)"):
        with contextlib.suppress(FormulaError):
            assert parse(formula).response
        with contextlib.suppress(FormulaError):
            assert isinstance(parse_one_sided(formula), tuple)


@pytest.mark.parametrize(
    ("formula", "bars"),
    [
        ("y ~ x", []),
        ("y ~ (1|a/b/c)", ["(1 | a)", "(1 | a:b)", "(1 | a:b:c)"]),
        ("y ~ (0+x||a:b) + ((1|c))", ["(0 + x || a:b)", "(1 | c)"]),
        ("y ~ Q('a|b') + I(u | v) + I(t == '(1|g)')", []),
        ("y ~ x +  # the dose\n  (x |\n g)", ["(x | g)"]),
        ("y ~ (1 | `my group`) + (1 | C(id))", ["(1 | my group)", "(1 | C(id))"]),
    ],
)
def test_bars(formula, bars):
    assert [bar.name for bar in parse(formula).bars] == bars


def test_bars_of_one_grouping_are_joined_in_order_of_appearance():
    groupings = parse("y ~ (1|b:a) + (1|c) + (0 + x|a:b)").groupings
    assert [(name, len(bars)) for name, bars in groupings.items()] == [("b:a", 2), ("c", 1)]


@pytest.mark.parametrize("right", ["x + (1|g) - 1", "(1|g) + 0 + x", "x + -1", "-1 + x"])
def test_the_intercept_can_be_removed_anywhere(right):
    assert [term_name(term) for term in parse(f"y ~ {right}").fixed] == ["x"]


def names(count):
    return [f"x{i}" for i in range(count)]


def test_a_long_sum_is_no_problem():
    assert len(parse("y ~ " + "+".join(names(4000))).fixed) == 4001


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (None, "must be a string"),
        ("", "needs a response"),
        ("~ x", "needs a response"),
        ("y ~ x ~ z", "one '~'"),
        ("y ~", "missing at the end"),
        ("y ~ x + (1|g", r"'\(' is never closed"),
        ("y ~ x + 1|g)", "closes nothing"),
        ("y ~ x + 1|g", "bar outside brackets"),
        ("y ~ `x", "never closed"),
        ("y ~ (1|)", "missing before"),
        ("y ~ (1|1)", "grouping factor"),
        ("y ~ (0|g)", "no effect"),
        ("y ~ (1|g|h)", "Unexpected '|'"),
        ("y ~ ((1|h)|g)", "inside another"),
        ("y ~ x:(1|g)", "only be added"),
        ("y ~ x - (1|g)", "cannot be subtracted"),
        ("y ~ (1|g) + (x|g)", "'Intercept' of 'g' is repeated"),
        ("y ~ (0 + x:z|a:b) + (0 + z:x|b:a)", "repeated"),
        ("y ~ (1|a:b) + (1|`a:b`)", "same name"),
        ("y ~ x:offset(z)", "in an interaction"),
        ("y ~ (offset(z)|g)", "in a random term"),
        ("y ~ x^2", r"write I\(x\^2\)"),
        ("y ~ body weight", "back quotes"),
        ("y ~ d$x", "cannot be read"),
        ("y ~ .", "Name each one"),
        ("y ~ 9**9**9", "cannot be a term"),
        ("y + ~ x", "cannot be the response"),
        pytest.param("y ~ " + "x+" * 60_000 + "x", "limit is 100,000", id="length"),
        pytest.param("y ~ a" + "." * 90_000 + " b", "not a valid term", id="dots"),
        pytest.param("y ~ " + "(" * 60 + "x" + ")" * 60, "limit of 50", id="nesting"),
        pytest.param("y ~ I(" + "-" * 5000 + "x)", "limit of 1,000", id="expression"),
        pytest.param("y ~ " + "*".join(names(40)), "limit of 10 variables", id="order"),
        pytest.param(f"y ~ ({'+'.join(names(60))})^9", "limit of 5,000 terms", id="terms"),
        pytest.param(f"y ~ ({'+'.join(names(900))})^2", "limit of 200,000", id="steps"),
    ],
)
def test_malformed(formula, message):
    with pytest.raises(FormulaError, match=message):
        parse(formula)


@pytest.mark.parametrize("formula", ["y ~ x", "~ (1|g)", "~ offset(x)"])
def test_malformed_variance_formula(formula):
    with pytest.raises(FormulaError, match="variance formula"):
        parse_one_sided(formula)


@pytest.mark.parametrize(
    ("given", "same"),  # as R's terms() reads them
    [
        ("(0 + a)/x", "0 + a + a:x"),
        ("(a - 1)/x", "0 + a + a:x"),
        ("x/(0 + a)", "0 + x + x:a"),
        ("(1 + a)*x", "a + x + a:x"),
        ("x:(0 + a)", "0 + x:a"),
        ("(1 + a):x", "a:x"),
        ("(1 + x + z)^2", "x + z + x:z"),
        ("(0 + x + z)^2", "0 + x + z + x:z"),
        ("(0 + a)*(1 + x)", "a + x + a:x"),
        ("(1 + a)*(0 + x)", "0 + a + x + a:x"),
        ("0 + (1 + a)*x", "a + x + a:x"),
        ("z - (0 + a):x", "z"),
        ("z - (1 + a):x", "0 + z"),
    ],
)
def test_a_bracketed_intercept_is_read_as_in_r(given, same):
    expected = parse(f"y ~ {same}").fixed
    assert parse(f"y ~ {given}").fixed == expected
    in_bar = parse(f"y ~ ({given} | g)")
    assert (in_bar.fixed, in_bar.bars[0].effects) == (((),), expected)


def test_a_bracketed_square_that_can_only_be_arithmetic_is_refused():
    with pytest.raises(FormulaError, match=r"write I\(\(x - 1\)\^2\)"):
        parse("y ~ (x - 1)^2")
