"""Rough times, in nanoseconds, of one factorisation with its selected inverse.

They only choose between equally exact routes, so being off by a factor of two is harmless.
"""

from glmmx._typing import Ints

ROUND = 100_000.0  # the interpreter's share of a round
MOST_PAIRS = 3e7  # beyond this, a round's index maps take too much memory
_FLOP = 0.035  # one floating-point operation in BLAS
_ELEMENT = 8.0  # one entry of a dense block, moved through memory
_PAIR = 12.0  # looking up one pair of neighbours in an index map
_PAIR_PRODUCT = 6.0  # multiplying that pair, for each unknown of the pivot


def dense(n_unknowns: int) -> float:
    """Time to factor and invert a dense block."""
    return _FLOP * float(n_unknowns) ** 3 + _ELEMENT * float(n_unknowns) ** 2


def band(widths: Ints, heights: Ints) -> float:
    """Time to factor and invert a band whose blocks have these columns and rows."""
    entries = widths * heights.astype(float)
    return 2 * ROUND * len(widths) + float(entries @ (3 * _FLOP * heights + 2 * _ELEMENT))


def pair_update(n_pairs: float, pivot_size: int) -> float:
    """Time to update, through index maps, every pair of neighbours of each pivot."""
    return n_pairs * (_PAIR + _PAIR_PRODUCT * pivot_size)


def panel_update(n_pivots: int, n_rest: int) -> float:
    """Time to update a dense block from a panel that is treated as dense."""
    return float(n_pivots) * n_rest * (3 * _FLOP * n_rest + _ELEMENT / 2)
