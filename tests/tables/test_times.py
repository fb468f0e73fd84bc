"""Times in digits, in decimal hours and in years of two digits are one unbroken record."""

import io

import numpy as np
import pandas as pd
import pytest

import manifold_tc as mtc
from tests.tables.filling import fill_frame, fill_text

STEP = np.arange(80)
TRUTH = pd.DataFrame({"temp": 3.25 + STEP / 4, "load": 9000.5 - 7 * STEP})
GAPPY = TRUTH.mask(np.column_stack([STEP % 7 == 3, STEP % 11 == 5]))


def decimal_hours(times):
    hours = (times.hour + times.minute / 60).to_numpy().round(4)
    return {"Year": times.year, "DoY": times.day_of_year, "Hour": [f"{h:g}" for h in hours]}


SPELLINGS = {
    "10 digits": ("1h", lambda times: {"MESS_DATUM": times.strftime("%Y%m%d%H")}),
    "12 digits": ("20min", lambda times: {"TIMESTAMP": times.strftime("%Y%m%d%H%M")}),
    "14 digits": ("90s", lambda times: {"when": times.strftime("%Y%m%d%H%M%S")}),
    "a colon": ("1h", lambda times: {"time": times.strftime("%Y%m%d:%H%M")}),
    "8 digits": ("1d", lambda times: {"obs_date": times.strftime("%Y%m%d")}),
    "decimal hours": ("20min", decimal_hours),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_absent_times_are_written_like_the_others(tmp_path, name):
    every, spell = SPELLINGS[name]
    times = pd.date_range(
        "2023-12-31 22:00", periods=80, freq=pd.Timedelta(every.replace("d", "D"))
    )
    times = times.normalize() if every == "1d" else times
    table = pd.DataFrame(spell(times)).join(GAPPY)
    _, obs, said = fill_text(tmp_path, table.sample(frac=1, random_state=0))
    assert obs.shape == (80, 2) and (obs.labels[0] == times).all() and not said
    text = fill_text(tmp_path, table.drop(index=range(4, 12)), every=every)[0]
    result = pd.read_csv(io.StringIO(text), dtype=str)
    np.testing.assert_allclose(result[["temp", "load"]].astype(float), TRUTH)
    assert result.iloc[:, :-3].equals(table.iloc[:, :-2].astype(str))


@pytest.mark.filterwarnings("ignore::manifold_tc.DataWarning")
def test_the_end_of_each_interval_passes_through():
    times = pd.date_range("2020-06-25", periods=81, freq="30min").strftime("%Y%m%d%H%M").astype(int)
    table = GAPPY.assign(TIMESTAMP_START=times[:-1], TIMESTAMP_END=times[1:], site="a")
    filled, obs, _ = fill_frame(table)
    assert obs.labels[1].tolist() == ["temp", "load"]
    pd.testing.assert_frame_equal(filled, table.assign(**TRUTH))
    fit = mtc.complete(table, "cp", rank=1, reg=1e-3, max_iterations=2)
    asked = table[:3].assign(column="load")
    np.testing.assert_allclose(fit.predict(asked), fit.to_dense()[:3, 1])


def test_hours_of_work_and_long_ids_are_no_times(tmp_path):
    days = pd.date_range("2024", periods=40).repeat(2)
    table = GAPPY.assign(date=days, user=["a", "b"] * 40, hours=7.5 + STEP % 7 / 4)
    assert "hours" in fill_text(tmp_path, table)[1].labels[-1]
    table = GAPPY.assign(order_id=2024010100 + STEP // 20 * 100 + STEP % 20)
    assert fill_text(tmp_path, table)[1]._axes.schema.time_mode is None


@pytest.mark.parametrize("first", ["1966", "1997"])
@pytest.mark.parametrize("patterns", [{"yy": "%y", "mm": "%m", "dd": "%d"}, {"date": "%d.%m.%y"}])
def test_years_of_two_digits_stay_together(tmp_path, first, patterns):
    times = pd.date_range(first, periods=80, freq="MS")
    table = GAPPY.assign(**{name: times.strftime(pattern) for name, pattern in patterns.items()})
    assert (fill_text(tmp_path, table)[1]._axes.typed(0) == times).all()


def test_a_year_and_a_month_without_a_header(tmp_path):
    times = pd.date_range("1958-03", periods=80, freq="MS")
    table = pd.DataFrame({"year": times.year, "month": times.month}).join(GAPPY)
    text, obs, _ = fill_text(tmp_path, table.to_csv(header=False, index=False))
    assert (obs.labels[0] == times).all() and len(text.splitlines()) == 80


def test_a_rising_first_column_beside_numbered_ones_is_an_axis(tmp_path):
    spectra = pd.DataFrame({"nm": 245.7 + STEP**1.1, "250": GAPPY.temp, "255": GAPPY.load})
    assert fill_text(tmp_path, spectra.round(3))[1].mode_names == ("nm", "column")
