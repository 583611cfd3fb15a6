"""Metropolis updates of all the random effects, in many chains at once.

Proposals follow Hamiltonian dynamics. The normal distribution of Laplace's approximation is
followed exactly, as a rotation, so only the departure from it limits the step. One sampler thus
serves crossed, nested and related effects alike.
"""

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation.likelihood.modes import JointDensity
from glmmx.linalg import AnyFactor

_FIRST_LEAPS, _FEWEST_LEAPS, _MOST_LEAPS = 3, 2, 60  # of a proposal; each costs a gradient
_LOW_RATE, _HIGH_RATE = 0.7, 0.93  # of acceptance: outside, leaps are too long or too short
_GROWTH = 1.5  # of the number of leaps, so that stuck chains recover quickly
_TURN = (0.4, 0.6)  # of π: near a quarter turn, which decorrelates a normal; random against cycles


class Sampler:
    """Draws from the distribution of the standardised effects given the data."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._n_leaps = _FIRST_LEAPS
        self._accepted: list[float] = []

    def tune(self) -> float:
        """Adapt the number of leaps to the acceptance rate since the last call, and return that."""
        rate = float(np.mean(self._accepted))
        self._accepted.clear()
        if rate < _LOW_RATE:
            self._n_leaps = min(int(self._n_leaps * _GROWTH) + 1, _MOST_LEAPS)
        elif rate > _HIGH_RATE:
            self._n_leaps = max(self._n_leaps - 1, _FEWEST_LEAPS)
        return rate

    def update(
        self, density: JointDensity, centre: Floats, factor: AnyFactor, draws: Floats
    ) -> Floats:
        """Return the next (effects, chains) draws, given the centre and precision of a normal."""
        angle = self._rng.uniform(*_TURN) * np.pi / self._n_leaps
        momentum = self._rng.standard_normal(draws.shape)
        position = factor.whiten(draws - centre[:, None])
        log_density, force = _evaluate(density, factor, draws)
        energy = (momentum**2).sum(axis=0) / 2 - log_density
        proposal = draws
        for _ in range(self._n_leaps):
            momentum += angle / 2 * (force + position)
            position, momentum = (
                np.cos(angle) * position + np.sin(angle) * momentum,
                np.cos(angle) * momentum - np.sin(angle) * position,
            )
            proposal = centre[:, None] + factor.backward(position.copy())
            log_density, force = _evaluate(density, factor, proposal)
            momentum += angle / 2 * (force + position)
        rise = (momentum**2).sum(axis=0) / 2 - log_density - energy
        accepted = rise < self._rng.exponential(size=len(rise))  # false if it left the domain
        self._accepted.append(accepted.mean())
        return np.where(accepted, proposal, draws)


def _evaluate(density: JointDensity, factor: AnyFactor, draws: Floats) -> tuple[Floats, Floats]:
    """Return each chain's log-density, and its gradient in whitened coordinates."""
    log_density, gradient = density.of_chains(draws)
    return log_density, factor.forward(gradient)
