"""Files of every format that was ever released still open, and give what they gave."""

import json
from pathlib import Path

import pytest

from glmmx import GLMMResults
from glmmx.analysis.saving.container import VERSION
from saved_results import answers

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
