"""The line search."""

import numpy as np

from glmmx.optimise.newton import line_search


class Cliff:
    """A parabola, beyond which the value is far lower, and all rounding."""

    def __init__(self, x):
        self.x, self.gradient = x, 2 * (1 - x)
        self.value, self.noise = (-((x[0] - 1) ** 2), 1e-15) if x[0] < 5 else (-1e40, 1e41)

    def move(self, x):
        return Cliff(x)


def test_a_wild_points_rounding_does_not_excuse_its_loss():
    start = Cliff(np.zeros(1))
    assert line_search(start, np.array([9.0])).value > start.value
