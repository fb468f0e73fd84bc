"""`composite` within a convex set and with an ℓ1 term, against CVXPY."""

import functools

import autograd.numpy as anp
import cvxpy as cp
import numpy as np
import pytest

import manifold_tc as mtc
from tests.helpers import even_tucker, relative_error

SHAPE = (4, 3, 3)
SOLVERS = ("admm", "douglas_rachford", "proximal_average")


@functools.cache
def data():
    """A noisy target with gaps, and a linear map with a non-negative solution."""
    rng = np.random.default_rng(0)
    target = even_tucker(SHAPE, (2, 2, 2)) + 0.3 * rng.normal(size=SHAPE)
    matrix = rng.normal(size=(4, target.size))
    gappy = np.where(rng.random(SHAPE) < 0.8, target, np.nan)
    return target, gappy, (matrix, matrix @ rng.random(target.size))


def onto_simplices(tensor):
    """Each fibre along the last mode, onto the probability simplex."""
    falling = -np.sort(-tensor, axis=-1)
    levels = (falling.cumsum(axis=-1) - 1) / np.arange(1, tensor.shape[-1] + 1)
    return np.maximum(tensor - levels.max(axis=-1, keepdims=True), 0)


def nuclear_norm(vector, mode):
    cells = np.moveaxis(np.arange(np.prod(SHAPE)).reshape(SHAPE), mode, 0)
    return cp.normNuc(cp.reshape(vector[cells.ravel()], (SHAPE[mode], -1), order="C"))


#: The options of each case. "l1" and "constraint" are filled in from `data`.
CASES = {
    "bounds": {"within": (0, 0.8)},
    "simplex": {"within": onto_simplices},
    "l1": {"l1": True, "smooth": False, "reg": 0.9},
    "l1, bounds and a smooth term": {"l1": True, "within": (None, 0.5)},
    "bounds and equations": {"within": (0, None), "constraint": True},
    "bounds alone": {"within": (0, None), "reg": 0.0},
    "latent bounds": {"within": (0, None), "structure": "latent"},
    "latent l1": {"l1": True, "smooth": False, "structure": "latent", "reg": 2.5},
}


def build(case, unit=1.0):
    target, gappy, equations = data()
    options = {"reg": 0.3, **CASES[case]}
    smooth = options.pop("smooth", True)
    if "l1" in options:
        options["l1"] = unit * gappy
    if "constraint" in options:
        options["constraint"] = equations[0], unit * equations[1]
    if isinstance(options.get("within"), tuple):
        options["within"] = tuple(end and unit * end for end in options["within"])
    cost = (lambda w: 0.5 * anp.sum((w - unit * target) ** 2) / unit) if smooth else None
    return mtc.composite(SHAPE, cost, **options)


@functools.cache
def optimum(case):
    target, gappy, (matrix, values) = data()
    options = {"reg": 0.3, **CASES[case]}
    latent = options.get("structure") == "latent"
    parts = [cp.Variable(target.size) for _ in range(3 if latent else 1)]
    w, seen = sum(parts), np.flatnonzero(~np.isnan(gappy))
    cost = options["reg"] * sum(nuclear_norm(parts[k * latent], k) for k in range(3))
    cost += 0.5 * cp.sum_squares(w - target.ravel()) if options.get("smooth", True) else 0
    cost += cp.norm1(w[seen] - target.ravel()[seen]) if "l1" in options else 0
    constraints = [matrix @ w == values] if "constraint" in options else []
    if callable(within := options.get("within", (None, None))):
        constraints += [w >= 0, cp.sum(cp.reshape(w, (-1, SHAPE[-1]), order="C"), axis=1) == 1]
    else:
        constraints += [] if within[0] is None else [w >= within[0]]
        constraints += [] if within[1] is None else [w <= within[1]]
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("case", CASES)
def test_each_solver_agrees_with_cvxpy(case, solver):
    problem = build(case)
    solution = mtc.minimize(problem, solver)
    assert solution.converged
    assert solution.cost == pytest.approx(optimum(case), rel=1e-4)
    assert solution.cost == pytest.approx(problem.cost(solution.point))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("case", ["bounds", "l1", "bounds and equations"])
def test_the_units_do_not_matter(case, unit):
    solution = mtc.minimize(build(case, unit))
    assert solution.converged
    assert solution.cost / unit == pytest.approx(optimum(case), rel=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_run_that_is_cut_short_is_within_its_bounds(solver):
    point = mtc.minimize(build("bounds"), solver, max_iterations=3).point
    assert point.min() >= 0 and point.max() <= 0.8


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("reg", [0.0, 0.3])
def test_a_solution_at_zero_converges(solver, reg):
    problem = mtc.composite(SHAPE, lambda w: anp.sum((w + 1) ** 2), reg=reg, within=(0, None))
    solution = mtc.minimize(problem, solver)
    assert solution.converged and np.abs(solution.point).max() < 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_linear_cost_ends_in_a_corner(solver):
    signs = np.sign(data()[0])
    problem = mtc.composite(SHAPE, lambda w: anp.sum(signs * w), reg=0, within=(-2, 2))
    solution = mtc.minimize(problem, solver)
    assert solution.converged
    np.testing.assert_allclose(solution.point, -2 * signs, atol=1e-4)


def test_a_step_is_the_prox_of_all_the_terms():
    problem, target = build("l1, bounds and a smooth term"), data()[0]
    start = problem.initial_point()
    moved = problem.step(start, target - start, 1.0)  # the smooth term is the prox's own
    assert moved.max() <= 0.5
    assert problem.cost(moved) == pytest.approx(optimum("l1, bounds and a smooth term"), rel=1e-3)


def test_an_added_term_keeps_the_bounds():
    solution = mtc.minimize(build("bounds") + mtc.term(lambda w: -10 * anp.sum(w)))
    np.testing.assert_allclose(solution.point, 0.8, atol=1e-5)


@pytest.mark.parametrize("penalty", ["nuclear", "mcp"])
def test_robust_pca_removes_gross_errors(penalty):
    rng = np.random.default_rng(0)
    truth = even_tucker((15, 15, 15), (2, 2, 2))
    spoilt = truth + np.where(rng.random(truth.shape) < 0.05, 10.0, 0.0)
    solution = mtc.minimize(mtc.composite(truth.shape, None, penalty, reg=4.0, l1=spoilt))
    assert relative_error(solution.point, truth) < 0.02


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"within": (1, 0)}, "No value lies within"),
        ({"within": (np.nan, None)}, "lower bound holds NaN"),
        ({"within": (None, np.ones(5))}, "does not broadcast"),
        ({"within": (1j, None)}, "complex"),
        ({"within": 0}, "must be bounds"),
        ({"within": lambda w: w / 2}, "no projection"),
        ({"within": np.ravel}, "must return a tensor of the shape"),
        ({"within": (0, 1), "constraint": (np.ones((1, 36)), [40.0])}, "No tensor satisfies both"),
        ({"l1": np.ones((4, 3))}, "l1 must hold data of the shape"),
    ],
)
def test_a_bad_option_is_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mtc.composite(SHAPE, None, **options)
