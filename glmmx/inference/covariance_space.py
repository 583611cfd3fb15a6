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


class CovarianceSpace:
    """The covariances that a model's free terms can add to V, told apart by V times probes."""

    def __init__(self, parts: list[Part], n_rows: int) -> None:
        self.rng = np.random.default_rng(0)
        self.probes = self.rng.normal(size=(n_rows, np.clip(10**6 // n_rows, 1, 8)))
        free = [(block, term) for block, term in parts if term.known is None]
        self.terms = [term for _, term in free]
        prints = [
            self._print(block, unit)
            for block, term in free
            for unit in term.structure.derivatives(term.structure.start)
        ]
        self._basis = np.reshape(prints, (len(prints), self.probes.size)).T
        #: The changes of the covariances that leave V as it is.
        self._redundant = null_directions(self._basis) if prints else np.empty((0, 0))
        rest = linalg.null_space(self._redundant.T) if self._redundant.size else np.eye(len(prints))
        self._inverse = rest @ np.linalg.pinv(self._basis @ rest, 1e-12)
        self._layout = CovarianceModel(tuple(self.terms))

    def _print(self, block: Block, covariance: Floats, row_scales: Floats | None = None) -> Floats:
        related = block.times_relationship(block.gather(self.probes, row_scales))
        return block.multiply(np.tensordot(covariance, related, 1), row_scales).ravel()

    def known_part(self, pairs: list[Part]) -> Floats:
        """Return the print of the terms that a model holds."""
        prints = (
            self._print(b, t.structure.matrix(t.known)) for b, t in pairs if t.known is not None
        )
        return sum(prints, np.zeros(self.probes.size))

    def express(self, target: Floats, size: float) -> list[Floats] | None:
        """Return each term's covariance, to give a print; None if no covariances can."""
        weights = self._inverse @ target
        if np.linalg.norm(target - self._basis @ weights) > 1e-7 * size:
            return None
        lengths = np.linalg.norm(self._basis, axis=0)  # zero for a covariance that no rows show
        rounding = 1e-7 * size / np.maximum(lengths, 1e-3 * lengths.max(initial=0.0))
        parts = self._matrices(weights, rounding)
        if parts is None and self._redundant.size:
            parts = self._matrices(self._centred(weights), rounding)
        return parts

    def _matrices(self, weights: Floats, rounding: Floats) -> list[Floats] | None:
        parts = []
        for term, block in zip(self.terms, self._layout.blocks, strict=True):
            own, least = weights[block], rounding[block]
            parts.append(term.structure.matrix(own * (np.abs(own) > least).any()))
            if np.linalg.eigvalsh(parts[-1])[0] < -10 * least.max():
                return None
        return parts

    def _centred(self, weights: Floats) -> Floats:
        size = np.abs(weights).max() or 1.0
        return size * most_interior(weights / size, self._layout.cones, self._redundant)

    def is_singular(self, parts: list[Floats]) -> bool:
        """Say whether some matrix is singular in every set of covariances that gives this V."""
        if not self._redundant.size:
            return any(values[0] <= 1e-9 * values[-1] for values in map(np.linalg.eigvalsh, parts))
        pairs = zip(self.terms, parts, strict=True)
        weights = self._centred(np.concatenate([t.structure.params(each) for t, each in pairs]))
        lowest = (np.linalg.eigvalsh(unpack(weights[cone]))[0] for cone in self._layout.cones)
        return min(lowest) <= 1e-6 * np.abs(weights).max()

    def express_term(
        self, block: Block, term: TermModel, row_scales: Floats | None
    ) -> list[Floats] | None:
        """Express all the covariances that another term can have, and return a typical one."""
        size, trials = term.structure.size, []
        for run in term.structure.runs:  # every covariance is a sum of such matrices of rank one
            for _ in range(1 if run.stop - run.start == 1 else 30):
                vector = np.zeros(size)
                vector[run] = self.rng.normal(size=run.stop - run.start)
                trials.append(np.outer(vector, vector))
        prints = np.array(
            [
                self._print(block, unit, row_scales)
                for unit in term.structure.derivatives(term.structure.start)
            ]
        )
        for covariance in [*trials, np.eye(size)]:
            target = term.structure.params(covariance) @ prints
            if (parts := self.express(target, float(np.linalg.norm(target)))) is None:
                break
        return parts
