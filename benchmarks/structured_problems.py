"""Seeded problems with several traits or a structured term. Many have a singular optimum."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from dense_structured import dense_maximum

import glmmx


@dataclass(frozen=True)
class Problem:
    """The long data have the columns y, s (the site or trait), g and record."""

    long: pd.DataFrame
    formula: str
    peer: str  # glmmTMB's formula, or nothing
    family: str = "gaussian"
    data: pd.DataFrame | None = None  # if not the long form
    options: dict = field(default_factory=dict)
    rank: int | None = None  # of the loadings, where `dense_structured` can check the maximum
    has_specific: bool = False
    kinship: np.ndarray | None = None

    def model(self):
        data = self.long if self.data is None else self.data
        return glmmx.glmm(self.formula, data, family=self.family, **self.options)

    @property
    def peer_arguments(self):
        return self.peer and (self.peer, self.family, "~0", "~0" if "record" in self.peer else "~1")

    def dense_maximum(self):
        return dense_maximum(self) if self.rank else np.nan


def covariance(rng, size):
    """Often of low rank, or with a variance of zero."""
    root = rng.normal(size=(size, rng.integers(1, size + 1))) * rng.choice([0.2, 0.6, 1.0])
    root[0] *= rng.random() > 0.2
    return root


def traits(rng, related=False):
    size, n_groups = rng.integers(2, 5), 90 if related else rng.choice([8, 15, 30])
    g = np.arange(n_groups) if related else rng.integers(n_groups, size=rng.choice([50, 90]))
    root, options, kinship = covariance(rng, size), {}, None
    effects = rng.normal(size=(n_groups, root.shape[1])) @ root.T
    if related:
        parents = np.where(g[:, None] < 15, 0, rng.integers(0, 8, (n_groups, 2)) * 2 % 15 + [1, 2])
        frame = pd.DataFrame(
            {"id": g + 1, "sire": parents[:, 0].clip(0, 15), "dam": parents[:, 1] % 15}
        )
        options = {"relmat": {"g": glmmx.Pedigree(frame)}}
        kinship = options["relmat"]["g"].relationship(g + 1).to_numpy()
        effects = np.linalg.cholesky(kinship) @ effects
    errors = rng.normal(size=(len(g), size)) @ (np.eye(size) + 0.4 * rng.normal(size=(size, size)))
    values = (effects[g] + errors) * 10.0 ** (rng.integers(-2, 3, size) * (rng.random() < 0.4))
    values[rng.random(values.shape) < rng.choice([0, 0.15, 0.3])] = np.nan
    names = [f"t{k}" for k in range(size)]
    wide = pd.DataFrame(values, columns=names).assign(g=g + 1, record=np.arange(len(g)))
    long = wide.melt(["g", "record"], var_name="s", value_name="y").dropna()
    peer = "" if related else "y ~ 0 + s + us(0 + s | g) + us(0 + s | record)"
    formula = f"cbind({', '.join(names)}) ~ (1 | g)"
    return Problem(long, formula, peer, data=wide, options=options, rank=size, kinship=kinship)


def trial(rng, root, family="gaussian"):
    """Lines at sites, in two replicates, with some plots lost."""
    n_lines, size = rng.choice([10, 18, 30]), len(root)
    g, s, _ = np.indices((n_lines, size, 2)).reshape(3, -1)
    eta = (rng.normal(size=(n_lines, root.shape[1])) @ root.T)[g, s] + 0.3 * np.cos(s)
    y = (
        eta + rng.normal(size=len(g))
        if family == "gaussian"
        else rng.poisson(np.exp(1 + 0.5 * eta))
    )
    data = pd.DataFrame({"y": y, "s": np.char.add("s", s.astype(str)), "g": g + 1})
    return data[rng.random(len(data)) > rng.choice([0, 0.2])].assign(record=lambda d: range(len(d)))


def factors(rng, keyword, family="gaussian"):
    rank = rng.integers(1, 3)
    size = rng.integers(2 + 2 * rank - (rank == 2), 8)
    root = rng.normal(size=(size, rng.integers(0, rank + 2))) * rng.choice([0.3, 1.0])
    specific = rng.random(size) * (rng.random(size) < 0.6) * (keyword == "fa")
    data = trial(rng, np.hstack([root, np.diag(specific)]), family)
    peer = f"y ~ 0 + s + rr(0 + s | g, d = {rank})" + " + diag(0 + s | g)" * (keyword == "fa")
    formula, is_linear = f"y ~ 0 + s + {keyword}(0 + s | g, d={rank})", family == "gaussian"
    return Problem(
        data, formula, peer, family, rank=rank if is_linear else None, has_specific=keyword == "fa"
    )


def patterns(rng):
    size, rho = rng.integers(3, 7), rng.choice([-0.9, -0.3, 0.0, 0.6, 1.0])
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    values, vectors = np.linalg.eigh(rho**lags)
    sizes = rng.choice([0.0, 0.4, 1.0]) * rng.uniform(0.3, 1.5, size)
    family = rng.choice(["gaussian", "gaussian", "poisson"])
    data = trial(rng, sizes[:, None] * vectors * np.sqrt(values.clip(0)), family)
    formula = f"y ~ 0 + s + {rng.choice(['cs', 'toep', 'ar1'])}(0 + s | g)"
    return Problem(data, formula, formula, family)


KINDS = {
    "traits": (80, traits),
    "traits, pedigree": (40, lambda rng: traits(rng, related=True)),
    "fa": (70, lambda rng: factors(rng, "fa")),
    "rr": (40, lambda rng: factors(rng, "rr")),
    "fa, Poisson": (15, lambda rng: factors(rng, "fa", "poisson")),
    "rr, Poisson": (15, lambda rng: factors(rng, "rr", "poisson")),
    "cs, toep, ar1": (40, patterns),
}


def all_problems(seed=0):
    for k, (kind, (count, make)) in enumerate(KINDS.items()):
        for number in range(count):
            yield kind, f"{k}-{number}", make(np.random.default_rng([seed, k, number]))
