"""The shortcuts of large CP fits: the cheap start, its fallback, and the search on a matrix."""

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.backends.cp import cheap_start, solver
from tests.helpers import relative_error

NOISE = 0.3


def noisy(shape, rank, share, mean=0.0):
    """A tensor of this CP rank plus `mean`, and noisy entries of it."""
    rng = np.random.default_rng(0)
    truth = mtc.CPTensor([rng.normal(size=(size, rank)) for size in shape]).to_dense() + mean
    values = truth + NOISE * rng.normal(size=shape)
    return truth, mtc.Observations.from_dense(values, rng.random(shape) < share)


def test_a_cheap_start_reaches_a_full_matrix_s_known_optimum(monkeypatch):
    monkeypatch.setattr(solver, "starting_factors", lambda *_: pytest.fail("a careful start"))
    _, obs = noisy((200, 160), 3, share=1.0, mean=2.0)
    left, values, right = np.linalg.svd(obs.values.reshape(obs.shape), full_matrices=False)
    optimum = (left[:, :4] * (values[:4] - 5.0)) @ right[:4]  # the ridge is a trace norm
    fit = mtc.complete(obs, "cp", rank=4, reg=5.0)
    assert fit.converged and relative_error(fit.to_dense(), optimum) < 1e-3


@pytest.mark.parametrize("lost", ["zero", "twin"])
def test_a_stalled_fit_changes_to_a_careful_start(monkeypatch, lost):
    truth, obs = noisy((50, 40, 40), 3, share=0.5)
    two = mtc.complete(obs, "cp", rank=2, reg=1.0).tensor.factors
    third = 0.0 if lost == "zero" else 1.0
    stuck = [np.column_stack([factor, third * factor[:, 0]]) for factor in two]
    monkeypatch.setattr(cheap_start, "_random_factors", lambda *_: stuck)
    fit = mtc.complete(obs, "cp", rank=3, reg=1.0)
    assert np.std(fit.to_dense() - truth) < NOISE / 3
    assert np.all(np.diff([record.cost for record in fit.history]) <= 0)


def test_a_residual_of_noise_needs_no_careful_start(monkeypatch):
    monkeypatch.setattr(cheap_start, "starting_factors", lambda *_: pytest.fail("a careful start"))
    truth, obs = noisy((50, 40, 40), 1, share=0.5, mean=3.0)
    assert np.std(mtc.complete(obs, "cp", rank=2, reg=1.0).to_dense() - truth) < NOISE / 3


@pytest.mark.parametrize("rank", [2, 4, 6])
def test_the_search_on_a_large_matrix_finds_the_rank(rank):
    truth, obs = noisy((500, 400), rank, share=0.2)
    fit = mtc.complete(obs, "cp")
    assert fit.rank == rank and np.std(fit.to_dense() - truth) < 0.7 * NOISE
