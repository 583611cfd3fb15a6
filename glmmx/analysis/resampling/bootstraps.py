"""The parametric bootstrap: of any statistic, of intervals, and of the likelihood ratio."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import check_choice
from glmmx._messages import warn
from glmmx._typing import Floats
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.fitting import settled
from glmmx.analysis.outcome import TestResult
from glmmx.analysis.resampling import responses
from glmmx.analysis.saving import Parcel
from glmmx.analysis.tests import comparison
from glmmx.analysis.variances import one_vector
from glmmx.analysis.variances.components import Components
from glmmx.estimation import computing, estimate
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.inference.likelihood_ratio import converged, is_impossible, ratio
from glmmx.inference.wald import check_alpha
from glmmx.postestimation.parallel import check_count, root_seed, run_all, stream
from glmmx.postestimation.simulation import Simulator, refit_near

Statistic = Callable[[Fitted], Any]
Job = Callable[[int], Floats | str]  # a replicate's values, or why it failed

_SLACK = 2e-3  # in a replicate's likelihood ratio, that two converged fits may leave
_TIE = 1e-6  # likelihood ratios this close count as equal, as many are zero


@dataclass(frozen=True)
class Plan:
    """How many replicates to run, and how."""

    n: int = 1000
    seed: Any = None
    n_jobs: int | None = None
    progress: bool = True

    @classmethod
    def of(cls, method: str | None, options: Mapping[str, Any]) -> "Plan | None":
        """Return the plan if the method is the bootstrap; refuse its options otherwise."""
        for name in options:
            check_choice("option", name, [each.name for each in fields(cls)])
            if method != "bootstrap":
                raise ModelError(f"{name} applies to method='bootstrap' only.")
        return cls(**options) if method == "bootstrap" else None


class Bootstrap:
    """The replicates of a parametric bootstrap, as `GLMMResults.bootstrap` returns them.

    Attributes
    ----------
    estimate : Series
        The statistic of the original fit.
    samples : DataFrame
        A row for each replicate that succeeded, indexed by its number.
    failures : Series
        The reason for each one that failed.
    seed : int
        Repeats the run. Replicate k fits column k of ``simulate(n, seed)``.
    """

    def __init__(self, estimate: pd.Series, outcomes: list[Floats | str], seed: int) -> None:
        failed = {k: each for k, each in enumerate(outcomes) if isinstance(each, str)}
        good = pd.Index([k for k in range(len(outcomes)) if k not in failed], dtype=int)
        values = np.reshape([outcomes[k] for k in good], (len(good), len(estimate)))
        self.estimate, self.seed = estimate, seed
        self.samples = pd.DataFrame(values, good.rename("replicate"), estimate.index)
        self.failures = pd.Series(failed, dtype=object).rename_axis("replicate")

    @property
    def n_failed(self) -> int:
        """The number of replicates that failed."""
        return len(self.failures)

    @computing()
    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Return bootstrap confidence intervals.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 − alpha.
        method : {"percentile", "basic"}
            The quantiles of the replicates, or their reflection about the estimate.

        Returns
        -------
        DataFrame
            The limits are the columns 0 and 1.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> boot = result.bootstrap(n=20, seed=1, progress=False)
        >>> boot.conf_int().shape
        (6, 2)
        """
        check_choice("method", method, ("percentile", "basic"))
        levels = [check_alpha(alpha) / 2, 1 - alpha / 2]
        limits = self.samples.quantile(levels)  # NaN where it interpolates towards infinity
        limits = limits.fillna(self.samples.quantile(levels, interpolation="higher")).to_numpy().T
        if method == "basic":
            limits = 2 * self.estimate.to_numpy()[:, None] - limits[:, ::-1]
        return pd.DataFrame(limits, self.estimate.index)

    @computing()
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each statistic's bias, standard error and percentile interval.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            ``estimate bias se lower upper``, and the count ``n`` of values that are not NaN.

        Examples
        --------
        >>> sleep = glmmx.datasets.load("sleepstudy")
        >>> result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", sleep).fit()
        >>> boot = result.bootstrap(n=20, seed=1, progress=False)
        >>> boot.summary_frame().columns.tolist()
        ['estimate', 'bias', 'se', 'lower', 'upper', 'n']
        """
        samples, limits = self.samples, self.conf_int(alpha)
        columns = {"estimate": self.estimate, "bias": samples.mean() - self.estimate}
        columns |= {"se": samples.std(), "lower": limits[0], "upper": limits[1]}
        return pd.DataFrame({**columns, "n": samples.count()})

    def __repr__(self) -> str:
        counts = f"{len(self.samples) + self.n_failed} replicates, {self.n_failed} failed"
        return f"Parametric bootstrap: {counts}\n{self.summary_frame().to_string()}"


def _run(
    source: Fitted,
    make_job: Callable[..., Job],
    others: list[Fitted],
    estimate: pd.Series,
    plan: Plan,
) -> Bootstrap:
    """Run ``make_job(seed, source, *others)`` on every replicate, and report the failures."""
    n, seed = check_count(plan.n), root_seed(plan.seed)
    if source.fit.trouble:
        raise ModelError(f"A bootstrap needs a fit that has converged: here {source.fit.trouble}.")
    Simulator(responses.simulable(source).fit)  # refuses here, and not in each worker
    prepare = partial(_open, make_job, seed, [Parcel(each) for each in (source, *others)])
    outcomes = run_all(
        prepare, range(n), n_jobs=plan.n_jobs, progress=plan.progress, title="Bootstrap"
    )
    found = Bootstrap(estimate, outcomes, seed)
    if found.n_failed:
        reason = f"The commonest reason: {found.failures.mode().iloc[0]}"
        if found.n_failed == n:
            raise ModelError(f"All {n} bootstrap replicates failed. {reason}")
        warn(
            f"{found.n_failed} of {n} replicates failed, and are left out. {reason}",
            InferenceWarning,
        )
    return found


def _open(make_job: Callable[..., Job], seed: int, parcels: list[Parcel]) -> Job:
    job = make_job(seed, *(responses.simulable(each.open()) for each in parcels))

    def guarded(number: int) -> Floats | str:
        try:
            return job(number)
        except (ValueError, ArithmeticError) as error:
            return str(error) or type(error).__name__

    return guarded


def _statistic_job(statistic: Statistic, labels: pd.Index | None, seed: int, fitted: Fitted) -> Job:
    simulator = responses.simulator_of(fitted)

    def job(number: int) -> Floats:
        rng = stream(seed, number)
        eta = simulator.predictor(rng)
        spec = responses.with_response(fitted.spec, simulator.response(eta, rng))
        if spec.design is not fitted.spec.design:
            raise ModelError(
                "Other coefficients are estimable than in the fit, for want of counts."
            )
        again = settled(Fitted(spec, refit_near(fitted.fit, spec.problem, eta, rng)))
        converged(again.fit)
        if labels is None:
            return statistic(again)
        values = _as_series(statistic(responses.like(fitted, again)))
        if not values.index.equals(labels):
            if len(values) != len(labels) or not labels.isin(values.index).all():
                raise ModelError("The statistic has other entries than for the original fit.")
            values = values[labels]
        return values.to_numpy()

    return job


def _as_series(value: Any) -> pd.Series:
    try:
        if isinstance(value, pd.DataFrame):
            value = value.unstack(list(range(value.index.nlevels)))
        return pd.Series(
            value if isinstance(value, pd.Series | Mapping) else np.ravel(value), dtype=float
        )
    except (TypeError, ValueError):
        raise ModelError(f"The statistic must return numbers, not {value!r:.60}.") from None


def _parameters_job(sd: bool, seed: int, fitted: Fitted) -> Job:
    """Return all parameters of a replicate as bare numbers: labels would double its time."""
    components = Components(fitted)

    def values(each: Fitted) -> Floats:  # a formula in the fitted means has a new basis in each
        return one_vector.values(
            Components(each) if each.spec.follows_mean else components, sd, each
        )

    return _statistic_job(values, None, seed, fitted)


def _parameters(fitted: Fitted, plan: Plan, *, sd: bool = False) -> Bootstrap:
    estimates = one_vector.estimates(fitted, sd=sd)
    return _run(fitted, partial(_parameters_job, sd), [], estimates, plan)


def bootstrap(
    fitted: Fitted, function: Any, wrap: Callable[[Fitted], Any], plan: Plan
) -> Bootstrap:
    """Return the replicates of a function of the wrapped fit, or of all parameters."""
    if function is None:
        return _parameters(fitted, plan)
    if not callable(function):
        raise ModelError(
            f"The statistic must be a function of a result. For a count, write n={function!r}."
        )

    def statistic(each: Fitted) -> Any:
        return function(wrap(each))

    original = _as_series(statistic(responses.simulable(fitted))).rename(None)
    return _run(fitted, partial(_statistic_job, statistic, original.index), [], original, plan)


def fixed_intervals(fitted: Fitted, alpha: float, ddf: str | None, plan: Plan) -> pd.DataFrame:
    """Return percentile limits for the fixed effects."""
    check_alpha(alpha)
    if ddf is not None:
        raise ModelError("ddf applies to method='wald' only.")
    spec, limits = fitted.spec, _parameters(fitted.of_part("mean"), plan).conf_int(alpha)
    limits = limits.iloc[np.searchsorted(spec.of_part("both").shown, spec.shown)].set_axis(
        spec.names
    )
    limits[fitted.unbounded(fitted.spec.coefficient_rows)] = np.nan  # separated in every replicate
    return limits


def component_intervals(fitted: Fitted, alpha: float, sd: bool, plan: Plan) -> pd.DataFrame:
    """Return percentile limits for the variance components."""
    check_alpha(alpha)
    limits, labels = _parameters(fitted, plan, sd=sd).conf_int(alpha), Components(fitted).labels
    return limits.iloc[len(limits) - len(labels) :].set_axis(labels)


def _ratio_job(seed: int, restricted: Fitted, full: Fitted) -> Job:
    simulator = Simulator(restricted.fit)

    def job(number: int) -> Floats:
        rng = stream(seed, number)
        eta = simulator.predictor(rng)
        small = responses.with_response(restricted.spec, simulator.response(eta, rng)).problem
        large = replace(full.spec.problem, y=small.y)
        floor = refit_near(restricted.fit, small, eta, rng)
        near = np.concatenate([eta, full.fit.eta[len(eta) :]])  # with any zero part
        found = ratio(refit_near(full.fit, large, near, rng), floor)
        if is_impossible(*found, _SLACK):
            found = ratio(converged(estimate(large, full.fit.settings)), floor)
        if is_impossible(*found, _SLACK):
            raise ModelError("The full model ended at a local maximum.")
        return np.array([max(found[0], 0.0)])

    return job


def lr_test(full: Fitted, restricted: Fitted, plan: Plan) -> TestResult:
    """Refer the likelihood ratio to its distribution under the restricted model."""
    full, restricted, *_ = comparison.comparable(full, restricted)
    plain = comparison.lr_test(full, restricted, "bootstrap")
    found = _run(restricted, _ratio_job, [full], pd.Series([plain.statistic]), plan)
    ratios = found.samples[0]
    basis = "REML" if full.fit.settings.reml else "ML"
    failed = f", and {found.n_failed} more that failed" if found.n_failed else ""
    return TestResult(
        plain.statistic,
        (1 + (ratios >= plain.statistic - _TIE).sum()) / (1 + len(ratios)),
        plain.df,
        f"Likelihood-ratio test ({basis}; bootstrap of {len(ratios)} replicates{failed})",
        pvalue_chi2=plain.pvalue_chi2,
        monte_carlo_se=plain.monte_carlo_se,
        n_failed=found.n_failed,
    )
