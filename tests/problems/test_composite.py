import functools

import autograd.numpy as anp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import manifold_tc as mtc
from benchmarks.convex_reference import composite_optimum, nuclear, overlapped_norm, unfolded
from manifold_tc.terms.constraints import affine_set
from tests.helpers import hide, random_tucker, relative_error, sample

SHAPE, SIZE = (3, 3, 2), 18
CONVEX = ("admm", "douglas_rachford")
SOLVERS = (*CONVEX, "proximal_average")
TRUTH = random_tucker(SHAPE, (2, 2, 2))
structures = pytest.mark.parametrize("structure", ["overlapped", "latent"])


def distance(W):
    return 0.5 * anp.sum((W - TRUTH) ** 2)


@functools.cache
def learning_case(kind):
    """A cost of the flat tensor for autograd and for CVXPY, and a constraint."""
    cp, rng = pytest.importorskip("cvxpy"), np.random.default_rng(0)
    X = rng.normal(size=(50, SIZE))
    y = X @ TRUTH.ravel() + rng.normal(size=50)
    if kind == "logistic":
        X = -np.sign(y)[:, None] * X
        return (
            lambda w: anp.sum(anp.logaddexp(0, X @ w)),
            lambda w: cp.sum(cp.logistic(X @ w)),
            None,
        )
    A = rng.normal(size=(4, SIZE))
    A = np.vstack([A, A[0] - A[1]])
    constraint = (A, A @ rng.normal(size=SIZE)) if kind == "constrained" else None
    return lambda w: anp.sum((X @ w - y) ** 2), lambda w: cp.sum_squares(X @ w - y), constraint


@structures
@pytest.mark.parametrize("kind", ["regression", "logistic", "constrained"])
def test_both_convex_solvers_agree_with_cvxpy(kind, structure):
    ours, theirs, constraint = learning_case(kind)
    reg, weights = 1.0 if kind == "logistic" else 8.0, (1, 0.8, 1.2)
    best, optimum = composite_optimum(SHAPE, theirs, reg, structure, weights, constraint)
    problem = mtc.composite(
        SHAPE, lambda W: ours(anp.ravel(W)), "nuclear", reg, structure, weights, constraint
    )
    for solver in CONVEX:
        solution = mtc.minimize(problem, solver)
        found = solution.tensor.to_dense().ravel()
        assert solution.converged and solution.gap is None
        assert solution.cost == problem.cost(solution.point) == pytest.approx(best, rel=1e-5)
        assert relative_error(found, optimum) < 1e-4
        if constraint:
            np.testing.assert_allclose(constraint[0] @ found, constraint[1], atol=1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("unit", "factor", "offset"), [(1e-6, 1e9, 0), (1e6, 1e-9, -1e8)])
def test_a_poisson_cost_in_any_units_and_with_any_offset(solver, unit, factor, offset):
    counts = np.random.default_rng(0).poisson(5 * np.exp(TRUTH / 2))

    def solve(solver, unit, factor, offset):
        def cost(W):
            return factor * (anp.sum(anp.exp(W / unit) - counts * W / unit) + offset)

        return mtc.minimize(mtc.composite(SHAPE, cost, reg=factor / unit), solver)

    plain, scaled = solve("admm", 1, 1, 0), solve(solver, unit, factor, offset)
    assert scaled.converged and relative_error(scaled.point / unit, plain.point) < 1e-4


@pytest.mark.parametrize("unit", [1.0, 1e-9])
@pytest.mark.slow
def test_a_cost_that_is_finite_only_for_positive_entries(unit):
    counts = 1.0 + np.random.default_rng(0).poisson(3, SHAPE)

    def cost(W):
        return anp.sum(W / unit - counts * anp.log(W / unit))

    problem = mtc.composite(SHAPE, cost, reg=1e-6 / unit)
    solution = mtc.minimize(problem)
    assert solution.converged and relative_error(solution.point / unit, counts) < 1e-4


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_extremes_of_reg(solver):
    free = mtc.minimize(mtc.composite(SHAPE, distance, reg=0), solver)
    assert free.converged and relative_error(free.point, TRUTH) < 1e-8
    zero = mtc.minimize(mtc.composite(SHAPE, distance, reg=100), solver, init=TRUTH)
    assert zero.converged and not zero.point.any()
    for reg in (0, 1):
        ridge = mtc.composite(SHAPE, lambda W: anp.sum(W**2), reg=reg)
        solution = mtc.minimize(ridge, solver, init=TRUTH)
        assert solution.converged and solution.cost < 1e-20


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("cost", [lambda W: anp.sum(W * TRUTH), lambda W: -distance(W)])
def test_an_unbounded_problem_never_converges(solver, cost):
    problem = mtc.composite(SHAPE, cost, reg=0.01)
    assert not mtc.minimize(problem, solver, max_iterations=20).converged


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", [sparse.csr_array.toarray, sparse.coo_matrix, aslinearoperator])
def test_a_constant_cost_under_sampling_is_exact_completion(form):
    obs = sample(TRUTH, 0.7)
    A = sparse.csr_array(np.eye(SIZE)[np.ravel_multi_index(obs.indices.T, SHAPE)])
    solution = mtc.minimize(mtc.composite(SHAPE, lambda W: 2, constraint=(form(A), obs.values)))
    expected = mtc.complete(obs, "overlapped", reg=0, tol=1e-7).objective
    assert solution.converged and solution.cost - 2 == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
