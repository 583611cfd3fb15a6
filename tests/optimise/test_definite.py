import numpy as np

from glmmx.optimise.matrices import positive_definite


def test_either_triangle_is_definite_despite_rounding():
    mended = positive_definite(np.array([[1, 1 - 1e-6], [1 + 3e-6, 1]]))
    assert all(np.linalg.eigvalsh(mended, side)[0] > 0 for side in "LU")
