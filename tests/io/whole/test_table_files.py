"""The rule for the command on Parquet, workbooks and CSV."""

import contextlib
import datetime
import io
import re
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from manifold_tc.cli import main
from tests.tables.filling import fill_file

from .frames import (
    DAYS,
    INDEXES,
    ROWS,
    arrow_tables,
    masked,
    pandas_frames,
    read_arrow,
    read_pandas,
)
from .rule import QUICK_FLAGS, Reading, assert_whole, listening

ADDED = ["filled"]
#: Columns that a spreadsheet or a CSV file can hold.
PLAIN = ("date32", "remark", "kind")


def command(*words, status=0):
    """All that the command prints on standard error."""
    said = io.StringIO()
    with contextlib.redirect_stderr(said):
        assert main([str(word) for word in words]) == status, said.getvalue()
    return said.getvalue()


def complete(source, target, *flags):
    return command("complete", source, "-o", target, "-q", *QUICK_FLAGS, *flags)


def fill(source, target, **options):
    """The warnings of the command's own reading and writing, with a line in place of a fit."""
    with listening() as said:
        printed = fill_file(source, target, **options)[1]
    return " ".join([printed, *said])


def constant(obs):
    """A stand-in for a fit, for data that are no lines."""
    return SimpleNamespace(
        to_dense=None,
        predict=lambda indices: np.full(len(indices), 21.7),
        _filled_observations=lambda: obs,
    )


def daily():
    frame = pd.DataFrame(np.outer(np.linspace(1, 2, ROWS), [1, 2, 3]), DAYS, list("abc"))
    frame.iloc[3, 1] = np.nan
    return frame


@given(arrow_tables(), st.sampled_from(["snappy", "zstd", "none"]), st.booleans())
def test_parquet_from_arrow(tmp_path_factory, table, codec, with_metadata):
    folder = tmp_path_factory.mktemp("parquet")
    fields = [field.with_nullable(table[field.name].null_count > 0) for field in table.schema]
    schema = pa.schema(fields)
    if with_metadata:
        fields = [field.with_metadata({"unit": field.name.upper()}) for field in fields]
        schema = pa.schema(fields, {"licence": "CC0", "raw": b"\xff"})
    pq.write_table(table.cast(schema), folder / "in.parquet", compression=codec, row_group_size=5)
    said = fill(folder / "in.parquet", folder / "out.parquet", model=constant)
    before, after = (pq.ParquetFile(folder / name) for name in ("in.parquet", "out.parquet"))
    assert_whole(read_arrow(before.read()), read_arrow(after.read()), said, ADDED)
    for field in before.schema_arrow:
        if not table[field.name].null_count or pa.types.is_floating(field.type):
            assert after.schema_arrow.field(field.name).equals(field, check_metadata=True)
    codecs = {file.metadata.row_group(0).column(0).compression for file in (before, after)}
    assert len(codecs) == 1


