"""Filled categories come back in their own type, in frames and in files."""

import numpy as np
import pandas as pd
import polars as pl
import polars.testing
import pyarrow as pa
import pytest

import manifold_tc as mtc
from manifold_tc.cli import main
from tests.tables.filling import fill_frame, fill_text

rng = np.random.default_rng(0)
ROWS = 60
GROUP = rng.permutation(ROWS) % 2
#: Three measurements that give the group away, and a level one, so that the rank is 2.
NUMBERS = pd.DataFrame(np.outer(2 * GROUP - 1, [1, 2, 3]) + rng.normal(0, 0.05, (ROWS, 3)))
NUMBERS = NUMBERS.set_axis(["x", "y", "z"], axis=1).assign(w=rng.normal(3, 0.05, ROWS))
HIDDEN = np.arange(ROWS) % 10 == 3
FIT = {"rank": 2, "reg": 1e-2, "max_iterations": 30}
pytestmark = pytest.mark.filterwarnings("ignore::manifold_tc.FitWarning")


def of(levels, dtype=None):
    return pd.Series(np.array(levels, object)[GROUP], dtype=dtype)


DECLARED = {
    "ordered": of(["low", "high"], pd.CategoricalDtype(["low", "mid", "high"], ordered=True)),
    "codes": of([83, 10], pd.CategoricalDtype([83, 10])),
    "intervals": pd.Series(pd.cut(GROUP, [-1, 0, 1])),
    "boolean": of([False, True], "boolean"),
    "objects": of([False, True], object),
    "Arrow booleans": of([False, True], pd.ArrowDtype(pa.bool_())),
    "Arrow": of(["a", "b"]).astype(pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
}
NAMED = {
    "text": of(["=a", "None"], "string"),
    "objects": of(["a", 5], object),
    "integers": of([7, 3], "Int8"),
    "floats": of([7, 3], "float32"),
}


@pytest.mark.parametrize("names", [False, True], ids=["numbers", "with ids"])
@pytest.mark.parametrize("name", [*DECLARED, *(f"named {name}" for name in NAMED)])
def test_pandas(tmp_path, name, names):
    named = NAMED.get(name.removeprefix("named ")) if name not in DECLARED else None
    truth = NUMBERS.assign(kind=DECLARED.get(name, named))
    if names:
        truth["name"] = [f"p{n}" for n in range(ROWS)]
    gappy = truth.assign(
        kind=truth.kind.array.take(np.where(HIDDEN, -1, truth.index), allow_fill=True)
    )
    fit = mtc.complete(gappy, "cp", categorical=None if named is None else "kind", **FIT)
    pd.testing.assert_frame_equal(fit.fill(), truth)
    fit.save(tmp_path / "m")
    pd.testing.assert_frame_equal(mtc.load(tmp_path / "m").fill(), truth)


@pytest.mark.parametrize(
    ("levels", "dtype", "named"),
    [
        (["low", "high"], pl.Enum(["low", "mid", "high"]), None),
        (["a", "b"], pl.Categorical, None),
        ([False, True], pl.Boolean, None),
        (["a", "b"], pl.String, "kind"),
        ([7, 3], pl.UInt8, "kind"),
    ],
    ids=str,
)
def test_polars(levels, dtype, named):
    def frame(cells):
        return pl.from_pandas(NUMBERS).with_columns(pl.Series("kind", cells, dtype))

    cells = [levels[group] for group in GROUP]
    gappy = frame([None if hidden else cell for cell, hidden in zip(cells, HIDDEN, strict=True)])
    filled = mtc.complete(gappy, "cp", categorical=named, **FIT).fill()
    polars.testing.assert_frame_equal(filled, frame(cells))


def test_a_table_without_numbers():
    truth = pd.DataFrame({name: of([f"{name}0", f"{name}1"], "category") for name in "abc"})
    gappy = truth.assign(a=truth.a.mask(HIDDEN))
    pd.testing.assert_frame_equal(mtc.complete(gappy, "cp", **FIT).fill(), truth)


def test_plain_text_stays_and_its_gaps_are_counted(tmp_path):
    table = NUMBERS.assign(kind=of(["a", "b"]).mask(HIDDEN), x=NUMBERS.x.mask(HIDDEN))
    filled, _, said = fill_frame(table)
    assert filled.kind.equals(table.kind) and "6 in kind" in said and "categorical=" in said
    assert "6 in kind" in fill_text(tmp_path, table)[2].lower()


def test_an_empty_category_gets_no_numbers():
    frame = NUMBERS.assign(name=[f"p{n}" for n in range(ROWS)])
    frame.insert(1, "kind", pd.Categorical([None] * ROWS, ["a"]))
    pd.testing.assert_frame_equal(fill_frame(frame)[0], frame)


def test_booleans_alone_are_a_binary_tensor():
    frame = pd.DataFrame({name: of([False, True], "boolean") for name in "abc"})
    assert not fill_frame(frame)[1]._axes.knowledge.categories


@pytest.mark.parametrize(
    ("levels", "gaps"), [(["NA", "DE"], 0), (["NA", "Male"], 30), (["None", "Some"], 0)]
)
def test_words_for_a_gap_among_levels(tmp_path, levels, gaps):
    obs = fill_text(tmp_path, NUMBERS.assign(kind=of(levels)), categorical="kind")[1]
    assert (obs._axes.knowledge.categories[0].codes < 0).sum() == gaps


@pytest.mark.parametrize(
    ("source", "target"),
    [("csv", "csv"), ("csv", "parquet"), ("parquet", "parquet"), ("xlsx", "xlsx")],
)
def test_files(tmp_path, source, target):
    truth = NUMBERS.round(3).assign(
        kind=of(["low", "high"], "category"),
        code=of([7, 3], "Int64"),
        ok=of([False, True], "boolean"),
    )
    gappy = truth.copy()
    for shift, name in enumerate(["kind", "code", "ok"]):
        gappy.loc[np.roll(HIDDEN, shift), name] = None
    given, written = tmp_path / f"a.{source}", tmp_path / f"b.{target}"
    getattr(gappy, f"to_{source.replace('xlsx', 'excel')}")(given, index=False)
    named = "code" if source == "parquet" else "kind,code"
    flags = ["--method", "cp", "--rank", "2", "--reg", "1e-2", "--categorical", named, "--quiet"]
    assert main(["complete", str(given), "-o", str(written), *flags]) == 0
    result = getattr(pd, f"read_{target.replace('xlsx', 'excel')}")(written)
    assert result[truth.columns].to_csv() == truth.to_csv()
    assert result.filled[3:6].tolist() == ["kind", "code", "ok"]
    assert source != "parquet" or result.dtypes[:-1].equals(truth.dtypes)
