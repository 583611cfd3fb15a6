"""A small herd with two traits and maternal effects, and its dense matrices."""

from functools import cache

import numpy as np

import glmmx
from pedigrees import as_frame, tabular

_RNG = np.random.default_rng(4)
_PARENTS = [(0, 0)] * 30 + [
    (_RNG.choice(np.arange(born - 29, born - 21)), _RNG.choice(np.arange(born - 15, born + 1)))
    for born in (30, 90)
    for _ in range(60)
]
PARENTS = as_frame(_PARENTS)
PEDIGREE, A = glmmx.Pedigree(PARENTS), tabular(PARENTS).to_numpy()
G = np.array([[4.0, 2, -1, 0], [2, 4, 0, 0], [-1, 0, 4, 1], [0, 0, 1, 3]])
R = np.array([[2.0, 0.6], [0.6, 1.5]])
MATERNAL = {"relmat": {"id": PEDIGREE, "dam": PEDIGREE}, "correlated": [("id", "dam")]}


@cache
def _frame():
    rng, data = np.random.default_rng(5), PARENTS[30:].copy()
    values = np.linalg.cholesky(A) @ rng.normal(size=(len(A), 4)) @ np.linalg.cholesky(G).T
    x, w, shift = rng.normal(size=len(data)), rng.uniform(0.5, 2, len(data)), rng.random(len(data))
    errors = rng.normal(size=(len(data), 2)) @ np.linalg.cholesky(R).T / np.sqrt(w)[:, None]
    direct = values[data["id"] - 1, :2] + errors + np.outer(x, [1, -1]) + shift[:, None]
    data[["a", "b"]], data[["c", "d"]] = direct, direct + values[data["dam"] - 1, 2:]
    data = data.assign(x=x, w=w, shift=shift, sex=rng.choice(["F", "M"], len(data)))
    for trait in "abd":
        data[trait] = data[trait].mask(rng.random(len(data)) < 0.15)
    return data.set_axis(data.index[::-1] + 500)


def frame():
    return _frame().copy()


def long(data, traits):
    """A row for each value, trait by trait, with the trait's number in `t`."""
    others = [name for name in data if name not in traits]
    rows = data.reset_index(names="record").melt(["record", *others], traits, "trait", "y")
    return rows.assign(t=rows["trait"].map(traits.index)).dropna(subset="y")


def z_matrix(rows, columns, n_traits):
    """Z for the effects of each column by trait, with the animals varying fastest; 0 is unknown."""
    members = [np.eye(len(A) + 1)[rows[name].fillna(0).astype(int), 1:] for name in columns]
    return np.hstack(
        [m * (rows["t"].to_numpy() == t)[:, None] for m in members for t in range(n_traits)]
    )


def residual(rows, matrix):
    t, record, w = (rows[name].to_numpy() for name in ("t", "record", "w"))
    return np.asarray(matrix)[np.ix_(t, t)] * np.equal.outer(record, record) / w


def symmetric(values):
    """A matrix from its variances and then its covariances by rows, as varcomp lists them."""
    size = int(np.sqrt(2 * len(values)))
    matrix = np.diag(values[:size])
    matrix[np.tril_indices(size, -1)] = values[size:]
    return matrix + np.tril(matrix, -1).T
