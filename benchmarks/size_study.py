"""How often each test rejects a true hypothesis, on a small unbalanced design.

    python benchmarks/size_study.py [--replicates 2000] [--jobs 1]

Twelve groups of 2 to 9 rows get three treatments, in 3, 4 and 5 groups. A covariate varies within
the groups. The last study is a clinical trial of its own. Every replicate has a seed of its own,
so the table does not depend on --jobs.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import glmmx

SIZES = [2, 7, 4, 9, 2, 3, 5, 2, 8, 3, 6, 4]
TREATMENTS = np.array(list("aaabbbbccccc"))
NO_EFFECT = np.eye(4)[1:3]  # both coefficients of the treatments
LEVEL = 0.05


def design():
    group = np.repeat(np.arange(len(SIZES)), SIZES)
    x = np.random.default_rng(0).normal(size=len(group))
    return pd.DataFrame({"group": group, "treatment": TREATMENTS[group], "x": x})


def fit(formula, data, reml=None, **options):
    return glmmx.glmm(formula, data, **options).fit(reml=reml)


def linear(data, rng):
    """No effect of treatment; the groups and the residual have a variance of one."""
    data = data.assign(
        y=data.x + rng.normal(size=len(SIZES))[data.group] + rng.normal(size=len(data))
    )
    formulas = "y ~ treatment + x + (1 | group)", "y ~ x + (1 | group)"
    full = fit(formulas[0], data)
    by_ml, restricted = (fit(formula, data, reml=False) for formula in formulas)
    return {
        "Kenward–Roger F": full.wald_test(NO_EFFECT, ddf="kenward-roger").pvalue,
        "Satterthwaite F": full.wald_test(NO_EFFECT, ddf="satterthwaite").pvalue,
        "Wald chi-square": full.wald_test(NO_EFFECT, ddf="asymptotic").pvalue,
        "Likelihood ratio": by_ml.compare_lr_test(restricted).pvalue,
        "Welham–Thompson A": full.compare_lr_test(restricted, "welham-thompson-a").pvalue,
        "Welham–Thompson D": full.compare_lr_test(restricted, "welham-thompson-d").pvalue,
        "Score": by_ml.compare_lm_test(restricted).pvalue,
        "Sandwich CR0": full.get_robustcov_results("CR0").wald_test(NO_EFFECT).pvalue,
        "Sandwich CR2": full.get_robustcov_results("CR2").wald_test(NO_EFFECT).pvalue,
    }


def variance(data, rng):
    """No variance between groups."""
    data = data.assign(y=data.x + rng.normal(size=len(data)))
    test = fit("y ~ treatment + x + (1 | group)", data).ranova().iloc[0]
    return {
        "Likelihood ratio, mixture": test["pvalue"],
        "Likelihood ratio, plain": test["pvalue_chi2"],
    }


def counts(data, rng):
    """No effect of treatment on Poisson counts; the groups have a variance of 0.25."""
    eta = 1.5 + 0.3 * data.x + 0.5 * rng.normal(size=len(SIZES))[data.group]
    data = data.assign(y=rng.poisson(np.exp(eta)))
    model = glmmx.glmm("y ~ treatment + x + (1 | group)", data, family="poisson")
    full, restricted = model.fit(), fit("y ~ x + (1 | group)", data, family="poisson")
    working = model.fit(method="schall")
    return {
        "Wald chi-square": full.wald_test(NO_EFFECT).pvalue,
        "Likelihood ratio": full.compare_lr_test(restricted).pvalue,
        "Score": full.compare_lm_test(restricted).pvalue,
        "Schall, Kenward–Roger F": working.wald_test(NO_EFFECT, ddf="kenward-roger").pvalue,
    }


def dropout(data, rng):
    """No effect of arm on 24 patients at four visits; 38% drop out, the low ones more."""
    n_patients, steps = 24, np.arange(4)
    root = np.linalg.cholesky(0.3 + 0.7 * 0.5 ** np.abs(steps[:, None] - steps))
    scores = rng.normal(size=(n_patients, 4)) @ root.T
    leaves = rng.random((n_patients, 3)) < special.expit(-1.9 - 0.7 * scores[:, :3])
    stays = np.column_stack([np.ones(n_patients, bool), ~leaves.cumsum(axis=1).astype(bool)])
    patient, visit = np.nonzero(stays)
    columns = {"y": (scores * (1 + steps / 3))[stays], "id": patient, "visit": visit}
    data = pd.DataFrame({**columns, "arm": patient % 2})
    visits = glmmx.Unstructured("visit", groups="id")
    full = fit("y ~ 0 + C(visit) + C(visit):arm", data, correlation=visits)
    return {
        f"{name}, {ddf}": full.wald_test(rows, ddf=ddf).pvalue if full.converged else np.nan
        for name, rows in (("Last visit", np.eye(8)[7:]), ("All visits", np.eye(8)[4:]))
        for ddf in ("kenward-roger-observed", "kenward-roger", "satterthwaite", "asymptotic")
    }


def replicate(study, number):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", glmmx.exceptions.GLMMWarning)
        return study(design(), np.random.default_rng([2024, number]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    error = np.sqrt(LEVEL * (1 - LEVEL) / args.replicates)
    print(f"Per cent rejected at {LEVEL:.0%}; the standard error is {100 * error:.1f}.")
    for study in (linear, variance, counts, dropout):
        jobs = (delayed(replicate)(study, number) for number in range(args.replicates))
        pvalues = pd.DataFrame(Parallel(args.jobs)(jobs), dtype=float)
        table = pd.DataFrame(
            {"size": 100 * (pvalues < LEVEL).mean(), "no test": pvalues.isna().sum()}
        )
        print(f"\n{study.__doc__}\n{table.round(1)}", flush=True)


if __name__ == "__main__":
    main()
