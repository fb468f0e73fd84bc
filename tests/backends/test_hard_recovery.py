"""CP on very sparse tensors and at high order, and Tucker's search on slowly decaying spectra."""

import math

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.backends.cp import start
from manifold_tc.backends.cp.unfolding import square_guess


def sampled(shape, rank, count, positive=False, noise=0.0, unit=1.0, seed=0):
    """Entries of a random CP tensor, and a function that gives a fit's relative test error."""
    rng = np.random.default_rng(seed)
    draw = (lambda size: rng.uniform(0.5, 1.5, size)) if positive else rng.standard_normal
    truth = mtc.CPTensor([draw((size, rank)) for size in shape])
    flat = rng.choice(math.prod(shape), count + 2000, replace=False)
    train, test = np.split(np.column_stack(np.unravel_index(flat, shape)), [count])
    values, expected = unit * truth.entries(train), unit * truth.entries(test)
    values += noise * values.std() * rng.normal(size=count)

    def error(fit):
        return np.sqrt(np.mean((fit.predict(test) - expected) ** 2)) / expected.std()

    return mtc.Observations(train, values, shape), error


@pytest.mark.parametrize("options", [{"reg": 0}, {}])
def test_cp_recovers_a_very_sparse_tensor(options):
    obs, error = sampled((300,) * 3, 4, 24_000, unit=1e-6, seed=101)
    assert error(mtc.complete(obs, "cp", rank=4, **options)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 8])
def test_cp_recovers_rank_5_with_entries_held_out(seed):
    obs, error = sampled((300,) * 3, 5, 24_000, seed=seed)
    assert error(mtc.complete(obs, "cp", rank=5)) < 1e-3


@pytest.mark.parametrize(("order", "unit"), [(8, 1.0), (10, 1e9)])
def test_cp_recovers_positive_factors_at_high_order(order, unit):
    obs, error = sampled((8,) * order, 3, 5000, positive=True, unit=unit)
    assert error(mtc.complete(obs, "cp", rank=3, reg=0)) < 1e-3


def test_cp_recovers_signed_factors_at_order_8_under_noise():
    obs, error = sampled((5,) * 8, 3, 15_000, noise=0.01)
    assert error(mtc.complete(obs, "cp", rank=3, reg=0)) < 0.02


@pytest.mark.slow
def test_cp_finds_the_rank_at_order_8():
    obs, error = sampled((8,) * 8, 3, 5000, positive=True)
    assert error(mtc.complete(obs, "cp", center=False)) < 1e-2


def test_cp_starts_once_where_the_residual_is_noise(monkeypatch):
    monkeypatch.setattr(start, "restarted", lambda *_: pytest.fail("started again"))
    obs, error = sampled((100,) * 3, 2, 10_000, positive=True, noise=0.5)
    assert error(mtc.complete(obs, "cp", rank=2, reg=0.1)) < 0.4


def test_the_square_unfolding_shows_a_component_of_order_6():
    rng = np.random.default_rng(0)
    signs = [rng.choice([-1.0, 1.0], (size, 1)) for size in (6, 7, 5, 6, 4, 8)]
    truth = mtc.CPTensor(signs).to_dense()
    obs = mtc.Observations.from_dense(truth, rng.random(truth.shape) < 0.1)
    for found, sign in zip(square_guess(obs, 1, rng), signs, strict=True):
        assert abs(np.vdot(found, sign)) > 0.9 * np.linalg.norm(sign)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # the empty slices are left at zero
def test_tucker_search_goes_far_with_empty_slices_and_fibres():
    rng = np.random.default_rng(0)
    shape, decay = (24, 40, 14), 1 / np.arange(1, 13) ** 1.5
    first, *others = (rng.normal(size=(size, 12)) for size in shape)
    truth = 4 + mtc.CPTensor([first * decay, *others]).to_dense()
    lines = (rng.random(shape[:2]) > 0.2)[..., None] & (np.arange(40) % 7 > 0)[:, None]
    known = lines & (rng.random(shape) < 0.6)
    fit = mtc.complete(np.where(known, truth, np.nan), "tucker", center=False)
    assert np.sqrt(np.mean((fit.to_dense() - truth)[lines & ~known] ** 2)) < 0.05
