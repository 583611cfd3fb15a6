"""Shares of the variance: intraclass correlation, R² and heritability.

A generalised model's variances are those of its latent scale (Nakagawa, Johnson and Schielzeth
2017). Those that differ between rows are averaged over the records.
"""

import numpy as np
import pandas as pd

from glmmx._guards import check_choice
from glmmx._typing import Floats
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances.components import Components
from glmmx.covariance import Covariances
from glmmx.exceptions import ModelError
from glmmx.families.cumulative import Cumulative


def _variances(fitted: Fitted, parameters: Floats, *, base: bool = False) -> Floats:
    """Return the variance of each term, and last of the residual.

    In the ``base`` population, every level's relationship with itself is one.
    """
    problem, model = fitted.spec.problem, fitted.spec.design.covariance
    theta, extra = np.split(parameters, [model.n_params])
    covariances, link = Covariances(model, theta), problem.family.link
    given, average = problem.given(covariances, extra).single, problem.records.average
    terms = problem.design.row_variances(covariances)
    for k, block in enumerate(problem.design.terms):
        if base and block.relationship is not None and block.rows is None:
            terms[k] = terms[k] / block.relationship.diagonal[block.levels]
    if isinstance(link, Cumulative):
        residual = link.latent_variance * average(given.dispersion)
    else:
        centre = link.predictor(np.full(1, average(problem.y)))
        residual = average(problem.family.variance(given, centre)) / link.slope(centre)[0] ** 2
        residual = np.log1p(residual) if link.name == "log" else residual
    return np.array([*map(average, terms), residual])


def icc(fitted: Fitted, group: str | None) -> float:
    """Return the share of one group, or of all, in the variance that the fixed effects leave."""
    names = fitted.spec.groups
    if group is not None:
        check_choice("group", group, names)

    def share(parameters: Floats) -> Floats:
        variances = _variances(fitted, parameters)
        own = variances[:-1].sum() if group is None else variances[names.index(group)]
        return np.array([own / variances.sum()])

    return float(Components(fitted).identified(share, "The intraclass correlation")[0])


def r2(fitted: Fitted) -> pd.Series:
    """Return the shares of the fixed effects, and of fixed and random effects together."""
    records, part = fitted.spec.records, fitted.spec.design.fixed.multiply(fitted.fit.beta)
    fixed = records.average((part - records.average(part)) ** 2) / (1 - 1 / records.count)

    def shares(parameters: Floats) -> Floats:
        variances = _variances(fitted, parameters)
        total = fixed + variances.sum()
        return np.array([fixed / total, 1 - variances[-1] / total])

    return pd.Series(Components(fitted).identified(shares, "An R²"), ["marginal", "conditional"])


def heritability(fitted: Fitted, group: str | None) -> pd.Series:
    """Return a related group's share of the variance in the base population, with its error."""
    spec, components = fitted.spec, Components(fitted)
    names = spec.groups
    related = [term.name for term in spec.terms if term.related is not None]
    if not names:
        raise ModelError("A model without random terms has no heritability.")
    if group is None and len(related) != 1:
        raise ModelError(
            f"Name the genetic group, one of {names}. For a sire model, use "
            "varcomp_function(lambda v: 4 * v['sire'] / (v['sire'] + v['Residual']))."
        )
    check_choice("group", group := group or related[0], names)

    def share(parameters: Floats) -> Floats:
        variances = _variances(fitted, parameters, base=True)
        return variances[[names.index(group)]] / variances.sum()

    se = float(np.sqrt(components.covariance_of(share)[0, 0])) or np.nan
    se = np.nan if fitted.findings.no_residual and len(names) == 1 else se  # it is one
    return pd.Series({"estimate": components.identified(share, "The heritability")[0], "se": se})
