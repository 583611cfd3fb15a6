import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from glmmx.exceptions import DataError, DataWarning
from glmmx.pedigree import Pedigree, resolve_relmat
from pedigrees import random_pedigree, tabular

FRAME = random_pedigree(12, 4)
A = tabular(FRAME)
LEVELS = pd.Index([9, 3, 12])


def genomic(size, n_markers):
    """A relationship matrix from centred markers, which is always singular."""
    markers = np.random.default_rng(0).binomial(2, 0.4, (size, n_markers)).astype(float)
    markers -= markers.mean(axis=0)
    ids = np.arange(1, size + 1)
    return pd.DataFrame(markers @ markers.T / (0.48 * n_markers), index=ids, columns=ids)


def changed(value, row=2, column=5):
    matrix = A.astype(float if isinstance(value, float) else object)
    matrix.loc[row, column] = value
    return matrix


@pytest.mark.parametrize(
    "relmat",
    [
        Pedigree(FRAME),
        A,
        A.iloc[:, ::-1],
        pd.read_csv(io.StringIO(A.iloc[:, ::-1].to_csv()), index_col=0),
        A.astype("Float64"),
        A.astype(object),
    ],
)
def test_every_form_gives_the_same_relationship(relmat):
    all_levels, positions, relationship = resolve_relmat(relmat, LEVELS, "animal")
    assert all_levels.tolist() == list(range(1, 13))
    assert positions.tolist() == [8, 2, 11]
    assert_allclose(relationship.precision.toarray(), np.linalg.inv(A), atol=1e-12)
    assert_allclose(relationship.log_det, np.linalg.slogdet(A)[1])
    assert_allclose(relationship.diagonal, np.diag(A))


@pytest.mark.parametrize("dtype", ["int64", "int32", "Int64", "float64", str, "string", object])
@pytest.mark.parametrize("source", [int, str])
def test_levels_keep_the_dtype_of_the_data(dtype, source):
    levels = LEVELS.astype(dtype)
    all_levels, positions, _ = resolve_relmat(Pedigree(FRAME.astype(source)), levels, "animal")
    pd.testing.assert_index_equal(all_levels[positions], levels)
    assert sorted(map(int, all_levels)) == list(range(1, 13))


@pytest.mark.parametrize("dtype", ["int8", "Int8", "float32", "category"])
@pytest.mark.parametrize("ancestor", ["x", 2**24 + 1])
def test_ancestors_that_do_not_fit_the_dtype_are_kept(dtype, ancestor):
    pedigree = Pedigree(pd.DataFrame({"id": [1], "sire": [ancestor], "dam": [0]}))
    all_levels, *_ = resolve_relmat(pedigree, pd.Index([1]).astype(dtype), "animal")
    assert all_levels.tolist() == [1, ancestor]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("ridge", [0, 1e-11])
def test_singular_matrix_has_its_eigenvalues_floored(unit, ridge):
    matrix = unit * (genomic(30, 10) + ridge * np.eye(30))
    *_, relationship = resolve_relmat(matrix, LEVELS, "line")
    floor = 1e-8 * np.diag(matrix).mean()
    expected = np.linalg.slogdet(matrix + floor * np.eye(30) - unit * ridge * np.eye(30))[1]
    precision = relationship.precision.toarray()
    assert (precision == precision.T).all()
    assert_allclose(np.linalg.eigvalsh(precision)[10:], 1 / floor)
    assert_allclose(np.linalg.inv(precision), matrix, atol=1e-6 * unit)
    assert_allclose(relationship.log_det, expected, atol=1e-5)
    assert_allclose(relationship.diagonal, np.diag(matrix), atol=floor)


@pytest.mark.parametrize("digits", ["%.6f", "%.6g"])
def test_matrix_rounded_in_a_file(digits):
    exact = genomic(200, 40)
    rounded = pd.read_csv(io.StringIO(exact.to_csv(float_format=digits)), index_col=0)
    rounded.iloc[0, 1] += 1e-6
    assert np.linalg.eigvalsh(rounded)[0] < -1e-6
    *_, relationship = resolve_relmat(rounded, LEVELS, "line")
    assert_allclose(np.linalg.inv(relationship.precision.toarray()), exact, atol=2e-5)


def test_default_labels_warn_unless_the_levels_start_from_zero():
    unlabelled = pd.DataFrame(A.to_numpy())
    assert resolve_relmat(unlabelled, pd.Index([4, 0]), "animal")[1].tolist() == [4, 0]
    with pytest.warns(DataWarning, match="first row .* is taken as level 0"):
        resolve_relmat(unlabelled, pd.Index([1, 2]), "animal")


@pytest.mark.parametrize(
    ("relmat", "message"),
    [
        (A.to_numpy(), "labelled DataFrame, not ndarray"),
        (pd.DataFrame(A.to_numpy()), "default row numbers"),
        (FRAME, "12 rows and 3 columns.* glmmx.Pedigree"),
        (A.reset_index(), "index_col=0"),
        (A.reset_index(drop=True), "no column for the rows 0;"),
        (A.rename(index={1: 2}), "duplicate labels in its index: 2"),
        (A.rename(columns={1: "2"}), "duplicate labels in its columns: 2"),
        (A.rename(index={1: np.nan}), "missing label in its index"),
        (A.drop(index=9, columns=9), "lacks 1 of the 3 levels in the data: 9\\."),
        (Pedigree(FRAME.iloc[:10]), "lacks 1 of the 3 levels in the data: 12\\..* Add a row"),
        (changed(np.nan), "has nan in row 2, column 5"),
        (changed(np.inf), "has inf in row 2, column 5"),
        (changed("0,5"), "has '0,5' in row 2, column 5"),
        (changed(0.987), "not symmetric: it has 0.987 in row 2, column 5"),
        (changed(-1.0, 2, 2), "not positive semi-definite"),
        (genomic(30, 10) - 0.001 * np.eye(30), "not positive semi-definite: .* from -0.001"),
        (0 * A, "all zeros"),
    ],
)
def test_bad_relmat(relmat, message):
    with pytest.raises(DataError, match=rf"relmat\['animal'\] .*{message}"):
        resolve_relmat(relmat, LEVELS, "animal")


def test_two_levels_cannot_be_one_individual():
    with pytest.raises(DataError, match="levels 3, '3' are all 3"):
        resolve_relmat(A, pd.Index([3, "3"]), "animal")
