"""Features: reading them, the kernel over them, and slices with no entry."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist

import manifold_tc as mtc
from manifold_tc.backends.kriging import places
from manifold_tc.data.knowledge import Features

QUICK = {"method": "cp", "rank": 2, "reg": 1e-3}
EMPTY = 8


@pytest.fixture(scope="module")
def field():
    """A field of rank 2 over 60 stations, the first of which have no record."""
    rng = np.random.default_rng(0)
    sites = rng.uniform(size=(60, 2))
    loadings = np.column_stack([2 + np.sin(4 * sites[:, 0]), np.cos(5 * sites[:, 1])])
    truth = loadings @ rng.normal(size=(2, 30))
    given = truth + rng.normal(0, 0.01, truth.shape)
    given[:EMPTY] = np.nan
    return truth, given, sites


def error(fill, truth):
    return np.sqrt(np.mean((np.asarray(fill) - truth)[:EMPTY] ** 2))


def test_the_gradient_of_the_likelihood():
    rng = np.random.default_rng(0)
    points, values, logs = rng.normal(size=(12, 3)), rng.normal(size=(12, 4)), rng.normal(size=7)

    def misfit(logs):
        return places._misfit(places._kernel_at(logs), points, values @ values.T)

    differences = approx_fprime(logs, lambda logs: misfit(logs)[0], 1e-7)
    assert misfit(logs)[1] == pytest.approx(differences, abs=1e-4)


def test_near_points_predict_as_all_of_them_do(field, monkeypatch):
    truth, _, sites = field
    seen = sites[EMPTY:], truth[EMPTY:] - truth[EMPTY:].mean(axis=0)
    kernel = places.learn_kernel(*seen)
    exact = kernel.predict(*seen, sites[:EMPTY])
    monkeypatch.setattr(places, "MOST_POINTS", 5)
    assert np.std(kernel.predict(*seen, sites[:EMPTY]) - exact) < 0.05 * np.std(exact)


def test_the_date_line_is_no_edge():
    values = np.array([[10.0, 179], [10, -179], [10, 170], [20, 175]])
    points = places.points_of(Features(0, values, ("Latitude", "lon")))
    distances = cdist(points, points)
    assert distances[0, 2] / distances[0, 1] == pytest.approx(4.5, 0.01)


@pytest.mark.parametrize(
    "options",
    [
        QUICK,
        QUICK | {"center": "offsets"},
        QUICK | {"method": "tucker"},
        pytest.param({}, marks=pytest.mark.slow),
    ],
    ids=["cp", "offsets", "tucker", "auto"],
)
def test_empty_stations_beat_inverse_distance_weighting(field, options, recwarn):
    truth, given, sites = field
    weights = cdist(sites[:EMPTY], sites[EMPTY:]) ** -3.0
    peer = weights @ given[EMPTY:] / weights.sum(axis=1, keepdims=True)
    fit = mtc.complete(given, **options, features={0: sites})
    assert error(fit.fill(), truth) < 0.7 * error(peer, truth[:EMPTY])
    assert "empty-slice" not in [getattr(found.message, "code", "") for found in recwarn]


def test_labelled_features_are_matched_and_coordinates_serve_unasked(field):
    _, given, sites = field
    expected = mtc.complete(given, **QUICK, features={0: sites}).fill()
    names = [f"s{number}" for number in range(len(sites))]
    array = xr.DataArray(given, {"site": names}, ("site", "day"))
    table = pd.DataFrame(sites, names, ["x", "y"]).iloc[::-1]
    for features in (table, table.reset_index(names="site"), dict(zip(names, sites, strict=True))):
        fill = mtc.complete(array, **QUICK, features={"site": features}).fill()
        assert fill.to_numpy() == pytest.approx(expected)
    placed = array.assign_coords(x=("site", sites[:, 0]), y=("site", sites[:, 1]))
    assert mtc.complete(placed, **QUICK).fill().to_numpy() == pytest.approx(expected)
    with pytest.raises(ValueError, match="no single row for mode 0 .site., labels 's59'"):
        mtc.complete(array, features={"site": table.iloc[1:]})


def test_bad_features_are_refused(field):
    _, given, sites = field
    with pytest.raises(ValueError, match="a row for each slice"):
        mtc.complete(given, features={1: sites})
    with pytest.raises(ValueError, match="must be numbers"):
        mtc.complete(given, features={0: ["north"] * 60})
    with pytest.raises(ValueError, match="cannot use features"):
        mtc.complete(given, "trmm", features={0: sites})
    with pytest.raises(TypeError, match="for each slice of a mode"):
        mtc.complete(given, features=sites)


@pytest.mark.slow
def test_one_empty_station_among_many_other_gaps(field, tmp_path):
    truth, given, sites = (part[EMPTY - 1 :] for part in field)
    given = np.where(np.random.default_rng(1).random(given.shape) < 0.4, np.nan, given)
    times = pd.date_range("2024-01-01", periods=given.shape[1])
    fit = mtc.complete(pd.DataFrame(given.T, times), features={1: sites})
    assert np.std(fit.fill()[0] - truth[0]) < 0.25 * truth.std()
    fit.save(tmp_path / "fit.npz")
    later = pd.DataFrame(given.T, times + pd.Timedelta(days=len(times)))
    assert np.std(mtc.load(tmp_path / "fit.npz").fill(later)[0] - truth[0]) < 0.25 * truth.std()


def test_intervals_of_empty_stations_know_the_features(field):
    truth, given, sites = field
    rows = np.random.default_rng(1).permutation(len(given))
    fit = mtc.complete(given[rows], **QUICK, features={0: sites[rows]})
    lower, upper = fit.interval(np.argwhere(np.isnan(given[rows])))
    assert np.median(upper - lower) < truth.std()  # without them, over three times that
