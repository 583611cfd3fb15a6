"""Random pedigrees, and their relationship matrix by the textbook's tabular method."""

import numpy as np
import pandas as pd
from hypothesis import strategies as st


def as_frame(parents):
    """Individuals 1, 2, ... with these (sire, dam) pairs; 0 is unknown."""
    sires, dams = np.transpose(parents)
    return pd.DataFrame({"id": np.arange(1, len(sires) + 1), "sire": sires, "dam": dams})


def random_pedigree(size, window, seed=0, unknown=0.1):
    """Overlapping generations: each parent is one of the previous `window` individuals."""
    rng = np.random.default_rng(seed)
    parents = np.arange(1, size + 1)[:, None] - rng.integers(1, window + 1, (size, 2))
    return as_frame(np.where(rng.random((size, 2)) < unknown, 0, parents.clip(0)))


@st.composite
def pedigrees(draw, max_size=14):
    """Any small pedigree, with selfing and matings across generations."""
    size = draw(st.integers(1, max_size))
    return as_frame([[draw(st.integers(0, n)), draw(st.integers(0, n))] for n in range(size)])


def tabular(frame):
    """The labelled relationship matrix of a frame as `as_frame` gives it."""
    table = np.zeros((len(frame) + 1,) * 2)
    for i, sire, dam in frame.to_numpy():
        table[i, :i] = table[:i, i] = (table[sire, :i] + table[dam, :i]) / 2
        table[i, i] = 1 + table[sire, dam] / 2
    ids = frame["id"].to_numpy()
    return pd.DataFrame(table[1:, 1:], index=ids, columns=ids)
