import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo
from glmmx._messages import quietly
from glmmx.analysis.diagnostics.envelope import envelope
from glmmx.analysis.diagnostics.influence import residual_deviations
from glmmx.exceptions import ModelError

plt = pytest.importorskip("matplotlib.pyplot")

PLOTS = {
    "diagnostics": ((), 4),
    "random_effects": ((), 1),
    "emmeans": (("env",), 1),
    "effect": (("x", "env"), 1),
    "coefficients": ((), 1),
    "variances": ((), 1),
    "profile": (("g",), 1),
    "history": ((), 2),
}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def segments(ax):
    return np.concatenate(
        [each.get_segments() for each in ax.collections if hasattr(each, "get_segments")]
    )


@pytest.mark.parametrize("plot", PLOTS)
def test_each_draws_on_the_axes_given(plot):
    arguments, count = PLOTS[plot]
    figure, axes = plt.subplots(1, count, squeeze=False)
    assert getattr(zoo.fitted("poisson"), f"plot_{plot}")(*arguments, ax=axes) is figure
    assert all(each.has_data() and (each.get_xlabel() or each.get_ylabel()) for each in axes[0])
    assert len(plt.get_fignums()) == 1


@pytest.mark.parametrize("name", ["strata", "pedigree", "gar", "ordinal", "saem"])
def test_other_kinds_of_fit(name):
    for plot in PLOTS.keys() - {"profile"}:
        figure = getattr(zoo.fitted(name), f"plot_{plot}")(*PLOTS[plot][0])
        assert all(each.has_data() for each in figure.axes)


def test_one_axes_is_divided():
    figure, (left, right) = plt.subplots(1, 2)
    zoo.fitted("slopes").plot_random_effects(ax=right)
    assert [each.get_position().x0 > left.get_position().x1 for each in figure.axes[2:]] == [
        True,
        True,
    ]
    with pytest.raises(ModelError, match="has 4 panels"):
        zoo.fitted("slopes").plot_diagnostics(ax=[left, right])


def test_what_is_drawn_is_what_is_reported():
    result = zoo.fitted("strata")
    (ax,) = result.plot_random_effects().axes
    effects = result.random_effects["g"]["Intercept"].sort_values()
    assert [each.get_text() for each in ax.get_yticklabels()] == list(effects.index)
    reach = 1.959964 * result.prediction_error_se["g"]["Intercept"][effects.index]
    assert_allclose(segments(ax)[:, 1, 0], effects + reach, 1e-6)
    assert_allclose(segments(result.plot_variances().axes[0])[:, :, 0], result.varcomp_conf_int())
    drawn = segments(result.plot_emmeans("env").axes[0])
    assert_allclose(drawn[:, :, 1], result.emmeans("env").table[["lower", "upper"]])
    assert_allclose(
        result.plot_diagnostics().axes[0].lines[0].get_ydata(), result.resid_standardized
    )


def test_a_profile_crosses_its_line_at_the_limits():
    result = glmmx.glmm("y ~ (1|g)", zoo.frame()).fit(reml=False)
    limits = [
        result.varcomp_conf_int(method="profile", sd=True).loc["g"],
        result.conf_int(method="profile").iloc[0],
    ]
    for ax, ends in zip(result.plot_profile(["g", "Intercept"], sd=True).axes, limits, strict=True):
        assert_allclose(np.interp(ends, *ax.lines[0].get_data()), 1.96, atol=0.01)


def test_labels_stay_text():
    data = zoo.frame().assign(
        g=lambda d: r"$\bad{" + d["g"] + "$", env=lambda d: "_$^^" + d["env"] + "$"
    )
    data = data.rename(columns={"g": "$^$"}).set_axis([f"$^^{k}$" for k in range(240)])
    result = glmmx.glmm("y ~ x + env + (1|`$^$`)", data).fit()
    figures = [result.plot_emmeans("x", by="env", at={"x": [0, 1]}), result.plot_emmeans("env")]
    assert figures[0].axes[0].get_legend().get_texts()[0].get_text() == r"_\$^^dry\$"
    figures += [
        getattr(result, f"plot_{p}")()
        for p in ("diagnostics", "random_effects", "variances", "history", "coefficients")
    ]
    figures += [result.plot_effect("x", by="env"), result.plot_effect("x")]
    for figure in figures:  # as mathematics, these labels would raise
        figure.set_layout_engine("none")
        figure.savefig(io.BytesIO(), format="raw", dpi=20)


def test_a_small_balanced_design_has_a_trend_and_room_for_its_leverages():
    result = glmmx.glmm("strength ~ (1|batch)", glmmx.datasets.load("pastes")).fit()
    level, *_, leverage = result.plot_diagnostics().axes
    assert len(level.lines[1].get_xdata()) >= 4
    assert leverage.get_xlim()[0] == 0


@pytest.mark.parametrize(
    ("which", "label"), [("mean", "Probability"), ("linear", "Probability (logit scale)")]
)
def test_binomial_means_are_called_probabilities(which, label):
    assert zoo.fitted("binomial").plot_emmeans("env", which=which).axes[0].get_ylabel() == label


def test_an_effect_curve_is_the_prediction_over_the_data():
    result, data = zoo.fitted("gamma"), zoo.frame()
    (ax,) = result.plot_effect("x", at={"env": "wet"}).axes
    x, y = ax.lines[0].get_data()
    assert_allclose(y, result.predict({"x": x, "env": ["wet"] * len(x)}, re=False))
    assert_allclose(ax.lines[1].get_ydata(), data["positive"][data["env"] == "wet"])


def test_a_forest_has_the_intervals_of_the_table():
    result = zoo.fitted("binomial")
    (ax,) = result.plot_coefficients(exponentiate=True).axes
    assert_allclose(segments(ax)[:, :, 0], np.exp(result.conf_int()[1:]))
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "Odds ratio, with its 95% interval")


def test_each_group_has_its_own_row():
    axes = zoo.fitted("crossed").plot_random_effects().axes
    assert [each.get_subplotspec().rowspan.start for each in axes] == [0, 0, 1]


def test_a_legend_is_beside_the_data():
    figure = zoo.fitted("poisson").plot_effect("x", by="env")
    figure.draw_without_rendering()
    (ax,) = figure.axes
    assert ax.get_legend().get_window_extent().x0 >= ax.get_window_extent().x1


@pytest.mark.parametrize("name", ["strata", "ar1"])
@pytest.mark.slow
def test_the_envelope_holds_the_residuals_of_the_true_model(name):
    result, inside = zoo.fitted(name), []
    kept, deviations = np.ones(240, dtype=bool), residual_deviations(result.get_influence())
    ranks, lower, upper = envelope(result._fitted, kept, 0, deviations)
    for _, y in result.simulate(25, seed=5).items():
        with quietly():
            ordered = np.sort(result.refit(y).resid_standardized)[ranks]
        inside.append((lower < ordered) & (ordered < upper))
    assert 0.9 < np.mean(inside) < 0.985
