"""The members for series, against dense algebra and against data whose answer is known."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from scipy.linalg import convolution_matrix

from manifold_tc.auto.members.folded import Folded
from manifold_tc.auto.members.means import Means
from manifold_tc.auto.members.series import whitening
from manifold_tc.auto.members.series.autoregression import Autoregression, SeasonalAutoregression
from manifold_tc.auto.members.series.boosted import BoostedGaps
from manifold_tc.auto.members.series.boosting import Trees, boost
from manifold_tc.auto.members.series.companions import Companions, learn_companions
from manifold_tc.auto.members.series.dynamics_learning import Settings, effort_for, learn_dynamics
from manifold_tc.auto.members.series.gap_features import Surroundings, find_relations
from manifold_tc.auto.members.series.interpolation import Interpolation, Spline, spline
from manifold_tc.auto.members.series.layout import from_panel, to_panel
from manifold_tc.auto.members.series.oscillation import Oscillation, smooth_frame, smooth_series
from manifold_tc.auto.members.series.seasonal import (
    DriftingSeason,
    SeasonalInterpolation,
    SeasonalMean,
    drift,
)
from manifold_tc.auto.members.warped import Warped
from manifold_tc.auto.protocol import Clock
from manifold_tc.data.grids import straight_lines
from manifold_tc.data.observations import take
from manifold_tc.io.archive import read_archive, write_archive

from ..support import shown_new, tasks

seeds = st.integers(0, 99)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@given(seeds)
def test_straight_lines_match_numpy_and_leave_each_entry_out(seed):
    rng = np.random.default_rng(seed)
    places, values = np.cumsum(rng.uniform(0.1, 3, 20)), rng.normal(size=20)
    known = rng.permutation(20) < 8
    lines = straight_lines(np.where(known, values, np.nan)[:, None], 0, places)[:, 0]
    for number in range(20):
        others = known & (np.arange(20) != number)
        expected = np.interp(places[number], places[others], values[others])
        assert lines[number] == pytest.approx(expected)


def test_a_spline_with_no_tension_is_the_natural_cubic_one():
    places = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 201))
    known = np.arange(201) % 20 == 0
    values = np.where(known, np.sin(places / 15), np.nan)
    expected = CubicSpline(places[known], values[known], bc_type="natural")(places)
    np.testing.assert_allclose(spline(values[None], 1, places, 1.0, 0.0)[0], expected, atol=0.01)


@given(seeds)
def test_a_drift_is_a_weighted_regression_on_the_other_times(seed):
    rng = np.random.default_rng(seed)
    profile, residuals = rng.normal(size=(2, 30, 1))
    residuals[rng.random(30) < 0.3] = np.nan
    design = np.hstack([np.ones((30, 1)), profile])
    for time, found in enumerate(drift(residuals, profile, 4.0)[:, 0]):
        apart = np.abs(np.arange(30) - time)
        weighted = design.T * np.exp(-apart / 4) * (apart > 0) * ~np.isnan(residuals[:, 0])
        system = weighted @ design + 0.03 * 4 * np.eye(2)
        slopes = np.linalg.solve(system, weighted @ np.nan_to_num(residuals[:, 0]))
        assert found == pytest.approx(design[time] @ slopes, abs=1e-9)


@pytest.mark.parametrize(("time", "variables"), [(0, 2), (2, 0), (1, None)])
def test_a_panel_holds_the_series_of_a_tensor(time, variables):
    grid = np.arange(24.0).reshape(2, 3, 4)
    panel = to_panel(grid, time, variables)
    np.testing.assert_array_equal(panel[0, :, 0], np.moveaxis(grid, time, 0)[:, 0, 0])
    np.testing.assert_array_equal(from_panel(panel, time, variables, grid.shape), grid)


def test_an_autoregression_follows_a_wave_from_one_station_to_the_next():
    rng = np.random.default_rng(0)
    wave = rng.normal(size=1202)
    truth = np.column_stack([wave[2:], wave[1:-1], wave[:-2]]) + rng.normal(0, 0.05, (1200, 3))
    gaps = (np.arange(1200) % 100 >= 80)[:, None] & [False, True, False]
    series = np.asfortranarray(np.where(gaps, np.nan, truth)[None])
    _, filled = learn_dynamics(series, Settings(), effort_for(series.size, False), 0, Clock())
    assert rms((filled[0] - truth)[gaps]) < 0.25


@pytest.mark.parametrize("most_in_full", [100, 10])
def test_whitening_inverts_the_covariance_in_full_or_by_components(monkeypatch, most_in_full):
    monkeypatch.setattr(whitening, "_MOST_IN_FULL", most_in_full)
    monkeypatch.setattr(whitening, "_COMPONENTS", 5)
    rng = np.random.default_rng(0)
    shocks = (rng.normal(size=(5000, 1)) + rng.normal(size=(5000, 20))) * np.arange(1, 21)
    found = whitening.fit_whitening(shocks)
    root = found.times(np.eye(20))
    np.testing.assert_allclose(np.cov(found.times(shocks).T), np.eye(20), atol=0.12)
    np.testing.assert_allclose(found.times(np.eye(20), transposed=True), root.T, atol=1e-6)
    np.testing.assert_allclose(found.precisions, np.diag(root @ root.T), rtol=1e-4)


@given(seeds)
def test_the_gaps_of_a_frame_minimise_its_shocks(seed):
    rng = np.random.default_rng(seed)
    coefficients, frame = np.append(1.0, rng.normal(0, 0.3, 4)), rng.normal(size=30)
    gaps = rng.permutation(30) < rng.integers(1, 12)
    shocks = convolution_matrix(coefficients, 30)
    expected = np.linalg.lstsq(shocks[:, gaps], -shocks[:, ~gaps] @ frame[~gaps], rcond=None)[0]
    found = smooth_frame(np.where(gaps, np.nan, frame), coefficients)
    np.testing.assert_allclose(found[gaps], expected, atol=1e-6)


@pytest.mark.parametrize("gap", [slice(1000, 1080), slice(-40, None)])
def test_a_chord_is_carried_through_a_dropout_and_beyond_the_end(gap):
    times = np.arange(3000)
    truth = 5 + sum(np.sin(times * pitch + pitch) for pitch in (0.11, 0.37, 0.59, 1.3))
    series = truth + np.random.default_rng(0).normal(0, 0.02, 3000)
    series[gap] = np.nan
    assert rms((smooth_series(series, 128) - truth)[gap]) < 0.5  # the mean errs by 1.4


def test_companions_carry_a_series_to_values_that_it_never_had():
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(300, 8)).cumsum(axis=0)
    walks[:, 1] = walks[:, 0] + 0.3 * walks[:, 1]
    walks[100:160, :2] += 40 * np.sin(np.linspace(0, np.pi, 60))[:, None]
    target = 0.7 * walks[:, 0] + 0.3 * walks[:, 1] + 12
    series = np.column_stack([target, walks])
    series[100:160, 0] = series[90:130, 4] = series[200:240, 1] = np.nan
    for scales in (None, np.ones(9)):
        model = learn_companions(series, np.array([0]), scales)
        found = model.predict_targets(series, np.array([0]))[:, 0]
        assert rms((found - target)[100:160]) < 1.5  # a line errs by 28


def test_boosted_trees_learn_an_interaction():
    rng = np.random.default_rng(0)
    table = rng.uniform(-1, 1, (4, 3000)).astype(np.float32)
    targets = np.where(table[0] > 0, table[1], 1.0)
    trees = Trees.joined(list(islice(boost(table[:, :2000], targets[:2000], rng), 80)))
    assert rms(trees.predict(table[:, 2000:]) - targets[2000:]) < 0.35 * targets.std()


@given(seeds)
def test_no_feature_of_a_cell_depends_on_its_own_value(seed):
    rng = np.random.default_rng(seed)
    anomalies = np.where(rng.random((2, 12, 3)) < 0.6, np.nan, rng.normal(size=(2, 12, 3)))
    relations = find_relations(anomalies, 4)
    cell = rng.choice(np.flatnonzero(~np.isnan(anomalies)), 1)
    hidden = anomalies.copy()
    hidden.flat[cell] = np.nan
    with_it, without = (
        Surroundings(values, np.zeros(values.shape), np.zeros(12), relations).at(cell)
        for values in (anomalies, hidden)
    )
    for found, expected in zip(with_it, without, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.fixture(scope="module")
def hourly():
    """Three positive series with a daily cycle: the truth, and the pilot task of its first part."""
    rng = np.random.default_rng(0)
    hours = np.arange(620)[:, None]
    level = np.convolve(rng.normal(size=629), np.ones(10) / 10, "valid")[:, None]
    truth = np.exp(np.sin(hours * np.pi / 12) + 0.5 * level + rng.normal(0, 0.05, (620, 3)))
    gappy = np.where(rng.random(truth.shape) < 0.15, np.nan, truth)
    pilot, whole = tasks(pd.DataFrame(gappy[:500], pd.date_range("2024", periods=500, freq="h")))
    pilot = pilot.with_result(Interpolation().fit(pilot))
    return truth, gappy, pilot, replace(whole, shown=whole.shown.with_fills(pilot.shown.fills))


MEMBERS = [
    Interpolation(),
    Spline(),
    SeasonalMean(),
    SeasonalInterpolation(),
    DriftingSeason(),
    SeasonalAutoregression(),
    Autoregression(Settings(volatility=0.7)),
    Oscillation(32),
    Companions(),
    BoostedGaps(25),
    Warped(SeasonalInterpolation(), "logarithms"),
    Warped(Folded(Means()), "logarithms"),
]


@pytest.mark.parametrize("member", MEMBERS, ids=lambda member: member.name)
def test_a_saved_model_fills_later_times(hourly, member, tmp_path):
    truth, gappy, pilot, whole = hourly
    first = member.fit(pilot)
    write_archive(tmp_path / "model.npz", "model", {"model": first.member.fit(whole, first).model})
    model = read_archive(tmp_path / "model.npz", "model")["model"]

    def fill(shown):
        shown = shown.with_fills({Means.name: pilot.results[Means.name].model.predict(shown)})
        return whole.units.restore(model.predict(shown))._expand()

    later = shown_new(whole, gappy[500:], 500)
    errors = (fill(later) - truth[500:])[np.isnan(gappy[500:])]
    assert rms(errors) < 0.45 * truth.std()
    empty = replace(later, entries=take(later.entries, np.zeros(len(later.entries), bool)))
    for shown in (empty, *(shown_new(whole, gappy[500:end], 500) for end in (501, 502))):
        assert np.isfinite(fill(shown)).all()


def test_logarithms_fit_a_cycle_that_grows_with_the_level():
    hours = np.arange(960)
    truth = np.exp(np.sin(hours * np.pi / 12) + hours / 300)[:, None]
    pilot, _ = tasks(np.where((hours % 101 < 9)[:, None], np.nan, truth))
    plain = SeasonalInterpolation().fit(pilot)
    assert Warped(SeasonalInterpolation(), "logarithms").fit(pilot).error < 0.5 * plain.error


def test_a_warp_predicts_the_mean_and_not_the_median():
    data = np.exp(np.random.default_rng(0).normal(size=(3000, 4)))
    pilot, _ = tasks(data, ordered=())
    for powers in ("roots", "logarithms"):
        fill = pilot.units.restore(Warped(Means(), powers).fit(pilot).fill)._expand()
        assert fill.mean() == pytest.approx(np.exp(0.5), rel=0.12)  # the median is 1
