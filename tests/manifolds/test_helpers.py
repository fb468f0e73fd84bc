"""The helpers for costs under autograd, against einsum on the full tensor."""

import gc
import tracemalloc
from string import ascii_lowercase, ascii_uppercase

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from manifold_tc.data.tucker_layout import TuckerEntries
from manifold_tc.manifolds import (
    cp_dense,
    cp_entries,
    matmul,
    mode_product,
    tt_entries,
    tucker_entries,
)
from manifold_tc.manifolds.layout_cache import LayoutCache

ENTRIES = {
    "tucker": lambda arrays, indices: tucker_entries(arrays[0], arrays[1:], indices),
    "tt": tt_entries,
    "cp": cp_entries,
}
each_format = pytest.mark.parametrize("name", ENTRIES)


def arrays_of(name, shape, ranks, rng):
    bonds = [1, *ranks[1:], 1]
    shapes = {
        "tucker": [ranks, *zip(shape, ranks, strict=True)],
        "tt": list(zip(bonds, shape, bonds[1:], strict=False)),
        "cp": [(size, ranks[-1]) for size in shape],
    }
    return tuple(rng.normal(size=size) for size in shapes[name])


def full(name, arrays):
    order = len(arrays) - (name == "tucker")
    modes, ranks = ascii_lowercase[:order], ascii_uppercase[: order + 1]
    terms = {
        "tucker": [ranks[:order], *(mode + ranks[k] for k, mode in enumerate(modes))],
        "tt": [ranks[k] + mode + ranks[k + 1] for k, mode in enumerate(modes)],
        "cp": [mode + "Z" for mode in modes],
    }
    return anp.einsum(f"{','.join(terms[name])}->{modes}", *arrays)


def assert_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, rtol=0, atol=1e-10 * (1 + np.abs(b).max()))


def along(function, direction):
    """The gradient of ⟨function, direction⟩, which for a gradient is a Hessian product."""

    def product(x):
        pairs = zip(function(x), direction, strict=True)
        return sum(anp.sum(part * change) for part, change in pairs)

    return autograd.grad(product)


def case(name, shape=(4, 5, 3), ranks=(2, 3, 2), count=30):
    """A point, a direction, and one cost by the helper and by the full tensor."""
    rng = np.random.default_rng(0)
    point, direction = (arrays_of(name, shape, ranks, rng) for _ in range(2))
    indices = rng.integers(shape, size=(count, len(shape)))  # unsorted, and with repeats
    weights = rng.normal(size=count)

    def ours(x):
        return anp.sum(weights * ENTRIES[name](x, indices) ** 3)

    def dense(x):
        return anp.sum(weights * full(name, x)[tuple(indices.T)] ** 3)

    return point, direction, ours, dense


def compare(name, *sizes):
    point, direction, *costs = case(name, *sizes)
    assert_same(*([cost(point)] for cost in costs))
    assert_same(*(autograd.grad(cost)(point) for cost in costs))
    assert_same(*(along(autograd.grad(cost), direction)(point) for cost in costs))


@each_format
@given(st.lists(st.tuples(st.integers(1, 5), st.integers(1, 5)), min_size=2, max_size=4))
def test_values_gradients_and_hessians_at_any_order_and_rank(name, sizes):
    compare(name, *zip(*sizes, strict=True))


@each_format
@pytest.mark.parametrize("rank", [7, 11, 18])
def test_every_vector_width(name, rank):
    compare(name, (3, 4, 5), (2, 3, rank))


@each_format
def test_several_chunks(name):
    compare(name, (6, 7, 8), (2, 2, 2), 200_000)


@each_format
def test_forward_mode_and_third_derivatives(name):
    point, direction, *costs = case(name)

    def forward(function):
        return lambda x: autograd.make_jvp(function)(x)(direction)[1]

    ours, dense = costs
    gradient = autograd.grad(dense)
    product = along(gradient, direction)(point)
    slope = sum(np.vdot(*pair) for pair in zip(gradient(point), direction, strict=True))
    assert_allclose(forward(ours)(point), slope)
    assert_same(forward(autograd.grad(ours))(point), product)
    assert_same(autograd.grad(forward(ours))(point), product)
    thirds = [along(along(autograd.grad(cost), direction), point)(point) for cost in costs]
    assert_same(*thirds)
    assert_same(forward(along(autograd.grad(ours), point))(point), thirds[1])


@each_format
def test_some_arrays_may_be_constant(name):
    point, direction, *costs = case(name)
    partial = [lambda x, cost=cost: cost([point[0], *x, point[-1]]) for cost in costs]
    assert_same(*(along(autograd.grad(cost), direction[1:-1])(point[1:-1]) for cost in partial))


@each_format
@pytest.mark.parametrize("dtype", [complex, np.float32, int])
def test_other_types_are_kept(name, dtype):
    real, imaginary, *_ = case(name)
    scale = 1j if dtype is complex else 2
    arrays = [(a + scale * b).astype(dtype) for a, b in zip(real, imaginary, strict=True)]
    values = ENTRIES[name](arrays, np.argwhere(np.ones((4, 5, 3))))
    assert values.dtype == dtype
    assert_allclose(values, full(name, arrays).ravel(), atol=1e-3)


