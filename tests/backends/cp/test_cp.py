"""The CP method: its objective, its optimizers, and its choice of options."""

import numpy as np
import pymanopt
import pytest
from hypothesis import given
from hypothesis import strategies as st

import manifold_tc as mtc
from manifold_tc.backends.cp.guess import compress
from manifold_tc.backends.cp.method import CP
from manifold_tc.backends.cp.penalty import balance_matrices
from manifold_tc.problems.checks import check_gradient, check_hessian
from manifold_tc.terms.graphs import chain_graph
from tests.helpers import even_cp, hide, random_cp, relative_error, sample

OPTIMIZERS = ["als", "trust_regions", "conjugate_gradients"]
TRUTH = random_cp((14, 12, 10), 3)


class LogCosh(mtc.Loss):
    def value(self, predicted, observed):
        return np.logaddexp(predicted - observed, observed - predicted)

    def derivative(self, predicted, observed):
        return np.tanh(predicted - observed)


LOSSES = ["squared", mtc.Huber(0.3), mtc.Cauchy(0.5), "logistic", "poisson", LogCosh()]


def data_for(loss, truth=TRUTH):
    """Weighted entries that suit the loss."""
    rng = np.random.default_rng(5)
    values = truth + 0.1 * rng.normal(size=truth.shape)
    if loss == "logistic":
        values = 3 * truth > rng.logistic(size=truth.shape)
    if loss == "poisson":
        values = rng.poisson(np.exp(1 + 0.4 * truth))
    weights = rng.uniform(0.5, 2, truth.shape)
    return mtc.Observations.from_dense(hide(values, 0.6), weights=weights)


def dense_objective(method, obs, factors):
    dense = mtc.CPTensor(factors).to_dense()
    value = obs.weights @ method.loss_function.value(dense[tuple(obs.indices.T)], obs.values)
    for mode in method.graphs or ():  # all chains
        value += method.graph_reg * np.sum(np.diff(dense, axis=mode) ** 2)
    return value + method.reg / 2 * sum(np.sum(factor**2) for factor in factors)


@pytest.mark.parametrize("shape", [(7, 6), (6, 5, 4), (4, 3, 4, 3), (3, 3, 2, 3, 3)])
@pytest.mark.parametrize("loss", ["squared", mtc.Cauchy(2.0), "logistic"])
def test_cost_and_taylor_slopes_at_random_points(shape, loss):
    obs = data_for(loss, random_cp(shape, 2))
    graphs = {0: chain_graph(shape[0]), 1: chain_graph(shape[1])} if loss == "squared" else None
    method = CP(rank=5, reg=0.3, loss=loss, graphs=graphs, graph_reg=graphs and 0.2)
    problem = method.problem(obs)
    point = problem.manifold.random_point(seed=1)
    assert problem.cost(point) == pytest.approx(dense_objective(method, obs, point), rel=1e-12)
    assert check_gradient(problem, point).slope == pytest.approx(2, abs=0.1)
    assert check_hessian(problem, point).slope == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("graphs", [None, {1: chain_graph(12)}])
@pytest.mark.parametrize("loss", LOSSES)
def test_sweeps_descend_to_a_minimum_of_the_stated_objective(loss, graphs):
    obs = data_for(loss)
    method = CP(rank=3, reg=0.5, loss=loss, graphs=graphs, graph_reg=graphs and 0.003)
    fit = mtc.complete(obs, method)
    assert fit.converged
    assert np.all(np.diff([record.cost for record in fit.history]) <= 0)
    assert fit.objective == pytest.approx(dense_objective(method, obs, fit.tensor.factors), 1e-12)
    assert fit.history[-1].cost == pytest.approx(fit.objective, rel=1e-10)
    polished = mtc.complete(obs, method, optimizer="trust_regions", init=fit)
    assert polished.converged
    assert polished.objective == pytest.approx(fit.objective, rel=1e-6)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("shape", [(30, 25), (14, 12, 10), (7, 6, 7, 6)])
def test_exact_recovery(optimizer, shape):
    truth = random_cp(shape, 3)
    fit = mtc.complete(sample(truth, 0.5), "cp", rank=3, reg=0, optimizer=optimizer)
    assert fit.converged
    assert relative_error(fit.to_dense(), truth) < 1e-8


def test_a_full_matrix_gets_its_singular_values_shrunk():
    matrix = np.random.default_rng(0).normal(size=(12, 9))
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    fit = mtc.complete(matrix, "cp", rank=9, reg=2.0, tol=1e-14)
    np.testing.assert_allclose(fit.to_dense(), left * np.maximum(values - 2, 0) @ right, atol=1e-5)


def test_trust_regions_converge_superlinearly():
    obs = data_for("squared")
    fit = mtc.complete(obs, "cp", rank=3, reg=0.5, optimizer="trust_regions", tol=1e-12)
    errors = np.array([record.error for record in fit.history])
    assert errors[-1] < 1e-12
    assert (errors[1:] / errors[:-1]).min() < 1e-3


def test_a_stock_pymanopt_optimizer_runs_the_problem():
    problem = CP(rank=3, reg=0).problem(sample(TRUTH, 0.6))
    optimizer = pymanopt.optimizers.TrustRegions(verbosity=0)
    result = optimizer.run(problem, initial_point=problem.initial_point(seed=0))
    assert relative_error(problem.tensor(result.point).to_dense(), TRUTH) < 1e-6
    with pytest.raises(ValueError, match="must have the shapes"):
        problem.cost([np.ones((2, 3))] * 3)


