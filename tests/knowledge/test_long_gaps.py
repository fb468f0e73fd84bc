"""`max_gap` and `was_filled`."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest

import manifold_tc as mtc

pytestmark = pytest.mark.filterwarnings("ignore::manifold_tc.DataWarning")
QUICK = {"method": "cp", "rank": 1, "reg": 1e-6}


@pytest.fixture
def hourly():
    times = pd.date_range("2024-01-01", periods=60, freq="h", name="time")
    frame = pd.DataFrame(np.outer(np.linspace(1, 2, 60), [1, 2, 3]), times, list("abc"))
    frame.iloc[[0, 1, 2, 3, 10, 11, 12, 20, 57, 58, 59], 0] = np.nan
    frame.iloc[30:40, 1] = np.nan
    return frame


def short_runs(gaps, longest):
    """The gaps in runs of at most `longest`, by plain counting down each column."""
    marked = []
    for column in gaps.T:
        runs = [list(run) for _, run in itertools.groupby(column)]
        marked.append([gap and len(run) <= longest for run in runs for gap in run])
    return np.array(marked).T


@pytest.mark.parametrize("max_gap", [3, "3h", "180min", pd.Timedelta(hours=3.5)], ids=str)
def test_longer_runs_stay_wholly_empty(hourly, max_gap):
    fit = mtc.complete(hourly, **QUICK, max_gap=max_gap)
    expected = short_runs(hourly.isna().to_numpy(), 3)
    assert expected.sum() == 7
    assert np.array_equal(fit.fill().notna() & hourly.isna(), expected)
    assert fit.was_filled().equals(pd.DataFrame(expected, hourly.index, hourly.columns))


def test_runs_follow_time_in_every_container(hourly):
    expected = short_runs(hourly.isna().to_numpy(), 3)
    array = hourly.rename_axis(columns="site").stack(future_stack=True).to_xarray().T
    assert np.array_equal(mtc.complete(array, **QUICK, max_gap="3h").was_filled().T, expected)
    assert np.array_equal(mtc.complete(hourly.values, **QUICK, max_gap=3).was_filled(), expected)
    mask = mtc.complete(pl.from_pandas(hourly.reset_index()), **QUICK, max_gap=3).was_filled()
    assert np.array_equal(mask.drop("time").to_numpy(), expected) and not mask["time"].any()
    backwards = mtc.complete(hourly.iloc[::-1], **QUICK, max_gap="3h").was_filled()
    assert np.array_equal(backwards.iloc[::-1], expected)


def test_max_gap_and_where_both_hold(hourly):
    fit = mtc.complete(hourly, **QUICK, max_gap=3, where=(np.arange(60) < 15)[:, None])
    assert np.flatnonzero(fit.was_filled().a).tolist() == [10, 11, 12]


@pytest.mark.parametrize("max_gap", [0, -1, 2.5, "soon", "3 moons", True], ids=str)
def test_a_bad_length_is_refused(hourly, max_gap):
    with pytest.raises(ValueError, match="max_gap takes"):
        mtc.complete(hourly, max_gap=max_gap)


def test_a_duration_needs_times(hourly):
    with pytest.raises(ValueError, match="Give a number of steps"):
        mtc.complete(hourly.to_numpy(), max_gap="6h")


def test_new_times_keep_the_limit(hourly):
    fit = mtc.complete(hourly[:25], **QUICK, max_gap="3h")
    assert np.array_equal(fit.was_filled(hourly[25:]), short_runs(hourly[25:].isna().values, 3))
