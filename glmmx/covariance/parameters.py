"""The vector θ of variance parameters, and the place of each in it.

θ holds the parameters of each term's structure, the scale σ², and then the *shape* parameters: each
term's heterogeneity, the residual's, and the residual structure's, section by section. The solver's
cross-products change with the shape parameters alone.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmmx._typing import Floats, Ints
from glmmx.covariance.correlation import Correlation
from glmmx.covariance.effects.base import EffectStructure
from glmmx.covariance.residual.arrangement import Arrangement
from glmmx.covariance.scaling import LogLinear, Powered, Scaling
from glmmx.covariance.structure import Structure


@dataclass(frozen=True)
class TermModel:
    """How the covariance of one random term is modelled."""

    structure: EffectStructure
    scaling: Scaling | None = None
    follows_residual: bool = False  # `scaling` is that of the ratio to the residual SD
    known: Floats | None = None  # parameters that are held
    has_power: bool = False  # it follows the residual SD to a power, which is estimated


@dataclass(frozen=True)
class Heterogeneity:
    """One scaling, with its place in θ and what it multiplies."""

    scaling: Scaling
    params: slice
    terms: tuple[int, ...]
    residual: bool
    source: slice | None = None  # the residual's parameters, if it is a power of that scaling

    def at(self, theta: Floats) -> Scaling:
        """Return the scaling as a function of its own parameters alone."""
        scaling = self.scaling
        return scaling.given(theta[self.source]) if isinstance(scaling, Powered) else scaling

    def multipliers(self, theta: Floats) -> Floats:
        """Return the multiplier of each stratum."""
        return self.at(theta).multipliers(theta[self.params])

    def log_jacobians(self, theta: Floats) -> list[tuple[slice, Floats]]:
        """Return each place in θ that the log multipliers depend on, with their derivatives."""
        scaling, params = self.at(theta), theta[self.params]
        found = [(self.params, scaling.log_jacobian(params))]
        if isinstance(scaling, Powered) and self.source:
            found.append((self.source, scaling.residual_jacobian(params)))
        return found


class CovarianceModel:
    """The layout of θ."""

    def __init__(
        self,
        terms: tuple[TermModel, ...],
        residual_scaling: Scaling | None = None,
        correlation: Correlation | None = None,
        arrangement: Arrangement | None = None,
        known_residual: Floats | None = None,
    ) -> None:
        #: The parameters of the residual structure, if they are held.
        self.known_residual = known_residual
        self.terms = terms
        self.correlation = correlation
        self.arrangement = arrangement or (correlation.arrange() if correlation else None)
        self.n_params = 0
        self.blocks = [self._reserve(term.structure.n_params) for term in terms]
        self.scale = self._reserve(1).start
        self.heterogeneities = [
            Heterogeneity(term.scaling, self._reserve(term.scaling.n_params), (k,), residual=False)
            for k, term in enumerate(terms)
            if term.scaling is not None
        ]
        if residual_scaling is not None and residual_scaling.n_params:
            followers = tuple(
                k for k, term in enumerate(terms) if term.follows_residual and not term.has_power
            )
            params = self._reserve(residual_scaling.n_params)
            self.heterogeneities.append(Heterogeneity(residual_scaling, params, followers, True))
            for k in (k for k, term in enumerate(terms) if term.has_power):
                assert isinstance(residual_scaling, LogLinear)
                power = Heterogeneity(
                    Powered(residual_scaling), self._reserve(1), (k,), False, params
                )
                self.heterogeneities.append(power)
        first, n_sections = self.n_params, correlation.places.n_sections if correlation else 0
        #: Each section's parameters of the residual structure, and all of them together.
        self.sections = [
            self._reserve(correlation.n_params) for _ in range(n_sections) if correlation
        ]
        self.correlated = slice(first, self.n_params)
        self.shape = slice(self.scale + 1, self.n_params)
        self.has_shape = self.shape.start < self.n_params
        #: The terms whose covariance is not linear in their free parameters.
        self.curved = [
            k for k, term in enumerate(terms) if term.known is None and not term.structure.is_linear
        ]
        self.is_linear = not (self.has_shape or self.curved)
        #: The residual structure has the variances. The scale is then only their unit, and is held.
        self.scale_is_unit = correlation is not None and correlation.has_variances
        #: Every structure, with its place in θ.
        self.parts: list[tuple[Structure, slice]] = [
            *zip((term.structure for term in terms), self.blocks, strict=True),
            *((correlation, each) for each in self.sections if correlation),
        ]

    def with_residual_scaling(self, scaling: Scaling) -> "CovarianceModel":
        """Return the same model with another model of the residual variance."""
        rest = self.correlation, self.arrangement, self.known_residual
        return CovarianceModel(self.terms, scaling, *rest)

    def _reserve(self, count: int) -> slice:
        self.n_params += count
        return slice(self.n_params - count, self.n_params)

    def n_free(self, free_scale: bool) -> int:
        """Count the free parameters, without known ones and those confounded with others."""
        free = (term.structure for term in self.terms if term.known is None)
        variances = sum(int((~each.redundant(each.start)).sum()) for each in free)
        shapes = sum(each.scaling.basis.shape[1] for each in self.heterogeneities)
        correlations = (self.correlated.stop - self.correlated.start) * (
            self.known_residual is None
        )
        return variances + shapes + correlations + (free_scale and not self.scale_is_unit)

    @cached_property
    def cones(self) -> list[Ints]:
        """The groups of parameters that must each be positive semi-definite."""
        return [own.start + cone for structure, own in self.parts for cone in structure.cones()]

    def limits(self, theta: Floats) -> list[dict[str, str]]:
        """Return the residual structure's boundary messages, for each section."""
        structure = self.correlation if self.known_residual is None else None
        return [structure.limits(theta[own]) if structure else {} for own in self.sections]

    def has_vanished(self, theta: Floats, k: int) -> bool:
        """Say whether a term has no variance at all."""
        return not theta[self.blocks[k]][self.terms[k].structure.powers > 0].any()

    def has_run_off(self, theta: Floats) -> bool:
        """Say whether the residual structure has no maximum, and was stopped by a bound."""
        structure = self.correlation
        return structure is not None and any(structure.has_run_off(theta[s]) for s in self.sections)

    def mirrored(self, theta: Floats) -> Floats | None:
        """Return θ with the residual's slopes and their powers reversed, if there is a power.

        The terms stay as they are. An ascent could reach that side only through an infinite power.
        """
        powers = [each for each in self.heterogeneities if each.source]
        if not powers:
            return None
        other = theta.copy()
        for own in (powers[0].source, *(each.params for each in powers)):
            other[own] = -theta[own]
        return other

    @cached_property
    def scaled_terms(self) -> list[int]:
        """The terms whose variance differs from row to row."""
        return sorted({k for each in self.heterogeneities for k in each.terms})

    def term_gradient(self, theta: Floats, by_entry: list[Floats]) -> Floats:
        """Return a vector like θ, from derivatives in the entries of each term's covariance."""
        vector = np.zeros(self.n_params)
        for term, block, matrix in zip(self.terms, self.blocks, by_entry, strict=True):
            vector[block] = term.structure.gradient(theta[block], matrix)
        return vector

    def bending(self, theta: Floats, by_entry: list[Floats]) -> Floats:
        """Return the curvature that the `curved` terms add to that of their matrices' entries."""
        matrix = np.zeros((self.n_params,) * 2)
        for k in self.curved:
            own = self.blocks[k]
            matrix[own, own] = self.terms[k].structure.bending(theta[own], by_entry[k])
        return matrix

    def homogeneous(self, variances: list[float], scale: float) -> Floats:
        """Return the θ at which each effect has its term's variance, and known values kept."""
        theta = np.zeros(self.n_params)
        for term, block, variance in zip(self.terms, self.blocks, variances, strict=True):
            guess = term.structure.times(term.structure.start, variance)
            theta[block] = guess if term.known is None else term.known
        theta[self.scale] = scale
        for each in self.heterogeneities:
            theta[each.params] = each.scaling.start
        for structure, own in self.parts[len(self.terms) :]:
            theta[own] = structure.start if self.known_residual is None else self.known_residual
        return theta
