import numpy as np
import pytest
import tensorly
from hypothesis import given
from hypothesis import strategies as st

import manifold_tc as mtc
from manifold_tc.data.indices import find_rows, row_keys, sorting_order
from manifold_tc.tensors.dense import fold, tall_gram, tall_product, unfold
from manifold_tc.tensors.unfoldings import Unfolding

shapes = st.lists(st.integers(1, 5), min_size=2, max_size=5).map(tuple)
seeds = st.integers(0, 999)


@given(shapes, seeds)
def test_factored_tensors_match_tensorly(shape, seed):
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(size, 2)) for size in shape]
    core, right = (
        rng.normal(size=(2,) * len(shape)),
        rng.normal(size=(np.prod(shape) // shape[1], 2)),
    )
    pairs = [
        (mtc.CPTensor(factors), tensorly.cp_to_tensor((None, factors))),
        (mtc.TuckerTensor(core, factors), tensorly.tucker_to_tensor((core, factors))),
        (
            mtc.UnfoldingSum(shape, (Unfolding(1, factors[1], right),)),
            tensorly.fold(factors[1] @ right.T, 1, shape),
        ),
    ]
    for tensor, dense in pairs:
        np.testing.assert_allclose(tensor.to_dense(), dense, atol=1e-12)
        entries = tensor.entries(np.argwhere(np.ones(shape)))
        np.testing.assert_allclose(entries, dense.ravel(), atol=1e-12)
        np.testing.assert_array_equal(fold(unfold(dense, 1), 1, shape), dense)


@given(st.sampled_from([(3, 4, 2), (2**31, 2**31, 3), (2**62, 2**62, 2**62)]), seeds)
def test_keys_order_rows_at_any_size(shape, seed):
    rng = np.random.default_rng(seed)
    rows = np.column_stack([rng.choice([0, 1, size - 1], 20) for size in shape])
    order = sorting_order(row_keys(list(rows.T), shape))
    np.testing.assert_array_equal(order, np.lexsort(rows.T[::-1]))
    table = np.unique(rows[:10], axis=0)
    listed = table.tolist()
    expected = [listed.index(row) if row in listed else -1 for row in rows.tolist()]
    assert find_rows(table, rows, shape).tolist() == expected


@given(st.floats(0.01, 0.99), seeds)
def test_a_split_is_a_partition_that_ignores_row_order(fraction, seed):
    obs = mtc.Observations.from_dense(np.arange(60.0).reshape(5, 4, 3))
    train, test = obs.split(fraction, seed=seed)
    assert sorted([*train.values, *test.values]) == obs.values.tolist()
    assert abs(len(test) - fraction * 60) <= 1
    backwards = mtc.Observations(obs.indices[::-1], obs.values[::-1], obs.shape)
    np.testing.assert_array_equal(backwards.split(fraction, seed=seed)[1].indices, test.indices)


def test_observations_own_their_arrays():
    indices, values = np.array([[1, 0], [0, 1]]), np.array([1.0, 2.0])
    obs = mtc.Observations(indices, values, (2, 2))
    indices[:], values[:] = 0, 0
    assert (obs.indices.tolist(), obs.values.tolist()) == ([[1, 0], [0, 1]], [1.0, 2.0])


def test_mismatched_parts_are_refused():
    with pytest.raises(ValueError, match="columns"):
        mtc.CPTensor([np.ones((3, 2)), np.ones((3, 1))])
    with pytest.raises(ValueError, match="columns"):
        mtc.TuckerTensor(np.ones((2, 2)), [np.ones((3, 2)), np.ones((3, 1))])


@pytest.mark.parametrize("shape", [(5, 3), (4096, 8), (5000, 1), (5000, 0), (3000, 40)])
def test_tall_products_match_numpy(shape):
    rng = np.random.default_rng(0)
    tall, other = rng.normal(size=shape), rng.normal(size=(shape[0], 4))
    np.testing.assert_allclose(tall_gram(tall, other), tall.T @ other, atol=1e-10)
    np.testing.assert_allclose(tall_product(tall, other[: shape[1]]), tall @ other[: shape[1]])
