"""The Riemannian solvers' statuses, at any scale of cost, point and offset."""

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds
from pymanopt.manifolds import Euclidean, FixedRankEmbedded, Sphere

import manifold_tc as mtc
from manifold_tc.manifolds import FixedRankTucker, Product, Spectrahedron, tucker_dense
from manifold_tc.manifolds.support import draw
from manifold_tc.problems.points import leaves
from manifold_tc.problems.riemannian import as_problem

every = pytest.mark.parametrize("optimizer", ["trust_regions", "conjugate_gradients", "lbfgs"])
RNG = np.random.default_rng(0)
BASIS = np.linalg.qr(RNG.normal(size=(8, 8)))[0]
VALUES = np.arange(1.0, 9)
MATRIX = (BASIS * VALUES) @ BASIS.T
TENSOR = mtc.TuckerTensor(RNG.normal(size=(2, 2, 2)), tuple(BASIS[:n, :2] for n in (8, 7, 6)))


def problem_of(manifold, cost, gradient=None, **options):
    if gradient is None:
        return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost), **options)
    wrap = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(manifold, wrap(cost), euclidean_gradient=wrap(lambda x: gradient(x)))


def rayleigh(x):
    return anp.sum(x * (MATRIX @ x))


def distance(x):
    """From the eigenvector of least eigenvalue."""
    return np.linalg.norm(BASIS[:, 1:].T @ x)


@every
@pytest.mark.parametrize(
    ("scale", "added", "removed"),
    [(1e-100, 0, 0), (1e100, 0, 0), (1, 0, 1), (1, 1e10, 0), (1, 1e20, 0), (1, 1e12, 1e12)],
)
@pytest.mark.parametrize("tol", [None, 0])
def test_units_and_constants_change_nothing(optimizer, scale, added, removed, tol):
    problem = problem_of(Spectrahedron(8, 2), lambda u: scale * rayleigh(u) + added - removed)
    solution = mtc.minimize(problem, optimizer, tol=tol)
    assert solution.converged
    assert distance(solution.point) < (1e-6 if tol is None else 1e-11)


@every
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_solution_far_smaller_or_larger_than_the_start(optimizer, scale):
    truth = scale * TENSOR.to_dense()

    def cost(core, a, b, c):
        return anp.sum((tucker_dense(core, [a, b, c]) - truth) ** 2)

    solution = mtc.minimize(problem_of(FixedRankTucker(truth.shape, 2), cost), optimizer)
    assert solution.converged
    np.testing.assert_allclose(solution.tensor.to_dense(), truth, atol=1e-6 * scale)


@every
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_a_curved_valley_of_any_size_from_gradients_alone(optimizer, scale):
    def cost(x):
        return 100 * (x[1] / scale - (x[0] / scale) ** 2) ** 2 + (1 - x[0] / scale) ** 2

    problem = problem_of(Euclidean(2), cost, autograd.grad(cost))
    solution = mtc.minimize(problem, optimizer, init=scale * np.array([-1.2, 1]))
    assert solution.converged
    np.testing.assert_allclose(solution.point, scale, rtol=1e-5)


@every
def test_a_flat_valley_is_followed_to_its_end(optimizer):
    weights = np.logspace(0, -10, 4)
    problem = problem_of(Euclidean(4), lambda x: anp.sum(weights * (x - 1) ** 2))
    solution = mtc.minimize(problem, optimizer)
    assert solution.converged
    np.testing.assert_allclose(solution.point, 1, rtol=1e-4)


@every
def test_a_solution_at_the_origin(optimizer):
    data = BASIS - BASIS.mean(axis=0)
    for cost in (rayleigh, lambda x: anp.sum((x - data) ** 2)):
        solution = mtc.minimize(problem_of(Euclidean(8), cost), optimizer)
        assert solution.converged
        assert np.linalg.norm(solution.point) < 1e-12


@every
def test_tol_loosens_and_tightens(optimizer):
    problem = problem_of(Sphere(8), rayleigh)
    loose, tight = (mtc.minimize(problem, optimizer, tol=tol) for tol in (1e-2, 1e-12))
    assert len(loose.history) < len(tight.history)
    assert distance(tight.point) < 1e-10
    assert distance(loose.point) < 0.2


@every
@pytest.mark.parametrize("index", [1, 7])
def test_a_start_at_a_saddle_or_a_maximum_is_left(optimizer, index):
    exact = problem_of(Sphere(8), lambda x: x @ (VALUES * x), lambda x: 2 * VALUES * x)
    for problem, basis in ((exact, np.eye(8)), (problem_of(Sphere(8), rayleigh), BASIS)):
        solution = mtc.minimize(problem, optimizer, init=basis[:, index])
        assert solution.converged
        assert solution.cost == pytest.approx(1, rel=1e-10)


@every
@pytest.mark.parametrize(
    "cost", [lambda x: x[0], lambda x: -x @ x, lambda x: 1e9 * x[0] ** 2 + 1e-3 * x[1]]
)
def test_an_unbounded_cost_never_converges(optimizer, cost):
    solution = mtc.minimize(problem_of(Euclidean(2), cost), optimizer, max_iterations=20)
    assert not solution.converged
    assert np.isfinite(solution.cost)


