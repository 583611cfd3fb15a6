"""From the public arguments to a specification, and back."""

from collections.abc import Container, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from glmmx._messages import warn
from glmmx.covariance.structures.known import KnownCovariance
from glmmx.exceptions import DataWarning, ModelError
from glmmx.families import Family, resolve_family
from glmmx.families.given import GivenLink, Quasi
from glmmx.families.links import Power
from glmmx.formula import Matrices, Recipe, Request, build
from glmmx.formula.data.table import Table
from glmmx.formula.matrices.arrays import from_arrays
from glmmx.formula.traits import trait_names
from glmmx.pedigree.relmat import genetic_groups
from glmmx.specification import checks
from glmmx.specification.known_covariance import for_subset
from glmmx.specification.options import Options
from glmmx.specification.sizes import check_model
from glmmx.specification.specification import Specification

Arguments = dict[str, Any]

OF_FAMILY = ("family", "link", "family_params")
OF_ROWS = ("weights", "offset", "exposure", "missing")
OF_OPTIONS = tuple(each.name for each in fields(Options) if each.name not in ("family", "traits"))


def options_of(formula: str | None, arguments: Mapping[str, Any]) -> Options:
    """Return the options among the arguments of `glmmx.glmm`. No data are read."""
    family = resolve_family(arguments.get("family", "gaussian"), *map(arguments.get, OF_FAMILY[1:]))
    others: Arguments = {name: arguments.get(name) for name in OF_OPTIONS}
    return Options(family, traits=traits_of(formula, family), **others)


def traits_of(formula: str | None, family: Family) -> tuple[str, ...]:
    """Return the names in ``cbind(a, b)``, which are traits only for the Gaussian family."""
    return trait_names(formula) if formula is not None and family.name == "gaussian" else ()


def _request(formula: str | None, data: Any, arguments: Arguments) -> tuple[Options, Request]:
    options = options_of(formula, arguments)
    settled = options.for_columns(Table(data)) if options.powered and data is not None else options
    if settled is not options:
        warn(
            "re_ratio reads 'power' as the formula '~ power', since the data have such a column. "
            "Write '~ power' to confirm it; for a power of the residual SD, rename the column.",
            DataWarning,
        )
    checks.check_exposure(arguments.get("exposure"), options.family)
    of_rows = {name: arguments[name] for name in OF_ROWS if name in arguments}
    return settled, settled.request("" if formula is None else formula, **of_rows)


def read(
    formula: str, data: Any, namespace: Mapping[str, Any], arguments: Arguments
) -> tuple[Recipe, Matrices, Options]:
    """Read the data, and return the arguments of `Specification.build` after the formula."""
    options, request = _request(formula, data, arguments)
    recipe, matrices = build(request, data, namespace)
    check_model(matrices, options)
    return recipe, matrices, options


def of_formula(
    formula: str, data: Any, namespace: Mapping[str, Any], arguments: Arguments
) -> Specification:
    """Return the model that `glmmx.glmm` describes."""
    spec = Specification.build(formula, *read(formula, data, namespace, arguments))
    spec.warn_about_data()
    return spec


def of_arrays(
    arrays: tuple[Any, Any, Any], data: Any, namespace: Mapping[str, Any], arguments: Arguments
) -> Specification:
    """Return the model of a response, X and Z."""
    options, request = _request(None, data, arguments)
    if any(map(genetic_groups, options.relmat.values())):
        raise ModelError("A pedigree with genetic groups needs a formula, with glmmx.glmm.")
    reader, matrices = from_arrays(request, *arrays, data, namespace)
    check_model(matrices, options)
    spec = Specification.build(None, reader, matrices, options)
    spec.warn_about_data()
    return spec


def on_subset(arguments: Arguments, data: Any, subset: Any) -> Arguments:
    """Return the arguments for some of the rows."""
    if isinstance(subset, str):
        raise ModelError(f"subset must be an array, such as data.eval({subset!r}).")
    if subset is None or not isinstance(structure := arguments.get("correlation"), KnownCovariance):
        return arguments
    return arguments | {"correlation": for_subset(structure, data, subset)}


def _family_arguments(family: Family) -> Arguments:
    """Return the family, link and family_params arguments that describe a family."""
    link = family.link.power if isinstance(family.link, Power) else family.link.name
    known = {family.own.name: family.known} if family.own and family.extra_is_known else None
    return {
        "family": family.given if isinstance(family, Quasi) else family.name,
        "link": family.link.given if isinstance(family.link, GivenLink) else link,
        "family_params": known,
    }


def arguments_of(spec: Specification) -> Arguments:
    """Return the arguments of `glmmx.glmm` that rebuild a model from its formula and data."""
    arguments = _family_arguments(spec.family) | {n: getattr(spec.options, n) for n in OF_OPTIONS}
    if spec.traits:  # that structure follows from the formula
        arguments["correlation"] = None
    if spec.reader is not None:
        arguments |= {name: getattr(spec.reader.request, name) for name in OF_ROWS}
    return arguments


def check_free_of_rows(arguments: Arguments, but: Container[str] = ()) -> None:
    """Refuse to reuse, on other data, an array or matrix that belongs to the model's own rows."""
    for name, value in arguments.items():
        if isinstance(value, np.ndarray | KnownCovariance) and name not in but:
            raise ModelError(
                f"{name} was given for the rows of the model's own data, so other or changed data "
                "need their own." + " Make it a column, and give its name." * (name in OF_ROWS)
            )
