from dataclasses import dataclass

import numpy as np
import pytest

import manifold_tc as mtc
from benchmarks.cases import load_case
from benchmarks.nort import convex_optimum, iterate_difference
from manifold_tc.tensors.dense import mode_product, unfold
from manifold_tc.terms.losses import as_loss
from tests.helpers import data_file, even_cp, hide, random_tucker, relative_error, sample

TRUTH = even_cp((14, 13, 12), 2, weakest=0.4)
DATA = sample(TRUTH, 0.7, noise=0.02)


def laplacian(adjacency):
    return np.diag(adjacency.sum(axis=1)) - adjacency.toarray()


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((7, 6, 5), {"penalty": "capped_l1", "reg": 0.5}),
        ((7, 6, 5), {"penalty": mtc.LSP(2.0), "reg": (0.2, 0.5, 1.0)}),
        ((20, 3, 2), {"penalty": mtc.TNN(1), "reg": 0.5}),
        ((4, 5, 3, 4), {"penalty": "scad", "reg": 0.5, "modes": (3, 1)}),
        ((3, 2, 3, 2, 3), {"penalty": "mcp", "reg": 0.3}),
        ((9, 8), {"penalty": "nuclear", "reg": 0.5}),
    ],
)
def test_iterates_are_those_of_the_dense_iteration(shape, options):
    obs = sample(random_tucker(shape, (2,) * len(shape)), 0.6, noise=0.1)
    assert iterate_difference(obs, mtc.NORT(**options), 12) < 1e-8


@pytest.mark.parametrize("mode", [0, 2])
def test_one_mode_with_the_nuclear_penalty_reaches_the_convex_optimum(mode):
    pytest.importorskip("cvxpy")
    obs = sample(random_tucker((6, 3, 4), (2, 2, 2)), 0.7, noise=0.1)
    fit = mtc.complete(obs, "nort", penalty="nuclear", modes=mode, reg=0.4, tol=1e-6)
    assert fit.converged
    assert fit.objective == pytest.approx(convex_optimum(obs, mode, 0.4), rel=1e-6)
    assert fit.history[-1].cost == pytest.approx(fit.objective)


@pytest.mark.parametrize("loss", ["squared", "l1"])
def test_weights_graphs_and_the_smoothed_loss_reach_the_convex_optimum(loss):
    cvxpy = pytest.importorskip("cvxpy")
    data = hide(random_tucker((6, 5), (2, 2)), 0.7, noise=0.2)
    data[2] = np.nan
    weights = np.random.default_rng(0).uniform(0.5, 2, data.shape) * ~np.isnan(data)
    matrix = cvxpy.Variable(data.shape)
    residual = matrix - np.nan_to_num(data)
    misfit = cvxpy.abs(residual) if loss == "l1" else cvxpy.square(residual) / 2
    objective = cvxpy.sum(cvxpy.multiply(weights, misfit)) + 0.8 * cvxpy.normNuc(matrix)
    objective += 0.3 * cvxpy.sum_squares(matrix[1:] - matrix[:-1])
    objective += 0.1 * cvxpy.sum_squares(matrix[:, 1:] - matrix[:, :-1])
    fit = mtc.complete(
        mtc.Observations.from_dense(data, weights=weights),
        mtc.NORT(
            "nuclear",
            0.8,
            0,
            loss,
            {0: mtc.chain_graph(6), 1: mtc.chain_graph(5)},
            {0: 0.3, 1: 0.1},
        ),
        tol=1e-4,
    )
    assert fit.converged
    optimum = cvxpy.Problem(cvxpy.Minimize(objective)).solve("CLARABEL")
    assert fit.objective == pytest.approx(optimum, rel=3e-4)


def test_objective_and_gradient_equal_the_dense_formulas():
    graphs = {0: mtc.chain_graph(14), 2: mtc.chain_graph(12, cyclic=True)}
    method = mtc.NORT(mtc.LSP(1.0), (0.5, 1.5), (1, 2), mtc.Huber(0.8), graphs, 0.05)
    fit = mtc.complete(DATA, method, max_iterations=15)
    model, where = fit.to_dense(), tuple(DATA.indices.T)
    smoothing = 0.05 * sum(mode_product(model, laplacian(a), k) for k, a in graphs.items())
    expected = method.loss.value(model[where], DATA.values).sum() + np.vdot(model, smoothing)
    for mode, reg in ((1, 0.5), (2, 1.5)):
        expected += reg * np.log1p(np.linalg.svd(unfold(model, mode), compute_uv=False)).sum()
    assert fit.objective == pytest.approx(expected, rel=1e-10)

    problem = method.problem(DATA)
    point = problem.point_near(fit.tensor)
    model_there = problem.tensor(point).to_dense()
    assert relative_error(model_there, model) < 0.01
    smoothing = 0.05 * sum(mode_product(model_there, laplacian(a), k) for k, a in graphs.items())
    gradient = 2 * smoothing
    gradient[where] += method.loss.derivative(model_there[where], DATA.values)
    np.testing.assert_allclose(problem.gradient(point).to_dense(), gradient, atol=1e-10)


