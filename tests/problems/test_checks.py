import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Euclidean, Sphere

from manifold_tc.problems.checks import check_gradient, check_hessian

MATRIX = np.diag(np.arange(1.0, 7)) + 0.3


def quadratic(manifold, scale=1.0, offset=0.0, gradient=1.0, hessian=MATRIX):
    decorate = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(
        manifold,
        decorate(lambda x: scale * (x @ MATRIX @ x / 2 + offset)),
        euclidean_gradient=decorate(lambda x: scale * gradient * MATRIX @ x),
        euclidean_hessian=decorate(lambda x, v: scale * hessian @ v),
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-18, 0), (1e18, 0), (1, 1e4)])
@pytest.mark.parametrize("manifold", [Sphere(6), Euclidean(6)], ids=str)
def test_right_derivatives_pass_and_wrong_ones_fail(manifold, scale, offset, seed):
    right = quadratic(manifold, scale, offset)
    assert check_gradient(right, seed=seed).passed and check_hessian(right, seed=seed).passed
    wrong = check_gradient(quadratic(manifold, scale, offset, gradient=1.01), seed=seed)
    assert not wrong.passed and wrong.slope == pytest.approx(1, abs=0.3)
    wrong = check_hessian(quadratic(manifold, scale, offset, hessian=1.01 * MATRIX), seed=seed)
    assert not wrong.passed and wrong.slope == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("size", [0, 1e-9, 1e9])
def test_points_of_any_size(size):
    point = size * np.arange(1.0, 7)
    assert check_gradient(quadratic(Euclidean(6)), point).slope == pytest.approx(2, abs=0.05)
    assert check_hessian(quadratic(Euclidean(6)), point).slope == np.inf
    assert not check_hessian(quadratic(Euclidean(6), hessian=1.1 * MATRIX), point)


def test_a_critical_point_passes():
    point = np.linalg.eigh(MATRIX)[1][:, 0]
    assert check_gradient(quadratic(Sphere(6)), point)
    assert check_hessian(quadratic(Sphere(6)), point)


def test_faults_that_the_slope_cannot_see():
    skew = np.triu(np.ones((6, 6))) - np.tril(np.ones((6, 6)))
    assert "not symmetric" in check_hessian(quadratic(Sphere(6), hessian=MATRIX + skew)).message
    decorate = pymanopt.function.numpy(Sphere(6))
    unprojected = pymanopt.Problem(
        Sphere(6),
        decorate(lambda x: x @ MATRIX @ x / 2),
        riemannian_gradient=decorate(lambda x: MATRIX @ x),
    )
    assert "not a tangent vector" in check_gradient(unprojected).message


def test_values_that_are_not_finite_fail():
    assert "not finite" in check_gradient(quadratic(Sphere(6), gradient=np.nan)).message
    assert not check_hessian(quadratic(Sphere(6), offset=np.inf))


def test_the_seed_fixes_the_curve():
    first, second, third = (check_gradient(quadratic(Sphere(6)), seed=s) for s in (1, 1, 2))
    assert (first.errors == second.errors).all() and (first.errors != third.errors).any()
    assert first.steps.shape == first.errors.shape == first.fitted.shape


def test_a_check_says_what_is_wrong_apart_from_its_message():
    space = pymanopt.manifolds.Euclidean(3)
    given = pymanopt.function.numpy(space)
    cost = given(lambda x: x @ x)
    right = pymanopt.Problem(space, cost, euclidean_gradient=given(lambda x: 2 * x))
    wrong = pymanopt.Problem(space, cost, euclidean_gradient=given(lambda x: 9 * x))
    assert check_gradient(right).fault == ""
    assert check_gradient(wrong).fault == "the Taylor slope is 1.00 and should be 2"
