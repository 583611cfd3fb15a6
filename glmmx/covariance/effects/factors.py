"""A few common factors, ΛΛ′, with or without a specific variance for each effect."""

from itertools import combinations
from typing import ClassVar

import numpy as np
from scipy import linalg

from glmmx._messages import first_few
from glmmx._typing import Bools, Floats, Ints
from glmmx.covariance.effects.base import EffectStructure
from glmmx.covariance.structure import Reading

_ROUNDS = 10  # of principal factoring, for a start
_LEAST_SHARE = 0.05  # of a variance, that a start gives to each factor and to each specific part
_FIRST_SPECIFIC = 0.7  # share of each variance at the start, well inside the region
_FIRST_COMMON = 0.3  # the rest of that variance
# shifts the cosines that start the loadings, so that they have no symmetry to get stuck in
_PHASE = 0.4
_LEAST_VARIANCE = 1e-12  # of the largest, so that a variance of zero can be divided by
_TINY = 1e-300  # the same for a matrix of zeros


class ReducedRank(EffectStructure):
    """``rr``. The parameters are the loadings by rows, and then any specific variances.

    All loadings are parameters, and a step holds those that best fix the rotation. The usual
    triangle of zeros fixes it badly wherever the first effects have small loadings.
    """

    default_rank: ClassVar[int] = 2
    has_specific: ClassVar[bool] = False

    def __init__(self, names: tuple[str, ...], rank: int | None = None) -> None:
        super().__init__(names)
        self.rank, effects = rank or self.default_rank, np.arange(self.size)
        self.n_factors = self.rank
        self._n_loadings, n_specific = self.size * self.rank, self.size * self.has_specific
        self.powers = np.repeat([1.0, 2.0], [self._n_loadings, n_specific])
        self.owners = np.append(effects.repeat(self.rank), effects[:n_specific])

    def _split(self, params: Floats) -> tuple[Floats, Floats]:
        return params[: self._n_loadings].reshape(self.size, -1), params[self._n_loadings :]

    @property
    def start(self) -> Floats:
        waves = np.cos(
            np.outer(np.arange(self.size) + _PHASE, np.arange(self.rank)) * np.pi / self.size
        )
        specific = np.full(self.size * self.has_specific, _FIRST_SPECIFIC)
        common = waves / np.linalg.norm(waves, axis=1, keepdims=True)
        return np.append(common * np.sqrt(_FIRST_COMMON if self.has_specific else 1.0), specific)

    def cones(self) -> list[Ints]:
        return list(np.arange(self._n_loadings, self.n_params)[:, None])

    def matrix(self, params: Floats) -> Floats:
        loadings, specific = self._split(params)
        return loadings @ loadings.T + (np.diag(specific) if self.has_specific else 0.0)

    def derivatives(self, params: Floats) -> Floats:
        loadings, identity = self._split(params)[0], np.eye(self.size)
        rows = np.einsum("ia,bk->ikab", identity, loadings).reshape(-1, self.size, self.size)
        specific = (identity[:, :, None] * identity)[: self.n_params - self._n_loadings]
        return np.concatenate([rows + rows.swapaxes(1, 2), specific])

    def gradient(self, params: Floats, by_entry: Floats) -> Floats:
        loadings, specific = self._split(params)
        return np.append((by_entry + by_entry.T) @ loadings, by_entry.diagonal()[: len(specific)])

    def bending(self, params: Floats, by_entry: Floats) -> Floats:
        return np.pad(-2 * np.kron(by_entry, np.eye(self.rank)), (0, len(self._split(params)[1])))

    def params(self, matrix: Floats) -> Floats:
        sizes = np.sqrt(np.maximum(matrix.diagonal(), _LEAST_VARIANCE * matrix.max() + _TINY))
        correlations = matrix / np.outer(sizes, sizes)
        specific = np.full(self.size, 0.5 * self.has_specific)
        for _ in range(_ROUNDS if self.has_specific else 1):
            values, vectors = np.linalg.eigh(correlations - np.diag(specific))
            loadings = (vectors * np.sqrt(np.maximum(values, _LEAST_SHARE)))[:, -self.rank :]
            specific = np.maximum(1 - (loadings**2).sum(axis=1), _LEAST_SHARE)
        return np.append(
            sizes[:, None] * loadings, (specific * sizes**2)[: self.size * self.has_specific]
        )

    def draw(self, rng: np.random.Generator) -> Floats:
        loadings = rng.normal(size=self._n_loadings) / np.sqrt(self.rank + self.has_specific)
        return np.append(loadings, rng.uniform(_LEAST_SHARE, 1.0, self.n_params - self._n_loadings))

    def redundant(self, params: Floats) -> Bools:
        """Mark, for each plane of rotation, a loading that a rotation moves most."""
        loadings, held = self._split(params)[0], np.zeros(self.n_params, dtype=bool)
        turns = np.zeros((self.rank * (self.rank - 1) // 2, *loadings.shape))
        for turn, (a, b) in zip(turns, combinations(range(self.rank), 2), strict=True):
            turn[:, a], turn[:, b] = loadings[:, b], -loadings[:, a]
        if len(turns):
            order = linalg.qr(turns.reshape(len(turns), -1), mode="r", pivoting=True)[1]
            held[order[: len(turns)]] = True
        return held

    def factors(self, params: Floats) -> tuple[Floats, Floats]:
        loadings, specific = self._split(params)
        return loadings, specific if self.has_specific else np.zeros(self.size)

    def loadings(self, params: Floats) -> Floats:
        """Rotate to principal axes: orthogonal, largest first, each with a positive sum."""
        vectors, sizes, _ = np.linalg.svd(self._split(params)[0], full_matrices=False)
        return vectors * np.where(vectors.sum(axis=0) < 0, -sizes, sizes)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return [(k, k) for k in range(self.size)]

    def with_loadings(self, params: Floats, loadings: Floats) -> Floats:
        return np.append(loadings, self._split(params)[1])

    def settled(self, params: Floats, negligible: float) -> Floats:
        if (count := self._rank_of(params, negligible)) == self.rank:
            return params
        return self.with_loadings(params, self.loadings(params) * (np.arange(self.rank) < count))

    def readings(self, params: Floats) -> list[Reading]:
        return self.readings_like(params, params)

    def readings_like(self, params: Floats, reference: Floats) -> list[Reading]:
        """Match signs to the reference: loadings that sum to about zero would flip at random."""
        loadings = self.loadings(params)
        if reference is not params:
            loadings *= np.where((loadings * self.loadings(reference)).sum(axis=0) < 0, -1, 1)
        found = [
            Reading("loading", value, f"factor {k}: {name}")
            for k, column in enumerate(loadings.T + 0.0, 1)
            for name, value in zip(self.names, column, strict=True)
        ]
        return found + [
            Reading("specific variance", value, f"specific: {name}", 0.0)
            for name, value in zip(self.names, self._split(params)[1], strict=False)
        ]

    def _rank_of(self, params: Floats, negligible: float) -> int:
        return int((linalg.svdvals(self._split(params)[0]) ** 2 > negligible).sum())

    def boundaries(self, params: Floats, negligible: float) -> dict[str, str]:
        specific = zip(self.names, self._split(params)[1], strict=False)
        zero = [name for name, value in specific if value <= negligible]
        message = f"has a specific variance of zero for {first_few(zero, 8)}"
        found = {f"specific: {name}": message for name in zero}
        count = self._rank_of(params, negligible)
        message = f"has loadings of rank {count}" if count else "has loadings of zero"
        lost = range(count + 1, self.rank + 1)
        return found | {f"factor {k}: {name}": message for k in lost for name in self.names}

    def is_degenerate(self, params: Floats, negligible: float) -> bool:
        return self._rank_of(params, negligible) < self.rank


class FactorAnalytic(ReducedRank):
    """``fa``: common factors, and a specific variance for each effect."""

    default_rank = 1
    has_specific = True
