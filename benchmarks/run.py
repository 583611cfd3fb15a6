"""Time glmmx beside whichever are installed of lme4, glmmTMB, glmm, GPBoost and MixedLM.

Usage: python benchmarks/run.py [SUITE ...] [-k TEXT] [--alone] [--against CHECKOUT]

Each time runs from the data frame to the standard errors, in a fresh process. It is the shortest
of up to 40 repeats within 10 seconds, since other work on a machine can only add time.
"""

import argparse
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from cases import SUITES

HERE = Path(__file__).parent
IN_R = ("lme4", "glmmTMB")
IN_PYTHON = ("glmm", "gpboost", "statsmodels")


def installed(package):
    if package not in IN_R:
        return importlib.util.find_spec(package) is not None
    probe = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )


def measure(package, case, data, folder, checkout=None):
    if package in IN_R:
        data.to_csv(path := folder / "data.csv", index=False)
        command = ["Rscript", HERE / "worker.R"]
    else:
        data.to_pickle(path := folder / "data.pickle")
        command = [sys.executable, HERE / "worker.py", package]
    pools = ("OMP", "OPENBLAS", "MKL", "RAYON")
    environment = os.environ | {f"{pool}_NUM_THREADS": str(case.threads) for pool in pools}
    environment |= {"PYTHONPATH": str(checkout)} if checkout else {}
    command += [case.task, path, case.formula, case.family]
    spin = [sys.executable, "-c", "while True: pass"]
    others = [subprocess.Popen(spin) for _ in range(os.cpu_count() - 1 if case.busy else 0)]
    try:
        run = subprocess.run(command, env=environment, capture_output=True, text=True)
    finally:
        for other in others:
            other.kill()
            other.wait()
    if run.returncode:
        return {"error": run.stderr.strip().splitlines()[-1:]}
    return json.loads(run.stdout.splitlines()[-1])


def describe(found, own, smaller):
    if "error" in found:
        return f"failed: {found['error']}"
    text = f"{found['seconds']:9.4f} s {found['peak']:7.0f} MB   llf {found['llf']:16.4f}"
    text += "".join(f" {each:.5f}" for each in found.get("variances", ()))
    if found is not own:
        return text + (
            f"   {found['seconds'] / own['seconds']:.2f} x glmmx's time" if "seconds" in own else ""
        )
    text += f"   {found['iterations']} iterations"
    if "error_share" in found:
        text += f", Monte Carlo error {found['error_share']:.1%} of a standard error"
    if "lapack" in found:
        text += f", {found['lapack']:.0%} in LAPACK"
    if smaller:
        text += f", time x {found['seconds'] / smaller['seconds']:.1f}"
        text += f", memory above import x {found['used'] / smaller['used']:.1f}"
    return text


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("suites", nargs="*", help=", ".join(SUITES))
    parser.add_argument("-k", default="", help="only cases whose name holds this text")
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    parser.add_argument("--against", type=Path, help="another checkout of glmmx, to time as a peer")
    arguments = parser.parse_args()
    peers = {p for p in (*IN_R, *IN_PYTHON) if not arguments.alone and installed(p)}
    with tempfile.TemporaryDirectory() as folder:
        for suite in arguments.suites or SUITES:
            earlier = {}
            for name, case in SUITES[suite].items():
                if arguments.k not in name:
                    continue
                print(name, flush=True)
                try:
                    data = case.data()
                except (OSError, subprocess.CalledProcessError):
                    print("  skipped: its data come from R's lme4")
                    continue
                series = name.split(",")[0] if suite in ("growth", "iterative") else name
                own = measure("glmmx", case, data, Path(folder))
                print(f"  {'glmmx':12}{describe(own, own, earlier.get(series))}", flush=True)
                earlier[series] = own if "seconds" in own else None
                if arguments.against:
                    found = measure("glmmx", case, data, Path(folder), arguments.against.resolve())
                    print(f"  {'the other':12}{describe(found, own, None)}", flush=True)
                for peer in (each for each in case.peers if each in peers):
                    found = measure(peer, case, data, Path(folder))
                    print(f"  {peer:12}{describe(found, own, None)}", flush=True)


if __name__ == "__main__":
    main()
