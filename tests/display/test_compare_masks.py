"""`compare` on the user's own mask, beside the plain fills, which pandas checks."""

import json

import numpy as np
import pandas as pd
import pytest

import manifold_tc as mtc
from manifold_tc.cli import main

rng = np.random.default_rng(0)
TIMES = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.cumsum(rng.integers(1, 5, 40)), "h")
VALUES = pd.DataFrame(rng.normal(size=(40, 2)).cumsum(axis=0), TIMES.rename("time"), ["a", "b"])
VALUES.iloc[[7, 8], 0] = np.nan
MASK = pd.DataFrame(False, VALUES.index, VALUES.columns)
MASK.iloc[[0, 6, 7, 20, 21], 0] = MASK.iloc[[3, 38, 39], 1] = True
HIDDEN = VALUES.mask(MASK)


def rmse(filled, mask=MASK):
    return np.sqrt(np.nanmean((filled - VALUES).to_numpy()[mask.to_numpy()] ** 2))


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("time_as_column", [True, False])
def test_plain_fills_and_a_method_are_scored_on_the_mask(labelled, time_as_column):
    data, mask = VALUES, MASK
    if time_as_column:
        data, mask = data.reset_index(), mask.reset_index().assign(time=False)
    method = mtc.CP(rank=1, reg=0.1)
    table = mtc.compare(data, ["linear", "mean", method], test=mask if labelled else mask.values)
    assert table.held_out == 7  # one cell of the mask is a gap
    assert table["linear"].rmse == pytest.approx(
        rmse(HIDDEN.interpolate("time", limit_direction="both"))
    )
    assert table["mean"].rmse == pytest.approx(rmse(HIDDEN.fillna(HIDDEN.mean())))
    assert table[2].rmse == pytest.approx(rmse(mtc.complete(HIDDEN, method).fill()), rel=1e-3)
    assert table["linear"].fit is None and "time" in table["linear"].status


def test_a_series_with_no_entry_gets_the_mean_of_its_variable():
    data = np.arange(24.0).reshape(4, 3, 2) + [0, 100]
    obs = mtc.Observations.from_dense(data)
    obs = mtc.Observations(obs.indices, obs.values, obs.shape, mode_names=["time", "site", "v"])
    mask = np.zeros((1, 3, 2), bool)
    mask[0, 2, 1] = True
    expected = np.sqrt(np.mean((data[:, 2, 1] - data[:, :2, 1].mean()) ** 2))
    for row in mtc.compare(obs, ["linear", "mean"], test=mask):
        assert row.rmse == pytest.approx(expected)


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (VALUES.isna(), "no observed entry"),
        (VALUES.notna(), "every observed entry"),
        (np.ones((3, 3), bool), "test=.*shape"),
        (0.2, "takes a mask"),
    ],
)
def test_bad_masks_are_refused(mask, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mtc.compare(VALUES, "mean", test=mask)


def test_the_command_takes_a_file_or_a_column(tmp_path, capsys):
    def linear_error(*words):
        assert main(["compare", *map(str, words), "--methods", "linear,mean", "--json"]) == 0
        return json.loads(capsys.readouterr().out)["methods"][0]["rmse"]

    VALUES.to_csv(tmp_path / "a.csv")
    np.save(tmp_path / "mask.npy", MASK.to_numpy())
    MASK.astype(int).to_csv(tmp_path / "mask.csv")
    expected = rmse(HIDDEN.interpolate("time", limit_direction="both"))
    for name in ("mask.npy", "mask.csv"):
        assert linear_error(tmp_path / "a.csv", "--test", tmp_path / name) == pytest.approx(
            expected
        )

    rows = MASK.assign(b=MASK.a)
    VALUES.assign(hide=MASK.a.astype(int)).to_csv(tmp_path / "b.csv")
    expected = rmse(VALUES.mask(rows).interpolate("time", limit_direction="both"), rows)
    assert linear_error(tmp_path / "b.csv", "--test", "hide") == pytest.approx(expected)


def test_a_direction_is_scored_the_short_way_round():
    wind = pd.Series(np.tile([357.0, 357, 1, 3, 3, 3], 8), name="wind_direction")
    mask = np.isin(np.arange(48), [1, 2])
    wind[3] = 357  # so both are filled with 357, which is 0 and 4 degrees off
    assert mtc.compare(wind, ["linear"], test=mask)["linear"].mae == pytest.approx(2)
