import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from glmmx import datasets
from glmmx.exceptions import DataError
from glmmx.pedigree import Pedigree, inbreeding, resolve_relmat
from pedigrees import as_frame, pedigrees, random_pedigree, tabular


def assert_agrees_with_tabular_method(frame, seed=0):
    expected = tabular(frame).to_numpy()
    pedigree = Pedigree(frame.sample(frac=1, random_state=seed))
    assert list(pedigree.individuals) == list(frame["id"])
    assert_allclose(pedigree.inbreeding, np.diag(expected) - 1, atol=1e-13)
    assert_allclose(pedigree.relationship(frame["id"]), expected, atol=1e-13)
    assert_allclose(pedigree.inverse() @ expected, np.eye(len(frame)), atol=1e-9)

    *_, relationship = resolve_relmat(pedigree, pd.Index([1]), "id")
    assert relationship.precision.format == "csr"
    assert (relationship.precision != relationship.precision.T).nnz == 0
    assert_allclose(relationship.log_det, np.linalg.slogdet(expected)[1], atol=1e-9)
    assert_allclose(relationship.diagonal, np.diag(expected))


@settings(max_examples=60)
@given(pedigrees(), st.integers(0, 100))
def test_any_small_pedigree(frame, seed):
    assert_agrees_with_tabular_method(frame, seed)


@pytest.mark.parametrize(("size", "window"), [(200, 6), (400, 40), (600, 500)])
def test_overlapping_generations(size, window):
    assert_agrees_with_tabular_method(random_pedigree(size, window))


def test_sires_in_many_chunks(monkeypatch):
    monkeypatch.setattr(inbreeding, "_MAX_COLUMNS", 3)
    assert_agrees_with_tabular_method(random_pedigree(150, 50))


def test_identifiers_need_not_follow_birth_order():
    frame = random_pedigree(80, 12)
    name = np.append(0, np.random.default_rng(1).permutation(80) + 1)
    pedigree = Pedigree(pd.DataFrame(name[frame.to_numpy()]))
    expected = tabular(frame).to_numpy()
    order = name[1:] - 1
    assert_allclose(pedigree.relationship(name[1:]), expected)
    assert_allclose(pedigree.inbreeding.loc[name[1:]], np.diag(expected) - 1, atol=1e-14)
    assert_allclose(pedigree.inverse()[order][:, order] @ expected, np.eye(80), atol=1e-11)


def test_full_sib_mating_follows_wrights_series():
    parents = [[0, 0]] * 2 + [[2 * n + 1, 2 * n + 2] for n in range(6) for _ in range(2)]
    found = Pedigree(as_frame(parents)).inbreeding.iloc[2::2]
    assert found.tolist() == [0, 1 / 4, 3 / 8, 1 / 2, 19 / 32, 43 / 64]


def test_endless_selfing_has_exact_inbreeding_and_a_finite_inverse():
    pedigree = Pedigree(as_frame([[n, n] for n in range(70)]))
    assert_allclose(pedigree.inbreeding, 1 - 0.5 ** np.arange(70), atol=1e-15)
    assert abs(pedigree.inverse()).max() == pytest.approx(2e8)


def test_relationship_takes_ids_of_any_type_and_order():
    frame = random_pedigree(30, 6)
    block = Pedigree(frame).relationship(["30", 7.0, 21])
    assert list(block.index) == list(block.columns) == [30, 7, 21]
    assert_allclose(block, tabular(frame).loc[[30, 7, 21], [30, 7, 21]])
    assert Pedigree(frame).relationship(1).to_numpy().tolist() == [[1]]
    assert Pedigree(frame).relationship([]).empty
    with pytest.raises(DataError, match="does not have 31, 'x'"):
        Pedigree(frame).relationship([1, 31, "x"])


def test_pickle_len_and_repr():
    pedigree = Pedigree(pd.DataFrame({"id": [3, 4], "sire": [1, 1], "dam": [2, 3]}))
    copy = pickle.loads(pickle.dumps(pedigree))
    assert len(copy) == 4
    assert (copy.inverse() != pedigree.inverse()).nnz == 0
    assert repr(copy) == (
        "<Pedigree: 4 individuals, 2 founders, 3 generations, mean inbreeding 0.0625>"
    )


def test_bundled_pedigree_covers_the_herd():
    animals = pd.Index(datasets.load("herd").animal)
    all_levels, positions, _ = resolve_relmat(Pedigree(datasets.load("pedigree")), animals, "g")
    assert len(all_levels) == 260
    assert all_levels[positions].equals(animals)


@pytest.mark.parametrize(
    ("parents", "message"),
    [
        ([[0, 0], [1, 2]], "2 is its own parent"),
        ([[2, 0], [0, 1]], "1 is its own ancestor, through 2\\."),
        ([[2, 5], [5, 3], [4, 0], [0, 2], [0, 0]], "2 is its own ancestor, through 3, 4\\."),
    ],
)
def test_loop_names_its_members_alone(parents, message):
    with pytest.raises(DataError, match=f"loop: {message}"):
        Pedigree(as_frame(parents))
