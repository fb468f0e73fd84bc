"""``grow_rank=True`` on Tucker tensors and trains, against known ranks and optima."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest

import manifold_tc as mtc
from benchmarks.train_equations import heisenberg, poisson
from manifold_tc.manifolds import (
    FixedRankTT,
    FixedRankTucker,
    tt_inner,
    tt_quadratic,
    tucker_entries,
)
from manifold_tc.problems.riemannian import as_problem
from manifold_tc.solvers.normal_directions import NormalPart
from tests.helpers import relative_error

SHAPE = (14, 12, 10)
FORMS = [(FixedRankTucker, (4, 3, 2)), (FixedRankTT, (3, 2))]


def truth(kind, rank, shape=SHAPE, dtype=float):
    """A dense tensor of this rank, with entries near 1 and no weak component."""
    rng = np.random.default_rng(0)
    manifold = kind(shape, rank, dtype)
    points = (manifold.random_point(rng) for _ in range(10_000))
    tensor = manifold.tensor(next(p for p in points if manifold._has_full_rank(p, 0.35))).to_dense()
    return tensor / tensor.std()


def problem_of(manifold, cost, **options):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost), **options)


def distance_to(target, manifold, unit=1.0, constant=0.0):
    return problem_of(
        manifold, lambda *a: unit * anp.sum(anp.abs(manifold._dense(a) - target) ** 2) + constant
    )


@pytest.mark.parametrize(("kind", "rank"), FORMS)
@pytest.mark.parametrize("noise", [0.0, 0.05])
@pytest.mark.parametrize(
    ("size", "unit", "constant"),
    [(1, 1, 0), pytest.param(1e8, 1e-22, -0.1, marks=pytest.mark.slow)],
)
def test_the_rank_is_found_in_any_units(kind, rank, noise, size, unit, constant):
    target = size * truth(kind, rank)
    noisy = target + size * noise * np.random.default_rng(1).normal(size=SHAPE)
    found = mtc.minimize(distance_to(noisy, kind(SHAPE, 1), unit, constant), grow_rank=True)
    assert found.converged and found.tensor.rank == rank
    assert relative_error(found.tensor.to_dense(), target) < noise + 1e-6


@pytest.mark.parametrize(("kind", "rank"), FORMS)
def test_complex_tensors_grow(kind, rank):
    target = truth(kind, rank, dtype=complex)
    found = mtc.minimize(distance_to(target, kind(SHAPE, 1, complex)), grow_rank=True)
    assert found.tensor.rank == rank and relative_error(found.tensor.to_dense(), target) < 1e-6


@pytest.mark.parametrize("kind", [FixedRankTucker, FixedRankTT])
def test_for_a_matrix_the_direction_is_the_next_singular_pair(kind):
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.normal(size=(n, 6)))[0] for n in (20, 15))
    values = np.array([9.0, 8.0, 4.0, 1.0, 0.5, 0.2])
    manifold = kind((20, 15), 2)
    point = manifold._nearest_point(mtc.CPTensor([u[:, :2] * values[:2], v[:, :2]]))
    problem = as_problem(distance_to(u * values @ v.T, manifold))
    step = NormalPart(problem, point, [1] * len(manifold.rank), rng).best_step
    assert step.gain == pytest.approx(values[2] ** 2, rel=0.05)


@pytest.mark.parametrize("kind", [FixedRankTucker, FixedRankTT])
def test_a_component_that_is_new_in_every_mode_is_found(kind):
    target = np.zeros((4, 4, 4))
    target[0, 0, 0], target[1, 1, 1] = 2.0, 1.0
    start = mtc.CPTensor([np.eye(4, 1)] * 3)
    found = mtc.minimize(distance_to(target, kind(target.shape, 1)), grow_rank=True, init=start)
    assert found.cost < 1e-12 and set(found.tensor.rank) == {2}


@pytest.mark.slow
def test_outliers_get_no_component_under_a_robust_cost():
    rng = np.random.default_rng(2)
    target = truth(FixedRankTucker, (4, 3, 2), (20, 18, 16))
    indices = np.argwhere(rng.random(target.shape) < 0.5)
    values = target[tuple(indices.T)] + 0.01 * rng.normal(size=len(indices))
    values += (rng.random(len(values)) < 0.05) * 10 * rng.normal(size=len(values))

    def cost(*arrays):
        residuals = tucker_entries(arrays[0], arrays[1:], indices) - values
        return anp.sum(anp.sqrt(residuals**2 + 0.01))

    found = mtc.minimize(problem_of(FixedRankTucker(target.shape, 1), cost), grow_rank=True)
    assert found.converged and found.tensor.rank == (4, 3, 2)
    assert relative_error(found.tensor.to_dense(), target) < 0.03


@pytest.mark.slow
def test_many_equal_components_in_few_samples_are_not_taken_for_noise():
    rng = np.random.default_rng(3)
    target = truth(FixedRankTucker, (7, 7, 7), (30, 25, 20))
    indices = np.argwhere(rng.random(target.shape) < 0.25)
    values = target[tuple(indices.T)] + 0.05 * rng.normal(size=len(indices))
    problem = problem_of(
        FixedRankTucker(target.shape, 1),
        lambda *a: anp.sum((tucker_entries(a[0], a[1:], indices) - values) ** 2),
    )
    assert mtc.minimize(problem, grow_rank=True).tensor.rank == (7, 7, 7)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "form"), [(mtc.Tucker, FORMS[0]), (mtc.TT, FORMS[1])])
def test_a_backend_problem_grows_with_and_without_a_term(method, form):
    target = truth(*form)
    holed = np.where(np.random.default_rng(1).random(SHAPE) < 0.7, target, np.nan)
    problem = method(rank=1, reg=0).problem(mtc.Observations.from_dense(holed))
    dense = problem.manifold._dense
    pull = mtc.term(lambda *arrays: anp.sum((dense(arrays)[0] - target[0]) ** 2))
    for each in (problem, problem + pull):
        found = mtc.minimize(each, grow_rank=True)
        assert found.converged and found.tensor.rank == form[1]
        assert relative_error(found.tensor.to_dense(), target) < 1e-5


@pytest.mark.slow
def test_a_dense_gradient_by_hand_is_enough():
    target, manifold = truth(*FORMS[0]), FixedRankTucker(SHAPE, 1)
    by_hand = pymanopt.function.numpy(manifold)
    cost = by_hand(lambda *a: np.sum((manifold._dense(a) - target) ** 2))
    gradient = by_hand(lambda *a: 2 * (manifold._dense(a) - target))
    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    assert mtc.minimize(problem, "lbfgs", grow_rank=True).tensor.rank == (4, 3, 2)


@pytest.mark.slow
def test_limits_hold_and_a_run_goes_on_from_its_result():
    problem = distance_to(truth(*FORMS[0]), FixedRankTucker(SHAPE, 1))
    capped = mtc.minimize(problem, grow_rank=True, max_rank=(2, 9, 1))
    assert capped.converged and capped.tensor.rank == (2, 2, 1)
    stopped = mtc.minimize(problem, grow_rank=True, max_iterations=4)
    assert stopped.status is mtc.Status.MAX_ITERATIONS and len(stopped.history) == 4
    assert stopped.cost == pytest.approx(problem.cost(stopped.point))
    cancelled = mtc.minimize(problem, grow_rank=True, callback=lambda r: max(r.tensor.rank) > 1)
    assert cancelled.status is mtc.Status.CALLBACK
    kept = mtc.minimize(problem, grow_rank=True, init=capped, max_iterations=0)
    assert kept.cost == pytest.approx(capped.cost)
    assert mtc.minimize(problem, grow_rank=True, init=capped).tensor.rank == (4, 3, 2)


@pytest.mark.parametrize(("kind", "rank"), FORMS)
def test_too_high_a_rank_is_trimmed(kind, rank):
    found = mtc.minimize(distance_to(truth(kind, rank), kind(SHAPE, 6)), grow_rank=True)
    assert found.converged and found.tensor.rank == rank


def test_misuse_is_refused():
    manifold = FixedRankTucker(SHAPE, 2)
    one_rank = problem_of(manifold, lambda core, a, b, c: anp.sum((core - np.ones((2, 2, 2))) ** 2))
    with pytest.raises(ValueError, match="arrays of any rank"):
        mtc.minimize(one_rank, grow_rank=True)
    with pytest.raises(ValueError, match="max_rank has 2 values"):
        mtc.minimize(one_rank, grow_rank=True, max_rank=(2, 2))
    with pytest.raises(ValueError, match="max_rank limits grow_rank"):
        mtc.minimize(one_rank, max_rank=2)


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "grow_rank"), [(1, True), (8, False)])
def test_a_spin_chain_stops_at_its_ground_state(rank, grow_rank):
    h = heisenberg(6)
    problem = problem_of(FixedRankTT(h.shape, rank), lambda *x: tt_quadratic(x, h) / tt_inner(x, x))
    found = mtc.minimize(problem, grow_rank=grow_rank)
    assert found.converged
    assert found.cost == pytest.approx(np.linalg.eigvalsh(h.to_dense())[0], abs=1e-7)


def test_poisson_reaches_its_exact_energy():
    h, ones, exact = poisson(8, 3)
    assert exact == pytest.approx(-np.linalg.solve(h.to_dense(), np.ones(8**3)).sum() / 2)
    manifold = FixedRankTT(h.shape, 1)
    problem = problem_of(manifold, lambda *x: tt_quadratic(x, h) / 2 - tt_inner(x, ones))
    found = mtc.minimize(problem, grow_rank=True)
    assert found.converged and found.cost == pytest.approx(exact, rel=1e-7)
