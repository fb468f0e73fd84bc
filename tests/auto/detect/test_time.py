"""What is detected about order and time: modes, periods, limits and steadiness."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from manifold_tc.auto.detect.limits import find_limits
from manifold_tc.auto.detect.order import find_order
from manifold_tc.auto.detect.periods import nominate_seasons
from manifold_tc.auto.detect.profiles import fit_profiles
from manifold_tc.auto.detect.steadiness import find_steadiness
from manifold_tc.auto.shown import Roles, Season, Shown
from manifold_tc.data.axes import Axes
from manifold_tc.data.observations import from_array
from manifold_tc.tensors.factored import DenseTensor

from ..support import shown_new, tasks


def shown_series(series, days=None):
    return Shown(from_array(series, Axes(series.shape)), Roles((0,), 0), 0, days)


def hourly(values):
    return pd.DataFrame(values, pd.date_range("2024", periods=len(values), freq="h"))


@pytest.mark.parametrize(
    ("names", "expected"), [(("lat", "lon"), (0, 1)), (("year", "id"), (0,)), (("a", "b"), ())]
)
def test_names_order_a_mode_that_has_too_few_entries_to_show_it(names, expected):
    values = np.where(np.eye(6), np.random.default_rng(0).normal(size=(6, 6)), np.nan)
    axes = Axes.checked((6, 6), names, [np.arange(6.0), -np.arange(6.0)])
    assert find_order(from_array(values, axes)) == expected


def test_a_single_series_is_ordered():
    assert find_order(from_array(np.array([[1.0], [np.nan], [3.0]]), Axes((3, 1)))) == (0,)


@pytest.mark.parametrize("period", [7, 24, 97, 2880])
def test_a_period_is_read_from_the_values(period):
    rng = np.random.default_rng(period)
    profile = np.convolve(rng.normal(size=period), [1, 1], "same")
    series = rng.normal(np.tile(profile, 12)[:, None], 0.3, (12 * period, 3))
    assert period in [season.phases for season in nominate_seasons(shown_series(series), series)]


@pytest.mark.parametrize(
    ("step", "count", "phases"),
    [("30s", 9000, [2880]), ("h", 400, [24, 168]), ("D", 1500, [7, 366]), ("MS", 60, [12])],
)
def test_periods_are_read_from_the_dates(step, count, phases):
    dates = pd.date_range("2019", periods=count, freq=step)
    series = np.zeros((count, 1))
    shown = shown_series(series, ((dates - dates[0]) / pd.Timedelta(days=1)).to_numpy())
    seasons = nominate_seasons(shown, series)
    assert [season.phases for season in seasons] == phases
    for season in seasons:
        assert len(set(zip(*season.turn_and_phase(shown), strict=True))) == count


def test_a_season_places_times_before_the_first_and_in_unused_hours():
    opening_hours = Season("day", 1.0, True, 24, np.arange(10))
    shown = shown_series(np.zeros((3, 1)), np.array([-21, 50, 60]) / 24)
    turn, phase = opening_hours.turn_and_phase(shown)
    assert (turn.tolist(), phase.tolist()) == ([-1, 2, 2], [3, 2, 9])


def test_a_holiday_hardly_moves_the_seasonal_mean():
    profile = np.sin(np.arange(24) * np.pi / 12)
    days = np.random.default_rng(0).normal(profile, 0.02, (10, 24))
    days[3] = -4 * profile
    series = days.reshape(-1, 1)
    shown = shown_series(series)
    profiles, _ = fit_profiles(series, shown, [Season("24 steps", 24.0, False, 24)])
    assert np.abs(profiles.values(shown)[:24, 0] - profile).max() < 0.2  # a plain mean errs by 0.5


def user_bounds(whole, shown):
    ends = find_limits(whole).bounds(shown)
    return (whole.units.centre + whole.units.scale * end for end in ends)


def test_a_total_lies_between_its_readings_until_new_ones_break_the_rule():
    rng = np.random.default_rng(0)
    total = rng.uniform(1, 2, 60).cumsum()
    table = np.column_stack([total, 100 - total, rng.normal(50, 20, 60)])
    table[20:25] = np.nan
    _, whole = tasks(hourly(table))
    lower, upper = user_bounds(whole, whole.shown)
    np.testing.assert_allclose(lower[22], [total[19], 100 - total[25], -np.inf])
    np.testing.assert_allclose(upper[22], [total[25], 100 - total[19], np.inf])

    reset = shown_new(whole, [[90, 9, 0], [np.nan] * 3, [2, 7, 0]], 60)
    lower, upper = user_bounds(whole, reset)
    np.testing.assert_allclose([lower[1, :2], upper[1, :2]], [[-np.inf, 7], [np.inf, 9]])


def test_nights_are_dark_but_an_hour_that_is_dry_by_luck_is_not_bound():
    rng = np.random.default_rng(0)
    sun = np.sin(np.arange(240) * np.pi / 12).round(9).clip(0)
    rain = rng.exponential(size=240) * (rng.random(240) < 0.1)
    table = np.column_stack([sun * rng.uniform(1, 2, 240), rain])
    table[100:130] = np.nan
    _, whole = tasks(hourly(table))
    whole = replace(whole, seasons=(Season("day", 1.0, True, 24),))
    _, upper = user_bounds(whole, whole.shown)
    np.testing.assert_allclose(upper[:, 0], np.where(sun == 0, 0.0, np.inf), atol=1e-9)
    assert np.isinf(upper[:, 1]).all()


def test_an_outage_is_steadied_only_in_the_series_that_never_strays_so_far():
    times = np.arange(1000)
    truth = np.column_stack([np.sin(times / 300), np.sin(times * np.pi / 4)])
    table = truth.copy()
    table[500:531] = np.nan
    _, whole = tasks(hourly(table))
    standard = (truth - whole.units.centre) / whole.units.scale
    jumping = DenseTensor(standard + np.array([0.5, 0.0]))
    found = find_steadiness(whole).steadied(whole.shown, jumping)._expand()
    np.testing.assert_allclose(found[500:531], standard[500:531], atol=0.01)
