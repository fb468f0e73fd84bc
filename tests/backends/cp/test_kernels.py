"""The CP kernels against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from manifold_tc.backends.cp import kernels
from manifold_tc.backends.cp.kernels import RowPenalty, Stack
from manifold_tc.backends.cp.kernels import slices as layout

pytestmark = pytest.mark.usefixtures("each_form")


def draw(shape, rank, seed=0, fraction=0.7):
    rng = np.random.default_rng(seed)
    known = rng.random(shape) < fraction
    known.flat[0] = True
    indices = rng.permutation(np.argwhere(known))
    factors = [rng.normal(size=(size, rank)) for size in shape]
    return indices, rng.normal(size=len(indices)), rng.random(len(indices)) + 0.1, factors


def products(indices, factors, mode):
    return np.prod([a[indices[:, k]] for k, a in enumerate(factors) if k != mode], axis=0)


def equations(indices, values, weights, factors, mode):
    z = products(indices, factors, mode)
    member = (indices[:, mode] == np.arange(len(factors[mode]))[:, None]) * weights
    return np.array([z.T * row @ z for row in member]), member @ (z * values[:, None])


def solved(slices, stack, penalty):
    factor = stack.copy().block(slices.mode)
    explained = kernels.solve_rows(slices, stack, penalty, factor)
    assert not factor[:, stack.rank :].any()
    return factor[:, : stack.rank], explained


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 2e-3)])
@pytest.mark.parametrize("shape", [(6, 7), (3, 19, 14), (3, 4, 5, 2, 3)])
@pytest.mark.parametrize("weighted", [False, True])
def test_every_tile_shape_matches_numpy(dtype, tolerance, shape, weighted):
    for rank in (1, 3, 4, 5, 6, 7, 8, 11, 12, 13, 16, 19, 24, 37):
        indices, values, weights, factors = draw(shape, rank)
        weights = weights if weighted else np.ones(len(values))
        stack = Stack.of(factors, dtype)
        layouts = layout.slice_layouts(indices, values, weights if weighted else None, shape, dtype)
        for mode, slices in enumerate(layouts):
            grams, sides = equations(indices, values, weights, factors, mode)
            expected = np.linalg.solve(grams + 2 * np.eye(rank), sides[..., None])[..., 0]
            factor, explained = solved(slices, stack, RowPenalty(np.full((1, rank), 2.0)))
            np.testing.assert_allclose(factor, expected, atol=tolerance)
            assert explained == pytest.approx(np.sum(expected * sides), rel=tolerance)
            model = products(indices, factors, -1).sum(axis=1)
            error = kernels.squared_error(slices, stack)
            assert error == pytest.approx(weights @ (model - values) ** 2, rel=tolerance)


@given(st.lists(st.integers(1, 6), min_size=2, max_size=4), st.integers(1, 14), st.integers(0, 99))
def test_layouts_keep_each_entry_with_its_value(shape, rank, seed):
    indices, _, _, factors = draw(shape, rank, seed, fraction=0.4)
    model = products(indices, factors, -1).sum(axis=1)
    for mode, slices in enumerate(layout.slice_layouts(indices, model, None, shape)):
        predicted = kernels.model_values(slices, Stack.of(factors))
        np.testing.assert_allclose(predicted, slices.values, atol=1e-12)
        rows, counts = np.unique(indices[:, mode], return_counts=True)
        assert (slices.rows.tolist(), slices.counts.tolist()) == (rows.tolist(), counts.tolist())


@pytest.mark.parametrize("rank", [4, 13])
def test_heavy_slices_are_cut_and_joined(monkeypatch, rank):
    monkeypatch.setattr(layout, "SHORTEST_CUT", 40)
    indices, values, weights, factors = draw((4, 12, 11), rank)
    light = (indices[:, 0] != 2) | (indices[:, 1] < 3)
    indices, values, weights = indices[light], values[light], weights[light]
    slices, stack = (
        layout.slice_layouts(indices, values, weights, (4, 12, 11))[0],
        Stack.of(factors),
    )
    assert len(slices.runs) > 4
    assert slices.runs[:, 3].min() == -1
    grams, sides = equations(indices, values, weights, factors, 0)
    found = kernels.unpack(kernels.packed_equations(slices, stack), rank)
    np.testing.assert_allclose(found[0], grams, atol=1e-10)
    np.testing.assert_allclose(found[1], sides, atol=1e-10)
    factor, _ = solved(slices, stack, RowPenalty(np.ones((1, rank))))
    np.testing.assert_allclose(np.einsum("irs,is->ir", grams, factor) + factor, sides, atol=1e-10)
    gradient = kernels.derivative_rows(slices, stack, slices.values * slices.roots**2)
    np.testing.assert_allclose(gradient, sides, atol=1e-10)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_row_ridges_and_a_shared_matrix(nonnegative):
    indices, values, weights, factors = draw((5, 8, 6), 6)
    rng = np.random.default_rng(1)
    ridge, shared = rng.random((5, 6)), np.cov(rng.normal(size=(6, 20)))
    slices = layout.slice_layouts(indices, values, weights, (5, 8, 6))[0]
    factor, explained = solved(slices, Stack.of(factors), RowPenalty(ridge, shared, nonnegative))
    grams, sides = equations(indices, values, weights, factors, 0)
    gradient = np.einsum("irs,is->ir", grams + shared, factor) + ridge * factor - sides
    violation = np.minimum(factor, gradient) if nonnegative else gradient
    np.testing.assert_allclose(violation, 0, atol=1e-10)
    assert explained == pytest.approx(np.sum(sides * factor))


def test_noise_enters_through_the_cholesky_factor():
    indices, values, weights, factors = draw((5, 8, 6), 6)
    slices = layout.slice_layouts(indices, values, weights, (5, 8, 6))[0]
    noise = np.random.default_rng(1).normal(size=(5, 6))
    drawn, _ = solved(slices, Stack.of(factors), RowPenalty(np.ones((1, 6)), noise=noise))
    best, _ = solved(slices, Stack.of(factors), RowPenalty(np.ones((1, 6))))
    lower = np.linalg.cholesky(equations(indices, values, weights, factors, 0)[0] + np.eye(6))
    np.testing.assert_allclose(np.einsum("isr,is->ir", lower, drawn - best), noise, atol=1e-10)


def test_singular_rows_without_a_ridge():
    indices, values, _, factors = draw((4, 5), 9)
    slices = layout.slice_layouts(indices, values, None, (4, 5))[0]
    factor, _ = solved(slices, Stack.of(factors), RowPenalty(np.zeros((1, 9))))
    for row in range(4):
        mine = indices[:, 0] == row
        least_norm = np.linalg.lstsq(factors[1][indices[mine, 1]], values[mine], rcond=None)[0]
        np.testing.assert_allclose(factor[row], least_norm, atol=1e-4)

    twins = [np.ones((4, 2)), np.ones((5, 2))]
    factor, _ = solved(slices, Stack.of(twins), RowPenalty(np.zeros((1, 2))))
    means = np.bincount(indices[:, 0], values) / np.bincount(indices[:, 0])
    np.testing.assert_allclose(factor.sum(axis=1), means, atol=1e-8)


def test_threads_do_not_change_a_bit(monkeypatch):
    indices, values, weights, factors = draw((2, 150, 150), 10)
    results = []
    for threads in "13":
        monkeypatch.setenv("MANIFOLD_TC_THREADS", threads)
        layouts = layout.slice_layouts(indices, values, weights, (2, 150, 150))
        results.append(
            [solved(s, Stack.of(factors), RowPenalty(np.ones((1, 10)))) for s in layouts]
        )
    np.testing.assert_equal(results[0], results[1])