@every
def test_steps_keep_to_where_the_cost_is_defined(optimizer):
    def barrier(x):
        return anp.sum(x - anp.log(x))

    for cost in (barrier, lambda x: barrier(x) if anp.min(x) > 0 else np.inf):
        solution = mtc.minimize(problem_of(Euclidean(2), cost), optimizer, init=np.array([30.0, 5]))
        assert solution.converged
        np.testing.assert_allclose(solution.point, 1, rtol=1e-6)
    wall = problem_of(Euclidean(2), lambda x: x @ x if x[0] > 1 else np.nan, lambda x: 2 * x)
    assert mtc.minimize(wall, optimizer, init=np.array([5.0, 3])).status is mtc.Status.STALLED


@every
@pytest.mark.parametrize(
    "gradient", [lambda x: 0 * x, lambda x: VALUES * x, lambda x: 2 * MATRIX @ x + 1]
)
def test_a_wrong_gradient_stalls(optimizer, gradient):
    problem = problem_of(Sphere(8), rayleigh, gradient)
    assert mtc.minimize(problem, optimizer).status is mtc.Status.STALLED


@every
def test_a_gradient_that_misses_a_variable_stalls(optimizer):
    problem = problem_of(
        Euclidean(3), lambda x: np.sum((x - 5) ** 2), lambda x: (x - 5) * [2, 2, 0]
    )
    assert mtc.minimize(problem, optimizer).status is mtc.Status.STALLED


@every
def test_points_in_parts_with_tangent_vectors_of_their_own_class(optimizer):
    target = MATRIX[:, :6] @ MATRIX[:6, :6] @ MATRIX[:6, :6] / 500
    manifold = manifolds.Product([FixedRankEmbedded(8, 6, 1), Sphere(8)])
    problem = problem_of(
        manifold, lambda u, s, vt, x: anp.sum(((u * s) @ vt - target) ** 2) + rayleigh(x)
    )
    solution = mtc.minimize(problem, optimizer)
    assert solution.converged
    least = 1 + np.sum(np.linalg.svd(target)[1][1:] ** 2)
    assert solution.cost == pytest.approx(least, rel=1e-10)


@every
@pytest.mark.parametrize(
    "manifold",
    [
        manifolds.ComplexCircle(4),
        manifolds.HermitianPositiveDefinite(2),
        manifolds.SpecialOrthogonalGroup(3),
    ],
    ids=lambda manifold: type(manifold).__name__,
)
def test_the_nearest_point_on_complex_manifolds_and_groups(optimizer, manifold):
    target = draw(manifold.random_point, np.random.default_rng(5))
    problem = problem_of(manifold, lambda x: anp.sum(anp.real((x - target) * anp.conj(x - target))))
    solution = mtc.minimize(problem, optimizer)
    assert solution.converged
    np.testing.assert_allclose(solution.point, target, atol=1e-6)


@pytest.mark.parametrize(
    "manifold",
    [manifolds.ComplexGrassmann(4, 2), Product([FixedRankTucker((4, 3), 2), Sphere(3)])],
    ids=["complex", "nested"],
)
def test_shared_derivatives_are_pymanopts(manifold):
    def cost(*arrays):
        return anp.prod(anp.array([anp.sum(anp.real(anp.exp(a + 0.3 * a**2))) for a in arrays]))

    plain = problem_of(manifold, cost)
    problem = as_problem(plain)
    point = problem.initial_point()
    value, gradient = problem.cost_and_gradient(point)
    assert value == pytest.approx(plain.cost(point))
    pairs, hessian = [(gradient(), plain.riemannian_gradient(point))], problem.hessian_at(point)
    for seed in (1, 2):
        tangent = problem._random_direction(point, np.random.default_rng(seed))
        pairs.append((hessian(tangent), plain.riemannian_hessian(point, tangent)))
    for ours, theirs in pairs:
        for a, b in zip(leaves(ours), leaves(theirs), strict=True):
            np.testing.assert_allclose(a, b, atol=1e-9 * abs(value))


def test_a_hessian_by_hand_is_used_beside_an_autograd_cost():
    manifold, calls = Sphere(8), []

    @pymanopt.function.numpy(manifold)
    def hessian(_, tangent):
        calls.append(tangent)
        return 2 * MATRIX @ tangent

    solution = mtc.minimize(problem_of(manifold, rayleigh, euclidean_hessian=hessian))
    assert len(calls) >= len(solution.history) > 0


def test_lbfgs_starts_from_the_preconditioner():
    weights = np.logspace(0, 8, 40)
    problem = problem_of(
        Euclidean(40),
        lambda x: anp.sum(weights * ((x - 1) ** 2 + 0.01 * (x - 1) ** 4)),
        preconditioner=lambda _, tangent: tangent / weights,
    )
    solution = mtc.minimize(problem, "lbfgs", max_iterations=60)
    assert solution.converged
    np.testing.assert_allclose(solution.point, 1, rtol=1e-5)
