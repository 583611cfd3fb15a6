"""Time one Python package on one case, in a process of its own, and print a line of JSON.

Usage: python benchmarks/worker.py PACKAGE TASK DATA.pickle FORMULA FAMILY
"""

import cProfile
import json
import pstats
import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd


def glmmx_task(task, data, formula, family):
    import glmmx

    def fit(**options):
        result = glmmx.glmm(formula, data, family=family, **options).fit()
        assert result.converged
        assert result.bse.notna().all()
        return result

    def animal_model():
        return fit(relmat={"animal": glmmx.Pedigree(data[["animal", "sire", "dam"]])})

    def evaluation(solver="auto", **options):
        relmat = {"animal": glmmx.Pedigree(data[["animal", "sire", "dam"]])}
        result = glmmx.glmm(formula, data, relmat=relmat, **options).fit(solver=solver)
        assert result.converged
        assert len(result.random_effects["animal"]) == len(data)
        if not options:
            result.summary()
        return result

    def direct():
        return glmmx.glmm(formula, data).fit(solver="direct")

    def by_iteration():
        return evaluation("iterative")

    def breeding_values():
        return evaluation(known_variance={"animal": 0.3, "Residual": 0.7})

    def kenward_roger():
        result = fit()
        result.anova(ddf="kenward-roger")
        return result

    def bootstrap():
        result = fit()
        result.bootstrap(lambda each: each.params, n=1000, seed=1, n_jobs=1, progress=False)
        return result

    def traits():
        result = animal_model()
        result.summary()
        result.genetic_parameters()
        return result

    def genomic():
        markers = np.random.default_rng(0).binomial(2, 0.4, (data["line"].max() + 1, 2000))
        relmat = {"line": glmmx.genomic_matrix(pd.DataFrame(markers))}
        result = glmmx.glmm(formula, data, relmat=relmat).fit(information="average")
        result.summary(ddf="asymptotic")
        return result

    def summary(correlation=None, **options):
        result = fit(correlation=correlation, **options)
        result.summary()
        return result

    def unstructured():
        return summary(glmmx.Unstructured("visit", groups="id"))

    def zero_inflated():
        return summary(zero_inflation="~ x + (1|site)")

    def field():
        return summary(glmmx.AR1xAR1("row", "col", nugget=True))

    tasks = (
        fit,
        animal_model,
        evaluation,
        direct,
        by_iteration,
        breeding_values,
        kenward_roger,
        bootstrap,
        unstructured,
        field,
        traits,
        genomic,
        summary,
        zero_inflated,
    )
    result = {each.__name__: each for each in tasks}[task]()
    found = {"llf": result.llf, "iterations": result.n_iter}
    if getattr(result, "solver", "direct") == "iterative" and task != "breeding_values":
        share = re.search(r"at most (\S+)% of a standard error", result.summary().as_text())[1]
        found |= {
            "variances": result.varcomp["estimate"].tolist(),
            "error_share": float(share) / 100,
        }
    return found


def gpboost_task(task, data, formula, family):
    """Fit by maximum likelihood with the defaults, and without standard errors."""
    import gpboost

    likelihood = {"binomial": "bernoulli_logit"}.get(family, family)
    model = gpboost.GPModel(
        group_data=data[["user", "item"]], likelihood=likelihood, num_parallel_threads=1
    )
    model.fit(y=data["y"].to_numpy(float), X=np.column_stack([np.ones(len(data)), data["x"]]))
    variances = np.roll(np.ravel(model.get_cov_pars()), -(family == "gaussian")).tolist()
    return {"llf": -model.get_current_neg_log_likelihood(), "variances": variances}


def glmm_task(task, data, formula, family):
    import glmm

    return {"llf": glmm.fit(data, formula, family, satterthwaite=False, anova_test="Wald").loglik}


def statsmodels_task(task, data, formula, family):
    from statsmodels.regression.mixed_linear_model import MixedLM

    (effects, group), *inner = re.findall(r"\((.*?)\|(.*?)\)", formula)
    nested = {name: f"0 + C({name})" for _, name in inner} or None
    fixed = formula[: formula.index(" + (")]
    return {"llf": MixedLM.from_formula(fixed, data, effects, nested, groups=group).fit().llf}


def peak_megabytes():
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else float("nan")


def lapack_share(run):
    profile = cProfile.Profile()
    profile.runcall(run)
    stats = pstats.Stats(profile)
    inside = sum(
        entry[3]
        for key, entry in stats.stats.items()
        if key[2] in ("cholesky_in_place", "invert_in_place")
    )
    return inside / stats.total_tt


def main(package, task, path, formula, family):
    warnings.simplefilter("ignore")
    __import__({"statsmodels": "statsmodels.api"}.get(package, package))
    at_rest, data, times = peak_megabytes(), pd.read_pickle(path), []

    def run():
        return globals()[f"{package}_task"](task, data, formula, family)

    while sum(times) < 10 and len(times) < 40:
        start = time.perf_counter()
        found = run()
        times.append(time.perf_counter() - start)
        if len(times) == 1:
            memory = {"peak": peak_megabytes(), "used": peak_megabytes() - at_rest}
    if package == "glmmx" and task == "direct":
        found["lapack"] = lapack_share(run)
    print(json.dumps({"seconds": min(times), **memory, **found}))


if __name__ == "__main__":
    main(*sys.argv[1:])