@pytest.mark.parametrize("penalty", ["capped_l1", "tnn", "scad", "mcp"])
def test_the_path_finds_the_rank(penalty):
    fit = mtc.complete(DATA, "nort", penalty=penalty)
    assert fit.converged and fit.rank == (2, 2, 2)
    assert relative_error(fit.to_dense(), TRUTH) < 0.01
    again = mtc.complete(DATA, fit.method)
    assert relative_error(again.to_dense(), fit.to_dense()) < 1e-3


@pytest.mark.slow
def test_chance_gains_do_not_lead_the_path_to_a_weight_that_never_converges():
    data_file("amino/aminoacids.mat")
    case = load_case("amino")
    fit = mtc.complete(case.gappy, "nort", center=False)
    assert fit.converged
    assert case.rmse(fit.to_dense()) < 0.1 * case.truth.std()


def test_tnn_chooses_theta_when_reg_is_given():
    assert mtc.complete(DATA, "nort", penalty="tnn", reg=0.5).method.penalty == mtc.TNN(2)


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e6)])
def test_the_path_ignores_units(unit, offset):
    obs = mtc.Observations(DATA.indices, unit * DATA.values + offset, DATA.shape)
    model = (mtc.complete(obs, "nort").to_dense() - offset) / unit
    assert relative_error(model, TRUTH) < 0.015


def test_the_relaxed_cost_never_rises_from_a_warm_start():
    rough = mtc.complete(DATA, "nort", reg=0.2, tol=0.5, objective="relaxed")
    fit = mtc.complete(DATA, "nort", reg=0.2, init=rough, tol=1e-5, objective="relaxed")
    costs = [record.cost for record in fit.history]
    assert len(costs) > 10 and np.diff(costs).max() <= 1e-10 * costs[0]


@pytest.mark.slow
@pytest.mark.parametrize("modes", [0, None])
def test_without_momentum_the_same_optimum_takes_longer(modes):
    obs = sample(random_tucker((8, 7, 6), (2, 2, 2)), 0.4, noise=0.1)
    fast, plain = (
        mtc.complete(
            obs, mtc.NORT("nuclear", 0.1, modes, momentum=momentum, objective="relaxed"), tol=1e-5
        )
        for momentum in (True, False)
    )
    assert fast.converged and plain.converged
    assert plain.objective == pytest.approx(fast.objective, rel=1e-5)
    assert len(plain.history) > 1.5 * len(fast.history)
    costs = [record.cost for record in plain.history]
    assert np.diff(costs).max() <= 1e-10 * costs[0]
    assert len(mtc.minimize(plain.method.problem(obs), tol=1e-5).history) > 1.5 * len(fast.history)


@pytest.mark.slow
def test_a_users_own_penalty_and_loss():
    class SquareRoot(mtc.Penalty):
        def value(self, sigma):
            return np.sqrt(sigma)

    @dataclass(frozen=True)
    class Quartic(mtc.Loss):
        def value(self, predicted, observed):
            return (predicted - observed) ** 2 / 2 + (predicted - observed) ** 4 / 4

        def derivative(self, predicted, observed):
            return (predicted - observed) + (predicted - observed) ** 3

    for options in ({"penalty": SquareRoot()}, {"loss": Quartic()}):
        assert relative_error(mtc.complete(DATA, "nort", **options).to_dense(), TRUTH) < 0.015


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "l1", "capped_l1", "log_sum"])
def test_robust_losses_ignore_outliers(loss):
    rng = np.random.default_rng(0)
    values = DATA.values + 10 * rng.normal(size=len(DATA)) * (rng.random(len(DATA)) < 0.05)
    fit = mtc.complete(mtc.Observations(DATA.indices, values, DATA.shape), "nort", loss=loss)
    assert relative_error(fit.to_dense(), TRUTH) < 0.05


