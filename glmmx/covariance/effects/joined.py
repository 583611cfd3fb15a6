"""The independent bars of one group, of which some have a structure."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from glmmx._typing import Bools, Floats, Ints
from glmmx.covariance.effects.base import EffectStructure, Part


class Joined(EffectStructure):
    """Structures along a diagonal."""

    def __init__(self, structures: Sequence[EffectStructure]) -> None:
        super().__init__(tuple(name for each in structures for name in each.names))
        self.parts, effect, param = [], 0, 0
        for each in structures:
            run, own = slice(effect, effect + each.size), slice(param, param + each.n_params)
            self.parts.append(Part(each, run, own))
            effect, param = run.stop, own.stop
        self.powers = np.concatenate([each.powers for each in structures])

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        return all(each.structure.is_linear for each in self.parts)

    def _gather(self, function: Callable[[EffectStructure, slice, slice], Any]) -> Any:
        return np.concatenate([function(*each) for each in self.parts])

    @property
    def start(self) -> Floats:
        return self._gather(lambda each, *_: each.start)

    @property
    def lower(self) -> Floats:
        return self._gather(lambda each, *_: each.lower)

    @property
    def largest_step(self) -> Floats:
        return self._gather(lambda each, *_: each.largest_step)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        pairs = [
            (run.start + a, run.start + b) for each, run, _ in self.parts for a, b in each.pairs
        ]
        return sorted(pairs, key=lambda pair: pair[0] != pair[1])

    def cones(self) -> list[Ints]:
        return [own.start + cone for each, _, own in self.parts for cone in each.cones()]

    def draw(self, rng: np.random.Generator) -> Floats:
        return self._gather(lambda each, *_: each.draw(rng))

    def scatter(self, rng: np.random.Generator) -> Floats:
        return self._gather(lambda each, *_: each.scatter(rng))

    def settled(self, params: Floats, negligible: float) -> Floats:
        return self._gather(lambda each, _, own: each.settled(params[own], negligible))

    def params(self, matrix: Floats) -> Floats:
        return self._gather(lambda each, run, _: each.params(matrix[run, run]))

    def units(self, params: Floats, floor: float) -> Floats:
        return self._gather(lambda each, _, own: each.units(params[own], floor))

    def transformed(self, params: Floats, basis: Floats) -> Floats:
        return self._gather(lambda each, run, own: each.transformed(params[own], basis[run, run]))

    def widened(self, params: Floats, added: Floats) -> Floats:
        return self._gather(lambda each, run, own: each.widened(params[own], added[run]))

    def ways_out(self, params: Floats, variance: float) -> list[Floats]:
        return [
            np.concatenate([params[: own.start], way, params[own.stop :]])
            for each, _, own in self.parts
            for way in each.ways_out(params[own], variance)
        ]

    def redundant(self, params: Floats) -> Bools:
        return self._gather(lambda each, _, own: each.redundant(params[own]))

    def gradient(self, params: Floats, by_entry: Floats) -> Floats:
        return self._gather(lambda each, run, own: each.gradient(params[own], by_entry[run, run]))

    def matrix(self, params: Floats) -> Floats:
        return linalg.block_diag(*(each.matrix(params[own]) for each, _, own in self.parts))

    def derivatives(self, params: Floats) -> Floats:
        derivatives = np.zeros((self.n_params, self.size, self.size))
        for each, run, own in self.parts:
            derivatives[own, run, run] = each.derivatives(params[own])
        return derivatives

    def bending(self, params: Floats, by_entry: Floats) -> Floats:
        blocks = (each.bending(params[own], by_entry[run, run]) for each, run, own in self.parts)
        return linalg.block_diag(*blocks)

    def is_degenerate(self, params: Floats, negligible: float) -> bool:
        return any(each.is_degenerate(params[own], negligible) for each, _, own in self.parts)
