"""`constrained` at a fixed rank, against CVXPY, SciPy and optima that are known."""

import math

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
import scipy.optimize
from pymanopt import manifolds as pm

import manifold_tc as mtc


def problem_of(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def capped_height():
    """The lowest point of a sphere with x₀ ≥ 0.6: its height is −0.8, and the multiplier 0.75."""
    height = problem_of(pm.Sphere(3), lambda x: x[2])
    return mtc.constrained(height, at_most=lambda x: 0.6 - x[0])


@pytest.fixture(scope="module")
def quadratic_program():
    """A least-squares problem under equalities and inequalities, and CVXPY's answer."""
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(0)
    design, equalities, inequalities = (rng.normal(size=(rows, 8)) for rows in (20, 2, 6))
    target = 5 * rng.normal(size=20)
    inside = rng.normal(size=8)
    sums, bounds = equalities @ inside, inequalities @ inside + 0.3
    x = cp.Variable(8)
    conditions = [equalities @ x == sums, inequalities @ x <= bounds]
    reference = cp.Problem(cp.Minimize(cp.sum_squares(design @ x - target)), conditions)
    reference.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)

    def build(cost_unit=1.0, row_units=(1.0, 1.0), unit=1.0):
        def cost(x):
            return cost_unit * anp.sum((design @ (x / unit) - target) ** 2)

        units = np.array(row_units)
        return mtc.constrained(
            problem_of(pm.Euclidean(8), cost),
            equal=lambda x: units * (equalities @ (x / unit) - sums),
            at_most=lambda x: np.tile(units, 3) * (inequalities @ (x / unit) - bounds),
        )

    return build, reference.value, x.value, [each.dual_value for each in conditions]


@pytest.mark.parametrize("optimizer", [None, "lbfgs", "conjugate_gradients"])
def test_the_optimum_and_the_multipliers_are_cvxpys(quadratic_program, optimizer):
    build, value, point, duals = quadratic_program
    problem = build()
    solution = mtc.minimize(problem, optimizer)
    assert solution.converged and solution.violation < 1e-6 and solution.gap is None
    assert solution.cost == problem.cost(solution.point) == solution.history[-1].cost
    assert solution.cost == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(solution.point, point, atol=1e-5)
    for ours, theirs in zip(solution.multipliers, duals, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.parametrize(
    ("cost_unit", "row_units", "unit"),
    [
        (1e12, (1e-9, 1e-9), 1.0),
        (1e-12, (1e9, 1e9), 1.0),
        (1.0, (1e-8, 1e8), 1.0),
        (1.0, (1.0, 1.0), 1e6),
        (1.0, (1.0, 1.0), 1e-6),
    ],
)
def test_no_unit_needs_tuning(quadratic_program, cost_unit, row_units, unit):
    build, _, point, duals = quadratic_program
    solution = mtc.minimize(build(cost_unit, row_units, unit))
    assert solution.converged
    np.testing.assert_allclose(solution.point / unit, point, atol=1e-5)
    rescaled = solution.multipliers.equal * row_units / cost_unit
    np.testing.assert_allclose(rescaled, duals[0], atol=1e-3)


def test_a_nonlinear_program_agrees_with_scipy():
    """Hock and Schittkowski's problem 71, whose cost is unbounded without the constraints."""

    def cost(x):
        return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]

    def equal(x):
        return anp.sum(x**2) - 40

    def at_most(x):
        return anp.hstack([25 - anp.prod(x), 1 - x, x - 5])

    start = np.array([1.0, 5.0, 5.0, 1.0])
    conditions = [{"type": "eq", "fun": equal}, {"type": "ineq", "fun": lambda x: -at_most(x)}]
    reference = scipy.optimize.minimize(cost, start, constraints=conditions, tol=1e-10)
    problem = mtc.constrained(problem_of(pm.Euclidean(4), cost), equal, at_most)
    solution = mtc.minimize(problem, init=start)
    assert solution.converged
    np.testing.assert_allclose(solution.point, reference.x, atol=1e-5)
    assert solution.multipliers.equal.shape == ()
    assert np.flatnonzero(solution.multipliers.at_most).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("cost", "equal", "start", "least"),
    [
        # Every gradient is zero at the start.
        (lambda x: x @ x, lambda x: x @ x - 1, [0.0, 0.0], 1.0),
        # The answer is zero, and gives no scale.
        (lambda x: anp.sum((x - 1) ** 2), lambda x: x, [1.0, 2.0], 2.0),
        # The answer is far from the start.
        (lambda x: x[0] / 1e6, lambda x: x @ x - 1e12, [1.0, 2.0], -1.0),
        # A weak penalty leaves the cost unbounded.
        (lambda x: x[1] ** 2 - x[0] ** 3, lambda x: x[0] - 30, [1.0, 2.0], -27000.0),
        # There is no cost.
        (lambda x: 0 * x[0] + 1, lambda x: x[0] * x[1] - 3, [1.0, 2.0], 1.0),
        # A constraint is repeated, and another is always met.
        (lambda x: x @ x, lambda x: [x[0] - 1, 2 * x[0] - 2, 0 * x[1]], [3.0, 2.0], 1.0),
    ],
)
def test_awkward_problems(cost, equal, start, least):
    problem = mtc.constrained(problem_of(pm.Euclidean(2), cost), equal)
    solution = mtc.minimize(problem, init=np.array(start))
    assert solution.converged and solution.cost == pytest.approx(least, rel=1e-6)


