"""New data of every type are matched to the fitted data, and come back in their own type."""

import pickle
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xarray as xr

import manifold_tc as mtc
from manifold_tc.methods.base import Fit, Given, Predictor
from manifold_tc.tensors.factored import DenseTensor

COLUMNS = list("abcdef")
CP = {"method": "cp", "rank": 1, "reg": 1e-6}


@pytest.fixture(scope="module")
def truth():
    return np.outer(np.random.default_rng(0).uniform(1, 3, 50), np.arange(1.0, 7))


@pytest.fixture(scope="module")
def table(truth):
    values = truth.copy()
    values[np.arange(50), np.arange(50) % 6] = np.nan
    return pd.DataFrame(values, columns=COLUMNS)


@pytest.fixture(scope="module")
def fit(table):
    return mtc.complete(table[:40], **CP)


def close(found, expected):
    return np.allclose(np.asarray(found, float), expected, atol=1e-3)


def test_columns_are_matched_by_name_and_keep_their_order(fit, table, truth):
    new = table[40:][COLUMNS[::-1]]
    filled = fit.fill(new)
    assert filled.index.equals(new.index) and filled.columns.equals(new.columns)
    assert close(filled, truth[40:, ::-1])
    assert close(fit.predict(np.array([[0, 5]]), data=new), truth[40, 0])
    assert close(fit.predict([(41, "b")], data=new), truth[41, 1])
    lower, upper = fit.interval(np.array([[0, 1]]), data=new)
    assert close(lower, truth[40, 4]) and lower <= upper


def test_other_containers(fit, table, truth):
    new = table[40:].to_numpy()
    assert close(fit.fill(new), truth[40:])
    assert fit.fill(new.astype(np.float32)).dtype == np.float32
    assert np.ma.isMaskedArray(fit.fill(np.ma.masked_invalid(new)))
    assert close(fit.fill(mtc.Observations.from_dense(new)), truth[40:])
    assert close(fit.fill(scipy.sparse.csr_array(np.nan_to_num(new))).toarray(), truth[40:])
    filled = fit.fill(pl.from_pandas(table[40:][COLUMNS[::-1]]))
    assert filled.columns == COLUMNS[::-1] and close(filled.to_numpy(), truth[40:, ::-1])


def test_one_row(fit, table, truth):
    row = table.iloc[44][::-1]
    filled = fit.fill(row)
    assert filled.name == 44 and filled.index.equals(row.index) and close(filled, truth[44, ::-1])
    assert fit.fill(table.iloc[44].to_numpy()).shape == (6,)
    assert close(fit.fill(table.iloc[44].tolist()), truth[44])
    assert close(fit.fill(table[44:45]), truth[44:45])
    assert close(fit.fill(table[44:45] * np.nan), truth[:40].mean(axis=0))


def test_no_rows(fit, table):
    assert fit.fill(table[:0]).shape == fit.fill(np.empty((0, 6))).shape == (0, 6)


def test_wrong_columns_are_named(fit, table):
    with pytest.raises(ValueError, match="lacks? the columns '?c"):
        fit.fill(table[40:].drop(columns="c"))
    with pytest.raises(ValueError, match="never saw the columns '?z"):
        fit.fill(table[40:].assign(z=1.0))
    with pytest.raises(ValueError, match="5 columns, and the fitted data had 6"):
        fit.fill(table[:40].to_numpy()[:, :5])
    with pytest.raises(ValueError, match="3 modes"):
        fit.fill(np.ones((2, 6, 2)))


def test_values_far_outside_the_fitted_range(fit, table):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.fill(table[40:] * 1.5)
    with pytest.warns(mtc.DataWarning, match="column 'a'") as caught:
        fit.fill(table[40:].assign(a=273.0))
    assert caught[0].message.code == "outside-fitted-range"


def test_the_fit_is_left_as_it_was_and_works_after_loading(table, tmp_path):
    fit = mtc.complete(table[:40], **CP)
    before = pickle.dumps(fit)
    filled = fit.fill(table[40:])
    fit.interval([(40, "e")], data=table[40:])
    assert pickle.dumps(fit) == before
    fit.save(tmp_path / "fit.npz")
    assert close(mtc.load(tmp_path / "fit.npz").fill(table[40:]), filled)


