import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmx
from glmmx.exceptions import DataWarning
from glmmx.pedigree import inbreeding


def deep_records(seed, count=400):
    """Overlapping generations, with immigrants, single parents and selfing."""
    rng, ids = np.random.default_rng(seed), np.arange(1, count + 1)
    parents = np.maximum(ids - rng.integers(1, 8, size=(2, count)), 0)
    parents[rng.random(parents.shape) < 0.05] = 0
    parents[:, rng.random(count) < 0.05] = 0
    return pd.DataFrame({"id": ids, "sire": parents[0], "dam": parents[1]})


@pytest.mark.parametrize("seed", range(3))
def test_a_deep_pedigree_takes_one_pass_and_agrees_with_the_whole_matrix(monkeypatch, seed):
    monkeypatch.setattr(inbreeding, "relationships", lambda *_: pytest.fail("It took columns."))
    records = deep_records(seed)
    whole = np.zeros((len(records) + 1,) * 2)
    for own, sire, dam in records.to_numpy():
        whole[own, :own] = whole[:own, own] = (whole[sire, :own] + whole[dam, :own]) / 2
        whole[own, own] = 1 + whole[sire, dam] / 2
    assert_allclose(glmmx.Pedigree(records).inbreeding, whole.diagonal()[1:] - 1, atol=1e-14)


def test_a_slow_pedigree_warns_before_the_wait(monkeypatch):
    monkeypatch.setattr(inbreeding, "_STEP", 10.0)
    monkeypatch.setattr(inbreeding, "tabular_inbreeding", lambda _: pytest.fail("It waited."))
    with pytest.raises(DataWarning, match="generations, so its inbreeding may take minutes"):
        glmmx.Pedigree(deep_records(0))
