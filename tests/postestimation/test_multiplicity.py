import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from glmmx.postestimation.multiplicity import (
    largest_against_control,
    largest_of_pairs,
    quantile,
    tail,
)


def range_tail(q, n_means, df):
    return tail(q / np.sqrt(2), largest_of_pairs(n_means), df)


def range_quantile(alpha, n_means, df):
    return np.sqrt(2) * quantile(alpha, largest_of_pairs(n_means), df)


@pytest.mark.parametrize(
    ("n_means", "df"), [(3, 1.0), (3, 22.3), (12, 2.5), (100, 4), (300, 900), (5, np.inf)]
)
def test_the_tail_agrees_with_scipy(n_means, df):
    q = np.array([0.0, 2.0, 4.5, 7.0])
    assert_allclose(
        range_tail(q, n_means, np.full(4, df)),
        stats.studentized_range.sf(q, n_means, df),
        1e-5,
        1e-10,
    )


@pytest.mark.parametrize("df", [1, 3.5, 40, 1e4])
def test_for_two_means_it_is_students_far_into_the_tail(df):
    t = np.array([0.01, 1, 5, 12, 25])
    assert_allclose(range_tail(t * np.sqrt(2), 2, np.full(5, df)), 2 * stats.t.sf(t, df), 1e-6)


def test_extreme_statistics():
    assert_allclose(
        range_tail(np.array([1e4, np.inf, np.inf]), 4, np.array([np.inf, np.inf, 5])),
        0,
        atol=1e-200,
    )


def test_quantiles_invert_the_tail_also_where_they_are_interpolated():
    for df in (np.array([2.0, 30, np.inf]), np.geomspace(2, 500, 60)):
        assert_allclose(range_tail(range_quantile(0.05, 8, df), 8, df), 0.05, 1e-5)


@pytest.mark.parametrize(("count", "df", "published"), [(2, 5, 3.03), (4, 20, 2.65), (9, 60, 2.77)])
def test_dunnetts_table(count, df, published):
    """Two-sided 5% points for groups of equal size (Dunnett 1964)."""
    largest = largest_against_control(0.5 + 0.5 * np.eye(count))
    assert_allclose(quantile(0.05, largest, np.array([df])), published, atol=0.005)


def test_independent_statistics_have_sidaks_tail():
    z = np.array([0.5, 2.0, 4.0, 9.0])
    expected = -np.expm1(3 * np.log1p(-2 * stats.norm.sf(z)))
    assert_allclose(tail(z, largest_against_control(np.eye(3)), np.full(4, np.inf)), expected, 1e-4)


def test_on_nearly_no_df_the_quantile_is_infinite_and_spoils_no_other():
    found = quantile(0.05, largest_of_pairs(2), np.array([0.01, 10.0]))
    assert_allclose(found, [np.inf, stats.t.isf(0.025, 10)], 1e-6)
    assert np.isinf(quantile(0.05, largest_of_pairs(5), np.array([0.01]))).all()
