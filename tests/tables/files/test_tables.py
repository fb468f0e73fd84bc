"""Tables as people save them give the same tensor as a clean one, or a clear refusal."""

import datetime
import gzip
import itertools

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from manifold_tc import Observations, read, write

SITES, DAYS, HOURS = ["007", "NA", "Zürich"], ["2024-01-31", "2024-02-01"], [6, 12, 18]
TRUTH = np.random.default_rng(0).normal(0, 2000, (3, 2, 3)).round(2)
TRUTH[0, 0, 0] = TRUTH[2, 1, 1] = np.nan
FRAME = pd.DataFrame(itertools.product(SITES, DAYS, HOURS), columns=["site", "when", "at"])
FRAME["flow"] = TRUTH.ravel()
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")


def load(tmp_path, content, name="a.csv", **options):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(path, **options)


def check(obs):
    np.testing.assert_array_equal(obs.to_dense(), TRUTH)
    assert obs.labels[0].tolist() == SITES


def csv(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def spelt(number, **options):
    return csv(FRAME.assign(flow=FRAME.flow.map(number, na_action="ignore")), **options)


SAME = {
    "clean": CLEAN,
    "shuffled": csv(FRAME.sample(frac=1, random_state=0)),
    "absent rows": csv(FRAME.dropna()),
    "NA values": csv(FRAME, na_rep="NA"),
    "tabs": csv(FRAME, sep="\t"),
    "spaces": csv(FRAME, sep=" ", na_rep="nan"),
    "quoted": csv(FRAME, quoting=1),
    "padded": CLEAN.replace(",", " , "),
    "old Mac": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "quoted decimal commas": csv(FRAME, decimal=","),
    "thousands": spelt("{:,.2f}".format),
    "German thousands": spelt(lambda x: f"{x:_.2f}".replace(".", ",").replace("_", "."), sep=";"),
    "typographic minus": spelt(lambda x: str(x).replace("-", "−")),
    "separator hint": "sep=;\r\n" + GERMAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "one decomposed accent": CLEAN.replace("ü", "u\u0308", 1),
    "gzip": gzip.compress(CLEAN.encode()),
    "title": "Flows, 2024\n\n" + CLEAN,
    "padded title": "Flows;;;\r\nYear;2024;;\r\n;;;\r\n" + GERMAN,
    "comments": "# Exported: today\n" + CLEAN + "# end\n",
    "empty rows": CLEAN.replace("\nNA", "\n\n,,,\n  \nNA") + ",,,\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "no header": csv(FRAME, header=False),
    "row numbers": csv(FRAME, index=True),
    "nameless Series": CLEAN.replace("flow", "0"),
    "value first": csv(FRAME[["flow", "site", "when", "at"]]),
    "constant column": csv(FRAME.assign(unit="l/s")),
    "describing column": csv(FRAME.assign(lat=FRAME.site.map(lambda s: len(s) + 0.37))),
    "flag column": csv(FRAME.assign(flag=list("aabbbabababbaaabab"))),
    "remarks": csv(FRAME.assign(remarks=['looks, "odd"\nto me'] + [""] * 17)),
    "day first": CLEAN.replace(DAYS[0], "31/01/2024").replace(DAYS[1], "01/02/2024"),
    "two spellings of a day": CLEAN.replace(DAYS[0], DAYS[0] + "T00:00:00", 1),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAME)
def test_the_same_tensor(tmp_path, name):
    check(load(tmp_path, SAME[name]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (("Durchfluß\r\n" + GERMAN).encode("cp1252"), "read as cp1252, as in 'Zürich'.*encoding="),
        (CLEAN + "Total,,,12.5\n", "'Total 12.5' below the table is skipped"),
        (CLEAN + "\nSource: the water works\n", "'Source.* is skipped"),
    ],
    ids=["code page", "total", "footnote"],
)
def test_the_same_tensor_with_a_warning(tmp_path, content, message):
    with pytest.warns(UserWarning, match=message):
        check(load(tmp_path, content))


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1252", ["Besançon", "Málaga", "Århus"]),
        ("cp1250", ["Gdańsk", "Wrocław", "Łódź"]),
        ("cp1251", ["Казань", "Москва", "Новосибирск"]),
        ("cp932", ["さいたま市", "大阪府", "東京都"]),
    ],
)
def test_code_pages(tmp_path, encoding, labels):
    content = csv(FRAME.replace(dict(zip(SITES, labels, strict=True)))).encode(encoding)
    with pytest.warns(UserWarning, match="encoding="):
        assert load(tmp_path, content).labels[0].tolist() == labels
    assert load(tmp_path, content, encoding=encoding).labels[0].tolist() == labels


