"""Bias, spread and failure rate of the estimation methods, by seeded simulation.

    python benchmarks/methods_study.py                     # every design
    python benchmarks/methods_study.py clusters --methods laplace agq --replicates 50

Each design is an entry of `DESIGNS`. The data depend on the design's name, the variance and the
replicate alone, so a design or a method that is run alone gives the figures of the full run.
"""

import argparse
import time
import warnings
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

import glmmx
from glmmx.exceptions import ModelError

#: The mean and SD of the variance, then of the last coefficient, by method and true variance.
Published = Mapping[str, Mapping[float, tuple[float, float, float, float]]]

#: Arguments of ``fit`` for the methods that need more than their name.
OPTIONS: dict[str, dict[str, object]] = {
    "agq": {"n_points": 15},
    "saem": {"n_chains": 16, "tol": 0.05, "progress": False},
}


@dataclass(frozen=True)
class Design:
    """Random intercepts of equal variance for each group. The first group's is reported."""

    title: str
    family: str
    rows: pd.DataFrame  # covariates, groups numbered from 0, and a column of trials
    fixed: Mapping[str, float]  # the coefficient of each column; the last one is reported
    variances: tuple[float, ...]
    methods: tuple[str, ...]
    groups: tuple[str, ...] = ("g",)
    replicates: int = 200
    published: Published = field(default_factory=dict)

    def model(self, variance: float, rng: np.random.Generator) -> glmmx.GLMM:
        """Draw a response, and return the true model of it."""
        rows, trials = self.rows, self.rows["trials"].to_numpy()
        eta = rows[list(self.fixed)].to_numpy(float) @ list(self.fixed.values())
        for group in self.groups:
            eta += rng.normal(0, variance**0.5, rows[group].max() + 1)[rows[group]]
        y, link = {
            "binomial": lambda: (rng.binomial(trials, special.expit(eta)) / trials, "logit"),
            "poisson": lambda: (rng.poisson(np.exp(eta)), "log"),
            "exponential": lambda: (rng.exponential(np.exp(eta)), "log"),
        }[self.family]()
        terms = " + ".join([*self.fixed, *(f"(1|{group})" for group in self.groups)])
        return glmmx.glmm(
            f"y ~ 0 + {terms}", rows.assign(y=y), family=self.family, link=link, weights="trials"
        )


def unbalanced(trials: int) -> pd.DataFrame:
    """36 rows in three fixed levels (14, 10, 12) and four groups (7, 8, 10, 11)."""
    level, group = np.divmod(np.repeat(np.arange(12), [3, 2, 4, 5, 2, 3, 2, 3, 2, 3, 4, 3]), 4)
    return pd.DataFrame(np.eye(3)[level], columns=["a", "b", "c"]).assign(g=group, trials=trials)


def balanced(n_groups: int, size: int, trials: int) -> pd.DataFrame:
    """Equal groups, with a constant and an x that runs from −1 to 1 within each."""
    group, x = np.repeat(np.arange(n_groups), size), np.tile(np.linspace(-1, 1, size), n_groups)
    return pd.DataFrame({"one": 1.0, "x": x, "g": group, "trials": trials})


def crossed(n_levels: int, size: int) -> pd.DataFrame:
    """`balanced` binary rows, whose second factor h has as many levels, allotted at random."""
    rows = balanced(n_levels, size, 1)
    return rows.assign(h=np.random.default_rng(0).permutation(rows["g"]))


