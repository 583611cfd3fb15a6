"""Fit the heterogeneous problems, and count the fits that miss the highest maximum.

Usage: python benchmarks/maxima.py [FOLDER] [--seed N] [--others {none,one,all}]
                                   [--every N] [--kind KIND]

The dense maxima are kept in FOLDER, and reused if they are there.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import dense_maxima
import numpy as np
import pandas as pd
from heterogeneous_problems import KINDS, all_problems

MARGIN = 1e-4
OTHERS = ["newton", "fisher", "em", "scaled-em", "px-em", "henderson", "harville"]


def dense_maximum(problem):
    if problem.method == "laplace":
        return dense_maxima.laplace_maximum(problem)
    return dense_maxima.Linear(problem).maximum()


def judge(problem, references, others):
    """Fit by default, and compare with the dense formulas and with other algorithms."""
    begun = time.process_time()
    result = problem.fit()
    row = {"seconds": time.process_time() - begun, "warned": not result.converged}
    variances = result.varcomp.query("kind == 'variance' and group != 'Residual'")["estimate"]
    row["zero"] = not variances.any()
    if problem.method in ("schall", "marginal"):
        eta = np.asarray(result.predict(which="linear"))
        sds = np.sqrt(variances.to_numpy())
        row["gap"], row["far gap"] = dense_maxima.working_gaps(problem, result.params, sds, eta)
        return row
    name = f"{problem.kind} {problem.number}"
    if name not in references:
        references[name] = dense_maximum(problem)
    row["gap"] = references[name] - result.llf
    if problem.method is None and others != "none":
        names = OTHERS if others == "all" else [OTHERS[problem.number % len(OTHERS)]]
        row["other gap"] = max(problem.fit(algorithm=each).llf for each in names) - result.llf
    return row


def report(fits):
    fits = fits.reindex(columns=["warned", "zero", "gap", "far gap", "other gap", "seconds"])
    counts = pd.DataFrame(
        {
            "problems": 1,
            "warnings": fits["warned"],
            "lower": fits["gap"] > MARGIN,
            "of which zero": (fits["gap"] > MARGIN) & fits["zero"],
            "below another": fits["other gap"] > MARGIN,
            "working rival": fits["far gap"] > MARGIN,
            "dense lower": fits["gap"] < -MARGIN,
        }
    )
    table = counts.groupby("kind", sort=False).sum()
    table.loc["all"] = table.sum()
    print(table.to_string())
    print(f"\nSeconds a fit: median {fits.seconds.median():.3f}, most {fits.seconds.max():.3f}")
    misses = fits[counts[["warnings", "lower", "below another", "working rival"]].any(axis=1)]
    if len(misses):
        print(misses.to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--others", choices=["none", "one", "all"], default="one")
    parser.add_argument("--every", type=int, default=1, help="take every n-th problem only")
    parser.add_argument("--kind", choices=list(KINDS), action="append")
    arguments = parser.parse_args()
    kept = arguments.folder and arguments.folder / f"dense-{arguments.seed}.json"
    references = json.loads(kept.read_text()) if kept and kept.exists() else {}
    warnings.simplefilter("ignore")
    rows = {
        (problem.kind, problem.number): judge(problem, references, arguments.others)
        for problem in all_problems(arguments.seed)
        if problem.kind in (arguments.kind or KINDS) and problem.number % arguments.every == 0
    }
    if kept:
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps(references))
    report(pd.DataFrame.from_dict(rows, orient="index").rename_axis(["kind", "number"]))


if __name__ == "__main__":
    main()
