"""Fit seeded problems beside glmmTMB and a dense optimiser, and count who falls short.

A problem has ``long``, its data; ``model()``; ``peer_arguments``, glmmTMB's formula, family,
ziformula and dispformula, or nothing; and ``dense_maximum()``, which may be NaN.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

MARGIN = 1e-3
PEER_COLUMNS = ["name", "formula", "family", "zeros", "dispersion"]


def other_fits(problems, folder):
    if not (folder / "peers.csv").exists():
        folder.mkdir(parents=True, exist_ok=True)
        rows = [(name, *p.peer_arguments) for _, name, p in problems if p.peer_arguments]
        pd.DataFrame(rows, columns=PEER_COLUMNS).to_csv(folder / "index.csv")
        for _, name, problem in problems:
            problem.long.to_csv(folder / f"{name}.csv", index=False)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)
        dense = {name: problem.dense_maximum() for _, name, problem in problems}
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


def main(all_problems, description):
    parser = argparse.ArgumentParser(description=description)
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
    on_false_peak = np.isposinf(fits.peer_llf)
    fits.loc[on_false_peak, "peer_llf"] = np.nan
    counts = pd.DataFrame(
        {
            "problems": 1,
            "singular": fits.singular,
            "errors": fits.llf.isna(),
            "warnings": fits.warned,
            "below peer": fits.llf < fits.peer_llf - MARGIN,
            "below dense": fits.llf < fits.dense_llf - MARGIN,
            "peer warnings": fits.peer_warned == 1,
            "peer on false peak": on_false_peak,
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
