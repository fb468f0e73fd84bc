"""The tensor-train method: its kernels, derivatives, starts and choices."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import manifold_tc as mtc
from manifold_tc.backends.tt import kernels, sampling
from manifold_tc.backends.tt.growth import grown
from manifold_tc.backends.tt.start import Starter
from manifold_tc.backends.tt.sweeps import State
from manifold_tc.cli import main
from manifold_tc.tensors.tt_ranks import attainable_rank, core_shapes
from tests.helpers import relative_error


def random_train(shape, rank, seed=0):
    rng = np.random.default_rng(seed)
    return mtc.TTTensor([rng.normal(size=size) for size in core_shapes(shape, rank)])


def sampled(function, shape, count, seed=0):
    """Observations of a function of indices, and 300 other indices."""
    rng = np.random.default_rng(seed)
    indices = rng.permutation(np.unique(rng.integers(0, shape, (count + 300, len(shape))), axis=0))
    return mtc.Observations(indices[300:], function(indices[300:]), shape), indices[:300]


def wave(indices):
    return np.sin(indices.sum(axis=1) / 3)  # of rank 2


SMALL = random_train((5, 4, 6, 4), (2, 3, 2))
DENSE = SMALL.to_dense() / SMALL.to_dense().std()
SEEN = np.random.default_rng(1).random(DENSE.shape) < 0.8
OBS = mtc.Observations.from_dense(DENSE, SEEN)
NOISE = np.random.default_rng(2).normal(size=len(OBS))


def with_values(values, weights=None):
    return mtc.Observations(OBS.indices, values, OBS.shape, weights=weights)


@settings(max_examples=20)
@given(st.lists(st.integers(1, 5), min_size=2, max_size=5), st.integers(1, 6), st.integers(0, 99))
def test_values_partials_and_growth_agree_with_dense_algebra(shape, most, seed):
    rank, rng = attainable_rank(shape, [most] * (len(shape) - 1)), np.random.default_rng(seed)
    train = random_train(shape, rank, seed)
    obs = mtc.Observations.from_dense(rng.normal(size=shape))
    samples, at = sampling.samples_of(obs), tuple(obs.indices.T)
    np.testing.assert_allclose(samples.values(train.cores), train.to_dense()[at], atol=1e-10)
    for mode, partial in enumerate(samples.partials(train.cores, obs.values)):
        cores = list(train.cores)
        cores[mode] = rng.normal(size=partial.shape)
        expected = mtc.TTTensor(cores).to_dense()[at] @ obs.values
        assert np.vdot(partial, cores[mode]) == pytest.approx(expected, abs=1e-8)
    low = State.of(obs, mtc.Squared(), random_train(shape, [1] * len(rank), seed).cores)
    high = grown(low, rank, rng)
    assert high.rank == rank and relative_error(high.values, low.values) < 0.2


@pytest.mark.parametrize("ranks", [(1, 3), (5, 2), (4, 6)])
def test_both_solvers_of_a_core_give_the_least_squares_fit(ranks):
    rng, count, ridge = np.random.default_rng(0), 700, 0.3
    left, right = (np.pad(rng.normal(size=(count, r)), [(0, 0), (0, -r % 4)]) for r in ranks)
    weights, targets = rng.random(count), rng.normal(size=count)
    pointers, order = np.array([0, 301, 301, count]), rng.permutation(count).astype(np.uint32)
    direct, iterative = np.zeros((2, 3, ranks[0], right.shape[1]))
    arguments = 0, 3, pointers, order, left, right, weights, targets, ridge, ranks[1]
    kernels.solve_slices(*arguments, direct)
    kernels.improve_slices(*arguments, iterative, 40)
    design = (left[:, : ranks[0], None] * right[:, None, : ranks[1]]).reshape(count, -1)
    for i, rows in enumerate(np.split(order, pointers[1:-1])):
        weighted = design[rows].T * weights[rows]
        matrix = weighted @ design[rows] + ridge * np.eye(math.prod(ranks))
        expected = np.linalg.solve(matrix, weighted @ targets[rows]).reshape(ranks)
        for found in (direct, iterative):
            np.testing.assert_allclose(found[i, :, : ranks[1]], expected, atol=1e-7)


@pytest.mark.parametrize("loss", ["squared", mtc.Cauchy(1.0), "logistic", "poisson"])
def test_derivatives_are_exact_and_every_optimizer_agrees(loss):
    labels = {"logistic": OBS.values + NOISE > 0, "poisson": np.abs(OBS.values + NOISE).round()}
    values = labels.get(loss, OBS.values + 0.1 * NOISE) * 1.0
    obs, method = with_values(values, 1 + OBS.indices[:, 0] % 3), mtc.TT(2, 0.1, loss)
    problem = method.problem(obs)
    point = problem.manifold.random_point(0)
    assert mtc.check_gradient(problem, point).passed and mtc.check_hessian(problem, point).passed
    fit = mtc.complete(obs, method)
    model = fit.tensor.to_dense()
    data_term = obs.weights @ method.loss_function.value(model[SEEN], values)
    assert fit.objective == pytest.approx(data_term + 0.05 * np.sum(model**2))
    costs = [record.cost for record in fit.history]
    assert fit.converged and np.diff(costs).max() <= 1e-9 * abs(costs[0])
    for name in ("als", "lbfgs", "conjugate_gradients"):
        other = mtc.complete(obs, method, optimizer=name)
        assert other.objective == pytest.approx(fit.objective, rel=1e-6)


def test_each_bond_gets_its_own_rank():
    fit = mtc.complete(OBS, "tt")
    assert (fit.rank, fit.reg, fit.method.center) == ((2, 3, 2), 0, False)
    assert relative_error(fit.to_dense(), DENSE) < 1e-8
    noisy = mtc.complete(with_values(OBS.values + 0.05 * NOISE), "tt")
    assert relative_error(noisy.to_dense(), DENSE) < 0.06


def test_a_train_whose_marginals_vanish_is_recovered():
    cores = random_train((6,) * 6, (2,) * 5).cores
    truth = mtc.TTTensor([core - core.mean(axis=1, keepdims=True) for core in cores])
    obs, unseen = sampled(truth.entries, truth.shape, 4000)
    start = Starter(obs, mtc.Squared(), 0.0, seed=0).spectral(4)
    assert start.residual < 0.3 * obs.values.std()
    fit = mtc.complete(obs, "tt")
    assert fit.rank == truth.rank
    assert relative_error(fit.predict(unseen), truth.entries(unseen)) < 1e-7


def test_an_interaction_of_distant_variables_is_found():
    def function(indices):
        return (indices[:, 0] - 2.5) * (indices[:, 5] - 2.5) + np.cos(indices[:, 7])

    obs, unseen = sampled(function, (6,) * 8, 3000)
    fit = mtc.complete(obs, "tt")
    assert fit.rank == (2,) * 7 and relative_error(fit.predict(unseen), function(unseen)) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("rank", [None, 3])
def test_slices_that_differ_by_decades_are_recovered(rank):
    def function(indices):
        return 6.0 ** indices[:, 0] * (2 + np.sin(indices.sum(axis=1) / 5))

    obs, unseen = sampled(function, (6,) * 8, 3000)
    fit = mtc.complete(obs, "tt", rank=rank)
    assert relative_error(fit.predict(unseen), function(unseen)) < 1e-5


@pytest.mark.slow
def test_the_automatic_method_recovers_a_train_that_it_would_take_logarithms_of(tmp_path):
    truth = mtc.TTTensor([np.exp(1.4 * core) for core in random_train((5,) * 10, (2,) * 9).cores])
    obs, unseen = sampled(truth.entries, truth.shape, 4000)
    fit = mtc.complete(obs)
    fit.save(tmp_path / "model.npz")
    assert "logarithms" in str(fit) and fit.rank == truth.rank
    predicted = mtc.load(tmp_path / "model.npz").predict(unseen)
    np.testing.assert_allclose(predicted, truth.entries(unseen), rtol=1e-4)


@pytest.mark.slow
def test_a_shape_beyond_int64_is_fitted_saved_and_given_intervals(tmp_path):
    obs, unseen = sampled(lambda indices: indices.sum(axis=1), (5,) * 28, 3000)
    noise = 0.1 * np.random.default_rng(1).normal(size=len(obs) + len(unseen))
    obs = mtc.Observations(obs.indices, obs.values + noise[300:], obs.shape)
    mtc.complete(obs, "tt", rank=2, reg=0, center=True).save(tmp_path / "model.npz")
    fit = mtc.load(tmp_path / "model.npz")
    assert isinstance(fit.tensor, mtc.TTTensor)
    assert np.std(fit.predict(unseen) - unseen.sum(axis=1)) < 0.1
    (lower, upper), values = fit.interval(unseen, 0.9), unseen.sum(axis=1) + noise[:300]
    assert np.mean((lower < values) & (values < upper)) > 0.75 and np.mean(upper - lower) < 1


def test_outliers_are_ignored_under_a_robust_loss():
    obs, unseen = sampled(wave, (5,) * 5, 2000)
    spoilt = obs.values + 50 * (np.random.default_rng(1).random(len(obs)) < 0.04)
    obs = mtc.Observations(obs.indices, spoilt, obs.shape)
    fit = mtc.complete(obs, "tt", rank=2, loss="cauchy", center=False)
    assert relative_error(fit.predict(unseen), wave(unseen)) < 0.01


def test_too_few_entries_are_owned_up_to():
    truth = random_train((10,) * 8, (3,) * 7)
    obs, _ = sampled(lambda indices: np.sign(truth.entries(indices)), truth.shape, 1500)
    with pytest.warns(UserWarning, match="no better than their mean"):
        mtc.complete(obs, "tt")


def test_a_weight_that_crushes_the_model_is_named():
    with pytest.warns(mtc.FitWarning, match="far above the observed fraction") as caught:
        mtc.complete(sampled(wave, (6,) * 8, 500)[0], "tt", rank=2, reg=0.1, max_iterations=2)
    assert "reg-too-large" in [warning.message.code for warning in caught]


@pytest.mark.parametrize(
    ("rank", "message"),
    [
        ((6, 3, 2), "bond 0, between modes 0 and 1, can be at most 5"),
        ((1, 5, 2), "bond 1, between modes 1 and 2, can be at most 4"),
        ((2, 2), "3 bonds"),
        ((2, 0, 2), "rank of bond 1 must be an integer from 1"),
    ],
)
def test_an_impossible_rank_is_refused(rank, message):
    with pytest.raises(ValueError, match=message):
        mtc.complete(OBS, "tt", rank=rank)


def test_a_shape_with_no_finite_norm_is_refused():
    with pytest.raises(ValueError, match="limit is 1e200"):
        mtc.complete(mtc.Observations(np.eye(3, 40, dtype=int), [1, 2, 3], (10**6,) * 40), "tt")


def test_the_automatic_method_and_compare_use_a_train_at_high_order():
    obs, unseen = sampled(wave, (5,) * 8, 2000)
    fit = mtc.complete(obs)
    assert fit.rank == (2,) * 7 and relative_error(fit.predict(unseen), wave(unseen)) < 1e-6
    assert mtc.compare(obs, ["tt"]).best.rmse < 1e-6


def test_the_command_line_takes_a_rank_for_each_bond(tmp_path, capsys):
    np.save(source := tmp_path / "in.npy", np.where(SEEN, DENSE, np.nan))
    command = ["complete", str(source), "--method", "tt", "-o"]
    assert main([*command, str(tmp_path / "out.npy"), "--rank", "2,3,2"]) == 0
    assert relative_error(np.load(tmp_path / "out.npy"), DENSE) < 1e-7
    assert main([*command, str(tmp_path / "other.npy"), "--rank", "6,3,2"]) != 0
    assert "bond 0" in capsys.readouterr().err
