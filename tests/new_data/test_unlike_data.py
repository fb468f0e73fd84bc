"""New data that are unlike the fitted ones get a warning or an error, and never NaN."""

import warnings

import numpy as np
import pandas as pd
import pytest

import manifold_tc as mtc
from tests.helpers import hide


@pytest.fixture(scope="module")
def curves():
    t = np.linspace(-2, 2, 150)
    return hide(np.column_stack([t, t**2, np.sin(2 * t), np.cos(t)]), 0.9)


def test_rows_that_do_not_continue_a_series(curves):
    fit = mtc.complete(curves[:120], "kriging")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.fill(curves[120:])
    with pytest.warns(mtc.DataWarning, match="do not continue"):
        fit.fill(np.random.default_rng(0).permutation(curves)[:30])


@pytest.mark.slow
def test_a_huge_marker_leaves_every_fill_finite(curves):
    fit = mtc.complete(curves[:120] + np.random.default_rng(0).normal(0, 0.05, (120, 4)))
    new = curves[120:].copy()
    new[5, 0] = 1e300
    with pytest.warns(mtc.DataWarning, match="far outside"):
        filled = fit.fill(new)
    assert np.isfinite(filled).all()
    assert filled[5, 0] == 1e300


def test_a_constant_column_has_a_range_of_its_own(curves):
    table = np.column_stack([1000 * curves, np.full(150, 7.0)])
    fit = mtc.complete(table, "cp", rank=1, reg=0.1)
    with pytest.warns(mtc.DataWarning, match="700 in column 4"):
        fit.fill(table[:5] * [1, 1, 1, 1, 100])


def test_a_category_that_informed_the_fit_may_not_be_absent():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(hide(rng.normal(size=(60, 3)), 0.9), columns=list("abc"))
    frame["kind"] = rng.choice(["p", "q"], 60)
    fit = mtc.complete(frame[:50], "cp", rank=1, reg=0.1)
    with pytest.raises(ValueError, match="lacks the columns kind"):
        fit.fill(frame[50:].drop(columns="kind"))


def test_a_time_zone_on_one_side_only(curves):
    frame = pd.DataFrame(curves, pd.date_range("2024", periods=150, freq="h"))
    plain = mtc.complete(frame[:120], "kriging")
    zoned = mtc.complete(frame[:120].tz_localize("Asia/Tokyo"), "kriging")
    with pytest.warns(mtc.DataWarning, match="new times have a time zone"):
        plain.fill(frame[120:].tz_localize("Asia/Tokyo"))
    with pytest.warns(mtc.DataWarning, match="fitted times have a time zone"):
        zoned.fill(frame[120:])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*time zone")
        plain.fill(frame[120:].tz_localize("UTC"))
        zoned.fill(frame[120:].tz_localize("Europe/Paris"))
