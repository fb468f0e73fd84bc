"""Kinks, constants, estimated costs and single precision give no false verdict."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.optimize
from pymanopt.manifolds import Euclidean

import manifold_tc as mtc
from manifold_tc.manifolds import FixedRankTT, FixedRankTucker, tucker_dense


def problem_of(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


@pytest.mark.parametrize("seed", range(3))
def test_gradient_descent_does_not_converge_at_a_kink(seed):
    rng = np.random.default_rng(0)
    a, b, one = rng.normal(size=(40, 8)), rng.normal(size=40), np.eye(40)
    bounds = np.block([[a, -one], [-a, -one]]), np.r_[b, -b]
    least = scipy.optimize.linprog(
        np.r_[np.zeros(8), np.ones(40)], *bounds, bounds=(None, None)
    ).fun
    problem = problem_of(Euclidean(8), lambda x: anp.sum(anp.abs(a @ x - b)))
    solution = mtc.minimize(problem, "gradient_descent", seed=seed, max_iterations=500)
    assert not solution.converged or solution.cost < least * (1 + 1e-6)


def test_gradient_descent_sees_through_a_constant():
    problem = problem_of(Euclidean(3), lambda x: 1e9 + anp.sum([1, 10, 1e4] * (x - 1) ** 2))
    solution = mtc.minimize(problem, "gradient_descent")
    assert solution.converged
    np.testing.assert_allclose(solution.point, 1, atol=1e-5)


def test_a_solver_of_estimated_costs_gets_its_last_point_and_the_true_cost():
    values = 1 + np.random.default_rng(0).normal(size=600)

    def running_mean(problem, x):
        for count, value in enumerate(values, 1):
            yield mtc.Step(x, float((x[0] - value) ** 2))
            x = problem.step(x, value - x, 1 / count)

    problem = problem_of(Euclidean(1), lambda x: anp.mean((x[0] - values[:500]) ** 2))
    solution = mtc.minimize(problem, running_mean, max_iterations=500)
    assert solution.point[0] == pytest.approx(values[:500].mean())
    assert solution.cost == pytest.approx(values[:500].var())


@pytest.mark.parametrize("in_double", [0.0, 1e-3])
@pytest.mark.parametrize(("factor", "passes"), [(1.0, True), (-1.0, False), (3.0, False)])
def test_the_gradient_check_allows_for_single_precision(in_double, factor, passes):
    manifold = FixedRankTucker((4, 4, 4), 2)
    target = np.random.default_rng(0).normal(size=manifold.shape)
    exact = problem_of(manifold, lambda *x: anp.sum((tucker_dense(x[0], x[1:]) - target) ** 2))
    by_hand = pymanopt.function.numpy(manifold)

    def cost(*x):
        value = exact.cost(x)
        return (1 - in_double) * float(np.float32(value)) + in_double * value

    gradient = by_hand(lambda *x: [factor * part for part in exact.euclidean_gradient(x)])
    problem = pymanopt.Problem(manifold, by_hand(cost), euclidean_gradient=gradient)
    point = manifold.random_point(seed=0)
    check = mtc.check_gradient(problem, point, exact.riemannian_gradient(point))
    assert check.passed == passes
    assert "single precision" in check.message or not passes


def test_a_stalled_cost_of_ones_own_gets_a_remedy_that_applies():
    by_hand = pymanopt.function.numpy(Euclidean(2))
    wrong = by_hand(lambda x: -x)
    problem = pymanopt.Problem(Euclidean(2), by_hand(lambda x: x @ x), euclidean_gradient=wrong)
    for solver in ("lbfgs", "gradient_descent"):
        status = mtc.minimize(problem, solver).status
        assert status is mtc.Status.STALLED
        assert "check_gradient" in status.message


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["trust_regions", "conjugate_gradients", "lbfgs"])
def test_a_spin_chain_of_spare_rank_converges_at_rounding(solver):
    """In a strong field, the ground state's last singular values are at the level of rounding."""
    sites, field = 12, 10.0
    flip, sign = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])
    operator = np.zeros((3, 3, 2, 2))
    operator[0] = np.eye(2), -sign, -field * flip
    operator[1:, 2] = sign, np.eye(2)

    def energy(*cores):
        left = np.eye(3)[0].reshape(1, 3, 1)
        for core in cores:
            left = anp.tensordot(left, core, ([0], [0]))
            left = anp.tensordot(left, operator, ([0, 2], [0, 2]))
            left = anp.tensordot(left, core, ([0, 3], [0, 1]))
        return left[0, 2, 0] / left[0, 0, 0]

    # The Ising chain is one of free fermions, whose energies are these singular values.
    least = -np.linalg.svd(field * np.eye(sites) + np.eye(sites, k=1), compute_uv=False).sum()
    problem = problem_of(FixedRankTT((2,) * sites, 8), energy)
    solution = mtc.minimize(problem, solver, max_iterations=500)
    assert solution.converged
    assert solution.cost == pytest.approx(least, rel=1e-11)
