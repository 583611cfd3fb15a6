"""Everything that a user must be told about a fit, as warnings and as lines of the summary."""

from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from glmmx._messages import first_few, warn
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances.components import Components
from glmmx.estimation.likelihood.laplace_error import LaplaceError
from glmmx.estimation.likelihood.quadrature import quadrature_applies
from glmmx.estimation.linear.algorithms import DIRECT
from glmmx.estimation.solvers import PROMISED_SHARE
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
        message = f"The fit did not converge: {trouble}. Do not use its estimates."
        if any(term.model.has_power for term in fitted.spec.terms):
            message += (
                " A power has no finite estimate if the residual variance hardly differs between "
                "rows, or if the term's is zero in some: use re_scale then."
            )
        yield message, ConvergenceWarning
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
    if fitted.findings.ridge is None:
        return
    components = Components(fitted)
    absorbed = {fitted.spec.terms[k].name for k in fitted.findings.confounded}
    if not absorbed.issuperset(each.group for each in components.open):
        names = first_few([each.label for each in components.open], 12)
        yield (
            f"The design cannot tell some variance components apart, and does not identify "
            f"{names}. They are NaN, and AIC counts {fitted.findings.ridge.dimension} fewer. "
            f"{_what_holds(fitted)} {_likely_cause(fitted)}"
        )


def _likely_cause(fitted: Fitted) -> str:
    spec = fitted.spec
    if spec.traits:
        return (
            "Look for traits that are never on one record or in one group, or for a group with a "
            "single record in each level and no relmat."
        )
    if any(shape and shape.keyword == "fa" for t in spec.terms for shape in t.grouping.shapes):
        return (
            "Look for too many factors (d factors need (p − d)² ≥ p + d, for p effects), or for a "
            "single row in each cell. The specific variances are then the residual's: use rr."
        )
    if spec.options.correlation is not None:
        return (
            "Look for times that never occur together in a series, for a lag or a time with too "
            "few rows, or for a random term or a scale_formula that the structure already covers."
        )
    for term in spec.terms:
        rows = np.bincount(term.block.levels).max() // spec.stacking.count
        if term.related is None and 1 < rows <= len(term.effects):
            return (
                f"No level of {term.name!r} has more rows than effects. For a free covariance "
                "between visits, drop the term and pass "
                f"correlation=glmmx.Unstructured(visit, groups={term.name!r})."
            )
    return (
        "Look for a slope with too few values in each group, or with only one; for an effect for "
        "each row; or for groups that coincide."
    )


def _what_holds(fitted: Fitted) -> str:
    ridge, scale = fitted.findings.ridge, fitted.spec.design.covariance.scale
    assert ridge is not None
    if fitted.fit.settings.known_scale and ridge.moves(np.eye(len(ridge.theta))[[scale]])[0]:
        return "With single binary or ordinal records, the fixed effects change in size with them."
    if fitted.arbitrary(fitted.spec.coefficient_rows).any():
        return "Some fixed effects depend on them, and have no standard error."
    if not {each.group for each in Components(fitted).open} & {*fitted.spec.groups}:
        return "The tests of the fixed effects hold, and so do any predicted effects."
    return "The tests of the fixed effects hold, but the predicted effects are arbitrary."


def _separation(fitted: Fitted) -> Iterator[str]:
    if terms := _separating_terms(fitted):
        yield (
            f"Separation by {', '.join(map(repr, terms))}: some rows are "
            "fitted perfectly, so the coefficients involved are infinite in theory and have no "
            "standard error. Merge or drop those levels, or use a likelihood-ratio test."
        )
    has_zeros = fitted.spec.matrices.zero and not fitted.findings.no_zero_part
    if has_zeros and (terms := _separating_terms(fitted.of_part("zero"))):
        kind = "a zero" if fitted.spec.options.hurdle else "an extra zero"
        yield (
            f"Separation in the zero part, by {', '.join(map(repr, terms))}: in some rows the "
            f"probability of {kind} is 0 or 1, so the coefficients involved are infinite in theory "
            "and have no standard error. Merge those levels, leave the term out of the zero part, "
            "or use a likelihood-ratio test."
        )
    for k in fitted.findings.unanimous:
        spec, term = fitted.spec, fitted.spec.terms[k]
        what = "only zeros or none" if term.grouping.is_zero else "only successes or only failures"
        if spec.family.conditional.least_mean and not term.grouping.is_zero:
            what = "no count above one"
        what = "only one category" if fitted.spec.stacking.logits else what
        yield (
            f"Every level of {term.name!r} has {what}, so "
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
    for each in fitted.laplace_errors:
        yield _laplace_error(fitted, each)
    error = None if fitted.fit.trouble else fitted.fit.probe_error
    if error and error.largest_share > PROMISED_SHARE:
        yield (
            f"The iterative solver's Monte Carlo error is {error.largest_share:.0%} of a standard "
            "error, and no more probes can be afforded. See monte_carlo_se."
        )
    if findings.strain > 1:
        yield (
            "GAR holds for small random variances, up to about 1 on the link scale, and here they "
            f"reach {findings.strain:.3g}. Use method='laplace' or 'schall'."
        )


def _laplace_error(fitted: Fitted, error: LaplaceError) -> str:
    name = fitted.spec.terms[error.term].name
    remedy = "method='agq'" if quadrature_applies(fitted.spec.design) else "method='saem'"
    if fitted.spec.stacking.count > 1 and "saem" in remedy:
        remedy = "bootstrap() to measure the bias"
    size = "with so few binary or ordinal records a level, it misjudges the variance"
    if np.isfinite(error.exact):
        size = (
            f"it gives a variance of {error.laplace:.3g} on the link scale, where quadrature gives "
            f"about {error.exact:.3g}"
        )
    return (
        f"Laplace's approximation is far off for {name!r}, whose levels hold little information: "
        f"{size}. The fixed effects are affected too. Use {remedy}."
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
    for (k, j), limits in findings.boundaries.items():
        yield from (
            f"{spec.terms[k].grouping.terms[j]} {m}" for m in dict.fromkeys(limits.values())
        )
    for j, empty in findings.empty_strata.items():
        each = spec.design.covariance.heterogeneities[j]
        labels = Components(fitted).describe(each, empty)
        owner = "the residual" if each.residual else repr(spec.owner(each))
        listed = first_few(labels, 5, str, "; ")
        what = "alpha" if each.residual and spec.family.has_alpha else f"the variance of {owner}"
        yield f"{what} is zero for {listed}"
    if findings.no_residual:
        yield "the residual variance is zero"
    for limits, section in zip(findings.limits, spec.sections, strict=False):
        where = f"for {section}, " if section else ""
        yield from (where + message for message in dict.fromkeys(limits.values()))
    if findings.of_family:
        yield findings.of_family
    if findings.no_zero_part:
        yield (
            f"there are no extra zeros, so this is the {spec.family.name} model, and the "
            "coefficients of the zero part mean nothing"
        )


def _separating_terms(fitted: Fitted) -> list[str]:
    spec = fitted.spec
    if not fitted.findings.separated.size:
        return []
    columns = spec.shown[fitted.unbounded(spec.coefficient_rows)]
    terms = [
        spec.label(name)
        for name, own in spec.fixed_terms.items()
        if np.any((own.start <= columns) & (columns < own.stop))
    ]
    return [name for name in terms if name != "Intercept"] or terms
