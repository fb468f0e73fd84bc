"""The fast paths for large tables agree with the plain ones, and damaged tables do no harm."""

import numpy as np
import pandas as pd
import pytest

from manifold_tc.data import dates
from manifold_tc.io_base import text as text_module
from manifold_tc.tables.files import bulk, delimited
from tests.tables.files import fuzzing as fuzz_tables
from tests.tables.filling import fill_text

rng = np.random.default_rng(0)
TIMES = pd.date_range("2024-01-13", periods=3500, freq="7min")
TABLE = pd.DataFrame({"site": np.repeat(["A", "Zürich"], 3500), "time": TIMES.append(TIMES)})
TABLE["x"] = np.where(rng.random(7000) < 0.1, np.nan, rng.normal(0, 9, 7000).round(2))
TABLE["note"] = "fine"
PLAIN = TABLE.to_csv(index=False, lineterminator="\n")


def with_line(line, text=PLAIN):
    lines = text.split("\n")
    return "\n".join([*lines[:3500], line, *lines[3500:]])


LARGE = {
    "plain": PLAIN,
    "German": TABLE.to_csv(index=False, sep=";", decimal=",", na_rep="NA", lineterminator="\r\n"),
    "quoted": TABLE.assign(note='a, "b"').to_csv(index=False, quoting=1),
    "spaces": PLAIN.replace(",", ", "),
    "empty columns": PLAIN.replace("\n", ",,\n"),
    "empty row": with_line(",,,"),
    "comment": with_line("# a,b,c,d"),
    "long field": with_line('A,2025-01-01,1,"' + "a\n" * 20_000 + '"'),
    "flag": with_line("A,2025-01-01,12 p,@x"),
    "thousands": with_line('A,2025-01-01,"1,234.5",'),
    "bad quote": with_line('A,2025-01-01,1,"a"b'),
    "bad number": with_line("A,2025-01-01,nan(1),"),
    "infinity": with_line("A,2025-01-01,inf,"),
    "short row": with_line("A,2025-01-01,1"),
    "footnote": PLAIN + "Source: the water works\n",
}


@pytest.mark.parametrize("name", LARGE)
def test_arrow_reads_what_the_csv_module_reads(tmp_path, monkeypatch, name):
    batches = []

    def cut(*arguments):
        batches.append(bulk.cut(*arguments))
        return batches[-1]

    def outcome():
        try:
            text, obs, said = fill_text(tmp_path, LARGE[name])
        except ValueError as error:
            return str(error)
        return text.splitlines(), obs.shape, said

    for module in (text_module, delimited):
        monkeypatch.setattr(module, "BLOCK", 2**14)
    monkeypatch.setattr(delimited, "cut", cut)
    fast = outcome()
    assert any(batches)
    monkeypatch.setattr(delimited, "has_arrow", lambda: False)
    assert fast == outcome()


@pytest.mark.parametrize(
    "pattern",
    ["%Y-%m-%dT%H:%M:%S.%f", "%d/%m/%y %I:%M %p", "%d.%m.%Y", "%Y-%m", "%d %b %Y %H:%M"]
    + [f"%Y/%m/%d %H:%M{zone}" for zone in ("Z", "-0330", "+05:45", " +02")],
)
def test_many_dates_are_parsed_as_pandas_parses_them(pattern):
    times = pd.to_datetime(rng.integers(0, 2 * 10**15, 600), unit="us")
    texts = times.strftime(pattern).tolist()
    with_zone = pattern.partition("%M")[0] + "%M%z" if pattern.startswith("%Y/") else pattern
    expected = pd.to_datetime(
        [t.replace(" +02", "+0200") for t in texts], format=with_zone, utc=True
    )
    texts[::2] = [text.removeprefix("0") for text in texts[::2]]
    np.testing.assert_array_equal(dates.parse_dates(texts, True), expected.tz_convert(None))
    texts[300] = (
        pd.Timestamp("2023-11-28").strftime(pattern).replace("11", "13").replace("Nov", "No")
    )
    assert dates.parse_dates(texts, True) is None


@pytest.mark.slow
def test_damaged_tables_are_filled_or_refused(tmp_path):
    filled = [fuzz_tables.check(seed, tmp_path) for seed in range(300)]
    assert 30 < sum(filled) < 270


def test_a_mistyped_year_adds_no_millions_of_rows(tmp_path):
    text = "t,x\n2024-01-01 01:00,1\n2024-01-01 02:00,2\n0024-01-01 03:00,3\n"
    with pytest.raises(ValueError, match="would gain 17,.* between 0024-01-01 03:00:00 and 2024"):
        fill_text(tmp_path, text, every="1h")


@pytest.mark.filterwarnings("error")
def test_the_largest_floats_do_not_overflow(tmp_path):
    times = pd.Timestamp("2024") + pd.to_timedelta(np.arange(40) ** 2, "s")
    table = pd.DataFrame({"t": times, "kind": list("ab") * 20, "x": [1e308, 1.5] * 20})
    assert fill_text(tmp_path, table, model=fuzz_tables.zeros)[1].shape == (40, 2)


def test_an_invisible_mark_after_a_date_does_not_stop_added_times(tmp_path):
    text = "t,x\n" + "".join(f"1/{day}/24\ufeff,{day}\n" for day in (11, 12, 14, 15))
    assert "\n1/13/24,13,true\n" in fill_text(tmp_path, text, every="1d")[0]
