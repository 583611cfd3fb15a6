"""The further families, and those with several predictors, against scipy.stats and differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given as for_all
from hypothesis import settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from further_families import FAMILIES, TRIALS, log_density
from glmmx.families import Given, resolve_family
from glmmx.specification import Options


@pytest.fixture(autouse=True)
def silent_overflow():
    with np.errstate(all="ignore"):
        yield


class Case:
    def __init__(self, name, n=40, reach=2.0):
        family, argument, self.own = FAMILIES[name]
        plain = resolve_family(family, "log" if family == "gamma" else None)
        self.name, self.family = (
            name,
            Options(plain, **{argument: "~ 1"} if argument else {}).family,
        )
        self.count = 2 if argument or family == "multinomial" else 1
        rng, own = np.random.default_rng(0), np.array([self.own] if self.own else [])
        self.trials = TRIALS if plain.response_kind == "binomial" else 1
        dispersion = 0.3 if plain.has_scale else 1.0
        rows = Given(
            np.zeros(n), np.full(n, 1.0 * self.trials), dispersion, self.family.extra_from_user(own)
        )
        near = rng.uniform(-1.5, 1.5, self.count * n)
        self.given = replace(rows, y=self.family.sample(rows, near, rng))
        self.eta = near * reach / 1.5

    def expected(self, given):
        own = self.family.extra_to_user(given.extra).sum()
        return log_density(
            self.name, given.y, self.eta.reshape(self.count, -1), given.dispersion, own
        )

    def each(self, y, predictors, extra):
        """Return the family's own log-density of every y, at one point."""
        eta = np.repeat(predictors[: self.count], len(y))
        rows = Given(y, np.full(len(y), 1.0 * self.trials), self.given.dispersion, extra)
        constants = [self.family.constant(rows.of(slice(k, k + 1))) for k in range(len(y))]
        return self.family.kernel(rows, eta)[0] + constants


@pytest.fixture(params=FAMILIES)
def name(request):
    return request.param


def test_log_density_keeps_every_constant(name):
    case = Case(name)
    ours = case.family.kernel(case.given, case.eta)[0].sum() + case.family.constant(case.given)
    assert_allclose(ours, case.expected(case.given).sum(), rtol=1e-9)


def _support(case):
    """Return responses with the measure of each; on a line, by the trapezoid rule in a variable."""
    family = case.family
    if family.is_discrete:
        top = 3 if case.name == "multinomial" else TRIALS + 1 if case.trials > 1 else 320
        y = np.arange(top) / case.trials
        return y[~family.outside_support(y)], 1.0
    step = 0.02 if case.name == "student_t" else 0.03
    t = np.arange(-4.5, 4.5, step)
    inner, slope = np.sinh(t), step * np.cosh(t)
    if case.name == "student_t":
        return 5 * inner * np.cosh(t), 5 * step * np.cosh(2 * t)
    if family.mean_range[1] == 1:
        inner, slope = inner[inner < 35], slope[inner < 35]
        y, measure = special.expit(inner), slope * special.expit(inner) * special.expit(-inner)
    else:
        y, measure = np.exp(inner[inner < 6]), (slope * np.exp(inner))[inner < 6]
    has_zero = not family.outside_support(np.zeros(1))[0]
    return (np.r_[0.0, y], np.r_[1.0, measure]) if has_zero else (y, measure)


@settings(max_examples=2)
@for_all(st.floats(-1, 1), st.floats(-8, 8), st.floats(0.3, 1.2))
@pytest.mark.parametrize("name", FAMILIES)
def test_every_density_adds_up_to_one(name, eta, second, factor):
    case = Case(name, n=1)
    y, measure = _support(case)
    total = (
        np.exp(case.each(y, np.array([eta, second]), factor * case.given.extra)) * measure
    ).sum()
    assert total == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("reach", [2.0, 25.0])
