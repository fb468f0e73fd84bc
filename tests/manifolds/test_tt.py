import itertools
import warnings

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt.manifolds import Sphere

import manifold_tc as mtc
from manifold_tc.manifolds import (
    FixedRankTT,
    FixedRankTucker,
    Product,
    tt_dense,
    tt_entries,
    tt_norm,
)

CASES = [
    ((7, 6), (3,)),
    ((4, 5, 3, 4), (2, 3, 2)),
    ((1, 3, 1, 4, 3, 1), (1, 2, 2, 3, 1)),
    ((3, 2, 4), (3, 4)),
    ((2, 3, 2, 3, 2), (2, 1, 2, 2)),
]
SOLVERS = ["trust_regions", "conjugate_gradients", "lbfgs", "gradient_descent"]


def dense(cores):
    result = cores[0]
    for core in cores[1:]:
        result = np.tensordot(result, core, 1)
    return result[0, ..., 0]


def ambient(point, vector):
    return sum(dense([*point[:k], part, *point[k + 1 :]]) for k, part in enumerate(vector))


def tangent_projector(point):
    columns = [
        dense([*point[:k], unit.reshape(core.shape), *point[k + 1 :]]).ravel()
        for k, core in enumerate(point)
        for unit in np.eye(core.size)
    ]
    jacobian = np.array(columns).T
    return jacobian @ np.linalg.pinv(jacobian, rcond=1e-9)


def skewed(point, seed=0, scale=1.0):
    """The same tensor, with no core orthogonal."""
    rng, cores = np.random.default_rng(seed), list(point)
    for k in range(len(cores) - 1):
        r = cores[k].shape[2]
        first, second = np.linalg.qr(rng.normal(size=(2, r, r)))[0]
        gauge = scale ** (-1) ** k * (first * rng.uniform(0.5, 2, r)) @ second
        cores[k] = cores[k] @ gauge
        cores[k + 1] = np.tensordot(np.linalg.inv(gauge), cores[k + 1], 1)
    return cores


def is_left_orthogonal(point):
    matrices = [core.reshape(-1, core.shape[2]) for core in point[:-1]]
    return all(np.abs(u.T @ u - np.eye(u.shape[1])).max() < 1e-12 for u in matrices)


