"""``grow_rank=True`` under constraints and on elliptopes, against CVXPY and known values."""

import itertools
import tracemalloc

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from pymanopt.manifolds import Elliptope

import manifold_tc as mtc
from manifold_tc.manifolds import Product, Spectrahedron, matmul
from manifold_tc.solvers import spectral_bound

PAIRS = list(itertools.combinations(range(5), 2))
SQUARES = {k * k % 61 for k in range(1, 61)}


def problem_of(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def lovasz(size, is_edge, cost_unit=1.0, constraint_unit=1.0):
    """The program whose optimum is minus a graph's Lovász number, at rank 1."""
    rows, columns = np.array([(a, b) for a in range(size) for b in range(a) if is_edge(a, b)]).T
    total = problem_of(Spectrahedron(size, 1), lambda u: -cost_unit * anp.sum(u.sum(axis=0) ** 2))
    return mtc.constrained(total, equal=lambda u: constraint_unit * (u @ u.T)[rows, columns])


def pentagon(*units):
    return lovasz(5, lambda a, b: a - b in (1, 4), *units)


def max_cut(laplacian):
    manifold = Elliptope(laplacian.shape[0], 1)
    return problem_of(manifold, lambda u: -anp.sum(u * matmul(laplacian, u)) / 4)


def random_laplacian(size, degree):
    ends = np.random.default_rng(0).integers(size, size=(2, size * degree // 2))
    edges = scipy.sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(size, size))
    return scipy.sparse.csr_array(scipy.sparse.csgraph.laplacian(edges + edges.T))


def symmetric(rng, *shape):
    matrices = rng.normal(size=(*shape, shape[-1]))
    return matrices + np.swapaxes(matrices, -1, -2)


def solved(cp, cost, conditions):
    reference = cp.Problem(cp.Minimize(cost), conditions)
    return reference.solve("SCS", eps=1e-9)


@pytest.mark.parametrize(
    ("size", "is_edge", "number"),
    [
        (5, lambda a, b: a - b in (1, 4), 5**0.5),
        (10, lambda a, b: not set(PAIRS[a]) & set(PAIRS[b]), 4.0),
        pytest.param(61, lambda a, b: a - b in SQUARES, 61**0.5, marks=pytest.mark.slow),
    ],
    ids=["pentagon", "Petersen", "Paley"],
)
def test_lovasz_numbers(size, is_edge, number):
    solution = mtc.minimize(lovasz(size, is_edge), grow_rank=True)
    assert solution.converged and solution.gap < 1e-6 and solution.violation < 1e-7
    assert -solution.cost == pytest.approx(number, abs=1e-6)
    assert solution.cost - solution.gap <= -number


@pytest.mark.parametrize("units", [(1e10, 1e-10), (1e-10, 1e10)])
def test_no_unit_needs_tuning(units):
    solution = mtc.minimize(pentagon(*units), "trust_regions", grow_rank=True)
    assert solution.converged and -solution.cost / units[0] == pytest.approx(5**0.5, abs=1e-6)


@pytest.fixture(scope="module")
def two_blocks():
    """A convex cost on a spectrahedron and an elliptope, with both kinds of constraint."""
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(1)
    target, linear = symmetric(rng, 6) / 6, symmetric(rng, 4)
    sides = symmetric(rng, 4, 6)
    bounds = np.trace(sides, axis1=1, axis2=2) / 6 + 0.05
    x, y = cp.Variable((6, 6), PSD=True), cp.Variable((4, 4), PSD=True)
    link = x[0, 1] + 0.1 * y[0, 1] == 0
    limits = cp.hstack([cp.trace(side @ x) for side in sides]) <= bounds
    cost = 10 * cp.sum_squares(x - target) + cp.trace(linear @ y)
    value = solved(cp, cost, [link, limits, cp.trace(x) == 1, cp.diag(y) == 1])
    problem = mtc.constrained(
        problem_of(
            Product([Spectrahedron(6, 1), Elliptope(4, 1)]),
            lambda u, v: 10 * anp.sum((u @ u.T - target) ** 2) + anp.sum(v * (linear @ v)),
        ),
        equal=lambda u, v: u[0] @ u[1] + 0.1 * v[0] @ v[1],
        at_most=lambda u, v: anp.sum(sides * (u @ u.T), axis=(1, 2)) - bounds,
    )
    return problem, value, (link.dual_value, limits.dual_value)


@pytest.mark.slow
def test_a_product_with_inequalities_agrees_with_cvxpy(two_blocks):
    problem, value, duals = two_blocks
    solution = mtc.minimize(problem, grow_rank=True)
    assert solution.converged and solution.gap < 1e-5
    assert solution.cost == pytest.approx(value, abs=1e-5)
    for ours, theirs in zip(solution.multipliers, duals, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.parametrize("iterations", [0, 1, 7, 30, 100])
def test_the_gap_holds_when_a_run_is_cut_short(two_blocks, iterations):
    for problem, value in [two_blocks[:2], (pentagon(), -(5**0.5))]:
        solution = mtc.minimize(problem, grow_rank=True, max_iterations=iterations)
        assert len(solution.history) <= iterations
        assert 0 <= solution.gap < np.inf and solution.cost - solution.gap <= value + 1e-7


def test_an_interrupted_run_has_a_gap_and_goes_on():
    def interrupt(record):
        if record.point.shape[1] == 2:
            raise KeyboardInterrupt

    stopped = mtc.minimize(pentagon(), grow_rank=True, callback=interrupt)
    assert stopped.status is mtc.Status.INTERRUPTED and stopped.cost - stopped.gap <= -(5**0.5)
    assert mtc.minimize(pentagon(), grow_rank=True, init=stopped).converged


def test_the_trace_may_be_stated_again():
    problem = mtc.constrained(pentagon(), equal=lambda u: anp.sum(u**2) - 1)
    solution = mtc.minimize(problem, grow_rank=True)
    assert solution.converged and -solution.cost == pytest.approx(5**0.5, abs=1e-6)


def test_a_program_without_a_cost_finds_a_feasible_matrix():
    nothing = problem_of(Spectrahedron(4, 1), lambda u: 0 * anp.sum(u**2))
    problem = mtc.constrained(nothing, equal=lambda u: u @ u.T - np.eye(4) / 4)
    solution = mtc.minimize(problem, grow_rank=True)
    assert solution.converged and solution.violation < 1e-7


@pytest.mark.parametrize(
    ("manifold", "at_most"),
    [
        (Spectrahedron(4, 1), lambda u: 0.3 - anp.sum(u**2, axis=1)),
        (Elliptope(3, 1), lambda u: (u @ u.T)[[0, 0, 1], [1, 2, 2]] + 0.6),
    ],
)
def test_an_infeasible_program_says_so(manifold, at_most):
    problem = mtc.constrained(problem_of(manifold, lambda u: u[0] @ u[1]), at_most=at_most)
    solution = mtc.minimize(problem, grow_rank=True)
    assert solution.status is mtc.Status.INFEASIBLE
    assert solution.gap is None and solution.violation > 0.04


@pytest.mark.parametrize(
    ("cost", "at_most", "words"),
    [
        (lambda u: -u[0] @ u[0], lambda u: 0.6 - anp.sum((u @ u.T) ** 2), "not linear"),
        # It is linear wherever a random matrix is likely to be.
        (lambda u: -u[0] @ u[0], lambda u: anp.maximum(u[0] @ u[0] - 0.8, 0) ** 2 - 0.01, "linear"),
        (lambda u: -anp.sum((u @ u.T) ** 2), lambda u: u[0] @ u[0] - 0.5, "not convex"),
    ],
)
def test_no_certificate_is_given_where_none_holds(cost, at_most, words):
    problem = mtc.constrained(problem_of(Spectrahedron(30, 1), cost), at_most=at_most)
    with pytest.warns(mtc.FitWarning, match=words) as caught:
        solution = mtc.minimize(problem, grow_rank=True)
    assert caught[0].message.code == "no-certificate"
    assert solution.gap is None and solution.violation < 1e-6


def test_a_constraint_that_is_no_function_of_the_matrix_is_refused():
    problem = mtc.constrained(problem_of(Elliptope(4, 1), lambda u: u[0] @ u[1]), lambda u: u[0, 0])
    with pytest.raises(ValueError, match="constraint"):
        mtc.minimize(problem, grow_rank=True)


@pytest.mark.parametrize("size", [25, pytest.param(100, marks=pytest.mark.slow)])
def test_max_cut_agrees_with_cvxpy(size):
    cp = pytest.importorskip("cvxpy")
    laplacian = random_laplacian(size, 10)
    x = cp.Variable((size, size), PSD=True)
    value = solved(cp, -cp.trace(laplacian @ x) / 4, [cp.diag(x) == 1])
    solution = mtc.minimize(max_cut(laplacian), grow_rank=True)
    assert solution.converged and solution.gap <= 1e-6 * abs(value)
    assert solution.cost == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(np.linalg.norm(solution.point, axis=1), 1)
    for iterations in (0, 5, 15):
        short = mtc.minimize(max_cut(laplacian), grow_rank=True, max_iterations=iterations)
        assert short.cost - short.gap <= value + 1e-6


@pytest.mark.slow
def test_a_large_cut_is_certified_without_a_dense_matrix():
    size = 900
    laplacian = random_laplacian(size, 6)
    tracemalloc.start()
    solution = mtc.minimize(max_cut(laplacian), grow_rank=True, tol=1e-5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.converged and peak < 8 * size**2
    gradient = -laplacian.toarray() / 4
    multipliers = np.sum(solution.point * (gradient @ solution.point), axis=1)
    exact_gap = -size * np.linalg.eigvalsh(gradient - np.diag(multipliers))[0]
    assert exact_gap <= solution.gap <= 1e-5 * abs(solution.cost)


@pytest.mark.parametrize("is_constrained", [False, True])
def test_max_rank_limits_the_rank_and_says_so(is_constrained):
    problem = pentagon() if is_constrained else max_cut(random_laplacian(40, 10))
    with pytest.warns(mtc.FitWarning, match="max_rank"):
        solution = mtc.minimize(problem, grow_rank=True, max_rank=2)
    assert not solution.converged and solution.point.shape[1] == 2 and solution.gap > 1e-3


@settings(max_examples=25, deadline=None)
@given(
    seed=st.integers(0, 1000),
    lowest=st.sampled_from([-1.0, -1e-3, -1e-7, 0.0]),
    noise=st.sampled_from([0.0, 1e-6, 1.0]),
    steps=st.sampled_from([20, 60, 2000]),
    unit=st.sampled_from([1e-200, 1.0, 1e100]),
)
def test_the_spectral_bound_holds_however_soon_it_stops(seed, lowest, noise, steps, unit):
    """The factor spans eigenvectors at 0, and one eigenvalue may hide just below them."""
    rng = np.random.default_rng(seed)
    values = unit * np.concatenate([np.zeros(3), [lowest], rng.uniform(1e-3, 10, 796)])
    factor = np.eye(800, 3) + noise * rng.normal(size=(800, 3)) / 30
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spectral_bound, "_MOST_STEPS", steps)
        found = spectral_bound.bounded_spectrum(
            lambda block: values[:, None] * block, factor, 0.0, 1e-9 * unit
        )
    assert found.bound <= unit * lowest
    if steps == 2000 and not noise:
        assert found.bound >= unit * (1.3 * lowest - 2e-9)
