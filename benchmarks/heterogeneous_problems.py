"""Seeded problems with heterogeneous variances, on the design of Trottier (1998, table 4.1)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import glmmx

# Variances of the sires and of the residual in the three environments. Those of Trottier's
# simulations (4.4.5, 4.5.3) come first; weak and absent effects give the most maxima.
EQUAL_RESIDUALS = [([0.5, 3, 2], [1.5] * 3), ([0.1, 0.3, 0.2], [1.5] * 3), ([0] * 3, [1.5] * 3)]
UNEQUAL_RESIDUALS = [
    ([3, 2.5, 4], [0.5, 1, 1.5]),
    ([1, 0.5, 1.5], [0.5, 1.5, 1]),
    ([0.5, 1, 1.5], [3, 2.5, 4]),
    ([0] * 3, [0.5, 1.5, 4]),
]
GENERALISED = [[1.5, 0.5, 1], [0.05, 4, 1], [0.1, 0.05, 0.1], [0] * 3]
FAMILIES = ["poisson", "binomial", "exponential"]
TRIALS = 10

SIRE, BOTH = {"sire": "~ env"}, {"sire": "~ env", "pen": "~ env"}
#: The number of problems, the method, and the arguments of ``glmm``.
KINDS = {
    "re_scale": (150, None, {"re_scale": SIRE}),
    "re_scale, scale_formula": (200, None, {"re_scale": SIRE, "scale_formula": "~ env"}),
    "re_ratio, scale_formula": (70, None, {"re_ratio": SIRE, "scale_formula": "~ env"}),
    "scale_formula": (50, None, {"scale_formula": "~ env"}),
    "log-linear": (100, None, {"re_scale": {"sire": "~ rank + half"}, "scale_formula": "~ rank"}),
    "six strata": (80, None, {"re_scale": {"sire": "~ cell"}}),
    "two terms": (50, None, {"re_scale": BOTH}),
    "laplace": (120, "laplace", {"re_scale": SIRE}),
    "schall": (60, "schall", {"re_scale": SIRE}),
    "marginal": (120, "marginal", {"re_scale": SIRE}),
}


@dataclass(frozen=True)
class Problem:
    kind: str
    number: int
    data: pd.DataFrame
    family: str
    reml: bool

    @property
    def method(self):
        return KINDS[self.kind][1]

    @property
    def options(self):
        return KINDS[self.kind][2]

    @property
    def groups(self):
        return ["sire", "pen"] if self.kind == "two terms" else ["sire"]

    def fit(self, **options):
        formula = "y ~ 0 + env + " + " + ".join(f"(1 | {group})" for group in self.groups)
        extra = {"weights": "n"} if self.family == "binomial" else {}
        extra |= {"link": "log"} if self.family == "exponential" else {}
        model = glmmx.glmm(formula, self.data, family=self.family, **self.options, **extra)
        return model.fit(method=self.method, reml=self.reml, **options)


def design():
    """The 36 records, with a covariate, a split of each environment and a crossed factor."""
    data = glmmx.datasets.load("sires")
    rows = np.arange(len(data))
    data = data.assign(rank=pd.factorize(data["env"])[0], half=rows % 2, pen=rows % 5)
    return data.assign(cell=data["env"].astype(str) + "/" + data["half"].astype(str), n=1.0)


def make(kind, number, seed=0):
    rng = np.random.default_rng([seed, list(KINDS).index(kind), number])
    data, (_, method, options) = design(), KINDS[kind]
    env, reml = data["rank"].to_numpy(), method != "laplace" and bool(rng.integers(2))
    effects = rng.normal(size=4)[pd.factorize(data["sire"])[0]]
    if method is None:
        truths = UNEQUAL_RESIDUALS if "scale_formula" in options else EQUAL_RESIDUALS
        sire, residual = np.sqrt(truths[number % len(truths)])[:, env]
        if kind == "two terms":
            effects = effects + 0.5 * rng.normal(size=5)[data["pen"]]
        y = np.array([2, 0, -1.5])[env] + sire * effects + residual * rng.normal(size=len(env))
        return Problem(kind, number, data.assign(y=y), "gaussian", reml)
    family = FAMILIES[number % 3]
    mean = np.exp(np.sqrt(GENERALISED[number % 4])[env] * effects)
    while True:  # an environment without events has no finite fixed effect
        if family == "binomial":
            data = data.assign(y=rng.binomial(TRIALS, mean / (1 + mean)) / TRIALS, n=TRIALS)
        else:
            data = data.assign(y=(rng.poisson if family == "poisson" else rng.exponential)(mean))
        if np.bincount(env, data["y"]).all():
            return Problem(kind, number, data, family, reml)


def all_problems(seed):
    for kind, (count, _, _) in KINDS.items():
        for number in range(count):
            yield make(kind, number, seed)
