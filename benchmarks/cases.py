"""The data and the task of each benchmark."""

import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from io import StringIO

import numpy as np
import pandas as pd
from scipy import special

import glmmx


@dataclass(frozen=True)
class Case:
    data: Callable[[], pd.DataFrame]
    formula: str
    family: str = "gaussian"
    task: str = "fit"
    peers: tuple[str, ...] = ("lme4", "glmm")
    threads: int = 1
    busy: bool = False  # another process keeps every other core occupied


def from_lme4(name):
    """Data sets too large to ship come from R's lme4."""
    script = f"write.csv(lme4::{name}, stdout(), row.names = FALSE)"
    text = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    return pd.read_csv(StringIO(text.stdout))


def verbagg():
    data = from_lme4("VerbAgg")
    return data.assign(r2=(data.r2 == "Y").astype(int))


def grouseticks():
    data = glmmx.datasets.load("grouseticks")
    return data.assign(YEAR="y" + data.YEAR.astype(str))


def respond(rng, eta, family):
    if family == "binomial":
        return (rng.random(len(eta)) < special.expit(eta)).astype(np.int8)
    return eta + rng.normal(size=len(eta))


def slopes(n_rows, family="gaussian", per_group=10):
    rng, g = np.random.default_rng(1), np.arange(n_rows) // per_group
    x, effects = rng.normal(size=n_rows), rng.normal(size=(2, g[-1] + 1))
    eta = 0.5 + 0.5 * x + effects[0][g] + (0.15 * effects[0] + 0.5 * effects[1])[g] * x
    return pd.DataFrame({"y": respond(rng, eta, family), "x": x, "g": g})


def nested(n_rows, family="gaussian"):
    rng, inner = np.random.default_rng(2), np.arange(n_rows) // 10
    outer, x = inner // 10, rng.normal(size=n_rows)
    eta = 0.5 * x
    for codes in (inner, outer):
        effects = rng.normal(size=(2, codes[-1] + 1))
        eta = eta + 0.7 * effects[0][codes] + 0.3 * effects[1][codes] * x
    return pd.DataFrame({"y": respond(rng, eta, family), "x": x, "school": outer, "room": inner})


def ratings():
    rng = np.random.default_rng(3)
    user, film = np.divmod(rng.choice(6000 * 4000, 10**6, replace=False), 4000)
    eta = 3.5 + 0.4 * rng.normal(size=6000)[user] + 0.5 * rng.normal(size=4000)[film]
    return pd.DataFrame({"y": respond(rng, eta, "gaussian"), "user": user, "film": film})


def crossed(n_rows, n_users, n_films, family="gaussian", *, skewed=False):
    """Two factors crossed at random. If skewed, the sizes of the groups follow Zipf's law."""
    rng = np.random.default_rng(10)

    def draw(count):
        sizes = 1 / np.arange(1, count + 1) if skewed else np.ones(count)
        return rng.choice(count, n_rows, p=sizes / sizes.sum())

    user, item, x = draw(n_users), draw(n_films), rng.normal(size=n_rows)
    eta = 0.3 * x + 0.7 * rng.normal(size=n_users)[user] + 0.5 * rng.normal(size=n_films)[item]
    return pd.DataFrame({"y": respond(rng, eta, family), "x": x, "user": user, "item": item})


