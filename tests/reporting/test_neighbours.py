"""Packages that show or use a fit. They come with the dev extra."""

import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo


def test_stargazer():
    stargazer = pytest.importorskip("stargazer.stargazer")
    result = zoo.fitted("poisson")
    table = stargazer.Stargazer([result, zoo.fitted("slopes")])
    for text in (table.render_html(), table.render_latex()):
        assert f"{result.params['x']:.3f}" in text
        assert f"({result.bse['x']:.3f})" in text


@pytest.mark.filterwarnings("ignore::DeprecationWarning:(marginaleffects|polars|formulaic)")
@pytest.mark.parametrize(
    "options", [{"exposure": "size"}, {"hurdle": "~ x", "offset": [0.1] * 240}]
)
def test_marginaleffects(options):
    marginaleffects = pytest.importorskip("marginaleffects")
    formula = "count ~ env * scale(x) + C(h) + (1|g)"
    result = glmmx.glmm(formula, zoo.frame(), family="poisson", **options).fit()
    for variable, label in (("x", "x"), ("env", "env[T.mid]"), ("h", "C(h)[T.1]")):
        found = marginaleffects.avg_slopes(result.to_marginaleffects(), variables=variable)
        own = result.get_margeff(dummy=True, which="mean").summary_frame().loc[label]
        assert_allclose([found[name][0] for name in ("estimate", "std_error")], own[:2], 1e-3)


@pytest.mark.filterwarnings("ignore")
def test_a_notebook_draws_a_figure_once():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    fit = "r = glmmx.glmm('diameter ~ (1|plate)', glmmx.datasets.load('penicillin')).fit()"
    sources = ["%matplotlib inline", f"import glmmx; {fit}"]
    sources += ["r.plot_diagnostics()", "figure = r.plot_variances()", "figure"]
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    nbclient.execute(book)
    counts = [sum("image/png" in o.get("data", ()) for o in cell.outputs) for cell in book.cells]
    assert counts == [0, 0, 1, 1, 1]
