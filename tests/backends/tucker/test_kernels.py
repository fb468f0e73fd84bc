"""The kernels against plain NumPy twins."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import manifold_tc as mtc
from manifold_tc.data import tucker_layout
from manifold_tc.data.observations import canonical
from manifold_tc.data.tucker_layout import Operand, TuckerLayout, model_values, partials
from manifold_tc.solvers import subspaces as spectral
from manifold_tc.tensors.dense import mode_product, unfold
from tests.helpers import random_tucker, sample

pytestmark = pytest.mark.usefixtures("each_form")


def dense(point):
    return mtc.TuckerTensor(point[0], point[1:]).to_dense()


def dense_partials(point, tensor):
    """The derivatives of ⟨tensor, dense(point)⟩."""
    result = []
    for skip in range(-1, tensor.ndim):
        reduced = tensor
        for mode, factor in enumerate(point[1:]):
            reduced = reduced if mode == skip else mode_product(reduced, factor.T, mode)
        result.append(reduced if skip < 0 else unfold(reduced, skip) @ unfold(point[0], skip).T)
    return result


def compare(shape, rank, fraction, dtype="float64"):
    rng = np.random.default_rng(0)
    mask = rng.random(shape) < fraction
    mask.flat[0] = True
    # Each entry's value is its own flat index, which reveals the layout's order.
    layout = TuckerLayout(np.argwhere(mask), shape, np.flatnonzero(mask))
    order = [chunk.values.astype(int) for chunk in layout.chunks]
    sizes = [rank, *zip(shape, rank, strict=True)]
    point, tangent = ([rng.normal(size=size) for size in sizes] for _ in range(2))
    slopes, curvatures = rng.normal(size=(2, *shape)) * mask
    z, h = ([array.flat[rows] for rows in order] for array in (slopes, curvatures))
    x, v = Operand(layout, point, dtype), Operand(layout, tangent, dtype)

    def same(found, expected):
        for a, b in zip(found, expected, strict=True):
            assert_allclose(a, b, rtol=0, atol=200 * np.finfo(dtype).eps * (1 + np.abs(b).max()))

    varied = [[*point[:k], part, *point[k + 1 :]] for k, part in enumerate(tangent)]
    change = sum(map(dense, varied))
    same([model_values(c, x) for c in layout.chunks], [dense(point).flat[rows] for rows in order])
    same(partials(layout, x, z), dense_partials(point, slopes))
    same(partials(layout, x, None, v), dense_partials(point, mask * change))
    exact = dense_partials(point, curvatures * change)
    for k, other in enumerate(varied):
        for j, part in enumerate(dense_partials(other, slopes)):
            exact[j] = exact[j] + (j != k) * part
    same(partials(layout, x, z, v, h), exact)
    modes = range(len(shape))
    same(layout.marginals(z), [unfold(slopes, mode).sum(axis=1) for mode in modes])
    return layout


@given(
    st.lists(st.tuples(st.integers(1, 6), st.integers(1, 5)), min_size=2, max_size=5),
    st.sampled_from([0.05, 0.5, 1]),
)
def test_any_order_and_rank(sizes, fraction):
    compare(*zip(*sizes, strict=True), fraction)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("rank", [(2, 3, 7), (2, 9, 12), (1, 15, 17), (2, 27, 22)])
def test_every_vector_width(rank, dtype):
    compare((3, 31, 35), rank, 0.3, dtype)


def test_long_groups_and_several_blocks(monkeypatch):
    compare((1000, 1100), (2, 3), 0.002)
    monkeypatch.setattr(tucker_layout, "_BLOCK_FLOATS", 1)
    compare((7, 6, 8, 9), (2, 2, 3, 2), 0.2)


def test_chunks_give_the_same_sums_on_any_number_of_threads(monkeypatch):
    layout = compare((3, 250, 260), (2, 3, 2), 0.95)
    assert len(layout.chunks) > 1
    point = mtc.manifolds.FixedRankTucker((3, 250, 260), 2).random_point(0)
    results = []
    for threads in "13":
        monkeypatch.setenv("MANIFOLD_TC_THREADS", threads)
        results.append(partials(layout, Operand(layout, point), [c.values for c in layout.chunks]))
    for one, three in zip(*results, strict=True):
        assert_array_equal(one, three)


@pytest.mark.parametrize("mode", range(3))
def test_the_gram_product_leaves_out_the_diagonal(mode):
    obs = canonical(sample(random_tucker((9, 8, 7), (2, 2, 2)), 0.2))
    filled = np.zeros(obs.shape)
    filled[tuple(obs.indices.T)] = obs.values
    gram = unfold(filled, mode) @ unfold(filled, mode).T
    block = np.random.default_rng(0).normal(size=(len(gram), 11))
    residual, scales = spectral.Residual(None, mtc.Squared(), 1.0), [*map(np.ones, obs.shape)]
    found = spectral._apply_gram(obs, residual, scales, mode, block)
    assert_allclose(found, (gram - np.diag(np.diag(gram))) @ block, atol=1e-11)
