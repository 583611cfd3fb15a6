"""The arguments of ``fit``: defaults settled, and impossible combinations refused."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from glmmx import _habits
from glmmx._guards import check_choice
from glmmx.estimation import METHODS, JointFit, Settings
from glmmx.estimation.likelihood.quadrature import DEFAULT_POINTS, n_effects, quadrature_applies
from glmmx.estimation.linear.algorithms import ALGORITHMS, FIRST_ORDER
from glmmx.estimation.linear.information import KINDS
from glmmx.estimation.solvers import SOLVERS, why_only_direct
from glmmx.estimation.stochastic.saem import SCHEDULES
from glmmx.exceptions import ModelError
from glmmx.specification.checks import has_level_for_each_row
from glmmx.specification.residual import held_scale
from glmmx.specification.specification import Specification

_ALIASES = {"pql": "schall", "conditional": "schall"}
# Limits on quadrature, whose work grows as the points to the power of the number of effects.
_MOST_POINTS = 200
_MOST_NODES = 50_000  # in one group


def resolve_settings(
    spec: Specification,
    *,
    method: str | None = None,
    reml: bool | None = None,
    algorithm: str = "ai",
    scale: float | str | None = None,
    information: str = "observed",
    accelerate: bool = False,
    maxiter: int | None = None,
    tol: float | None = None,
    n_points: int | None = None,
    n_chains: int | None = None,
    seed: int | None = None,
    schedule: str = "saem",
    solver: str = "auto",
) -> Settings:
    """Return the settings for these arguments; see `glmmx.GLMM.fit`."""
    asked = _method(spec, method)
    check_choice("algorithm", algorithm, ALGORITHMS)
    check_choice("information", information, KINDS)
    _check_numbers(maxiter=maxiter, n_points=n_points, n_chains=n_chains, tol=tol, seed=seed)
    if not isinstance(reml, bool | np.bool_ | None):
        raise ModelError(f"reml must be True or False, not {reml!r}.")
    if n_points is not None and asked != "agq":
        raise ModelError("n_points applies to method='agq' only.")
    check_choice("schedule", schedule, SCHEDULES)
    check_choice("solver", solver, SOLVERS)
    if (n_chains, schedule) != (None, "saem") and asked != "saem":
        raise ModelError("n_chains and schedule apply to method='saem' only.")
    if asked == "saem" and not spec.terms:  # nothing is missing, so the likelihood is exact
        asked, tol = "laplace", None
    if accelerate and algorithm not in FIRST_ORDER:
        raise ModelError(f"accelerate applies to the algorithms {', '.join(FIRST_ORDER)}.")
    method = "exact" if spec.problem.is_linear else asked
    joint = issubclass(METHODS[method].returns, JointFit)
    known_scale = _known_scale(spec, scale)
    settings = Settings(
        method,
        not joint if reml is None else bool(reml),
        known_scale,
        algorithm,
        information,
        bool(accelerate),
        maxiter,
        tol,
        _points(spec, n_points) if method == "agq" else 1,
        n_chains,
        0 if seed is None else int(seed),
        schedule,
        solver,
    )
    if solver == "iterative" and (option := why_only_direct(settings)):
        raise ModelError(f"solver='iterative' cannot serve {option}. Use solver='direct'.")
    (_check_likelihood if joint else _check_working)(spec, settings)
    _check_residual_is_needed(spec, known_scale)
    _check_structures(spec, settings)
    if information == "supplemented" and not spec.design.covariance.is_linear:
        raise ModelError(
            "information='supplemented' differentiates EM's update, which has a closed form only "
            "for free covariances and independent residuals of one variance. Use 'observed'."
        )
    return settings


def _method(spec: Specification, method: str | None) -> str:
    if method is None or (method == "exact" and spec.problem.is_linear):
        return "laplace" if spec.family.has_density else "schall"
    method = method.lower() if isinstance(method, str) else method
    if method in ("ml", "reml"):
        raise ModelError(f"Ask for {method.upper()} with reml={method == 'reml'}, not with method.")
    check_choice("method", method, [*(name for name in METHODS if name != "exact"), *_ALIASES])
    return _ALIASES.get(method, method)


def _check_numbers(tol: float | None, seed: int | None, **counts: int | None) -> None:
    for name, count in counts.items():
        if count is not None and not (isinstance(count, Integral) and count >= 1):
            raise ModelError(f"{name} must be a whole number of at least 1, not {count!r}.")
    if seed is not None and not (isinstance(seed, Integral) and seed >= 0):
        raise ModelError(f"seed must be a whole number of zero or more, not {seed!r}.")
    if tol is not None and not (isinstance(tol, Real) and 0 < tol < np.inf):
        raise ModelError(f"tol must be a positive number, not {tol!r}.")


def _known_scale(spec: Specification, scale: Any) -> float | None:
    if (held := held_scale(spec.design.covariance, spec.matrices, spec.options)) is not None:
        if scale is not None and scale != held:
            raise ModelError("known_variance already holds the residual's, so leave out scale.")
        if spec.design.covariance.scale_is_unit:
            return held
        scale = held
    if scale is None:
        structure = spec.options.correlation
        has_variances = structure is not None and (structure.has_variances or bool(structure.by))
        return None if spec.family.has_scale or has_variances else 1.0
    if isinstance(scale, str) and scale == "estimate":
        return None
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < float(scale) < np.inf:
        advice = f" {_habits.UNSTRUCTURED}" if isinstance(scale, Real) and scale == 0 else ""
        raise ModelError(
            f"scale must be None, 'estimate' or a positive number, not {scale!r}.{advice}"
        )
    if (structure := spec.options.correlation) and (structure.has_variances or structure.by):
        raise ModelError(f"The scale cannot be known, since {structure} estimates the variances.")
    if spec.options.scale_formula is not None and spec.family.has_scale:
        raise ModelError(
            "The scale cannot be both known and modelled by scale_formula. Give known variances "
            "as weights=1/variance with scale=1."
        )
    return float(scale)


def _points(spec: Specification, n_points: int | None) -> int:
    if not quadrature_applies(spec.design):
        others = "method='laplace'" + " or 'saem'" * (spec.stacking.count == 1)
        raise ModelError(
            "Quadrature needs a single grouping factor or nested ones, with independent levels, "
            "one of each in every row (so no mm or unknown level), and at most three effects in "
            f"all. Use {others}."
        )
    size = n_effects(spec.design)
    if n_points is not None and (n_points > _MOST_POINTS or n_points**size > _MOST_NODES):
        raise ModelError(f"n_points={n_points} gives {n_points**size:,} nodes a group: too many.")
    return DEFAULT_POINTS[size] if n_points is None else int(n_points)


def _check_likelihood(spec: Specification, settings: Settings) -> None:
    family, method = spec.family, f"method={settings.method!r}"
    if not family.has_density:
        raise ModelError(
            f"{method} needs a likelihood, and a variance function gives none. Use "
            "method='schall', 'gar' or 'mql'."
        )
    instead = "" if family.no_linearisation else " Use method='schall'."
    if settings.method == "saem":
        spec.require_one_predictor(method, "Use 'laplace' or 'agq'.")
    if settings.reml:
        raise ModelError(f"{method} is maximum likelihood, and has no REML form.{instead}")
    if spec.has_thresholds and settings.algorithm == "ai" and settings.information == "observed":
        instead = ""  # a linearisation would not help an ordinal model with the faults below
    if spec.traits:
        raise ModelError(f"Several traits need the identity link, or a linearisation.{instead}")
    if spec.options.correlation is not None:
        raise ModelError(
            f"The {family.title} likelihood has no correlated residuals"
            + (
                f"; the working model of a linearisation can have them.{instead}"
                if instead
                else ". Write the structure as a random term, such as ar1(0 + C(time) | group)."
            )
        )
    if settings.algorithm != "ai" or settings.information != "observed":
        raise ModelError(
            f"algorithm and information are choices for a linear or working model, and {method} "
            f"has none.{instead}"
        )
    if not family.has_scale and settings.known_scale != 1:
        linearisation = "a linearisation such as method='schall', " * bool(instead)
        raise ModelError(
            f"The {family.title} likelihood has no scale. For overdispersion, use {linearisation}"
            "a random effect for each row, or another family."
        )
    if spec.options.scale_formula is not None and not family.takes_dispersion:
        raise ModelError(
            f"The {family.name} likelihood has no dispersion for scale_formula to model."
            + instead.replace(".", " with scale='estimate'.")
        )


def _check_working(spec: Specification, settings: Settings) -> None:
    family = spec.family
    if family.no_linearisation:
        raise ModelError(family.no_linearisation)
    has_residual = (
        spec.options.correlation or spec.options.scale_formula or settings.known_scale != 1
    )
    if spec.has_thresholds and has_residual:
        raise ModelError(
            "The working model of an ordinal response has no residual of its own, so it takes no "
            "scale, scale_formula or correlation."
        )
    is_free = family.own is not None and not family.extra_is_known
    if is_free and family.own and not family.has_alpha:
        raise ModelError(
            f"A linearisation has no likelihood to estimate the {family.own.name} of the "
            f"{family.name} family from. Give it in family_params, or use method='laplace'."
        )
    if is_free and (settings.known_scale is None or spec.options.scale_formula is not None):
        raise ModelError(
            f"A linearisation cannot tell the {family.name.replace('_', ' ')}'s alpha from a "
            "free scale. Leave out scale and scale_formula, or use method='laplace'."
        )
    if spec.options.scale_formula is not None and settings.known_scale is not None:
        raise ModelError(f"For the {family.name} family, scale_formula needs scale='estimate'.")


def _check_structures(spec: Specification, settings: Settings) -> None:
    """Refuse a structured term with an algorithm that can only update a free covariance."""
    if settings.method == "saem":
        what, instead = "method='saem'", "method='laplace' or 'schall'"
    elif settings.algorithm in FIRST_ORDER:
        what, instead = f"algorithm={settings.algorithm!r}", "algorithm='ai', 'newton' or 'fisher'"
    else:
        return
    for term in spec.terms:
        for (part, *_), bar in zip(term.model.structure.parts, term.grouping.terms, strict=True):
            if not part.is_free:
                raise ModelError(
                    f"{what} has no update for {bar}: its step gives the effects a free "
                    f"covariance, which leaves that structure. Use {instead}."
                )


def _check_residual_is_needed(spec: Specification, known_scale: float | None) -> None:
    if spec.family.name == "gaussian" and known_scale is None and not spec.options.correlation:
        for term in (t for t in spec.terms if has_level_for_each_row(t, spec.n_rows)):
            raise ModelError(
                f"The group {term.name!r} has as many levels as there are rows "
                f"({term.block.n_rows}), so its variance cannot be told from the residual's. "
                "Remove it, give its relmat, or fix the residual variance with fit(scale=...)."
            )
