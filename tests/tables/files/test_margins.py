"""A table is found among metadata and legends, and its limits and merged cells are read."""

import numpy as np
import pandas as pd
import pytest

import manifold_tc as mtc
from manifold_tc.tables.files.digits import rounded
from tests.tables.files import fuzzing
from tests.tables.filling import fill_file, fill_text

pytestmark = pytest.mark.filterwarnings("ignore::manifold_tc.DataWarning")

HEADER = "day,flow,level\n"
BODY = "".join(f"2024-03-{d},{'' if d == 20 else d * 1.5},{d - 0.25}\n" for d in range(13, 27))
FACTS = "Source,Site,City,Lat,Lon,Zone,Height\nLab,17,-,40.5,-100.5,-7,900\n"
AROUND = {
    "wider metadata": (FACTS, ""),
    "long metadata": ("".join(f"Key {chr(65 + n)}:\t{n}\n" for n in range(26)) + "\n", ""),
    "quotes in a title": ('"Flows" of the "Rhine", 2024\n# the "mean", in m\n', ""),
    "legend": ("", "\nflow: Discharge (m3/s)\nlevel,1 is dry\n\nSome Agency (c), 2001-2024\n"),
    "close legend": ("", "flow: Discharge at the weir\nSome Agency (c), 2001-2024\n# end\n"),
    "wider legend": ("", "\n" + FACTS),
}


@pytest.mark.parametrize("name", AROUND)
def test_what_stands_around_a_table_comes_back_as_typed(tmp_path, name):
    above, below = AROUND[name]
    clean = fill_text(tmp_path, HEADER + BODY)[0]
    assert "2024-03-20,30,19.75,flow\n" in clean
    assert fill_text(tmp_path, above + HEADER + BODY + below)[0] == above + clean + below


def test_metadata_that_a_spreadsheet_has_padded(tmp_path):
    padded = (HEADER + BODY).replace("\n", ",,,,\n")
    obs = fill_text(tmp_path, FACTS + padded + ",,,,,,\nVersion,3,,,,,\n")[1]
    assert obs.shape == (14, 2) and obs.labels[1].tolist() == ["flow", "level"]


@pytest.mark.parametrize("under", ["20d,14n,14n\n", "nm,,\nScaled by 75.3,,\n", "---,---,---\n"])
def test_formats_and_remarks_under_the_header(tmp_path, under):
    text, obs, _ = fill_text(tmp_path, HEADER + under + BODY)
    assert obs.shape == (14, 2) and obs.values.min() == 12.75
    assert text.splitlines()[1] == under.splitlines()[0] + ","


@pytest.mark.parametrize("row", ["2024-03-12,n.d.,broken\n", "2024-03-12,1.5\n"])
def test_a_bad_first_or_last_record_is_refused_and_not_skipped(tmp_path, row):
    for text, line in ((HEADER + row + BODY, 2), (HEADER + BODY + row, 16)):
        with pytest.raises(ValueError, match=f"line {line}"):
            fill_text(tmp_path, text)


def test_rows_of_statistics_are_skipped_and_a_second_header_is_named(tmp_path):
    _, obs, said = fill_text(tmp_path, HEADER + BODY + "Min,19.5,12.75\nMax,39,25.75\n")
    assert obs.shape == (14, 2) and "'Min 19.5 12.75' below the table is skipped" in said
    with pytest.raises(ValueError, match="line 16: repeats the header"):
        fill_text(tmp_path, HEADER + BODY + HEADER + BODY.replace("-03-", "-04-"))


def test_a_last_row_that_could_be_a_note_is_named(tmp_path):
    rows = "".join(f"{name},{n * 1.5}\n" for n, name in enumerate("ABCDEF"))
    assert "'Version 3' follows a blank" in fill_text(tmp_path, f"site,x\n{rows}\nVersion,3\n")[2]


def test_an_odd_remark_makes_no_header_of_the_first_row(tmp_path):
    remarks = ["see note", "n1", "n2", "n3", "n4", "n5"]
    rows = [
        f"{chr(65 + n)}x,{7 / (n + 1):.2f},{n**2}.5,{remark}\n" for n, remark in enumerate(remarks)
    ]
    assert fill_text(tmp_path, "".join(rows))[1].shape == (6, 2)


def test_aligned_columns_under_comments_read_back(tmp_path):
    notes = '# Means, in "ppm"\n# a b\n'
    text, obs, _ = fill_text(tmp_path, notes + BODY.replace(",,", ",NA,").replace(",", "   "))
    assert obs.shape == (14, 2) and text.startswith(notes)
    assert len(mtc.read(tmp_path / "out.csv")) == 28


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (
            "age,size,home\n"
            + "".join(
                f"{n * n}.5,{7 / (n + 1):.2f},{'home' if n % 2 else 'away'}\n" for n in range(9)
            ),
            2,
        ),
        ("2022,2021,2020,land\n1.5,2.5,3.1,Peru\n4.5,0.2,6.5,Chad\n7.1,8.5,3.3,Oman\n", 3),
        ("day,,level\n" + BODY, 2),
        ("day,101,205\n" + BODY, 2),
        ("flow,level\n" + BODY, 2),  # R gives row names no field in the header
    ],
)
def test_headers_that_look_like_data(tmp_path, text, names):
    obs = fill_text(tmp_path, text)[1]
    assert obs.labels[-1] is not None
    assert obs.shape[0] == text.count("\n") - 1 and obs.shape[-1] == names


