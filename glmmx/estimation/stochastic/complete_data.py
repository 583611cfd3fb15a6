"""The complete-data likelihood of stochastic EM.

Its parameters are those of Laplace's likelihood, with each Σ replaced by its Cholesky factor. The
missing data are not the effects u themselves, but their distances from Laplace's mode in
Laplace's standard deviations. That is an exact change of variables, and leaves little
information missing: EM takes long steps, and the scores have little noise.
"""

from dataclasses import dataclass

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import Covariances
from glmmx.estimation.likelihood.laplace import JointLikelihood, LaplacePoint
from glmmx.estimation.likelihood.modes import JointDensity
from glmmx.linalg import AnyFactor
from glmmx.optimise import Region

_NEARLY_ZERO = 1e-3  # of a standard deviation, in natural units: the chains need some to move
_START_MARGIN = 100  # times the lower bound: EM cannot leave a start at zero
_ZERO_MARGIN = 10  # times the lower bound, since noise keeps the iterates just above it
_STEP = 1e-6  # of a parameter's unit, for numerical derivatives


@dataclass(frozen=True)
class Guide:
    """Laplace's normal distribution of the effects near some parameters."""

    x: Floats
    mode: Floats
    factor: AnyFactor
    shifts: Floats  # (effects, parameters) derivatives of the mode
    stretches: Floats  # (effects, parameters) derivatives of the log standard deviations

    def centre(self, x: Floats) -> Floats:
        """Return the mode at other parameters, to first order."""
        return self.mode + self.shifts @ (x - self.x)

    def carry(self, draws: Floats, x: Floats, to: Floats) -> Floats:
        """Return the effects that the same missing data stand for at other parameters."""
        stretch = np.exp(self.stretches @ (to - x))[:, None]
        return self.centre(to)[:, None] + stretch * (draws - self.centre(x)[:, None])


