"""Whether terms with a structure that is not linear can give some covariance of the rows."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import optimize

from glmmx._typing import Floats
from glmmx.covariance import CovarianceModel, EffectStructure
from glmmx.design import Block
from glmmx.inference.covariance_space import Part, Probes

_ANGLES = (-1.45, 0.8, 0.3)  # of the restricted covariances that the full model must give
_STARTS = 8  # random starts of the search, which may end at a local minimum
_EXACT = 1e-6  # relative miss; towards a degenerate point the last digits come slowly
_ZERO = 1e-4  # a variance that such a miss cannot tell from zero, when the others are near one
# The search stops early where the miss no longer falls, and otherwise goes well below _EXACT.
_STOPPING = {"ftol": 1e-5, "xtol": 1e-12, "gtol": 1e-14, "max_nfev": 100}
_JITTER = 12  # divides a random angle, so that it stays near the chosen one


class Place(NamedTuple):
    """Where a restricted model lies among the full one's parameters."""

    on_boundary: bool
    is_regular: bool  # the full model's parameters are identified there


def locate_within(big: list[Part], small: list[Part], n_rows: int) -> Place | None:
    """Solve for the full terms' parameters at random values of the restricted ones, if possible."""
    probes, place = Probes(n_rows, sum(term.structure.n_params for _, term in big)), None
    space = _Space([each for each in big if each[1].known is None], probes)
    for angle in _ANGLES:
        target = probes.known_part(small) - probes.known_part(big)
        for block, term in (each for each in small if each[1].known is None):
            scaling, params = term.scaling, term.structure.draw(probes.rng)
            scales = (
                scaling.multipliers(scaling.draw(probes.rng))[scaling.codes] if scaling else None
            )
            is_angle = term.structure.powers == 0
            params[is_angle] = (
                angle / np.maximum(is_angle.sum(), 1) ** 0.5 + params[is_angle] / _JITTER
            )
            target += probes.of(block, term.structure.matrix(params), scales)
        if (place := space.place_of(target, twice=angle == _ANGLES[-1])) is None:
            break
    return place


class _Space:
    """The prints of some free terms, as a function of all their parameters."""

    def __init__(self, parts: list[Part], probes: Probes) -> None:
        self._parts, self._probes = parts, probes
        self._layout = CovarianceModel(tuple(term for _, term in parts))
        self._lower = np.concatenate([term.structure.lower for _, term in parts])
        self._lower[[cone[0] for cone in self._layout.cones if len(cone) == 1]] = 0.0

    def _each(self, x: Floats) -> Iterator[tuple[Block, EffectStructure, Floats]]:
        for (block, term), own in zip(self._parts, self._layout.blocks, strict=True):
            yield block, term.structure, x[own]

    def _print(self, x: Floats) -> Floats:
        return np.sum(
            [self._probes.of(b, each.matrix(own)) for b, each, own in self._each(x)], axis=0
        )

    def _slopes(self, x: Floats) -> Floats:
        return np.vstack(
            [self._probes.of(b, each.derivatives(own)) for b, each, own in self._each(x)]
        ).T

    def _draw(self) -> Floats:
        return np.concatenate([term.structure.draw(self._probes.rng) for _, term in self._parts])

    def place_of(self, target: Floats, *, twice: bool) -> Place | None:
        """Locate parameters that give a print, if any. ``twice`` also checks their uniqueness."""
        size = float(np.linalg.norm(self._print(self._draw())))
        target = target * size / (np.linalg.norm(target) or 1.0)  # every structure has a free unit
        solutions = (self._solve(target, size) for _ in range(_STARTS))
        found = list(islice((x for x in solutions if x is not None), 2 if twice else 1))
        if not found:
            return None
        parts = [(p, x[own]) for _, each, x in self._each(found[0]) for p, _, own in each.parts]
        on_boundary = any(
            np.linalg.eigvalsh(p.matrix(x))[0] < _ZERO if p.is_free else p.boundaries(x, _ZERO)
            for p, x in parts
        )
        # Where a factor or a correlation has nothing to act on, two solutions differ in it.
        is_unique = np.allclose(
            self._readings(found[0]), self._readings(found[-1]), atol=_ZERO**0.5
        )
        is_idle = any(
            p.is_degenerate(x, _ZERO) and (p.n_factors or p.matrix(x).diagonal().min() < _ZERO)
            for p, x in parts
        )
        return Place(on_boundary, is_unique and not is_idle)

    def _solve(self, target: Floats, size: float) -> Floats | None:
        found = optimize.least_squares(
            lambda x: (self._print(x) - target) / size,
            self._draw(),
            lambda x: self._slopes(x) / size,
            bounds=(self._lower, np.inf),
            **_STOPPING,
        )
        lowest = min(np.linalg.eigvalsh(each.matrix(x))[0] for _, each, x in self._each(found.x))
        return found.x if np.linalg.norm(found.fun) < _EXACT and lowest > -_ZERO else None

    def _readings(self, x: Floats) -> Floats:
        parts = ((p, params[own]) for _, each, params in self._each(x) for p, _, own in each.parts)
        return np.abs([each.value for part, params in parts for each in part.readings(params)])
