"""A fit together with its labels."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmmx._guards import check_choice
from glmmx._messages import warn
from glmmx._typing import Bools, Ints, Matrix
from glmmx.design.fixed import column_lengths
from glmmx.estimation import Findings, Fit, WorkingFit, computing, examine
from glmmx.estimation.identification import Ridge
from glmmx.estimation.likelihood.laplace_error import LaplaceError, laplace_errors
from glmmx.estimation.likelihood.maximum import LikelihoodFit
from glmmx.estimation.linear.algorithms import DIRECT
from glmmx.estimation.linearised.linearisations import LINEARISATIONS
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.inference.kenward_roger import KenwardRoger, ObservedKenwardRoger
from glmmx.inference.satterthwaite import NormalIfDetermined, Satterthwaite
from glmmx.inference.wald import Reference
from glmmx.specification import Specification

_SMALL_SAMPLE = {
    "satterthwaite": Satterthwaite,
    "kenward-roger": KenwardRoger,
    "kenward-roger-observed": ObservedKenwardRoger,
}
_OVERLAP = 1e-6  # cosine with a direction of separation, beyond the error in that direction
_SPELLINGS = {"kenward_roger": "kenward-roger", "kr": "kenward-roger"}


@dataclass(frozen=True)
class Robust:
    """A sandwich covariance, and what it was made from."""

    kind: str
    group: str
    reference: Reference
    clusters: Ints | None = None  # None for a covariance that the caller gave


@dataclass(frozen=True)
class Fitted:
    """What every function of this package is asked about."""

    spec: Specification
    fit: Fit
    robust: Robust | None = None

    def of_part(self, part: str) -> "Fitted":
        """Return the fit, reporting the coefficients of one part. It keeps what is worked out."""
        if (spec := self.spec.of_part(part)) is self.spec:
            return self
        view = copy.copy(self)
        vars(view).update(spec=spec, findings=self.findings, _references=self._references)
        return view

    @cached_property
    def findings(self) -> Findings:
        """Boundaries, separation and the like."""
        with computing():
            return examine(self.fit)

    @cached_property
    def laplace_errors(self) -> list[LaplaceError]:
        """The terms for which the approximate likelihood is far off."""
        with computing():
            return laplace_errors(self.fit)

    @property
    def has_likelihood(self) -> bool:
        """Whether there is a log-likelihood to compare."""
        return bool(np.isfinite(self.fit.loglike))

    @property
    def is_maximum(self) -> bool:
        """Whether the method is one that finds the exact maximum of a likelihood."""
        settings = self.fit.settings
        exact = isinstance(self.fit, WorkingFit | LikelihoodFit)
        return exact and settings.method not in LINEARISATIONS and settings.algorithm not in DIRECT

    def require_maximum(self, purpose: str) -> None:
        """Refuse a fit that is not the maximum of a likelihood."""
        settings = self.fit.settings
        if settings.method in LINEARISATIONS:
            raise ModelError(
                f"{purpose} needs a likelihood, and a fit by method={settings.method!r} has none. "
                "Use Wald tests (anova, compare_f_test), or refit with method='laplace'."
            )
        if not self.is_maximum:
            raise ModelError(
                f"{purpose} needs the exact maximum of a likelihood. Use Wald tests, or refit with "
                "the default method and algorithm."
            )
        if self.fit.trouble:
            raise ModelError(f"{purpose} needs a fit that has converged: here {self.fit.trouble}.")
        if self.robust:
            warn(f"{purpose} trusts the model, and ignores the sandwich.", InferenceWarning)

    @cached_property
    def n_parameters(self) -> int:
        """The number of free parameters that the design identifies."""
        return self.count_parameters(self.findings.ridge)

    def count_parameters(self, ridge: Ridge | None) -> int:
        """Count the free parameters, less those that a ridge loses."""
        variances = self.spec.design.covariance.n_free(self.fit.settings.known_scale is None)
        extra = 0 if self.spec.family.extra_is_known else len(self.fit.extra)
        return len(self.fit.beta) + variances + extra - (ridge.dimension if ridge else 0)

    def ddf(self, ddf: str | None) -> str:
        """Settle the name of a method for the degrees of freedom."""
        if ddf is None:
            if self.robust:
                return self.robust.kind
            return "satterthwaite" if self.spec.problem.is_linear else "asymptotic"
        ddf = _SPELLINGS.get(ddf.lower(), ddf.lower()) if isinstance(ddf, str) else ddf
        check_choice("ddf", ddf, [*_SMALL_SAMPLE, "asymptotic"])
        if ddf != "asymptotic" and self.robust:
            raise ModelError("A sandwich covariance has degrees of freedom of its own: omit ddf.")
        if ddf != "asymptotic" and self.spec.has_thresholds:
            raise ModelError(
                f"An ordinal response has no ddf={ddf!r}. Use 'asymptotic', or a bootstrap."
            )
        if ddf != "asymptotic" and not isinstance(self.fit, WorkingFit):
            raise ModelError(
                f"ddf={ddf!r} needs a linear mixed model, or the working model of a linearisation "
                "such as method='schall'. Use ddf='asymptotic', compare_lr_test or a bootstrap."
            )
        if str(ddf).startswith("kenward-roger") and not self.fit.settings.reml:
            raise ModelError("Kenward–Roger tests need a REML fit. Refit with reml=True.")
        return ddf

    @cached_property
    def _references(self) -> dict[str, Reference]:
        return {self.robust.kind: self.robust.reference} if self.robust else {}

    def reference(self, ddf: str | None) -> Reference:
        """Return the covariance of β and the degrees of freedom of a method."""
        if (ddf := self.ddf(ddf)) not in self._references:
            if isinstance(self.fit, WorkingFit) and ddf in _SMALL_SAMPLE:
                self._references[ddf] = _SMALL_SAMPLE[ddf](self.fit)
            elif self.robust:
                own = self.robust.reference
                self._references[ddf] = Reference(own.covariance, own.yardstick, own.unseen)
            elif isinstance(self.fit, WorkingFit) and self._has_confounded_term:
                self._references[ddf] = self._if_determined
            else:
                self._references[ddf] = Reference(self.fit.fixed_covariance)
        return self._references[ddf]

    @property
    def _has_confounded_term(self) -> bool:
        return not self.fit.trouble and bool(self.findings.confounded)

    def arbitrary(self, contrasts: Matrix) -> Bools:
        """Mark the functions of β whose error rests on a residual variance that is left open."""
        is_free = self.spec.design.covariance.scale_is_unit and not self.fit.trouble
        if not (is_free and isinstance(self.fit, WorkingFit) and self.findings.ridge):
            return np.zeros(contrasts.shape[0], dtype=bool)
        with computing():
            return np.isnan(self._if_determined.df(contrasts))

    @cached_property
    def _if_determined(self) -> NormalIfDetermined:
        assert isinstance(self.fit, WorkingFit)
        with computing():
            return NormalIfDetermined(self.fit)

    def unbounded(self, contrasts: Matrix) -> Bools:
        """Mark the functions of β that separation sends to infinity."""
        directions = self.findings.separated
        if not directions.size:
            return np.zeros(contrasts.shape[0], dtype=bool)
        overlap = np.linalg.norm(contrasts @ np.linalg.qr(directions)[0], axis=1)
        return overlap > _OVERLAP * column_lengths(contrasts.T)
