"""The covariances that some random terms can add to V, known by their products with probes."""

import numpy as np
from scipy import linalg

from glmmx._typing import Floats
from glmmx.covariance import CovarianceModel, TermModel
from glmmx.design import Block
from glmmx.estimation.identification import null_directions
from glmmx.optimise.centre import most_interior
from glmmx.optimise.matrices import unpack

Part = tuple[Block, TermModel]

_NUMBERS = 2 * 10**7  # in all the prints of one space, which bounds the memory
_FEWEST_PRINTS, _MOST_PROBES = 20, 8  # to budget for; a few probes tell matrices apart
_DEPENDENT = 1e-12  # relative singular value of the prints that is rounding
_MISS = 1e-7  # relative error of a print that may be rounding
_SHORTEST = 1e-3  # of the longest print: shorter ones must not inflate that allowance
_NEGATIVE = 10  # times the rounding of its entries, before an eigenvalue counts as negative
_SINGULAR = 1e-9  # least over largest eigenvalue, below which a covariance is singular
_SINGULAR_CENTRE = 1e-6  # looser, for a covariance that is found by iteration
_TRIALS = 30  # random covariances of a term, all of which the space must express


class Probes:
    """Random columns. A covariance of the rows is known by its product with them, its *print*."""

    def __init__(self, n_rows: int, n_prints: int = 0) -> None:
        self.rng = np.random.default_rng(0)
        count = np.clip(_NUMBERS // (n_rows * max(n_prints, _FEWEST_PRINTS)), 1, _MOST_PROBES)
        self.columns = self.rng.normal(size=(n_rows, count))

    def of(self, block: Block, covariances: Floats, row_scales: Floats | None = None) -> Floats:
        """Return the print of a term with some covariance; or, as rows, with each of several."""
        related = block.times_relationship(block.gather(self.columns, row_scales))
        stack = covariances.reshape(-1, block.size, block.size)
        prints = [block.multiply(np.tensordot(each, related, 1), row_scales) for each in stack]
        return np.reshape(prints, (*covariances.shape[:-2], -1))

    def known_part(self, pairs: list[Part]) -> Floats:
        """Return the print of the terms that a model holds."""
        prints = (self.of(b, t.structure.matrix(t.known)) for b, t in pairs if t.known is not None)
        return sum(prints, np.zeros(self.columns.size))


class CovarianceSpace:
    """The covariances that a model's free terms can add to V, where those are linear."""

    def __init__(self, parts: list[Part], n_rows: int) -> None:
        self.probes = Probes(n_rows)
        free = [(block, term) for block, term in parts if term.known is None]
        self.terms = [term for _, term in free]
        prints = [
            each
            for block, term in free
            for each in self.probes.of(block, term.structure.derivatives(term.structure.start))
        ]
        self._basis = np.reshape(prints, (len(prints), self.probes.columns.size)).T
        #: The changes of the covariances that leave V as it is.
        self._redundant = null_directions(self._basis) if prints else np.empty((0, 0))
        rest = linalg.null_space(self._redundant.T) if self._redundant.size else np.eye(len(prints))
        self._inverse = rest @ np.linalg.pinv(self._basis @ rest, _DEPENDENT)
        self._layout = CovarianceModel(tuple(self.terms))

    def express(self, target: Floats, size: float) -> list[Floats] | None:
        """Return each term's covariance, to give a print; None if no covariances can."""
        weights = self._inverse @ target
        if np.linalg.norm(target - self._basis @ weights) > _MISS * size:
            return None
        lengths = np.linalg.norm(self._basis, axis=0)  # zero for a covariance that no rows show
        rounding = _MISS * size / np.maximum(lengths, _SHORTEST * lengths.max(initial=0.0))
        parts = self._matrices(weights, rounding)
        if parts is None and self._redundant.size:
            parts = self._matrices(self._centred(weights), rounding)
        return parts

    def _matrices(self, weights: Floats, rounding: Floats) -> list[Floats] | None:
        parts = []
        for term, block in zip(self.terms, self._layout.blocks, strict=True):
            own, least = weights[block], rounding[block]
            parts.append(term.structure.matrix(own * (np.abs(own) > least).any()))
            if np.linalg.eigvalsh(parts[-1])[0] < -_NEGATIVE * least.max():
                return None
        return parts

    def _centred(self, weights: Floats) -> Floats:
        size = np.abs(weights).max() or 1.0
        return size * most_interior(weights / size, self._layout.cones, self._redundant)

    def is_singular(self, parts: list[Floats]) -> bool:
        """Say whether some matrix is singular in every set of covariances that gives this V."""
        if not self._redundant.size:
            return any(
                values[0] <= _SINGULAR * values[-1] for values in map(np.linalg.eigvalsh, parts)
            )
        pairs = zip(self.terms, parts, strict=True)
        weights = self._centred(np.concatenate([t.structure.params(each) for t, each in pairs]))
        lowest = (np.linalg.eigvalsh(unpack(weights[cone]))[0] for cone in self._layout.cones)
        return min(lowest) <= _SINGULAR_CENTRE * np.abs(weights).max()

    def express_term(
        self, block: Block, term: TermModel, row_scales: Floats | None
    ) -> list[Floats] | None:
        """Express all the covariances that another term can have, and return a typical one."""
        structure, rng, trials = term.structure, self.probes.rng, []
        for part, run, _ in structure.parts:
            for _ in range(1 if part.n_params == 1 else _TRIALS):
                # Every free covariance is a sum of matrices of rank one.
                vector, trial = rng.normal(size=part.size), np.zeros((structure.size,) * 2)
                trial[run, run] = (
                    np.outer(vector, vector) if part.is_free else part.matrix(part.draw(rng))
                )
                trials.append(trial)
        for target in self.probes.of(
            block, np.array([*trials, structure.matrix(structure.start)]), row_scales
        ):
            if (parts := self.express(target, float(np.linalg.norm(target)))) is None:
                break
        return parts
