"""What every residual structure must pass, alone and beside the other options."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dense_inference
import glmmx
from dense_structures import CROSSED, SETTINGS, STRUCTURES, D, case, fitted
from dense_variance import Dense, derivatives, estimates, gls, projector, quietly, sparingly
from glmmx.covariance import Correlation

GRID = [
    each for each in itertools.product(STRUCTURES, SETTINGS) if each != ("KnownCovariance", "by")
]
KINDS = [(name, "crossed") for name in STRUCTURES]
every = pytest.mark.parametrize(
    ("name", "setting"),
    [pytest.param(*e, marks=[pytest.mark.slow] * (e not in KINDS)) for e in GRID],
)
some = pytest.mark.parametrize(("name", "setting"), sparingly(GRID[1:] + GRID[:1], 7))


def few(names, step=5):
    """The costly tests take a few structures by default, and the rest with the slow tests."""
    return pytest.mark.parametrize("name", sparingly([(name,) for name in names], step))


def dense_of(name, setting, reml=True):
    return case(name, setting).dense(estimates(fitted(name, setting, reml)), reml)


def test_every_exported_structure_is_here():
    exported = (getattr(glmmx, name) for name in glmmx.__all__)
    classes = {
        each for each in exported if isinstance(each, type) and issubclass(each, Correlation)
    }
    assert classes == {type(each.structure) for each in STRUCTURES.values()}


@pytest.mark.parametrize(
    ("name", "setting", "reml"),
    [
        *((*each, True) for each in GRID),
        *sparingly([(*each, False) for each in GRID], 7),
    ],
)
def test_the_likelihood_and_its_gradient_are_the_dense_ones(name, setting, reml):
    result, dense = fitted(name, setting, reml), dense_of(name, setting, reml)
    beta, covariance = gls(dense.y, dense.X, dense.V)
    assert result.converged
    assert result.llf == pytest.approx(dense.llf, abs=1e-6)
    assert result.singular or dense.gain < 1e-7
    assert_allclose(result.params[["Intercept", "arm[T.b]", "x"]], beta, atol=1e-7)
    assert_allclose(result.cov_params(), covariance, atol=1e-7)
    assert result.aic == pytest.approx(-2 * result.llf + 2 * (len(beta) + len(dense.x)))

    best, components = result._fitted.fit.point, result._components
    model, rng = result._fitted.spec.design.covariance, np.random.default_rng(0)
    inside = model.homogeneous([1.0] * len(model.terms), best.x[model.scale])
    theta, free = 0.7 * best.x + 0.3 * inside, ~best.likelihood.bounds.known
    direction = free * rng.normal(size=len(theta))

    def along(step):
        values = components.values(theta + step * direction)
        return (
            case(name, setting).dense(dict(zip(components.labels, values, strict=True)), reml).llf
        )

    point = best.move(theta)
    assert point.value == pytest.approx(along(0.0), abs=1e-7)
    slope = derivatives(along, np.zeros(1), [1e-5])[0]
    assert point.gradient[free] @ direction[free] == pytest.approx(slope, rel=1e-5, abs=1e-5)


@every
def test_simulation_has_the_fitted_covariance(name, setting):
    result, dense, count = fitted(name, setting), dense_of(name, setting), 1000
    draws = np.asarray(result.simulate(count, seed=1)).T - dense.X @ result.params.to_numpy()
    white = np.linalg.solve(np.linalg.cholesky(dense.V), draws.T)
    products = white @ white.T / count
    squares = count * (np.tril(products, -1) ** 2).sum()
    assert 1e-4 < stats.chi2.cdf(squares, len(white) * (len(white) - 1) / 2) < 1 - 1e-4
    assert np.abs(products.diagonal() - 1).max() < 5 * np.sqrt(2 / count)


@every
def test_a_saved_result_is_the_same(name, setting):
    result, file = fitted(name, setting), io.BytesIO()
    result.save(file)
    file.seek(0)
    again = glmmx.GLMMResults.load(file)
    pd.testing.assert_frame_equal(again.varcomp, result.varcomp)
    pd.testing.assert_series_equal(again.resid_whitened, result.resid_whitened)
    assert str(again.summary()) == str(result.summary())


@every
def test_the_order_of_the_rows_does_not_matter(name, setting):
    own, result = case(name, setting), fitted(name, setting)
    again = quietly(glmmx.glmm(own.model.formula, own.data.sort_index(), **own.options))
    assert again.llf == pytest.approx(result.llf, abs=1e-7)
    assert_allclose(estimates(again), estimates(result), rtol=1e-3, atol=1e-4)
    assert_allclose(again.resid[D.index], result.resid, atol=1e-4)


class Differenced(dense_inference.Dense):
    """For covariances that take no complex parameters."""

    @property
    def slopes(self):
        return list(
            derivatives(self.covariance, self.theta, 1e-5 * np.maximum(abs(self.theta), 0.1))
        )


@some
def test_standard_errors_and_small_sample_tests(name, setting):
    result, dense = fitted(name, setting), dense_of(name, setting)
    rows, book = np.eye(3)[1:], Differenced(dense.y, dense.X, dense.variance, dense.x)
    assert np.isfinite(result.f_test(rows, ddf="kenward-roger-observed").pvalue)
    if result.singular:
        return
    information = dense.information("observed")
    covariance = np.linalg.inv(information + information.T) * 2
    assert_allclose(result.varcomp["se"][dense.labels], covariance.diagonal() ** 0.5, rtol=5e-3)
    slopes = derivatives(lambda x: book.at(x).phi.diagonal(), dense.x, dense.steps)
    df = 2 * book.phi.diagonal() ** 2 / np.einsum("ik,ij,jk->k", slopes, covariance, slopes)
    assert_allclose(result.coef_table()["df"], df, rtol=5e-3)
    for ddf, weights in (("kenward-roger", None), ("kenward-roger-observed", covariance)):
        test, (_, statistic, df) = result.f_test(rows, ddf=ddf), book.kenward_roger(rows, weights)
        assert (test.fvalue, test.df_denom) == pytest.approx((statistic, df), rel=5e-3)


@pytest.mark.parametrize("name", STRUCTURES)
def test_whitened_residuals_and_the_sandwich(name):
    result, dense = fitted(name, "alone"), dense_of(name, "alone")
    has_order = name not in ("KnownCovariance", "CompoundSymmetry")
    order = np.argsort(D.index) if has_order else np.arange(len(D))
    root = np.linalg.cholesky(dense.V[np.ix_(order, order)])
    expected = np.linalg.solve(root, result.resid.to_numpy()[order])
    assert_allclose(result.resid_whitened.to_numpy()[order], expected, atol=1e-7)
    book = Differenced(dense.y, dense.X, dense.variance, dense.x)
    for kind in ("CR0", "CR2"):
        robust = result.get_robustcov_results(kind, groups=D["field"])
        assert robust.bse["x"] ** 2 == pytest.approx(book.sandwich(D["field"], kind)[2, 2], 1e-6)


@few(STRUCTURES, 4)
@pytest.mark.parametrize("method", ["schall", "marginal"])
def test_a_linearised_fit_solves_its_dense_equations(name, method):
    own = case(name, "pedigree")
    data = own.data.assign(y=np.exp(own.data["y"] / 4))
    options = {"family": "gamma", "link": "log", **own.options}
    result = quietly(glmmx.glmm(own.model.formula, data, **options), method=method)
    eta = np.log(result.fittedvalues)  # under this link, both have working weights of one
    working = Dense(eta + data["y"] / np.exp(eta) - 1, own.X, own.variance, estimates(result), True)
    assert result.converged
    assert_allclose(result.params, gls(working.y, working.X, working.V)[0], atol=1e-5)
    assert result.singular or working.gain < 1e-6


@few(list(STRUCTURES)[-2::-1])
def test_a_profile_limit_costs_what_it_should(name):
    """The last component is held at its limit, and the dense likelihood is maximised."""
    result, dense = fitted(name, "alone"), dense_of(name, "alone")
    limits = result.varcomp_conf_int(method="profile").loc[dense.labels]
    assert ((limits[0] <= dense.x) & (dense.x <= limits[1])).all()
    held = np.argmax(dense.x / result.varcomp["se"][dense.labels].fillna(np.inf))
    x, free = dense.x.copy(), np.arange(len(dense.x)) != held
    for value in np.pad(np.linspace(x[held], limits[1].iloc[held], 6), (0, 12), "edge"):
        x[held], dense.x = value, x
        x[free] += (
            np.linalg.solve(dense.information("expected")[free][:, free], dense.score(x)[free])
            / 1.5
        )
    dense.V = dense.variance(x)
    assert 2 * (result.llf - dense.llf) == pytest.approx(3.8415, abs=5e-3)


@few(STRUCTURES)
def test_the_bootstrap_refits_the_structure(name):
    result = fitted(name, "crossed")
    options = {"n": 3, "seed": 0, "progress": False}
    samples = result.bootstrap(statistic=lambda each: each.varcomp["estimate"], **options).samples
    assert list(samples.columns) == list(result.varcomp.index)
    assert len(samples) == 3
    assert (samples.std() > 0).mean() > 0.7


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("setting", ["alone", "crossed"])
def test_cooks_distance_is_that_of_leaving_a_row_out(name, setting):
    result, dense = fitted(name, setting), dense_of(name, setting)
    random = estimates(result).get("h", 0.0) * CROSSED
    residual, found = dense.V - random, result.get_influence().cooks_distance[0]

    def predictor(rows):
        v, x, y = dense.V[np.ix_(rows, rows)], dense.X[rows], dense.y[rows]
        weighted = projector(v, x) @ y
        return dense.X @ gls(y, x, v)[0] + random[:, rows] @ weighted, weighted

    rows = np.arange(len(D))
    whole, weighted = predictor(rows)
    for row in (0, found.argmax()):
        less, kept = predictor(np.delete(rows, row))
        change, moved = whole - less, weighted - np.insert(kept, row, 0.0)
        squares = change @ np.linalg.solve(residual, change) + moved @ random @ moved
        assert found[row] == pytest.approx(squares / 3, rel=1e-5)
