"""Every backend through the one interface."""

import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pymanopt
import pytest

import manifold_tc as mtc
from manifold_tc.methods.base import METHODS
from tests.backends.catalogue import FIXED, ITERATIVE, every_backend, fit_with
from tests.helpers import even_cp, even_tucker, relative_error, sample

TRUTH = even_cp((12, 11, 10), 2)
OBS = sample(TRUTH, 0.8, noise=0.02)
RIEMANNIAN = ["trmm", "tucker", "cp", "tt"]


def test_the_grid_has_every_method():
    own = {name for name, kind in METHODS.items() if kind.__module__.startswith("manifold_tc.")}
    assert own == {name for name, _ in FIXED.values()}


@every_backend
def test_the_result_is_consistent(backend):
    records = []
    fit = fit_with(backend, OBS, callback=records.append)
    dense, everywhere = fit.to_dense(), np.argwhere(np.ones(TRUTH.shape))
    assert relative_error(dense, TRUTH) < 0.2
    np.testing.assert_allclose(fit.predict(everywhere), dense.ravel(), atol=1e-6)
    np.testing.assert_array_equal(fit.fill()[tuple(OBS.indices.T)], OBS.values)
    assert fit.converged
    # Every objective here is the squared error, plus a penalty if there is one.
    assert (1 - 1e-5) * misfit(dense) <= fit.objective < np.inf
    assert fit.gap is None or fit.gap >= 0
    assert list(fit.history) == records
    assert [record.iteration for record in records] == list(range(1, len(records) + 1))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).to_dense(), dense)
    with pytest.raises(FrozenInstanceError):
        fit.method.reg = 1.0


def misfit(dense):
    return 0.5 * np.sum((dense[tuple(OBS.indices.T)] - OBS.values) ** 2)


def slope_at_zero(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.parametrize("backend", RIEMANNIAN)
def test_a_riemannian_gradient_is_the_slope_of_the_cost(backend):
    problem = fit_with(backend, OBS, max_iterations=1).method.problem(OBS)
    manifold, point = problem.manifold, problem.manifold.random_point(seed=0)
    direction = manifold.random_tangent_vector(point, seed=1)
    slope = slope_at_zero(lambda t: problem.cost(manifold.retraction(point, t * direction)))
    found = manifold.inner_product(point, problem.gradient(point), direction)
    assert found == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("backend", RIEMANNIAN)
def test_a_stock_optimizer_reaches_our_objective(backend):
    fit = fit_with(backend, OBS)
    problem = fit.method.problem(OBS)
    optimizer = pymanopt.optimizers.TrustRegions(verbosity=0)
    result = optimizer.run(problem, initial_point=problem.initial_point(seed=0))
    assert result.cost == pytest.approx(fit.objective, rel=1e-4)
    assert relative_error(problem.tensor(result.point).to_dense(), fit.to_dense()) < 1e-3


@pytest.mark.parametrize("backend", [name for name in ITERATIVE if name not in RIEMANNIAN])
def test_any_other_gradient_is_the_slope_of_the_smooth_part(backend):
    fit, rng = fit_with(backend, OBS, max_iterations=1), np.random.default_rng(1)
    problem = fit.method.problem(OBS)
    point = problem.initial_point(seed=0)

    def smooth(point):
        ridge = 0.5 * fit.reg * np.sum(point**2) if backend == "kriging" else 0.0
        return misfit(problem.tensor(point).to_dense()) + ridge

    if isinstance(point, np.ndarray):
        point = point + rng.normal(size=point.shape)  # a start may match the data exactly
        gradient = problem.gradient(point)
    else:  # the point is factored, and the gradient is taken in the tensor that it stands for
        gradient = problem.gradient(point)
        if backend == "homp":
            gradient = mtc.Observations(OBS.indices, gradient, OBS.shape)
        gradient = np.nan_to_num(gradient.to_dense())
        point, smooth = problem.tensor(point).to_dense(), misfit
    direction = rng.normal(size=point.shape)
    slope = slope_at_zero(lambda t: smooth(point + t * direction), step=1e-2)  # it is quadratic
    assert np.vdot(gradient, direction) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("backend", ITERATIVE)
def test_a_warm_start_from_the_answer_keeps_it(backend):
    obs = OBS
    if backend == "latent":  # it crawls from any start where every mode suits it equally well
        obs = sample(even_tucker((12, 11, 10), (2, 11, 10)), 0.8, noise=0.02)
    fit = fit_with(backend, obs)
    again = fit_with(backend, obs, init=fit)
    assert relative_error(again.to_dense(), fit.to_dense()) < 0.02
    assert len(again.history) <= len(fit.history)


@pytest.fixture(scope="module", params=["trmm", "cp", "overlapped"])
def start(request):
    return fit_with(request.param, OBS, max_iterations=3)


@pytest.mark.slow
@every_backend
def test_any_result_can_start_any_method(backend, start):
    assert relative_error(fit_with(backend, OBS, init=start).to_dense(), TRUTH) < 0.25


@pytest.mark.parametrize("name", sorted({name for name, _ in FIXED.values()}))
def test_options_left_out_are_chosen(name):
    truth = even_cp((9, 8, 7), 1)
    fit = mtc.complete(sample(truth, 0.8, noise=0.15), name)
    assert relative_error(fit.to_dense(), truth) < 0.35
    assert name == "auto" or not fit.method._unresolved()


def test_a_start_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="init has shape"):
        fit_with("trmm", TRUTH[:5], init=fit_with("trmm", OBS, max_iterations=1))


def test_progress_is_shown_only_on_request(capsys):
    fit_with("trmm", OBS, max_iterations=2)
    assert capsys.readouterr() == ("", "")
    fit_with("trmm", OBS, max_iterations=2, progress=True)
    assert "2it" in capsys.readouterr().err