@pytest.mark.parametrize("name", ["l1", "capped_l1", "log_sum"])
def test_smoothed_losses_have_the_right_slope_and_limit(name):
    loss, zeros, residuals = as_loss(name), np.zeros(60), np.linspace(-3.01, 3, 60)
    smooth = loss._smoothed(0.2)
    slope = (smooth.value(residuals + 1e-7, zeros) - smooth.value(residuals - 1e-7, zeros)) / 2e-7
    np.testing.assert_allclose(smooth.derivative(residuals, zeros), slope, atol=1e-6)
    np.testing.assert_allclose(
        loss._smoothed(1e-9).value(residuals, zeros), loss.value(residuals, zeros)
    )


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_losses_with_a_link_beat_a_constant(loss):
    rng = np.random.default_rng(0)
    mean = as_loss(loss).mean(2 * TRUTH if loss == "logistic" else 1.5 + 0.5 * TRUTH)
    draws = rng.random(mean.shape) < mean if loss == "logistic" else rng.poisson(mean)
    data = hide(draws, 0.9, seed=1)
    errors = (mtc.complete(data, "nort", loss=loss).to_dense() - mean)[np.isnan(data)]
    assert np.sqrt(np.mean(errors**2)) < 0.6 * np.std(mean)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_graph_predicts_slices_with_no_observation():
    places = np.linspace(0, 1, 24)
    profiles = np.random.default_rng(0).normal(size=(2, 6, 5))
    truth = np.tensordot(np.column_stack([np.sin(3 * places), np.cos(4 * places)]), profiles, 1)
    data = np.where((np.arange(24) % 2 == 0)[:, None, None], truth, np.nan)
    fit = mtc.complete(data, "nort", graphs={0: mtc.neighbor_graph(places, 2)})
    assert relative_error(fit.to_dense()[1::2], truth[1::2]) < 0.15


def test_empty_slices_that_the_graph_cannot_reach_give_a_warning():
    data = np.ones((4, 3))
    data[1:] = np.nan
    with pytest.warns(UserWarning, match="2, 3, nor in any slice that the graph joins"):
        mtc.complete(data, "nort", reg=0.1, graphs={0: mtc.neighbor_graph([0, 1, 10, 11], 1)})


def test_a_rank_that_memory_holds_down_gives_a_warning(monkeypatch):
    monkeypatch.setattr("manifold_tc.backends.nort.bounds.memory_limit", lambda: 1)
    with pytest.warns(mtc.FitWarning, match="held to 1") as caught:
        fit = mtc.complete(DATA, "nort", reg=0.1)
    assert fit.rank == (1, 1, 1)
    assert "rank-memory-limit" in [getattr(each.message, "code", None) for each in caught]


def test_a_saved_model_keeps_its_graphs_and_resumes(tmp_path):
    options = {"reg": 0.2, "loss": "capped_l1", "graphs": {1: mtc.chain_graph(13)}, "max_rank": 3}
    fit = mtc.complete(DATA, "nort", graph_reg={1: 0.01}, max_iterations=5, **options)
    fit.save(tmp_path / "model")
    loaded = mtc.load(tmp_path / "model")
    assert loaded.method == fit.method
    resumed = mtc.complete(DATA, loaded.method, init=loaded, max_iterations=0)
    np.testing.assert_allclose(resumed.to_dense(), fit.to_dense(), atol=1e-12)


@pytest.mark.slow
def test_max_rank_holds():
    assert mtc.complete(DATA, "nort", reg=1e-3, max_rank=1).rank == (1, 1, 1)
    assert mtc.complete(DATA, "nort", max_rank=1, modes=(0, -1)).rank == (1, 1)


def test_too_many_fibres_are_refused_before_any_work():
    obs = mtc.Observations([[0, 0, 0], [1, 1, 1]], [1.0, 2.0], (10**6,) * 3)
    with pytest.raises(MemoryError, match="1,000,000,000,000 fibres.*'cp'"):
        mtc.complete(obs, "nort")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "lasso"}, "Unknown penalty"),
        ({"modes": (0, 3)}, "no mode 3"),
        ({"modes": (0, -3)}, "each once"),
        ({"modes": ()}, "at least one"),
        ({"reg": (1, 2)}, "2 weights for the 3 modes"),
        ({"reg": (1, None, 2)}, "non-negative"),
        ({"momentum": 0.9}, "True or False"),
        ({"graph_reg": 1}, "Give graphs"),
        ({"graphs": {0: np.ones((14, 14))}, "graph_reg": {1: 1}}, "one for each graph"),
        ({"loss": "logistic"}, "labels"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mtc.complete(DATA, "nort", **options)
