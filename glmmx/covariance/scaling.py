"""Heterogeneity: a multiplier of a standard deviation, row by row.

The overall level belongs to the variance that is multiplied, so every model here has an
intercept, whether or not its formula shows one.
"""

import copy
from abc import ABC, abstractmethod

import numpy as np

from glmmx._typing import Bools, Floats, Ints
from glmmx.covariance.root import NEARLY_ZERO
from glmmx.linalg.rank import independent_columns

_STEEP = 6.0  # range of a log variance at which the lowest stratum has 5% of the highest's SD
_CONSTANT = 1e-13  # a covariate with a smaller range, relative to its mean, varies only by rounding
_NO_RANK = 1e-8  # a singular value or residual of standardised covariates that is only rounding
_NO_OVERLAP = 1e-6  # relative part of a slope in a diverging direction that is only rounding
_LEAST_SPAN = 1e-3  # keeps a slope per span finite for a column that hardly varies
_OPPOSED = -0.5  # start for the other strata: opposite in sign, and smaller to break the symmetry


class Scaling(ABC):
    """Rows with the same covariates form a stratum, which has one multiplier."""

    lower: float  # bound on each parameter
    largest_step: float
    start: Floats

    def __init__(self, covariates: Floats) -> None:
        self._centre = covariates.mean(axis=0)
        spread = covariates.std(axis=0)
        varies = np.ptp(covariates, axis=0) > _CONSTANT * np.abs(self._centre)
        weight = np.divide(1.0, spread, out=np.zeros_like(spread), where=varies)
        standardised = (covariates - self._centre) * weight
        self.first_rows, self.codes = _distinct_rows(standardised)
        self.shares = np.bincount(self.codes) / len(self.codes)
        weighted = standardised[self.first_rows] * np.sqrt(self.shares)[:, None]
        #: The columns that have a slope. Of a full set of indicators, the first is the reference.
        self.varies = _independent_from_last(weighted)
        _, singular, directions = np.linalg.svd(weighted[:, self.varies], full_matrices=False)
        self._whitening = np.zeros((len(weight), len(singular)))
        self._whitening[self.varies] = weight[self.varies, None] * directions.T / singular
        #: (strata, rank): the covariates, centred and uncorrelated over the rows.
        self.basis = self._whiten(covariates[self.first_rows])

    @property
    def n_params(self) -> int:
        """Number of parameters."""
        return len(self.start)

    @property
    def is_saturated(self) -> bool:
        """Whether every stratum can have a variance of its own."""
        return len(self.basis) == self.basis.shape[1] + 1

    def padded(self, count: int) -> "Scaling":
        """Return the scaling with some more rows, which count for nothing."""
        longer = copy.copy(self)
        longer.codes = np.pad(self.codes, (0, count))
        return longer

    def _whiten(self, covariates: Floats) -> Floats:
        return (covariates - self._centre) @ self._whitening

    @abstractmethod
    def multipliers(self, params: Floats) -> Floats:
        """Return the multiplier of each stratum."""

    @abstractmethod
    def log_jacobian(self, params: Floats) -> Floats:
        """Return the (strata, parameters) derivatives of the log multipliers."""

    @abstractmethod
    def redundant(self, params: Floats) -> Bools:
        """Mark parameters to hold during a step, because they are confounded with the variance."""

    @abstractmethod
    def favouring(self, strata: Bools) -> Floats:
        """Return parameters that put the variance in some strata, as far as the model can."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Floats:
        """Return random parameters, under which some strata have far more variance than others."""

    def levelled(self, params: Floats) -> Floats:
        """Return parameters whose multipliers are in the same proportions, and of about one."""
        return params

    def oriented(self, params: Floats) -> Floats:
        """Choose the sign to report, where both signs give the same covariance."""
        return params

    def predict(self, params: Floats, covariates: Floats) -> Floats:
        """Return the multipliers of new rows."""
        logs = np.log(self.multipliers(params))
        slopes = (self.shares * logs) @ self.basis
        return np.exp(self.shares @ logs + self._whiten(covariates) @ slopes)


class LogLinear(Scaling):
    """The log variance is linear in the covariates (Foulley 2002, eq. 102).

    The multipliers have a mean square of one over the rows, so the variance that they multiply
    stays as it is while some strata go to zero.
    """

    lower = -np.inf
    largest_step = 2.0

    def __init__(self, covariates: Floats) -> None:
        super().__init__(covariates)
        self.start = np.zeros(self.basis.shape[1])

    def multipliers(self, params: Floats) -> Floats:
        """Return the multiplier of each stratum."""
        logs = self.basis @ params
        squares = np.exp(logs - logs.max())
        return np.maximum(np.sqrt(squares / (self.shares @ squares)), NEARLY_ZERO)

    def log_jacobian(self, params: Floats) -> Floats:
        """Return the (strata, parameters) derivatives of the log multipliers."""
        return (self.basis - (self.shares * self.multipliers(params) ** 2) @ self.basis) / 2

    def redundant(self, params: Floats) -> Bools:
        """Mark nothing: no parameter changes the average."""
        return np.zeros(len(params), dtype=bool)

    def slopes(self, params: Floats) -> Floats:
        """Return the change in log variance for a unit of each of the given covariates."""
        return self._whitening @ params

    def bounded_slopes(self, empty: Bools) -> Bools:
        """Mark the `slopes` that stay finite as the variance of some strata goes to zero."""
        others = self.basis[~empty]
        triangle = np.linalg.qr(others - others.mean(axis=0), mode="r")
        _, singular, directions = np.linalg.svd(triangle)
        overlap = np.linalg.norm(
            self._whitening @ directions[(singular > _NO_RANK).sum() :].T, axis=1
        )
        return overlap <= _NO_OVERLAP * np.linalg.norm(self._whitening, axis=1)

    @property
    def spans(self) -> Floats:
        """The range of each column of the `basis`."""
        return np.maximum(np.ptp(self.basis, axis=0), _LEAST_SPAN)

    def extremes(self) -> Floats:
        """Return a steep slope along each covariate, both ways."""
        steep = np.diag(_STEEP / self.spans)
        return np.vstack([steep, -steep])

    def favouring(self, strata: Bools) -> Floats:
        """Return a steep slope towards the centre of some strata."""
        return self._steep((self.shares * strata) @ self.basis)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return a steep slope in a random direction."""
        return self._steep(rng.normal(size=self.n_params)) * rng.uniform(0.5, 2)

    def _steep(self, direction: Floats) -> Floats:
        return _STEEP * direction / (np.ptp(self.basis @ direction) or 1.0)