def test_a_file(fit, table, truth, tmp_path):
    table[40:][COLUMNS[::-1]].to_csv(tmp_path / "new.csv", index=False)
    assert close(np.sort(fit.fill(tmp_path / "new.csv"), axis=1), truth[40:])


def test_a_new_user_gets_items_that_it_has_not_rated(truth):
    rows = [(f"u{u}", COLUMNS[i], truth[u, i]) for u in range(40) for i in range(6) if (u + i) % 4]
    ratings = pd.DataFrame(rows, columns=["user", "item", "stars"])
    fit = mtc.complete(mtc.Observations.from_frame(ratings, ["user", "item"], "stars"), **CP)
    rated = pd.DataFrame({"item": ["f", "b"], "user": "new", "stars": [12.0, 4.0]})
    new = mtc.Observations.from_frame(rated, ["item", "user"], "stars")
    assert close(fit.predict({"user": "new", "item": ["a", "d"]}, data=new), [2, 8])
    items, values = fit.top_k([("new",)], "item", k=2, exclude="observed", data=new)
    assert items.tolist() == [["e", "d"]] and close(values, [[10, 8]])


@pytest.fixture(scope="module")
def field():
    values = np.einsum("i,j,k->ijk", np.random.default_rng(0).uniform(1, 2, 30), *[[1.0, 2, 3]] * 2)
    coords = {"time": pd.date_range("2024", periods=30), "y": [5, 6, 7], "x": [1.5, 2.5, 3.5]}
    whole = xr.DataArray(values, coords, name="sst")
    return whole, whole.where(np.arange(270).reshape(30, 3, 3) % 7 > 0)


def test_xarray_in_another_order_with_land(field):
    whole, gappy = field
    sea = (gappy.y != 5) | (gappy.x != 1.5)
    fit = mtc.complete(gappy[:20].where(sea).transpose("y", "time", "x"), where=sea, **CP)
    new = gappy[20:].where(sea).transpose("x", "y", "time").isel(y=[2, 0, 1])
    expected = whole[20:].where(sea).transpose("x", "y", "time").isel(y=[2, 0, 1])
    xr.testing.assert_allclose(fit.fill(new), expected, atol=1e-3)
    xr.testing.assert_allclose(fit.fill(new.isel(time=3)), expected.isel(time=3), atol=1e-3)
    with pytest.raises(ValueError, match="lack the labels of y 6"):
        fit.fill(new.isel(y=[0, 1]))


def test_a_dataset_keeps_the_fitted_variables(field):
    whole, gappy = field
    both = xr.Dataset({"a": gappy, "b": 2 * gappy.roll(x=1).notnull() * whole})
    both["b"] = both.b.where(both.b > 0)
    fit = mtc.complete(both.isel(time=slice(20)), **CP)
    new = both.isel(time=slice(20, None))[["b", "a"]]
    assert close(fit.fill(new.assign(b=new.b * np.nan)).b, 2 * whole[20:])
    with pytest.raises(ValueError, match="lacks the variables a"):
        fit.fill(new[["b"]])


@dataclass(frozen=True)
class Positions(Predictor):
    """Predicts each slice's position on the time axis, and keeps the windows that it is shown."""

    windows: list
    growing_mode: int = 0
    is_time: bool = True
    margin: int = 5

    def apply(self, window):
        self.windows.append(window)
        values = window.start + np.arange(window.length)[:, None] + np.zeros(window.shape)
        return Fit(Given(), DenseTensor(values), 0.0, mtc.Status.CONVERGED)


def positions_of(fitted, new):
    """The position that each new row gets, and the window."""
    fit, predictor = mtc.complete(fitted, **CP), Positions([])
    fit._result = replace(fit._result, predictor=predictor)
    rows = np.column_stack([np.arange(len(new)), np.zeros(len(new), int)])
    return fit.predict(rows, data=new).tolist(), predictor.windows[0]


