import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.convex_reference import nuclear, unfolded
from manifold_tc.tensors.spectra import hosvd, mode_ranks, singular_values, spectral_norm
from manifold_tc.terms.thresholding import Thresholder
from manifold_tc.terms.trace_norms import TraceNorm
from tests.helpers import random_tucker, relative_error

shapes = st.lists(st.integers(1, 5), min_size=2, max_size=4).map(tuple)
seeds = st.integers(0, 1000)


def by_svd(matrix, level):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left * np.maximum(values - level, 0) @ right


def with_spectrum(shape, values, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(n, len(values))))[0] for n in shape)
    return left * values @ right.T


@given(st.integers(1, 9), st.integers(1, 9), st.floats(0, 4), st.sampled_from("CF"), seeds)
def test_thresholding_equals_the_svd(rows, columns, level, order, seed):
    matrix = np.random.default_rng(seed).normal(size=(rows, columns)).copy(order)
    thresholder = Thresholder()
    result = thresholder(matrix, level)
    np.testing.assert_allclose(result, by_svd(matrix, level), atol=1e-10)
    assert thresholder.values.sum() == pytest.approx(nuclear(result), abs=1e-10)
    basis = thresholder.column_space(result)
    np.testing.assert_allclose(basis @ (basis.T @ result), result, atol=1e-10)


def test_a_level_too_low_for_the_gram_matrix_takes_the_svd():
    matrix = with_spectrum((6, 40), np.logspace(0, -10, 6))
    thresholder = Thresholder()
    np.testing.assert_allclose(thresholder(matrix, 1e-9), by_svd(matrix, 1e-9), atol=1e-14, rtol=0)
    assert thresholder.route == "svd"


def test_the_partial_svd_is_used_only_while_it_is_accurate():
    matrix = with_spectrum((160, 200), np.r_[50, 40, 30, np.linspace(1, 0.1, 100)])
    thresholder = Thresholder()
    thresholder(matrix, 5.0)
    moved = matrix + 1e-2 * np.random.default_rng(1).normal(size=matrix.shape)
    assert np.linalg.norm(thresholder(moved, 5.0, error=1e-3) - by_svd(moved, 5.0)) < 2e-3
    assert thresholder.route == "partial"
    assert np.linalg.norm(thresholder(moved, 0.3, error=1e-3) - by_svd(moved, 0.3)) < 1e-9
    assert thresholder.route == "gram"


@pytest.mark.parametrize("shape", [(12, 30), (30, 12)])
def test_small_singular_values_survive_the_gram_matrix(shape):
    values = np.r_[np.logspace(0, -9, 7), np.zeros(5)]
    matrix = with_spectrum(shape, values)
    np.testing.assert_allclose(singular_values(matrix), values, atol=1e-11, rtol=0)
    assert spectral_norm(matrix) == pytest.approx(1)


def test_hosvd_finds_the_rank_and_loses_nothing():
    dense = random_tucker((40, 4, 5), (3, 2, 4))
    assert mode_ranks(dense, 1e-6) == (3, 2, 4)
    for tucker in hosvd(dense), hosvd(dense, (3, 2, 4)):
        assert tucker.rank == (3, 2, 4)
        assert relative_error(tucker.to_dense(), dense) < 1e-12


@given(shapes, st.integers(0, 3), seeds)
def test_modewise_prox_thresholds_the_unfolding(shape, mode, seed):
    mode, array = mode % len(shape), np.random.default_rng(seed).normal(size=shape)
    norm = TraceNorm(0.5, mode, {0: shape})
    assert norm.value([array]) == pytest.approx(0.5 * nuclear(unfolded(array, mode)))
    expected = by_svd(unfolded(array, mode), 1.0)
    np.testing.assert_allclose(unfolded(norm.prox([array], 2.0)[0], mode), expected, atol=1e-10)


@given(shapes, seeds)
def test_joint_prox_thresholds_the_unfoldings_side_by_side(shape, seed):
    rng = np.random.default_rng(seed)
    point = [rng.normal(size=shape), rng.normal(size=(shape[0], 3)), np.ones(2)]
    result = TraceNorm(1.0, 0, {0: shape, 1: point[1].shape}).prox(point, 0.7)
    expected = by_svd(np.hstack([unfolded(point[0], 0), point[1]]), 0.7)
    np.testing.assert_allclose(np.hstack([unfolded(result[0], 0), result[1]]), expected, atol=1e-10)
    assert result[2] is point[2]