def test_large_constraints_with_redundant_rows_in_mixed_units(form):
    rng, shape = np.random.default_rng(0), (20, 20, 10)
    sums = sparse.csr_array(sparse.kron(sparse.identity(1000), np.ones((1, 4))))
    A = sparse.diags(10.0 ** rng.integers(-6, 6, 1010)) @ sparse.vstack([sums, sums[:10]])
    inside, point = rng.normal(size=(2, *shape))
    b = A @ inside.ravel()
    expected = np.repeat((inside - point).reshape(-1, 4).mean(axis=1), 4)
    assert (
        relative_error(affine_set((form(A), b), shape).correction(point).ravel(), expected) < 1e-9
    )
    b[-1] *= 1.01
    with pytest.raises(ValueError, match="inconsistent"):
        affine_set((form(A), b), shape)


@pytest.mark.parametrize("penalty", ["lsp", "mcp", mtc.TNN(2)], ids=str)
def test_a_nonconvex_penalty_recovers_the_rank_and_has_its_own_solver(penalty):
    truth = random_tucker((8, 8, 7), (2, 2, 2))
    data = hide(truth, 0.7, noise=0.01)
    known, values = ~np.isnan(data), np.nan_to_num(data)
    problem = mtc.composite(truth.shape, lambda W: anp.sum(known * (W - values) ** 2), penalty, 0.1)
    solution = mtc.minimize(problem)
    assert solution.converged and solution.tensor.rank == (2, 2, 2)
    assert relative_error(solution.point, truth) < 0.05
    spectra = (np.linalg.svd(unfolded(solution.point, k), compute_uv=False) for k in range(3))
    penalties = 0.1 * sum(problem.penalty.value(values).sum() for values in spectra)
    assert solution.cost == pytest.approx(problem.smooth_cost(solution.point) + penalties)
    with pytest.raises(ValueError, match="'proximal_average'"):
        mtc.minimize(problem, "admm")


@structures
def test_the_derivatives_pass_their_checks(structure):
    problem = mtc.composite(SHAPE, lambda W: anp.sum(anp.exp(W * TRUTH)), structure=structure)
    assert mtc.check_gradient(problem).passed and mtc.check_hessian(problem).passed


@pytest.mark.filterwarnings("ignore:The model rests")
@pytest.mark.parametrize("reg", [0, 0.3])
@pytest.mark.parametrize("kind", [mtc.AsMatrix, mtc.Overlapped, mtc.Latent])
def test_every_solver_reaches_the_objective_of_complete(kind, reg):
    obs, method = sample(TRUTH, 0.8, noise=0.3), kind(reg=reg)
    best = mtc.complete(obs, method, tol=1e-9).objective
    for solver in SOLVERS:
        solution = mtc.minimize(method.problem(obs), solver)
        assert solution.converged and solution.cost / best - 1 <= solution.gap <= 1e-5


@pytest.mark.parametrize("reg", [0, 0.3])
def test_a_term_turns_completion_into_a_composite_problem(reg):
    cp, obs = pytest.importorskip("cvxpy"), sample(TRUTH, 0.7)
    A = np.eye(SIZE)[np.ravel_multi_index(obs.indices.T, SHAPE)]
    best, _ = composite_optimum(
        SHAPE,
        lambda w: 0.5 * cp.sum_squares(A @ w - obs.values) + 0.2 * cp.sum_squares(w - 1),
        reg or 1,
        constraint=None if reg else (A, obs.values),
    )
    half = mtc.term(lambda W: 0.1 * anp.sum((W - 1) ** 2))
    solution = mtc.minimize(half + mtc.Overlapped(reg).problem(obs) + half, "douglas_rachford")
    assert solution.converged and solution.cost == pytest.approx(best, rel=1e-5)


