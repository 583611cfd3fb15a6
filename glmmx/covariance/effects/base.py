"""What the structure of a random term provides, beyond what every structure does."""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import linalg

from glmmx._typing import Bools, Floats, Ints
from glmmx.covariance.structure import Reading, Structure


class Part(NamedTuple):
    """The structure of one bar, with its effects and its parameters among those of the term."""

    structure: "EffectStructure"
    run: slice
    params: slice


class EffectStructure(Structure):
    """The covariance of a level's effects.

    A subclass sets `powers` and `owners`, and writes `start`, `matrix`, `params` and `draw`.

    Attributes
    ----------
    powers : (parameters,) array
        The power of a standard deviation that each has as its unit: 2, 1, or 0 for an angle.
    owners : (parameters,) array
        The effect whose standard deviation gives each parameter its unit.
    """

    has_variances = True
    is_free: ClassVar[bool] = False  # the parameters are the matrix's own entries
    is_homogeneous: ClassVar[bool] = False  # one variance, so the effects keep a common unit
    is_ordered: ClassVar[bool] = False  # the order of the effects matters
    default_rank: ClassVar[int | None] = None  # for a structure that takes d=

    #: The number of common factors given which the effects are independent, if there is one.
    n_factors: int | None = None
    powers: Floats
    owners: Ints

    def __init__(self, names: tuple[str, ...], rank: int | None = None) -> None:
        self.names = names

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def n_params(self) -> int:
        return len(self.powers)

    @cached_property
    def parts(self) -> list[Part]:
        """The runs of effects that are independent of each other."""
        return [Part(self, slice(0, self.size), slice(0, self.n_params))]

    @property
    def runs(self) -> list[slice]:
        """The effects of each of the `parts`."""
        return [each.run for each in self.parts]

    @abstractmethod
    def matrix(self, params: Floats) -> Floats:
        """Return the whole matrix. For the default `slopes`, it takes complex parameters."""

    @abstractmethod
    def params(self, matrix: Floats) -> Floats:
        """Return parameters whose matrix is near a positive semi-definite one."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Floats:
        """Return random parameters from all over their region, for variances of about one."""

    def scatter(self, rng: np.random.Generator) -> Floats:
        """Return random parameters near the edges of the region, where other maxima tend to lie."""
        return self.draw(rng)

    def entries(self, params: Floats, first: Ints, second: Ints) -> Floats:
        return self.matrix(params)[first, second]

    @property
    def largest_step(self) -> Floats:
        return np.full(self.n_params, np.inf)

    def units(self, params: Floats, floor: float) -> Floats:
        variances = np.maximum(self.matrix(params).diagonal(), 0) + floor
        return variances[self.owners] ** (self.powers / 2)

    def restrict(self, matrix: Floats) -> Floats:
        """Return a symmetric matrix with zeros between the runs."""
        return linalg.block_diag(*(matrix[run, run] for run in self.runs))

    def times(self, params: Floats, factor: float) -> Floats:
        """Return the parameters of a multiple of the matrix."""
        return params * factor ** (self.powers / 2)

    def transformed(self, params: Floats, basis: Floats) -> Floats:
        """Return the parameters of basis Σ basis', for a basis that keeps the structure."""
        return params * basis.diagonal()[self.owners] ** self.powers

    def widened(self, params: Floats, added: Floats) -> Floats:
        """Return interior parameters whose variances are larger by about ``added``."""
        sizes = np.sqrt(added)
        return self.params(self.matrix(params) + self.matrix(self.start) * np.outer(sizes, sizes))

    def ways_out(self, params: Floats, variance: float) -> list[Floats]:
        """Return restarts of this variance, if the term has too little to show correlations."""
        return []

    def redundant(self, params: Floats) -> Bools:
        """Mark parameters to hold during a step, because they are confounded with the others."""
        return np.zeros(self.n_params, dtype=bool)

    def bending(self, params: Floats, by_entry: Floats) -> Floats:
        """Return minus the second derivatives of Σ by_entry ∘ matrix; they only speed a fit."""
        return np.zeros((self.n_params,) * 2)

    def boundaries(self, params: Floats, negligible: float) -> dict[str, str]:
        """Return a message for each reading on its boundary; ``negligible`` counts as zero."""
        return {}

    def is_degenerate(self, params: Floats, negligible: float) -> bool:
        """Say whether the matrix could move in a direction that the gradient cannot detect."""
        return False

    def settled(self, params: Floats, negligible: float) -> Floats:
        """Return the parameters with negligible variances set to exactly zero."""
        return params

    def readings_like(self, params: Floats, reference: Floats) -> list[Reading]:
        """Return the `readings`, with any arbitrary signs as they are at other parameters."""
        return self.readings(params)

    def factors(self, params: Floats) -> tuple[Floats, Floats]:
        """Return the loadings and the specific variances, if there are `n_factors`."""
        return np.empty((self.size, 0)), self.matrix(params).diagonal()

    def loadings(self, params: Floats) -> Floats | None:
        """Return the (effects, factors) loadings, if the structure has any."""
        return None

    def with_loadings(self, params: Floats, loadings: Floats) -> Floats:
        """Return the parameters with other `loadings`."""
        return params