# The published figures are from the tables of Trottier (1998) after which the designs are named.
DESIGNS = {
    "2.3": Design(
        "Binomial, 36 rows of 30 trials, 4 groups",
        "binomial",
        unbalanced(30),
        {"a": 0, "b": -1, "c": 2},
        (0.05, 0.5, 2),
        ("marginal",),
        published={
            "marginal": {
                0.05: (0.0543, 0.0487, 2.0001, 0.1567),
                0.5: (0.4763, 0.4214, 2.0177, 0.3775),
                2: (1.9848, 1.7356, 2.0157, 0.7478),
            }
        },
    ),
    "2.4": Design(
        "Poisson, 36 rows, 4 groups",
        "poisson",
        unbalanced(1),
        {"a": 0, "b": -1, "c": 2},
        (0.05, 0.5, 2),
        ("marginal",),
        published={
            "marginal": {
                0.05: (0.0931, 0.0991, 1.9833, 0.1841),
                0.5: (0.6062, 0.6435, 1.9502, 0.4421),
                2: (1.8989, 1.4093, 2.1591, 0.7088),
            }
        },
    ),
    "2.5": Design(
        "Exponential, 36 rows, 4 groups",
        "exponential",
        unbalanced(1),
        {"a": 0, "b": -1, "c": 2},
        (0.05, 0.5, 2),
        ("marginal",),
        published={
            "marginal": {
                0.05: (0.1363, 0.1289, 1.9509, 0.3641),
                0.5: (0.6049, 0.5310, 1.8952, 0.4533),
                2: (2.0458, 1.7155, 1.8535, 0.7984),
            }
        },
    ),
    "2.7": Design(
        "Binomial, 40 rows of 30 trials, 4 groups",
        "binomial",
        balanced(4, 10, 30),
        {"one": 1},
        (0.05, 0.5, 2),
        ("schall", "marginal", "gar", "laplace"),
        published={
            "schall": {
                0.05: (0.0558, 0.0484, 1.0016, 0.1055),
                0.5: (0.4924, 0.4122, 0.9637, 0.3439),
                2: (1.8247, 1.3365, 0.8822, 0.6127),
            },
            "marginal": {
                0.05: (0.0558, 0.0484, 1.0031, 0.1057),
                0.5: (0.4931, 0.4124, 0.9656, 0.3448),
                2: (1.8229, 1.3306, 0.8849, 0.6145),
            },
            "gar": {
                0.05: (0.0569, 0.0508, 1.0013, 0.1057),
                0.5: (0.5831, 0.8470, 0.9642, 0.3510),
                2: (242.898, 3288.39, 1.5926, 7.6353),
            },
        },
    ),
    "3.1": Design(
        "Binomial, 20 rows of 100 trials, 4 groups",
        "binomial",
        balanced(4, 5, 100),
        {"one": 0},
        (0.01, 0.5, 1, 4),
        ("gar",),
        published={
            "gar": {
                0.01: (0.013, 0.015, -0.005, 0.065),
                0.5: (0.536, 0.543, 0.014, 0.304),
                1: (1.336, 1.459, -0.011, 0.501),
                4: (384.2, 3973.163, 0.930, 7.838),
            }
        },
    ),
    "clusters": Design(
        "Binary, 200 clusters of 3",
        "binomial",
        balanced(200, 3, 1),
        {"one": -0.5, "x": 1},
        (0.5, 2),
        ("schall", "marginal", "gar", "mql", "laplace", "agq"),
        replicates=100,
    ),
    "crossed": Design(
        "Binary, two crossed factors of 150 levels, 4 records a level",
        "binomial",
        crossed(150, 4),
        {"one": -0.5, "x": 1},
        (1,),
        ("schall", "laplace", "saem"),
        groups=("g", "h"),
        replicates=100,
    ),
}


def estimates(model: glmmx.GLMM, method: str, group: str) -> tuple[float, float]:
    """Return the variance and the last coefficient; NaN if the fit fails or is refused."""
    try:
        result = model.fit(method=method, **OPTIONS.get(method, {}))
    except ModelError:
        return np.nan, np.nan
    if not result.converged:
        return np.nan, np.nan
    return result.cov_re[group].iloc[0, 0], result.params.iloc[-1]


def study(name: str, methods: list[str] | None, replicates: int | None) -> pd.DataFrame:
    """Return a row for each variance and method. Moments are over the fits that converged."""
    design, rows = DESIGNS[name], []
    truth = list(design.fixed.values())[-1]
    for variance in design.variances:
        seed = zlib.crc32(f"{name} {variance}".encode())
        generators = (
            np.random.default_rng([seed, k]) for k in range(replicates or design.replicates)
        )
        models = [design.model(variance, rng) for rng in generators]
        for method in methods or design.methods:
            found = np.array([estimates(model, method, design.groups[0]) for model in models])
            good = pd.DataFrame(found).dropna()
            theirs = design.published.get(method, {}).get(variance)
            rows.append(
                {
                    "σ²": f"{variance:g}",
                    "method": method,
                    "bias of σ² (SD)": cell(good[0].mean() - variance, good[0].std()),
                    "thesis, σ²": cell(theirs[0] - variance, theirs[1]) if theirs else "–",
                    "bias of β (SD)": cell(good[1].mean() - truth, good[1].std()),
                    "thesis, β": cell(theirs[2] - truth, theirs[3]) if theirs else "–",
                    "failed": f"{1 - len(good) / len(found):.1%}",
                }
            )
    table = pd.DataFrame(rows)
    return table if design.published else table.drop(columns=["thesis, σ²", "thesis, β"])


def cell(bias: float, deviation: float) -> str:
    digits = 0 if deviation > 100 else 2 if deviation > 0.2 else 3
    return f"{bias:+.{digits}f} ({deviation:.{digits}f})"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("designs", nargs="*", help=f"any of {', '.join(DESIGNS)}; by default all")
    parser.add_argument("--methods", nargs="+", help="by default, each design's own")
    parser.add_argument("--replicates", type=int, help="by default, each design's own")
    arguments = parser.parse_args()
    for name in set(arguments.designs) - DESIGNS.keys():
        parser.error(f"there is no design {name!r}")
    warnings.simplefilter("ignore")  # failures are counted, and boundaries are expected
    for name in arguments.designs or DESIGNS:
        table = study(name, arguments.methods, arguments.replicates)
        print(f"{name}: {DESIGNS[name].title}\n{table.to_string(index=False)}\n", flush=True)
    print(f"{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