@each_format
def test_indices_may_change_in_place_and_bad_ones_are_refused(name):
    point = case(name)[0]
    tensor, indices = full(name, point), np.array([[0, 0, 0], [1, 2, 1], [3, 4, 2]], np.int8)
    for value in (2, 3, 2):
        indices[1, 1] = value
        assert_allclose(ENTRIES[name](point, indices), tensor[tuple(indices.T)])
    for value in (-1, 5):
        indices[1, 1] = value
        with pytest.raises(ValueError, match=f"Index {value} in row 1, mode 1"):
            ENTRIES[name](point, indices)
    with pytest.raises(ValueError, match="outside 0 to 3"):
        ENTRIES[name](point, np.array([[2**64 - 1, 0, 0]], np.uint64))
    with pytest.raises(ValueError, match="integers"):
        ENTRIES[name](point, [[0.5, 0, 0]])
    with pytest.raises(ValueError, match="masked"):
        ENTRIES[name](point, np.ma.masked_equal([[1, 0, 0]], 1))
    assert ENTRIES[name](point, indices[:0]).shape == (0,)


@each_format
def test_arrays_and_results_may_change_in_place(name):
    point, _, ours, dense = case(name, count=200)
    indices = np.argwhere(np.ones((4, 5, 3)))
    for array in (*point, *point[:1]):
        for _ in range(2):
            results = [ENTRIES[name](point, indices), *autograd.grad(ours)(point)]
            assert_same(results, [full(name, point).ravel(), *autograd.grad(dense)(point)])
            for result in results:
                result += 1
        array.flat[-1] += 1


@each_format
def test_known_indices_are_checked_again_for_a_smaller_tensor(name):
    indices = np.array([[3, 4, 2]])
    ENTRIES[name](case(name)[0], indices)
    with pytest.raises(ValueError, match="outside 0 to 2"):
        ENTRIES[name](case(name, (3, 5, 3))[0], indices)


def test_a_layout_is_built_once_for_each_set_of_indices():
    cache, shape = LayoutCache(), (9, 9, 9)
    sets = list(np.random.default_rng(0).integers(9, size=(6, 20_000, 3)))
    first = [cache.layout(TuckerEntries, indices, shape) for indices in sets]
    assert [cache.layout(TuckerEntries, indices, shape) for indices in sets] == first
    assert cache.layout(TuckerEntries, sets[0].astype(np.int32), shape) is first[0]


def test_fresh_batches_do_not_pile_up():
    rng, point = np.random.default_rng(0), case("cp")[0]
    cp_entries(point, [[0, 0, 0]])
    tracemalloc.start()
    for _ in range(40):
        cp_entries(point, rng.integers(3, size=(20_000, 3)))
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 10 * 20_000 * 3 * 8  # the indices of ten batches


@pytest.mark.parametrize("shape", [(4, 3), (9, 2, 2), (2, 3, 1, 7), (2, 2, 2, 2, 2)])
def test_cp_dense(shape):
    rng = np.random.default_rng(0)
    factors = [(1 + 2j) * rng.normal(size=(size, 3)) for size in shape]
    assert_allclose(cp_dense(factors), full("cp", factors))
    with pytest.raises(ValueError, match="one column for each component"):
        cp_dense([factors[0][:, :2], *factors[1:]])


@pytest.mark.parametrize(
    "wrap", [scipy.sparse.csr_array, scipy.sparse.coo_matrix, aslinearoperator, np.asarray]
)
@pytest.mark.parametrize("unit", [1, 1 + 2j])
@pytest.mark.parametrize("columns", [(), (1,), (3,)])
def test_matmul_has_the_derivatives_of_the_dense_product(wrap, unit, columns):
    rng = np.random.default_rng(0)
    matrix = unit * rng.normal(size=(5, 4))
    x, change = rng.normal(size=(2, 4, *columns))

    def derivatives(product):
        gradient = autograd.grad(lambda x: anp.sum(anp.abs(product(x)) ** 4))
        reverse = autograd.make_vjp(gradient)(x)[0](change)
        return product(x), gradient(x), reverse, autograd.make_jvp(product)(x)(change)[1]

    expected = derivatives(lambda x: (matrix + 0 * unit) @ (x + 0 * unit))
    assert_same(derivatives(lambda x: matmul(wrap(matrix), x + 0 * unit)), expected)
    if wrap is not np.asarray:
        assert_same(derivatives(lambda x: matmul(wrap(matrix), x)), expected)
        assert_same(derivatives(lambda x: matmul(x.T, wrap(matrix.T)).T), expected)


def test_mode_product_takes_a_sparse_matrix():
    rng = np.random.default_rng(0)
    tensor, matrix = rng.normal(size=(2, 3, 4)), rng.normal(size=(5, 3))
    found = mode_product(tensor, scipy.sparse.csr_array(matrix), -2)
    assert_allclose(found, np.einsum("ijk,lj->ilk", tensor, matrix))


def test_matmul_names_what_is_missing():
    forward_only = LinearOperator((3, 3), matvec=lambda x: 2 * x)
    assert_allclose(matmul(forward_only, np.ones(3)), 2)
    for x in (np.ones(3), np.ones((3, 2))):
        with pytest.raises(TypeError, match="rmatvec"):
            autograd.grad(lambda x: anp.sum(matmul(forward_only, x)))(x)
    with pytest.raises(ValueError, match="3 rows"):
        matmul(forward_only, np.ones((2, 3)))
