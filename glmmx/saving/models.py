"""A model as a record: the user's arguments and data, from which all else is built again."""

from dataclasses import replace
from typing import Any

from glmmx.covariance import Relationship
from glmmx.covariance.dense_relationship import DenseRelationship
from glmmx.exceptions import ModelError
from glmmx.families import Family, resolve_family
from glmmx.formula import Columns, Grouping, Matrices, Recipe, Response
from glmmx.formula.data.columns import Column
from glmmx.formula.data.sample import Sample
from glmmx.formula.recipe import Inputs, restore
from glmmx.pedigree import GeneticGroups
from glmmx.saving import fingerprints
from glmmx.saving.fields import Record, read, unknown
from glmmx.saving.outside import narrowed
from glmmx.saving.values import Outside
from glmmx.specification import Options, Specification
from glmmx.specification.arguments import arguments_of, traits_of
from glmmx.specification.related import Related

# Each name in the file, with the argument that it stores. They are listed here so that renaming an
# argument cannot change the format.
_FAMILY = {"family": "family", "link": "link", "family_params": "family_params"}
OPTIONS = {
    "scale_formula": "scale_formula",
    "re_scale": "re_scale",
    "re_ratio": "re_ratio",
    "known_variance": "known_variance",
    "correlation": "correlation",
    "correlated": "correlated",
    "keep_unknown": "keep_unknown",
    "zero_inflation": "zero_inflation",
    "hurdle": "hurdle",
    "signed": "signed",
    "contrasts": "contrasts",
}
REQUEST = {"weights": "weights", "offset": "offset", "exposure": "exposure", "missing": "missing"}


def pack(spec: Specification, *, whole_frames: bool) -> Record:
    """Convert a model to a record."""
    recipe, response, given = spec.reader, spec.response, arguments_of(spec)
    arguments = {
        "formula": spec.formula,
        **{name: given[own] for name, own in (_FAMILY | OPTIONS).items()},
        "relmat": {term.name: _pack_related(term.related) for term in spec.terms if term.related},
    }
    record: Record = {
        "arguments": arguments,
        "response": {"name": response.name, "values": response.values, "labels": response.labels},
    }
    if spec.formula is None:
        record["arrays"] = _pack_arrays(spec.matrices)
    if recipe is None:
        return record
    arguments |= {name: given[own] for name, own in REQUEST.items()}
    data = _pack_data(recipe, whole_frames)
    if spec.formula is None:
        data["formula"] = recipe.request.formula
    if data["repeated_rows"] is not None:  # a table's single records, whose weights are their own
        record["weights"] = spec.matrices.weights
    return {**record, "data": data, "fingerprints": fingerprints.pack(_as_read(spec))}


def unpack(record: Record) -> Specification:
    """Undo `pack`."""
    record = read(
        record,
        "model field",
        "arguments",
        "response",
        data=None,
        arrays=None,
        weights=None,
        fingerprints={},
    )
    defaults = dict.fromkeys(["formula", "link", "alpha", "family_params", *OPTIONS, *REQUEST])
    defaults |= {"family": "gaussian", "relmat": {}, "missing": "drop"}
    given = read(record["arguments"], "argument", **defaults)
    family = _unpack_family(given)
    options = Options(
        family,
        traits=traits_of(given["formula"], family),
        relmat={name: _unpack_related(each) for name, each in given["relmat"].items()},
        **{own: given[name] for name, own in OPTIONS.items()},
    )
    if record["data"] is not None:
        options = options.for_columns(record["data"].get("rows", {}).get("columns", ()))
    # After a refit, the response is not the data's.
    left = read(record["response"], "response field", "name", "values", labels=())
    response = Response(left["name"], left["values"], tuple(left["labels"]))
    recipe = None
    parts: Record = {}
    if record["data"] is not None:
        recipe, matrices = restore(_unpack_data(record["data"], given, options), response)
        parts = {"variance": matrices.variance, "series": matrices.series}
    if given["formula"] is None:
        matrices = replace(_unpack_arrays(record["arrays"]), response=response, **parts)
    if record["weights"] is not None:
        matrices = replace(matrices, weights=record["weights"])
    fingerprints.check(record["fingerprints"], matrices)
    return Specification.build(given["formula"], recipe, matrices, options)


def _as_read(spec: Specification) -> Matrices:
    """Return the matrices without the columns of genetic groups, which no formula makes."""
    fixed, count = spec.matrices.fixed, spec.n_formula_columns
    if count >= len(fixed.names):
        return spec.matrices
    return replace(spec.matrices, fixed=Columns(fixed.values[:, :count], fixed.names[:count], {}))


