import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dense_variance import CASES, fitted, quietly
from glmmx import datasets, glmm
from glmmx.reporting.summary import number

LABELS = ["<script>x</script>&", "50%_$a^{b}#~\\input{x}`'--", '=1+1,"q"\n\x1b[31m']


@pytest.fixture(scope="module")
def hostile():
    data = CASES["constant ratio"].data
    data = data.assign(env=data["env"].map(dict(zip("abc", LABELS, strict=True))))
    data = data.rename(columns={"g": "@<i>g_1", "x": "=x"})
    model = glmm("y ~ 0 + `=x` + env + (1|`@<i>g_1`)", data, scale_formula="~ env")
    return model.fit().summary(title="+<b>title</b> & more")


def cells(summary, label):
    """The rest of the text line that starts with a label."""
    (line,) = (each for each in str(summary).splitlines() if each.startswith(label + "  "))
    return line[len(label) :].split()


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0, "0"),
        (np.nan, ""),
        (-np.inf, "-inf"),
        (0.00123456, "0.001235"),
        (-12.3456, "-12.35"),
        (123456.78, "123456.8"),
        (1.23456e-7, "1.235e-07"),
    ],
)
def test_numbers(value, text):
    assert number(value) == text


def test_the_text_has_the_numbers_of_the_results():
    result = fitted("AR1 scale_formula")
    summary = result.summary(alpha=0.1)
    assert isinstance(summary, Summary)
    for label, row in result.varcomp.iterrows():
        shown = np.array(cells(summary, label)[1:3], float)
        np.testing.assert_allclose(shown, row[["estimate", "se"]].astype(float), rtol=1e-3)
    expected = result.coef_table(alpha=0.1).loc["env[T.b]"]
    shown = np.array(cells(summary, "env[T.b]"), float)
    np.testing.assert_allclose(shown, expected, rtol=5e-3, atol=5e-3)
    for fact in ("Residual variance: ~ env", "AR1(time='t', groups='g')", f"{result.llf:.3f}"):
        assert fact in str(summary)
    assert max(map(len, str(summary).splitlines())) == 78


def test_a_linearised_fit_shows_no_likelihood():
    data = datasets.load("epil").assign(y=lambda d: d["y"].mask(d.index < 3))
    summary = glmm("y ~ trt + (1|subject)", data, family="poisson").fit(method="pql").summary()
    assert "AIC" not in str(summary)
    assert "P>|z|" in str(summary)
    assert re.search(r"Rows dropped: +3\n", str(summary))


def test_a_stochastic_fit_states_its_monte_carlo_error():
    model = glmm("y ~ trt + (1|subject)", datasets.load("epil").iloc[::3], family="poisson")
    summary = model.fit(method="saem", tol=0.3, seed=3, progress=False).summary()
    assert re.search(r"Monte Carlo error is at most [\d.]+% .* \(seed 3\)", str(summary))


def test_every_format_carries_the_notes():
    with pytest.warns(ConvergenceWarning):
        stopped = CASES["known variance"].model.fit(algorithm="em", maxiter=2).summary()
    singular = quietly(glmm("Yield ~ (1|Batch)", datasets.load("dyestuff2"))).summary()
    singular.add_extra_txt(["One more."])
    for export in ("as_text", "as_html", "as_latex", "as_csv"):
        assert "did not converge" in getattr(stopped, export)()
        assert "Held at the given value: g." in getattr(stopped, export)()
        assert "Singular fit" in getattr(singular, export)()
        assert "One more." in getattr(singular, export)()


def test_text_has_no_control_characters(hostile):
    assert not re.search(r"[\x00-\x09\x0b-\x1f]", hostile.as_text())


def test_html_keeps_labels_as_text(hostile):
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.add(tag)
    parser.handle_data = texts.append
    parser.feed(hostile._repr_html_() + "".join(table.as_html() for table in hostile.tables))
    assert tags == {"div", "p", "strong", "code", "table", "caption", "tr", "th", "td"}
    assert texts.count(f"env[{LABELS[0]}]") == 2


def test_csv_has_no_formulas(hostile):
    text = hostile.as_csv() + "".join(table.as_csv() for table in hostile.tables)
    found = [cell for row in csv.reader(io.StringIO(text)) for cell in row]
    assert found.count("'@<i>g_1") == 2
    assert found.count('env[=1+1,"q"  [31m]') == 2
    for cell in found:
        assert not cell.startswith(("=", "+", "@", "-")) or float(cell) < 0


def test_latex_escapes_every_special_sign(hostile):
    expected = (
        r"50\%\_\$a\textasciicircum{}\{b\}\#\textasciitilde{}\textbackslash{}input\{x\}"
        r"\textasciigrave{}\textquotesingle{}-{}-{}"
    )
    assert expected in hostile.as_latex()
    assert expected in hostile.tables[2].as_latex_tabular()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles(hostile, tmp_path):
    body = hostile.as_latex() + fitted("log-linear ratio").summary().as_latex()
    opening = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "summary.tex").write_text(opening + body + r"\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "summary.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout


def test_summary_col_sets_fits_side_by_side():
    results = [fitted("crossed slopes"), fitted("scale_formula alone")]
    text = summary_col(results, stars=True, info_dict={"N": lambda r: str(r.nobs)}).as_text()
    for result in results:
        assert f"{result.params['x']:.4f}" in text
        assert f"({result.bse['x']:.4f})" in text
