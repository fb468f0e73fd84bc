"""A problem on centred data keeps its backend's members, and gives whole tensors."""

import copy

import numpy as np
import pymanopt
import pytest

import manifold_tc as mtc

DATA = 50 + np.random.default_rng(0).random((5, 4, 3))
OBS = mtc.Observations.from_dense(DATA)


def test_it_is_the_problem_of_the_data_less_their_mean():
    whole = mtc.Overlapped(reg=0.1, center=True).problem(OBS)
    plain = mtc.Overlapped(reg=0.1).problem(mtc.Observations.from_dense(DATA - DATA.mean()))
    point = whole.point_from(DATA)
    np.testing.assert_allclose(point, DATA - DATA.mean(), atol=1e-9)
    np.testing.assert_allclose(whole.tensor(point).to_dense(), DATA)
    np.testing.assert_allclose(whole.prox(point, 0.5), plain.prox(point, 0.5), atol=1e-9)
    assert copy.copy(whole).cost(point) == pytest.approx(plain.cost(point))
    assert not isinstance(whole, pymanopt.Problem) and not hasattr(whole, "manifold")


def test_a_term_and_a_callback_keep_the_offsets():
    problem = mtc.Overlapped(reg=0.1, center=True).problem(OBS)
    seen = []
    solution = mtc.minimize(
        problem + mtc.term(lambda w: 1e-3 * (w**2).sum()),
        callback=lambda record: seen.append(record.tensor),
    )
    for tensor in (solution.tensor, seen[-1]):
        np.testing.assert_allclose(tensor.to_dense(), DATA, atol=0.5)


def test_pymanopt_runs_one_on_a_manifold():
    problem = mtc.Tucker(rank=2, reg=0.01, center=True).problem(OBS)
    assert isinstance(problem, pymanopt.Problem)
    optimizer = pymanopt.optimizers.TrustRegions(verbosity=0, max_iterations=5)
    point = optimizer.run(problem, initial_point=problem.initial_point()).point
    np.testing.assert_allclose(problem.tensor(point).to_dense(), DATA, atol=1.5)


@pytest.mark.parametrize(
    ("name", "reason"),
    [("admm", "needs a convex penalty"), ("lbfgs", "needs a smooth"), ("als", "another method")],
)
def test_a_refusal_says_what_the_solver_needs(name, reason):
    mtc.CP(rank=1, reg=0.1).problem(OBS)  # "als" is known once its backend is loaded
    problem = mtc.composite((2, 2), lambda w: ((w - 1) ** 2).sum(), penalty="lsp")
    with pytest.raises(ValueError, match=f"{reason}.*'proximal_average', 'gradient_descent'"):
        mtc.minimize(problem, name)
