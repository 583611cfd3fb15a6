"""Fit the hard problems with glmmx and with lme4 or glmmTMB, and count the failures of each.

Usage: python benchmarks/convergence.py [FOLDER] [--seed N]

The peers' fits are kept in FOLDER, and reused if they are there.
"""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from hard_problems import all_problems

import glmmx

MARGIN = 1e-4


def peer_fits(problems, folder):
    if not (folder / "peers.csv").exists():
        folder.mkdir(parents=True, exist_ok=True)
        for _, name, problem in problems:
            problem.data.to_csv(folder / f"{name}.csv", index=False)
        rows = [(name, p.formula, p.family, p.link) for _, name, p in problems]
        index = pd.DataFrame(rows, columns=["name", "formula", "family", "link"])
        index.to_csv(folder / "index.csv", index=False)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)
    return pd.read_csv(folder / "peers.csv", index_col="name")


def own_fit(problem):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = glmmx.glmm(
                problem.formula, problem.data, family=problem.family, link=problem.link
            )
            result = model.fit()
            result.summary()
    except Exception as error:
        return np.nan, False, False, 0, repr(error)
    return result.llf, not result.converged, result.singular, result.n_iter, ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    problems = list(all_problems(arguments.seed))
    with tempfile.TemporaryDirectory() as scratch:
        peers = peer_fits(problems, arguments.folder or Path(scratch))
    fits = pd.DataFrame(
        [(kind, *own_fit(problem)) for kind, _, problem in problems],
        index=[name for _, name, _ in problems],
        columns=["kind", "llf", "warned", "singular", "n_iter", "error"],
    ).join(peers)
    fits["gap"] = fits.llf - fits.peer_llf
    counts = pd.DataFrame(
        {
            "problems": 1,
            "singular": fits.singular,
            "errors": fits.llf.isna(),
            "warnings": fits.warned,
            "lower": fits.gap < -MARGIN,
            "peer errors": fits.peer_llf.isna(),
            "peer warnings": fits.peer_warned,
            "peer lower": fits.gap > MARGIN,
        }
    )
    table = counts.groupby(fits.kind, sort=False).sum()
    table.loc["all"] = table.sum()
    print(table.to_string())
    print(f"\nIterations: median {fits.n_iter.median():.0f}, most {fits.n_iter.max()}")
    misses = fits[counts.errors | counts.warnings | counts.lower]
    if len(misses):
        print(misses.drop(columns="kind").to_string())


if __name__ == "__main__":
    main()
