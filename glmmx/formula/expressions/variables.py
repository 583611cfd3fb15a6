"""Evaluate one expression of a formula, keeping what it learned from the training rows."""

import ast
import operator
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from glmmx.exceptions import DataError, FormulaError
from glmmx.formula.data.columns import Column, not_numeric
from glmmx.formula.data.sample import Sample
from glmmx.formula.data.untidy import number_as_text
from glmmx.formula.expressions.functions import FACTOR_FUNCTIONS, FUNCTIONS
from glmmx.formula.expressions.scope import Scope
from glmmx.formula.grammar.tokens import Expression, quoted_column, shorten

_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow"}
_INNER_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_FOLDED = (ast.Call, ast.Attribute, ast.Subscript, ast.BinOp, ast.Compare, ast.UnaryOp)
_N_ROWS = "_n_rows_"
_NUMPY_BY_ROW = (np.log, np.where, np.minimum, np.maximum)  # beyond those in FUNCTIONS


class Variable:
    """An expression whose names are resolved. Its first evaluation is the training.

    It is *opaque* if it uses anything but arithmetic and the built-in formula functions. Its value
    in a row may then depend on other rows, or change after the fit.
    """

    def __init__(self, expression: Expression, scope: Scope) -> None:
        self.name = expression.name
        self.contrast: Any = None  # for a factor that has none of its own
        self.bare: str | None = None  # the column, if the expression is nothing more
        self.outside: frozenset[str] = frozenset()  # the keys of `Scope.outside` that it reads
        if expression.column is not None and scope.find_column([expression.column], False):
            self.bare = expression.column
            self.columns: tuple[str, ...] = (self.bare,)
            self.factor_columns: frozenset[str] = frozenset()
            self.is_opaque = False
            return
        try:
            binder = _Binder(expression, scope)
            self._code = binder.compile()
        except (SyntaxError, RecursionError):
            raise FormulaError(f"{shorten(self.name)} is too long, or not valid Python.") from None
        self._values, self._stand_ins = binder.values, binder.columns
        self.columns = tuple(binder.columns)
        self.factor_columns = frozenset(binder.factor_columns)
        self.is_opaque, self.outside = binder.is_opaque, binder.outside
        if not self.columns and binder.unlike_data and expression.function != "offset":
            raise scope.unknown(binder.unlike_data[0])

    def evaluate(self, sample: Sample) -> Any:
        """Run the expression, with each column as a pandas Series."""
        names = {**self._values, _N_ROWS: len(sample)}
        for name, stand_in in self._stand_ins.items():
            column, as_factor = sample.columns[name], name in self.factor_columns
            values = column.to_pandas(categorical=as_factor)
            if column.levels is None and values.dtype.kind in "iu" and not as_factor:
                values = values.astype(np.int64 if values.max() < 2**63 else np.float64)
            names[stand_in] = pd.Series(values, sample.index, name=name, copy=True)
        try:
            with np.errstate(all="ignore"):  # a result that is not finite is reported later
                return eval(self._code, names)
        except Exception as error:
            raise self._explain(error, sample.columns) from error

    def _explain(self, error: Exception, columns: Mapping[str, Column]) -> Exception:
        message = f"{shorten(self.name)} cannot be evaluated ({type(error).__name__}: {error})."
        for name in self.columns:
            levels = columns[name].levels
            if levels is None or name in self.factor_columns:
                continue
            if isinstance(error, TypeError) or "convert" in str(error) or number_as_text(levels):
                return DataError(f"{not_numeric(name, levels)} {message}")
        if isinstance(error, NotImplementedError):  # a spline beyond its outer knots
            return DataError(
                f"{shorten(self.name)} cannot be evaluated beyond its outer knots. Widen the "
                "spline with lower_bound= and upper_bound=."
            )
        return FormulaError(message)


