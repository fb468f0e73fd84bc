"""The kernels and the selection step of the pursuit, against dense NumPy."""

from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from manifold_tc.backends.homp.kernels.columns import Columns
from manifold_tc.backends.homp.layout import PairTree
from manifold_tc.backends.homp.rank_one import approximate_spectral, fit_to_pattern, update_blocks

shapes = st.lists(st.integers(1, 5), min_size=2, max_size=6).map(tuple)


def outer(vectors):
    return reduce(np.multiply.outer, vectors)


def on_tree(dense, known):
    indices = np.argwhere(known)
    tree = PairTree(indices, dense.shape)
    return tree, dense[tuple(indices[tree.order].T)]


def some(shape, rng, share=0.5):
    known = rng.random(shape) < share
    known.flat[rng.integers(known.size)] = True
    return known


@pytest.mark.parametrize("shape", [(1, 1), (7, 5), (1500, 900)])  # the last runs in chunks
def test_column_products_equal_dense_ones(shape):
    rng = np.random.default_rng(0)
    known = some(shape, rng)
    a, b = rng.normal(size=(2, *shape)) * known
    left, right = rng.normal(size=shape[0]), rng.normal(size=shape[1])
    pattern = Columns(np.r_[0, known.sum(axis=0).cumsum()], np.nonzero(known.T)[1], shape[0])
    values, weights = a.T[known.T], b.T[known.T]
    for found, expected in [
        (pattern.times(values, right), a @ right),
        (pattern.contract(values, left), left @ a),
        (pattern.gram(values, left), a @ (left @ a)),
        (pattern.outer(left, right), np.outer(right, left)[known.T]),
        (pattern.times_both(values, weights, right), (a @ right, b @ right**2)),
        (pattern.contract_both(values, weights, left), (left @ a, left**2 @ b)),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-9)


@given(shapes, st.integers(1, 19), st.integers(0, 99))
def test_atoms_on_a_tree_equal_outer_products(shape, count, seed):
    rng = np.random.default_rng(seed)
    known, factors = some(shape, rng), [rng.normal(size=(size, count)) for size in shape]
    tree, values = on_tree(rng.normal(size=shape), known)
    atoms = [on_tree(outer([f[:, r] for f in factors]), known)[1] for r in range(count)]
    weights = rng.normal(size=count)
    np.testing.assert_allclose(tree.atom([f[:, 0].copy() for f in factors]), atoms[0])
    np.testing.assert_allclose(tree.atoms(factors).combine(weights), weights @ atoms, atol=1e-10)
    np.testing.assert_allclose(tree.atoms(factors).correlate(values), atoms @ values, atol=1e-10)


@pytest.mark.parametrize("shape", [(4, 3), (5, 4, 3), (3, 2, 5, 4), (5, 4, 3, 2, 2, 1)])
def test_subroutine_1_equals_its_dense_statement(shape):
    rng = np.random.default_rng(1)
    known = some(shape, rng, 0.9)
    dense = (rng.normal(size=shape) + 9 * outer([rng.uniform(1, 2, n) for n in shape])) * known
    tree, values = on_tree(dense, known)
    found = approximate_spectral(tree, values, rng)
    modes = [mode for level in tree.levels for mode in level.modes]
    rest = dense.transpose(modes)
    rest, expected = rest[None] if len(shape) % 2 else rest, []
    while rest.ndim:
        rows = rest.shape[:2]
        leading = np.linalg.svd(rest.reshape(np.prod(rows), -1))[0][:, 0]
        left, _, right = np.linalg.svd(leading.reshape(rows))
        expected += [left[:, 0], right[0]]
        rest = np.tensordot(np.outer(left[:, 0], right[0]), rest, 2)
    for mode, vector in zip(modes[::-1], expected[::-1], strict=False):
        assert abs(found[mode] @ vector) == pytest.approx(1, abs=1e-5)


@given(shapes, st.integers(0, 99))
def test_subroutine_2_never_lowers_the_alignment(shape, seed):
    rng = np.random.default_rng(seed)
    tree, values = on_tree(rng.normal(size=shape), some(shape, rng))
    vectors = approximate_spectral(tree, values, rng)
    for _ in range(3):
        before, vectors = abs(values @ tree.atom(vectors)), update_blocks(tree, values, vectors)
        assert abs(values @ tree.atom(vectors)) >= before - 1e-10 > 0
    np.testing.assert_allclose([np.linalg.norm(vector) for vector in vectors], 1)


def test_subroutine_2_ends_at_a_singular_tuple():
    rng = np.random.default_rng(0)
    known = some((6, 5, 7), rng)
    dense = rng.normal(size=known.shape) * known
    tree, values = on_tree(dense, known)
    vectors = approximate_spectral(tree, values, rng)
    for _ in range(400):
        vectors = update_blocks(tree, values, vectors)
    x, y, z = vectors
    value = np.einsum("ijk,i,j,k", dense, x, y, z)
    np.testing.assert_allclose(np.einsum("ijk,j,k", dense, y, z), value * x, atol=1e-6)
    np.testing.assert_allclose(np.einsum("ijk,i,j", dense, x, y), value * z, atol=1e-6)


@pytest.mark.parametrize("shape", [(20, 15), (9, 12, 10), (6, 5, 7, 6), (4,) * 5])
def test_a_refined_atom_sees_through_the_gaps(shape):
    rng = np.random.default_rng(0)
    truth = outer([rng.uniform(0.5, 2, size) * rng.choice([-1, 1], size) for size in shape])
    tree, values = on_tree(truth, some(shape, rng, 0.4))
    start = approximate_spectral(tree, values, rng, debias=True)
    atom = outer(fit_to_pattern(tree, values, np.ones(len(values)), start))
    assert abs(np.vdot(atom, truth)) == pytest.approx(np.linalg.norm(truth), rel=1e-10)


def test_a_shape_whose_product_overflows():
    rng = np.random.default_rng(0)
    shape = (100_000, 90_000, 80_000, 70_000, 60_000)
    indices = rng.integers(shape, size=(50, 5))
    tree, vectors = PairTree(indices, shape), [rng.normal(size=size) for size in shape]
    expected = np.prod([v[i] for v, i in zip(vectors, indices[tree.order].T, strict=True)], axis=0)
    np.testing.assert_allclose(tree.atom(vectors), expected)
