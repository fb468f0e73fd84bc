"""The convex methods on unfoldings that are dear to decompose."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import manifold_tc as mtc
from manifold_tc.backends.convex.large import sampled_norm, thin_span
from manifold_tc.backends.convex.problem import TraceNormProblem
from manifold_tc.solvers.driver import Control

SIDE = 400
rng = np.random.default_rng(0)
TRUTH = rng.normal(size=(SIDE, 2)) @ rng.normal(size=(2, SIDE + 10)) + 3
DATA = np.where(rng.random(TRUTH.shape) < 0.05, TRUTH, np.nan)


def objective(fit):
    model = fit.tensor
    parts = [t.left @ t.right.T for t in getattr(model, "terms", ())] or [model.to_dense()]
    norms = sum(np.linalg.norm(part, "nuc") for part in parts)
    norms *= 2 if isinstance(fit.method, mtc.Overlapped) else 1
    return 0.5 * np.nansum((fit.to_dense() - DATA) ** 2) + fit.reg * norms


@pytest.mark.filterwarnings("ignore:This model predicts")
@pytest.mark.parametrize("name", ["matrix", "overlapped", "latent"])
def test_nothing_large_is_decomposed_once_the_time_is_up(name, monkeypatch):
    sides = []
    for function in (np.linalg.svd, np.linalg.eigh, np.linalg.eigvalsh):

        def watched(matrix, *args, function=function, **options):
            sides.append(min(matrix.shape))
            return function(matrix, *args, **options)

        monkeypatch.setattr(np.linalg, function.__name__, watched)
    fit = mtc.complete(DATA, name, center=False, max_time=0)
    assert 0 < max(sides) < SIDE / 4
    assert fit.status is mtc.Status.MAX_TIME and fit.gap == np.inf
    assert "of the optimum" not in repr(fit)
    np.testing.assert_allclose(fit.to_dense(), np.nanmean(DATA), rtol=0.02)
    assert fit.objective == pytest.approx(objective(fit), rel=1e-9)


def test_the_mean_stands_if_the_time_runs_out_before_the_first_iteration(monkeypatch):
    def slow(problem):
        monkeypatch.setattr(Control, "remaining", 0.0)
        return 1.0

    monkeypatch.setattr(TraceNormProblem, "first_step", slow)
    fit = mtc.complete(DATA, "matrix", reg=20.0)
    assert (fit.status, fit.tensor.rank) == (mtc.Status.MAX_TIME, (1, 1))
    np.testing.assert_allclose(fit.to_dense(), np.nanmean(DATA))


@pytest.mark.parametrize("name", ["matrix", "latent"])
def test_a_large_model_is_factored_without_loss(name):
    fit = mtc.complete(DATA, name, reg=20.0, max_iterations=1)
    assert fit.objective == pytest.approx(objective(fit), rel=1e-9)
    kept = mtc.complete(DATA, fit.method, init=fit, max_time=0)
    np.testing.assert_allclose(kept.to_dense(), fit.to_dense(), atol=1e-9)
    assert kept.objective == pytest.approx(fit.objective, rel=1e-9)


@settings(max_examples=8)
@given(st.sampled_from([0, 1, 24, 25, 88, 200]), st.integers(0, 12), st.integers(0, 99))
def test_a_thin_span_loses_only_rounding(rank, decades, seed):
    rng = np.random.default_rng(seed)
    left = rng.normal(size=(SIDE, rank)) * np.logspace(0, -decades, rank)
    matrix = left @ rng.normal(size=(rank, SIDE))
    if (span := thin_span(matrix)) is None:
        assert rank > 88
    else:
        assert np.linalg.norm(matrix - span @ (span.T @ matrix)) <= 1e-12 * np.linalg.norm(matrix)


@pytest.mark.parametrize("scale", [0, 1e-100, 1, 1e100])
def test_the_norm_of_sparse_data(scale):
    matrix = np.nan_to_num(DATA - 3)
    expected = scale * np.linalg.norm(matrix, 2)
    assert sampled_norm(scale * matrix) == pytest.approx(expected, rel=1e-10, abs=0)
