import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Euclidean, Sphere, Stiefel

import manifold_tc as mtc
from manifold_tc.manifolds import Product, Spectrahedron

every = pytest.mark.parametrize("optimizer", ["trust_regions", "conjugate_gradients", "lbfgs"])
MATRIX = np.random.default_rng(0).normal(size=(12, 12))
MATRIX += MATRIX.T
EIGENVALUES = np.linalg.eigvalsh(MATRIX)


def rayleigh(manifold, scale=1.0):
    @pymanopt.function.autograd(manifold)
    def cost(x):
        return scale * anp.sum(x * anp.dot(MATRIX, x))

    return pymanopt.Problem(manifold, cost)


@every
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize(
    ("manifold", "count"), [(Sphere(12), 1), (Spectrahedron(12, 3), 1), (Stiefel(12, 3), 3)]
)
def test_eigenvalues_at_any_scale(optimizer, scale, manifold, count, capsys):
    solution = mtc.minimize(rayleigh(manifold, scale), optimizer)
    assert solution.converged
    assert solution.cost / scale == pytest.approx(EIGENVALUES[:count].sum(), rel=1e-10)
    assert capsys.readouterr() == ("", "")


@every
def test_a_start_at_the_answer_has_converged(optimizer):
    problem = rayleigh(Sphere(12))
    solution = mtc.minimize(problem, optimizer, init=np.linalg.eigh(MATRIX)[1][:, 0])
    assert solution.converged
    assert len(solution.history) <= 3


@every
@pytest.mark.parametrize("size", [1e-6, 1e9])
def test_a_flat_part_of_any_size_in_a_product(optimizer, size):
    manifold = Product([Euclidean(3), Sphere(12)])

    @pymanopt.function.autograd(manifold)
    def cost(x, _):
        return anp.sum((x - size) ** 2)

    solution = mtc.minimize(pymanopt.Problem(manifold, cost), optimizer, tol=1e-12)
    np.testing.assert_allclose(solution.point[0], size, rtol=1e-5)


def by_hand(sign):
    manifold = Sphere(12)
    wrap = pymanopt.function.numpy(manifold)
    gradient = wrap(lambda x: sign * 2 * MATRIX @ x)
    return pymanopt.Problem(manifold, wrap(lambda x: x @ MATRIX @ x), euclidean_gradient=gradient)


@every
def test_a_gradient_alone_is_enough_and_a_wrong_one_stalls(optimizer):
    assert mtc.minimize(by_hand(1), optimizer).cost == pytest.approx(EIGENVALUES[0], rel=1e-10)
    assert mtc.minimize(by_hand(-1), optimizer).status is mtc.Status.STALLED


def test_trust_regions_converge_superlinearly():
    errors = [record.error for record in mtc.minimize(rayleigh(Sphere(12)), tol=1e-13).history]
    ratios = np.array(errors[1:]) / errors[:-1]
    assert ratios[-3:].min() < 1e-3


def test_limits_seeds_and_callbacks():
    problem, records = rayleigh(Stiefel(12, 3)), []
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first = mtc.minimize(problem, max_iterations=2, callback=records.append)
    assert first.status is mtc.Status.MAX_ITERATIONS
    assert "max_iterations" in first.status.message
    assert list(first.history) == records
    assert len(records) == 2
    np.testing.assert_array_equal(mtc.minimize(problem, max_iterations=2).point, first.point)
    assert mtc.minimize(problem, max_iterations=2, seed=1).cost != first.cost
    assert mtc.minimize(problem, max_time=0).status is mtc.Status.MAX_TIME
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize(
    "options", [{"optimizer": "newton"}, {"tol": -1}, {"max_iterations": 1.5}, {"max_time": "1"}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        mtc.minimize(rayleigh(Sphere(12)), **options)


@pytest.mark.parametrize("start", [0.0, 3.0, -1e6])
def test_gradient_descent_goes_on_after_a_step_to_the_same_height(start):
    manifold = pymanopt.manifolds.Euclidean(3)
    cost = pymanopt.function.autograd(manifold)(lambda x: ((x - 1) ** 2).sum())
    solution = mtc.minimize(
        pymanopt.Problem(manifold, cost), "gradient_descent", init=np.full(3, start)
    )
    assert solution.converged
    np.testing.assert_allclose(solution.point, 1, atol=1e-6)