def test_three_derivatives_in_the_predictors(name, reach):
    case, step = Case(name, reach=reach), 1e-5
    family, given, count = case.family, case.given, case.count
    here = family.kernel(given, case.eta)
    variances = np.random.default_rng(1).uniform(size=here[2].shape)
    ours = here[1], here[2], family.bend(given, here, variances)
    for k in range(count):
        move = step * (np.arange(len(case.eta)) // len(given.y) == k)
        up, down = (family.kernel(given, case.eta + sign * move) for sign in (1, -1))
        slopes = [(a - b) / (2 * step) for a, b in zip(up[:3], down, strict=False)]
        slopes[2] = (slopes[2] * variances).reshape(count**2, -1).sum(axis=0)
        sizes = 1e-9 * (1 + np.abs(here[0]))
        for mine, slope in zip(ours, slopes, strict=True):
            mine, slope = mine.reshape(count, -1, len(given.y))[k], slope.reshape(-1, len(given.y))
            assert (np.abs(mine - slope) <= 1e-6 * np.abs(slope) + 10 * sizes).all()


@pytest.mark.parametrize("reach", [2.0, 12.0])
def test_scores_of_the_dispersion_and_the_own_parameter(name, reach):
    case, step = Case(name, reach=reach), 1e-5
    family, given = case.family, case.given
    kernel = family.kernel(given, case.eta)
    scores = family.extra_scores(given, case.eta, kernel)
    moves = [[replace(given, extra=given.extra + s) for s in (step, -step)]] * len(given.extra)
    if family.takes_dispersion:
        scores.append(family.dispersion_scores(given, case.eta, kernel))
        moves.append(
            [replace(given, dispersion=given.dispersion * np.exp(s)) for s in (step, -step)]
        )
    for ours, (up, down) in zip(scores, moves, strict=True):
        above, below = (family.kernel(each, case.eta) for each in (up, down))
        change = (above[0] - below[0]).sum() + family.constant(up) - family.constant(down)
        assert_allclose(ours[0].sum(), change / (2 * step), rtol=1e-6)
        for order in (1, 2):
            assert_allclose(
                ours[order], (above[order] - below[order]) / (2 * step), rtol=1e-5, atol=1e-7
            )


def test_draws_have_the_stated_mean_variance_and_distribution(name):
    case, rng = Case(name, n=8000, reach=1.5), np.random.default_rng(2)
    family, given = case.family, case.given
    errors = family.errors(given, case.eta) / np.sqrt(family.variance(given, case.eta))
    assert abs(errors.mean()) < 0.04
    assert errors.var() == pytest.approx(2 / 3 if name == "multinomial" else 1, abs=0.09)
    assert stats.kstest(rng.uniform(*family.cdf(given, case.eta)), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("trials", "accuracy"), [(30, 1e-10), (60_000, 1e-3)])
def test_the_distribution_of_a_beta_binomial_from_either_end(trials, accuracy):
    counts, chances = (
        np.rint(trials * np.array([0, 0.3, 0.45, 0.72, 1])),
        np.array([0.1, 0.31, 0.4, 0.7, 0.9]),
    )
    given = Given(counts / trials, np.full(5, 1.0 * trials), 1.0, np.array([0.01]))
    expected = stats.betabinom.cdf([counts - 1, counts], trials, 100 * chances, 100 * (1 - chances))
    assert_allclose(
        resolve_family("beta_binomial").cdf(given, special.logit(chances)), expected, atol=accuracy
    )


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("nbinom1", lambda y, eta: stats.poisson.logpmf(y, np.exp(eta))),
        (
            "beta_binomial",
            lambda y, eta: stats.binom.logpmf(np.rint(TRIALS * y), TRIALS, special.expit(eta)),
        ),
        ("student_t", lambda y, eta: stats.norm.logpdf(y, eta, 0.3**0.5)),
        (
            "truncated_negative_binomial",
            lambda y, eta: log_density("truncated_poisson", y, [eta], 1, None),
        ),
    ],
)
@pytest.mark.parametrize("extra", [0.0, 1e-11])
def test_a_family_reaches_its_limit(name, limit, extra):
    case = Case(name)
    given = replace(case.given, extra=np.array([extra]))
    kernel = case.family.kernel(given, case.eta)
    assert_allclose(
        kernel[0].sum() + case.family.constant(given), limit(given.y, case.eta).sum(), rtol=1e-8
    )
    near = replace(given, extra=np.array([1e-7]))
    scores = (case.family.extra_scores(each, case.eta, kernel)[0][0] for each in (given, near))
    assert_allclose(*scores, rtol=1e-3, atol=1e-4)
