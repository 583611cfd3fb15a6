"""Everything that a user must be told about a fit, as warnings and as lines of the summary."""

from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from glmmx._messages import first_few, warn
from glmmx.analysis.components import Components
from glmmx.analysis.fitted import Fitted
from glmmx.estimation.algorithms import DIRECT
from glmmx.exceptions import (
    ApproximationWarning,
    RankWarning,
    SeparationWarning,
    SingularFitWarning,
)

Note = tuple[str, type[Warning]]


def warn_about(fitted: Fitted) -> None:
    """Raise a warning for each note."""
    for message, category in notes(fitted):
        warn(message, category)


def notes(fitted: Fitted) -> Iterator[Note]:
    """Yield each message with its class of warning."""
    if trouble := fitted.fit.trouble:
        yield f"The fit did not converge: {trouble}. Do not use its estimates.", ConvergenceWarning
    for messages, category in (
        (map("Singular fit: {}.".format, _boundaries(fitted)), SingularFitWarning),
        (_truncated(fitted), SingularFitWarning),
        (_unidentified(fitted), RankWarning),
        (_separation(fitted), SeparationWarning),
        (_strained(fitted), ApproximationWarning),
    ):
        yield from ((message, category) for message in messages)


def _truncated(fitted: Fitted) -> Iterator[str]:
    fit = fitted.fit
    if fit.settings.algorithm not in DIRECT:
        return
    name, remedy = fit.settings.algorithm.upper(), "The estimates are then no longer unbiased."
    if fit.history[-1].kind == "boundary":
        unbiased = Components(fitted).at(fit.history[-2].x)
        negative = [c for c in unbiased if c.kind == "variance" and c.value < 0]
        for each in negative:
            yield (
                f"The {name} estimate of {each.label!r} is negative ({each.value:.4g}), and was "
                f"moved to the boundary. {remedy}"
            )
        if not negative:
            yield (
                f"The {name} estimate of a correlation is beyond ±1, and was moved to the "
                f"boundary. {remedy}"
            )
    elif fitted.findings.ranks:  # within a linearisation, whose history has no inner steps
        yield f"The {name} estimate was out of range, and was moved to the boundary. {remedy}"


def _unidentified(fitted: Fitted) -> Iterator[str]:
    for k in fitted.findings.confounded:
        yield (
            f"The fixed effects already fit an effect of {fitted.spec.terms[k].name!r} for every "
            "level, so its variance cannot be estimated. Remove it from one of the two parts."
        )
    # The slopes that take a stratum's variance to zero are infinite, which has its own note.
    if fitted.findings.unidentified and not fitted.findings.empty_strata:
        yield (
            "The design cannot tell some variance components apart, so their values are arbitrary. "
            "Look for groups that coincide, or slopes that do not vary within their group."
        )


def _separation(fitted: Fitted) -> Iterator[str]:
    if fitted.findings.separated.size:
        yield (
            f"Separation by {', '.join(map(repr, _separating_terms(fitted)))}: some rows are "
            "fitted perfectly, so the coefficients involved are infinite in theory and have no "
            "standard error. Merge or drop those levels, or use a likelihood-ratio test."
        )
    for k in fitted.findings.unanimous:
        yield (
            f"Every level of {fitted.spec.terms[k].name!r} has only successes or only failures, so "
            "its variance is infinite in theory and the estimate means nothing."
        )


def _strained(fitted: Fitted) -> Iterator[str]:
    findings = fitted.findings
    if findings.n_at_edge:
        yield (
            f"The fitted mean of {findings.n_at_edge} rows is at the end of its range under the "
            f"{fitted.spec.family.link.name} link, or beyond it, where the approximation and the "
            "standard errors do not hold. Consider a link that keeps the mean in range."
        )
    if findings.strain > 1:
        yield (
            "GAR holds for small random variances, up to about 1 on the link scale, and here they "
            f"reach {findings.strain:.3g}. Use method='laplace' or 'schall'."
        )


def _boundaries(fitted: Fitted) -> Iterator[str]:
    spec, findings = fitted.spec, fitted.findings
    for (k, j), rank in findings.ranks.items():
        term = spec.terms[k]
        run, bar = term.model.structure.runs[j], term.grouping.terms[j]
        effects = term.effects[run]
        if not rank:
            which = f"{effects[0]!r} in " if len(effects) == 1 and len(term.effects) > 1 else ""
            yield f"the variance of {which}{bar} is zero"
        elif len(effects) == 2:
            yield f"the effects of {bar} have a correlation of ±1"
        else:
            yield f"the {len(effects)} effects of {bar} have a covariance of rank {rank}"
    for j, empty in findings.empty_strata.items():
        each = spec.design.covariance.heterogeneities[j]
        labels = Components(fitted).describe(each, empty)
        owner = "the residual" if each.residual else repr(spec.owner(each))
        listed = first_few(labels, 5, str, "; ")
        yield f"the variance of {owner} is zero for {listed}"
    if findings.no_residual:
        yield "the residual variance is zero"
    model = spec.design.covariance
    limit = model.correlation and model.correlation.limit(fitted.fit.theta[model.rho][0])
    if limit == 0:
        yield (
            "rho is zero, and these lags cannot have a negative correlation; for that, use AR1 "
            "with times that count in steps of one"
        )
    elif limit:
        yield f"rho is {limit}, so the residuals of a series are one effect"
    if findings.no_extra:
        yield "alpha is zero, so this is the Poisson model"


def _separating_terms(fitted: Fitted) -> list[str]:
    spec = fitted.spec
    columns = spec.shown[fitted.unbounded(spec.coefficient_rows)]
    terms = [
        name
        for name, own in spec.matrices.fixed.terms.items()
        if np.any((own.start <= columns) & (columns < own.stop))
    ]
    return [name for name in terms if name != "Intercept"] or terms
