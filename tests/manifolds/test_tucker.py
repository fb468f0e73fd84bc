import math
import warnings

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt.manifolds import Sphere

from manifold_tc.manifolds import (
    FixedRankTucker,
    Product,
    Spectrahedron,
    mode_product,
    tucker_dense,
    tucker_entries,
    tucker_norm,
)
from manifold_tc.problems.checks import check_gradient, check_hessian

CASES = [
    ((7, 6), (3, 3)),
    ((6, 5, 4), (3, 2, 2)),
    ((5, 4, 3, 4), (2, 3, 3, 1)),
    ((3, 4, 3, 1, 4), (2, 2, 2, 1, 3)),
    ((3, 2, 3), (3, 2, 3)),
]


def dense(point):
    order = len(point) - 1
    operands = [item for k in range(order) for item in (point[k + 1], [order + k, k])]
    return np.einsum(point[0], range(order), *operands, optimize=True)


def ambient(point, vector):
    return sum(dense([*point[:k], part, *point[k + 1 :]]) for k, part in enumerate(vector))


def tangent_projector(point):
    columns = [
        dense([*point[:k], unit.reshape(array.shape), *point[k + 1 :]]).ravel()
        for k, array in enumerate(point)
        for unit in np.eye(array.size)
    ]
    jacobian = np.array(columns).T
    return jacobian @ np.linalg.pinv(jacobian, rcond=1e-9)


