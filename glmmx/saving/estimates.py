"""A fit as a record, in named parts on the user's scale.

The solver's own numbers are stored too. They are used only if they still mean the same, and then
a loaded fit is exact to the last bit.
"""

import re
from collections.abc import Callable

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation import METHODS, Fit, Settings
from glmmx.optimise import Step
from glmmx.saving.fields import Record, differs, read, refuse_unknown
from glmmx.saving.parameters import UserScale
from glmmx.specification import Specification

# The name in the file, and the attribute that holds its value.
SETTINGS = {
    "method": "method",
    "reml": "reml",
    "scale": "known_scale",
    "algorithm": "algorithm",
    "information": "information",
    "accelerate": "accelerate",
    "maxiter": "maxiter",
    "tol": "tol",
    "n_points": "n_points",
    "n_chains": "n_chains",
    "seed": "seed",
    "schedule": "schedule",
    "solver": "solver",
}
WORKING = {"response": "response", "weights": "weights"}
COVARIANCES = {"sampling": "sampling_covariance", "monte_carlo": "monte_carlo_covariance"}

# Differences up to these are rounding, and not a change of the model.
_REBUILT = 1e-6  # in the rows' fitted values and variances, relative to their range
_CONVERTED = 1e-10  # between the solver's parameters and the user's
_RELATIVE = 1e-9  # in any one value, relative to itself

# Steps of the central differences in the delta method.
_STEP_IN_SES = 1e-4
_STEP_WITHOUT_SE = 1e-8


def pack(spec: Specification, fit: Fit) -> Record:
    """Convert a fit to a record."""
    scale, x = UserScale(spec), np.concatenate([fit.beta, fit.theta, fit.extra])
    history = np.reshape([step.x for step in fit.history], (-1, len(x) - len(fit.beta)))
    solver = {
        "parameters": x,
        "effects": fit.effects,
        "history": history,
        "covariances": _attributes(fit, COVARIANCES),
    }
    user = _convert(solver, len(fit.beta), scale.to_user, scale.effects_to_user)
    return {
        "settings": _attributes(fit.settings, SETTINGS),
        "names": spec.of_part("both").names,
        **in_parts(user, scale),
        "solver": solver,
        "working": _attributes(fit, WORKING),
        "llf": float(fit.loglike),
        "steps": [step.kind for step in fit.history],
        "step_values": np.array([step.value for step in fit.history], dtype=float),
        "trouble": fit.trouble,
        "n_probes": fit.probes.count if fit.probes else 0,
        "by_row": _by_row(fit),
    }


def in_parts(user: Record, scale: UserScale) -> Record:
    """Cut the user's vector, and its history, into named parts."""
    parts, n_fixed = [], scale.sizes.get("fixed", 0)
    for name, places in scale.places.items():
        parts.append({"part": name, "values": user["parameters"][places]})
        if name != "fixed" and len(user["history"]):
            parts[-1]["history"] = np.asarray(user["history"])[:, places - n_fixed]
    return {"parts": parts, "effects": user["effects"], "covariances": user["covariances"]}


def unpack(record: Record, spec: Specification) -> Fit:
    """Undo `pack`, and check that the fit is the one that was saved."""
    defaults: Record = {"solver": None, "working": {}, "covariances": {}, "by_row": {}}
    defaults |= {"llf": np.nan, "steps": [], "step_values": [], "trouble": "", "n_probes": 0}
    record = read(record, "fit field", "settings", "names", "parts", "effects", **defaults)
    given = _renamed(record["settings"], "setting", SETTINGS)
    settings = Settings(**{"method": "exact", "reml": False, "known_scale": None, **given})
    refuse_unknown("method", [settings.method], METHODS)
    scale, solver = UserScale(spec), record["solver"]
    user = _joined(record, scale)
    if list(map(_stable, record["names"])) != list(map(_stable, spec.of_part("both").names)):
        raise differs("parameters")
    if solver is not None:
        solver = read(solver, "solver field", "parameters", "effects", "history", covariances={})
    if solver is None or not _means_the_same(solver, user, scale):
        solver = _convert(
            user, scale.sizes.get("fixed", 0), scale.from_user, scale.effects_from_user
        )
    beta, theta, extra = scale.split(solver["parameters"])
    steps = zip(record["steps"], record["step_values"], solver["history"], strict=True)
    make: Callable[..., Fit] = METHODS[settings.method].fit_class(spec.problem)
    fit = make(
        problem=spec.problem,
        settings=settings,
        beta=beta,
        theta=theta,
        extra=extra,
        effects=solver["effects"],
        loglike=record["llf"],
        history=tuple(Step(kind, float(value), x) for kind, value, x in steps),
        trouble=record["trouble"],
        probes=settings.probes(record["n_probes"]) if record["n_probes"] else None,
        **_renamed(record["working"], "working field", WORKING),
        **_renamed(solver["covariances"], "covariance", COVARIANCES),
    )
    found = _by_row(fit)
    refuse_unknown("check", record["by_row"], found)
    for what, saved in record["by_row"].items():
        if not _close(found[what], saved, _REBUILT):
            raise differs(what)
    return fit