class _Binder(ast.NodeTransformer):
    """Rewrites an expression so that each name is a stand-in for a column or a known value.

    A part that reads the user's objects but no column, as ``d.x.mean()`` does, becomes its value,
    so that the model need not keep the objects.
    """

    def __init__(self, expression: Expression, scope: Scope) -> None:
        self._expression = expression
        self._scope = scope
        self._local: set[str] | None = None  # the variables of a lambda or comprehension
        self.values: dict[str, Any] = {}
        self.columns: dict[str, str] = {}
        self.factor_columns: set[str] = set()
        self.unlike_data: list[str] = []  # outside names that cannot supply a value for each row
        self.is_opaque = False
        self.outside: frozenset[str] = frozenset()
        self._keys: dict[str, str] = {}  # of the stand-ins that come from `Scope.outside`
        self._objects: set[str] = set()  # those that are neither modules nor functions

    def compile(self) -> Any:
        tree = self.visit(ast.parse(self._expression.source, mode="eval"))
        self.outside = frozenset(self._keys[each] for each in _names(tree) & self._keys.keys())
        self.values = {name: self.values[name] for name in _names(tree) & self.values.keys()}
        return _compiled(tree.body)

    def visit(self, node: ast.AST) -> Any:
        if self._local is not None or not isinstance(node, _FOLDED):
            return self._rewrite(node)
        key = f"{ast.get_source_segment(self._expression.source, node)} in {self._expression.name}"
        if not self._scope.recall(key):
            rewritten = self._rewrite(node)
            if not self._fold(rewritten, key):
                return rewritten
        self.is_opaque = True
        stand_in = self._value(self._scope.outside[key])
        self._note(stand_in, key)
        return stand_in

    def _fold(self, node: ast.expr, key: str) -> bool:
        names = _names(node) if self._objects else set()
        if not names & self._objects or names & set(self.columns.values()):
            return False
        try:
            with np.errstate(all="ignore"):
                value = eval(_compiled(node), {**self.values, _N_ROWS: -1})
        except Exception:  # reported when the whole is evaluated
            return False
        if is_flat := _is_flat(value):
            self._scope.remember(key, value)
        return is_flat

    def _note(self, stand_in: ast.Name, key: str) -> None:
        if key in self._scope.outside:
            self._keys[stand_in.id], value = key, self._scope.outside[key]
            if not (callable(value) or isinstance(value, ModuleType)):
                self._objects.add(stand_in.id)

    def _rewrite(self, node: ast.AST) -> Any:
        self.is_opaque |= isinstance(node, (ast.Attribute, ast.Subscript, *_INNER_SCOPES))
        if isinstance(node, _INNER_SCOPES) and self._local is None:
            self._local = _bound_names(node)
            self.generic_visit(node)
            self._local = None
            return node
        if isinstance(node, ast.Name | ast.Attribute):
            return self._resolve(node, called=False)
        if isinstance(node, ast.Call):
            return self._call(node)
        self.generic_visit(node)
        if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            operation = ast.Constant(_ARITHMETIC[type(node.op)])
            return ast.Call(self._value(_arithmetic), [operation, node.left, node.right], [])
        return node

    def _call(self, node: ast.Call) -> ast.expr:
        if (name := quoted_column(node)) is not None:
            return self._lookup([name], called=False)
        makes_factor = ".".join(self._parts(node.func)) in FACTOR_FUNCTIONS
        node.func = self._resolve(node.func, called=True)
        function = self.values.get(node.func.id) if isinstance(node.func, ast.Name) else None
        self.is_opaque |= not _is_own(function)
        self._refuse_output(node, function)
        node.args = [self.visit(each) for each in node.args]
        node.keywords = [self.visit(each) for each in node.keywords]
        if makes_factor and node.args and isinstance(first := node.args[0], ast.Name):
            self.factor_columns |= {name for name, id in self.columns.items() if id == first.id}
        if self._local is not None:
            return node
        no_arguments = ast.arguments([], [], None, [], [], None, [])
        arguments = [ast.Lambda(no_arguments, node), ast.Name(_N_ROWS, ast.Load())]
        return ast.Call(self._value(_Summary()), arguments, [])

    def _refuse_output(self, call: ast.Call, function: Any) -> None:
        """NumPy would take b in sqrt(a, b) as the place for its result, and return sqrt(a)."""
        if isinstance(function, np.ufunc) and len(call.args) > function.nin:
            wanted = "one argument" if function.nin == 1 else f"{function.nin} arguments"
            raise FormulaError(
                f"In {shorten(self._expression.name)}, {function.__name__} takes {wanted}, but has "
                f"{len(call.args)}. Apply it to each variable in a call of its own."
            )

    def _parts(self, node: ast.expr) -> list[str]:
        """Spell out a dotted name; anything else has no parts."""
        spellings = self._expression.spellings
        if isinstance(node, ast.Attribute) and (start := self._parts(node.value)):
            return [*start, spellings.get(node.attr, node.attr)]
        if isinstance(node, ast.Name) and node.id not in (self._local or ()):
            name = spellings.get(node.id, node.id)
            return name.split(".") if name == self._expression.column else [name]
        return []

    def _resolve(self, node: ast.expr, called: bool) -> Any:
        parts = self._parts(node)
        return self._lookup(parts, called) if parts else self.generic_visit(node)

    def _lookup(self, parts: list[str], called: bool) -> ast.expr:
        node: ast.expr
        if count := self._scope.find_column(parts, called):
            name = ".".join(parts[:count])
            node = ast.Name(
                self.columns.setdefault(name, f"_column{len(self.columns)}_"), ast.Load()
            )
        else:
            value, count = self._scope.find_value(parts, called)
            key = ".".join(parts[:count])
            while count < len(parts) and hasattr(value, parts[count]):
                value, count = getattr(value, parts[count]), count + 1
            if not called and not isinstance(value, np.ndarray | pd.DataFrame | pd.Series):
                self.unlike_data.append(".".join(parts))
            if called and hasattr(value, "__patsy_stateful_transform__"):
                value = _Transform(value)
            node = self._value(value)
            self._note(node, key)
        for attribute in parts[count:]:
            node = ast.Attribute(node, attribute, ast.Load())
        return node

    def _value(self, value: Any) -> ast.Name:
        stand_in = f"_value{len(self.values)}_"
        self.values[stand_in] = value
        return ast.Name(stand_in, ast.Load())


