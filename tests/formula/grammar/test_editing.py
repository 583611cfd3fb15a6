"""Changes of a formula in which pasting the old text for the dot would give another model."""

import pytest

from glmmx.exceptions import FormulaError
from glmmx.formula.grammar.editing import edited
from glmmx.formula.grammar.parser import parse


@pytest.mark.parametrize(
    ("formula", "change", "expected"),
    [
        ("a - b ~ x", ". / 2 ~ .", "(a - b) / 2 ~ x"),
        ("a / b ~ x", "I(1 / .) ~ .", "I(1 / (a / b)) ~ x"),
        ("a - b ~ x", "log(.) ~ .", "log(a - b) ~ x"),
        ("log(a - b) ~ x", ". / 2 ~ .", "log(a - b) / 2 ~ x"),
        ("y ~ x + (1 | g)", ". ~ . + .:z", "y ~ x + x:z + (1 | g)"),
        ("y ~ x + (1 | g)", ". ~ .:z + .", "y ~ x:z + x + (1 | g)"),
        ("y ~ a*b - a:b + (1 | g)", ". ~ a:b + .", "y ~ a:b + a + b + (1 | g)"),
        ("y ~ a*b - a:b - 1", ". ~ z + .", "y ~ 0 + z + a + b"),
    ],
)
def test_a_dot_stands_for_its_whole_side(formula, change, expected):
    assert parse(edited(formula, change)) == parse(expected)


@pytest.mark.parametrize("change", [". ~", ". ~ . - + x", ". ~ . -"])
def test_a_change_that_lacks_a_term_is_refused(change):
    with pytest.raises(FormulaError, match=r"needs terms|term is missing"):
        edited("y ~ x + (1 | g)", change)
