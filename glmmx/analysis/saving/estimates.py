"""A fit as plain data, on the user's scale.

The solver's own numbers are stored too. They are used only if they still mean the same, and then
a loaded fit is exact to the last bit.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from glmmx._typing import Floats
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.robust import with_clusters
from glmmx.analysis.saving.parameters import UserScale
from glmmx.estimation import METHODS, Fit, Settings
from glmmx.exceptions import DataError
from glmmx.optimise import Step
from glmmx.specification import Specification

State = dict[str, Any]

_COMMON = {each.name for each in fields(Fit)}
_COVARIANCES = ("sampling_covariance", "monte_carlo_covariance")  # of all the parameters


def pack(fitted: Fitted) -> State:
    """Convert a fit to built-in types and arrays."""
    fit, sandwich = fitted.fit, fitted.robust
    own = {each.name: getattr(fit, each.name) for each in fields(fit) if each.name not in _COMMON}
    solver = {
        "parameters": np.concatenate([fit.beta, fit.theta, fit.extra]),
        "effects": fit.effects,
        "history": [step.x for step in fit.history],
        **{name: own.pop(name) for name in _COVARIANCES if name in own},
    }
    return {
        "settings": {each.name: getattr(fit.settings, each.name) for each in fields(Settings)},
        "names": fitted.spec.names,
        "user": _to_user(solver, UserScale(fitted.spec), len(fit.beta)),
        "solver": solver,
        "own": own,
        "llf": fit.loglike,
        "steps": [(step.kind, step.value) for step in fit.history],
        "trouble": fit.trouble,
        "sandwich": sandwich and (sandwich.kind, sandwich.group, sandwich.clusters),
        "by_row": _by_row(fit),
    }


def unpack(state: State, spec: Specification) -> Fitted:
    """Undo `pack`, and check that the fit is the one that was saved."""
    scale, n_fixed = UserScale(spec), spec.design.fixed.n_columns
    user, solver = state["user"], state["solver"]
    if state["names"] != spec.names or len(user["parameters"]) != scale.size:
        raise _differs("parameters")
    if not _means_the_same(solver, user, scale):
        solver = _from_user(user, scale, n_fixed)
    known = {each.name for each in fields(Settings)}
    settings = Settings(**{name: each for name, each in state["settings"].items() if name in known})
    beta, theta, extra = scale.split(solver["parameters"])
    history = tuple(
        Step(kind, value, x)
        for (kind, value), x in zip(state["steps"], solver["history"], strict=True)
    )
    make: Callable[..., Fit] = METHODS[settings.method].returns
    fit = make(
        problem=spec.problem,
        settings=settings,
        beta=beta,
        theta=theta,
        extra=extra,
        effects=solver["effects"],
        loglike=state["llf"],
        history=history,
        trouble=state["trouble"],
        **state["own"],
        **{name: solver[name] for name in _COVARIANCES if name in solver},
    )
    for what, values in _by_row(fit).items():
        if not _close(values, state["by_row"][what], 1e-6):
            raise _differs(what)
    fitted = Fitted(spec, fit)
    return with_clusters(fitted, *state["sandwich"]) if state["sandwich"] else fitted


def _by_row(fit: Fit) -> dict[str, Floats]:
    design = fit.problem.design
    return {
        "fitted values": fit.eta,
        "random variances": sum(design.row_variances(fit.covariances), np.zeros(design.n_rows)),
        "dispersions": np.atleast_1d(fit.given.dispersion),
    }


def _close(values: Floats, saved: Floats, tolerance: float) -> bool:
    """Compare on the scale of the spread, which a large mean cannot hide a change in."""
    if not np.array_equal(values, saved, equal_nan=True):
        return np.allclose(values, saved, 1e-9, tolerance * (np.ptp(saved) or np.abs(saved).max()))
    return True


def _differs(what: str) -> DataError:
    return DataError(
        f"The saved model was built again, but does not reproduce its {what}. A function in its "
        "formula may have changed, or be random. Fit the model again."
    )


def _means_the_same(solver: State, user: State, scale: UserScale) -> bool:
    if len(solver["parameters"]) != scale.solver_size:
        return False
    return np.allclose(
        scale.to_user(solver["parameters"]), user["parameters"], 1e-10, 0
    ) and _close(scale.effects_to_user(solver["effects"]), user["effects"], 1e-10)


def _convert(
    state: State,
    n_fixed: int,
    parameters: Callable[[Floats], Floats],
    effects: Callable[[Floats], Floats],
) -> State:
    x = state["parameters"]
    return {
        "parameters": parameters(x),
        "effects": effects(state["effects"]),
        "history": [
            parameters(np.append(x[:n_fixed], each))[n_fixed:] for each in state["history"]
        ],
        **{name: _propagate(parameters, x, state[name]) for name in _COVARIANCES if name in state},
    }


def _to_user(solver: State, scale: UserScale, n_fixed: int) -> State:
    return _convert(solver, n_fixed, scale.to_user, scale.effects_to_user)


def _from_user(user: State, scale: UserScale, n_fixed: int) -> State:
    return _convert(user, n_fixed, scale.from_user, scale.effects_from_user)


def _propagate(function: Callable[[Floats], Floats], x: Floats, covariance: Floats) -> Floats:
    """Return the covariance of a function, by the delta method."""
    sizes = np.where(covariance.diagonal() > 0, 1e-4 * np.sqrt(covariance.diagonal()), 1e-8)
    slopes = np.array([function(x + step) - function(x - step) for step in np.diag(sizes)])
    slopes /= 2 * sizes[:, None]
    return slopes.T @ covariance @ slopes
