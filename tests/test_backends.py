"""Every backend through the one interface."""

import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pymanopt
import pytest

import manifold_tc as mtc
from manifold_tc.methods.base import METHODS
from manifold_tc.problems.base import leaves

from .backends import FIXED, ITERATIVE, every_backend, fit_with
from .helpers import random_cp, relative_error, sample

TRUTH = random_cp((12, 11, 10), 2)
OBS = sample(TRUTH, 0.7, noise=0.02)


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
    assert np.isfinite(fit.objective)
    assert fit.gap is None or fit.gap >= 0
    assert list(fit.history) == records
    assert [record.iteration for record in records] == list(range(1, len(records) + 1))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).to_dense(), dense)
    with pytest.raises(FrozenInstanceError):
        fit.method.reg = 1.0


@pytest.mark.parametrize("backend", ITERATIVE)
def test_the_problem_interface(backend):
    problem = fit_with(backend, OBS, max_iterations=1).method.problem(OBS)
    point = problem.initial_point(seed=0)
    assert np.isfinite(problem.cost(point))
    assert problem.gradient(point) is not None
    assert problem.tensor(point).shape == OBS.shape
    if isinstance(problem, pymanopt.Problem):
        assert all(np.isfinite(part).all() for part in leaves(problem.gradient(point)))
        optimizer = pymanopt.optimizers.TrustRegions(verbosity=0, max_iterations=5)
        assert optimizer.run(problem, initial_point=point).cost < problem.cost(point)


@pytest.mark.parametrize("backend", ITERATIVE)
def test_a_warm_start_from_the_answer_keeps_it(backend):
    fit = fit_with(backend, OBS)
    again = fit_with(backend, OBS, init=fit)
    assert relative_error(again.to_dense(), fit.to_dense()) < 0.02
    assert len(again.history) <= len(fit.history)


@every_backend
@pytest.mark.parametrize("other", ["trmm", "cp", "overlapped"])
def test_any_result_can_start_any_method(backend, other):
    start = fit_with(other, OBS, max_iterations=3)
    assert relative_error(fit_with(backend, OBS, init=start).to_dense(), TRUTH) < 0.25


@pytest.mark.parametrize("name", sorted({name for name, _ in FIXED.values()}))
def test_options_left_out_are_chosen(name):
    truth = random_cp((9, 8, 7), 1)
    fit = mtc.complete(sample(truth, 0.7, noise=0.2), name)
    assert relative_error(fit.to_dense(), truth) < 0.35
    assert name == "auto" or not fit.method.unresolved()


def test_a_start_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="init has shape"):
        fit_with("trmm", TRUTH[:5], init=fit_with("trmm", OBS, max_iterations=1))


def test_progress_is_shown_only_on_request(capsys):
    fit_with("trmm", OBS, max_iterations=2)
    assert capsys.readouterr() == ("", "")
    fit_with("trmm", OBS, max_iterations=2, progress=True)
    assert "2it" in capsys.readouterr().err
