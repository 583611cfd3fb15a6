"""A model as plain data: what the user gave, from which all else is built again."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._typing import Matrix
from glmmx.covariance import Relationship
from glmmx.families import Family, resolve_family
from glmmx.families.links import Power
from glmmx.formula import Columns, Grouping, Matrices, Response, rebuild
from glmmx.formula.storage import pack_index, pack_value, unpack_index, unpack_value
from glmmx.specification import AR1, CAR1, Options, Specification, Term
from glmmx.specification.terms import Related

State = dict[str, Any]


def pack(spec: Specification) -> State:
    """Convert a model to built-in types and arrays."""
    options, response, series = spec.options, spec.response, spec.options.correlation
    correlation = series and (isinstance(series, CAR1), series.time, series.groups)
    return {
        "formula": spec.formula,
        "recipe": spec.recipe and spec.recipe.state(),
        "arrays": None if spec.recipe else _pack_arrays(spec.matrices),
        "response": (response.name, response.values, pack_value(response.labels, "the response")),
        "family": _pack_family(spec.family),
        "scale_formula": options.scale_formula,
        "re_scale": dict(options.re_scale),
        "re_ratio": dict(options.re_ratio),
        "relmat": {t.name: _pack_related(t.related) for t in spec.terms if t.related},
        "known_variance": {
            term.name: _known(options.known_variance[term.name], term)
            for term in spec.terms
            if term.name in options.known_variance
        },
        "correlation": correlation,
    }


def unpack(state: State) -> Specification:
    """Undo `pack`."""
    correlation = None
    if state["correlation"]:
        continuous, time, groups = state["correlation"]
        correlation = CAR1(time, groups) if continuous else AR1(time, groups)
    options = Options(
        resolve_family(*state["family"]),
        scale_formula=state["scale_formula"],
        re_scale=state["re_scale"],
        re_ratio=state["re_ratio"],
        relmat={name: _unpack_related(each) for name, each in state["relmat"].items()},
        known_variance=state["known_variance"],
        correlation=correlation,
    )
    name, values, labels = state["response"]  # after a refit, not the recipe's
    response = Response(name, values, unpack_value(labels))
    if state["recipe"] is None:
        recipe, matrices = None, replace(_unpack_arrays(state["arrays"]), response=response)
    else:
        recipe, matrices = rebuild(state["recipe"], response)
    return Specification.build(state["formula"], recipe, matrices, options)


def _pack_family(family: Family) -> tuple[str, str | float, float | None]:
    link = family.link.power if isinstance(family.link, Power) else family.link.name
    known = family.extra_start(np.empty(0), np.empty(0)) if family.extra_is_known else None
    return family.name, link, None if known is None else float(known[0])


def _known(given: Any, term: Term) -> Any:
    if isinstance(given, pd.DataFrame | pd.Series):
        given = (
            given.loc[term.effects, term.effects] if given.ndim == 2 else given.loc[term.effects]
        )
    return np.array(given, dtype=float)


def _pack_matrix(matrix: Matrix) -> Any:
    if not sparse.issparse(matrix):
        return matrix
    rows = sparse.csr_array(matrix)
    return rows.data, rows.indices, rows.indptr, tuple(map(int, rows.shape))


def _unpack_matrix(packed: Any) -> Matrix:
    return sparse.csr_array(packed[:3], shape=packed[3]) if isinstance(packed, tuple) else packed


def _pack_related(related: Related) -> State:
    relationship = related.relationship
    return {
        "levels": pack_index(related.levels),
        "positions": related.positions,
        "inverse": _pack_matrix(relationship.precision),
        "log_det": relationship.log_det,
        "diagonal": relationship.diagonal,
    }


def _unpack_related(state: State) -> Related:
    relationship = Relationship(
        _unpack_matrix(state["inverse"]), state["log_det"], state["diagonal"]
    )
    return Related(unpack_index(state["levels"]), state["positions"], relationship)


def _pack_arrays(matrices: Matrices) -> State:
    return {
        "index": pack_index(matrices.index),
        "used": matrices.used,
        "exog": _pack_matrix(matrices.fixed.values),
        "names": matrices.fixed.names,
        "random": [
            (each.name, pack_index(each.levels), each.rows, each.codes, each.values, each.names)
            for each in matrices.groupings
        ],
        "offset": matrices.offset,
        "weights": matrices.weights,
    }


def _unpack_arrays(state: State) -> Matrices:
    terms = {name: slice(k, k + 1) for k, name in enumerate(state["names"])}
    groupings = tuple(
        Grouping(name, unpack_index(levels), codes, values, effects, (1,), (name,), rows=rows)
        for name, levels, rows, codes, values, effects in state["random"]
    )
    fixed = Columns(_unpack_matrix(state["exog"]), state["names"], terms)
    index = unpack_index(state["index"])
    return Matrices(index, state["used"], fixed, groupings, state["offset"], state["weights"])