@pytest.mark.parametrize("suffix", [".xlsx", ".csv"])
def test_merged_cells_label_all_their_rows(tmp_path, suffix):
    index = pd.MultiIndex.from_product([["E", "N", "S"], range(2015, 2021)], names=["zone", "year"])
    values = np.random.default_rng(0).normal(size=(18, 2)).round(2)
    pd.DataFrame(values, index, ["output", "jobs"]).to_excel(tmp_path / "a.xlsx")
    pd.read_excel(tmp_path / "a.xlsx").to_csv(tmp_path / "a.csv", index=False)
    obs, said = fill_file(tmp_path / f"a{suffix}", tmp_path / "b.csv")
    np.testing.assert_array_equal(obs.to_dense(), values.reshape(3, 6, 2))
    assert ("merged cells" in said) == (suffix == ".csv")
    assert pd.read_csv(tmp_path / "b.csv").zone.tolist() == index.get_level_values(0).tolist()


def test_a_header_in_two_rows(tmp_path):
    rows = "".join(f"2024-03-{d},{d}.5,{d * 2}.5,0.{d},1.{d}\n" for d in range(13, 27))
    obs = fill_text(tmp_path, "day,Temp,,Rain,\n,low,high,low,high\n" + rows)[1]
    assert obs.labels[1].tolist() == ["Temp low", "Temp high", "Rain low", "Rain high"]


@pytest.mark.parametrize("mark", [".", ","])
def test_a_limit_is_a_gap_with_that_bound(tmp_path, mark):
    cells = ["<0.5", "1.25", "> 9", "", "2.5", "≤0.25", "3.75"]
    rows = "".join(f"2024-03-{13 + n};{cell.replace('.', mark)}\n" for n, cell in enumerate(cells))
    obs = fill_text(tmp_path, "day;lead\n" + rows)[1]
    known, inf = obs._axes.knowledge, np.inf
    assert obs.values.tolist() == [1.25, 2.5, 3.75]
    assert known.upper.ravel().tolist() == [0.5, inf, inf, inf, inf, 0.25, inf]
    assert known.lower.ravel().tolist() == [0, -inf, 9, -inf, -inf, 0, -inf]


def test_classes_are_no_limits(tmp_path):
    ages = ["<1", "1", "2", "3", ">3"]
    rows = [f"{s},{age},{n * 1.7 + len(s)}\n" for s in ("A", "BB") for n, age in enumerate(ages)]
    obs = fill_text(tmp_path, "site,age,value\n" + "".join(rows))[1]
    assert len(obs) == 10 and obs._axes.knowledge.upper is None


@pytest.mark.parametrize(
    ("given", "fill", "expected"),
    [
        (np.arange(0, 300, 7.0), 41.3712, 41),
        (np.arange(0, 30, 0.1), -1.23456, -1.2),
        (np.array([0.0, 1, 1, 0]), 0.73219, 0.73),
        (np.arange(1, 400) * 1e-30, 1.23456e-28, 1.23e-28),
        (np.sqrt(np.arange(2.0, 50)), np.pi, 3.141593),
        (1e9 + np.sqrt(np.arange(2.0, 50)), 1e9 + np.pi, 1000000003.1416),
        (np.array([1e308, -1e308, 5e307]), 1.5e307, 1.5e307),
    ],
)
def test_fills_get_the_digits_of_their_column(given, fill, expected):
    assert rounded(np.array([fill]), given).tolist() == [expected]


def test_no_fill_is_rounded_onto_its_limit():
    fills, given = np.array([0.49996, 0.0031234, 9.004, 0.01]), np.arange(0, 30, 0.1)
    lower, upper = np.array([0, 0, 9, 0]), np.array([0.5, 0.005, np.inf, np.inf])
    assert rounded(fills, given, lower, upper).tolist() == [0.49996, 0.00312, 9.004, 0]


@pytest.mark.slow
def test_sound_tables_in_random_layouts(tmp_path):
    assert sum(fuzzing.check_layout(seed, tmp_path) for seed in range(60)) > 50


def test_a_long_legend_of_keys_and_numbers_is_not_read_in_silence(tmp_path):
    table = "city,rain\nBern,3.5\nOslo,7.25\nLima,0.5\nRome,2.75\nKyiv,4.5\n"
    (tmp_path / "in.csv").write_text(table + "\nLatitude,45.25\nLongitude,7.5\nHeight,25\n")
    with pytest.warns(mtc.DataWarning, match="Latitude.*follows a blank"):
        mtc.read(tmp_path / "in.csv")


def test_a_padded_legend_that_outnumbers_the_rows_is_not_read_in_silence(tmp_path):
    table = "city,rain,sun\nBern,3.5,1.5\nOslo,7.25,2\nLima,0.5,8.5\nRome,2.75,7\n"
    legend = "".join(f"Key {chr(65 + n)},{n * 1.5},\n" for n in range(16))
    (tmp_path / "in.csv").write_text(f"{table},,\n{legend}")
    with pytest.warns(mtc.DataWarning, match="Key A"):
        mtc.read(tmp_path / "in.csv")