def herds(n_animals, n_herds):
    """Ten generations, with fifty offspring a sire, in herds drawn at random."""
    data, rng = animals(10, n_animals // 10, n_animals // 500), np.random.default_rng(11)
    herd = rng.integers(n_herds, size=n_animals)
    return data.assign(herd=herd, y=data.y + rng.normal(size=n_herds)[herd])


def subjects_and_items():
    """56 subjects see 32 items, in the eight cells of three factors. Every effect varies."""
    rng, (subject, item) = np.random.default_rng(0), np.divmod(np.arange(56 * 32), 32)
    a, b, c = ((subject + item) // 2**k % 2 - 0.5 for k in range(3))
    columns = np.column_stack([a**0, a, b, c, a * b, a * c, b * c, a * b * c])
    columns *= [1, 0.5, 0.5, 0.3, 0.3, 0.2, 0.2, 0.2]
    effects = rng.normal(size=(56, 8))[subject] + rng.normal(size=(32, 8))[item]
    y = respond(rng, (columns * effects).sum(axis=1), "gaussian")
    return pd.DataFrame({"y": y, "a": a, "b": b, "c": c, "subject": subject, "item": item})


def herd_year_season():
    rng = np.random.default_rng(4)
    hys, sire, age = (
        rng.integers(2000, size=200_000),
        rng.integers(1000, size=200_000),
        rng.normal(size=200_000),
    )
    eta = rng.normal(size=2000)[hys] + 0.3 * rng.normal(size=1000)[sire] + 0.2 * age
    return pd.DataFrame({"y": respond(rng, eta, "gaussian"), "hys": hys, "sire": sire, "age": age})


def animals(n_generations=10, size=10_000, n_sires=200):
    """Random mating; the first half of each generation is male. Heritability is 0.3."""
    rng, total = np.random.default_rng(5), n_generations * size
    sire, dam, value = np.zeros(total, int), np.zeros(total, int), rng.normal(size=total)
    for start in range(size, total, size):
        born = slice(start, start + size)
        sire[born] = start - size + 1 + rng.integers(n_sires, size=size)
        dam[born] = start - size + 1 + rng.integers(size // 2, size, size=size)
        value[born] = (value[sire[born] - 1] + value[dam[born] - 1]) / 2 + value[born] / np.sqrt(2)
    male = np.arange(total) % size < size // 2
    y = male + np.sqrt(0.3) * value + np.sqrt(0.7) * rng.normal(size=total)
    return pd.DataFrame(
        {"animal": np.arange(1, total + 1), "sire": sire, "dam": dam, "male": male, "y": y}
    )


def two_traits(n_generations=10, size=5000):
    """A genetic correlation of 0.6; the second trait is missing for a third of the animals."""
    data, rng = animals(n_generations, size, n_sires=100), np.random.default_rng(8)
    values = rng.normal(size=(len(data), 2))
    for start in range(size, len(data), size):
        born = slice(start, start + size)
        parents = values[data.sire[born] - 1] + values[data.dam[born] - 1]
        values[born] = parents / 2 + values[born] / np.sqrt(2)
    y = 0.6 * values @ [[1, 0.6], [0, 0.8]] + rng.normal(size=values.shape) @ [[1, 0.3], [0, 1]]
    return data.assign(y1=y[:, 0], y2=np.where(rng.random(len(y)) < 1 / 3, np.nan, 50 * y[:, 1]))


def sites(family="gaussian", n_sites=30, n_lines=500, n_replicates=2):
    """Two factors, specific variances for the Gaussian, and a fifth of the plots missing."""
    rng = np.random.default_rng(9)
    line, site, _ = np.indices((n_lines, n_sites, n_replicates)).reshape(3, -1)
    effects = rng.normal(size=(n_lines, 2)) @ (0.4 * rng.normal(size=(2, n_sites)) + [[0.7], [0]])
    if family == "gaussian":
        effects += rng.normal(size=effects.shape) * rng.uniform(0, 0.7, n_sites)
    eta = effects[line, site] + np.cos(site)
    y = rng.poisson(np.exp(eta)) if family == "poisson" else respond(rng, eta, family)
    data = pd.DataFrame({"y": y, "site": np.char.add("s", site.astype(str)), "line": line})
    return data[rng.random(len(data)) > 0.2]


def excess_zeros(n_rows=50_000):
    rng = np.random.default_rng(0)
    site, year, x = (
        rng.integers(2000, size=n_rows),
        rng.integers(100, size=n_rows),
        rng.normal(size=n_rows),
    )
    eta = 1 + 0.3 * x + rng.normal(0, 0.5, 2000)[site] + rng.normal(0, 0.3, 100)[year]
    kept = rng.logistic(size=n_rows) > -1 + 0.5 * x + rng.normal(0, 0.7, 2000)[site]
    y = kept * rng.poisson(rng.gamma(2, np.exp(eta) / 2))
    return pd.DataFrame({"y": y, "x": x, "site": site, "year": year})


def clinical_trial(n_patients=1000, n_visits=10):
    """Two arms, with variances that grow over the visits; 14% of the rows are missing."""
    rng = np.random.default_rng(6)
    patient, visit = np.divmod(np.arange(n_patients * n_visits), n_visits)
    steps = np.arange(n_visits)
    root = np.linalg.cholesky(0.2 + 0.8 * 0.6 ** np.abs(steps[:, None] - steps))
    errors = rng.normal(size=(n_patients, n_visits)) @ root.T * (1 + steps / 5)
    baseline, arm = rng.normal(size=n_patients)[patient], patient % 2
    columns = {"y": 0.3 * baseline + 0.1 * arm * visit + errors.ravel(), "baseline": baseline}
    columns |= {"arm": np.array(["placebo", "drug"])[arm], "id": patient}
    data = pd.DataFrame({**columns, "visit": np.char.add("v", visit.astype(str))})
    return data[rng.random(len(data)) > 0.28 * visit / (n_visits - 1)]


def field(side=100, n_varieties=200):
    """Correlations of 0.8 and 0.6, a nugget of 0.3, and 5% of the plots missing."""
    rng, steps = np.random.default_rng(7), np.arange(side)
    down, across = (np.linalg.cholesky(r ** np.abs(steps[:, None] - steps)) for r in (0.8, 0.6))
    row, col = np.divmod(np.arange(side**2), side)
    variety = rng.permutation(side**2) % n_varieties
    y = 0.7**0.5 * np.ravel(down @ rng.normal(size=(side, side)) @ across.T)
    y += 0.3**0.5 * rng.normal(size=side**2) + 0.5 * rng.normal(size=n_varieties)[variety]
    data = pd.DataFrame({"y": y, "row": row, "col": col, "variety": variety})
    return data[rng.random(len(data)) > 0.05]


INSTEVAL = partial(from_lme4, "InstEval"), "y ~ service + (1|s) + (1|d) + (1|dept)"
SLEEP = partial(glmmx.datasets.load, "sleepstudy"), "Reaction ~ Days + (Days|Subject)"
RATINGS = ratings, "y ~ 1 + (1|user) + (1|film)"
MAXIMAL = subjects_and_items, "y ~ a*b*c + (a*b*c|subject) + (a*b*c|item)"
SLOPES, NESTED = "y ~ x + (x|g)", "y ~ x + (1|school) + (1|room)"
WITH_STATSMODELS = ("lme4", "glmm", "statsmodels")

CROSSED = partial(Case, formula="y ~ x + (1|user) + (1|item)", task="summary", peers=("gpboost",))
HERDS = partial(Case, formula="y ~ male + C(herd) + (1|animal)", task="evaluation", peers=())

SUITES = {
    "peers": {
        "InstEval": Case(*INSTEVAL),
        "slopes, 500,000 rows": Case(partial(slopes, 500_000), SLOPES),
        "VerbAgg": Case(
            verbagg, "r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)", "binomial"
        ),
        "grouseticks": Case(
            grouseticks, "TICKS ~ YEAR + cHEIGHT + (1|BROOD) + (1|INDEX) + (1|LOCATION)", "poisson"
        ),
        "nested, 30,000 rows": Case(partial(nested, 30_000), NESTED, peers=WITH_STATSMODELS),
        "nested slopes, 7,000 rows": Case(partial(nested, 7000), "y ~ x + (x|school) + (x|room)"),
        "sleepstudy": Case(*SLEEP, peers=WITH_STATSMODELS),
    },
    "inference": {
        "Kenward-Roger, 500 groups of 10": Case(
            partial(slopes, 5000), SLOPES, task="kenward_roger", peers=("lme4",)
        ),
        "Kenward-Roger, 50 groups of 100": Case(
            partial(slopes, 5000, per_group=100), SLOPES, task="kenward_roger", peers=("lme4",)
        ),
        "Kenward-Roger, InstEval": Case(*INSTEVAL, task="kenward_roger", peers=()),
        "maximal model": Case(*MAXIMAL, peers=()),
        "maximal model, with summary": Case(*MAXIMAL, task="summary", peers=()),
        "1,000 bootstrap refits": Case(*SLEEP, task="bootstrap", peers=("lme4",)),
    },
    "iterative": {
        "crossed, 100,000 rows": CROSSED(partial(crossed, 10**5, 12_000, 8_000), peers=()),
        "crossed, a million rows": CROSSED(partial(crossed, 10**6, 120_000, 80_000), peers=()),
        "animals in herds, 100,000": HERDS(partial(herds, 10**5, 2_000), task="by_iteration"),
        "animals in herds, a million": HERDS(partial(herds, 10**6, 20_000)),
        "50,000 x 20,000": CROSSED(partial(crossed, 10**6, 50_000, 20_000)),
        "50,000 x 20,000 skewed": CROSSED(partial(crossed, 10**6, 50_000, 20_000, skewed=True)),
        "10,000 x 5,000 binary": CROSSED(
            partial(crossed, 200_000, 10_000, 5_000, "binomial"), family="binomial"
        ),
        "five million breeding values": HERDS(
            partial(herds, 5 * 10**6, 100_000), task="breeding_values"
        ),
    },
    "residuals": {
        "unstructured, ten visits": Case(
            clinical_trial, "y ~ baseline + arm * visit", task="unstructured", peers=("glmmTMB",)
        ),
        "field, 100 x 100": Case(field, "y ~ 1", task="field", peers=()),
        **{
            f"field, 100 x 100, {count:,} varieties": Case(
                partial(field, n_varieties=count), "y ~ (1|variety)", task="field", peers=()
            )
            for count in (200, 2000)
        },
    },
    "structures": {
        "two traits, 50,000 animals": Case(
            two_traits, "cbind(y1, y2) ~ male + (1|animal)", task="traits", peers=()
        ),
        "fa(d=2), 30 sites x 500 lines": Case(
            sites, "y ~ site + fa(0 + site | line, d=2)", task="summary", peers=()
        ),
        "fa(d=2), 30 sites x 500 lines, genomic": Case(
            sites, "y ~ site + fa(0 + site | line, d=2)", task="genomic", peers=()
        ),
        "rr(d=2), 30 species x 200 plots, counts": Case(
            partial(sites, "poisson", n_lines=200, n_replicates=1),
            "y ~ site + rr(0 + site | line, d=2)",
            "poisson",
            task="summary",
            peers=("glmmTMB",),
        ),
    },
    "families": {
        "zero-inflated negative binomial, 50,000 rows": Case(
            excess_zeros,
            "y ~ x + (1|site) + (1|year)",
            "negative_binomial",
            "zero_inflated",
            ("glmmTMB",),
        ),
    },
    "growth": {
        f"{name} {family}, {n_rows:,} rows": Case(
            partial(make, n_rows, family), formula, family, peers=()
        )
        for name, make, formula in [("slopes", slopes, SLOPES), ("nested", nested, NESTED)]
        for family in ("gaussian", "binomial")
        for n_rows in (10**5, 10**6, 10**7)
    },
    "large": {
        "animal model, 100,000": Case(
            animals, "y ~ male + (1|animal)", task="animal_model", peers=()
        ),
        "2,000 fixed levels": Case(herd_year_season, "y ~ C(hys) + age + (1|sire)", peers=()),
        "ratings 6,000 x 4,000": Case(*RATINGS, peers=()),
        "ratings 6,000 x 4,000, direct": Case(*RATINGS, task="direct", peers=()),
    },
    "threads": {
        f"{name}, {threads} threads{', busy' * busy}": Case(
            *model, task="direct", peers=(), threads=threads, busy=busy
        )
        for name, model in [("InstEval", INSTEVAL), ("ratings", RATINGS)]
        for busy in (False, True)
        for threads in (1, 2)
    },
}
