"""Every smooth solver on every manifold: it converges, and only at the known minimum."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pymanopt.manifolds as pm
import pytest

import manifold_tc as mtc
from manifold_tc.manifolds.support import draw
from manifold_tc.problems.points import leaves

from .manifold_grid import CASES, Case

SOLVERS = ["trust_regions", "conjugate_gradients", "lbfgs", "gradient_descent"]
every_manifold = pytest.mark.parametrize("name", CASES)
#: Those that are corrected, and so are tested quickly with every solver.
FLAWED = ["ComplexCircle", "Elliptope", "PoincareBall", "Product", "UnitaryGroup"]


def problem_of(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def test_the_grid_has_every_manifold():
    kinds = {type(manifold) for manifold, _ in CASES.values()}
    assert {getattr(pm, name) for name in pm.__all__} <= kinds
    exported = [getattr(mtc.manifolds, name) for name in mtc.manifolds.__all__]
    assert {each for each in exported if isinstance(each, type)} <= kinds


def assert_solves(case, solver, seed=0):
    solution = mtc.minimize(case.problem, solver, seed=seed)
    assert solution.converged
    assert case.distance(solution.point) < 1e-5


@every_manifold
def test_the_default_solver(name):
    assert_solves(Case(name), None)


@pytest.mark.parametrize("name", FLAWED)
@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_the_other_solvers_on_corrected_manifolds(name, solver):
    assert_solves(Case(name), solver)


@pytest.mark.slow
@every_manifold
@pytest.mark.parametrize("solver", SOLVERS)
def test_in_any_units_and_under_a_constant(name, solver):
    assert_solves(Case(name, 1, scale=1e-8), solver, seed=1)
    assert_solves(Case(name, 2, scale=1e6, constant=1e12), solver, seed=2)


@pytest.mark.slow
@every_manifold
def test_a_target_off_the_manifold_is_met_as_well_as_by_pymanopt(name):
    """With a residual at the minimum, the manifold's curvature enters the Hessian."""
    case = Case(name, 3)
    rng = np.random.default_rng(0)
    shift = 0.02 * np.abs(case.target).mean() * rng.normal(size=case.target.shape)
    problem = problem_of(case.manifold, lambda *parts: case.cost(*parts, shift=shift))
    solutions = [mtc.minimize(problem, solver) for solver in SOLVERS]
    costs = [solution.cost for solution in solutions]
    assert all(solution.converged for solution in solutions)
    assert np.ptp(costs) < 1e-7
    assert max(costs) <= 1.3 * np.sum(np.abs(shift) ** 2)  # at the unshifted target, or below
    if not name.startswith(("Poincare", "Product-", "our Product")):  # pymanopt's flaws bar these
        theirs = pymanopt.optimizers.SteepestDescent(verbosity=0, max_iterations=20)
        assert max(costs) <= theirs.run(problem, initial_point=solutions[0].point).cost + 1e-7


@every_manifold
def test_the_checks_pass_or_blame_the_manifold(name):
    problem = Case(name).problem
    assert mtc.check_gradient(problem)
    if name in ("FixedRankEmbedded", "Product-svd"):
        with pytest.raises(NotImplementedError, match="no Hessian .* whatever the cost"):
            mtc.check_hessian(problem)
    else:
        assert mtc.check_hessian(problem)


@pytest.mark.slow
@every_manifold
@pytest.mark.parametrize("solver", ["sgd", "adam"])
def test_mini_batches(name, solver):
    case = Case(name)
    noise = 0.3 * np.abs(case.target).mean() * np.random.default_rng(0).normal(size=(320, 1))
    noise -= noise.mean()

    def loss(rows, *parts):
        return case.cost(*parts, shift=noise[rows].mean())

    problem = mtc.stochastic(case.manifold, loss, samples=320, batch_size=8)
    solution = mtc.minimize(
        problem, solver, max_iterations=60, callback=lambda r: case.distance(r.point) < 0.02
    )
    assert case.distance(solution.point) < 0.02
    assert solution.cost == pytest.approx(problem.cost(solution.point))


@pytest.mark.parametrize("solver", SOLVERS[:3])
def test_max_cut_closes_its_duality_gap(solver):
    weights = np.random.default_rng(0).normal(size=(20, 20))
    weights += weights.T
    solution = mtc.minimize(
        problem_of(pm.Elliptope(20, 8), lambda y: anp.sum(y * (weights @ y))), solver
    )
    multipliers = np.sum(solution.point * (weights @ solution.point), axis=1)
    assert solution.converged
    assert np.linalg.eigvalsh(weights - np.diag(multipliers))[0] > -1e-5


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("manifold", "start", "target"),
    [
        (pm.PoincareBall(2), [1 - 1e-13, 0], [0.1, 0.8]),
        (pm.Positive(1, 2), [[1e-30, 3]], [[1, 2]]),
        (pm.SymmetricPositiveDefinite(2), [[1e-14, 0], [0, 3]], [[1, 0], [0, 2]]),
    ],
)
def test_the_edge_of_an_open_manifold_is_no_minimum(solver, manifold, start, target):
    problem = problem_of(manifold, lambda x: anp.sum((x - np.array(target)) ** 2))
    solution = mtc.minimize(problem, solver, init=np.array(start, float))
    assert solution.converged
    np.testing.assert_allclose(solution.point, target, atol=1e-5)


def test_equal_singular_values_are_blamed_on_the_manifold():
    problem = problem_of(pm.FixedRankEmbedded(4, 4, 2), lambda u, s, vt: anp.sum((u * s) @ vt))
    start = np.eye(4, 2), np.ones(2), np.eye(2, 4)
    with pytest.warns(mtc.FitWarning, match="FixedRankEmbedded.*FixedRankTucker"):
        assert not mtc.minimize(problem, init=start).converged


def test_the_users_objects_and_overrides_are_kept():
    calls = []

    class Counting(pm.UnitaryGroup):
        def retraction(self, point, tangent):
            calls.append(1)
            return super().retraction(point, tangent)

    part = Counting(2)
    manifold = pm.Product([part, pm.SpecialOrthogonalGroup(3)])
    target = list(leaves(draw(manifold.random_point, np.random.default_rng(5))))
    by_hand = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        by_hand(lambda u, r: np.sum(np.abs(u - target[0]) ** 2) + np.sum((r - target[1]) ** 2)),
        euclidean_gradient=by_hand(lambda u, r: [2 * (u - target[0]), 2 * (r - target[1])]),
        euclidean_hessian=by_hand(lambda u, r, du, dr: [2 * du, 2 * dr]),
    )
    assert mtc.check_hessian(problem)
    assert mtc.minimize(problem).cost < 1e-12
    assert calls
    assert problem.manifold is manifold
    assert (type(manifold), type(part)) == (pm.Product, Counting)
    assert manifold.manifolds[0] is part
