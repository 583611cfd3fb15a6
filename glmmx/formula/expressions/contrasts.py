"""Contrasts by their names in R, such as ``contr.sum``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import patsy
from scipy import linalg

from glmmx._guards import check_choice

_KINDS = {
    "treatment": patsy.Treatment,
    "sum": patsy.Sum,
    "helmert": patsy.Helmert,
    "poly": patsy.Poly,
    "sdif": patsy.Diff,
}
_HABITS = {
    **dict.fromkeys(("effect", "effects", "deviation"), "Write 'sum'."),
    **dict.fromkeys(("dummy", "reference"), "Write 'treatment'."),
    **dict.fromkeys(("diff", "consecutive"), "Write 'sdif'."),
    "polynomial": "Write 'poly'.",
}


@dataclass(frozen=True)
class _Coding:
    """Named contrasts, or a first one with a number for each level, as patsy takes them.

    Where a term needs a column for every level, as in ``0 + a``, they are indicators, as in R.
    """

    kind: str | tuple[float, ...]
    needs_order: bool = False

    def code_with_intercept(self, levels: Sequence[Any]) -> patsy.ContrastMatrix:
        """Return a column for every level."""
        return patsy.Treatment().code_with_intercept(levels)

    def code_without_intercept(self, levels: Sequence[Any]) -> patsy.ContrastMatrix:
        """Return the contrasts."""
        if isinstance(self.kind, str):
            return _KINDS[self.kind]().code_without_intercept(levels)
        if len(self.kind) != len(levels):
            raise ValueError(f"{len(self.kind)} numbers are given for the levels {list(levels)}")
        if len(set(self.kind)) == 1:
            raise ValueError("the numbers are all equal, so they compare no levels")
        # Orthogonal columns complete it, so that the factor keeps its degrees of freedom.
        rest = linalg.null_space([np.ones(len(levels)), self.kind])
        names = ["[given]" if rest.size else "", *(f"[rest.{k + 1}]" for k in range(rest.shape[1]))]
        return patsy.ContrastMatrix(np.column_stack([self.kind, rest]), names)


def by_name(name: Any) -> Any:
    """Return the contrasts that ``"sum"`` or ``"contr.sum"`` stands for."""
    kind = name.lower().removeprefix("contr.") if isinstance(name, str) else name
    check_choice("contrasts", kind, _KINDS, _HABITS)
    return patsy.Treatment if kind == "treatment" else _Coding(kind)


def as_contrast(given: Any) -> Any:
    """Read the second argument of ``C``. Patsy's own contrasts are returned unchanged."""
    if isinstance(given, str):
        return by_name(given)
    is_list = isinstance(given, list | tuple | np.ndarray)
    if is_list and all(isinstance(each, int | float | np.number) for each in given):
        return _Coding(tuple(map(float, given)), needs_order=len(given) > 2)
    return given


def _r_function(kind: str) -> Callable[..., Any]:
    def contrasts(n: int | None = None) -> Any:
        """Return the matrix for n levels. Patsy calls it without n, to get the contrasts."""
        if n is None:
            return _KINDS[kind]() if kind == "treatment" else _Coding(kind)
        return _Coding(kind).code_without_intercept(list(range(n))).matrix

    return contrasts


CONTR = SimpleNamespace(**{kind: _r_function(kind) for kind in _KINDS})


def ordered(x: Any, levels: Any = None) -> Any:
    """Read a variable as an ordered factor, which has polynomial contrasts."""
    return patsy.builtins.C(x, _Coding("poly", needs_order=True), levels)
