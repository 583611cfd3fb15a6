"""Repeat the simulations of heterogeneous variances in Trottier (1998), 4.4.5 and 4.5.3.

    python benchmarks/heterogeneity_study.py [linear] [generalised] [signs] [--replicates N]

Each is on the 36 records of the sires data, with four sires in three environments. The multipliers
are signed, as in the thesis. A cell has the mean of the estimates, and in brackets their SD.
"""

import argparse
import warnings
import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import glmmx

SIRES = glmmx.datasets.load("sires")
ENV, SIRE = (pd.factorize(SIRES[name], sort=True)[0] for name in ("env", "sire"))
TRIALS = 100  # the thesis gives none; this many have about its spread of β at the least variance


class Setting(NamedTuple):
    family: str
    sire: tuple[float, ...]
    residual: tuple[float, ...]  # one for all environments, one for each, or none
    published: dict[
        str, str
    ]  # by method: the mean and the SD of each sire variance, by REML and ML


LINEAR = [
    Setting(
        "gaussian",
        (0.5, 3, 2),
        (1.5,),
        {"exact": ".56 .62 3.30 3.20 2.22 2.39 .41 .46 2.40 2.39 1.52 1.71"},
    ),
    Setting(
        "gaussian",
        (3, 2.5, 4),
        (0.5, 1, 1.5),
        {"exact": "2.84 2.44 2.46 2.32 3.93 3.75 2.13 1.84 1.84 1.75 2.89 2.80"},
    ),
    Setting(
        "gaussian",
        (1, 0.5, 1.5),
        (0.5, 1.5, 1),
        {"exact": "1.05 .95 .74 .89 1.64 1.57 .78 .72 .54 .66 1.14 1.12"},
    ),
    Setting(
        "gaussian",
        (0.5, 1, 1.5),
        (3, 2.5, 4),
        {"exact": ".81 .95 1.42 1.51 2.40 3.62 .57 .70 .97 1.07 1.50 2.28"},
    ),
]
GENERALISED = [
    Setting(
        "binomial",
        (1.5, 0.5, 1),
        (),
        {
            "schall": "1.32 1.03 .44 .34 .87 .69 1.00 .79 .33 .26 .65 .53",
            "marginal": "1.33 1.04 .45 .34 .87 .69 1.00 .79 .33 .26 .65 .53",
        },
    ),
    Setting(
        "binomial",
        (0.05, 4, 1),
        (),
        {
            "schall": ".05 .04 3.42 2.79 .84 .69 .04 .03 2.56 2.10 .63 .52",
            "marginal": ".05 .05 3.42 2.74 .84 .73 .04 .03 2.59 2.14 .62 .53",
        },
    ),
    Setting(
        "poisson",
        (1.5, 0.5, 1),
        (),
        {
            "schall": "1.49 1.62 .83 1.26 1.11 1.35 .98 1.03 .51 .65 .66 .75",
            "marginal": "1.70 1.70 1.08 1.84 1.53 2.45 1.34 1.46 .78 1.37 1.03 1.71",
        },
    ),
    Setting(
        "poisson",
        (0.05, 4, 1),
        (),
        {
            "schall": ".19 .28 2.54 1.71 1.12 1.47 .12 .18 1.65 1.20 .67 .75",
            "marginal": ".33 .72 2.58 1.79 1.60 2.48 .25 .60 1.96 1.49 1.06 1.70",
        },
    ),
    Setting(
        "exponential",
        (1.5, 0.5, 1),
        (),
        {"schall": "1.62 1.49 .68 .80 1.29 1.59 1.17 1.12 .49 .58 .85 1.02"},
    ),
    Setting(
        "exponential",
        (0.05, 4, 1),
        (),
        {"schall": ".14 .20 3.34 3.10 1.14 2.21 .10 .14 2.37 2.30 .67 1.24"},
    ),
]


def models(setting, replicates, *, signed=True):
    """Yield the true model of each simulated response."""
    family, residual = setting.family, np.sqrt(np.resize(setting.residual or 0, 3))[ENV]
    for number in range(replicates):
        rng = np.random.default_rng([zlib.crc32(repr(setting[:3]).encode()), number])
        eta = np.sqrt(setting.sire)[ENV] * rng.normal(size=4)[SIRE]
        options = {"signed": ["sire"] * signed, "re_scale": {"sire": "~ env"}, "family": family}
        if family == "gaussian":
            y = np.array([2, 0, -1.5])[ENV] + eta + residual * rng.normal(size=len(eta))
            options["scale_formula"] = "~ env" if len(setting.residual) > 1 else None
        elif family == "binomial":
            y, options["weights"] = rng.binomial(TRIALS, special.expit(eta)) / TRIALS, TRIALS
        else:
            y, options["link"] = getattr(rng, family)(np.exp(eta)), "log"
        yield glmmx.glmm("y ~ 0 + env + (1 | sire)", SIRES.assign(y=y), **options)


def variances(model, method, reml):
    """Return the sires' variance in each environment; NaN if the fit fails."""
    try:
        result = model.fit(method=method, reml=reml)
    except glmmx.exceptions.ModelError:
        return np.full(3, np.nan)
    found = result.predict_variance({"env": ["e1", "e2", "e3"]})["sire"].to_numpy()
    return found if result.converged else np.full(3, np.nan)


def cells(pairs):
    return "  ".join(f"{mean:.2f} ({deviation:.2f})" for mean, deviation in pairs)


def repeat(settings, replicates):
    for setting in settings:
        own = list(models(setting, replicates))
        print(f"{setting.family}, sire {setting.sire}, residual {setting.residual}")
        for method, published in setting.published.items():
            by_likelihood = np.array(published.split(), dtype=float).reshape(2, 3, 2)
            for name, theirs in zip(("REML", "ML"), by_likelihood, strict=True):
                found = pd.DataFrame([variances(each, method, name == "REML") for each in own])
                ours, failed = (
                    cells(zip(found.mean(), found.std(), strict=True)),
                    found[0].isna().mean(),
                )
                print(
                    f"  {method:8} {name:4}  {ours}   thesis {cells(theirs)}   failed {failed:.1%}",
                    flush=True,
                )


def signs(replicates):
    """Count the data sets on which the signed model has a higher REML maximum than the default."""
    for setting in LINEAR:
        pairs = zip(
            models(setting, replicates), models(setting, replicates, signed=False), strict=True
        )
        gains = np.array([signed.fit().llf - plain.fit().llf for signed, plain in pairs])
        counts = f"higher {(gains > 1e-4).sum()}, lower {(gains < -1e-4).sum()} of {len(gains)}"
        print(f"sire {setting.sire}, residual {setting.residual}: {counts}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["linear", "generalised", "signs"])
    parser.add_argument("--replicates", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # failures are counted, and boundaries are expected
    for part in arguments.parts:
        if part == "signs":
            signs(arguments.replicates)
        else:
            repeat({"linear": LINEAR, "generalised": GENERALISED}[part], arguments.replicates)


if __name__ == "__main__":
    main()
