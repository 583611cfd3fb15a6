"""Files of every format that was ever released still open, and give what they gave."""

import io
import json
import pickle
from pathlib import Path

import pytest

from glmmx import GLMMResults
from glmmx.exceptions import DataError
from glmmx.results.base import fitted_of
from glmmx.saving.container import VERSION
from saved_results import answers, further_answers, labelled, labelled_answers

FOLDERS = [Path(__file__).parent / f"format{k}" for k in range(1, VERSION + 1)]
CASES = [
    pytest.param(folder / f"{name}.glmmx", expected, id=f"{folder.name}-{name}")
    for folder in FOLDERS
    for name, expected in json.loads((folder / "expected.json").read_text()).items()
]


@pytest.mark.parametrize(("path", "expected"), CASES)
def test_a_saved_result_gives_what_it_gave(path, expected):
    for name, values in answers(GLMMResults.load(path)).items():
        assert values == pytest.approx(expected[name], rel=1e-3 if name == "pvalue" else 1e-4), name


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("*/further/*.glmmx")), ids=lambda path: path.stem
)
def test_further_models_give_what_they_gave(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    assert further_answers(GLMMResults.load(path)) == pytest.approx(expected, rel=1e-4, nan_ok=True)


MORE = Path(__file__).parent / "format1_more"  # also written by the release that had format 1
LABELLED = sorted(Path(__file__).parent.glob("*/labels_pandas*/*.glmmx"))


@pytest.mark.parametrize("path", LABELLED, ids=lambda path: "-".join(path.parts[-3:]))
def test_labels_open_under_other_versions_of_pandas(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    found = labelled_answers(GLMMResults.load(path), dict(labelled())[path.stem][0])
    assert found["numbers"] == pytest.approx(expected["numbers"], rel=1e-4)
    assert found["labels"] == expected["labels"]


@pytest.mark.parametrize("name", ["weighted_counts", "quantiles", "weighted_schall"])
def test_estimates_outlive_changes_in_the_rules(name):
    result = GLMMResults.load(MORE / f"{name}.glmmx")
    expected = json.loads((MORE / "expected.json").read_text())[name]
    assert list(result.params) == pytest.approx(expected["params"], rel=1e-9)
    assert list(result.bse) == pytest.approx(expected["bse"], rel=1e-5)
    assert list(result.varcomp["estimate"]) == pytest.approx(expected["varcomp"], rel=1e-9)


def test_weighted_counts_get_the_likelihood_of_a_new_fit():
    result = GLMMResults.load(MORE / "weighted_counts.glmmx")
    new = result.model.fit()
    assert result.llf == pytest.approx(new.llf, abs=1e-6)
    for k in (0, -1):
        assert fitted_of(result).fit.history[k].value == pytest.approx(
            fitted_of(new).fit.history[k].value, abs=1e-3
        )
    assert pickle.loads(pickle.dumps(result)).llf == result.llf


def test_pickles_of_format_1_open():
    result, model, params = pickle.loads((MORE / "result_and_model.pickle").read_bytes())
    assert list(result.params) == pytest.approx(params, rel=1e-9)
    assert list(model.fit().params) == pytest.approx(params, rel=1e-6)


def test_a_damaged_file_of_format_1_is_refused():
    content = (MORE / "quantiles.glmmx").read_bytes()
    for broken, message in [
        (content[:-9], "truncated"),
        (content.replace(b"0.3", b"0.4"), "checksum"),
    ]:
        with pytest.raises(DataError, match=message):
            GLMMResults.load(io.BytesIO(broken))
