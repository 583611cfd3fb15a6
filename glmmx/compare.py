"""Tables across methods and across models."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from glmmx._guards import check_choice
from glmmx._messages import warn
from glmmx.analysis import criteria
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.fitting import fit_model
from glmmx.analysis.notes import notes
from glmmx.analysis.tests import model_tables
from glmmx.analysis.variances import one_vector
from glmmx.estimation import computing
from glmmx.exceptions import ModelError
from glmmx.inference.wald import check_alpha
from glmmx.model import GLMM, GLMMResults
from glmmx.reporting.side_by_side import Style, side_by_side
from glmmx.results.base import fitted_of
from glmmx.specification import resolve_settings

Several = GLMMResults | Sequence[GLMMResults] | Mapping[str, GLMMResults]

_CONDITIONAL_TO_MARGINAL = ("schall", "marginal", "gar", "mql", "laplace", "agq")
_ONLY_FOR = {"n_points": "agq", "n_chains": "saem", "schedule": "saem"}


@computing()
def compare_methods(
    model: GLMM, methods: Sequence[str] | None = None, **options: Any
) -> pd.DataFrame:
    """Fit one model by every method that applies, and set the estimates side by side.

    Parameters
    ----------
    model : GLMM
    methods : sequence of str, optional
        By default the four linearisations, Laplace and quadrature, less those that do not apply.
    **options
        Other arguments of `GLMM.fit`, such as ``reml``. One that belongs to a single method, such
        as ``n_points``, goes to that method alone.

    Returns
    -------
    DataFrame
        A column for each method; rows for the fixed effects, the variance components and ``llf``.
        A fit that does not converge gives a warning and a column of NaN. ``attrs["refused"]`` holds
        the reason for each method that is left out.

    Examples
    --------
    >>> cbpp = glmmx.datasets.load("cbpp")
    >>> formula = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
    >>> model = glmmx.glmm(formula, cbpp, family="binomial")
    >>> glmmx.compare_methods(model, ["laplace", "schall"]).loc["Intercept"].round(2).to_dict()
    {'laplace': -1.4, 'schall': -1.36}
    """
    if not isinstance(model, GLMM):
        raise ModelError("compare_methods takes a model, as glmmx.glmm returns it.")
    accepted = inspect.signature(resolve_settings).parameters.keys() - {"spec", "method"}
    for name in options:
        check_choice("option of compare_methods", name, sorted(accepted))
    spec, columns, refused = model._spec, {}, {}
    for method in [methods] if isinstance(methods, str) else methods or _CONDITIONAL_TO_MARGINAL:
        key = str(method).lower()
        own = {name: value for name, value in options.items() if _ONLY_FOR.get(name, key) == key}
        try:
            settings = resolve_settings(spec, method=method, **own)
            fitted = fit_model(spec, settings)
        except ModelError as error:
            if methods:
                raise
            refused[method] = str(error)
            continue
        for message, category in notes(fitted):
            warn(f"{method}: {message}", category)
        last = {"llf": fitted.fit.loglike}
        last |= {"llf_se": criteria.loglike_error(fitted)} if fitted.fit.probes else {}
        column = pd.concat([one_vector.estimates(fitted), pd.Series(last)])
        columns[method] = pd.Series(np.nan, column.index) if fitted.fit.trouble else column
    if not columns:
        raise ModelError(f"No method applies. {' '.join(dict.fromkeys(refused.values()))}")
    table = pd.DataFrame(columns)
    table.attrs["refused"] = refused
    return table


@computing()
def compare_models(*results: Several, rank: str | None = None) -> pd.DataFrame:
    """Compare fits of the same rows, by likelihood ratio or by an information criterion.

    Parameters
    ----------
    *results : GLMMResults
        Several fits, or one list of them, or one dict of them by name. REML fits with different
        fixed effects are refitted by ML, which a warning or the ranking's note says.
    rank : {"aic", "aicc", "bic"}, optional
        Rank the models by this criterion in place of testing them. They need not be nested.

    Returns
    -------
    DataFrame
        A row for each model, the smallest first: ``n_params llf aic bic statistic df pvalue``. Each
        test is against the row above, and is NaN, with a warning, if the two are not nested.
        With ``rank``, the best comes first: ``n_params llf aic aicc bic delta weight``.
        With a fit by the iterative solver, ``llf_se`` holds the Monte Carlo errors.

    Examples
    --------
    >>> sleep = glmmx.datasets.load("sleepstudy")
    >>> level = glmmx.glmm("Reaction ~ Days + (1 | Subject)", sleep).fit()
    >>> slope = glmmx.glmm("Reaction ~ Days + (0 + Days | Subject)", sleep).fit()
    >>> table = glmmx.compare_models({"level": level, "slope": slope}, rank="aicc")
    >>> table["delta"].round(1).to_dict()
    {'slope': 0.0, 'level': 19.9}
    """
    named = _named(results, by_formula=True)
    return model_tables.table(named) if rank is None else model_tables.ranking(named, rank)


@computing()
def summary_col(
    *results: Several,
    stars: bool = False,
    intervals: bool = False,
    exponentiate: bool = False,
    digits: int = 3,
    alpha: float = 0.05,
) -> Summary:
    """Set fits side by side for a paper, with their variances, groups, N and criteria.

    Parameters
    ----------
    *results : GLMMResults
        Several fits, or one list of them, or one dict of them by the heading of their column.
    stars : bool
        Mark p-values below 0.05, 0.01 and 0.001.
    intervals : bool
        Give confidence intervals in place of standard errors.
    exponentiate : bool
        Give odds ratios or rate ratios, as in `GLMMResults.coef_table`.
    digits : int
        Significant digits.
    alpha : float
        The intervals have the level 1 − alpha.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        With ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``. A note says if the
        criteria cannot be compared.

    Examples
    --------
    >>> sleep = glmmx.datasets.load("sleepstudy")
    >>> level = glmmx.glmm("Reaction ~ Days + (1 | Subject)", sleep).fit()
    >>> slope = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
    >>> latex = glmmx.summary_col(level, slope, stars=True).as_latex()
    """
    check_choice("digits", digits, range(1, 16))
    style = Style(bool(stars), bool(intervals), bool(exponentiate), digits, check_alpha(alpha))
    return side_by_side(_named(results, by_formula=False), style)


def _named(results: tuple[Any, ...], *, by_formula: bool) -> dict[str, Fitted]:
    is_one = len(results) == 1 and isinstance(results[0], Mapping | Sequence)
    given = results[0] if is_one else results
    if not len(given):
        raise ModelError("Give at least one fit.")
    if isinstance(given, Mapping):
        return {name: fitted_of(each) for name, each in given.items()}
    fits = [fitted_of(each) for each in given]
    names = [each.spec.formula for each in fits]
    if not by_formula or None in names or len(set(names)) < len(names):
        names = [f"model {k}" for k in range(1, len(fits) + 1)]
    return dict(zip(map(str, names), fits, strict=True))
