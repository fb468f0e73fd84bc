"""TR-MM's model of a pair of modes, for tensors whose fibres are nearly empty."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import manifold_tc as mtc
from manifold_tc.backends.trmm.system import System
from manifold_tc.tensors.dense import fold
from manifold_tc.tensors.unfoldings import Unfolding
from tests.backends.trmm.test_trmm import tiny
from tests.helpers import relative_error


@pytest.mark.parametrize(
    ("shape", "pair", "reg", "weighted"),
    [((5, 4, 3), (0, 1), 1.0, False), ((3, 2, 4, 2), (2, 0), 0.1, True), ((4, 6), (0, 1), 9, True)],
)
def test_the_optimum_and_the_gap_against_cvxpy(shape, pair, reg, weighted):
    obs, sizes = tiny(shape, weighted), [shape[mode] for mode in pair]
    matrix, weights = cp.Variable(sizes), obs.weights if weighted else 1.0
    at = tuple(obs.indices[:, mode] for mode in pair)
    loss = 0.5 * cp.sum_squares(cp.multiply(np.sqrt(weights), matrix[at] - obs.values))
    penalty = reg * cp.square(cp.normNuc(matrix)) / (2 * sum(sizes))
    optimum = cp.Problem(cp.Minimize(loss + penalty)).solve(solver="CLARABEL")

    fit = mtc.complete(obs, "trmm", rank=9, reg=reg, pair=pair)
    assert fit.objective == pytest.approx(optimum, rel=1e-6) and fit.gap < 1e-5
    np.testing.assert_allclose(fit.predict(obs.indices), matrix.value[at], atol=5e-3)
    low = mtc.complete(obs, "trmm", rank=1, reg=reg, pair=pair, max_iterations=1)
    assert low.gap >= low.objective / optimum - 1 > 0
    grown = mtc.minimize(mtc.TRMM(rank=1, reg=reg, pair=pair).problem(obs), grow_rank=True)
    assert grown.cost == pytest.approx(optimum, rel=1e-4) and grown.tensor.shape == shape


def test_derivatives():
    problem = mtc.TRMM(rank=2, reg=0.5, pair=(0, 2)).problem(tiny((6, 3, 5), True))
    assert mtc.check_gradient(problem).passed and mtc.check_hessian(problem).passed


@given(st.integers(1, 9), st.integers(-2, 4), st.integers(0, 99))
def test_the_inner_inverse_is_exact(rank, power, seed):
    problem = mtc.TRMM(rank=rank, reg=10.0**-power, pair=(0, 1)).problem(tiny((11, 9, 2), True))
    point = problem.manifold.random_point(seed=seed)
    system = System(problem.modes, problem.mus, point, problem.root_weights)
    right = np.random.default_rng(seed).normal(size=len(problem.obs))
    solution, image = np.empty((2, len(right)))
    product = problem.inverse_of(system).solve_blocks(right, solution)
    system(solution, image)
    np.testing.assert_allclose(image, right, atol=1e-5)
    assert product == pytest.approx(right @ solution)


def test_a_matrix_with_no_options_is_fitted_as_its_pair():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 30))
    noisy = truth + 0.02 * rng.normal(size=truth.shape)
    fit = mtc.complete(np.where(rng.random(truth.shape) < 0.6, noisy, np.nan), "trmm")
    assert fit.converged and fit.method.pair == (0, 1)
    assert relative_error(fit.to_dense(), truth) < 0.05


@given(st.permutations(range(4)))
def test_a_term_across_one_mode_is_constant_along_the_rest(modes):
    shape, rng, (mode, across) = (2, 3, 4, 5), np.random.default_rng(0), modes[:2]
    left, right = (rng.normal(size=(shape[k], 2)) for k in (mode, across))
    term, at = Unfolding(mode, left, right, across=across), np.argwhere(np.ones(shape))
    expected = (left @ right.T)[at[:, mode], at[:, across]]
    tensor = mtc.UnfoldingSum(shape, (term,))
    np.testing.assert_allclose(tensor.entries(at), expected)
    np.testing.assert_allclose(tensor.to_dense().ravel(), expected)
    np.testing.assert_allclose(
        fold(left @ term.every_fibre(shape).T, mode, shape).ravel(), expected
    )


@pytest.mark.slow
def test_sparse_ratings_choose_their_pair(tmp_path):
    rng, shape = np.random.default_rng(0), (60, 70, 40)  # the longest mode holds no taste
    tastes = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 40))
    truth = 300 + tastes[:, None] + 0.5 * rng.normal(size=(70, 1))
    noisy = truth + 0.2 * rng.normal(size=shape)
    obs = mtc.Observations.from_dense(noisy, rng.random(shape) < 0.015)
    fit = mtc.complete(obs, "trmm")
    assert fit.method.pair == (0, 2)
    assert np.std(fit.to_dense() - truth) < 0.4 * tastes.std()
    assert mtc.complete(obs, "trmm", rank=2, reg=1.0, max_iterations=1).method.pair is None

    fit.save(tmp_path / "model")
    loaded = mtc.load(tmp_path / "model")
    assert loaded.method == fit.method
    np.testing.assert_array_equal(loaded.to_dense(), fit.to_dense())
    again = mtc.complete(obs, fit.method, init=loaded, max_iterations=0)
    assert relative_error(again.to_dense() - 300, fit.to_dense() - 300) < 1e-2


@pytest.mark.parametrize(
    "pair", [True, 1, (0,), (1, 1), (-1, 0), (0, 3), (0.0, 1.0), "01"], ids=str
)
def test_a_pair_that_cannot_be_is_refused(pair):
    with pytest.raises(ValueError, match="pair"):
        mtc.complete(tiny((4, 3, 3)), "trmm", pair=pair)