class CompleteData:
    """Scores and information for draws of the effects, starting from a Laplace fit."""

    def __init__(self, laplace: LaplacePoint) -> None:
        self._likelihood: JointLikelihood = laplace.likelihood
        self._model = model = laplace.density.covariances.model
        self._eta = laplace.mode.eta
        first, unit = self._likelihood.n_fixed, np.sqrt(self._likelihood.row_variance)
        self._blocks = [slice(first + block.start, first + block.stop) for block in model.blocks]
        x, lower = laplace.x.copy(), laplace.region.lower.copy()
        lower[lower == 0] = _NEARLY_ZERO**2
        roots = Covariances(model, self._likelihood.split(x)[1]).loadings
        for term, block, root in zip(model.terms, self._blocks, roots, strict=True):
            bounded = (term.structure.start > 0) & (term.known is None)
            x[block] = term.structure.params(root)
            lower[block] = np.where(bounded, _NEARLY_ZERO * unit, -np.inf)
            x[block] = np.maximum(x[block], _START_MARGIN * lower[block])
        #: Below these values a parameter counts as zero.
        self.negligible = _ZERO_MARGIN * lower
        self.negligible[first + model.scale] = -np.inf
        self.start = np.maximum(x, lower)
        around = self._likelihood.region(self.original(self.start))
        units = around.units.copy()
        units[first : first + model.scale] **= 0.5
        steps = np.minimum(around.largest_step, units)
        self.region = Region(lower, units, steps, around.held)
        self._sizes = _STEP * units

    def original(self, x: Floats) -> Floats:
        """Return the parameters with each Σ in place of its Cholesky factor."""
        original = x.copy()
        for term, block in zip(self._model.terms, self._blocks, strict=True):
            root = np.tril(term.structure.matrix(x[block]))
            original[block] = term.structure.params(root @ root.T)
        return original

    def jacobian(self, x: Floats) -> Floats:
        """Return the derivative of `original`, which is quadratic."""
        steps = np.diag(self.region.units)
        changes = [self.original(x + step) - self.original(x - step) for step in steps]
        return np.array(changes).T / (2 * self.region.units)

    def density(self, x: Floats) -> JointDensity:
        """Return the joint density of the data and the effects."""
        return self._likelihood.density(self.original(x))

    def value(self, guide: Guide, x: Floats, draws: Floats) -> float:
        """Return the complete-data log-likelihood, averaged over chains; NaN out of range."""
        density = self.density(x)
        joint = density.of_chains(draws)[0].mean() + self._likelihood.constant(density)
        return float(joint + guide.stretches.sum(axis=0) @ (x - guide.x))

    def guide(self, x: Floats) -> Guide:
        """Work out Laplace's approximation at some parameters, and how it moves with them."""
        point = self._likelihood.at(self.original(x), self._eta)
        self._eta, here = point.mode.eta, _place(point.nudge(point.x))
        slopes = np.zeros((*here.shape, len(x)))
        for j, step in self._steps():
            slopes[..., j] = (_place(point.nudge(self.original(x + step))) - here) / step[j]
        return Guide(x, point.mode.standardised, point.mode.factor, *slopes)

    def _steps(self) -> list[tuple[int, Floats]]:
        return [(j, s) for j, s in enumerate(np.diag(self._sizes)) if not self.region.held[j]]

    def scores(self, guide: Guide, x: Floats, draws: Floats) -> Floats:
        """Return the (parameters, chains) gradient of the complete-data log-likelihood."""
        density, model = self.density(x), self._model
        equations, covariances = density.equations, density.covariances
        family, given = density.family, density.given
        parts = equations.contributions(
            equations.load(draws, covariances.loadings), covariances.row_scales
        )
        eta = density.fixed + sum(parts[1:], parts[0]).T
        kernel = family.kernel(given, eta)
        first = kernel[1].T
        gathered = equations.gather(first, covariances.row_scales)

        by_theta = np.zeros((model.n_params, draws.shape[1]))
        pulls, effects = equations.split(gathered), equations.split(draws)
        for term, block, pull, u in zip(model.terms, model.blocks, pulls, effects, strict=True):
            by_theta[block] = term.structure.params(np.einsum("alm,clm->acm", pull, u))
        by_dispersion = np.zeros(first.shape)
        if self._likelihood.has_dispersion_scores:
            by_dispersion = family.dispersion_scores(given, eta, kernel)[0].T
            by_theta[model.scale] = by_dispersion.sum(axis=0) / covariances.scale
        if model.heterogeneities:
            for chain, out in enumerate(by_theta.T):
                by_term = {k: first[:, chain] * parts[k][:, chain] for k in model.scaled_terms}
                covariances.pull_back(by_term, 2 * by_dispersion[:, chain], out)
        by_extra = [each[0].sum(axis=1) for each in family.extra_scores(given, eta, kernel)]
        direct = np.vstack([density.design.fixed.gather(first), by_theta, *by_extra])

        slope = equations.load(gathered, covariances.loadings, back=True)
        slope -= equations.times_precision(draws)
        spread = slope * (draws - guide.centre(x)[:, None]) + 1  # the one is the Jacobian's
        total = direct + guide.shifts.T @ slope + guide.stretches.T @ spread
        total[self.region.held] = 0.0
        return total

    def information(self, guide: Guide, x: Floats, draws: Floats) -> Floats:
        """Return minus the Hessian of the complete-data log-likelihood, averaged over chains."""
        here, information = self.scores(guide, x, draws), np.zeros((len(x), len(x)))
        for j, step in self._steps():
            there = self.scores(guide, x + step, guide.carry(draws, x, x + step))
            information[j] = (here - there).mean(axis=1) / step[j]
        return (information + information.T) / 2


def _place(point: LaplacePoint) -> Floats:
    """Return the mode, and the log of each effect's standard deviation."""
    equations, inverse = point.density.equations, point.mode.factor.selected_inverse()
    variances = [
        np.einsum("aal->al", equations.on_levels(inverse, k)).ravel()
        for k in range(len(equations.blocks))
    ]
    return np.array([point.mode.standardised, np.log(np.concatenate(variances)) / 2])
