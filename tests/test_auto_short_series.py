"""The automatic method on short series: late starts, a trend under a season, and bare years."""

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.data.holes import find_holes

pytestmark = pytest.mark.filterwarnings("ignore:No observation")


def test_late_starts_are_holes_and_their_intervals_cover():
    rng = np.random.default_rng(0)
    truth = 10 * rng.normal(size=(60, 1)) + np.cumsum(rng.normal(0.4, 0.6, (60, 20)), axis=1)
    gaps = np.arange(20) < rng.integers(0, 8, (60, 1))
    data = np.where(gaps, np.nan, truth)
    assert [holes.along for holes in find_holes(mtc.Observations.from_dense(data))] == [(1,)]
    lower, upper = mtc.complete(data).interval(np.argwhere(gaps))
    assert np.mean((lower <= truth[gaps]) & (truth[gaps] <= upper)) > 0.7


@pytest.mark.parametrize("shape", [(100, 1), (60, 20), (12, 12, 3)])
def test_scattered_gaps_are_no_runs(shape):
    for seed in range(10):
        data = np.where(np.random.default_rng(seed).random(shape) < 0.25, np.nan, 1.0)
        assert not any(holes.along for holes in find_holes(mtc.Observations.from_dense(data)))
