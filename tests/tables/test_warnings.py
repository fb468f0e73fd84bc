"""Tables that could be misread in silence are read rightly, or get a warning."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.tables.filling import fill_frame, fill_text

rng = np.random.default_rng(0)
STEP = np.arange(60)
LINE = pd.Series(3.25 + STEP / 4)
GAPPY = LINE.mask(STEP % 7 == 2)
NOISE = pd.Series(rng.normal(size=60).round(3)).mask(STEP % 9 == 4)
DAYS = pd.date_range("2023-02-01", periods=60)
MONTHS = pd.date_range("2019-01-01", periods=60, freq="MS")
GERMAN = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember"


def filled(folder, table, **options):
    text, obs, said = fill_text(folder, table, **options)
    return pd.read_csv(io.StringIO(text)), obs, said


@pytest.mark.parametrize(
    "times",
    [
        {"when": DAYS.strftime("%a, %d %b %Y 06:00:00 GMT")},
        {"when": DAYS.strftime("%A, %B %d, %Y")},
        {"Jahr": DAYS.year, "Monat": DAYS.month, "Tag": DAYS.day},
        {"Año": DAYS.year, "Mes": DAYS.month, "Día": DAYS.day},
        {"Time (s)": STEP / 2},
    ],
)
def test_shuffled_times_are_put_in_order(tmp_path, times):
    table = pd.DataFrame({**times, "flow": GAPPY, "load": NOISE}).sample(frac=1, random_state=0)
    result, obs, said = filled(tmp_path, table)
    assert obs.shape == (60, 2) and not said
    np.testing.assert_allclose(result.flow, LINE[table.index])


@pytest.mark.parametrize(
    "labels",
    [MONTHS.strftime("%b-%y"), [f"{GERMAN.split()[m.month - 1]} {m.year}" for m in MONTHS]],
)
def test_times_in_words_keep_the_order_of_the_rows(tmp_path, labels):
    table = pd.DataFrame({"when": labels, "flow": GAPPY})
    for result, _, said in (filled(tmp_path, table), fill_frame(table)):
        np.testing.assert_allclose(result.flow, LINE)
        assert "order of the rows" in said
    long = pd.concat([table.assign(site=site) for site in "ab"])
    assert "order of the alphabet" in filled(tmp_path, long)[2]


def test_labels_that_sort_rightly_get_no_warning(tmp_path):
    table = pd.DataFrame({"month": MONTHS.strftime("%YM%m"), "flow": GAPPY})
    table = table.sample(frac=1, random_state=0)
    result, _, said = filled(tmp_path, table)
    np.testing.assert_allclose(result.flow, LINE[table.index])
    assert not said


def test_gaps_that_stay_are_named(tmp_path):
    table = pd.DataFrame({"site": STEP % 2, "day": DAYS[STEP // 2], "value": GAPPY, "temp": NOISE})
    assert "gaps in temp stay" in filled(tmp_path, table)[2]
    assert "gaps in temp stay" in fill_frame(table)[2]
    assert not filled(tmp_path, table, value="value")[2]
    result, _, said = filled(tmp_path, table, value=["value", "temp"])
    assert result.temp.notna().all() and not said


def test_a_constant_word_is_no_series(tmp_path):
    table = pd.DataFrame({"km": 100 + 5 * STEP, "flow": GAPPY, "load": NOISE, "unit": "m3"})
    result = filled(tmp_path, table)[0]
    np.testing.assert_allclose(result.flow, LINE)
    assert (result.unit == "m3").all()


def test_a_list_with_a_rating_is_no_tensor(tmp_path):
    labels = {"title": [f"film {n}" for n in STEP], "year": 2000 + STEP % 4, "genre": STEP % 3}
    table = pd.DataFrame({**labels, "rating": GAPPY, "gross": NOISE})
    result = filled(tmp_path, table.replace({"genre": dict(enumerate("abc"))}))[0]
    assert len(result) == 60 and result[["rating", "gross"]].notna().all(axis=None)


def test_visits_gain_no_rows(tmp_path):
    visits = [(n, day) for n in range(30) for day in rng.choice(DAYS, 8, replace=False)]
    table = pd.DataFrame(visits, columns=["patient", "date"])
    table["mass"], table["pulse"] = np.tile(GAPPY, 4), np.tile(NOISE, 4)
    result, obs, _ = filled(tmp_path, table)
    assert obs.mode_names == ("patient", "date", "column")
    assert len(result) == 240 and result.mass.notna().all()


def test_sales_by_date_take_the_option_that_the_refusal_names(tmp_path):
    table = pd.DataFrame({"date": DAYS[STEP // 3], "price": GAPPY, "mass": NOISE})
    with pytest.raises(ValueError, match="samples, pass value="):
        filled(tmp_path, table)
    np.testing.assert_allclose(filled(tmp_path, table, value=["price", "mass"])[0].price, LINE)


@pytest.mark.parametrize("library", [pd, pl])
def test_a_long_frame_of_numbers_is_not_a_matrix_in_silence(library):
    columns = {"station": STEP % 3, "year": 2000 + STEP // 3, "flow": GAPPY.to_numpy()}
    assert "station, year as measurements" in fill_frame(library.DataFrame(columns))[2]
    columns["station"] = columns["station"].astype(str)
    _, obs, said = fill_frame(library.DataFrame(columns))
    assert obs.shape == (3, 20) and not said