@pytest.mark.parametrize("step", ["h", "MS", "W"])
@pytest.mark.parametrize(
    ("rows", "start"), [([20, 21], 15), ([27, 22, 23], 17), ([18, 19, 20], 13), ([45, 49], 45)]
)
def test_times_lie_on_the_fitted_grid_after_their_context(table, step, rows, start):
    series = table.set_axis(pd.date_range("2024", periods=50, freq=step))
    found, window = positions_of(series[:20][::-1], series.iloc[rows])
    assert (found, window.start) == (rows, start)
    expected = np.full((max(rows) + 1, 6), np.nan)
    shown = [*range(min(20, *rows)), *rows]
    expected[shown] = table.to_numpy()[shown]
    assert np.array_equal(window.entries.to_dense(), expected[start:], equal_nan=True)
    assert window.entries.labels[0][rows[0] - start] == series.index[rows[0]]


def test_times_without_labels_continue_unless_they_repeat_the_fitted_ones(table):
    values = table.to_numpy()
    assert positions_of(values[:20], values[20:22])[0] == [20, 21]
    assert positions_of(table[:20], table[20:22].reset_index(drop=True))[0] == [20, 21]
    assert positions_of(values[:20], values[:22])[0] == list(range(22))


def test_working_days_stay_consecutive_and_a_finer_step_is_warned_of(table):
    days = table.set_axis(pd.bdate_range("2024", periods=50))
    assert np.diff(positions_of(days[:22], days[22:30])[0]).tolist() == [1] * 7
    daily = table.set_axis(pd.date_range("2024", periods=50))
    with pytest.warns(mtc.DataWarning, match="closer together"):
        positions_of(daily, table.set_axis(pd.date_range("2025", periods=50, freq="h")))


WAVE = np.sin(np.arange(150) / 8)


@pytest.mark.parametrize(
    "wrap",
    [
        np.array,
        pd.Series,
        lambda values: pd.Series(values, pd.date_range("2024", periods=150), name="level"),
        lambda values: pl.Series("level", values, nan_to_null=True),
        lambda values: xr.DataArray(values, dims="time"),
    ],
)
def test_one_series_comes_back_in_its_type(wrap, tmp_path):
    series = wrap(np.where(np.arange(150) % 7 == 3, np.nan, WAVE))
    mtc.complete(series[:120], "kriging").save(tmp_path / "fit.npz")
    fit = mtc.load(tmp_path / "fit.npz")
    for filled, part in ((fit.fill(), slice(120)), (fit.fill(series[120:]), slice(120, None))):
        assert type(filled) is type(series)
        assert getattr(filled, "name", None) == getattr(series, "name", None)
        assert np.allclose(np.asarray(filled), WAVE[part], atol=0.05)
    assert np.allclose(fit.predict(np.array([3, 10])), WAVE[[3, 10]], atol=0.05)
    only_first = mtc.complete(series, "kriging", where=wrap(np.arange(150) < 5)).fill()
    assert np.isnan(np.asarray(only_first, float)[[3, 10]]).tolist() == [False, True]


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, pl.from_pandas])
def test_a_few_rows_are_read_by_the_fitted_roles(table, truth, convert):
    frame = table.assign(id=[f"row {n}" for n in range(50)], count=np.arange(50) % 2 * 1e-9)
    fit = mtc.complete(frame[:40], **CP)
    filled = fit.fill(convert(frame[42:44].iloc[:, ::-1]))
    assert list(filled["id"]) == ["row 42", "row 43"]
    assert close(filled[COLUMNS].to_numpy(), truth[42:44])
    assert close(fit.fill(frame.iloc[42])[COLUMNS], truth[42])
    with pytest.raises(ValueError, match="never saw the columns note"):
        fit.fill(convert(frame[42:44].assign(note="text")))


def test_an_automatic_model_of_an_earlier_release_says_to_fit_again():
    models = [
        mtc.load(path)
        for path in (Path(__file__).parents[1] / "released").rglob("*auto*.npz")
        if "checkpoint" not in str(path)
    ]
    assert models
    for model in models:
        with pytest.raises(ValueError, match="earlier release.*Fit it again"):
            model.fill(model.to_dense())