def _stable(name: str) -> str:
    """Blank out levels such as Period('2020', 'A-DEC'), which each pandas spells in its own way."""
    return re.sub(r"\[(\w+\.)*\w+\(.*?\)\]", "[]", name)


def _attributes(holder: object, names: dict[str, str]) -> Record:
    return {name: getattr(holder, own) for name, own in names.items() if hasattr(holder, own)}


def _renamed(record: Record, what: str, names: dict[str, str]) -> Record:
    refuse_unknown(what, record, names)
    return {names[name]: value for name, value in record.items()}


def _joined(record: Record, scale: UserScale) -> Record:
    """Undo `in_parts`, in whatever order the file has them."""
    parts = [read(each, "part field", "part", "values", history=np.nan) for each in record["parts"]]
    refuse_unknown("part", [each["part"] for each in parts], scale.sizes)
    refuse_unknown("covariance", record["covariances"], COVARIANCES)
    if {each["part"]: len(each["values"]) for each in parts} != scale.sizes:
        raise differs("parameters")
    order = np.argsort(np.concatenate([scale.places[each["part"]] for each in parts]))
    history = np.empty((len(record["steps"]), len(order)))
    for each in parts:
        history[:, scale.places[each["part"]]] = each["history"]
    return {
        "parameters": np.concatenate([each["values"] for each in parts])[order],
        "effects": record["effects"],
        "history": history[:, scale.sizes.get("fixed", 0) :],
        "covariances": {k: v[np.ix_(order, order)] for k, v in record["covariances"].items()},
    }


def _by_row(fit: Fit) -> dict[str, Floats]:
    design = fit.problem.design
    return {
        "fitted values": fit.eta,
        "random variances": sum(design.row_variances(fit.covariances), np.zeros(design.n_rows)),
        "dispersions": np.atleast_1d(fit.given.dispersion),
    }


def _close(values: Floats, saved: Floats, tolerance: float) -> bool:
    """Compare relative to the range, so that a large mean cannot hide a change."""
    if not np.array_equal(values, saved, equal_nan=True):
        return np.allclose(
            values, saved, _RELATIVE, tolerance * (np.ptp(saved) or np.abs(saved).max())
        )
    return True


def _means_the_same(solver: Record, user: Record, scale: UserScale) -> bool:
    if len(solver["parameters"]) != scale.solver_size:
        return False
    return np.allclose(
        scale.to_user(solver["parameters"]), user["parameters"], _CONVERTED, 0
    ) and _close(scale.effects_to_user(solver["effects"]), user["effects"], _CONVERTED)


def _convert(
    state: Record,
    n_fixed: int,
    parameters: Callable[[Floats], Floats],
    effects: Callable[[Floats], Floats],
) -> Record:
    x = state["parameters"]
    return {
        "parameters": parameters(x),
        "effects": effects(state["effects"]),
        "history": [
            parameters(np.append(x[:n_fixed], each))[n_fixed:] for each in state["history"]
        ],
        "covariances": {k: _propagate(parameters, x, v) for k, v in state["covariances"].items()},
    }


def _propagate(function: Callable[[Floats], Floats], x: Floats, covariance: Floats) -> Floats:
    """Return the covariance of a function, by the delta method."""
    variances = covariance.diagonal()
    sizes = np.where(variances > 0, _STEP_IN_SES * np.sqrt(variances), _STEP_WITHOUT_SE)
    slopes = np.array([function(x + step) - function(x - step) for step in np.diag(sizes)])
    slopes /= 2 * sizes[:, None]
    return slopes.T @ covariance @ slopes
