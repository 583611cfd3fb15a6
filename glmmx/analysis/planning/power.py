"""Power by simulation: the share of simulated studies in which a test is significant."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.proportion import proportion_confint

from glmmx._guards import check_choice
from glmmx._messages import quietly, warn
from glmmx._typing import Floats
from glmmx.analysis import coefficients
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.fitting import fit_model
from glmmx.analysis.resampling import responses
from glmmx.analysis.saving import Parcel
from glmmx.analysis.tests import term_hypotheses
from glmmx.estimation import Settings
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.inference.likelihood_ratio import converged
from glmmx.linalg.indexing import as_dense
from glmmx.postestimation.parallel import run_all
from glmmx.specification import Specification

Test = Callable[[Fitted], Mapping[str, float]]  # p-values by name
Outcome = tuple[Mapping[str, float], bool] | str  # with whether the fit is singular; or why none


@dataclass(frozen=True)
class Wald:
    """Wald tests of terms, under type III, or of single coefficients."""

    names: Sequence[str] | None
    ddf: str | None

    def prepared(self, spec: Specification) -> Test:
        """State the hypotheses, which hold for every response on a design."""
        spec = spec.of_part("both")
        terms = term_hypotheses.hypotheses(spec, 3, as_rows=True)
        if not (names := list(terms) if self.names is None else list(self.names)):
            raise ModelError("The model has no term to test. Name a coefficient as the test.")
        for name in names:
            check_choice("term or coefficient to test", name, dict.fromkeys([*terms, *spec.names]))
        rows = {
            n: terms[n] if n in terms else spec.coefficient_rows[[spec.names.index(n)]]
            for n in names
        }

        def test(fitted: Fitted) -> dict[str, float]:
            if fitted.spec.design is not spec.design:
                raise ModelError(
                    "Other coefficients are estimable than planned, for want of counts."
                )
            found = (
                coefficients.joint_test(fitted, as_dense(each), self.ddf, "")
                for each in rows.values()
            )
            return {name: each.pvalue for name, each in zip(rows, found, strict=True)}

        return test


@dataclass(frozen=True)
class Own:
    """The user's function of a result."""

    function: Callable[[Any], Any]
    wrap: Callable[[Fitted], Any]

    def prepared(self, spec: Specification) -> Test:
        """Return the function with its p-values named."""

        def test(fitted: Fitted) -> dict[str, float]:
            found = self.function(self.wrap(fitted))
            found = (
                found["pvalue"]
                if isinstance(found, pd.DataFrame)
                else getattr(found, "pvalue", found)
            )
            if not isinstance(found, Mapping | pd.Series):
                values = np.ravel(found)
                found = {"test": values[0]} if len(values) == 1 else dict(enumerate(values))
            if any(isinstance(p, bool | np.bool_) or p < 0 or p > 1 for _, p in found.items()):
                raise TypeError(f"The test must return p-values, not {dict(found)!r:.80}.")
            return {name: float(value) for name, value in found.items()}

        return test


def simulated_power(
    spec: Specification,
    settings: Settings,
    draws: Floats,
    test: Wald | Own,
    alpha: float,
    **running: Any,
) -> pd.DataFrame:
    """Fit and test each row of the draws. A study without a p-value counts as not significant."""
    test.prepared(spec)  # refuses here, and not in each worker
    outcomes = run_all(partial(_prepare, Parcel(spec), settings, test), list(draws), **running)
    done = [each for each in outcomes if not isinstance(each, str)]
    reasons = pd.Series([each for each in outcomes if isinstance(each, str)], dtype=object)
    if not done:
        raise ModelError(f"All {len(draws)} simulated studies failed: {reasons.mode().iloc[0]}")
    pvalues, count = pd.DataFrame([each for each, _ in done]), len(draws)
    hits, n_failed = (pvalues < alpha).sum(), count - pvalues.count()
    if n_failed.any():
        reason = reasons.mode().iloc[0] if len(reasons) else "The test had no p-value."
        warn(
            f"{n_failed.max()} of {count} simulated studies failed, and count as not significant. "
            f"The commonest reason: {reason}",
            InferenceWarning,
        )
    lower, upper = proportion_confint(hits.to_numpy(), count, method="beta")
    columns = {"power": hits / count, "lower": lower, "upper": upper, "n_failed": n_failed}
    singular = sum(is_singular for _, is_singular in done)
    return pd.DataFrame(
        {**columns, "n_singular": singular, "nobs": spec.records.count}
    ).rename_axis("test")


def _prepare(parcel: Parcel, settings: Settings, test: Wald | Own) -> Callable[[Floats], Outcome]:
    spec = parcel.open()
    pvalues = test.prepared(spec)

    def job(y: Floats) -> Outcome:
        try:
            fitted = fit_model(responses.with_response(spec, y), settings)
            converged(fitted.fit)
            with quietly():
                return pvalues(fitted), fitted.findings.singular
        except (ValueError, ArithmeticError) as error:
            return str(error) or type(error).__name__

    return job
