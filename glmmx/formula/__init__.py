"""Formulas and data frames, turned into the arrays that a model reads."""

from glmmx.formula.expressions.scope import caller_namespace
from glmmx.formula.matrices.parts import (
    Axis,
    Columns,
    Grouping,
    Indicators,
    Matrices,
    Member,
    Response,
    Series,
)
from glmmx.formula.recipe import Recipe, build, restore
from glmmx.formula.request import FITTED, Request, SeriesRequest

__all__ = [
    "FITTED",
    "Axis",
    "Columns",
    "Grouping",
    "Indicators",
    "Matrices",
    "Member",
    "Recipe",
    "Request",
    "Response",
    "Series",
    "SeriesRequest",
    "build",
    "caller_namespace",
    "restore",
]
