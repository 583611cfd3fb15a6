"""The function that a formula applies to its response, and the scales that follow from it."""

import ast
import math
from dataclasses import dataclass

from glmmx.exceptions import ModelError
from glmmx.families.links import Link, Log, Power
from glmmx.specification import Specification

_LOGS = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}


@dataclass(frozen=True)
class Transformation:
    """The response of the model, times ``factor``, is the link of ``name`` plus ``shift``."""

    name: str
    link: Link
    factor: float = 1.0
    shift: float = 0.0


def transformation(spec: Specification) -> Transformation | None:
    """Recognise a logarithm or a square root, of something plus any constant."""
    if spec.recipe is None or spec.traits or len(spec.recipe.parsed.response) > 1:
        return None
    (expression,) = spec.recipe.parsed.response
    call = ast.parse(expression.source, mode="eval").body
    if not (isinstance(call, ast.Call) and call.args) or spec.family.link.name != "identity":
        return None
    spelled = ast.unparse(call.func)
    function = spelled.removeprefix("np.").removeprefix("numpy.")
    if function not in (*_LOGS, "sqrt") or spelled in spec.recipe.inputs().outside:
        return None  # the user's own function of that name may be any other
    (inner, shift), bases = _less_constant(call.args[0]), [*call.args[1:], *call.keywords]
    name, shift = ast.unparse(inner), shift + (function == "log1p")
    for stand_in, spelling in expression.spellings.items():
        name = name.replace(stand_in, spelling)
    if not bases:
        link = Power(0.5) if function == "sqrt" else Log()
        return Transformation(name, link, _LOGS.get(function, 1.0), shift)
    base = _number(bases[0].value if isinstance(bases[0], ast.keyword) else bases[0])
    return Transformation(name, Log(), math.log(base), shift) if base else None


def _less_constant(node: ast.expr) -> tuple[ast.expr, float]:
    """Split off a number that is added or subtracted."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        sign = 1 if isinstance(node.op, ast.Add) else -1
        if (constant := _number(node.right)) is not None:
            return node.left, sign * constant
        if (constant := _number(node.left)) is not None and sign > 0:
            return node.right, constant
    return node, 0.0


def _number(node: ast.AST) -> float | None:
    is_number = isinstance(node, ast.Constant) and isinstance(node.value, int | float)
    return float(ast.unparse(node)) if is_number else None


def to_undo(spec: Specification) -> Transformation | None:
    """Return the transformation, or None for a plain column; refuse any other."""
    found, recipe = transformation(spec), spec.recipe
    is_plain = recipe is None or all(each.column for each in recipe.parsed.response)
    if found is None and not is_plain and spec.family.response_kind == "numeric":
        raise ModelError(
            "which='original' undoes log, log2, log10, log1p or sqrt of one response, with any "
            f"constant added, under the identity link; not {spec.response.name!r}. Use "
            "which='mean', and transform the estimates and the limits yourself."
        )
    return found


def exponentiated(spec: Specification) -> tuple[str, float]:
    """Say what exp(factor × coefficient) is, and return that factor; or refuse."""
    link = "logit" if spec.part == "zero" else spec.family.link.name
    own = None if spec.part == "zero" else transformation(spec)
    if own is not None and own.link.name == "log":
        shifted = f"{own.name} + {own.shift:g}" if own.shift else own.name
        name, factor = f"Ratio of geometric means of {shifted}", own.factor
    elif link == "log":
        is_rate = spec.family.is_discrete and spec.family.response_kind == "numeric"
        is_risk = spec.family.response_kind == "binomial"
        name, factor = "Rate ratio" if is_rate else "Risk ratio" if is_risk else "Ratio of means", 1
    elif link == "logit" or (link == "cloglog" and not spec.has_thresholds):
        name, factor = "Odds ratio" if link == "logit" else "Hazard ratio", 1
    else:
        raise ModelError(
            "exponentiate=True gives ratios under a log, logit or cloglog link, or for a response "
            f"such as log(y). Under the {link} link, exp(coef) has no such meaning."
        )
    return name + ", or for the zero part odds ratio" * (spec.part == "both"), float(factor)
