"""The manifolds under JAX and under pymanopt's derivative-free optimizers."""

import numpy as np
import pymanopt
import pytest

from manifold_tc.manifolds import (
    FixedRankTucker,
    Product,
    Spectrahedron,
    mode_product,
    tucker_dense,
    tucker_entries,
    tucker_norm,
)


@pytest.mark.autodiff
def test_the_helpers_have_the_same_derivatives_under_jax():
    jax = pytest.importorskip("jax", reason="JAX is large, and slows every import of pymanopt")
    manifold = FixedRankTucker((4, 3), 2)
    point = manifold.random_point(0)
    tangent = manifold.random_tangent_vector(point, 1)

    def cost(core, u1, u2):
        mixed = mode_product(tucker_dense(core, [u1, u2]), np.ones((2, 3)), -1)
        entries = tucker_entries(core, [u1, u2], [[0, 1], [3, 2]])
        return (mixed**2).sum() + (entries**2).sum() + tucker_norm(core, [u1, u2])

    ours = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))
    theirs = pymanopt.Problem(manifold, pymanopt.function.jax(manifold)(jax.jit(cost)))
    difference = ours.riemannian_gradient(point) - theirs.riemannian_gradient(point)
    assert manifold.norm(point, difference) < 1e-9
    difference = ours.riemannian_hessian(point, tangent) - theirs.riemannian_hessian(point, tangent)
    assert manifold.norm(point, difference) < 1e-9


TUCKER = FixedRankTucker((4, 3, 3), (2, 2, 1))
NESTED = Product([Product([TUCKER, Spectrahedron(3, 2)]), Spectrahedron(2, 1)])


@pytest.mark.parametrize("manifold", [TUCKER, NESTED], ids=["tucker", "nested"])
def test_log_inverts_the_retraction_and_the_mean_lies_half_way(manifold):
    a = manifold.random_point(0)
    tangent = 1e-4 * manifold.random_tangent_vector(a, 1)
    b = manifold.retraction(a, tangent)
    assert manifold.norm(a, manifold.log(a, b) - tangent) < 1e-8
    middle = manifold.pair_mean(a, b)
    np.testing.assert_allclose([manifold.dist(middle, end) for end in (a, b)], 5e-5, rtol=1e-3)


@pytest.mark.parametrize(
    ("manifold", "name"),
    [(TUCKER, "ParticleSwarm"), (NESTED, "ParticleSwarm"), (TUCKER, "NelderMead")],
    ids=["swarm", "nested swarm", "simplex"],
)
def test_derivative_free_optimizers_give_a_point_and_its_cost(manifold, name):
    cost = pymanopt.function.numpy(manifold)(lambda *arrays: np.sum(arrays[0] ** 2))
    problem = pymanopt.Problem(manifold, cost)
    result = getattr(pymanopt.optimizers, name)(max_iterations=2, verbosity=0).run(problem)
    factor = (result.point if manifold is TUCKER else result.point[0])[1]
    np.testing.assert_allclose(factor.T @ factor, np.eye(2), atol=1e-10)
    assert result.cost == problem.cost(result.point)
