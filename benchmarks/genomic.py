"""Time glmmx on a dense genomic matrix, beside GEMMA if the program `gemma` is installed.

Usage: python benchmarks/genomic.py [-k TEXT] [--alone]

Each program runs in a fresh process with one thread, and times are of the processor. glmmx's run
from the data frame and the matrix to the variances with their standard errors. GEMMA's is its whole
process, which reads the matrix as text, fits the model and tests one marker; the share that it
reports for its eigendecomposition is shown too. Needs a POSIX system.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

CASES = {"4,000 lines, one trait": (4000, 1), "2,000 lines, four traits": (2000, 4)}
N_MARKERS, N_REFITS = 5000, 50


def traits_of(count):
    return [f"y{k + 1}" for k in range(count)]


def write_data(folder, n_lines, n_traits):
    """Simulate correlated traits with a heritability of a half, and write them for both."""
    import glmmx

    rng, lines = np.random.default_rng(0), [f"L{k}" for k in range(n_lines)]
    shares = rng.uniform(0.1, 0.9, N_MARKERS)
    markers = rng.binomial(2, shares, (n_lines, N_MARKERS))
    matrix = glmmx.genomic_matrix(pd.DataFrame(markers, lines))
    count = n_traits if n_traits > 1 else N_REFITS
    effects = rng.normal(size=(N_MARKERS, count)) / np.sqrt(2 * shares @ (1 - shares))
    root, x = np.linalg.cholesky(0.7 * np.eye(count) + 0.3), rng.normal(size=n_lines)
    y = ((markers - 2 * shares) @ effects + rng.normal(size=(n_lines, count))) @ root.T
    data = pd.DataFrame(y + 0.5 * x[:, None], columns=traits_of(count)).assign(x=x, line=lines)
    pd.to_pickle((data, matrix), folder / "data.pickle")
    if shutil.which("gemma"):
        np.savetxt(folder / "matrix.txt", matrix, "%.10g", "\t")  # as GEMMA itself writes it
        np.savetxt(folder / "traits.txt", data[traits_of(n_traits)])
        np.savetxt(folder / "fixed.txt", np.column_stack([np.ones(n_lines), x]))
        (folder / "marker.txt").write_text(f"m1, A, T, {', '.join(map(str, markers[:, 0]))}\n")


def work(folder, n_lines, n_traits):
    """Fit with glmmx, and print a line of JSON."""
    import glmmx

    data, matrix = pd.read_pickle(folder / "data.pickle")
    response = f"cbind({', '.join(traits_of(n_traits))})" if n_traits > 1 else "y1"
    start = time.process_time()
    model = glmmx.glmm(f"{response} ~ x + (1|line)", data, relmat={"line": matrix})
    result = model.fit()
    assert result.converged
    assert result.varcomp["se"].notna().all()
    seconds, further = time.process_time() - start, {"summary": result.summary}
    if n_traits == 1:
        further[f"fit_many of {N_REFITS}"] = lambda: model.fit_many(
            data[traits_of(N_REFITS)], progress=False
        )
        further[f"bootstrap of {N_REFITS}"] = lambda: result.bootstrap(
            n=N_REFITS, seed=0, progress=False
        )
    for name, run in further.items():
        start = time.process_time()
        run()
        further[name] = time.process_time() - start
    found = {
        "seconds": seconds,
        "genetic": np.diag(result.cov_re["line"]).tolist(),
        "residual": np.diag(result.cov_resid).tolist() if n_traits > 1 else [result.scale],
        "further": further,
    }
    print(json.dumps(found))


def measure(command, folder):
    """Return a process's output, its processor time, and its peak memory in megabytes."""
    environment = os.environ | {f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "MKL")}
    with subprocess.Popen(
        command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as process:
        output = process.stdout.read().decode()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command[0]} failed:\n{output}")
    peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return output, usage.ru_utime + usage.ru_stime, peak


def in_python(task, folder, case):
    # The data too are made elsewhere: a child's peak memory would count this process's.
    command = [sys.executable, Path(__file__).resolve(), "--task", task, "-k", case]
    return measure(command, folder)


def by_glmmx(folder, case):
    output, _, peak = in_python("fit", folder, case)
    return json.loads(output.splitlines()[-1]) | {"peak": peak}


def by_gemma(folder, n_traits):
    command = "gemma -g marker.txt -p traits.txt -c fixed.txt -k matrix.txt -lmm 1 -o fit -n"
    _, seconds, peak = measure([*command.split(), *map(str, range(1, n_traits + 1))], folder)
    log = (folder / "output" / "fit.log.txt").read_text()

    def variances(name):
        if n_traits == 1:
            return [float(re.search(rf"# v{name} estimate in the null model = (\S+)", log)[1])]
        rows = log.split(f"REMLE estimate for V{name} in the null model")[1].splitlines()[1:]
        return [float(rows[k].split()[k]) for k in range(n_traits)]

    minutes = float(re.search(r"time on eigen-decomposition = (\S+)", log)[1])
    found = {"seconds": seconds, "peak": peak, "further": {"eigenvectors alone": 60 * minutes}}
    return found | {"genetic": variances("g"), "residual": variances("e")}


def report(name, found, own):
    ratio = "" if found is own else f"   {found['seconds'] / own['seconds']:.2f} x glmmx's time"
    print(f"  {name:8}{found['seconds']:7.2f} s {found['peak']:6.0f} MB{ratio}")
    for part in "genetic", "residual":
        print(f"    {part:20}" + " ".join(f"{each:.5f}" for each in found[part]))
    for part, seconds in found["further"].items():
        print(f"    {part:20}{seconds:.2f} s", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("-k", default="", help="only cases whose name holds this text")
    parser.add_argument("--alone", action="store_true", help="leave GEMMA out")
    parser.add_argument("--task", choices=["data", "fit"], help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.task:
        {"data": write_data, "fit": work}[arguments.task](Path(), *CASES[arguments.k])
        return
    for case in (each for each in CASES if arguments.k in each):
        print(case, flush=True)
        with tempfile.TemporaryDirectory() as name:
            in_python("data", folder := Path(name), case)
            report("glmmx", own := by_glmmx(folder, case), own)
            if not arguments.alone and shutil.which("gemma"):
                report("GEMMA", by_gemma(folder, CASES[case][1]), own)


if __name__ == "__main__":
    main()