def _unpack_family(given: Record) -> Family:
    known = given["family_params"] if given["alpha"] is None else {"alpha": given["alpha"]}
    try:
        return resolve_family(given["family"], given["link"], known)
    except ModelError as error:
        raise unknown("family and link", (given["family"], given["link"])) from error


def _pack_data(recipe: Recipe, whole_frames: bool) -> Record:
    inputs = recipe.inputs()
    if whole_frames:
        outside = {name: Outside(name, value) for name, value in inputs.outside.items()}
    else:
        outside = narrowed(inputs.outside, recipe.open_expressions)
    return {
        "rows": _pack_sample(inputs.sample),
        "candidates": inputs.candidates and _pack_sample(inputs.candidates),
        "knows_candidates": inputs.knows_candidates,
        "has_trials": inputs.has_trials,
        "repeated_rows": inputs.rows,
        "follows_mean": inputs.request.follows_mean,
        "outside": outside,
    }


def _unpack_data(record: Record, given: Record, options: Options) -> Inputs:
    defaults: Record = {
        "candidates": None,
        "knows_candidates": False,
        "has_trials": True,
        "formula": given["formula"],
    }
    data = read(
        record, "data field", "rows", repeated_rows=None, follows_mean=False, outside={}, **defaults
    )
    arguments = {own: given[name] for name, own in REQUEST.items()}
    request = options.request(data["formula"], follows_mean=data["follows_mean"], **arguments)
    return Inputs(
        request=request,
        sample=_unpack_sample(data["rows"]),
        outside=data["outside"],
        candidates=data["candidates"] and _unpack_sample(data["candidates"]),
        knows_candidates=data["knows_candidates"],
        has_trials=data["has_trials"],
        rows=data["repeated_rows"],
    )


def _pack_sample(sample: Sample) -> Record:
    columns = {
        name: {"values": c.values, "levels": c.levels, "declared": c.declared, "ordered": c.ordered}
        for name, c in sample.columns.items()
    }
    arrays = dict(sample.arrays)
    return {"columns": columns, "index": sample.index, "used": sample.used, "arrays": arrays}


def _unpack_sample(record: Record) -> Sample:
    rows, columns = read(record, "rows field", "columns", "index", "used", arrays={}), {}
    for name, each in rows["columns"].items():
        own = read(each, "column field", "values", levels=None, declared=False, ordered=False)
        columns[name] = Column(own["values"], own["levels"], own["declared"], own["ordered"])
    return Sample(columns, rows["index"], rows["used"], rows["arrays"])


def _pack_related(related: Related) -> Record:
    own = related.relationship
    if isinstance(own, DenseRelationship):
        numbers: Record = {"matrix": own.matrix}
    else:
        numbers = {"inverse": own.precision, "log_det": own.log_det, "diagonal": own.diagonal}
    return {
        "levels": related.levels,
        "positions": related.positions,
        **numbers,
        "groups": related.groups
        and {"names": related.groups.names, "shares": related.groups.shares},
    }


def _unpack_related(record: Record) -> Related:
    is_dense = "matrix" in record
    fields = ("matrix",) if is_dense else ("inverse", "log_det", "diagonal")
    own = read(record, "relmat field", "levels", "positions", *fields, groups=None)
    relationship = (DenseRelationship if is_dense else Relationship)(*(own[k] for k in fields))
    groups = own["groups"] and GeneticGroups(
        **read(own["groups"], "groups field", "names", "shares")
    )
    return Related(own["levels"], own["positions"], relationship, groups)


def _pack_arrays(matrices: Matrices) -> Record:
    return {
        "index": matrices.index,
        "used": matrices.used,
        "exog": matrices.fixed.values,
        "names": list(matrices.fixed.names),
        "random": {
            each.name: {
                "levels": each.levels,
                "rows": each.rows,
                "codes": each.codes,
                "values": each.values,
                "effects": list(each.names),
            }
            for each in matrices.groupings
        },
        "offset": matrices.offset,
        "weights": matrices.weights,
        "trials": matrices.trials,
    }


def _unpack_arrays(record: Record) -> Matrices:
    required = "index", "used", "exog", "names", "random", "offset", "weights"
    own = read(record, "arrays field", *required, trials=None)
    terms = {name: slice(k, k + 1) for k, name in enumerate(own["names"])}
    return Matrices(
        own["index"],
        own["used"],
        Columns(own["exog"], tuple(own["names"]), terms),
        tuple(_unpack_grouping(name, each) for name, each in own["random"].items()),
        own["offset"],
        own["weights"],
        trials=own["trials"],
    )


def _unpack_grouping(name: str, record: Any) -> Grouping:
    z = read(record, "random field", "levels", "rows", "codes", "values", "effects")
    effects = tuple(z["effects"])
    return Grouping(
        name, z["levels"], z["codes"], z["values"], effects, (1,), (name,), rows=z["rows"]
    )