def test_a_step_is_the_prox_of_the_whole_penalty():
    cp, problem = pytest.importorskip("cvxpy"), mtc.composite(SHAPE, distance, reg=0.6)
    _, prox = composite_optimum(SHAPE, lambda w: 0.5 * cp.sum_squares(w - TRUTH.ravel()), 0.3)
    assert relative_error(problem.step(0 * TRUTH, 2 * TRUTH, 0.5).ravel(), prox) < 1e-3


@pytest.mark.parametrize("size", [0.5, 1e-4])
def test_a_step_from_a_point_of_low_rank_lowers_the_cost(size):
    truth = random_tucker((6, 5, 4), (1, 1, 1))
    problem = mtc.Overlapped(reg=1.5).problem(sample(truth, 0.8, noise=0.3))
    point = problem.point_from(0.9 * mtc.minimize(problem).point)
    assert nuclear(unfolded(point, 0)) > 0
    assert problem.cost(problem.step(point, -problem.gradient(point), size)) < problem.cost(point)


def test_steps_and_starts_keep_the_constraint():
    obs = sample(TRUTH, 0.7)
    problem = mtc.Overlapped(reg=0).problem(obs)
    start = problem.point_from(np.ones(SHAPE))
    moved = problem.step(start, TRUTH, 0.1)
    np.testing.assert_allclose(moved[tuple(obs.indices.T)], obs.values, atol=1e-12)
    assert problem.cost(start) == pytest.approx(overlapped_norm(start, (1, 1, 1)))
    assert problem.smooth_cost(start) < 1e-25


ONES = np.ones((2, SIZE))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"shape": (3, 0)}, ValueError, "positive integers"),
        ({"shape": (4, 4)}, ValueError, "fails on an array of shape"),
        ({"shape": (10**4,) * 3}, MemoryError, "FixedRankTucker"),
        ({"smooth": lambda W: W**2}, ValueError, "one real number"),
        ({"smooth": lambda W: np.nan * anp.sum(W)}, ValueError, "not finite"),
        ({"smooth": lambda W: float(anp.sum(W))}, TypeError, "autograd.numpy"),
        ({"smooth": lambda W: anp.sum(W > 0.5)}, TypeError, "no derivative"),
        ({"reg": -1}, ValueError, "non-negative"),
        ({"penalty": "l0"}, ValueError, "'nuclear'"),
        ({"structure": "tucker"}, ValueError, "'latent'"),
        ({"structure": "latent", "weights": (1, 0, 1)}, ValueError, "must be positive"),
        ({"constraint": ONES}, ValueError, "a pair"),
        ({"constraint": (ONES.T, [1, 1])}, ValueError, "18 columns"),
        ({"constraint": (ONES, [1])}, ValueError, "one value for each row"),
        ({"constraint": (ONES, [1, np.nan])}, ValueError, "finite"),
        ({"constraint": (ONES, [1e-9, 2e-9])}, ValueError, "inconsistent"),
        ({"constraint": (LinearOperator((2, SIZE), ONES.dot), [1, 2])}, ValueError, "inconsistent"),
    ],
)
def test_bad_input_is_refused_at_once(options, error, message):
    with pytest.raises(error, match=message):
        mtc.composite(**{"shape": SHAPE, "smooth": distance, **options})


@pytest.mark.parametrize("solver", CONVEX)
def test_a_minimum_on_the_edge_of_the_domain_stalls_and_one_just_inside_is_found(solver):
    def poisson(least):
        counts = np.r_[least, np.arange(5.0, 22)].reshape(SHAPE)
        return mtc.composite(SHAPE, lambda W: anp.sum(W - counts * anp.log(W)), reg=0.1)

    assert mtc.minimize(poisson(0.0), solver, max_iterations=300).status is mtc.Status.STALLED
    assert mtc.minimize(poisson(0.01), solver).converged


def test_gaps_behind_a_where_are_refused_with_the_remedy():
    data = np.where(TRUTH.max() > TRUTH, TRUTH, np.nan)
    with pytest.raises(ValueError, match="multiply by a mask"):
        mtc.composite(SHAPE, lambda W: anp.sum(anp.where(np.isnan(data), 0, (W - data) ** 2)))
