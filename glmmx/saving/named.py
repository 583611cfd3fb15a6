"""Values that are stored by a public name: modules, library functions, contrasts and options."""

import dataclasses
import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import patsy

from glmmx.saving.fields import refuse_unknown
from glmmx.saving.times import Described

# Their pickles name private modules, which differ between versions.
_LIBRARIES = ("numpy", "pandas", "patsy", "scipy.special", "scipy.stats")
_CONTRASTS = {
    "ContrastMatrix": ("matrix", "column_suffixes"),
    "Treatment": ("reference",),
    "Sum": ("omit",),
    "Poly": ("scores",),
    "Helmert": (),
    "Diff": (),
}


def option_class(name: str) -> Any:
    """Return the class of an option object, or None. Any dataclass that glmmx exports is one."""
    found = vars(sys.modules["glmmx"]).get(name)
    return found if dataclasses.is_dataclass(found) else None


def describe(value: Any) -> Described:
    """Return the kind and the fields of a value that has a public name, or whose class has."""
    kind = type(value)
    name = kind.__name__
    if isinstance(value, ModuleType):
        return "import", {"module": value.__name__}
    if name in _CONTRASTS and kind is getattr(patsy, name):
        arguments = {each: getattr(value, each) for each in _CONTRASTS[name]}
        return "contrast", {"name": name, "arguments": arguments}
    if kind is option_class(name):
        arguments = {each: getattr(value, each) for each in _arguments_of(kind)}
        return "option", {"name": name, "arguments": arguments}
    for module in _LIBRARIES if callable(value) else ():
        public = getattr(sys.modules.get(module), "__dict__", {})
        if names := [key for key, each in public.items() if each is value and key[0] != "_"]:
            own = getattr(value, "__name__", None)  # an alias may be new
            return "import", {"module": module, "name": own if own in names else names[0]}
    return None


def _arguments_of(kind: Any) -> list[str]:
    return [each.name for each in dataclasses.fields(kind) if each.init]


def _import(module: str, name: str | None = None) -> Any:
    return import_module(module) if name is None else getattr(import_module(module), name)


def _contrast(name: str, arguments: dict[str, Any]) -> Any:
    refuse_unknown("contrast", [name], _CONTRASTS)
    refuse_unknown(f"{name} argument", arguments, _CONTRASTS[name])
    return getattr(patsy, name)(**arguments)


def _option(name: str, arguments: dict[str, Any]) -> Any:
    kind = option_class(name)
    refuse_unknown("option", [name], [name] if kind else [])
    refuse_unknown(f"{name} argument", arguments, _arguments_of(kind))
    return kind(**arguments)


READERS: dict[str, Callable[..., Any]] = {
    "import": _import,
    "contrast": _contrast,
    "option": _option,
}