def test_labels_that_look_alike_stay_apart_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="'Zürich' and 'zürich'"):
        assert load(tmp_path, CLEAN.replace("Zü", "zü", 1)).shape == (4, 2, 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("site,when,flow\n", "no rows of data"),
        (
            CLEAN + "x,2024-01-31,6,about 3\n",
            "line 20: in the column 'flow', 'about 3' is not a plain",
        ),
        (CLEAN + "x,2024-01-31,6,inf\n", "line 20: .*'inf' is no finite number.*missing="),
        (spelt("{} kg".format), "line 3: in the column 'flow'"),
        (GERMAN + "x;2024-01-31;6;1.5\r\n", "line 20: .*'1.5' does not use the decimal mark"),
        (CLEAN + "x,2024-01-31,6,1,5\n", "line 20: has 5 fields"),
        (CLEAN + "x,2024-01-31,1.5\n", "line 20: has 3 fields"),
        (CLEAN + 'x,"2024-01-31,6,1.5\n', "line 20: has a quote that is not closed"),
        (CLEAN + ",2024-01-31,6,1.5\n", "line 20: in the column 'site', the label is empty"),
        (CLEAN + "NA,2024-01-31,6,1.5\n", r"site 'NA'.*at 6\).*line 8 and line 20.*duplicates="),
        (CLEAN.encode() + b"Z\xfcrich,2024-01-31,7,1\n", "line 20: is not valid utf-8.*encoding="),
        ("a;b;v\nx;p;987\nx;q;1.234\ny;p;5\n", "line 3: .*'1.234' could be.*decimal="),
        ("a,b,v\nx,01/02/2024,1\ny,02/01/2024,2\n", "line 2: .*date_order="),
        (csv(FRAME.dropna().drop(columns="at")), "duplicate"),
        (csv(FRAME.assign(flow=np.nan)), "no value in the column 'flow'"),
    ],
    ids=lambda item: item[:20] if isinstance(item, str) else "",
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"a.csv.*{message}"):
        load(tmp_path, content)


def test_options_settle_doubts(tmp_path):
    thousands = "a;b;v\nx;p;987\nx;q;1.234\ny;p;5\n"
    assert load(tmp_path, thousands, decimal=",").values.tolist() == [987, 1234, 5]
    assert load(tmp_path, thousands, decimal=".").values.tolist() == [987, 1.234, 5]
    with pytest.warns(UserWarning, match="'1.234' is read as a fraction.*decimal="):
        load(tmp_path, thousands.replace(";", "\t"))
    two = csv(FRAME.assign(level=np.linspace(0, 1, 18) ** 2))
    check(load(tmp_path, two, value="Flow"))
    assert load(tmp_path, two, value=["flow", "level"]).shape == (3, 2, 3, 2)
    assert load(tmp_path, two, modes=["at", 1, "when"], value=4).shape == (3, 3, 2)
    check(load(tmp_path, csv(FRAME, na_rep="-999"), missing=-999))
    check(load(tmp_path, csv(FRAME, na_rep="k.A."), missing="k.A."))
    check(load(tmp_path, CLEAN + CLEAN.partition("\n")[2], duplicates="mean"))


def test_integer_columns_are_labels_unless_a_shape_or_base_is_given(tmp_path):
    content = "1,10,5\n2,9,3\n5,10,4\n"
    assert [a.tolist() for a in load(tmp_path, content).labels] == [[1, 2, 5], [9, 10]]
    assert load(tmp_path, content, shape=(6, 10)).indices.tolist() == [[0, 9], [1, 8], [4, 9]]
    assert load(tmp_path, content, index_base=0).shape == (6, 11)


def test_a_sparse_table_keeps_a_mode_that_its_rows_could_do_without(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(0, 5000, (60, 3)), columns=list("abc"))
    obs = load(tmp_path, csv(frame.assign(stars=rng.integers(1, 6, 60))))
    assert obs.mode_names == ("a", "b", "c") and obs.values.max() == 5


@pytest.mark.parametrize("columns", [list("xyz"), [2021, 2022, 2023]])
def test_wide_table(tmp_path, columns):
    matrix = TRUTH.reshape(6, 3)
    frame = pd.DataFrame(matrix, pd.date_range("2024-01-01", periods=6, name="date"), columns)
    obs = load(tmp_path, csv(frame, index=True))
    np.testing.assert_array_equal(obs.to_dense(), matrix)
    assert obs.labels[1].tolist() == columns
    assert load(tmp_path, csv(frame.assign(remarks="checked"), index=True)).shape == (6, 3)
    np.testing.assert_array_equal(load(tmp_path, csv(frame, header=False)).to_dense(), matrix)


