import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from manifold_tc.manifolds import Spectrahedron
from manifold_tc.problems.checks import check_gradient, check_hessian


def dense_projector(u):
    """Remove the radial direction and every U Ω, by least squares."""
    r = u.shape[1]
    units = np.eye(r)
    skews = [np.outer(a, b) - np.outer(b, a) for a in units for b in units]
    removed = np.array([u.ravel()] + [(u @ skew).ravel() for skew in skews]).T
    return np.eye(u.size) - removed @ np.linalg.pinv(removed, rcond=1e-10)


@settings(max_examples=60)
@given(st.integers(1, 6), st.integers(1, 6), st.integers(1, 6), st.integers(0, 99))
def test_projection_matches_least_squares_at_any_rank(n, r, rank, seed):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, r))
    u /= np.linalg.norm(u)
    vector, manifold, projector = rng.normal(size=(n, r)), Spectrahedron(n, r), dense_projector(u)
    assert_allclose(manifold.projection(u, vector).ravel(), projector @ vector.ravel(), atol=1e-9)
    if rank >= min(n, r):
        assert manifold.dim == round(np.trace(projector))


def test_projection_follows_a_point_changed_in_place():
    manifold = Spectrahedron(5, 3)
    u, vector = manifold.random_point(0), manifold.random_point(1)
    manifold.projection(u, vector)
    u[:] = manifold.random_point(2)
    assert_allclose(manifold.projection(u, vector).ravel(), dense_projector(u) @ vector.ravel())


def test_distance_exp_and_log_agree_and_ignore_rotations():
    manifold = Spectrahedron(7, 3)
    u = manifold.random_point(0)
    v = manifold.random_tangent_vector(u, 0)
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    for length in (1e-9, 0.2):
        other = manifold.exp(u, length * v) @ rotation
        assert manifold.dist(u, other) == pytest.approx(length, rel=1e-5)
        assert_allclose(manifold.log(u, other), length * v, atol=1e-13)
    assert manifold.dist(u, manifold.pair_mean(u, other)) == pytest.approx(0.1)


@pytest.mark.parametrize(("n", "r"), [(8, 1), (8, 3), (3, 3), (3, 5), (1, 1), (1, 3)])
def test_taylor_slopes(n, r):
    manifold = Spectrahedron(n, r)
    weights = np.random.default_rng(0).normal(size=(n, n))
    cost = pymanopt.function.autograd(manifold)(lambda u: anp.sum(anp.exp(weights * (u @ u.T))))
    problem = pymanopt.Problem(manifold, cost)
    first, second = check_gradient(problem), check_hessian(problem)
    assert first.passed and second.passed
    if n > 1:
        assert (first.slope, second.slope) == pytest.approx((2, 3), abs=0.1)


@pytest.mark.parametrize("optimizer", ["TrustRegions", "ConjugateGradient", "SteepestDescent"])
def test_stock_optimizers_reach_a_solution_of_lower_rank(optimizer):
    manifold = Spectrahedron(6, 3)
    matrix = np.diag(np.arange(1.0, 7))
    cost = pymanopt.function.autograd(manifold)(lambda u: anp.sum(u * (matrix @ u)))
    result = getattr(pymanopt.optimizers, optimizer)(verbosity=0).run(
        pymanopt.Problem(manifold, cost), initial_point=manifold.random_point(0)
    )
    assert result.cost == pytest.approx(1, abs=1e-9)


def test_norm_holds_after_1000_retractions():
    manifold, rng = Spectrahedron(9, 4), np.random.default_rng(0)
    u = manifold.random_point(rng)
    for _ in range(1000):
        u = manifold.retraction(u, manifold.random_tangent_vector(u, rng))
    assert abs(np.linalg.norm(u) - 1) < 1e-12


def test_bad_sizes_are_refused():
    with pytest.raises(ValueError, match="r must be at least 1"):
        Spectrahedron(3, 0)
    with pytest.raises(TypeError, match="n must be an integer"):
        Spectrahedron(2.5, 1)
