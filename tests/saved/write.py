"""Writes the files of the current format, and what they must give in every later release.

Run from the project's root when the format's version changes, under the newest dependencies and
then under the oldest. Folders that exist are never replaced.
"""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

import pandas as pd

import dense_structures
import saved_results
import zoo
from glmmx.saving import container, values
from saved_values import VALUES

KINDS = "crossed strata ratio pedigree ar1 binary negative_binomial ordinal saem by_mean"
STRUCTURES = {
    **dict.fromkeys(["Unstructured", "CompoundSymmetry", "ARMA"], "by"),
    **dict.fromkeys(["Toeplitz", "Antedependence", "CAR1", "gaussian"], "alone"),
    **dict.fromkeys(["AR1xAR1 nugget", "KnownCovariance"], "alone"),
}


def write(folder, results, expected):
    folder.mkdir()
    for name, result in results.items():
        result.save(folder / f"{name}.glmmx")
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


folder = Path(__file__).parent / f"format{container.VERSION}"
if not folder.exists():
    results = {name: zoo.fitted(name) for name in KINDS.split()}
    results |= {
        "residual_" + name.split()[0].lower(): dense_structures.fitted(name, setting)
        for name, setting in STRUCTURES.items()
    }
    results["arrays"] = zoo.from_arrays()
    results["sandwich"] = zoo.fitted("slopes").get_robustcov_results("CR2")
    write(folder, results, {name: saved_results.answers(each) for name, each in results.items()})

if not (folder / "further").exists():
    results = saved_results.further()
    expected = {name: saved_results.further_answers(each) for name, each in results.items()}
    write(folder / "further", results, expected)

results, expected = {}, {}
for name, (data, model) in saved_results.labelled():
    results[name] = model().fit()
    expected[name] = saved_results.labelled_answers(results[name], data)
folder /= f"labels_pandas{pd.__version__.partition('.')[0]}"
if folder.exists():
    sys.exit()
write(folder, results, expected)
members = {}
(folder / "values.zip").write_bytes(container.dumps(values.encode(VALUES, members), members))