@pytest.mark.slow
@given(pandas_frames(others=("date32", "nanoseconds", "zoned", "remark")))
def test_parquet_from_pandas(tmp_path_factory, frame):
    folder = tmp_path_factory.mktemp("parquet")
    source, target = folder / "in.parquet", folder / "out.parquet"
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        # Arrow infers no unsigned type from Python's integers.
        frame[name] = frame[name].map(lambda n: n // 2 if type(n) is int else n).astype(object)
    frame.to_parquet(source)
    said = fill(source, target, model=constant)
    assert_whole(read_arrow(pq.read_table(source)), read_arrow(pq.read_table(target)), said, ADDED)
    before, after = pd.read_parquet(source), pd.read_parquet(target)
    pd.testing.assert_index_equal(after.index, before.index, exact=True)
    assert after.attrs == before.attrs and after.columns.name == before.columns.name
    for name, cells in before.items():
        is_named = re.search(rf"type changes: .*\b{name} from", said)
        if after[name].dtype != cells.dtype and not is_named:
            # With a gap, pandas rounded these long integers. Now it can read them as they are.
            assert after[name].dtype.kind in "iu" and cells.hasnans


def read_sheet(path):
    header, *rows = openpyxl.load_workbook(path).active.iter_rows()
    reading = Reading()
    for name, cells in zip((cell.value for cell in header), zip(*rows, strict=True), strict=True):
        reading.cells[name] = masked([cell.value for cell in cells])
        reading.facts[name, "formats"] = [cell.number_format for cell in cells]
        if name not in ADDED:
            kinds = {(cell.data_type, type(cell.value) is bool) for cell in cells if cell.value}
            reading.facts[name, "kinds"] = sorted(kinds - {("n", False)})
    return reading


@pytest.mark.slow
@given(arrow_tables(PLAIN), st.sampled_from(["General", "0.0%", "#,##0.00"]))
def test_workbooks(tmp_path_factory, table, number_format):
    folder, book = tmp_path_factory.mktemp("xlsx"), openpyxl.Workbook()
    book.active.append(table.column_names)
    for row in table.to_pylist():
        book.active.append(list(row.values()))
    for row in book.active.iter_rows(min_row=2):
        for cell in row:
            cell.data_type = "s" if cell.data_type == "f" else cell.data_type
            cell.number_format = "dd/mm/yyyy" if cell.is_date else number_format
    book.properties.title = "Survey"
    book.save(folder / "in.xlsx")
    said = fill(folder / "in.xlsx", folder / "out.xlsx", model=constant)
    assert_whole(read_sheet(folder / "in.xlsx"), read_sheet(folder / "out.xlsx"), said, ADDED)
    assert openpyxl.load_workbook(folder / "out.xlsx").properties.title == "Survey"
    assert "Left out" not in said


@given(arrow_tables(PLAIN), st.sampled_from([(".csv", ","), (".csv", ";"), (".tsv", "\t")]))
def test_delimited_text(tmp_path_factory, table, style):
    folder, (suffix, delimiter) = tmp_path_factory.mktemp("csv"), style
    paths = folder / f"in{suffix}", folder / f"out{suffix}"
    table.to_pandas(types_mapper=pd.ArrowDtype).to_csv(paths[0], sep=delimiter, index=False)
    said = fill(*paths, model=constant)
    options = {"sep": delimiter, "dtype": str, "keep_default_na": False, "na_values": [""]}
    before, after = (read_pandas(pd.read_csv(path, **options)) for path in paths)
    assert_whole(before, after, said, ADDED)


@pytest.mark.parametrize("kind", INDEXES)
def test_no_index_adds_rows_or_is_fitted_as_values(tmp_path, kind):
    frame = daily().set_axis(INDEXES[kind])
    frame.to_parquet(tmp_path / "in.parquet")
    with listening():
        obs, _ = fill_file(tmp_path / "in.parquet", tmp_path / "out.parquet", model=constant)
    after = pd.read_parquet(tmp_path / "out.parquet")
    assert after.index.equals(frame.index) and not after.b.hasnans
    assert set(obs.labels[-1]) <= {"a", "b", "c"}


HEADERS = {
    "integers": pd.RangeIndex(3),
    "levels": pd.MultiIndex.from_tuples([("x", "a"), ("x", "b"), ("y", "a")], names=["p", "q"]),
    "dates": pd.date_range("2020-01-01", periods=3),
}


@pytest.mark.parametrize("kind", HEADERS)
def test_pandas_reads_a_header_that_is_not_plain_text(tmp_path, kind):
    daily().set_axis(HEADERS[kind], axis=1).to_parquet(tmp_path / "in.parquet")
    said = fill(tmp_path / "in.parquet", tmp_path / "out.parquet")
    before, after = (pd.read_parquet(tmp_path / name) for name in ("in.parquet", "out.parquet"))
    assert not after.iloc[:, :3].isna().any(axis=None) and after.shape == (ROWS, 4)
    if after.columns[:3].tolist() != before.columns.tolist():
        assert kind != "levels" and "names of the columns as text" in said


@pytest.mark.parametrize(
    "index", [pd.RangeIndex(11), pd.Index(2**60 + np.arange(11) ** 2)], ids=["range", "ids"]
)
def test_added_rows_keep_the_index_and_the_ids(tmp_path, index):
    frame = daily().reset_index().drop(5).set_axis(index).assign(key=2**60 + 7 * np.arange(11))
    frame.to_parquet(tmp_path / "in.parquet")
    said = fill(tmp_path / "in.parquet", tmp_path / "out.parquet", every="1d", value=list("abc"))
    after = pd.read_parquet(tmp_path / "out.parquet")
    assert after.day.tolist() == DAYS.tolist() and after.index.is_unique
    assert after.key.dropna().tolist() == frame.key.tolist() and "blank in key" in said
    assert isinstance(index, pd.RangeIndex) or after.index.delete(5).equals(index)


@pytest.mark.parametrize(
    "labels", [["007", "012", "100"], ["a b", "c/d", "NA"], [7, 12, 100]], ids=str
)
@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_partitions_stay_as_typed(tmp_path, labels, suffix):
    frame = daily().set_axis(labels, axis=1).reset_index().melt("day", var_name="site")
    frame.attrs["unit"] = "kW"
    frame.infer_objects().to_parquet(tmp_path / "in", partition_cols=["site"])
    said = fill(tmp_path / "in", tmp_path / f"out{suffix}")
    if suffix == ".csv":
        after = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
        assert set(after.site) == set(map(str, labels)) and "attrs" in said
    else:
        after = pd.read_parquet(tmp_path / "out.parquet")
        assert set(after.site) == set(labels) and after.attrs == frame.attrs
    assert len(after) == len(frame) and not after.value.hasnans


def test_a_column_that_only_a_later_file_has_is_kept(tmp_path):
    frame = daily().reset_index()
    (tmp_path / "in").mkdir()
    frame[:6].to_parquet(tmp_path / "in" / "1.parquet", index=False)
    frame[6:].assign(sky="clear").to_parquet(tmp_path / "in" / "2.parquet", index=False)
    fill(tmp_path / "in", tmp_path / "out.parquet")
    assert pq.read_table(tmp_path / "out.parquet")["sky"].to_pylist() == [None] * 6 + ["clear"] * 6


def test_numbers_that_parquet_holds_as_text_stay_text(tmp_path):
    texts = [f"{n}.50" for n in range(ROWS)]
    table = pa.table({"day": DAYS, "flow": [*texts[:3], None, *texts[4:]]})
    pq.write_table(table, tmp_path / "in.parquet")
    fill(tmp_path / "in.parquet", tmp_path / "out.parquet")
    after = pq.read_table(tmp_path / "out.parquet")["flow"]
    assert after.to_pylist() == [*texts[:3], "3.5", *texts[4:]]


@pytest.mark.parametrize("suffix", [".parquet", ".xlsx"])
def test_ids_in_a_csv_file_keep_their_digits_in_other_formats(tmp_path, suffix):
    ids = [2**60 + 7 * n**2 for n in range(ROWS)]
    daily().assign(key=ids, count=np.arange(ROWS) ** 2).to_csv(tmp_path / "in.csv")
    said = fill(tmp_path / "in.csv", tmp_path / f"out{suffix}")
    read = pd.read_parquet if suffix == ".parquet" else pd.read_excel
    after = read(tmp_path / f"out{suffix}")
    assert list(map(int, after.key)) == ids and after["count"].dtype == "int64"
    assert ("values of key" in said) == (suffix == ".xlsx")


def test_other_formats_name_what_only_parquet_holds(tmp_path):
    frame = daily().reset_index().set_axis(np.arange(ROWS) ** 2).assign(sky="clear")
    frame.attrs["unit"] = "kW"
    frame.to_parquet(tmp_path / "in.parquet")
    for name in ("out.csv", "out.xlsx", "out.npz"):
        said = complete(tmp_path / "in.parquet", tmp_path / name)
        assert "the index" in said and "attrs" in said and ("sky" in said) == (name == "out.npz")


def test_a_workbook_keeps_its_cells_in_place_and_names_the_rest(tmp_path):
    book = openpyxl.Workbook()
    page = book.active
    for row in (["Survey"], [], ["day", "site", "flow"]):
        page.append(row)
    for n in range(ROWS):
        page.append([datetime.date(2024, 1, n + 1), 7, None if n == 3 else 1.5 + n])
        page.cell(page.max_row, 2).number_format = "000"
    page["A1"].font = openpyxl.styles.Font(bold=True)
    page["C4"].comment = openpyxl.comments.Comment("checked", "Ada")
    book.save(tmp_path / "in.xlsx")
    said = fill(tmp_path / "in.xlsx", tmp_path / "out.xlsx")
    after = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert (after["A3"].value, after["C7"].value) == ("day", 4.5)
    assert (after["B4"].value, after["B4"].number_format) == (7, "000")
    assert "the comments" in said and "the formatting" in said


def test_a_csv_file_keeps_the_lines_above_it_and_names_the_rest(tmp_path):
    lines = daily().to_csv(sep=";", lineterminator="\n").splitlines()
    top = ["sep=;", "Survey", ""]
    (tmp_path / "in.csv").write_text("\n".join([*top, *lines[:6], "# moved", *lines[6:]]))
    assert "the comment in line 10" in fill(tmp_path / "in.csv", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines()[:4] == [*top, lines[0] + ";filled"]
    assert "the title" in fill(tmp_path / "in.csv", tmp_path / "out.parquet")


def test_an_output_with_a_row_of_totals_can_be_read_again(tmp_path):
    (tmp_path / "in.csv").write_text(daily().to_csv(lineterminator="\n") + "Total,18,33,54\n")
    fill(tmp_path / "in.csv", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines()[-1] == "Total,18,33,54,"
    assert "is skipped" in fill(tmp_path / "out.csv", tmp_path / "again.csv")


@pytest.mark.parametrize("spelling", ["({}+2j)", "{}.5-2.25i", "{} + 1e-3i"])
def test_complex_numbers_in_a_file_are_refused(tmp_path, spelling):
    daily().assign(wave=list(map(spelling.format, range(ROWS)))).to_csv(tmp_path / "in.csv")
    said = command("complete", tmp_path / "in.csv", "-o", tmp_path / "out.csv", status=2)
    assert "complex numbers in the column 'wave'" in said


def test_predict_keeps_the_index_of_its_query(tmp_path):
    daily().to_parquet(tmp_path / "in.parquet")
    complete(tmp_path / "in.parquet", tmp_path / "out.parquet", "--save-model", tmp_path / "m.npz")
    query = pd.DataFrame({"day": DAYS[2:5], "column": "b"}, [2**60 + 1, 5, 3])
    query.attrs["unit"] = "kW"
    query.to_parquet(tmp_path / "query.parquet")
    command("predict", tmp_path / "m.npz", tmp_path / "query.parquet", "-o", tmp_path / "p.parquet")
    after = pd.read_parquet(tmp_path / "p.parquet")
    pd.testing.assert_frame_equal(after.drop(columns="prediction"), query)
    assert after.attrs == query.attrs


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "int16"])
def test_a_cluster_keeps_a_partitioned_folder_whole(tmp_path, dtype):
    distributed = pytest.importorskip("distributed")
    sites, weeks = np.repeat(["007", "012", "100"], 4), np.tile(np.arange(4, dtype="uint8"), 3)
    truth = np.outer([1, 2, 3], [4, 5, 6, 7]).ravel()
    columns = {
        "week": weeks,
        "flow": pa.array(truth, dtype, mask=np.arange(ROWS) == 6),
        "key": pa.array([None, *(2**60 + n for n in range(ROWS - 1))]),
        "site": sites,
    }
    table = pa.table(columns, metadata={"licence": "CC0"})
    pq.write_to_dataset(table, tmp_path / "in", ["site"])
    settings = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **settings) as cluster:
        flags = ["--scheduler", cluster.scheduler_address, "--max-iterations", 30]
        flags += ["--modes", "site", "week", "--value", "flow"]
        said = complete(tmp_path / "in", tmp_path / "out", *flags)
    after = pq.read_table(tmp_path / "out")
    assert_whole(read_arrow(table), read_arrow(after), said, ADDED, stay_empty=["key"])
    assert after["flow"][6].as_py() == pytest.approx(truth[6], rel=0.05)
    assert after["flow"].type == ("float32" if dtype == "float32" else "float64")
