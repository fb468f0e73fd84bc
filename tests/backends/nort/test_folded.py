import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import manifold_tc as mtc
from manifold_tc.backends.nort.folded import (
    Folded,
    as_parts,
    fibre_count,
    singular_values,
    squared_distance,
)
from manifold_tc.backends.nort.structured import SparsePlusLowRank, observed_values, thin_svd
from manifold_tc.tensors.dense import fold, mode_product, unfold
from manifold_tc.tensors.unfoldings import Unfolding

shapes = st.lists(st.integers(1, 5), min_size=2, max_size=5).map(tuple)
seeds = st.integers(0, 999)


def random_part(shape, mode, rng, rank=2):
    right = np.linalg.qr(rng.normal(size=(fibre_count(shape, mode), rank)))[0]
    return Folded(shape, mode, rng.normal(size=(shape[mode], right.shape[1])), right)


def dense(*parts):
    return sum(fold(part.left @ part.right.T, part.mode, part.shape) for part in parts)


def random_sum(shape, rng):
    known = rng.random(shape) < 0.5
    known.flat[0] = True
    obs = mtc.Observations.from_dense(rng.normal(size=shape), known)
    parts = [random_part(shape, mode, rng, 2 + 3 * (mode % 2)) for mode in [*range(len(shape)), 0]]
    return SparsePlusLowRank(obs, obs.values, parts), np.nan_to_num(obs.to_dense()) + dense(*parts)


def check_products(shape, seed, width):
    rng = np.random.default_rng(seed)
    tensor, expected = random_sum(shape, rng)
    np.testing.assert_allclose(tensor.to_dense(), expected, atol=1e-12)
    np.testing.assert_allclose(
        observed_values(tensor.obs, tensor.parts),
        dense(*tensor.parts)[tuple(tensor.obs.indices.T)],
        atol=1e-12,
    )
    for mode in range(len(shape)):
        matrix = unfold(expected, mode)
        short, tall = (rng.normal(size=(size, width)) for size in matrix.shape)
        np.testing.assert_allclose(tensor.times(mode, tall), matrix @ tall, atol=1e-10)
        np.testing.assert_allclose(
            tensor.transposed_times(mode, short), matrix.T @ short, atol=1e-10
        )


@given(shapes, seeds, st.integers(1, 9))
def test_products_match_dense_unfoldings(shape, seed, width):
    check_products(shape, seed, width)


def test_products_across_several_tiles_of_fibres():
    check_products((3, 70, 80), 0, 6)


@given(shapes, seeds)
def test_singular_values_and_distances_match_dense_ones(shape, seed):
    rng = np.random.default_rng(seed)
    parts = [random_part(shape, mode, rng) for mode in range(len(shape))]
    for mode, part in enumerate(parts):
        expected = np.linalg.svd(unfold(dense(*parts), mode), compute_uv=False)
        found = np.pad(singular_values(parts, mode), (0, len(expected)))[: len(expected)]
        np.testing.assert_allclose(found, expected, atol=1e-12)
        for digits in (2, 20):  # by inner products, and by the careful route
            assert squared_distance(parts[0], [part, part], digits) == pytest.approx(
                np.sum((dense(parts[0]) - 2 * dense(part)) ** 2)
            )
        matrix = rng.normal(size=(shape[mode],) * 2)
        np.testing.assert_allclose(
            dense(parts[1].transformed(sparse.csr_array(matrix), mode)),
            mode_product(dense(parts[1]), matrix, mode),
            atol=1e-12,
        )


def test_a_tiny_distance_between_large_tensors_keeps_its_digits():
    one, other = Folded.constant((4, 5, 6), 0, 1e6), Folded.constant((4, 5, 6), 2, 1e6 + 1e-3)
    assert squared_distance(one, [other], 9) == pytest.approx(120e-6, rel=1e-5)


@pytest.mark.parametrize(("mode", "width", "passes"), [(0, 4, 200), (0, 12, 1), (1, 3, 1)])
def test_the_power_method_finds_the_leading_singular_values(mode, width, passes):
    rng = np.random.default_rng(0)
    tensor, expected = random_sum((30, 3, 4), rng)
    _, sigma = tensor.leading_svd(Folded.constant((30, 3, 4), mode, 0.0), width, passes, rng)
    np.testing.assert_allclose(sigma, np.linalg.svd(unfold(expected, mode))[1][:width], rtol=1e-6)


def test_thin_svd_keeps_small_singular_values_and_drops_null_ones():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 3)))[0]
    np.testing.assert_allclose(thin_svd(basis * [1, 1e-6, 1e-12])[1], [1, 1e-6, 1e-12], rtol=1e-3)
    np.testing.assert_allclose(thin_svd(basis[:, [0, 0, 1]])[1], [2**0.5, 1])


def test_any_model_becomes_parts():
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(size, 2)) for size in (3, 5, 4)]
    some_fibres = Unfolding(1, factors[1], rng.normal(size=(2, 2)), np.array([[0, 1], [2, 3]]))
    for tensor in (
        mtc.CPTensor(factors),
        mtc.TuckerTensor(rng.normal(size=(2, 2, 2)), factors),
        mtc.UnfoldingSum((3, 5, 4), (some_fibres,)),
    ):
        np.testing.assert_allclose(dense(*as_parts(tensor)), tensor.to_dense(), atol=1e-12)
