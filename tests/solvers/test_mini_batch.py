"""`stochastic`, "sgd" and "adam", against least squares in NumPy."""

import tracemalloc

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymanopt.manifolds import Euclidean, Sphere

import manifold_tc as mtc
from manifold_tc.manifolds import FixedRankTucker, tucker_dense
from manifold_tc.solvers.shuffling import shuffled_batches

both = pytest.mark.parametrize("solver", ["sgd", "adam"])
RNG = np.random.default_rng(0)
A = RNG.normal(size=(1003, 4))
B = A @ [1.0, -2, 3, 0.5] + RNG.normal(size=1003)


def regression(a=A, b=B, batch_size=25, constant=0.0):
    def loss(rows, x):
        assert 0 < len(rows) <= batch_size
        return constant + anp.mean((a[rows] @ x - b[rows]) ** 2)

    return mtc.stochastic(Euclidean(a.shape[1]), loss, samples=len(a), batch_size=batch_size)


def excess(x, a=A, b=B):
    return np.sum((a @ x - b) ** 2) / np.linalg.lstsq(a, b, rcond=None)[1][0] - 1


@both
@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (1e6, 1e3), (1e-8, 1), (1, 1e-4)])
def test_the_step_is_found_in_any_units(solver, inputs, outputs):
    a, b = inputs * A, outputs * B
    solution = mtc.minimize(regression(a, b), solver, max_iterations=12)
    assert excess(solution.point, a, b) < 0.01
    assert solution.cost == pytest.approx(np.mean((a @ solution.point - b) ** 2), rel=1e-12)
    assert len(solution.history) == 12


@both
@pytest.mark.parametrize("batch_size", [1, 200, 10**6])
def test_any_batch_size_and_a_large_constant(solver, batch_size):
    a, b = A[:300], B[:300]
    problem = regression(a, b, batch_size, constant=1e7)
    solution = mtc.minimize(problem, solver, callback=lambda r: excess(r.point, a, b) < 0.01)
    assert excess(solution.point, a, b) < 0.01


@both
def test_an_exact_fit_converges_by_itself(solver):
    solution = mtc.minimize(regression(b=A @ [1.0, 2, 3, 4]), solver)
    assert solution.converged
    np.testing.assert_allclose(solution.point, [1, 2, 3, 4], rtol=1e-5)


@both
def test_a_loose_tolerance_is_met_on_noisy_rows(solver):
    solution = mtc.minimize(regression(), solver, tol=1e-2)
    assert solution.converged
    assert excess(solution.point) < 0.01


def test_adam_evens_out_columns_of_unlike_sizes():
    a = A * [1, 30, 1, 1]
    adam, sgd = (mtc.minimize(regression(a), name, max_iterations=15) for name in ("adam", "sgd"))
    assert excess(adam.point, a) < 0.05 < excess(sgd.point, a)


@both
def test_a_loss_with_kinks_or_a_domain(solver):
    values = np.exp(B / 4)
    median = mtc.stochastic(Euclidean(1), lambda r, x: anp.mean(anp.abs(x - values[r])), 1003, 25)
    found = mtc.minimize(median, solver, max_iterations=10)
    assert found.cost < 1.005 * np.mean(np.abs(values - np.median(values)))
    rate = mtc.stochastic(Euclidean(1), lambda r, x: anp.mean(x * values[r] - anp.log(x)), 1003, 25)
    found = mtc.minimize(rate, solver, init=[20.0], max_iterations=10)
    assert found.point[0] == pytest.approx(1 / values.mean(), rel=0.05)


@pytest.mark.slow
@both
def test_tucker_regression(solver):
    manifold = FixedRankTucker((5, 5, 5), 2)
    rng = np.random.default_rng(1)
    truth = manifold.random_point(seed=rng)
    a = rng.normal(size=(4000, 125))
    b = a @ tucker_dense(truth[0], truth[1:]).ravel()
    b += 0.1 * b.std() * rng.normal(size=4000)

    def loss(rows, core, *factors):
        return anp.mean((a[rows] @ anp.ravel(tucker_dense(core, factors)) - b[rows]) ** 2)

    least = mtc.minimize(mtc.stochastic(manifold, loss, 4000, 4000), "lbfgs", init=truth).cost
    solution = mtc.minimize(mtc.stochastic(manifold, loss, 4000, 32), solver, max_iterations=10)
    assert solution.cost < 1.02 * least
    assert solution.tensor.shape == (5, 5, 5)


@pytest.mark.parametrize("solver", ["trust_regions", "lbfgs", "gradient_descent", "sgd", "adam"])
def test_terms_count_once_under_every_solver(solver):
    ridge = mtc.term(lambda x: anp.sum(x**2))
    problem = 0.2 * ridge + regression(batch_size=100) + 0.3 * ridge
    answer = np.linalg.solve(A.T @ A / 1003 + 0.5 * np.eye(4), A.T @ B / 1003)
    solution = mtc.minimize(problem, solver, max_iterations=30)
    x = solution.point
    np.testing.assert_allclose(x, answer, atol=0.05 if solver in ("sgd", "adam") else 1e-6)
    assert solution.cost == pytest.approx(np.mean((A @ x - B) ** 2) + 0.5 * x @ x)


