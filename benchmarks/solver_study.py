"""Fit seeded problems by both solvers, and compare the gaps with the stated Monte Carlo errors.

Usage: python benchmarks/solver_study.py [-n PROBLEMS] [-k TEXT]

For each design it prints the root mean square and the largest of the gaps over their stated errors,
which are near 1 and under 5 if those are right, and the largest gap over the standard error.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special

import glmmx

CROSSED = "y ~ x + (1|a) + (1|b)"


def crossed(rng, n_rows=4000, sizes=(300, 200), deviations=(0.7, 0.5), power=0.0):
    """Group sizes fall with a power of their rank. Each factor has a slope too, in ``slopes``."""
    data = pd.DataFrame({"x": rng.normal(size=n_rows), "env": rng.choice(list("uvw"), n_rows)})
    data["eta"], data["slopes"] = 0.3 * data["x"], 0.0
    for name, size, deviation in zip("ab", sizes, deviations, strict=True):
        shares = np.arange(1, size + 1.0) ** -power
        data[name] = codes = rng.choice(size, n_rows, p=shares / shares.sum())
        data["eta"] += deviation * rng.normal(size=size)[codes]
        data["slopes"] += deviation / 2 * rng.normal(size=size)[codes] * data["x"]
    return data.assign(y=data["eta"] + rng.normal(size=n_rows))


def animals(rng, size=400, n_generations=6, n_sires=25, n_herds=60):
    total = size * n_generations
    parents, values = np.zeros((total, 2), int), rng.normal(size=(total, 2))
    for start in range(size, total, size):
        born = slice(start, start + size)
        parents[born] = start - size + 1 + rng.integers([0, size // 2], [n_sires, size], (size, 2))
        values[born] = values[parents[born] - 1].mean(axis=1) + values[born] / np.sqrt(2)
    herd = rng.integers(n_herds, size=total)
    y = 0.7 * values @ [[1, 0.5], [0, 0.9]] + rng.normal(size=(total, 2))
    y += rng.normal(size=(n_herds, 2))[herd]
    data = pd.DataFrame({"animal": np.arange(1, total + 1), "sire": parents[:, 0], "herd": herd})
    data = data.assign(dam=parents[:, 1], y=y[:, 0], z=y[:, 1], genes=values[:, 0])
    return data, {"animal": glmmx.Pedigree(data[["animal", "sire", "dam"]])}


def linear(formula=CROSSED, *, slopes=False, options=None, **design):
    def make(rng):
        data = crossed(rng, **design)
        return glmmx.glmm(formula, data.assign(y=data.y + slopes * data.slopes), **options or {})

    return make


def related(formula):
    """``twin`` has the genes of y, and ``plain`` has none."""

    def make(rng):
        data, relmat = animals(rng)
        data["pen"], noise = rng.integers(100, size=len(data)), rng.normal(size=len(data))
        plain = noise + np.sin(data["herd"]) + np.cos(data["pen"])
        return glmmx.glmm(
            formula, data.assign(plain=plain, twin=data["genes"] + noise), relmat=relmat
        )

    return make


def generalised(family, **options):
    def make(rng):
        data = crossed(rng, 3000)
        counts = rng.poisson(np.exp(data["eta"]) * rng.gamma(3, 1 / 3, len(data)))
        responses = {
            "binomial": rng.binomial(1, special.expit(data["eta"])),
            "ordinal": np.digitize(data["y"], [-1, 0, 1]),
        }
        y = responses.get(family, counts) * (rng.random(len(data)) > 0.2 * bool(options))
        return glmmx.glmm(CROSSED, data.assign(y=y), family=family, **options)

    return make


DESIGNS = {
    "crossed": (linear(), {}),
    "crossed, ML": (linear(), {"reml": False}),
    "skewed": (linear(power=1.2, sizes=(600, 400)), {}),
    "two rows a level": (linear(sizes=(2000, 1500)), {}),
    "a variance near zero": (linear(deviations=(0.7, 0.03)), {}),
    "a huge variance": (linear(deviations=(100, 30)), {}),
    "slopes": (linear("y ~ x + (x|a) + (x|b)", slopes=True), {}),
    "singular slopes": (linear("y ~ x + (x|a) + (x|b)"), {}),
    "compound symmetry": (linear("y ~ x + cs(0 + env|a) + (1|b)"), {}),
    "variance formula": (linear(options={"scale_formula": "~ env"}), {}),
    "correlated residuals": (linear(options={"correlation": glmmx.AR1(groups="a")}), {}),
    "pedigree": (related("y ~ 1 + (1|animal)"), {}),
    "pedigree and herds": (related("y ~ C(herd) + (1|animal)"), {}),
    "pedigree, two traits": (related("cbind(y, z) ~ 1 + (1|herd) + (1|animal)"), {}),
    "pedigree, no genes": (related("plain ~ 1 + (1|herd) + (1|pen) + (1|animal)"), {}),
    "pedigree, same genes": (related("cbind(y, twin) ~ 1 + (1|animal)"), {}),
    "binary, Laplace": (generalised("binomial"), {}),
    "binary, Schall": (generalised("binomial"), {"method": "schall"}),
    "binary, GAR": (generalised("binomial"), {"method": "gar"}),
    "counts, Schall": (generalised("negative_binomial"), {"method": "schall"}),
    "zero-inflated counts": (generalised("negative_binomial", zero_inflation="~ 1"), {}),
    "ordinal, Laplace": (generalised("ordinal"), {}),
    "ordinal, Schall": (generalised("ordinal"), {"method": "schall"}),
}


def estimates(result):
    fixed = pd.DataFrame({"estimate": result.params, "se": result.bse})
    return pd.concat([fixed, result.varcomp[["estimate", "se"]]])


def compare(name, seed):
    """Return each estimate's gap between the solvers, with its stated and its standard error."""
    make, options = DESIGNS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", glmmx.exceptions.SingularFitWarning)
        model = make(np.random.default_rng(seed))
        direct = model.fit(solver="direct", tol=1e-10, **options)
        iterative = model.fit(solver="iterative", seed=seed, progress=False, **options)
    exact, found = estimates(direct), estimates(iterative)
    table = pd.DataFrame({"gap": found["estimate"] - exact["estimate"], "se": exact["se"]})
    table["error"], table["se_ratio"] = iterative.monte_carlo_se, found["se"] / exact["se"]
    table.loc["llf"] = iterative.llf - direct.llf, np.nan, iterative.llf_se, np.nan
    return table


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("-n", type=int, default=10, help="problems of each design")
    parser.add_argument("-k", default="", help="only designs whose name holds this text")
    arguments = parser.parse_args()
    for name in (each for each in DESIGNS if arguments.k in each):
        table = pd.concat([compare(name, seed) for seed in range(arguments.n)])
        ratios, is_llf = (table["gap"] / table["error"]).abs(), table.index == "llf"
        parts = {"estimates": ratios[~is_llf], "llf": ratios[is_llf]}
        print(
            f"{name:22}",
            *(f"{k} {(r**2).mean() ** 0.5:5.2f} {r.max():5.2f}  " for k, r in parts.items()),
            f"gap {(table['gap'] / table['se']).abs().max():.2%} of a standard error,",
            f"which differs by {(table['se_ratio'] - 1).abs().max():.2%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