def test_a_constraint_that_the_manifold_meets_does_no_harm():
    problem = mtc.constrained(capped_height(), equal=lambda x: x @ x - 1)
    solution = mtc.minimize(problem)
    assert solution.converged and solution.cost == pytest.approx(-0.8, abs=1e-7)
    assert solution.multipliers.at_most == pytest.approx(0.75, abs=1e-6)


def test_a_term_can_be_added_before_or_after():
    height = problem_of(pm.Sphere(3), lambda x: x[2])
    tilt = mtc.term(lambda x: x[1])
    before = mtc.constrained(height + tilt, at_most=lambda x: 0.6 - x[0])
    for problem in (before, capped_height() + tilt, tilt + capped_height()):
        assert mtc.minimize(problem).cost == pytest.approx(-0.8 * np.sqrt(2), abs=1e-7)


@pytest.mark.parametrize("manifold", [pm.Stiefel(6, 2), pm.Grassmann(6, 2)], ids=str)
def test_principal_components_orthogonal_to_a_vector(manifold):
    rng = np.random.default_rng(1)
    basis = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    matrix = basis * [30.0, 20, 8, 3, 2, 1] @ basis.T
    normal = rng.normal(size=6)
    problem = problem_of(manifold, lambda u: -anp.sum(u * (matrix @ u)))
    solution = mtc.minimize(mtc.constrained(problem, equal=lambda u: u @ (u.T @ normal)))
    plane = scipy.linalg.null_space(normal[None])
    assert solution.converged
    assert -solution.cost == pytest.approx(np.linalg.eigvalsh(plane.T @ matrix @ plane)[-2:].sum())


def test_a_product_of_manifolds():
    manifold = pm.Product([pm.Sphere(2), pm.Euclidean(2)])
    problem = problem_of(manifold, lambda x, y: anp.sum((y - np.array([3.0, 4.0])) ** 2))
    solution = mtc.minimize(mtc.constrained(problem, equal=lambda x, y: y - 2 * x))
    assert solution.converged
    np.testing.assert_allclose(solution.point[1], [1.2, 1.6], atol=1e-6)
    np.testing.assert_allclose(solution.multipliers.equal, [3.6, 4.8], atol=1e-5)


