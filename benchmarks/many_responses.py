"""Time fit_many beside a loop of lmerTest's lmer and summary, if that is installed.

Usage: python benchmarks/many_responses.py [--responses N] [--repeats N] [--alone]

The responses are simulated from the fit of the sleep study, and some of their fits are singular.
The two take turns, on one core. Each time is the least CPU time of the repeats.
"""

import argparse
import json
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from worker import peak_megabytes

import glmmx

FORMULA = "Reaction ~ Days + (Days | Subject)"


def has_lmertest():
    probe = ["Rscript", "-e", "library(lmerTest)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def run_glmmx(data, responses):
    start = time.process_time()
    table = glmmx.glmm(FORMULA, data).fit_many(responses, n_jobs=1, progress=False)
    seconds, fits = time.process_time() - start, table.drop_duplicates("response")
    found = {"llf": fits["llf"].to_numpy(), "singular": fits["singular"].sum()}
    return {"seconds": seconds, "peak": peak_megabytes(), **found}


def run_lmertest(data, responses):
    environment = os.environ | {f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "MKL")}
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "data.csv"), Path(folder, "responses.csv")
        for frame, path in zip((data, responses), paths, strict=True):
            frame.to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), *paths, FORMULA]
        output = subprocess.check_output(command, env=environment, text=True)
    return json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--responses", type=int, default=500)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--alone", action="store_true", help="leave lmerTest out")
    arguments = parser.parse_args()
    data = glmmx.datasets.load("sleepstudy")
    responses = glmmx.glmm(FORMULA, data).fit().simulate(arguments.responses, seed=1)
    runners = {"glmmx": run_glmmx}
    if not arguments.alone and has_lmertest():
        runners["lmerTest"] = run_lmertest
    rounds = [
        {name: run(data, responses) for name, run in runners.items()}
        for _ in range(arguments.repeats)
    ]
    best = {name: min((r[name] for r in rounds), key=lambda r: r["seconds"]) for name in runners}
    own = best["glmmx"]
    print(f"{arguments.responses} responses, {own['singular']} of them singular")
    for name, found in best.items():
        print(f"  {name:12}{found['seconds']:9.2f} s {found['peak']:7.0f} MB")
    if peer := best.get("lmerTest"):
        lead = own["llf"] - peer["llf"]
        print(f"  lmerTest takes {peer['seconds'] / own['seconds']:.1f} x glmmx's time")
        print(f"  glmmx's llf less lmerTest's: from {lead.min():.1e} to {lead.max():.1e}")


if __name__ == "__main__":
    main()
