"""Choose the next state of a linearised method, so that it neither cycles nor creeps."""

from collections import deque

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation.linearised.working import Turn
from glmmx.optimise import extrapolate

CLOSE = 0.1  # distance from which the map is taken to be nearly linear
_LEAST_CHANGE = 1e-3  # from one step to another, relative to their length
_MEMORY = 6  # steps to extrapolate from; older ones are too far away for a linear map
_PATIENCE = 5  # turns without progress before the iteration counts as stalled
_PROGRESS = 0.9  # of the best distance so far, which a turn must beat to count as progress
_WORSE_FAR, _WORSE_CLOSE = 0.8, 1.5  # of the last distance; extrapolation need not fall steadily
_RECOVERY = 1.2  # steps regain length more slowly than they lose it, or they would cycle
_LEAST_DAMPING = 1 / 64  # so that the iteration never comes to a halt
_MOST_AGAINST = 0.5  # of a step: how far an extrapolation may go backwards


class Mixer:
    """Halves its steps at each overshoot, and extrapolates from the last few when close."""

    def __init__(self) -> None:
        self._states: deque[Floats] = deque(maxlen=_MEMORY)
        self._steps: deque[Floats] = deque(maxlen=_MEMORY)
        self._damping = 1.0
        self._previous = self._best = np.inf  # distances
        self._since_best = 0

    @property
    def stalled(self) -> bool:
        """Whether several turns have come no closer."""
        return self._since_best > _PATIENCE

    def propose(self, turn: Turn) -> Floats:
        """Return the state at which to take the next turn."""
        self._record(turn)
        damped = [
            state + self._damping * step
            for state, step in zip(self._states, self._steps, strict=True)
        ]
        if len(damped) == 1:
            return damped[0]
        limit = extrapolate(damped, self._steps, turn.metric)
        # Extrapolation against the map's own direction leads to a fixed point that repels.
        along = ((limit - turn.state) * turn.metric**2) @ turn.step
        return limit if along > -_MOST_AGAINST * turn.distance**2 else damped[-1]

    def _record(self, turn: Turn) -> None:
        far = turn.distance > CLOSE
        worse = turn.distance > (_WORSE_FAR if far else _WORSE_CLOSE) * self._previous
        if not worse:
            self._damping = min(self._damping * _RECOVERY, 1.0)
        elif (turn.step * turn.metric**2) @ self._steps[-1] < 0:  # it has turned back
            self._damping = max(self._damping / 2, _LEAST_DAMPING)
        # Equal steps, as of a separated row on its way to infinity, have no limit to guess.
        drifting = any(
            turn.length(turn.step - s) < _LEAST_CHANGE * turn.distance for s in self._steps
        )
        if far or worse or drifting:
            self._states.clear()
            self._steps.clear()
        self._states.append(turn.state)
        self._steps.append(turn.step)
        self._since_best = 0 if turn.distance < _PROGRESS * self._best else self._since_best + 1
        self._previous, self._best = turn.distance, min(self._best, turn.distance)
