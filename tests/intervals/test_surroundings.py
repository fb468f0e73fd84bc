"""What is measured around a gap, and the intervals that follow from it."""

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.intervals.surroundings import BARE, Survey, error_growth, likeness_weights


def test_depth_is_the_variance_of_a_walk_between_its_readings():
    series = np.ones((12, 1))
    series[[1, 4, 5, 6, 10, 11]] = np.nan
    depth = Survey(depth_modes=(0,)).around(mtc.Observations.from_dense(series)).depth[:, 0]
    times = np.arange(12.0)
    covariance = np.minimum.outer(times, times) + 1e6
    known = ~np.isnan(series[:, 0])
    links = covariance[~known][:, known]
    given = links @ np.linalg.solve(covariance[known][:, known], links.T)
    np.testing.assert_allclose(
        depth[~known], 2 * np.diag(covariance[~known][:, ~known] - given), 1e-4
    )


def test_support_grades_how_much_of_a_row_is_known():
    table = np.ones((3, 10))
    table[1, :5] = table[2, :9] = np.nan
    around = Survey(row_modes=(1,)).around(mtc.Observations.from_dense(table))
    assert around.support.ravel().tolist() == [0, 1, BARE]


def test_held_out_entries_are_weighted_to_the_shares_of_the_real_gaps():
    rng = np.random.default_rng(0)
    held, real = rng.integers(2, size=(4000, 3)), (rng.random((4000, 3)) < [0.2, 0.7, 0.5]) * 1
    weights = likeness_weights(held, real)
    np.testing.assert_allclose(np.average(held, 0, weights), real.mean(axis=0), atol=0.01)


def test_the_error_of_a_line_across_a_walk_grows_as_the_root_of_the_span():
    walks = np.random.default_rng(0).normal(size=(600, 200)).cumsum(axis=0)
    assert np.polyfit(*error_growth(walks, (0,)), 1)[0] == pytest.approx(0.5, abs=0.05)


def test_intervals_cover_columns_that_go_missing_together():
    rng = np.random.default_rng(2)
    truth = rng.normal(size=(500, 5))
    truth[:, 2:] = rng.normal(size=(500, 1)) + 0.1 * truth[:, 2:]
    gaps = (rng.random((500, 1)) < 0.2) & (np.arange(5) >= 2)
    lower, upper = mtc.complete(np.where(gaps, np.nan, truth)).interval(np.argwhere(gaps))
    assert np.mean((lower <= truth[gaps]) & (truth[gaps] <= upper)) > 0.75
    assert np.mean(upper - lower) < 4.5  # 3.3 if the law were known


@pytest.mark.filterwarnings("ignore:No observation")
def test_a_gap_longer_than_any_hold_out_gets_wider_intervals_and_a_warning():
    walk = np.random.default_rng(0).normal(size=(1200, 1)).cumsum(axis=0)
    walk[300:900] = np.nan
    with pytest.warns(mtc.FitWarning, match="deeper"):
        fit = mtc.complete(walk, ordered=0)
    lower, upper = fit.interval([[300, 0], [600, 0]])
    assert upper[1] - lower[1] > 2 * (upper[0] - lower[0])
