"""Tests between two models."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glmmx._guards import check_choice
from glmmx._messages import warn
from glmmx._typing import Floats
from glmmx.analysis import coefficients
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.outcome import TestResult
from glmmx.analysis.tests import deviance, term_hypotheses
from glmmx.analysis.tests.same_rows import aligned, check_same_rows
from glmmx.design import FixedBasis
from glmmx.estimation.findings import ridge_of
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.families import ZeroInflated
from glmmx.inference import likelihood_ratio as ratios
from glmmx.inference import restriction
from glmmx.inference.nesting import Nesting, NotNestedError, nest

_FLAT = 1e-9  # range of a predictor that is constant, but for rounding
_WELHAM_THOMPSON = {"welham-thompson-a": False, "welham-thompson-d": True}


def nested(full: Fitted, restricted: Fitted) -> tuple[Nesting, int]:
    """Return how two fits nest and by how many parameters they differ, or refuse."""
    check_same_rows(full, restricted)
    df = full.n_parameters - restricted.n_parameters
    hint = " Call the method on the larger model, and pass the smaller." if df < 0 else ""
    try:
        nesting = _nest(full, restricted)
    except NotNestedError as part:
        raise ModelError(
            f"The models are not nested: the full one does not include {part}.{hint}"
        ) from None
    if not nesting.same_fixed:  # a variance that only one model can estimate counts in both
        larger, smaller = (
            each.count_parameters(each.findings.ridge and ridge_of(each.fit, beyond_fixed=False))
            for each in (full, restricted)
        )
        df = larger - smaller
    if df <= 0:
        raise ModelError(f"The restricted model has no fewer parameters than the full one.{hint}")
    return nesting, df


def _nest(full: Fitted, restricted: Fitted) -> Nesting:
    """A model without extra zeros is on the boundary of one with them."""
    spec = full.spec
    if not isinstance(spec.family, ZeroInflated) or restricted.spec.matrices.zero:
        return nest(full.fit, restricted.fit)
    plain = spec.without_zero_part()
    inner = nest(replace(full.fit, problem=plain.problem), restricted.fit)
    is_constant = (
        np.ptp(full.fit.eta[spec.n_rows :]) < _FLAT and len(spec.of_part("zero").names) == 1
    )
    return Nesting(
        False, True, inner.is_regular and is_constant and len(plain.terms) == len(spec.terms)
    )


def _fixed_effects_only(full: Fitted, restricted: Fitted, purpose: str) -> int:
    df = nested(full, restricted)[1]
    is_alike = full.spec.stacking == restricted.spec.stacking
    if not is_alike or df != len(full.fit.beta) - len(restricted.fit.beta):
        raise ModelError(
            f"{purpose} compares fixed effects, so both models need the same random effects and "
            "variance model, and any zero part in both. To test those, use compare_lr_test."
        )
    return df


def check_same_approximation(fits: Sequence[Fitted]) -> None:
    """Refuse likelihoods that come from different numbers of quadrature points."""
    kinds = {
        each.fit.settings.n_points
        for each in fits
        if each.spec.terms and not each.spec.problem.is_linear
    }
    if len(kinds) > 1:
        raise ModelError(
            "The likelihoods are different approximations. Use one method and n_points."
        )


def by_ml(fits: Sequence[Fitted], purpose: str) -> list[Fitted]:
    """Return the fits by maximum likelihood, and say so if that took a refit."""
    if any(each.fit.settings.reml for each in fits):
        warn(
            f"Refitted by ML, because the REML likelihood is not valid for {purpose}.",
            InferenceWarning,
        )
    return [Fitted(each.spec, ratios.refit(each.fit, reml=False)) for each in fits]


def comparable(full: Fitted, restricted: Fitted) -> tuple[Fitted, Fitted, Nesting, int]:
    """Check two fits for a likelihood ratio, and refit them by ML if that is needed."""
    for each in (full, restricted):
        each.require_maximum("A likelihood-ratio test")
    full, restricted = (replace(each, robust=None) for each in (full, aligned(restricted, full)))
    nesting, df = nested(full, restricted)
    check_same_approximation([full, restricted])
    if not nesting.same_fixed or full.fit.settings.reml != restricted.fit.settings.reml:
        purpose = "a comparison with an ML fit" if nesting.same_fixed else "different fixed effects"
        full, restricted = by_ml([full, restricted], purpose)
    return full, restricted, nesting, df


def lr_test(full: Fitted, restricted: Fitted, method: str | None = None) -> TestResult:
    """Return the likelihood-ratio test; for the bootstrap, only its statistic and chi-square."""
    check_choice("method", method or "chi2", ["chi2", "bootstrap", *_WELHAM_THOMPSON])
    if method in _WELHAM_THOMPSON:
        return _welham_thompson(full, restricted, method)
    was_reml = full.fit.settings.reml or restricted.fit.settings.reml
    full, restricted, nesting, df = comparable(full, restricted)
    statistic, error = ratios.ratio(full.fit, restricted.fit)
    if ratios.is_impossible(statistic, error):
        raise ModelError(
            "The restricted model has the higher likelihood, so the full fit is a local maximum. "
            "Refit it with the restricted estimates as start_params."
        )
    statistic = max(statistic, 0.0)
    basis = "REML" if full.fit.settings.reml else "ML"
    if was_reml and basis == "ML":
        basis = "refitted by ML"
    is_mixture = nesting.on_boundary and nesting.is_regular
    mixture = "; a chi-square mixture, for a variance of zero" if is_mixture else ""
    if full.spec.family.title != restricted.spec.family.title:
        mixture = mixture.replace("a variance of zero", "a family at its limit")
    if not nesting.is_regular and method != "bootstrap":
        idle = "a factor, a correlation, a sign or a power of the full one has no variance"
        if full.spec.stacking != restricted.spec.stacking:
            idle = "the terms of the zero part have no extra zeros"
        warn(
            f"Under the restricted model, {idle} to act on, so the chi-square p-value is only a "
            "guide. Use method='bootstrap', or AIC.",
            InferenceWarning,
        )
    noise = f"; Monte Carlo error {error:.2g}" if error else ""
    return TestResult(
        statistic,
        ratios.chi2_tail(statistic, df, on_boundary=is_mixture),
        df,
        f"Likelihood-ratio test ({basis}{mixture}{noise})",
        monte_carlo_se=error,
        pvalue_chi2=ratios.chi2_tail(statistic, df),
    )


def _welham_thompson(full: Fitted, restricted: Fitted, method: str) -> TestResult:
    name = f"Welham and Thompson's {method[-1].upper()}"
    if not full.spec.problem.is_linear:
        raise ModelError(f"{name} is a REML test, for linear mixed models only.")
    for each in (full, restricted):
        each.require_maximum(name)
    restricted = aligned(restricted, full)
    df = _fixed_effects_only(full, restricted, name)
    statistic = ratios.welham_thompson(
        full.fit, restricted.fit, project_on_full=_WELHAM_THOMPSON[method]
    )
    pvalue = ratios.chi2_tail(statistic, df)
    return TestResult(statistic, pvalue, df, name, pvalue_chi2=pvalue)


def score_test(full: Fitted, restricted: Fitted) -> TestResult:
    """Return the score test of the fixed effects that the full model adds."""
    restricted.require_maximum("The score test")
    restricted = aligned(restricted, full)
    df = _fixed_effects_only(full, restricted, "The score test")
    (restricted,) = by_ml([restricted], "the score test")
    statistic = ratios.score_statistic(full.spec.problem, restricted.fit)
    return TestResult(statistic, ratios.chi2_tail(statistic, df), df, "Score test")


def f_test(full: Fitted, restricted: Fitted, ddf: str | None) -> TestResult:
    """Return the Wald F test that the full model's fixed effects reduce to the restricted one's."""
    restricted = aligned(restricted, full)
    df = _fixed_effects_only(full, restricted, "The F test")
    fixed, small = full.spec.design.fixed, restricted.spec.problem
    shift, what = small.offset - full.spec.problem.offset, "the restriction"
    if (
        df > term_hypotheses.MOST_ROWS
        and not shift.any()
        and restriction.applies(full.reference(ddf))
    ):
        hypothesis = restriction.Restriction(small.design.fixed, fixed, fixed)
        test = coefficients.restriction_test(full, hypothesis, ddf, what)
    else:
        rows = _beyond(fixed, small.design.fixed, df)
        test = coefficients.joint_test(full, rows, ddf, what, rows @ fixed.least_squares(shift))
    return TestResult(
        test.statistic,
        test.pvalue,
        test.df_num,
        f"Wald F test ({full.ddf(ddf)})",
        df_denom=test.df_denom,
    )


def _beyond(fixed: FixedBasis, inner: FixedBasis, count: int) -> Floats:
    """Return the orthonormal functions of Xβ that vanish in a smaller fixed part."""
    if fixed.is_wide and count * fixed.n_rows < fixed.n_columns**2:
        draws = np.random.default_rng(0).standard_normal((fixed.n_columns, count))
        rest = fixed.multiply(draws)  # random, so their residuals span all that inner lacks
        for _ in range(2):
            rest = np.linalg.qr(rest - inner.multiply(inner.least_squares(rest)))[0]
        return fixed.gather(rest).T
    inside = fixed.metric_root @ fixed.least_squares(inner.matrix[:, np.flatnonzero(inner.kept)])
    return np.linalg.qr(inside, mode="complete")[0][:, -count:].T @ fixed.metric_root


def deviance_test(full: Fitted, restricted: Fitted, ddf: str | None) -> TestResult:
    """Return the F test of the fall in deviance."""
    for each in (full, restricted):
        deviance.check_applies(each, ddf)
    restricted = aligned(restricted, full)
    return deviance.f_test(full, restricted, _fixed_effects_only(full, restricted, "The F test"))
