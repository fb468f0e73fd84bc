"""The automatic method on short series: late starts, a trend under a season, and bare years."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import manifold_tc as mtc

pytestmark = pytest.mark.filterwarnings("ignore:No observation")


@pytest.mark.slow
def test_late_starts_are_holes_and_their_intervals_cover():
    rng = np.random.default_rng(0)
    truth = 10 * rng.normal(size=(60, 1)) + np.cumsum(rng.normal(0.4, 0.6, (60, 20)), axis=1)
    gaps = np.arange(20) < rng.integers(0, 8, (60, 1))
    data = np.where(gaps, np.nan, truth)
    lower, upper = mtc.complete(data).interval(np.argwhere(gaps))
    assert np.mean((lower <= truth[gaps]) & (truth[gaps] <= upper)) > 0.7


@pytest.mark.parametrize("dated", [True, False])
def test_a_trend_does_not_hide_the_season(dated):
    months = np.arange(120)[:, None]
    truth = 50 + months / 2 + 5 * np.sin(months * np.pi / 6)
    noisy = truth + np.random.default_rng(1).normal(size=truth.shape)
    data = np.where(months < 108, noisy, np.nan)
    frame = pd.DataFrame(data, pd.date_range("2010", periods=120, freq="MS"))
    filled = np.asarray(mtc.complete(frame if dated else data).fill())
    assert np.sqrt(np.mean((filled - truth)[108:] ** 2)) < 1.8  # the season's own is 3.5


def test_a_few_years_are_in_order():
    truth = pd.DataFrame({"output": 2.0 * np.arange(15)}, pd.Index(range(2000, 2015), name="year"))
    data = truth.copy()
    data.iloc[[1, 5, 13]] = np.nan
    np.testing.assert_allclose(mtc.complete(data).fill(), truth, atol=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [9, -14])
def test_a_series_follows_another_after_a_delay(delay):
    rng = np.random.default_rng(0)
    upstream = lfilter([1], [1, -0.8], rng.normal(size=400))
    truth = np.column_stack([upstream, np.roll(upstream, delay) + 0.1 * rng.normal(size=400)])
    gaps = (np.arange(400) % 80 // 12 == 3)[:, None] & [False, True]
    filled = mtc.complete(np.where(gaps, np.nan, truth)).fill()
    assert np.std((filled - truth)[gaps]) < 0.4  # straight lines err by 1.5


@pytest.mark.slow
def test_a_short_random_walk_is_filled_about_as_well_as_by_lines():
    ours, lines = [], []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        truth = pd.Series(rng.normal(size=20).cumsum(), pd.date_range("2024", periods=20))
        data = truth.mask(np.isin(np.arange(20), rng.choice(np.arange(1, 19), 4, replace=False)))
        ours.append(np.abs(mtc.complete(data).fill() - truth).sum())
        lines.append(np.abs(data.interpolate() - truth).sum())
    assert np.median(np.divide(ours, lines)) < 1.05


@pytest.mark.filterwarnings("error:.*deeper in their holes")
def test_a_forecast_that_was_tried_at_its_full_length_is_not_called_untested():
    walks = np.random.default_rng(0).normal(size=(120, 2)).cumsum(axis=0)
    walks[-8:] = np.nan
    filled = mtc.complete(pd.DataFrame(walks, pd.date_range("2024", periods=120))).fill()
    assert np.abs(filled.to_numpy()[-8:] - walks[-9]).max() < 6  # they move by 2.8 in eight steps


def test_a_forecast_carries_a_trend_on():
    rng = np.random.default_rng(7)
    line = np.arange(100)[:, None] * rng.uniform(0.2, 0.5, 3)
    data = line + rng.normal(size=line.shape)
    data[-10:] = np.nan
    filled = mtc.complete(pd.DataFrame(data, pd.date_range("2024", periods=100))).fill()
    assert abs(np.mean((filled.to_numpy() - line)[-10:])) < 1.4  # the last value is 2.4 too low
