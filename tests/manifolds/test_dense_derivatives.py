"""A Euclidean gradient and Hessian that are full tensors, against those in the point's arrays."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.sparse

import manifold_tc as mtc
from manifold_tc.manifolds import FixedRankTT, FixedRankTucker, tt_dense, tucker_dense

CASES = [
    (FixedRankTucker((7, 6), 2), lambda x: tucker_dense(x[0], x[1:])),
    (FixedRankTucker((4, 5, 3), (2, 3, 2)), lambda x: tucker_dense(x[0], x[1:])),
    (FixedRankTT((3, 4, 3, 2), 2), tt_dense),
]
each_manifold = pytest.mark.parametrize(("manifold", "dense"), CASES)


def problems(manifold, dense):
    """One cost by autograd, and with dense derivatives by hand."""
    target = np.random.default_rng(0).normal(size=manifold.shape)
    by_hand = pymanopt.function.numpy(manifold)

    def cost(*x):
        return anp.sum(anp.cosh(dense(x) - target))

    def hessian(*both):
        x, changes = both[: len(both) // 2], both[len(both) // 2 :]
        move = sum(dense([*x[:k], change, *x[k + 1 :]]) for k, change in enumerate(changes))
        return np.cosh(dense(x) - target) * move

    traced = pymanopt.function.autograd(manifold)(cost)
    gradient = by_hand(lambda *x: np.sinh(dense(x) - target))
    return (
        pymanopt.Problem(manifold, traced),
        pymanopt.Problem(manifold, traced, euclidean_gradient=gradient),
        pymanopt.Problem(
            manifold, by_hand(cost), euclidean_gradient=gradient, euclidean_hessian=by_hand(hessian)
        ),
    )


@each_manifold
def test_they_give_the_same_riemannian_derivatives(manifold, dense):
    exact, *others = problems(manifold, dense)
    x = manifold.random_point(0)
    v = manifold.random_tangent_vector(x, 1)
    gradient, product = exact.riemannian_gradient(x), exact.riemannian_hessian(x, v)
    for other in others:
        error = manifold.norm(x, other.riemannian_gradient(x) - gradient)
        assert error < 1e-9 * manifold.norm(x, gradient)
        error = manifold.norm(x, other.riemannian_hessian(x, v) - product)
        assert error < 1e-9 * manifold.norm(x, product)
        assert mtc.check_hessian(other).passed


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_a_dense_or_sparse_gradient_finds_the_truncated_svd(kind):
    target = np.random.default_rng(0).normal(size=(7, 6))
    manifold = FixedRankTucker(target.shape, 2)
    by_hand = pymanopt.function.numpy(manifold)
    cost = by_hand(lambda g, u, v: 0.5 * np.sum((u @ g @ v.T - target) ** 2))
    least = 0.5 * np.sum(np.linalg.svd(target, compute_uv=False)[2:] ** 2)
    gradient = by_hand(lambda g, u, v: kind(u @ g @ v.T - target))
    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    assert mtc.minimize(problem).cost == pytest.approx(least)


@each_manifold
def test_a_derivative_of_another_form_is_explained(manifold, dense):
    x = manifold.random_point(0)
    for wrong in (dense(x).ravel(), x[1:], 1.0):
        with pytest.raises(ValueError, match="gradient must be a dense tensor of shape"):
            manifold.euclidean_to_riemannian_gradient(x, wrong)
    with pytest.raises(ValueError, match="the gradient must be one too"):
        manifold.euclidean_to_riemannian_hessian(x, x, dense(x), manifold.zero_vector(x))
