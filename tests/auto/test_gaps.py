"""The automatic method on gaps and values as real data have them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import griddata
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import manifold_tc as mtc

pytestmark = [
    pytest.mark.filterwarnings("ignore:No observation"),
    pytest.mark.filterwarnings("ignore:In the frame"),
    pytest.mark.filterwarnings("error:.*gross errors"),
]


def rmse(fill, truth, gaps):
    return float(np.sqrt(np.mean((np.asarray(fill) - np.asarray(truth))[gaps] ** 2)))


def outages(shape, count, length, rng):
    gaps = np.zeros(shape, bool)
    for _ in range(count):
        first = rng.integers(1, shape[0] - length - 1)
        gaps[first : first + length, rng.integers(shape[1])] = True
    return gaps


def commuters(weeks, rng):
    time = pd.date_range("2024-01-01", periods=168 * weeks, freq="h")
    rush = np.exp(-((time.hour.values - 8) ** 2) / 4) + np.exp(-((time.hour.values - 17) ** 2) / 6)
    rate = (1 + 8 * rush * np.where(time.day_of_week < 5, 1, 0.2))[:, None] * [20, 30, 25, 35]
    return pd.DataFrame(rng.poisson(rate) * 1.0, time), rate


@pytest.mark.slow
@pytest.mark.parametrize("dated", [True, False])
def test_the_days_ahead_follow_the_week(dated):
    truth, rate = commuters(6, np.random.default_rng(0))
    gaps = np.zeros(truth.shape, bool)
    gaps[-72:] = True
    data = truth.mask(gaps)
    fit = mtc.complete(data if dated else data.to_numpy())
    assert rmse(fit.fill(), rate, gaps) < 0.15 * rate.std()
    assert fit._result.report.periods == (("day", "week") if dated else ("24 steps", "168 steps"))
    assert "best plain member, seasonal mean" in repr(fit)


@pytest.mark.slow
def test_intervals_widen_into_an_outage_and_cover_it():
    rng = np.random.default_rng(0)
    truth = lfilter([1], [1, -0.99], rng.normal(size=(4000, 6)), axis=0)
    gaps = outages(truth.shape, 120, 30, rng)
    fit, at = mtc.complete(np.where(gaps, np.nan, truth)), np.argwhere(gaps)
    lower, upper = fit.interval(at)
    assert 0.8 < np.mean((lower <= truth[gaps]) & (truth[gaps] <= upper)) < 0.97
    edge = ~(gaps[at[:, 0] - 1, at[:, 1]] & gaps[at[:, 0] + 1, at[:, 1]])
    assert np.mean((upper - lower)[~edge]) > 1.5 * np.mean((upper - lower)[edge])


def test_intervals_and_bounds_are_each_variables_own():
    rng = np.random.default_rng(0)
    wet = rng.normal(size=(600, 1))
    truth = rng.normal([0, 101300, 0.6, 2] + wet * [4, -300, 0.08, -5], [2, 40, 0.01, 1])
    truth[:, 0] = truth[:, 0].clip(0)
    gaps = rng.random(truth.shape) < 0.15
    fit, at = mtc.complete(np.where(gaps, np.nan, truth)), np.argwhere(gaps)
    lower, upper = fit.interval(at)
    misses = np.abs(fit.predict(at) - truth[gaps])
    for column in range(4):
        own = at[:, 1] == column
        assert 0.4 < np.mean((upper - lower)[own]) / (2 * np.quantile(misses[own], 0.9)) < 2.5
    assert lower[at[:, 1] == 0].min() >= 0
    assert fit.fill()[:, 3][gaps[:, 3]].min() < 0
    assert "standard deviations" in repr(fit)


@pytest.mark.parametrize("shared", [1.0, 0.0])
def test_wet_days_are_no_outliers(shared):
    rng = np.random.default_rng(0)
    truth = 8 * rng.normal(shared * rng.normal(size=(400, 1)) - 0.5, 1.2 - shared, (400, 6)).clip(0)
    gaps = rng.random(truth.shape) < 0.2
    filled = mtc.complete(np.where(gaps, np.nan, truth)).fill()
    assert filled[gaps].sum() == pytest.approx(truth[gaps].sum(), rel=0.3)


@pytest.mark.slow
def test_giants_and_dwarfs_of_a_panel_are_filled_alike():
    rng = np.random.default_rng(0)
    people = rng.normal(15, 2, (40, 1)) + np.cumsum(rng.normal(0.02, 0.01, (40, 30)), axis=1)
    income = people + rng.normal(8, 1, (40, 1)) + np.cumsum(rng.normal(0, 0.03, (40, 30)), axis=1)
    life = rng.normal(60, 8, (40, 1)) + np.cumsum(rng.normal(0.3, 0.2, (40, 30)), axis=1)
    truth = np.stack([np.exp(people), np.exp(income), life], axis=-1)
    gaps = rng.random(truth.shape) < 0.2
    fit = mtc.complete(np.where(gaps, np.nan, truth))
    assert np.abs(fit.fill() / truth - 1).max() < 0.3
    assert fit._result.report.logged == (0, 1)


@pytest.mark.parametrize("row", range(0, 300, 30))
def test_a_typing_error_in_a_table_is_set_aside_wherever_it_falls(row):
    rng = np.random.default_rng(0)
    truth = rng.normal(rng.normal(50, 5, (300, 1)), 1, (300, 4))
    gaps = rng.random(truth.shape) < 0.1
    data = np.where(gaps, np.nan, truth)
    data[row, 1], gaps[row] = 5e6, False
    with pytest.warns(UserWarning, match="gross errors"):
        fit = mtc.complete(data)
    assert rmse(fit.fill(), truth, gaps) < 2


def test_the_printed_error_counts_the_outliers():
    rng = np.random.default_rng(0)
    data = np.outer(rng.normal(size=400), np.ones(5)) + rng.normal(0, 0.1, (400, 5))
    data += (rng.random(data.shape) < 0.03) * rng.choice([-50, 50], data.shape)
    with pytest.warns(UserWarning, match="gross errors"):
        fit = mtc.complete(np.where(rng.random(data.shape) < 0.1, np.nan, data))
    assert fit._result.report.error > 3


@pytest.mark.slow
@pytest.mark.parametrize("labelled", ["dates", "numbers"])
def test_uneven_and_shuffled_coordinates_are_used(labelled, tmp_path):
    rng = np.random.default_rng(0)
    hours = np.cumsum(rng.choice([1, 1, 1, 12], 200))
    truth = 10 * np.sin(hours[:, None] / 20 + np.arange(3)) + rng.normal(0, 0.05, (200, 3))
    gaps = np.zeros(truth.shape, bool)
    gaps[rng.choice(np.arange(2, 198), 30, replace=False)] = True
    labels = np.datetime64("2024-01-01T00", "s") + 3600 * hours if labelled == "dates" else hours
    order = rng.permutation(200)
    data = xr.DataArray(np.where(gaps, np.nan, truth), {"t": labels}, ("t", "sensor"))[order]
    fit = mtc.complete(data)
    lines = pd.DataFrame(np.where(gaps, np.nan, truth), hours).interpolate("index")
    assert rmse(fit.fill(), truth[order], gaps[order]) < rmse(lines, truth, gaps)
    fit.save(tmp_path / "fit.npz")
    again, at = mtc.load(tmp_path / "fit.npz"), np.argwhere(gaps[order])
    np.testing.assert_array_equal(again.predict(at), fit.fill().values[gaps[order]])
    lower, upper = again.interval(at)
    assert (
        np.mean((lower <= truth[order][gaps[order]]) & (truth[order][gaps[order]] <= upper)) > 0.7
    )
    assert np.median(upper - lower) < 2


@pytest.mark.slow
def test_clouds_are_filled_as_well_as_by_triangles():
    rng = np.random.default_rng(0)
    truth = sum(
        width * gaussian_filter(rng.normal(size=(80, 90)), width) * width**0.5 for width in (2, 8)
    )
    gaps = gaussian_filter(rng.normal(size=truth.shape), 3) > 0.07
    gaps[[0, -1]] = gaps[:, [0, -1]] = False
    fit = mtc.complete(np.where(gaps, np.nan, truth))
    triangles = truth.copy()
    triangles[gaps] = griddata(np.argwhere(~gaps), truth[~gaps], np.argwhere(gaps))
    assert rmse(fit.fill(), truth, gaps) < rmse(triangles, truth, gaps)
    assert "Markov field" in repr(fit)


def test_a_table_that_bends_is_filled_far_better_than_by_a_regression():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-1, 1, (1200, 3))
    truth = np.column_stack([inputs, inputs[:, 0] * inputs[:, 1] + np.abs(inputs[:, 2])])
    gaps = (rng.random(truth.shape) < 0.2) & [False, False, False, True]
    assert (
        rmse(mtc.complete(np.where(gaps, np.nan, truth)).fill(), truth, gaps)
        < 0.4 * truth[:, 3].std()
    )


@pytest.mark.parametrize("shape", [(40, 30), (200, 14), (14, 200)])
def test_a_small_matrix_of_exact_rank_is_recovered(shape):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1]))
    fit = mtc.complete(np.where(rng.random(shape) < 0.85, truth, np.nan))
    assert np.abs(fit.fill() - truth).max() < 1e-5
    assert fit.rank == (2, 2)


@pytest.mark.slow
def test_a_hole_too_wide_to_imitate_brings_a_warning():
    scene = gaussian_filter(np.random.default_rng(0).normal(size=(30, 30)), 3)
    scene[:16, :16] = np.nan
    with pytest.warns(UserWarning, match="deeper in their holes"):
        mtc.complete(scene)


@pytest.mark.parametrize("sizes", [(1e-200, 1, 1e200, 3), (1, 2, 1e18, 1)])
def test_a_giant_column_does_not_round_the_others_away(sizes):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(200, 1)) + rng.normal(0, 0.1, (200, 4))
    gaps = (np.arange(200)[:, None] % 8) == np.arange(4)
    errors = mtc.complete(np.where(gaps, np.nan, truth * sizes)).fill() / sizes - truth
    assert np.abs(errors).max() < 0.6


def test_a_short_smooth_series_needs_no_labels():
    truth = np.sin(np.arange(20) / 4 + 4)[:, None]
    gaps = np.isin(np.arange(20), [3, 8, 12, 16])[:, None]
    assert np.abs(mtc.complete(np.where(gaps, np.nan, truth)).fill() - truth).max() < 0.15


@pytest.mark.slow
def test_a_forecast_keeps_the_size_that_the_season_has_lately_had():
    rng, hours = np.random.default_rng(0), np.arange(24 * 40)[:, None]
    size = np.where(hours < 24 * 28, 1.0, 2.0)
    truth = size * rng.normal(size=(24, 3))[hours[:, 0] % 24]
    series = np.where(hours < 24 * 38, rng.normal(truth, 0.1), np.nan)
    dates = np.datetime64("2021-03-01T00") + hours[:, 0]
    filled = mtc.complete(pd.DataFrame(series, dates)).fill().to_numpy()
    assert np.std((filled - truth)[-48:]) < 0.3  # the mean of each hour errs by 0.7
