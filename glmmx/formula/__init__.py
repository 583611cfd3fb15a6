"""Formulas and data frames, turned into the arrays that a model reads."""

from glmmx.formula.expressions.scope import caller_namespace
from glmmx.formula.matrices.parts import Columns, Grouping, Indicators, Matrices, Response, Series
from glmmx.formula.recipe import Recipe, build, restore
from glmmx.formula.request import Request

__all__ = [
    "Columns",
    "Grouping",
    "Indicators",
    "Matrices",
    "Recipe",
    "Request",
    "Response",
    "Series",
    "build",
    "caller_namespace",
    "restore",
]
