import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmmx
import zoo
from glmmx.exceptions import InferenceWarning, ModelError

QUIET = {"progress": False, "seed": 1}


@pytest.fixture(scope="module")
def simple():
    return glmmx.glmm("y ~ x + (1|g)", zoo.frame()).fit()


@pytest.mark.parametrize("name", [name for name in zoo.KINDS if name != "saem"])
def test_a_replicate_is_the_refit_of_a_simulated_response(name):
    result = zoo.fitted(name)
    found, again = result.bootstrap(n=1, **QUIET), result.refit(result.simulate(seed=1)[0])
    for values, fit in ((found.samples.loc[0], again), (found.estimate, result)):
        expected = pd.concat([fit.params, fit.thresholds, fit.varcomp["estimate"]])
        errors = pd.concat([fit.bse, fit.thresholds, fit.varcomp["se"]]).abs().fillna(0.1)
        assert (np.abs(values.to_numpy() - expected) < 3e-3 * errors).all()


def test_saem_and_arrays_can_be_bootstrapped():
    for result in (zoo.fitted("saem"), zoo.from_arrays()):
        values = result.bootstrap(lambda each: each.params, n=1, **QUIET).samples.loc[0]
        again = result.refit(result.simulate(seed=1)[0])
        assert (abs(values - again.params) < 0.5 * result.bse).all()


def test_the_spread_of_replicates_is_the_exact_one_of_a_balanced_design():
    result = glmmx.glmm("y ~ (1|g)", zoo.frame()).fit()
    found = result.bootstrap(n=300, **QUIET)
    exact = {
        "Intercept": stats.norm(result.params.item(), result.bse.item()),
        "var(Residual)": stats.chi2(220, scale=result.scale / 220),
    }
    for name, law in exact.items():
        assert stats.kstest(found.samples[name], law.cdf).pvalue > 0.01
    table = found.summary_frame(0.1)
    assert_allclose(table[["lower", "upper"]].T, np.quantile(found.samples, [0.05, 0.95], axis=0))
    assert_allclose(found.conf_int(0.1, "basic")[0], 2 * table["estimate"] - table["upper"])
    assert "300 replicates, 0 failed" in repr(found)


def test_intervals_by_method(simple):
    limits = simple.bootstrap(n=12, **QUIET).conf_int(0.2)
    assert simple.conf_int(0.2, "bootstrap", n=12, **QUIET).equals(limits[:2])
    found = simple.varcomp_conf_int(0.2, "bootstrap", n=12, **QUIET)
    assert found.equals(limits[2:].set_axis(simple.varcomp.index))
    assert_allclose(
        simple.varcomp_conf_int(0.2, "bootstrap", sd=True, n=12, **QUIET) ** 2, found, 1e-2
    )


def test_any_statistic(simple):
    draws = simple.simulate(2, seed=1)
    expected = [simple.refit(draws[k]).icc() for k in draws]
    for statistic in (
        lambda r: r.icc(),
        lambda r: {"icc": r.icc()},
        lambda r: pd.DataFrame([[r.icc()]]),
    ):
        assert_allclose(
            simple.bootstrap(statistic, n=2, **QUIET).samples.iloc[:, 0], expected, 1e-3
        )
    unseeded = simple.bootstrap(n=2, progress=False)
    assert unseeded.samples.equals(
        simple.bootstrap(n=2, seed=unseeded.seed, progress=False).samples
    )


def test_the_likelihood_ratio_has_the_exact_level_of_an_f_test():
    data = zoo.frame()[:10]
    full, restricted = (
        glmmx.glmm(f, data).fit(reml=False) for f in ("y ~ x + time + size", "y ~ x")
    )
    test = full.compare_lr_test(restricted, "bootstrap", n=300, **QUIET)
    exact = full.model.fit().compare_f_test(restricted.model.fit()).pvalue
    assert test.statistic == full.compare_lr_test(restricted).statistic
    assert (
        abs(test.pvalue - exact)
        < 3 * np.sqrt(exact * (1 - exact) / 300)
        < abs(test.pvalue_chi2 - exact)
    )


def test_the_likelihood_ratio_of_a_variance(simple):
    statistic, pvalue, df = simple.compare_lr_test(
        glmmx.glmm("y ~ x", zoo.frame()).fit(), "bootstrap", n=19, **QUIET
    )
    assert (statistic, pvalue, df) == pytest.approx((simple.ranova()["statistic"].item(), 0.05, 1))
    with pytest.raises(ModelError, match="not nested"):
        simple.compare_lr_test(glmmx.glmm("y ~ env", zoo.frame()).fit(), "bootstrap")


def test_failures_are_counted_and_reported(simple):
    def statistic(result):
        if result.params["x"] > simple.params["x"]:
            raise ValueError("too steep")
        return result.params["x"]

    steep = simple.bootstrap(n=10, **QUIET).samples.query(f"x > {simple.params['x']}").index
    with pytest.warns(InferenceWarning, match=f"{len(steep)} of 10 replicates failed.*too steep"):
        found = simple.bootstrap(statistic, n=10, **QUIET)
    assert list(found.failures.index) == list(steep)
    assert found.n_failed + len(found.samples) == 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.bootstrap(100), "write n=100"),
        (lambda r: r.bootstrap(n=0), "n must be"),
        (lambda r: r.bootstrap(seed="a"), "seed must be"),
        (lambda r: r.bootstrap(n_jobs=0), "n_jobs must be"),
        (lambda r: r.bootstrap(lambda r: "text"), "must return numbers"),
        (lambda r: r.conf_int(n=10), "applies to method='bootstrap' only"),
        (lambda r: r.conf_int(method="bootstrap", njobs=2), "Did you mean 'n_jobs'"),
    ],
)
def test_bad_arguments(simple, call, message):
    with pytest.raises(ModelError, match=message):
        call(simple)


def test_progress_is_shown_unless_declined(simple, capsys):
    simple.bootstrap(n=2, **QUIET)
    assert capsys.readouterr().err == ""
    simple.bootstrap(n=2)
    assert "Bootstrap" in capsys.readouterr().err


def everything(**options):
    """One run of each kind of job."""
    result, counts, options = (
        zoo.fitted("crossed"),
        zoo.fitted("poisson"),
        {"progress": False, **options},
    )
    rows = zoo.frame()[:2]
    null = glmmx.glmm("count ~ x + (1|g)", zoo.frame(), family="poisson", exposure="size").fit()
    return [
        result.bootstrap(lambda r: r.predict(rows), n=3, seed=4, **options).samples,
        counts.bootstrap(n=2, seed=4, **options).samples,
        pd.Series(counts.compare_lr_test(null, "bootstrap", n=2, seed=4, **options)),
        result.model.fit_many(zoo.frame()[["y", "trait"]], ddf="asymptotic", **options),
    ]


@pytest.fixture(scope="module")
def serial():
    return everything()


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_give_the_same_numbers(serial, backend):
    with joblib.parallel_config(backend):
        assert all(a.equals(b) for a, b in zip(everything(n_jobs=2), serial, strict=True))


@pytest.mark.parametrize("processes", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_dask_cluster_gives_the_same_numbers(serial, processes):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=processes,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config("dask"):
        found = everything()
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) >= 9
    assert all(a.equals(b) for a, b in zip(found, serial, strict=True))