def autograd_problem(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def fitting(manifold, target):
    return autograd_problem(manifold, lambda *x: anp.sum((tt_dense(x) - target) ** 2))


def assert_matches_the_dense_tensor(manifold, form):
    x, y = form(manifold.random_point(0)), form(manifold.random_point(1))
    a, b = manifold.random_tangent_vector(x, 2), manifold.random_tangent_vector(x, 3)
    projector, tensor = tangent_projector(y), np.random.default_rng(4).normal(size=manifold.shape)
    assert manifold.dim == round(np.trace(projector))
    assert manifold.inner_product(x, a, b) == pytest.approx(np.sum(ambient(x, a) * ambient(x, b)))
    assert manifold.dist(x, y) == pytest.approx(np.linalg.norm(dense(x) - dense(y)))
    assert manifold.dist(x, manifold.retraction(x, 1e-8 * a)) == pytest.approx(1e-8, rel=1e-4)
    for vector, source in [
        (manifold.projection(y, tensor), tensor),
        (manifold.projection(y, mtc.TTTensor(x)), dense(x)),
        (manifold.transport(x, y, a), ambient(x, a)),
        (manifold.log(y, x), dense(x) - dense(y)),
        (manifold.projection(y, x), ambient(y, x)),
    ]:
        assert_allclose(ambient(y, vector).ravel(), projector @ source.ravel(), atol=1e-9)
        assert manifold.norm(y, vector) == pytest.approx(np.linalg.norm(ambient(y, vector)))


@pytest.mark.parametrize(("shape", "rank"), CASES)
@pytest.mark.parametrize("form", [list, skewed])
def test_geometry_matches_the_dense_tensor(shape, rank, form):
    assert_matches_the_dense_tensor(FixedRankTT(shape, rank), form)


@settings(max_examples=25)
@given(st.lists(st.integers(1, 3), min_size=2, max_size=5), st.integers(1, 3))
def test_geometry_matches_the_dense_tensor_on_any_shape(shape, rank):
    assert_matches_the_dense_tensor(FixedRankTT(shape, rank), skewed)


@pytest.mark.parametrize(("shape", "rank"), CASES)
@pytest.mark.parametrize("form", [list, skewed])
def test_the_hessian_is_the_derivative_of_the_projected_gradient(shape, rank, form):
    manifold = FixedRankTT(shape, rank)
    target = np.random.default_rng(0).normal(size=shape)
    x = form(manifold.random_point(1))
    vector = manifold.random_tangent_vector(x, 2)

    def gradient(size):
        moved = [core + size * change for core, change in zip(x, vector, strict=True)]
        return tangent_projector(moved) @ (2 * (dense(moved) - target)).ravel()

    expected = tangent_projector(x) @ (gradient(1e-5) - gradient(-1e-5)) / 2e-5
    product = fitting(manifold, target).riemannian_hessian(x, vector)
    assert_allclose(ambient(x, product).ravel(), expected, atol=1e-5 * np.linalg.norm(expected))


@pytest.mark.parametrize(("shape", "rank"), CASES)
def test_the_retraction_is_the_tt_svd(shape, rank):
    manifold = FixedRankTT(shape, rank)
    x = manifold.random_point(0)
    vector = 3 * manifold.random_tangent_vector(x, 1)
    expected = dense(x) + ambient(x, vector)
    for bond, r in enumerate(rank):
        matrix = expected.reshape(np.prod(shape[: bond + 1]), -1)
        u = np.linalg.svd(matrix)[0][:, :r]
        expected = (u @ u.T @ matrix).reshape(shape)
    assert_allclose(dense(manifold.retraction(x, vector)), expected, atol=1e-10)
    for new, old in zip(manifold.retraction(x, 0 * vector), x, strict=True):
        assert_allclose(new, old, atol=1e-11)
    assert_allclose(dense(manifold.pair_mean(x, skewed(x))), dense(x), atol=1e-12)


@pytest.mark.parametrize(("shape", "rank"), CASES)
@pytest.mark.parametrize("kind", ["of the tensor", "at skewed cores", "of orthogonal cores"])
def test_taylor_slopes_at_random_points(shape, rank, kind):
    rng = np.random.default_rng(0)
    target, graph = rng.normal(size=shape), rng.normal(size=(shape[1], shape[1]))

    def cost(*cores):
        value = anp.sum(anp.sin(tt_dense(cores) - target))
        if kind != "of orthogonal cores":
            return value
        smooth = anp.einsum("aib,ij,ajb->", cores[1], graph, cores[1])
        return value + anp.sum(cores[-1] ** 2) ** 1.5 + smooth

    problem = autograd_problem(manifold := FixedRankTT(shape, rank), cost)
    point = skewed(manifold.random_point(0)) if kind == "at skewed cores" else None
    first, second = mtc.check_gradient(problem, point), mtc.check_hessian(problem, point)
    assert first.passed and second.passed
    assert (first.slope, second.slope) == pytest.approx((2, 3), abs=0.15)


@pytest.mark.parametrize(
    ("scale", "condition", "gauge"), [(1e-9, 1, 1), (1e9, 1, 1), (1, 1e4, 1), (1, 1, 1e8)]
)
def test_derivatives_at_any_scale_and_conditioning(scale, condition, gauge):
    manifold = FixedRankTT((4, 5, 3, 4), 2)
    point = manifold.random_point(0)
    point[1] = scale * point[1] * np.array([1, 1 / condition])
    point = skewed(point, scale=gauge)
    problem = fitting(manifold, scale * np.random.default_rng(1).normal(size=manifold.shape))
    assert mtc.check_gradient(problem, point).slope == pytest.approx(2, abs=0.15)
    check = mtc.check_hessian(problem, point)
    assert check.passed and check.slope > 2.85


@pytest.mark.parametrize("weakest", [1e-10, 1e-20, 0.0])
@pytest.mark.parametrize("mode", [0, 1, 3])
def test_a_step_leaves_a_point_that_has_nearly_lost_rank(weakest, mode):
    manifold = FixedRankTT((4, 5, 3, 4), 2)
    point, problem = manifold.random_point(0), fitting(manifold, dense(manifold.random_point(1)))
    point[mode] = point[mode] * np.array([1, weakest]).reshape((2, 1, 1) if mode == 3 else 2)
    gradient = problem.riemannian_gradient(point)
    assert np.isfinite(manifold.norm(point, problem.riemannian_hessian(point, gradient)))
    assert problem.cost(manifold.retraction(point, -0.01 * gradient)) < problem.cost(point)


def test_constraints_hold_after_500_retractions():
    manifold, rng = FixedRankTT((4, 3, 3, 4), 3), np.random.default_rng(0)
    point = skewed(manifold.random_point(rng))
    for _ in range(500):
        point = manifold.retraction(point, manifold.random_tangent_vector(point, rng))
    assert is_left_orthogonal(point)


@pytest.mark.slow
def test_order_30():
    manifold = FixedRankTT((10,) * 30, 3)
    x = manifold.random_point(0)
    x[-1] *= 1e15  # entries of about 1
    vector = manifold.random_tangent_vector(x, 1)
    y = manifold.retraction(x, 1e12 * vector)
    assert manifold.norm(y, manifold.transport(x, y, vector)) == pytest.approx(1, abs=1e-5)
    assert manifold.dist(x, y) == pytest.approx(1e12, rel=1e-5)
    indices = np.random.default_rng(0).integers(10, size=(50, 30))
    problem = autograd_problem(manifold, lambda *x: anp.sum((tt_entries(x, indices) - 1) ** 2))
    assert mtc.check_hessian(problem, x).slope == pytest.approx(3, abs=0.15)
    with pytest.raises(MemoryError, match="tt_entries"):
        tt_dense(x)
    assert np.isfinite(FixedRankTT((10,) * 1000, 2).typical_dist ** 2)


def test_changing_a_point_in_place_is_safe():
    manifold = FixedRankTT((4, 3, 4), 2)
    x = manifold.random_point(0)
    copy, vector = [core.copy() for core in x], manifold.random_tangent_vector(x, 1)
    x[1] *= 3
    assert manifold.norm(x, vector) == pytest.approx(np.linalg.norm(ambient(x, vector)))
    assert_allclose(dense(manifold.retraction(copy, 0 * vector)), dense(copy), atol=1e-12)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_recovers_a_train_from_its_entries(solver):
    manifold, rng = FixedRankTT((4, 5, 3, 4), (2, 3, 2)), np.random.default_rng(0)
    truth = manifold.random_point(1)
    indices = np.argwhere(rng.random(manifold.shape) < 0.8)
    values = dense(truth)[tuple(indices.T)]
    problem = autograd_problem(manifold, lambda *x: anp.sum((tt_entries(x, indices) - values) ** 2))
    start = skewed(manifold.retraction(truth, 0.2 * manifold.random_tangent_vector(truth, 2)))
    solution = mtc.minimize(problem, solver, init=start)
    assert solution.converged and is_left_orthogonal(solution.point)
    assert_allclose(solution.tensor.to_dense(), dense(truth), atol=1e-4)


@pytest.mark.parametrize("name", ["TrustRegions", "ConjugateGradient", "SteepestDescent"])
def test_stock_optimizers_from_cores_that_are_not_orthogonal(name):
    manifold = FixedRankTT((4, 3, 3, 4), 2)
    target = dense(manifold.random_point(7))
    optimizer = getattr(pymanopt.optimizers, name)(verbosity=0)
    start = skewed(manifold.random_point(0))
    result = optimizer.run(fitting(manifold, target), initial_point=start)
    assert_allclose(dense(result.point), target, atol=1e-5)


def test_inside_a_nested_product():
    train = FixedRankTT((4, 3, 4), 2)
    manifold = Product([Product([train, Sphere(2)]), FixedRankTucker((3, 3), 1)])
    target = dense(train.random_point(7))

    def cost(g1, g2, g3, x, core, u1, u2):
        misfit = anp.sum((tt_dense([g1, g2, g3]) - target) ** 2)
        return misfit + anp.sum((u1 @ core @ u2.T - 1) ** 2) - x[0]

    problem = autograd_problem(manifold, cost)
    assert mtc.check_gradient(problem).passed and mtc.check_hessian(problem).passed
    solution = mtc.minimize(problem)
    assert solution.cost == pytest.approx(-1, abs=1e-9)
    assert_allclose(dense(solution.point[0][:3]), target, atol=1e-5)


def test_a_term_is_added():
    manifold = FixedRankTT((4, 3, 4), 2)
    target = dense(manifold.random_point(7))
    both = mtc.term(lambda *cores: anp.sum(cores[-1] ** 2)) + fitting(manifold, target)
    assert mtc.check_hessian(both).passed
    assert_allclose(mtc.minimize(both).tensor.to_dense(), target / 2, atol=1e-5)


@pytest.mark.autodiff
def test_a_jax_cost_has_the_derivatives_of_an_autograd_cost():
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    manifold, indices = FixedRankTT((3, 3, 3), 2), np.array([[0, 1, 2], [2, 2, 0]])

    def cost(*cores):
        return (
            (tt_entries(cores, indices) ** 3).sum() + (tt_dense(cores) ** 4).sum() + tt_norm(cores)
        )

    x = skewed(manifold.random_point(0))
    vector = manifold.random_tangent_vector(x, 1)
    theirs = pymanopt.Problem(manifold, pymanopt.function.jax(manifold)(cost))
    expected = autograd_problem(manifold, cost).riemannian_hessian(x, vector)
    assert_allclose(
        ambient(x, theirs.riemannian_hessian(x, vector)), ambient(x, expected), atol=1e-9
    )


def test_a_cost_that_depends_on_the_rotation_draws_a_warning():
    manifold = FixedRankTT((4, 3, 4), 2)
    with pytest.warns(UserWarning, match="rotated"):
        mtc.check_gradient(autograd_problem(manifold, lambda *x: anp.sum(x[1] ** 4)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert mtc.check_gradient(autograd_problem(manifold, lambda *x: anp.sum(x[2] ** 2)))


@pytest.mark.parametrize("kind", ["lower", "higher", "zero", "dense", "cp", "tucker"])
def test_a_start_of_any_form_and_rank(kind):
    shape, rng = (4, 3, 3, 4), np.random.default_rng(0)
    manifold = FixedRankTT(shape, 2)
    target = dense(manifold.random_point(7))
    start = {
        "lower": FixedRankTT(shape, 1).random_point(0),
        "higher": mtc.TTTensor(FixedRankTT(shape, 3).random_point(0)),
        "zero": [0 * core for core in manifold.random_point(0)],
        "dense": np.ones(shape),
        "cp": mtc.CPTensor([rng.normal(size=(n, 3)) for n in shape]),
        "tucker": (tucker := FixedRankTucker(shape, 2)).tensor(tucker.random_point(0)),
    }[kind]
    solution = mtc.minimize(fitting(manifold, target), init=start)
    assert solution.converged
    assert_allclose(solution.tensor.to_dense(), target, atol=1e-5)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([np.ones((1, 4, 1))] * 2, "list of 3 cores"),
        ([np.ones((1, 4, 1))] * 3, r"shape \(4, 4, 4\)"),
        ([np.ones((1, 4, 2)), np.ones((1, 3, 1)), np.ones((1, 4, 1))], "Cores 0 and 1"),
        ([np.ones((1, 4, 1)), np.full((1, 3, 1), np.nan), np.ones((1, 4, 1))], "finite"),
    ],
)
def test_a_wrong_start_is_refused(start, message):
    with pytest.raises(ValueError, match=message):
        mtc.minimize(fitting(FixedRankTT((4, 3, 4), 2), 0.0), init=start)


@pytest.mark.parametrize(
    ("rank", "message"),
    [
        ((5, 2, 2), "bond 0, between modes 0 and 1, can be at most 4, the size of mode 0"),
        ((1, 6, 2), "bond 1, .* at most 5, the size of mode 1 times the rank of bond 0"),
        ((2, 4, 1), "bond 1, .* at most 3, the size of mode 2 times the rank of bond 2"),
        ((2, 2), "3 bonds"),
        ((2, 0, 2), "at least 1"),
    ],
)
def test_impossible_ranks_are_refused(rank, message):
    with pytest.raises(ValueError, match=message):
        FixedRankTT((4, 5, 3, 4), rank)


def test_an_integer_rank_is_cut_and_the_outer_ranks_may_be_listed():
    assert FixedRankTT((2, 3, 100, 1, 4), 10).rank == (2, 6, 4, 4)
    assert FixedRankTT((4, 5, 3), (1, 2, 3, 1)).rank == (2, 3)


def test_indices_never_wrap():
    with pytest.raises(ValueError, match="row 1, mode 0"):
        tt_entries([np.ones((1, 2, 1))] * 2, [[0, 0], [-1, 0]])


@pytest.mark.parametrize("kind", [FixedRankTT, FixedRankTucker])
@pytest.mark.parametrize("rank", [1, 2])
def test_the_seed_of_a_point_gives_a_direction_that_moves_every_array(kind, rank):
    manifold = kind((4, 5, 3), rank)
    vector = manifold.random_tangent_vector(manifold.random_point(0), 0)
    assert min(np.linalg.norm(part) for part in vector) > 1e-6


def test_the_norm_and_its_derivatives_for_cores_in_any_form():
    manifold = FixedRankTT((4, 5, 3, 4), (2, 3, 2))
    x = skewed(manifold.random_point(0))
    assert tt_norm(x) == pytest.approx(np.linalg.norm(dense(x)))
    problem = autograd_problem(manifold, lambda *cores: tt_norm(cores, squared=True))
    assert_allclose(ambient(x, problem.riemannian_gradient(x)), 2 * dense(x), atol=1e-10)
    assert mtc.check_hessian(problem, x).passed


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("shape", "rank"), [((1, 1, 1), 3), ((3, 1), 2), ((2, 2, 2), 2)])
def test_every_solver_on_a_manifold_that_is_flat(shape, rank, solver):
    manifold = FixedRankTT(shape, rank)
    target = dense(manifold.random_point(7))
    solution = mtc.minimize(fitting(manifold, target), solver)
    assert solution.converged
    assert_allclose(solution.tensor.to_dense(), target, atol=1e-6)


@pytest.mark.parametrize("name", ["ParticleSwarm", "NelderMead"])
def test_stock_optimizers_without_derivatives(name):
    manifold = FixedRankTT((2, 2, 2), 1)
    problem = fitting(manifold, dense(manifold.random_point(7)))
    count = manifold.dim + 1
    starts = [manifold.random_point(seed) for seed in range(count)]
    options = {"population_size": count} if name == "ParticleSwarm" else {}
    optimizer = getattr(pymanopt.optimizers, name)(verbosity=0, max_iterations=3, **options)
    manifold.random_point = itertools.cycle(starts).__next__
    result = optimizer.run(problem)
    assert is_left_orthogonal(result.point)
    assert problem.cost(result.point) <= min(map(problem.cost, starts)) + 1e-12