def test_the_checks_pass():
    problem = mtc.stochastic(Sphere(4), lambda rows, x: anp.mean((A[rows] @ x) ** 4), 1003, 400)
    problem = problem + mtc.term(lambda x: x[0] ** 3)
    assert mtc.check_gradient(problem) and mtc.check_hessian(problem)


@both
def test_seeds_limits_callbacks_and_interrupts(solver):
    problem = regression(batch_size=100)
    first, again, other = (
        mtc.minimize(problem, solver, seed=s, max_iterations=2) for s in (1, 1, 2)
    )
    assert first.cost == again.cost != other.cost

    def interrupt(record):
        raise KeyboardInterrupt

    for options, status in [
        ({"max_iterations": 0}, "MAX_ITERATIONS"),
        ({"max_time": 0}, "MAX_TIME"),
        ({"callback": lambda record: record.iteration == 2}, "CALLBACK"),
        ({"callback": interrupt}, "INTERRUPTED"),
    ]:
        solution = mtc.minimize(problem, solver, **options)
        assert solution.status.name == status
        assert solution.cost == pytest.approx(np.mean((A @ solution.point - B) ** 2))


@both
def test_a_warm_start_is_never_made_worse(solver):
    best = np.linalg.lstsq(A, B, rcond=None)[0]
    assert excess(mtc.minimize(regression(), solver, init=best, max_iterations=2).point) < 1e-12


@pytest.mark.slow
def test_memory_follows_the_batch():
    problem = mtc.stochastic(
        Euclidean(1), lambda rows, x: anp.mean((x - rows % 7) ** 2), 2_000_000, 10_000
    )
    mtc.minimize(regression(), max_iterations=1)  # imports
    tracemalloc.start()
    solution = mtc.minimize(problem, max_iterations=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6e6  # a list of the rows alone takes 16e6
    assert solution.point[0] == pytest.approx(3, abs=0.05)


@given(samples=st.integers(1, 200_000), count=st.integers(1, 50))
def test_an_epoch_has_each_row_once(samples, count):
    count = min(count, samples)
    batches = list(shuffled_batches(samples, count, np.random.default_rng(0)))
    assert len(batches) == count
    assert np.ptp([len(batch) for batch in batches]) <= 1
    np.testing.assert_array_equal(np.sort(np.concatenate(batches)), np.arange(samples))


def test_batches_of_sorted_rows_are_well_mixed():
    batches = shuffled_batches(100_000, 1000, np.random.default_rng(0))
    means = [batch.mean() / 100_000 for batch in batches]
    assert np.std(means) == pytest.approx((1 / 12 / 100) ** 0.5, rel=0.15)


@both
def test_a_problem_without_rows_is_refused_with_the_remedy(solver):
    problem = pymanopt.Problem(Sphere(2), pymanopt.function.autograd(Sphere(2))(lambda x: x[0]))
    with pytest.raises(ValueError, match=r"mtc\.stochastic"):
        mtc.minimize(problem, solver)


@pytest.mark.parametrize(
    "bad", [{"samples": 0}, {"samples": A}, {"batch_size": 1.5}, {"autodiff": "tf"}, {"loss": 3}]
)
def test_bad_arguments_are_named(bad):
    arguments = {"loss": lambda rows, x: x[0], "samples": 5} | bad
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        mtc.stochastic(Sphere(2), **arguments)


def test_a_loss_of_each_row_and_a_row_of_nan_are_explained():
    with pytest.raises(ValueError, match="one real number"):
        mtc.minimize(mtc.stochastic(Euclidean(4), lambda rows, x: A[rows] @ x, 1003))
    with pytest.raises(ValueError, match="NaN or infinity in the rows"):
        mtc.minimize(regression(b=np.r_[B[:-1], np.nan]))


@pytest.mark.autodiff
@pytest.mark.parametrize(("autodiff", "module"), [("jax", "jax.numpy"), ("pytorch", "torch")])
def test_every_library_gives_the_same_run(autodiff, module):
    library = pytest.importorskip(module)

    def loss(rows, x):
        return ((library.asarray(A[rows]) @ x - library.asarray(B[rows])) ** 2).mean()

    problem = mtc.stochastic(Euclidean(4), loss, 1003, 100, autodiff=autodiff)
    expected = mtc.minimize(regression(batch_size=100), max_iterations=2).point
    np.testing.assert_allclose(mtc.minimize(problem, max_iterations=2).point, expected, rtol=1e-7)
    assert mtc.check_hessian(problem)


@pytest.mark.parametrize(("samples", "count"), [(100_003, 11), (70_001, 40), (40_000, 2)])
def test_large_batches_take_every_row_once_from_all_over_the_data(samples, count):
    batches = list(shuffled_batches(samples, count, np.random.default_rng(0)))
    np.testing.assert_array_equal(np.sort(np.concatenate(batches)), np.arange(samples))
    assert np.ptp([len(batch) for batch in batches]) <= 1
    assert all(abs(batch.mean() / samples - 0.5) < 0.08 for batch in batches)
