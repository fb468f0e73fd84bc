"""Tables that were never laid out as tensors come back with their own rows, filled."""

import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import manifold_tc as mtc
from benchmarks.harness import DATA
from manifold_tc.cli import main
from tests.tables.filling import fill_file, fill_text

rng = np.random.default_rng(0)
HOURS = pd.date_range("2023-02-27 05:00", periods=90, freq="h")
STEP = np.arange(90)
TRUTH = pd.DataFrame({"temp": 3.25 + STEP / 4, "load": 9000.5 - 7 * STEP})
GAPPY = TRUTH.mask(np.column_stack([STEP % 7 == 3, STEP % 11 == 5]))
SKY = rng.choice(["sun", "rain", "fog"], 90)


def parsed(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def spelt(**patterns):
    return {name: HOURS.strftime(pattern) for name, pattern in patterns.items()}


TIMES = {
    "ISO": spelt(time="%Y-%m-%d %H:%M:%S"),
    "offset": spelt(time="%Y-%m-%dT%H:%M+05:30"),
    "day first": spelt(stamp="%d/%m/%Y %H:%M"),
    "American": spelt(stamp="%m/%d/%y %I:%M %p"),
    "date and time": spelt(Date="%d.%m.%Y", Time="%H.%M.%S"),
    "date and hour": spelt(day="%Y-%m-%d", hr="%H"),
    "named month": spelt(Date="%d %b %Y", Time="%H:%M"),
    "digits": spelt(date="%Y%m%d", hour="%H"),
    "parts": {"year": HOURS.year, "month": HOURS.month, "day": HOURS.day, "hour": HOURS.hour},
    "buoy": spelt(YY="%y", MM="%m", DD="%d", hh="%H", mm="%M"),
    "no year": spelt(Hour="%H", Day="%d", Month="%b"),
    "day of year": {"YEAR": HOURS.year, "DOY": HOURS.day_of_year, "HR": HOURS.hour},
}


@pytest.mark.parametrize("columns", [["temp"], ["temp", "load"]], ids=["one", "two"])
@pytest.mark.parametrize("name", TIMES)
def test_a_time_in_any_spelling(tmp_path, name, columns):
    table = pd.DataFrame({"No": STEP + 1, **TIMES[name]}).join(GAPPY[columns]).assign(sky=SKY)
    shuffled = table.sample(frac=1, random_state=0)
    text, obs, said = fill_text(tmp_path, shuffled)
    assert obs.shape == (90, len(columns)) and not said
    result = parsed(text, dtype=str)
    np.testing.assert_allclose(result[columns].astype(float), TRUTH.loc[shuffled.index, columns])
    given = parsed(shuffled.to_csv(index=False), dtype=str)
    pd.testing.assert_frame_equal(result[given.columns].mask(given.isna()), given)

    absent = table.drop(columns=["No", "sky"]).drop(index=range(16, 46))  # over the month's end
    text, _, said = fill_text(tmp_path, absent)
    assert len(parsed(text)) == 60 and re.search('30 times .* absent.*every="1h"', said)
    text, obs, said = fill_text(tmp_path, absent, every="1h")
    result = parsed(text, dtype=str)
    assert obs.shape[0] == 90 and not said
    np.testing.assert_allclose(result[columns].astype(float), TRUTH[columns])
    for column, cells in TIMES[name].items():
        assert result[column].tolist() == list(map(str, cells))


@pytest.mark.parametrize(
    ("times", "pattern", "every"),
    [
        (pd.date_range("2019-11", periods=30, freq="MS"), "%Y-%m", "1mo"),
        (pd.date_range("2019-11", periods=30, freq=pd.offsets.MonthEnd()), "%Y-%m-%d", "1mo"),
        (pd.date_range("2019-11", periods=30, freq="MS"), "%B %Y", "1mo"),
        (pd.date_range("1990", periods=30, freq="YS"), "%Y-%m-%d", "1y"),
        (pd.date_range("2020", periods=30, freq="W"), "%Y/%m/%d", "1w"),
        (pd.date_range("2020", periods=30, freq="15min"), "%Y-%m-%d %H:%M:%S.000Z", "15min"),
    ],
    ids=lambda item: item if isinstance(item, str) else "",
)
def test_steps_of_the_calendar(tmp_path, times, pattern, every):
    table = pd.DataFrame({"when": times.strftime(pattern), "x": rng.normal(size=30)})
    assert "absent" not in fill_text(tmp_path, table)[2]
    short = table.drop(index=[2, 3, 4, 20])
    assert f'every="{every}"' in fill_text(tmp_path, short)[2]
    for rows in (slice(None), slice(None, None, -1)):
        result = parsed(fill_text(tmp_path, short[rows], every=every)[0])
        assert result.when.tolist() == table.when[rows].tolist()


def test_working_days_and_irregular_times_are_not_absent(tmp_path):
    seconds = pd.to_timedelta(np.cumsum(rng.integers(1, 5000, 90)), "s")
    for times in (pd.bdate_range("2024", periods=90), pd.Timestamp("2024") + seconds):
        text, obs, said = fill_text(tmp_path, GAPPY.assign(t=times))
        assert (obs.shape, len(parsed(text)), said) == ((90, 2), 90, "")


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_absent_times_of_several_places(tmp_path, suffix):
    places = [TRUTH.assign(time=HOURS, site=site, height=n + 0.5) for n, site in enumerate("BA")]
    whole = pd.concat(places, ignore_index=True)
    if suffix == "parquet":
        whole["time"] = whole.time.dt.tz_localize("Asia/Tokyo")
    path, kind = tmp_path / f"a.{suffix}", suffix.replace("xlsx", "excel")
    getattr(whole.drop(index=[4, 20, 21, 110, 111]), f"to_{kind}")(path, index=False)
    fill_file(path, tmp_path / f"b.{suffix}", every="1h")
    result = getattr(pd, f"read_{kind}")(tmp_path / f"b.{suffix}")
    result["time"] = pd.to_datetime(result.time)
    pd.testing.assert_frame_equal(result[whole.columns], whole, check_dtype=False)


def test_every_is_refused_where_it_cannot_apply(tmp_path):
    daily = GAPPY[:20].assign(year=2020, month=1, day=STEP[:20] + 1)
    for table, every, message in [
        (daily, "1h", "cannot hold times 1h apart"),
        (daily, "5m", "such as 30s, 15min"),
        (GAPPY, "1h", "has no dates"),
        (GAPPY.assign(time=HOURS), "1us", "would gain .* times, most .* 2023-02-27.*longer step"),
    ]:
        with pytest.raises(ValueError, match=message):
            fill_text(tmp_path, table, every=every)


@pytest.mark.parametrize("sites", [1, 3])
def test_the_rows_stay_when_clocks_go_back(tmp_path, sites):
    local = pd.date_range("2024-10-25", periods=90, freq="h", tz="Europe/Berlin").tz_localize(None)
    table = pd.concat([GAPPY.assign(time=local, site=f"s{n}", sky=SKY) for n in range(sites)])
    text, obs, said = fill_text(tmp_path, table)
    result = parsed(text)
    assert len(obs.shape) == 2 + (sites > 1) and "2024-10-27 02:00:00 comes more" in said
    assert result.time.tolist() == table.time.astype(str).tolist()
    assert result.temp.mask(table.temp.isna().values).equals(table.temp.reset_index(drop=True))
    np.testing.assert_allclose(result.temp, np.tile(TRUTH.temp, sites), atol=0.3)


def test_many_repeated_times_are_refused(tmp_path):
    with pytest.raises(ValueError, match="2023-02-27 05:00.*duplicate.*duplicates=.*modes="):
        fill_text(tmp_path, GAPPY.assign(time=HOURS[STEP // 2]))


def test_days_by_hours_stay_two_modes_for_one_value(tmp_path):
    table = pd.DataFrame(TIMES["date and hour"]).assign(x=GAPPY.temp)[19:67]
    assert fill_text(tmp_path, table)[1].mode_names == ("day", "hr")


def test_named_parts_gain_no_date_that_does_not_exist(tmp_path):
    days = pd.date_range("2023-01-01", "2023-04-30")
    table = pd.DataFrame({"month": days.month, "day": days.day, "x": rng.normal(size=120)})
    result = parsed(fill_text(tmp_path, table.drop(index=40), modes=["month", "day"])[0])
    assert len(result) == 120 and result.iloc[-1, :2].tolist() == [2, 10]


def test_a_winter_without_a_year_is_in_one_piece(tmp_path):
    days = pd.date_range("2023-12-01", periods=90)
    text, _, said = fill_text(tmp_path, GAPPY.assign(month=days.month, day=days.day)[:89])
    np.testing.assert_allclose(parsed(text).temp, TRUTH.temp[:89])
    assert not said


@pytest.mark.parametrize("name", ["station", "Ort"])
def test_places_with_times_of_their_own_are_not_one_series(tmp_path, name):
    times = pd.Timestamp("2024") + pd.to_timedelta(np.cumsum(rng.integers(1, 900, 90)), "s")
    place = rng.integers(0, 3, 90)
    level = 100.0 * place + (times - times[0]).total_seconds() / 1000
    table = pd.DataFrame({"t": times, name: np.array(list("ABC"))[place], "sky": SKY, "x": level})
    text, obs, _ = fill_text(tmp_path, table.assign(x=table.x.mask(STEP % 7 == 3)))
    assert obs.mode_names == ("t", name)
    np.testing.assert_allclose(parsed(text).x, level, atol=1e-5)


@pytest.mark.parametrize(
    "labels",
    [{}, {"species": SKY}, {"name": [f"n{n}" for n in STEP], "sky": SKY}, {"id": STEP, "a": SKY}],
    ids=["none", "group", "name", "number"],
)
def test_rows_of_samples(tmp_path, labels):
    table = pd.DataFrame(labels, STEP).join(GAPPY).assign(age=rng.integers(20, 40, 90))
    text, obs, _ = fill_text(tmp_path, table)
    assert obs.labels[1].tolist() == ["temp", "load", "age"]
    np.testing.assert_allclose(parsed(text)[["temp", "load"]], TRUTH)


@pytest.mark.parametrize("header", ["t,y", "year,gdp", "x,y", "time,value"])
def test_one_series_by_numbers(tmp_path, header):
    table = pd.DataFrame(dict(zip(header.split(","), [1900 + STEP, GAPPY.temp], strict=True)))
    text, obs, _ = fill_text(tmp_path, table)
    assert obs.shape == (90, 1)
    np.testing.assert_allclose(parsed(text).iloc[:, 1], TRUTH.temp)


def test_counts_are_no_modes(tmp_path):
    yearly = pd.DataFrame({"year": 1900 + STEP, "wins": STEP % 4, "draws": STEP % 5})
    assert fill_text(tmp_path, yearly.sample(frac=1, random_state=0))[1].shape == (90, 2)
    visits = {"date": HOURS[STEP[:20] // 2], "ward": [f"w{n % 13}" for n in range(20)]}
    table = pd.DataFrame(visits).assign(beds=STEP[:20] ** 2 % 17, staff=STEP[:20] ** 3 % 19)
    assert fill_text(tmp_path, table)[1].mode_names == ("date", "ward", "column")


def test_rounded_measurements_are_no_modes(tmp_path):
    sizes = {name: rng.normal(5, 0.4, 90).round(1) for name in ("length", "width")}
    table = pd.DataFrame({"species": SKY, **sizes, "mass": GAPPY.temp})
    assert fill_text(tmp_path, table)[1].shape == (90, 3)


def test_samples_of_whole_numbers(tmp_path):
    table = pd.DataFrame({"age": STEP % 7, "kids": STEP % 2, "sex": SKY, "mass": GAPPY.temp})
    assert fill_text(tmp_path, table)[1].shape == (90, 3)
    assert fill_text(tmp_path, table, value=["age", "kids", "mass"])[1].shape == (90, 3)
    merged = fill_text(tmp_path, table, value=["kids", "mass"], duplicates="mean")[1]
    assert merged.mode_names == ("age", "sex", "column")


def test_a_stretch_logged_twice_makes_no_remark_a_mode(tmp_path):
    table = GAPPY.assign(time=HOURS, sky=SKY)
    obs = fill_text(tmp_path, pd.concat([table, table[:15]]), duplicates="last")[1]
    assert obs.shape == (90, 2)


def test_the_hours_show_which_number_is_the_day(tmp_path):
    table = GAPPY.assign(**TIMES["date and time"])[43:]
    _, obs, said = fill_text(tmp_path, table.assign(Date=table.Date.str.replace(".", "/")))
    assert (obs.labels[0] == HOURS[43:]).all() and "read as dmy" in said


def test_gases_are_measurements_whatever_their_names(tmp_path):
    table = pd.DataFrame({"time": HOURS, "NO": GAPPY.temp, "K": GAPPY.load, "site_id": 7})
    assert fill_text(tmp_path, table)[1].labels[1].tolist() == ["NO", "K"]


@pytest.mark.parametrize(("marker", "count"), [(-200, 6), (9999.9, 1), (-999, 60), (-9, 4)])
def test_a_sentinel_is_named_and_kept(tmp_path, marker, count):
    table = TRUTH.assign(time=HOURS, temp=TRUTH.temp.mask(count > STEP, marker))
    text, _, said = fill_text(tmp_path, table)
    assert re.search(f"{marker} lies far .* {count} times in temp.*missing={marker}", said)
    assert (parsed(text).temp == marker).sum() == count
    text, _, said = fill_text(tmp_path, table, missing=marker)
    np.testing.assert_allclose(parsed(text).temp, TRUTH.temp)
    assert not said


def test_rain_giants_and_saturation_are_no_sentinels(tmp_path):
    rain = rng.exponential(9, 90).round(1) * (rng.random(90) < 0.3)
    wet = rng.normal(90, 15, 90).clip(max=100)
    table = GAPPY.assign(time=HOURS, rain=rain, gdp=rng.lognormal(0, 3, 90), wet=wet, on=STEP % 2)
    assert not fill_text(tmp_path, table)[2]


def test_codes_get_a_warning(tmp_path):
    table = GAPPY.assign(time=HOURS, grade=np.where(STEP % 9, STEP % 4, np.nan), whole=STEP % 3)
    assert (
        "whole numbers occur in grade, and the fills are fractions" in fill_text(tmp_path, table)[2]
    )


@pytest.mark.parametrize(
    "units", [",°C,kW", "UTC,degC,W/m2", "TS,[K],[-]", ",Celsius,watts", ",-,-"]
)
def test_a_row_of_units_comes_back(tmp_path, units):
    header, body = GAPPY.set_index(HOURS.rename("time")).to_csv(lineterminator="\n").split("\n", 1)
    text, obs, _ = fill_text(tmp_path, f"{header}\n{units}\n{body}")
    assert obs.labels[1].tolist() == ["temp", "load"]
    assert text.splitlines()[:2] == [f"{header},filled", f"{units},"]
    np.testing.assert_allclose(parsed(text, skiprows=[1]).temp, TRUTH.temp)


@pytest.mark.parametrize("name", ["station", "Bemerkung", ""])
@pytest.mark.parametrize("place", [0, 3])
def test_an_empty_column_stays_empty(tmp_path, name, place):
    table = GAPPY.assign(time=HOURS)[["time", "temp", "load"]]
    table.insert(place, name, "")
    text, obs, _ = fill_text(tmp_path, table)
    assert obs.shape == (90, 2)
    assert not name or parsed(text)[name].isna().all()


def test_a_dead_sensor_is_still_a_series(tmp_path):
    table = pd.DataFrame({"time": HOURS, "s1": GAPPY.temp, "s2": GAPPY.load, "s3": np.nan})
    assert fill_text(tmp_path, table)[1].shape == (90, 3)


def test_a_last_gap_is_no_footnote(tmp_path):
    text = fill_text(tmp_path, "day,x\n1 Jan 2024,1.5\n2 Jan 2024,2.5\n3 Jan 2024,\n")[0]
    assert text.endswith("3 Jan 2024,3.5,true\n")


def test_a_bad_date_is_named(tmp_path):
    times = HOURS.strftime("%d/%m/%Y %H:%M").where(STEP != 50, "31/02/2023 07:00")
    assert "holds '31/02/2023 07:00'" in fill_text(tmp_path, GAPPY.assign(time=times))[2]


def test_flags_after_numbers(tmp_path):
    body = "NR,AA\t101 \t: c\t109 p\nNR,BB\t52 e\t55bp\t57 \nNR,CC\t: \t21.5 b\t23 \n"
    text, obs, said = fill_text(tmp_path, "unit,geo\\time\t2017 \t2018 \t2019 \n" + body)
    assert obs.values.tolist() == [101, 109, 52, 55, 57, 21.5, 23] and not said
    assert re.search(r"NR,AA\t101 \t[\d.]+\t109 p\t2018", text)
    assert "'52 e' are taken for a flag" in fill_text(tmp_path, "geo\t2017\t2018\t2019\n" + body)[2]


RISKY = ["=1+1", "+cmd", "@SUM", "-x", "+A1", "＝1"]


def test_all_that_a_spreadsheet_would_run_stays_text(tmp_path):
    labels = [*RISKY, "-5", "+1.5e3", "-", "a-b"]
    obs = mtc.Observations(
        [[n, 0] for n in range(10)], STEP[:10] - 4.5, (10, 1), labels=[labels, ["x"]]
    )
    mtc.write(obs, tmp_path / "a.csv")
    cells = pd.read_csv(tmp_path / "a.csv").iloc[:, 0].tolist()
    assert cells == [f"'{label}" for label in RISKY] + labels[6:]
    assert sorted(mtc.read(tmp_path / "a.csv").labels[0]) == sorted(labels)
    mtc.write(obs, tmp_path / "a.xlsx")
    cells = [row[0] for row in openpyxl.load_workbook(tmp_path / "a.xlsx").active][1:7]
    assert [(c.value, c.data_type, c.quotePrefix) for c in cells] == [(t, "s", True) for t in RISKY]


@pytest.mark.parametrize("risky", RISKY)
def test_text_of_a_csv_file_stays_as_typed_with_a_warning(tmp_path, risky):
    table = GAPPY.assign(time=HOURS, note=np.where(STEP == 70, risky, "fine"))
    text, _, said = fill_text(tmp_path, table)
    assert parsed(text).note[70] == risky and f"{risky!r} is kept as typed" in said
    text, _, said = fill_text(tmp_path, table.drop(columns="note").rename(columns={"temp": risky}))
    assert parsed(text).filled[3] == f"'{risky}" and "is kept as typed" in said
    table.to_parquet(tmp_path / "a.parquet")
    fill_file(tmp_path / "a.parquet", tmp_path / "b.csv")
    assert pd.read_csv(tmp_path / "b.csv").note[70] == f"'{risky}"


def test_the_command_says_what_it_did(tmp_path, capsys):
    noisy = GAPPY + rng.normal(0, 0.1, GAPPY.shape)
    noisy.assign(time=HOURS, sky=SKY).drop(index=[50]).to_csv(tmp_path / "a.csv", index=False)
    words = ["complete", str(tmp_path / "a.csv"), "-o", str(tmp_path / "b.csv"), "--interval"]
    words += ["--method", "tucker", "--rank", "1", "--reg", "1e-9", "--max-iterations", "5"]
    assert main(words) == 0 and "pass --every" in capsys.readouterr().err
    assert main([*words, "--every", "1h"]) == 0
    said = capsys.readouterr().err
    assert "modes: time; values: temp, load; categories: sky" in said
    assert re.search(r"typical error\n  temp +14 +0 +± [\d.,]+\n  load +9 +0 +± [\d.,]+\n", said)


@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("r_airquality.csv", {}, (153, 4)),
        ("weather.csv", {}, (2, 1461, 4)),
        ("beijing_pm25.csv", {}, (43824, 7)),
        ("air_quality.csv", {"missing": -200}, (9357, 13)),
        ("air_quality_semicolons.csv", {"missing": -200}, (9357, 13)),
        ("eurostat_population.tsv", {}, (55, 12)),
        ("ameriflux_base.csv", {"missing": -9999}, (96, 34)),
        ("usgs_daily_rdb.txt", {}, (31, 1)),
        ("reddyproc_detha.txt", {"missing": -9999}, (960, 9)),
        ("pvgis_hourly.csv", {}, (14, 7)),
        ("nsrdb_psm4.csv", {}, (597, 23)),
        ("noaa_co2_mm_mlo.txt", {"missing": -99.99}, (719, 5)),
        ("aqualog_eem.dat", {}, (97, 113)),
    ],
)
def test_public_files(tmp_path, name, options, shape):
    source = DATA.parent / "files" / name
    if not source.exists():
        pytest.skip("the public files are not here")
    obs, said = fill_file(source, tmp_path / name, **options)
    assert obs.shape == shape and "far outside" not in said
    assert len((tmp_path / name).read_text().splitlines()) == len(source.read_text().splitlines())
    assert len(mtc.read(tmp_path / name)) == np.prod(shape)