class Powered(LogLinear):
    """The multipliers of the residual to a power b (Foulley 2002, 2.2.4).

    Given the residual's slopes, that is log-linear in one covariate, its log variance.
    """

    def __init__(self, residual: LogLinear, slopes: Floats | None = None) -> None:
        self._residual = residual
        self._slopes = np.ones(residual.n_params) if slopes is None else slopes
        self.first_rows, self.codes, self.shares = (
            residual.first_rows,
            residual.codes,
            residual.shares,
        )
        self.basis, self.start = residual.basis @ self._slopes[:, None], np.ones(1)

    def given(self, slopes: Floats) -> "Powered":
        """Return the scaling at some parameters of the residual's."""
        return Powered(self._residual, slopes)

    def residual_jacobian(self, params: Floats) -> Floats:
        """Return the derivatives of the log multipliers in the residual's parameters."""
        return params * self._residual.log_jacobian(params * self._slopes)

    def redundant(self, params: Floats) -> Bools:
        """Mark the power while the residual variance is the same in all rows."""
        return np.array([not self._slopes.any()])

    def predict(self, params: Floats, covariates: Floats) -> Floats:
        """Return the multipliers of new rows, from the covariates of the residual."""
        return self._residual.predict(params * self._slopes, covariates)


class Stratified(Scaling):
    """Each stratum has a free multiplier, which can be exactly zero (Trottier 1998, 4.4.4)."""

    lower = 0.0
    largest_step = np.inf

    def __init__(self, covariates: Floats) -> None:
        super().__init__(covariates)
        self.start = np.ones(len(self.basis))

    def multipliers(self, params: Floats) -> Floats:
        """Return the multiplier of each stratum."""
        return np.maximum(params, NEARLY_ZERO)

    def log_jacobian(self, params: Floats) -> Floats:
        """Return the (strata, parameters) derivatives of the log multipliers."""
        return np.diag(1 / self.multipliers(params))

    def redundant(self, params: Floats) -> Bools:
        """Mark the multiplier of the stratum that carries most of the variance."""
        return np.arange(len(params)) == np.argmax(params**2 * self.shares)

    def favouring(self, strata: Bools) -> Floats:
        """Return equal multipliers for some strata, and zero for the rest."""
        return strata.astype(float)

    def levelled(self, params: Floats) -> Floats:
        """Return the multipliers over the largest."""
        return params / params.max()

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return the positive part of a random direction: about half of the strata are empty."""
        signed = rng.normal(size=self.n_params)
        return np.maximum(signed / signed[np.argmax(np.abs(signed))], 0.0)


class Signed(Stratified):
    """Each stratum has a free multiplier of either sign (Foulley 2002, eq. 99)."""

    lower = -np.inf

    def multipliers(self, params: Floats) -> Floats:
        """Return the multiplier of each stratum."""
        return np.copysign(np.maximum(np.abs(params), NEARLY_ZERO), params)

    def favouring(self, strata: Bools) -> Floats:
        """Return multipliers that set some strata against the rest."""
        return np.where(strata, 1.0, _OPPOSED)

    def levelled(self, params: Floats) -> Floats:
        """Return the multipliers over the largest in size."""
        return params / np.abs(params).max()

    def oriented(self, params: Floats) -> Floats:
        """Return multipliers whose mean over the rows is positive."""
        return -params if self.shares @ params < 0 else params

    def draw(self, rng: np.random.Generator) -> Floats:
        """Return a random direction."""
        return self.levelled(rng.normal(size=self.n_params))

    def predict(self, params: Floats, covariates: Floats) -> Floats:
        """Return the multipliers of new rows, which are linear in the covariates."""
        return self.shares @ params + self._whiten(covariates) @ (
            (self.shares * params) @ self.basis
        )


def scaling_for(covariates: Floats, *, signed: bool = False) -> Scaling | None:
    """Return the scaling of a random term, or None if the covariates do not vary."""
    scaling = LogLinear(covariates)
    if not scaling.n_params:
        return None
    return (Signed if signed else Stratified)(covariates) if scaling.is_saturated else scaling


def _independent_from_last(matrix: Floats) -> Bools:
    """Mark, from the last to the first, the unit columns that add to the span of those marked."""
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    return independent_columns(triangle[:, ::-1], np.full(matrix.shape[1], _NO_RANK))[::-1]


def _distinct_rows(matrix: Floats) -> tuple[Ints, Ints]:
    """Return the first row of each kind, in order of appearance, and the kind of every row."""
    fingerprint = np.zeros(len(matrix))
    weights = 1 + np.random.default_rng(0).random(size=(len(matrix.T),))
    for column, weight in zip(matrix.T, weights, strict=True):
        fingerprint += weight * column  # not a BLAS product, which rounds equal rows unequally
    _, first, kinds = np.unique(fingerprint, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[kinds]
