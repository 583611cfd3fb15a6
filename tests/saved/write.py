"""Writes the files of the current format, and what they must give in every later release.

Run from the project's root when the format's version changes. Files that exist are never replaced.
"""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

import saved_results
import zoo
from glmmx.analysis.saving.container import VERSION

folder = Path(__file__).parent / f"format{VERSION}"
folder.mkdir()
kinds = (
    "crossed",
    "strata",
    "ratio",
    "pedigree",
    "ar1",
    "binary",
    "negative_binomial",
    "ordinal",
    "saem",
)
results = {name: zoo.fitted(name) for name in kinds}
results |= {
    "arrays": zoo.from_arrays(),
    "sandwich": zoo.fitted("slopes").get_robustcov_results("CR2"),
}
for name, result in results.items():
    result.save(folder / f"{name}.glmmx")
expected = {name: saved_results.answers(result) for name, result in results.items()}
(folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
