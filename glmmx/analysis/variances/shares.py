"""Shares of the variance: intraclass correlation, R² and heritability.

A generalised model's variances are those of its latent scale (Nakagawa, Johnson and Schielzeth
2017). Those that differ between rows are averaged over the records.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import check_choice
from glmmx._typing import Bools, Floats
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances.components import Components
from glmmx.analysis.variances.genetics import genetic_member, residual_traits
from glmmx.covariance import Covariances
from glmmx.exceptions import ModelError
from glmmx.families.cumulative import Cumulative
from glmmx.families.given import GivenLink
from glmmx.specification import Specification, Term

Average = Callable[[Any], float]


def _by_trait(
    spec: Specification, share: Callable[[Average], Any], *, genetic: bool = False
) -> Any:
    """Return a share over all records; or, as traits have units of their own, one for each.

    A ``genetic`` share also takes the long form's traits. It leaves out the records with an unknown
    level, which would dilute that group's variance.
    """
    spec.require_one_predictor("A share of the variance", "See varcomp and varcomp_function.")
    family, link = spec.family, spec.family.link
    is_unknown = isinstance(link, GivenLink) or (link.keeps_below_one and not family.has_density)
    if is_unknown or not family.mean_is_link:
        under = f"Under the link {link.name!r}, the" if is_unknown else "The"
        raise ModelError(
            f"{under} {family.name} family has no latent residual variance to take shares of. "
            "See varcomp and varcomp_function."
        )
    found = residual_traits(spec) if spec.traits or genetic else None
    codes, labels = found or (np.zeros(spec.design.n_rows, dtype=np.intp), pd.Index([0]))
    known = np.ones(len(codes), dtype=bool)
    if genetic and spec.options.keep_unknown:
        known = np.all([each for term in spec.terms for each in term.has_level.values()], axis=0)

    def among(rows: Bools) -> Average:
        return lambda values: spec.records.average(values * rows) / spec.records.average(1.0 * rows)

    shares = [share(among(known & (codes == k))) for k in range(len(labels))]
    if found is None:
        return shares[0]
    return (pd.Series if isinstance(shares[0], float) else pd.DataFrame)(shares, labels)


def _in_base_population(
    term: Term, matrix: Floats, scales: Floats | None, run: slice = slice(None)
) -> Floats:
    """Return each row's variance from some of a term's effects, were no individual inbred."""
    block, values = term.block, np.zeros_like(term.grouping.values)
    values[:, run] = term.grouping.values[:, run]
    block = replace(block, values=term.basis.T @ values.T, relationship=None)
    return block.usual_row_variances(matrix, term.kinship) * (1.0 if scales is None else scales**2)


def _variances(
    fitted: Fitted, parameters: Floats, average: Average, *, base: bool = False
) -> Floats:
    """Return the variance of each term, and last of the residual.

    In the ``base`` population, every level's relationship with itself is one.
    """
    problem, model = fitted.spec.problem, fitted.spec.design.covariance
    theta, extra = np.split(parameters, [model.n_params])
    covariances, link = Covariances(model, theta), problem.family.link
    given = problem.given(covariances, extra).single
    terms = problem.design.row_variances(covariances)
    for k, term in enumerate(fitted.spec.terms):
        if base and term.related is not None and (term.block.rows is None or fitted.spec.recipe):
            terms[k] = _in_base_population(term, covariances.matrices[k], covariances.row_scales[k])
    if isinstance(link, Cumulative) and problem.family.has_alpha:
        centre = link.predictor(np.full(1, average(problem.y)))
        residual = link.latent_variance + average(problem.family.latent_variance(given, centre))
    elif isinstance(link, Cumulative) and problem.family.is_discrete:
        residual = link.latent_variance * average(given.dispersion)
    else:
        centre = link.predictor(np.full(1, average(problem.y)))
        residual = average(problem.family.variance(given, centre)) / link.slope(centre)[0] ** 2
        residual = np.log1p(residual) if link.name == "log" else residual
    if np.isnan(residual) and problem.family.name == "student_t":
        raise ModelError("With df of 2 or less, the residuals have no variance to take shares of.")
    return np.array([*map(average, terms), residual])


def icc(fitted: Fitted, group: str | None) -> Any:
    """Return the share of one group, or of all, in the variance that the fixed effects leave."""
    names = fitted.spec.groups
    if group is not None:
        check_choice("group", group, names)

    def over(average: Average) -> float:
        def share(parameters: Floats) -> Floats:
            variances = _variances(fitted, parameters, average)
            own = variances[:-1].sum() if group is None else variances[names.index(group)]
            return np.array([own / variances.sum()])

        return float(Components(fitted).identified(share, "The intraclass correlation")[0])

    return _by_trait(fitted.spec, over)


def r2(fitted: Fitted) -> Any:
    """Return the shares of the fixed effects, and of fixed and random effects together."""
    records, part = fitted.spec.records, fitted.spec.design.fixed.multiply(fitted.fit.beta)
    count = records.count / max(len(fitted.spec.traits), 1)

    def over(average: Average) -> pd.Series:
        fixed = average((part - average(part)) ** 2) / (1 - 1 / count)

        def shares(parameters: Floats) -> Floats:
            variances = _variances(fitted, parameters, average)
            total = fixed + variances.sum()
            return np.array([fixed / total, 1 - variances[-1] / total])

        return pd.Series(
            Components(fitted).identified(shares, "An R²"), ["marginal", "conditional"]
        )

    return _by_trait(fitted.spec, over)


def heritability(fitted: Fitted, group: str | None) -> Any:
    """Return a related group's share of the variance in the base population, with its error."""
    spec, components = fitted.spec, Components(fitted)
    (term, member), model = genetic_member(spec, group), spec.design.covariance
    k = spec.groups.index(term.name)

    def over(average: Average) -> pd.Series:
        def share(parameters: Floats) -> Floats:
            variances = _variances(fitted, parameters, average, base=True)
            if len(term.members) == 1:
                return variances[[k]] / variances.sum()
            at = Covariances(model, parameters[: model.n_params])
            own = _in_base_population(term, at.matrices[k], at.row_scales[k], member.run)
            return np.array([average(own) / variances.sum()])

        se = float(np.sqrt(components.covariance_of(share)[0, 0])) or np.nan
        if fitted.findings.no_residual and len(term.members) == len(spec.terms) == 1:
            se = np.nan  # the heritability is at its boundary of one
        return pd.Series(
            {"estimate": components.identified(share, "The heritability")[0], "se": se}
        )

    return _by_trait(spec, over, genetic=True)