class Projection(mtc.Problem):
    """A problem of a user's own, on plain arrays and with no Hessian."""

    target = np.array([[2.0, -1.0], [-3.0, 4.0]])

    def initial_point(self, seed=0):
        return np.zeros((2, 2))

    def cost(self, point):
        return 0.5 * np.sum((point - self.target) ** 2)

    def gradient(self, point):
        return point - self.target

    def tensor(self, point):
        return point


def descend(problem, point):
    """A solver of a user's own: gradient descent with halved steps."""
    while True:
        yield mtc.Step(point, problem.cost(point))
        downhill = -1.0 * problem.gradient(point)
        candidates = [problem.step(point, downhill, 0.5**power) for power in range(12)]
        point = min(candidates, key=problem.cost)


@pytest.mark.parametrize("optimizer", [None, "gradient_descent", descend])
def test_a_problem_of_ones_own(optimizer):
    problem = mtc.constrained(Projection(), at_most=lambda x: -x)
    solution = mtc.minimize(problem, optimizer, tol=1e-5)
    assert solution.converged
    np.testing.assert_allclose(solution.tensor.to_dense(), [[2, 0], [0, 4]], atol=1e-3)
    np.testing.assert_allclose(solution.multipliers.at_most, [[0, 1], [3, 0]], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CP", "Tucker", "TT"])
def test_a_backends_problem_meets_its_optimality_conditions(name):
    rng = np.random.default_rng(2)
    data = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 2)) for n in (6, 5, 4))) * 100
    base = getattr(mtc, name)(rank=2, reg=1e-3, center=False).problem(
        mtc.Observations.from_dense(data)
    )
    recipe = {"CP": "ir,jr,kr->ijk", "Tucker": "abc,ia,jb,kc->ijk", "TT": "aib,bjc,ckd->ijk"}[name]
    totals = data.sum(axis=(0, 1)) + 50

    def equal(*arrays):
        return anp.sum(anp.einsum(recipe, *arrays), axis=(0, 1)) - totals

    solution = mtc.minimize(mtc.constrained(base, equal=equal))
    assert solution.converged and solution.cost == pytest.approx(base.cost(solution.point))
    np.testing.assert_allclose(solution.tensor.to_dense().sum(axis=(0, 1)), totals, atol=1e-3)
    lagrangian = base + mtc.term(lambda *arrays: solution.multipliers.equal @ equal(*arrays))
    x = solution.point
    left, whole = (base.manifold.norm(x, each.gradient(x)) for each in (lagrangian, base))
    assert left < 1e-5 * whole


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(
    ("manifold", "constraints", "least"),
    [
        (pm.Sphere(3), lambda x: 1.5 - x[0], 0.5),
        (pm.Euclidean(3), lambda x: anp.array([x[0] - 1, 2 - x[0]]), 0.5),
        (pm.Euclidean(3), lambda x: x @ x + 1, 1.0),
        (pm.Sphere(3), lambda x: x @ x - 0.5, 0.5),
    ],
)
def test_an_infeasible_problem_says_so(manifold, constraints, least, unit):
    problem = problem_of(manifold, lambda x: (x[1] - 1) ** 2 + x[2] ** 2)
    solution = mtc.minimize(mtc.constrained(problem, at_most=lambda x: unit * constraints(x)))
    assert solution.status is mtc.Status.INFEASIBLE and not solution.converged
    assert solution.violation == pytest.approx(unit * least, rel=0.01)


def test_a_local_minimum_of_the_violation_is_not_infeasibility():
    """The cubic has a positive minimum at 10, and its root below zero."""
    problem = problem_of(pm.Euclidean(1), lambda x: (x[0] - 10) ** 2)

    def cubic(x):
        return (x[0] - 10) ** 2 * (x[0] - 4) + 1

    solution = mtc.minimize(mtc.constrained(problem, equal=cubic), init=np.array([11.0]))
    assert solution.converged and abs(cubic(solution.point)) < 1e-5


