"""Fit the problems with several traits or a structured term, beside glmmTMB and a dense optimiser.

Usage: python benchmarks/structured.py [FOLDER] [--seed N]

The others' fits are kept in FOLDER, and reused if they are there.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from dense_structured import dense_maximum
from structured_problems import all_problems

MARGIN = 1e-3


def other_fits(problems, folder):
    if not (folder / "peers.csv").exists():
        folder.mkdir(parents=True, exist_ok=True)
        rows = [(name, p.peer, p.family) for _, name, p in problems if p.peer]
        pd.DataFrame(rows, columns=["name", "formula", "family"]).to_csv(folder / "index.csv")
        for _, name, problem in problems:
            problem.long.to_csv(folder / f"{name}.csv", index=False)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)
        dense = {name: dense_maximum(p) if p.rank else np.nan for _, name, p in problems}
        peers = pd.Series(dense, name="dense_llf").rename_axis("name").to_frame()
        peers.join(pd.read_csv(folder / "tmb.csv", index_col="name")).to_csv(folder / "peers.csv")
    return pd.read_csv(folder / "peers.csv", index_col="name")


def own_fit(problem):
    start = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = problem.model().fit()
            seconds = time.perf_counter() - start
            result.summary()
    except Exception as error:
        return np.nan, False, False, np.nan, repr(error)
    return result.llf, not result.converged, result.singular, seconds, ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    problems = list(all_problems(arguments.seed))
    with tempfile.TemporaryDirectory() as scratch:
        peers = other_fits(problems, arguments.folder or Path(scratch))
    fits = pd.DataFrame(
        [(kind, *own_fit(problem)) for kind, _, problem in problems],
        index=[name for _, name, _ in problems],
        columns=["kind", "llf", "warned", "singular", "seconds", "error"],
    ).join(peers)
    counts = pd.DataFrame(
        {
            "problems": 1,
            "singular": fits.singular,
            "errors": fits.llf.isna(),
            "warnings": fits.warned,
            "below peer": fits.llf < fits.peer_llf - MARGIN,
            "below dense": fits.llf < fits.dense_llf - MARGIN,
            "peer warnings": fits.peer_warned == 1,
            "peer lower": fits.llf > fits.peer_llf + MARGIN,
            "dense lower": fits.llf > fits.dense_llf + MARGIN,
        }
    )
    table = counts.groupby(fits.kind, sort=False).sum()
    table.loc["all"] = table.sum()
    print(table.to_string())
    print(f"\nSeconds: median {fits.seconds.median():.2f}, most {fits.seconds.max():.2f}")
    misses = fits[counts[["errors", "warnings", "below peer", "below dense"]].any(axis=1)]
    if len(misses):
        print(misses.drop(columns="kind").to_string())


if __name__ == "__main__":
    main()
