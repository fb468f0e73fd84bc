"""How the automatic method allows for held-out entries that err together."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.stats import norm, t

import manifold_tc as mtc
from manifold_tc.intervals.chance import allow_for_chance, calmness, independent_count, lead

pytestmark = pytest.mark.filterwarnings("ignore:No observation", "ignore:In the frame")


@pytest.mark.parametrize("memory", [0.0, 0.7, 0.9])
def test_the_independent_count_is_that_of_an_autoregression(memory):
    errors = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(1000, 60)), axis=0)
    count = independent_count(errors.ravel(), np.argwhere(errors < np.inf), (1500, 60), (0,))
    assert count == pytest.approx(errors.size * (1 - memory**2) / (1 + memory**2), rel=0.3)


def test_errors_that_stay_the_same_count_once_for_each_series():
    at = np.argwhere(np.ones((50, 4)))
    assert independent_count((-1.0) ** at[:, 1], at, (200, 4), (0,)) == pytest.approx(4, rel=0.1)


@given(st.floats(2, 500))
def test_gaussian_scores_become_students(count):
    levels = 0.5 + np.arange(1, 1000) / 2000
    scores = allow_for_chance(norm.ppf(levels), count)
    np.testing.assert_allclose(scores[100:950], t.ppf(levels, count)[100:950], rtol=0.01)
    assert np.all(np.diff(scores) > 0)


def test_the_lead_between_equal_models_is_standard():
    rng, weights = np.random.default_rng(0), np.ones(200)
    pairs = rng.normal(size=(500, 1, 200)) + 0.5 * rng.normal(size=(500, 2, 200))
    assert np.std([lead(*pair, weights, len) for pair in pairs]) == pytest.approx(1, abs=0.2)
    assert lead(0 * weights, weights, weights, len) == np.inf


def test_calmness_compares_a_forecast_with_the_usual_moves():
    steps = np.where(np.arange(1000) < 990, 1.0, 0.25)
    grid, seen = np.cumsum(steps)[None], np.arange(1000)[None] < 990
    assert calmness(grid, seen, np.argwhere(~seen), 1) == pytest.approx(4, rel=0.1)
    inner = np.roll(seen, -3)
    assert calmness(grid, inner, np.argwhere(~inner), 1) == 1


@pytest.mark.slow
def test_forecasts_of_drifting_walks_follow_the_drift_and_cover():
    ours, naive, covered = [], [], []
    for seed in range(3):
        truth = np.random.default_rng(seed).normal(0.5, size=(200, 5)).cumsum(axis=0)
        data = pd.DataFrame(truth, pd.date_range("2020", periods=200), copy=True)
        data.iloc[180:] = np.nan
        fit = mtc.complete(data)
        lower, upper = fit.interval(np.argwhere(data.isna().to_numpy()))
        covered.append((lower <= truth[180:].ravel()) & (truth[180:].ravel() <= upper))
        ours.append(fit.fill().to_numpy()[180:] - truth[180:])
        naive.append(truth[179] - truth[180:])
    assert np.linalg.norm(ours) < 0.85 * np.linalg.norm(naive)
    assert np.mean(covered) > 0.7


@pytest.mark.slow
def test_stuck_series_leave_the_intervals_of_the_others_alone():
    truth = np.random.default_rng(4).normal(size=(200, 4)).cumsum(axis=0)
    truth[:, 1], truth[100:, 2], truth[180:] = 5, truth[100, 2], np.nan
    fit = mtc.complete(pd.DataFrame(truth, pd.date_range("2020", periods=200)))
    lower, upper = fit.interval(np.argwhere(np.isnan(truth)))
    assert (upper - lower).reshape(20, 4)[:, [0, 3]].mean() < 30  # 10 if the law were known
