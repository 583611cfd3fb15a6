"""What the names in a formula stand for, when they are not columns."""

import builtins
import copy
import inspect
from collections import ChainMap
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from glmmx import _habits
from glmmx._guards import suggestion
from glmmx.exceptions import FormulaError, ModelError
from glmmx.formula.data.table import Table
from glmmx.formula.expressions.functions import FUNCTIONS

# Other built-in names, such as id or type, are more likely a missing column unless called.
_BUILTIN_TYPES = ("bool", "float", "int", "str")


def caller_namespace(depth: int) -> Mapping[str, Any]:
    """Return the local and global names of a calling function.

    Parameters
    ----------
    depth : int
        0 for the function that calls this one, 1 for its caller, and so on.
    """
    frame = inspect.currentframe()
    for _ in range(depth + 1):
        frame = frame.f_back if frame else None
    return {**frame.f_globals, **frame.f_locals} if frame else {}


def resolve_namespace(eval_env: Any) -> Mapping[str, Any]:
    """Return the names that ``eval_env`` stands for. 0 means the caller of this one's caller."""
    if isinstance(eval_env, int):
        return caller_namespace(eval_env + 2)
    if isinstance(eval_env, EvalEnvironment):
        return ChainMap(eval_env.namespace)  # patsy's own class is no Mapping
    if not isinstance(eval_env, Mapping):
        raise ModelError(f"eval_env must be a number of calls or a dict, not {eval_env!r}.")
    return eval_env


class Scope:
    """Looks names up, and keeps those of the user's that the formula needs."""

    def __init__(self, table: Table, namespace: Mapping[str, Any]) -> None:
        self._table = table
        self._namespace = namespace
        self.outside: dict[str, Any] = {"__name__": namespace.get("__name__")}

    def find_column(self, parts: Sequence[str], called: bool) -> int:
        """Return how many leading parts of a dotted name make a column's name, or 0."""
        if called and isinstance(
            self._namespace.get(parts[0], FUNCTIONS.get(parts[0])), ModuleType
        ):
            return 0
        for count in range(len(parts) - called, 0, -1):
            if ".".join(parts[:count]) in self._table:
                return count
        value = self._namespace.get(parts[0])
        is_array = isinstance(value, np.ndarray | pd.Series | pd.Categorical)
        if (
            is_array
            and len(parts) > called
            and getattr(value, "shape", ()) == (self._table.n_given,)
        ):
            self._table.adopt(parts[0], value)
            return 1
        return 0

    def find_value(self, parts: Sequence[str], called: bool) -> tuple[Any, int]:
        """Return what a dotted name starts with, and how many parts that takes."""
        name = ".".join(parts)
        if called and name in FUNCTIONS and not self._is_redefined(name):
            return FUNCTIONS[name], len(parts)
        for count in range(len(parts), 0, -1):
            if ".".join(parts[:count]) in self._namespace:
                return self._keep(parts, count)
        if parts[0] in FUNCTIONS and (len(parts) > 1 or not _is_function(FUNCTIONS[name])):
            return FUNCTIONS[parts[0]], 1
        if hasattr(builtins, name) and (called or name in _BUILTIN_TYPES):
            return getattr(builtins, name), 1
        if called and (len(parts) == 1 or parts[0] == "as"):
            advice = suggestion(name, FUNCTIONS, _habits.FUNCTIONS)
            raise FormulaError(f"Unknown function {name!r}.{advice}")
        raise self.unknown(".".join(parts[: len(parts) - called]))

    def recall(self, key: str) -> bool:
        """Keep the value of a part of an expression, if an earlier build has worked it out."""
        if key in self._namespace:
            self.outside[key] = self._namespace[key]
        return key in self.outside

    def remember(self, key: str, value: Any) -> None:
        """Keep the value of a part of an expression, in place of what it was made from."""
        self.outside[key] = _own_copy(value)

    def unknown(self, name: str) -> FormulaError:
        """Build the error for a name that should have been a column."""
        return self._table.unknown(name)

    def _is_redefined(self, name: str) -> bool:
        """A function that the user wrote wins over ours; math's log or NumPy's poly does not."""
        value = self._namespace.get(name)
        return callable(value) and getattr(value, "__module__", "") == self.outside["__name__"]

    def _keep(self, parts: Sequence[str], count: int) -> tuple[Any, int]:
        value = self._namespace[".".join(parts[:count])]
        # Keep the innermost module, since importing a package need not import its modules.
        while count < len(parts) and isinstance(value, ModuleType):
            inner = getattr(value, parts[count], None)
            if not isinstance(inner, ModuleType):
                break
            value, count = inner, count + 1
        if isinstance(value, list | dict | set | np.ndarray | pd.Series | pd.DataFrame):
            value = _own_copy(value)  # the user may change theirs after the fit
        return self.outside.setdefault(".".join(parts[:count]), value), count


def _own_copy(value: Any) -> Any:
    try:
        return copy.deepcopy(value)
    except (TypeError, NotImplementedError):  # a container of modules, contrasts or the like
        return copy.copy(value)


def _is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, type)