@pytest.mark.slow
def test_a_cost_without_a_minimum_does_not_converge():
    problem = problem_of(pm.Euclidean(2), lambda x: -(x[0] ** 2))
    solution = mtc.minimize(mtc.constrained(problem, equal=lambda x: x[1] - 1), max_iterations=600)
    assert not solution.converged


def test_limits_callbacks_and_history():
    problem = capped_height()
    seen = []
    whole = mtc.minimize(problem, callback=seen.append)
    assert [record.iteration for record in seen] == list(range(1, len(whole.history) + 1))
    assert all(record.cost == record.point[2] for record in seen)
    assert whole.history[-1].error <= 1e-8

    def interrupt(record):
        if record.iteration == 4:
            raise KeyboardInterrupt

    for options, status, count in [
        ({"max_iterations": 0}, mtc.Status.MAX_ITERATIONS, 0),
        ({"max_iterations": 4}, mtc.Status.MAX_ITERATIONS, 4),
        ({"max_time": 0}, mtc.Status.MAX_TIME, 0),
        ({"callback": lambda record: record.iteration == 4}, mtc.Status.CALLBACK, 4),
        ({"callback": interrupt}, mtc.Status.INTERRUPTED, 4),
    ]:
        stopped = mtc.minimize(problem, **options)
        assert (stopped.status, len(stopped.history)) == (status, count)
        assert stopped.cost == stopped.point[2]
        assert stopped.violation == max(0.6 - stopped.point[0], 0)
        assert mtc.minimize(problem, init=stopped).cost == pytest.approx(-0.8, abs=1e-7)
    assert len(mtc.minimize(problem, init=whole).history) < len(whole.history) / 2


@pytest.mark.autodiff
@pytest.mark.parametrize(("autodiff", "module"), [("jax", "jax.numpy"), ("pytorch", "torch")])
def test_constraints_in_another_library(autodiff, module):
    library = pytest.importorskip(module)
    height = problem_of(pm.Sphere(3), lambda x: x[2])

    def at_most(x):
        return library.stack([0.6 - x[0], library.exp(x[1]) - 5])

    solution = mtc.minimize(mtc.constrained(height, at_most=at_most, autodiff=autodiff))
    np.testing.assert_allclose(solution.multipliers.at_most, [0.75, 0.0], atol=1e-6)

    ragged = mtc.constrained(height, at_most=lambda x: [0.6 - x[0], x[1:] - 2], autodiff=autodiff)
    np.testing.assert_allclose(mtc.minimize(ragged).multipliers.at_most, [0.75, 0, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({}, ValueError, "needs a function"),
        ({"equal": [abs]}, TypeError, "one function"),
        ({"equal": lambda x, y: x}, TypeError, r"shapes \(3,\)"),
        ({"at_most": lambda x: x <= 1}, ValueError, "a - b"),
        ({"equal": lambda x: 1j * x}, ValueError, "imaginary"),
        ({"equal": lambda x: None}, ValueError, "real numbers"),
        ({"equal": lambda x: math.exp(x[0])}, TypeError, "autograd"),
        ({"equal": abs, "autodiff": "numpy"}, ValueError, "autodiff"),
        ({"at_most": lambda x: x - np.inf}, ValueError, "infinite"),
    ],
)
def test_faulty_constraints_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        mtc.minimize(mtc.constrained(problem_of(pm.Sphere(3), lambda x: x[2]), **options))


def test_what_is_not_smooth_is_refused():
    with pytest.raises(ValueError, match="within="):
        mtc.constrained(mtc.composite((3, 3), lambda w: anp.sum(w**2)), equal=lambda w: w[0])
    with pytest.raises(ValueError, match="'lbfgs'"):
        mtc.minimize(capped_height(), "admm")
    with pytest.raises(ValueError, match="Leave grow_rank out"):
        mtc.minimize(capped_height(), grow_rank=True)
