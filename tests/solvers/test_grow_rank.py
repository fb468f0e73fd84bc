"""``minimize(..., grow_rank=True)`` against optima that are known in closed form."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest

import manifold_tc as mtc
from manifold_tc.manifolds import Product, Spectrahedron
from manifold_tc.solvers.lanczos import low_spectrum

BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(9, 9)))[0]
SHARES = np.array([0.4, 0.3, 0.2, 0.1])
OPTIMUM = BASIS[:, :4] * SHARES @ BASIS[:, :4].T
# Projecting onto the spectrahedron lowers the first four eigenvalues by 1 and zeroes the rest.
TARGET = BASIS * np.r_[SHARES + 1, np.full(5, 0.5)] @ BASIS.T
LEAST = np.sum((OPTIMUM - TARGET) ** 2)


def problem_of(cost, manifold=None):
    manifold = manifold or Spectrahedron(9, 1)
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def distance(u):
    return anp.sum((u @ u.T - TARGET) ** 2)


def descend(problem, x):
    while True:
        yield mtc.Step(x, problem.cost(x))
        x = problem.step(x, -1.0 * problem.gradient(x), 0.2)


@pytest.mark.parametrize("solver", [None, "conjugate_gradients", "lbfgs", descend])
def test_every_solver_finds_the_rank_and_proves_the_optimum(solver):
    problem, seen = problem_of(distance), []
    solution = mtc.minimize(problem, solver, grow_rank=True, callback=seen.append)
    assert solution.converged and solution.point.shape == (9, 4) and problem.manifold.r == 1
    assert solution.cost - LEAST - 1e-13 <= solution.gap < 1e-5
    assert [record.iteration for record in solution.history] == list(range(1, len(seen) + 1))
    assert {record.point.shape[1] for record in seen} == {1, 2, 3, 4}


@pytest.mark.parametrize(("scale", "shift"), [(1e-30, 0), (1e30, 0), (1, -LEAST), (1, 1e6)])
def test_the_units_and_the_origin_of_the_cost_do_not_matter(scale, shift):
    solution = mtc.minimize(problem_of(lambda u: scale * distance(u) + shift), grow_rank=True)
    assert solution.converged
    np.testing.assert_allclose(solution.point @ solution.point.T, OPTIMUM, atol=1e-4)


def test_an_optimum_where_the_gradient_vanishes_is_reached():
    problem = problem_of(lambda u: anp.sum((u @ u.T - OPTIMUM) ** 2))
    solution = mtc.minimize(problem, grow_rank=True)
    assert solution.converged and solution.cost < 1e-12


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_iterations": 0}, "MAX_ITERATIONS"),
        ({"max_iterations": 9}, "MAX_ITERATIONS"),
        ({"max_time": 0}, "MAX_TIME"),
        ({"callback": lambda record: record.point.shape[1] == 2}, "CALLBACK"),
    ],
)
def test_a_stopped_run_has_a_true_gap_and_can_go_on(limit, status):
    problem = problem_of(distance)
    stopped = mtc.minimize(problem, grow_rank=True, **limit)
    assert stopped.status.name == status
    assert len(stopped.history) == limit.get("max_iterations", len(stopped.history))
    x = stopped.point @ stopped.point.T
    gradient = 2 * (x - TARGET)
    assert stopped.gap == pytest.approx(np.vdot(gradient, x) - np.linalg.eigvalsh(gradient)[0])
    assert mtc.minimize(problem, grow_rank=True, init=stopped).cost == pytest.approx(LEAST)


def test_zero_columns_are_put_to_use():
    solution = mtc.minimize(problem_of(distance), grow_rank=True, init=np.eye(9, 5) * np.eye(5)[0])
    assert solution.cost == pytest.approx(LEAST) and solution.point.shape == (9, 5)


@pytest.mark.parametrize("kind", ["euclidean_gradient", "riemannian_gradient"])
def test_a_gradient_by_hand_is_enough(kind):
    manifold = Spectrahedron(9, 2)
    by_hand = pymanopt.function.numpy(manifold)

    def gradient(u):
        plain = 4 * (u @ u.T - TARGET) @ u
        return plain if kind == "euclidean_gradient" else manifold.projection(u, plain)

    problem = pymanopt.Problem(manifold, by_hand(distance), **{kind: by_hand(gradient)})
    solution = mtc.minimize(problem, grow_rank=True)
    assert solution.converged and solution.cost == pytest.approx(LEAST)


def test_each_part_of_a_product_gets_its_own_rank_with_a_term_too():
    manifold = Product([Product([Spectrahedron(9, 1)]), Spectrahedron(3, 1)])
    second = mtc.term(lambda u, v: anp.sum(np.arange(1.0, 4)[:, None] * v**2))
    solution = mtc.minimize(problem_of(lambda u, v: distance(u), manifold) + second, grow_rank=True)
    assert solution.converged and solution.cost == pytest.approx(LEAST + 1)
    assert [factor.shape[1] for factor in solution.point] == [4, 1]


def test_a_large_problem_needs_no_square_matrix():
    levels, widths = np.r_[0.0, 0.1, 0.2, np.linspace(2, 3, 1997)], set()

    def cost(u):
        widths.add(u.shape[1])
        return anp.sum(levels[:, None] * u**2) + 0.5 * anp.sum((u.T @ u) ** 2)

    solution = mtc.minimize(problem_of(cost, Spectrahedron(2000, 1)), grow_rank=True)
    shares = 1.3 / 3 - levels[:3]
    least = shares @ levels[:3] + 0.5 * shares @ shares
    assert solution.converged and solution.point.shape[1] == 3 and max(widths) < 12
    assert solution.cost - least - 1e-13 <= solution.gap < 1e-5


def test_the_bound_is_not_misled_by_a_guess_that_is_an_eigenvector():
    levels = np.r_[0.0, -1e-3, np.linspace(1e-3, 1, 998)]
    found = low_spectrum(lambda block: levels[:, None] * block, np.eye(1000, 1), 0.0, 1e-9)
    assert -1.1e-3 < found.bound <= -1e-3


@pytest.mark.slow
def test_trmm_reaches_the_optimum_of_full_rank():
    rng = np.random.default_rng(0)
    data = np.where(rng.random((6, 5, 4)) < 0.7, rng.normal(size=(6, 5, 4)), np.nan)
    obs = mtc.Observations.from_dense(data)
    solution = mtc.minimize(mtc.TRMM(rank=1, reg=1.0).problem(obs), grow_rank=True)
    full = mtc.complete(obs, mtc.TRMM(rank=6, reg=1.0))
    assert solution.converged and solution.cost == pytest.approx(full.objective, rel=1e-5)
    np.testing.assert_allclose(solution.tensor.to_dense(), full.tensor.to_dense(), atol=1e-2)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (problem_of(lambda x: x[0], pymanopt.manifolds.Sphere(3)), "Spectrahedron"),
        (problem_of(lambda u: anp.sum(anp.reshape(u, 9) ** 4)), "number of columns"),
        (problem_of(lambda u: anp.sum(u**4)), "rotated"),
    ],
)
def test_a_problem_whose_rank_cannot_grow_is_refused(problem, words):
    with pytest.raises(ValueError, match=words):
        mtc.minimize(problem, grow_rank=True)
