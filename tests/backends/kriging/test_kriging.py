from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

import manifold_tc as mtc
from manifold_tc.backends.kriging.covariance import transform
from manifold_tc.data.ordering import find_ordered
from tests.helpers import hide, random_cp, relative_error, sample


def exponential(size, length):
    return np.exp(-np.abs(np.subtract.outer(np.arange(size), np.arange(size))) / length)


def draw(matrices, seed=0):
    white = np.random.default_rng(seed).normal(size=[len(matrix) for matrix in matrices])
    return transform(white, [np.linalg.cholesky(matrix) for matrix in matrices])


@pytest.mark.filterwarnings("ignore:No observation")
@given(st.lists(st.integers(1, 5), min_size=2, max_size=4), st.integers(0, 99))
def test_the_fit_is_the_gaussian_conditional_mean(shape, seed):
    rng = np.random.default_rng(seed)
    matrices = [np.atleast_2d(np.cov(rng.normal(size=(size, 4)))) for size in shape]
    known = rng.random(shape) < 0.6
    known.flat[0] = True
    values, weights = rng.normal(size=shape), rng.uniform(0.5, 2, shape)
    obs = mtc.Observations.from_dense(values, known, weights=weights)
    fit = mtc.complete(obs, "kriging", covariance=matrices, reg=0.3, tol=1e-10)
    full, seen = reduce(np.kron, matrices), known.ravel()
    dual = np.linalg.solve(full[seen][:, seen] + np.diag(0.3 / weights[known]), values[known])
    np.testing.assert_allclose(fit.to_dense().ravel(), full[:, seen] @ dual, atol=1e-7)
    assert fit.objective == pytest.approx(0.15 * dual @ values[known])


def test_the_gradient_matches_differences_and_the_gap_bounds_the_excess():
    obs = sample(random_cp((7, 6, 5), 2), 0.6, noise=0.1)
    method = mtc.Kriging(0.1, covariance=[exponential(size, 2) for size in obs.shape])
    problem = method.problem(obs)
    point, step = np.random.default_rng(0).normal(size=(2, *obs.shape))
    slope = (problem.cost(point + 1e-5 * step) - problem.cost(point - 1e-5 * step)) / 2e-5
    assert np.vdot(problem.gradient(point), step) == pytest.approx(slope, rel=1e-6)
    early, late = (mtc.complete(obs, method, tol=tol) for tol in (1e-2, 1e-9))
    assert 0 < early.objective / late.objective - 1 <= early.gap


def test_a_missing_basis_is_the_cosine_transform():
    array = np.random.default_rng(0).normal(size=(4, 5, 3))
    spectrum = transform(array, [None] * 3)
    np.testing.assert_allclose(spectrum, fft.dctn(array, norm="ortho"))
    np.testing.assert_allclose(transform(spectrum, [None] * 3, inverse=True), array)


@pytest.mark.filterwarnings("ignore:No observation")
@pytest.mark.parametrize("shape", [(30, 25, 4), (700, 3, 2)])
def test_a_learnt_covariance_is_nearly_as_good_as_the_true_one(shape):
    mixing = np.random.default_rng(1).normal(size=(shape[2], 2))
    matrices = [exponential(shape[0], 8), exponential(shape[1], 3)]
    matrices.append(mixing @ mixing.T + 0.1 * np.eye(shape[2]))
    truth = draw(matrices)
    data = hide(truth, 0.5, noise=0.2)
    oracle = mtc.complete(data, "kriging", covariance=matrices, reg=0.04)
    learnt = mtc.complete(data, "kriging")
    assert relative_error(learnt.to_dense(), truth) < 1.2 * relative_error(oracle.to_dense(), truth)
    assert learnt.method.covariance.variances().mean() == pytest.approx(1, rel=1e-4)


def test_ordered_modes_are_told_from_shuffled_ones():
    truth = draw([exponential(30, 6), exponential(25, 6), exponential(20, 6)])
    shuffled = truth[:, np.random.default_rng(0).permutation(25)]
    assert find_ordered(sample(shuffled, 0.2, noise=0.1)) == (0, 2)
    for seed in range(10):
        assert find_ordered(sample(random_cp((20, 12, 8), 1 + seed % 3, seed), 0.5)) == ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reg": 0}, "positive reg"),
        ({"covariance": np.eye(4)}, "one matrix for each mode"),
        ({"covariance": [np.eye(4), np.eye(4)]}, r"\(4, 4\).*\(4, 3\)"),
        ({"covariance": [np.eye(4), -np.eye(3)]}, r"covariance\[1\].*semidefinite"),
        ({"ordered": (2,)}, "no mode 2"),
        ({"ordered": 0.5}, "mode numbers"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mtc.complete(np.ones((4, 3)), "kriging", **options)


def test_a_huge_shape_is_refused():
    with pytest.raises(MemoryError, match="cp"):
        mtc.complete(mtc.Observations([[0, 0, 0]], [1.0], (15_000,) * 3), "kriging")
