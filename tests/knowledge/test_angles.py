"""Angles: declared, found, and left alone where they are none."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import manifold_tc as mtc
from manifold_tc.io.sources import adapt
from manifold_tc.knowledge.angles import with_found_angles


def wander(steps=400):
    return lfilter([0.3], [1, -0.95], np.random.default_rng(0).normal(size=steps))


def apart(one, other, turn=360):
    return np.abs((np.asarray(one) - other + turn / 2) % turn - turn / 2)


def weather(name, values):
    times = pd.date_range("2024-01-01", periods=len(values), freq="h", name="time")
    return pd.DataFrame({name: values, "speed": 5 + np.sin(np.arange(len(values)) / 9)}, times)


@pytest.mark.parametrize(("turn", "start"), [(360, 0), (24, 0), (2 * np.pi, -np.pi)])
def test_fills_and_intervals_pass_through_the_seam(turn, start):
    rng = np.random.default_rng(0)
    centre = rng.normal(0, 0.1, (150, 1))
    truth = start + turn * ((centre + rng.normal(0, 0.01, (150, 4))) % 1)
    gaps = (rng.random(truth.shape) < 0.15) & (np.arange(4) < 2)
    fit = mtc.complete(np.where(gaps, np.nan, truth), "cp", rank=2, reg=0.05, circular=turn)
    fills = fit.fill()[gaps]
    assert np.all((fills >= start) & (fills < start + turn))
    assert apart(fills, truth[gaps], turn).max() < 0.1 * turn
    lower, upper = fit.interval(np.argwhere(gaps))
    assert np.all((lower <= fills) & (fills <= upper)) and np.mean(upper - lower) < 0.15 * turn
    assert np.mean((truth[gaps] - lower) % turn <= upper - lower) > 0.7


@pytest.mark.slow
def test_a_north_wind_is_found_and_filled_as_one():
    truth = 25 * wander() % 360
    gaps = np.arange(len(truth)) % 20 >= 18
    with pytest.warns(mtc.DataWarning, match="wind_dir are filled as compass directions"):
        fill = mtc.complete(weather("wind_dir", np.where(gaps, np.nan, truth))).fill()
    assert apart(fill.wind_dir[gaps], truth[gaps]).max() < 60


@pytest.mark.parametrize(
    ("name", "values", "is_angle"),
    [
        ("WD", 25 * wander() % 360, True),
        ("x7", 25 * wander(1000) % 360, True),
        ("x7", np.interp(wander(), [wander().min(), wander().max()], [0, 360]), False),
        ("day", np.arange(1.0, 1000) % 361, False),
        ("power", np.where(np.arange(400) % 6 < 3, 0, 355 + wander()), False),
        ("score", np.random.default_rng(0).uniform(0, 360, 400), False),
        ("direct_sales", 180 + 30 * wander(), False),
    ],
    ids=["named", "unnamed", "line", "counter", "switch", "noise", "other"],
)
def test_only_directions_are_taken_for_angles(name, values, is_angle):
    source, notes = with_found_angles(adapt(weather(name, values)), mtc.Auto())
    periods = source.observations._axes.knowledge.periods
    assert (periods is not None) == bool(notes) == is_angle


def test_a_named_method_only_warns_and_the_user_can_decline(recwarn):
    frame = weather("heading", 25 * wander() % 360)
    assert mtc.complete(frame, "cp", rank=1, reg=1, circular={}).tensor.shape == frame.shape
    assert not recwarn
    with pytest.warns(mtc.DataWarning, match="look like compass directions"):
        assert isinstance(mtc.complete(frame, "cp", rank=1, reg=1).tensor, mtc.CPTensor)


def test_bad_angles_are_refused():
    frame = weather("wind", 25 * wander() % 360)
    with pytest.raises(ValueError, match="full turn"):
        mtc.complete(frame, circular=["wind"])
    with pytest.raises(ValueError, match="only one of"):
        mtc.complete(frame, circular={"wind": 360}, bounds=(0, 360))
    with pytest.raises(ValueError, match="two columns"):
        mtc.complete(frame, "cp", loss="poisson", circular={"wind": 360})