def test_a_row_of_gaps_is_no_footnote(tmp_path):
    obs = load(tmp_path, "city,x,y\nBern,1.5,2.1\nNew York,,\nOslo,3.2,4.4\n")
    assert obs.labels[0].tolist() == ["Bern", "New York", "Oslo"]


@pytest.mark.parametrize(
    ("name", "mark", "header"),
    [
        ("u.data", "\t", ""),
        ("ratings.dat", "::", ""),
        ("ratings.csv", ",", "userId,movieId,rating,timestamp\n"),
    ],
)
def test_movielens(tmp_path, name, mark, header):
    rows = ["196 242 3 881250949", "22 1000 4 891717742", "196 31 1 1260759144"]
    obs = load(tmp_path, header + "".join(row.replace(" ", mark) + "\n" for row in rows), name)
    assert [labels.tolist() for labels in obs.labels] == [[22, 196], [31, 242, 1000]]
    np.testing.assert_array_equal(obs.to_dense(), [[np.nan, np.nan, 4], [1, 3, np.nan]])


@pytest.mark.parametrize("ids", [["00260881", "00260622", "01332730"], ['"/m/b', "/m/a", "NA"]])
def test_triples(tmp_path, ids):
    a, b, c = ids
    obs = load(tmp_path, f"{a}\t_is\t{b}\r\n{b}\t_has\t{c}\r\n{a}\t_is\t{b}\r\n", "train.txt")
    assert (obs.shape, obs.values.tolist()) == ((3, 3, 2), [1, 1])
    assert obs._axes.locate([(a, b, "_is"), (b, c, "_has")]).tolist() == obs.indices.tolist()
    with pytest.raises(ValueError, match="never saw the label 'new'"):
        obs._axes.locate([("new", b, "_is")])


def test_triples_from_a_spreadsheet(tmp_path):
    for content, kind in [('"a"\t"is"\t"b"\n', None), ("head,relation,tail\na,is,b\n", "triples")]:
        assert load(tmp_path, content, format=kind).labels[0].tolist() == ["a", "b"]


def test_counts_are_not_taken_for_triples(tmp_path):
    assert load(tmp_path, "a\tp\t1\nb\tp\t2\nb\tq\t7\n", "a.tsv").values.tolist() == [1, 2, 7]
    with pytest.raises(ValueError, match="format="):
        load(tmp_path, "1\tp\t2\n2\tp\t3\n3\tq\t1\n", "a.tsv")


LABEL = st.text("ab0N,;|'\"#=-. é\t\n", min_size=1, max_size=4).filter(lambda t: t == t.strip())


@pytest.mark.filterwarnings("ignore:.*different labels")
@given(
    st.tuples(
        *[st.lists(LABEL.filter(lambda t: t[0] != "'"), min_size=2, max_size=3, unique=True)] * 2
    ),
    st.sampled_from(["csv", "tsv"]),
)
def test_any_labels_read_back(tmp_path_factory, labels, suffix):
    shape = tuple(map(len, labels))
    indices = np.argwhere(np.ones(shape))
    obs = Observations(indices, np.arange(len(indices)) / 2, shape, labels=labels)
    write(obs, path := tmp_path_factory.getbasetemp() / f"labels.{suffix}")
    back = read(path)
    where = back.axes.locate(list(itertools.product(*labels)))
    assert back.to_dense()[tuple(where.T)].tolist() == obs.values.tolist()


def test_parquet(tmp_path):
    typed = FRAME.assign(when=pd.to_datetime(FRAME.when), site=FRAME.site.astype("category"))
    typed["tags"] = [["checked"]] * len(typed)
    typed.sample(frac=1, random_state=0).to_parquet(tmp_path / "a.parquet")
    check(read(tmp_path / "a.parquet"))
    typed.set_index(["site", "when", "at"]).to_parquet(tmp_path / "a.parquet")
    check(read(tmp_path))


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["Read me first"])
    page = book.create_sheet("Data")
    for row in [[], [None, "Flows"], [None, *FRAME.columns]]:
        page.append(row)
    for site, day, hour, flow in FRAME.values:
        date = datetime.date.fromisoformat(day)
        page.append([None, site, date, hour, None if np.isnan(flow) else flow])
    page["B4"], page["B4"].number_format, page["E5"] = 7, "000", str(page["E5"].value)
    book.save(path)
    check(read(path))

    book.copy_worksheet(page)["E6"] = "=E5+1"
    book.save(path)
    check(read(path, sheet="Data"))
    with pytest.raises(ValueError, match="Data, Data Copy; pass sheet="):
        read(path)
    with pytest.raises(ValueError, match="row 6: has a formula without a result"):
        read(path, sheet="Data Copy")
