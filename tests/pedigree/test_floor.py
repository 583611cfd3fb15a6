import numpy as np
import pytest
from numpy.testing import assert_allclose

from glmmx.exceptions import DataError
from glmmx.pedigree.dense import dense_relationship
from glmmx.pedigree.floor import raised_quickly

SIZE = 200
VECTORS = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]


def with_lowest(lowest):
    values = np.append(lowest, np.linspace(0.05, 2, SIZE - len(lowest)))
    matrix = VECTORS * values @ VECTORS.T
    return values, (matrix + matrix.T) / 2


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(
    ("lowest", "is_quick"),
    [
        ([], True),
        ([0.0], True),
        ([0.0] * 120, True),
        ([-3e-7, 0.0, 2e-7], True),
        (np.linspace(-1e-6, 1e-6, 120), False),
        ([-1e-6] * 17, False),
        ([-5e-5], False),
    ],
)
def test_low_eigenvalues_are_raised_to_the_floor(lowest, is_quick, unit):
    values, matrix = (unit * each for each in with_lowest(lowest))
    floor, given = 1e-8 * matrix.diagonal().mean(), matrix.copy()
    related = dense_relationship(matrix, "G")
    assert (raised_quickly(matrix, floor) is not None) == is_quick
    assert (matrix == given).all()
    assert (related.matrix == related.matrix.T).all()
    expected = VECTORS * np.maximum(values, floor) @ VECTORS.T
    assert np.linalg.norm(related.matrix - expected, 2) <= 1.001 * floor
    assert np.linalg.eigvalsh(related.matrix)[0] >= 0.999 * floor
    assert_allclose(related.precision @ related.matrix, np.eye(SIZE), atol=1e-6)
    assert related.log_det == pytest.approx(np.log(np.maximum(values, floor)).sum(), abs=1e-5)


def test_a_regular_matrix_is_left_as_it_is():
    matrix = with_lowest([1e-6])[1]
    assert (dense_relationship(matrix, "G").matrix == matrix).all()


def test_a_large_matrix_that_is_not_semi_definite_is_refused_at_once():
    with pytest.raises(DataError, match=r"G is not positive semi-definite: .* from -0\.001"):
        dense_relationship(with_lowest([-1e-3])[1], "G")