def autograd_problem(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


@pytest.mark.parametrize(("shape", "rank"), CASES)
def test_geometry_matches_the_dense_tensor(shape, rank):
    manifold = FixedRankTucker(shape, rank)
    x, y = manifold.random_point(0), manifold.random_point(1)
    a, b = manifold.random_tangent_vector(x, 2), manifold.random_tangent_vector(x, 3)
    projector, tensor = tangent_projector(y), np.random.default_rng(4).normal(size=shape)
    assert manifold.dim == round(np.trace(projector))
    assert manifold.inner_product(x, a, b) == pytest.approx(np.sum(ambient(x, a) * ambient(x, b)))
    assert manifold.dist(x, y) == pytest.approx(np.linalg.norm(dense(x) - dense(y)))
    assert manifold.dist(x, manifold.retraction(x, 1e-9 * a)) == pytest.approx(1e-9, rel=1e-4)
    projected = ambient(y, manifold.projection(y, tensor))
    assert_allclose(projected.ravel(), projector @ tensor.ravel(), atol=1e-10)
    moved = ambient(y, manifold.transport(x, y, a))
    assert_allclose(moved.ravel(), projector @ ambient(x, a).ravel(), atol=1e-10)
    assert_allclose(ambient(x, manifold.to_tangent_space(x, y)), ambient(x, y), atol=1e-12)


@pytest.mark.parametrize(("shape", "rank"), CASES)
def test_the_retraction_is_the_truncated_hosvd(shape, rank):
    manifold = FixedRankTucker(shape, rank)
    x = manifold.random_point(0)
    vector = 3 * manifold.random_tangent_vector(x, 1)
    expected = target = dense(x) + ambient(x, vector)
    for mode, r in enumerate(rank):
        u = np.linalg.svd(np.moveaxis(target, mode, 0).reshape(shape[mode], -1))[0][:, :r]
        expected = mode_product(expected, u @ u.T, mode)
    assert_allclose(dense(manifold.retraction(x, vector)), expected, atol=1e-11)
    for new, old in zip(manifold.retraction(x, 0 * vector), x, strict=True):
        assert_allclose(new, old, atol=1e-13)


@pytest.mark.parametrize(("shape", "rank"), CASES)
@pytest.mark.parametrize("kind", ["of the tensor", "of orthonormal factors"])
def test_taylor_slopes_at_random_points(shape, rank, kind):
    rng = np.random.default_rng(0)
    target, graph = rng.normal(size=shape), rng.normal(size=(shape[0], shape[0]))

    def cost(*point):
        core, *factors = point
        value = anp.sum(anp.sin(tucker_dense(core, factors) - target))
        if kind == "of the tensor":
            return value
        return value + anp.sum(core**2) ** 1.5 + anp.sum(factors[0] * (graph @ factors[0]))

    problem = autograd_problem(FixedRankTucker(shape, rank), cost)
    for seed in range(2):
        first, second = check_gradient(problem, seed=seed), check_hessian(problem, seed=seed)
        assert first.passed and second.passed
        assert (first.slope, second.slope) == pytest.approx((2, 3), abs=0.15)


@pytest.mark.parametrize(("scale", "condition"), [(1e-9, 1), (1e9, 1), (1, 1e4)])
def test_derivatives_at_any_scale_and_conditioning(scale, condition):
    manifold = FixedRankTucker((6, 5, 4), 2)
    point = manifold.random_point(0)
    point[0] = scale * point[0] * np.array([1, 1 / condition])
    target = scale * np.random.default_rng(1).normal(size=manifold.shape)
    problem = autograd_problem(
        manifold, lambda *x: anp.sum((tucker_dense(x[0], x[1:]) - target) ** 2)
    )
    assert check_gradient(problem, point).slope == pytest.approx(2, abs=0.15)
    assert check_hessian(problem, point).slope > 2.85


@pytest.mark.slow
def test_constraints_hold_after_1000_retractions():
    manifold, rng = FixedRankTucker((8, 5, 3), (3, 3, 3)), np.random.default_rng(0)
    point = manifold.random_point(rng)
    for _ in range(1000):
        point = manifold.retraction(point, manifold.random_tangent_vector(point, rng))
    for u in point[1:]:
        assert np.abs(u.T @ u - np.eye(3)).max() < 1e-12


def test_no_operation_builds_the_full_tensor():
    manifold = FixedRankTucker((3000,) * 4, 2)
    x = manifold.random_point(0)
    vector = manifold.random_tangent_vector(x, 1)
    y = manifold.retraction(x, 1e-3 * vector)
    assert manifold.norm(y, manifold.transport(x, y, vector)) == pytest.approx(1, abs=1e-5)
    assert manifold.dist(x, y) == pytest.approx(1e-3, rel=1e-5)


def test_stock_trust_regions_inside_a_nested_product():
    tucker = FixedRankTucker((5, 4, 3), 2)
    manifold = Product([Product([tucker, Spectrahedron(3, 2)]), Sphere(3)])
    target = dense(tucker.random_point(7))

    def cost(core, u1, u2, u3, w, x):
        return anp.sum((tucker_dense(core, [u1, u2, u3]) - target) ** 2) - anp.sum((x @ w) ** 2)

    problem = autograd_problem(manifold, cost)
    assert check_gradient(problem).passed and check_hessian(problem).passed
    optimizer = pymanopt.optimizers.TrustRegions(verbosity=0)
    result = optimizer.run(problem, initial_point=manifold.random_point(0))
    assert result.cost == pytest.approx(-1, abs=1e-10)
    assert_allclose(dense(result.point[0][:4]), target, atol=1e-6)


def test_a_cost_that_depends_on_the_rotation_draws_a_warning():
    manifold = Product([Product([FixedRankTucker((5, 4), 2), Sphere(2)]), Spectrahedron(3, 2)])
    for cost in (lambda *x: anp.sum(x[0] ** 4), lambda *x: anp.sum(x[4] ** 4)):
        with pytest.warns(UserWarning, match="rotated"):
            check_gradient(autograd_problem(manifold, cost))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert check_gradient(autograd_problem(manifold, lambda *x: anp.sum(x[0] ** 2)))


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(1, 4), st.integers(1, 3)), min_size=2, max_size=4))
def test_helpers_match_the_dense_tensor_for_any_factors(sizes):
    rng = np.random.default_rng(0)
    core, factors = rng.normal(size=[r for _, r in sizes]), [rng.normal(size=s) for s in sizes]
    expected = dense([core, *factors])
    indices = np.argwhere(np.ones(expected.shape))
    assert_allclose(tucker_dense(core, factors), expected, atol=1e-12)
    assert_allclose(tucker_entries(core, factors, indices), expected.ravel(), atol=1e-12)
    assert tucker_norm(core, factors) == pytest.approx(np.linalg.norm(expected))
    assert math.prod(FixedRankTucker(expected.shape, 3).rank) <= expected.size


def test_helpers_have_second_derivatives():
    indices = np.random.default_rng(0).integers(4, size=(30, 3))

    def cost(core, u1, u2, u3):
        factors = [u1, u2, u3]
        return anp.sum(anp.exp(tucker_entries(core, factors, indices))) + tucker_norm(core, factors)

    problem = autograd_problem(FixedRankTucker((4, 5, 6), (2, 3, 2)), cost)
    assert check_hessian(problem).slope == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize(
    ("rank", "message"),
    [
        ((5, 2, 2), "mode 0 can be at most 4"),
        ((3, 3, 7), "mode 2 is above that mode's size, 6"),
        ((2, 2), "3 modes"),
        ((2, 0, 2), "at least 1"),
    ],
)
def test_impossible_ranks_are_refused(rank, message):
    with pytest.raises(ValueError, match=message):
        FixedRankTucker((6, 6, 6), rank)


def test_an_integer_rank_is_cut():
    assert FixedRankTucker((100, 3, 2), 10).rank == (6, 3, 2)
    assert FixedRankTucker((9, 1, 4), 5).rank == (4, 1, 4)


def test_indices_never_wrap():
    with pytest.raises(ValueError, match="row 1, mode 0"):
        tucker_entries(np.ones((1, 1)), [np.ones((2, 1))] * 2, [[0, 0], [-1, 0]])
