"""What an estimation method is given."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from glmmx._typing import Bools, Floats
from glmmx.covariance import Covariances
from glmmx.design import Design, FixedBasis
from glmmx.estimation.linear.henderson import LinearModel
from glmmx.families import Family, Given, Records
from glmmx.linalg import Probes
from glmmx.optimise import Region

MOST_STEPS = 200  # of a second-order ascent by default, so that one without a maximum ends
_TOL_PER_ROW = 1e-12  # the rounding error of a log-likelihood grows with its rows
_SMALL = 500  # rows; with more, steps are costly and the default tolerance loosens faster
_LARGEST_TOL = 1e-5  # a gain this small is a step of under 0.005 standard errors


@dataclass(frozen=True)
class Problem:
    """A design with its response.

    The offset has an entry for each predictor of each row; the other arrays have one for each row.
    """

    design: Design
    family: Family
    y: Floats
    weights: Floats
    offset: Floats
    trials: Floats | None = None  # of a response given as successes and failures; in the weights

    @cached_property
    def records(self) -> Records:
        """How many equal records each row stands for."""
        return Records.of(self.family, self.y, self.weights, self.trials)

    @property
    def repeats(self) -> Floats | None:
        """The records that a working model counts. A row of a series is one observation."""
        return None if self.design.covariance.correlation else self.records.repeats

    @property
    def is_linear(self) -> bool:
        """Whether this is a linear mixed model, which every method fits exactly."""
        return self.family.name == "gaussian" and self.family.link.name == "identity"

    def given(self, covariances: Covariances, extra: Floats) -> Given:
        """Return the rows with their dispersions."""
        dispersion = covariances.scale * covariances.relative_dispersion
        if isinstance(dispersion, np.ndarray):  # the same for each of a row's predictors
            dispersion = dispersion[: len(self.y)]
        return Given(self.y, self.weights, dispersion, extra, self.records.frequencies)

    def linear_model(self) -> LinearModel:
        """Return the problem as a linear mixed model, which it must be."""
        response = self.y - self.offset if self.offset.any() else self.y
        return LinearModel(self.design, response, self.weights)

    def fisher_weights(self, given: Given, eta: Floats) -> Floats:
        """Return the diagonal of Fisher's weights: one for each predictor of each row."""
        return self.design.predictors.diagonal(self.family.fisher_weights(given, eta))

    def working_model(self, given: Given, response: Floats, weights: Floats) -> LinearModel:
        """Return the linear mixed model whose rows have these weights at their dispersions."""
        weights = self.design.predictors.scale(weights, given.dispersion)
        return LinearModel(self.design, response, weights, self.repeats)

    def extra_region(self, extra: Floats) -> Region:
        """Return where the family's own parameters may go."""
        (lower, step), count = self.family.extra_limits, len(extra)
        held = np.full(count, self.family.extra_is_known)
        return Region(np.full(count, lower), 1 + np.abs(extra), np.full(count, step), held)

    def with_fixed(self, fixed: FixedBasis, offset: Floats) -> "Problem":
        """Return the problem with another fixed part."""
        return replace(self, design=self.design.with_fixed(fixed), offset=offset)

    def with_probes(self, probes: Probes | None) -> "Problem":
        """Return the problem for the iterative solver, or with None for the direct one."""
        design = self.design.with_probes(probes)
        return self if design is self.design else replace(self, design=design)

    def fixed_part(self, beta: Floats) -> Floats:
        """Return Xβ with the offset."""
        return self.design.fixed.multiply(beta) + self.offset


@dataclass(frozen=True)
class Settings:
    """How to fit, with every default settled."""

    method: str
    reml: bool
    known_scale: float | None
    algorithm: str = "ai"
    information: str = "observed"
    accelerate: bool = False
    maxiter: int | None = None
    tol: float | None = None  # the gain in log-likelihood that is not worth another step
    n_points: int = 1
    n_chains: int | None = None
    seed: int = 0
    schedule: str = "saem"
    solver: str = "auto"

    def tolerance(self, n_rows: int) -> float:
        """Return ``tol``. The default is stricter for small problems, where a step costs little."""
        default = min(_TOL_PER_ROW * n_rows * max(1.0, n_rows / _SMALL) ** 2, _LARGEST_TOL)
        return default if self.tol is None else self.tol

    def probes(self, count: int) -> Probes:
        """Return the settings of ``count`` random probes, for the iterative solver."""
        return Probes(self.seed, count, self.solver == "iterative")

    def limit(self, default: int) -> int:
        """Return ``maxiter``, or a method's own default."""
        return default if self.maxiter is None else self.maxiter


@dataclass(frozen=True)
class Start:
    """Starting values. A NaN in θ, or None, leaves the choice to the method."""

    beta: Floats | None = None
    theta: Floats | None = None
    extra: Floats | None = None
    eta: Floats | None = None  # with all of the above, this spares a likelihood its warm-up
    progress: bool = False  # a slow fit shows a progress bar

    def override(self, theta: Floats, held: Bools) -> Floats:
        """Return a method's own θ, with the given values in place of those that are free."""
        if self.theta is None:
            return theta
        return np.where(np.isnan(self.theta) | held, theta, self.theta)
