import pandas as pd
import pytest
from statsmodels.iolib.table import Cell, SimpleTable

import glmmx

formats = pytest.mark.parametrize("export", ["as_text", "as_html", "as_latex", "as_csv"])


@pytest.fixture
def summary():
    data = glmmx.datasets.load("sleepstudy")
    return glmmx.glmm("Reaction ~ Days + (1 | Subject)", data).fit().summary()


@formats
def test_tables_can_be_reordered_and_removed(summary, export):
    summary.tables.reverse()
    text = getattr(summary, export)()
    assert text.index("Fixed effects") < text.index("Variance comp") < text.index("Model Results")
    del summary.tables[1]
    assert "Variance components" not in getattr(summary, export)()
    summary.tables = []
    assert "Intercept" not in getattr(summary, export)()


@formats
def test_edited_cells_rows_and_titles_show(summary, export):
    getattr(summary, export)()
    table = summary.tables[2]
    summary.tables[0].title, table.title = "Sleep", "Slopes"
    table[0][1].data, table[2][0], table[2][1] = "Beta", "Nights", Cell(0.125)
    del table[1]
    table.append(["Short row"])
    text = getattr(summary, export)()
    assert all(each in text for each in ("Sleep", "Slopes", "Beta", "Nights", "0.125", "Short row"))
    assert not any(each in text for each in ("Model Results", "Fixed effects", "251.4"))
    assert all("Nights" in t for t in (table.as_html(), table.as_csv(), table.as_latex_tabular()))


@pytest.mark.parametrize(
    ("export", "escaped"),
    [
        ("as_text", "=<b>_"),
        ("as_html", "=&lt;b&gt;_"),
        ("as_latex", r"=\textless{}b\textgreater{}\_"),
        ("as_csv", "'=<b>_"),
    ],
)
def test_a_plain_table_shows_with_its_formats_and_is_escaped(summary, export, escaped):
    raw = "=<b>_"
    summary.tables.append(SimpleTable([[1 / 3]], [raw], [raw], title=raw, data_fmts=["%.6f"]))
    summary.tables += [SimpleTable([["Lonely"]]), SimpleTable([], title="Empty")]
    text = getattr(summary, export)()
    assert text.count(escaped) == 3
    assert all(each in text for each in ("0.333333", "Lonely", "Empty"))
    assert "0.3333333" not in text


def test_what_is_not_a_table_is_refused(summary):
    summary.tables.append(pd.DataFrame({"a": [1]}))
    with pytest.raises(TypeError, match="SimpleTables, not DataFrame"):
        summary.as_text()