@pytest.mark.parametrize("kind", ["sparse", "offset", "collinear"])
@pytest.mark.parametrize("seed", range(3))
def test_the_start_avoids_swamps_and_bad_minima(kind, seed):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(3, 30, 4))
    if kind == "offset":
        factors[:, :, 0] = 5
    if kind == "collinear":
        factors = factors + 2 * rng.normal(size=(3, 30, 1))
    truth = mtc.CPTensor(factors).to_dense()
    fit = mtc.complete(sample(truth, 0.07 if kind == "sparse" else 0.12), "cp", rank=4, reg=0)
    assert relative_error(fit.to_dense(), truth) < 1e-8


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_robust_losses_ignore_gross_outliers(loss):
    truth, rng = random_cp((20, 20, 20), 3), np.random.default_rng(1)
    gross = (rng.random(truth.shape) < 0.1) * rng.normal(0, 20, truth.shape)
    fit = mtc.complete(hide(truth, 0.4, noise=0.01) + gross, "cp", rank=3, reg=1e-3, loss=loss)
    assert relative_error(fit.to_dense(), truth) < 0.01


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_rank_and_reg_are_found(noise):
    truth = even_cp((20, 18, 16), 5)
    fit = mtc.complete(sample(truth, 0.4, noise=noise), "cp")
    assert fit.rank == fit.method.rank == 5
    assert relative_error(fit.to_dense(), truth) < 0.5 * noise + 1e-6


@pytest.mark.parametrize("options", [{}, {"rank": 2, "reg": 1e-3, "graph_reg": 1e-3}])
def test_a_graph_predicts_empty_slices(options):
    rng, times = np.random.default_rng(0), np.linspace(0, 3, 40)
    factors = np.column_stack([np.sin(times), np.cos(times)]), *rng.normal(size=(2, 10, 2))
    truth = mtc.CPTensor(factors).to_dense()
    data = hide(truth, 0.5, noise=0.02)
    data[[5, 17, 18, 30]] = np.nan
    filled = mtc.complete(data, "cp", graphs={0: chain_graph(40)}, **options).fill()
    assert relative_error(filled[[5, 17, 18, 30]], truth[[5, 17, 18, 30]]) < 0.04


def test_float32_reports_the_float64_objective():
    obs = data_for("squared")
    single, double = (mtc.complete(obs, "cp", rank=3, reg=0.5, dtype=d) for d in ("float32", float))
    assert relative_error(single.to_dense(), double.to_dense()) < 1e-3
    expected = dense_objective(single.method, obs, single.tensor.factors)
    assert single.objective == pytest.approx(expected, rel=1e-12)


def test_float32_warns_of_an_offset_that_it_cannot_resolve():
    with pytest.warns(mtc.FitWarning, match="Subtract the mean") as caught:
        mtc.complete(1e6 + TRUTH, "cp", rank=4, reg=0, dtype="float32", max_iterations=1)
    assert "float32-precision" in [warning.message.code for warning in caught]


def test_the_search_recovers_from_a_ridge_that_crushes_everything():
    truth = random_cp((12, 11, 10), 2)
    fit = mtc.complete(hide(truth, 0.7), "cp", loss="huber")
    assert relative_error(fit.to_dense(), truth) < 1e-3


def test_a_bounded_loss_on_clean_data_does_not_collapse():
    truth = random_cp((12, 11, 10), 2, seed=1)
    fit = mtc.complete(hide(truth, 0.7), "cp", rank=2, reg=0.007, loss="cauchy")
    assert relative_error(fit.to_dense(), truth) < 1e-3


def test_an_empty_slice_without_edges_is_named():
    data, adjacency = hide(TRUTH, 0.6), chain_graph(14).toarray()
    data[13], adjacency[13], adjacency[:, 13] = np.nan, 0, 0
    with pytest.warns(UserWarning, match="indices 13, nor in any slice"):
        fit = mtc.complete(data, "cp", rank=3, reg=0.1, graphs={0: adjacency}, graph_reg=1e-3)
    assert not fit.to_dense()[13].any()


def test_warm_starts_revive_add_and_remove_components():
    obs = sample(TRUTH, 0.6)
    dead = mtc.complete(obs, "cp", rank=3, reg=1e4)
    assert np.abs(dead.to_dense()).max() < 1e-30
    for start in (dead, *(mtc.complete(obs, "cp", rank=rank, reg=0.01) for rank in (1, 6))):
        fit = mtc.complete(obs, "cp", rank=3, reg=0, init=start)
        assert relative_error(fit.to_dense(), TRUTH) < 1e-8


def test_compress_joins_a_split_component_and_keeps_a_weak_one():
    first, second, third = np.random.default_rng(0).normal(size=(3, 8, 3))
    second[:, 1], third[:, 1] = second[:, 0], third[:, 0]
    tensor = mtc.CPTensor([first * [1, 1, 0.01], second, third])
    smaller = compress(sample(tensor.to_dense(), 1.0), tensor.factors, 2)
    assert relative_error(mtc.CPTensor(smaller).to_dense(), tensor.to_dense()) < 1e-5


@given(st.integers(1, 6), st.integers(1, 8), st.integers(0, 99))
def test_balancing_keeps_a_matrix_and_lowers_its_ridge(rank, rows, seed):
    rng = np.random.default_rng(seed)
    left, right = 3 * rng.normal(size=(rows, rank)), rng.normal(size=(7, rank))
    product, before = left @ right.T, np.sum(left**2) + np.sum(right**2)
    balance_matrices(left, right)
    np.testing.assert_allclose(left @ right.T, product, atol=1e-9)
    after = np.sum(left**2) + np.sum(right**2)
    assert after <= before
    assert after == pytest.approx(2 * np.linalg.norm(product, "nuc"), rel=0.01)
