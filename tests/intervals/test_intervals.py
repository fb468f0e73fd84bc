import numpy as np
import pytest

import manifold_tc as mtc
from tests.helpers import hide, random_cp


def covered(fit, truth, where, level=0.9):
    lower, upper = fit.interval(np.argwhere(where), level)
    return np.mean((lower <= truth[where]) & (truth[where] <= upper)), np.mean(upper - lower)


@pytest.mark.parametrize("method", ["auto", mtc.CP(rank=2, reg=0.1), "kriging"])
def test_intervals_cover_and_follow_the_noise(method):
    noise = np.where(np.arange(20) % 2, 0.6, 0.1) * np.ones((25, 24, 1))
    noisy = random_cp(noise.shape, 2) + noise * np.random.default_rng(1).normal(size=noise.shape)
    data = hide(noisy, 0.5)
    fit, gaps = mtc.complete(data, method), np.isnan(data)
    for level in (0.5, 0.9):
        assert covered(fit, noisy, gaps, level)[0] == pytest.approx(level, abs=0.04)
    quiet, loud = (covered(fit, noisy, gaps & (noise == size))[1] for size in (0.1, 0.6))
    assert loud > 1.5 * quiet
    coverage, width = covered(fit, noisy, gaps)
    assert width < 2 * np.quantile(np.abs(fit.to_dense() - noisy)[gaps], coverage)


def test_intervals_are_wider_inside_missing_fibres():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(60, 60, 1)) + 0.1 * rng.normal(size=(60, 60, 12))
    lost = np.broadcast_to(rng.random((60, 60, 1)) < 0.25, truth.shape)
    data = np.where(lost, np.nan, hide(truth, 0.7, seed=1))
    fit = mtc.complete(data, "kriging")
    inside, outside = covered(fit, truth, lost), covered(fit, truth, np.isnan(data) & ~lost)
    assert inside[0] > 0.8 and outside[0] > 0.85
    assert inside[1] > 4 * outside[1]


def test_too_few_entries_give_infinite_bounds_and_say_so():
    fit = mtc.complete(np.arange(12.0).reshape(3, 4), "cp", rank=1, reg=0.1)
    with pytest.warns(UserWarning, match="too few"):
        assert np.array(fit.interval([[0, 0]])).tolist() == [[-np.inf], [np.inf]]


@pytest.mark.parametrize("level", [0, 1, 90, np.nan, "0.9"])
def test_a_level_must_be_a_probability(level):
    with pytest.raises(ValueError, match="between 0 and 1"):
        mtc.complete(np.ones((3, 3))).interval([[0, 0]], level)
