import copy
import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt.manifolds import Euclidean, FixedRankEmbedded, SpecialOrthogonalGroup, Sphere, Stiefel

from manifold_tc.manifolds import Product, Spectrahedron
from manifold_tc.problems.checks import check_gradient, check_hessian

S = Spectrahedron(4, 2)
PRODUCTS = {
    "single": Product([S]),
    "single, nested": Product([Product([Product([S])]), Sphere(3)]),
    "flat": Product([S, S, Spectrahedron(1, 2), Euclidean(2)]),
    "deep": Product([Sphere(3), Product([Product([S, Stiefel(4, 2)]), Euclidean(2, 3)])]),
    "stock inside": Product([pymanopt.manifolds.Product([Sphere(3), S]), S]),
    "embedded tangents": Product([Product([SpecialOrthogonalGroup(3), S]), Sphere(2)]),
}


def flat(value):
    if isinstance(value, np.ndarray):
        return value.ravel()
    return np.concatenate([flat(part) for part in value])


def coupled_problem(manifold):
    @pymanopt.function.autograd(manifold)
    def cost(*arrays):
        grams = [anp.ravel(anp.outer(a, a) if a.ndim == 1 else a @ a.T) for a in arrays]
        joined = anp.concatenate(grams)
        target = np.cos(np.arange(len(joined)))
        return anp.sum((joined - target) ** 2) + anp.sin(anp.dot(joined, target[::-1]) / 4)

    return pymanopt.Problem(manifold, cost)


@pytest.mark.parametrize("name", PRODUCTS)
def test_autograd_costs_pass_the_checks_and_stock_optimizers_solve_them(name):
    manifold = PRODUCTS[name]
    problem = coupled_problem(manifold)
    assert check_gradient(problem).slope == pytest.approx(2, abs=0.1)
    assert check_hessian(problem).slope == pytest.approx(3, abs=0.1)
    start = manifold.random_point(0)
    result = pymanopt.optimizers.TrustRegions(verbosity=0).run(problem, initial_point=start)
    assert result.gradient_norm < 1e-6
    optimizer = pymanopt.optimizers.ConjugateGradient(verbosity=0, max_iterations=10)
    assert optimizer.run(problem, initial_point=start).cost < problem.cost(start)


def test_numpy_costs_with_list_derivatives():
    manifold = Product([Product([S, Sphere(3)]), Spectrahedron(2, 1)])
    scales = [np.arange(1.0, 5)[:, None], np.arange(2.0, 5), np.arange(3.0, 5)[:, None]]
    decorate = pymanopt.function.numpy(manifold)

    def scaled(arrays):
        return [2 * scale * array for scale, array in zip(scales, arrays, strict=True)]

    problem = pymanopt.Problem(
        manifold,
        decorate(lambda *x: flat(x) @ flat(scaled(x)) / 2),
        euclidean_gradient=decorate(lambda *x: scaled(x)),
        euclidean_hessian=decorate(lambda *x: scaled(x[3:])),
    )
    optimizer = pymanopt.optimizers.TrustRegions(verbosity=0)
    assert optimizer.run(problem, initial_point=manifold.random_point(0)).cost == pytest.approx(6)


def test_a_nested_part_keeps_its_own_tangent_type():
    manifold = Product([Product([FixedRankEmbedded(4, 3, 2), S]), Sphere(3)])
    point = manifold.random_point(0)
    vector = manifold.random_tangent_vector(point, 1)
    assert_allclose(flat(manifold.to_tangent_space(point, vector + vector)), 2 * flat(vector))
    cost = pymanopt.function.autograd(manifold)(
        lambda u, s, vt, w, x: anp.sum(anp.sin(w @ w.T @ (u * s) @ vt @ x))
    )
    assert check_gradient(pymanopt.Problem(manifold, cost)).passed


@pytest.mark.parametrize("name", ["flat", "deep"])
def test_tangent_arithmetic(name):
    manifold = PRODUCTS[name]
    point = manifold.random_point(0)
    a, b = (manifold.random_tangent_vector(point, seed) for seed in (1, 2))
    assert manifold.norm(point, a) == pytest.approx(1)
    result = np.float64(2) * a - b / 4 + (-a) * 3
    result += b
    result *= 2
    assert_allclose(flat(result), 1.5 * flat(b) - 2 * flat(a))
    for twin in (copy.deepcopy(a), pickle.loads(pickle.dumps(a))):
        assert_array_equal(flat(twin + a), 2 * flat(a))


def test_seeds_govern_stock_parts_and_leave_the_global_generator_alone():
    manifold = pickle.loads(pickle.dumps(PRODUCTS["deep"]))
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    assert_array_equal(flat(manifold.random_point(3)), flat(manifold.random_point(3)))
    assert (flat(manifold.random_point()) != flat(manifold.random_point())).all()
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_distance_and_dimension_add_up():
    manifold = Product([Product([S, Sphere(3)]), S])
    point = manifold.random_point(0)
    vector = 0.1 * manifold.random_tangent_vector(point, 1)
    other = manifold.exp(point, vector)
    assert manifold.dim == 6 + 2 + 6
    assert manifold.dist(point, other) == pytest.approx(0.1)
    assert_allclose(flat(manifold.log(point, other)), flat(vector), atol=1e-12)


def test_bad_parts_are_refused():
    with pytest.raises(ValueError, match="at least one"):
        Product([])
    with pytest.raises(TypeError, match="Part 1"):
        Product([S, np.eye(2)])
    with pytest.raises(TypeError, match="list of manifolds"):
        Product(S)
