"""Rubin's rules, against the formulas written out."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import manifold_tc as mtc

ESTIMATES = np.array([[1.0, 5.0], [2.0, 5.5], [4.0, 4.0], [1.5, 5.2]])
VARIANCES = np.array([[1.0, 0.2], [2.0, 0.3], [1.5, 0.1], [0.5, 0.2]])


@pytest.mark.parametrize("complete", [None, 12])
def test_the_rules(complete):
    within, between = VARIANCES.mean(axis=0), 1.25 * ESTIMATES.var(axis=0, ddof=1)
    total, ratio = within + between, between / within
    df = 3 * (1 + 1 / ratio) ** 2
    if complete:
        observed = 13 / 15 * 12 * within / total
        df = df * observed / (df + observed)
    pooled = mtc.pool(ESTIMATES, VARIANCES, df=complete)
    np.testing.assert_allclose(pooled.standard_error, np.sqrt(total))
    np.testing.assert_allclose(pooled.df, df)
    np.testing.assert_allclose(pooled.missing_information, (ratio + 2 / (df + 3)) / (1 + ratio))
    expected = stats.t.interval(0.9, df, ESTIMATES.mean(axis=0), np.sqrt(total))
    np.testing.assert_allclose(pooled.interval(0.9), expected)


def test_labels_are_matched_and_covariances_give_their_diagonal():
    estimates = [pd.Series(row, ["a", "b"]) for row in ESTIMATES]
    covariances = [pd.DataFrame(np.diag(row), ["a", "b"], ["a", "b"]) for row in VARIANCES]
    estimates[1], covariances[2] = estimates[1][::-1], covariances[2].iloc[::-1, ::-1]
    pooled = mtc.pool(estimates, covariances)
    assert pooled.interval()[0]["b"] == mtc.pool(ESTIMATES, VARIANCES).interval()[0][1]
    assert repr(pooled).splitlines()[2].startswith("b")


def test_the_labels_of_frames_are_matched():
    frame = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], ["a", "b"], ["c", "d"])
    pooled = mtc.pool([frame, frame.iloc[::-1, ::-1] + 2], 0)
    pd.testing.assert_frame_equal(pooled.estimate, frame + 1)
    np.testing.assert_allclose(pooled.interval(0.5)[1], frame + 1 + 3**0.5)


def test_the_labels_and_the_draw_dimension_of_xarray_are_matched():
    means = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], {"y": ["a", "b"], "x": [0, 1]})
    xr.testing.assert_equal(mtc.pool([means, means[::-1].T + 2], 0).estimate, means + 1)
    stacked = (means + xr.DataArray([0, 1, 2], {"draw": [1, 2, 3]})).transpose(..., "draw")
    xr.testing.assert_equal(mtc.pool(stacked, 0 * stacked).estimate, means + 1)


def test_either_variance_may_be_zero():
    same = mtc.pool([0.1] * 3, [4.0] * 3)
    assert (same.df, same.missing_information) == (np.inf, 0)
    assert same.interval(0.95)[1] == pytest.approx(0.1 + 2 * 1.959964)
    total = mtc.pool([1.0, 2.0, 3.0], [0, 0, 0], df=50)
    assert (total.df, total.missing_information) == (2, 1)


@pytest.mark.parametrize(
    ("estimates", "variances", "message"),
    [
        ([1.0], [1.0], "at least 2"),
        ([1.0, 2.0], [1.0], "shape"),
        ([1.0, 2.0], [1.0, -1.0], "negative"),
        ([1.0, np.nan], [1.0, 1.0], "copy 1"),
        (np.ma.masked_array([1.0, 2.0], [False, True]), [1.0, 1.0], "copy 1"),
        (np.array([1.0, 2j]), [1.0, 1.0], "real numbers"),
        ([pd.Series([1.0], ["a"]), pd.Series([1.0], ["b"])], 0, "same labels"),
        ([[1.0], [1.0, 2.0]], [1.0, 1.0], "equally many"),
    ],
)
def test_bad_results_are_refused(estimates, variances, message):
    with pytest.raises(ValueError, match=message):
        mtc.pool(estimates, variances)