def _names(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _compiled(node: ast.expr) -> Any:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


def _is_flat(value: Any) -> bool:
    """Whether a value is one number or label, or one row of them."""
    if isinstance(value, dict | list | tuple):
        return all(
            map(pd.api.types.is_scalar, value.values() if isinstance(value, dict) else value)
        )
    is_vector = isinstance(value, np.ndarray | pd.Series | pd.Index | pd.Categorical)
    return value.ndim < 2 if is_vector else pd.api.types.is_scalar(value)


def _is_own(function: Any) -> bool:
    function = function.function if isinstance(function, _Transform) else function
    return any(function is each for each in (*FUNCTIONS.values(), *_NUMPY_BY_ROW))


def _bound_names(tree: ast.AST) -> set[str]:
    nodes = list(ast.walk(tree))
    stored = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return stored | {n.arg for n in nodes if isinstance(n, ast.arg)}


class _Transform:
    """One call of a patsy stateful transform, which learns from the first rows that it sees."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self._transform = function.__patsy_stateful_transform__()
        self._trained = False

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not self._trained:
            self._transform.memorize_chunk(*args, **kwargs)
            self._transform.memorize_finish()
            self._trained = True
        return self._transform.transform(*args, **kwargs)


class _Summary:
    """One call in a formula. If it summarises the data, as a mean does, it keeps that value."""

    def __init__(self) -> None:
        self._value: Any = None
        self._trained = False

    def __call__(self, call: Callable[[], Any], n_rows: int) -> Any:
        if self._value is not None:
            return self._value
        value = call()
        is_short = isinstance(value, np.ndarray | pd.Series) and value.shape[:1] != (n_rows,)
        if not self._trained and (is_short or pd.api.types.is_scalar(value)):
            self._value = value
        self._trained = True
        return value


def _arithmetic(operation: str, left: Any, right: Any) -> Any:
    """Compute as R would: booleans count as 0 and 1, and integers too large become floats."""
    left, right = (each.astype(np.int64) if _kind(each) == "b" else each for each in (left, right))
    apply = getattr(operator, operation)
    if operation == "mul" and "O" in (_kind(left), _kind(right)):
        raise TypeError("only numbers can be multiplied")
    if operation in ("add", "sub") or not all(_kind(each) in ("i", "u") for each in (left, right)):
        return apply(left, right)
    rounded = apply(left * 1.0, right * 1.0)
    exact = np.all(np.abs(rounded) < 2**53) and (operation == "mul" or np.all(right >= 0))
    return apply(left, right) if exact else rounded


def _kind(value: Any) -> str:
    if isinstance(value, str | list | tuple):
        return "O"
    return "i" if isinstance(value, int) else getattr(getattr(value, "dtype", None), "kind", "")
