"""Frames of pandas and polars are read as files are, and come back as they were."""

import datetime
import decimal
import pickle

import numpy as np
import pandas as pd
import polars as pl
import polars.testing
import pyarrow as pa
import pytest

import manifold_tc as mtc
from tests.tables.filling import fill_file, fill_frame

TIMES = pd.date_range("2024-10-26 12:00", periods=30, freq="h", tz="Europe/Berlin")
STEP = np.arange(60)
TRUTH = pd.DataFrame(
    {
        "time": TIMES.append(TIMES),
        "site": pd.Categorical(np.repeat(["007", "NA"], 30)),
        "temp": (STEP / 4).astype("float32"),
        "load": pd.array(9000 - 7 * STEP, "Float64"),
        "count": STEP**2 % 31,
        "note": pd.array(np.where(STEP % 9, None, "checked"), "string"),
    }
).sample(frac=1, random_state=0)
GAPPY = TRUTH.assign(temp=TRUTH.temp.mask(STEP % 7 == 3), load=TRUTH.load.mask(STEP % 11 == 5))
CHEAP = {"rank": 1, "reg": 1e-3, "max_iterations": 3}


@pytest.mark.parametrize("index", [None, "time", ["site", "time"]], ids=str)
def test_pandas_keeps_its_rows_types_and_zone(index):
    given, truth = (frame.set_index(index) if index else frame for frame in (GAPPY, TRUTH))
    before = given.copy()
    filled, obs, said = fill_frame(given)
    pd.testing.assert_frame_equal(filled, truth)
    pd.testing.assert_frame_equal(given, before)
    assert sorted(obs.shape) == [2, 3, 30] and not said


def test_polars_keeps_its_rows_types_and_zone():
    given = pl.from_pandas(GAPPY)
    filled, obs, said = fill_frame(given)
    polars.testing.assert_frame_equal(filled, pl.from_pandas(TRUTH))
    assert obs.shape == (30, 2, 3) and not said and given["temp"].null_count() == 9
    whole = fill_frame(given.with_columns(pl.col("load").cast(pl.Int64)))[0]
    polars.testing.assert_frame_equal(whole, filled)  # integers cannot hold a fill


@pytest.mark.parametrize("library", ["pandas", "indexed", "polars"])
def test_a_saved_model_gives_the_frame_back(tmp_path, library):
    frame = GAPPY.assign(day=GAPPY.time.dt.date, ok=STEP > 4)
    frame = {"pandas": frame, "indexed": frame.set_index(["site", "time"])}.get(library)
    fit = mtc.complete(pl.from_pandas(GAPPY) if frame is None else frame, "tucker", **CHEAP)
    fit.save(tmp_path / "m.npz")
    same = (polars if frame is None else pd).testing.assert_frame_equal
    same(mtc.load(tmp_path / "m.npz").fill(), fit.fill())
    same(pickle.loads(pickle.dumps(fit)).fill(), fit.fill())


def test_unusual_columns_pass_through():
    days = [datetime.date(2024, 1, n) for n in range(1, 7)]
    price = [decimal.Decimal(f"{n / 2:.1f}") if n != 2 else None for n in range(6)]
    columns = {"day": days, "price": price, "tags": [["a"]] * 6, "at": [datetime.time(9)] * 6}
    for frame in (pd.DataFrame(columns), pl.DataFrame(columns)):
        filled = fill_frame(frame)[0]
        assert list(filled["price"]) == [0, 0.5, 1, 1.5, 2, 2.5]
        assert all(filled[name].equals(frame[name]) for name in ("day", "tags", "at"))


def test_a_frame_of_numbers_is_a_matrix():
    frame = pd.DataFrame({"year": 2024, "month": STEP[:12] + 1, "x": STEP[:12] / 2})
    for given in (frame, pl.from_pandas(frame)):
        filled, obs, said = fill_frame(given)
        assert obs.shape == (12, 3) and type(filled) is type(given) and "year+month" in said
        assert mtc.Observations.from_frame(given, value=["x"]).shape == (12, 1)


def test_frames_get_the_warnings_of_files():
    frame = pd.DataFrame({"a": np.where(STEP % 9, STEP, -999)[:30], "b": STEP[:30] / 2}, TIMES)
    frame = frame.drop(TIMES[5:8])
    for given in (frame, frame.reset_index(), pl.from_pandas(frame.reset_index())):
        said = fill_frame(given)[2]
        assert "-999 lies far" in said and 'every="1h" to Observations.from_frame' in said
    assert "numbers in temp are text" in fill_frame(GAPPY.astype({"temp": str}))[2]
    assert "1 combinations of labels have no row" in fill_frame(TRUTH[1:])[2]


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas], ids=["pandas", "polars"])
def test_from_frame(convert):
    frame = convert(GAPPY[GAPPY.time != TIMES[4]])
    obs = mtc.Observations.from_frame(frame, every=datetime.timedelta(hours=1))
    assert obs.shape == (30, 2, 3) and np.isnan(obs.to_dense()[4]).all()
    assert (obs.labels[0] == TIMES.tz_convert(None)).all()
    obs = mtc.Observations.from_frame(
        convert(TRUTH), ["site", "time"], ["temp", "load"], weights="count"
    )
    np.testing.assert_array_equal(obs.to_dense()[..., 0].ravel(), STEP / 4)
    assert obs.weights[::2].tolist() == TRUTH["count"].tolist()
    with pytest.raises(ValueError, match="'note' must hold real numbers"):
        mtc.Observations.from_frame(frame, value=["note"])
    with pytest.raises(ValueError, match="no column of numbers"):
        mtc.complete(convert(GAPPY[["time", "site"]]))


def random_table(rng):
    """A table with gaps, its truth, and the columns that have gaps."""
    count, sites = int(rng.integers(30, 60)), ["Oslo", "007", "NA"][: rng.integers(1, 4)]
    step = pd.Timedelta(str(rng.choice(["10min", "1h", "24h", "168h"])))
    times = pd.date_range("2023-12-24 03:00", periods=count, freq=step)
    times = times.delete(rng.choice(count, rng.choice([0, 3]), replace=False))
    table = pd.MultiIndex.from_product([sites, times], names=["place", "when"]).to_frame(
        index=False
    )
    names = ["flow", "depth", "NO2"][: rng.integers(1, 4)]
    for name in names:
        level = table.place.map(dict(zip(sites, rng.integers(0, 50, 3), strict=False)))
        table[name] = (level + 0.25 + (table.when - times[0]) / step / 2) * rng.choice([1, 1001])
    if len(sites) > 1 and len(names) == 1 and rng.random() < 0.5:
        table, names = table.pivot(columns="place", index="when")[names[0]].reset_index(), sites
    table = pd.concat([table, table[: rng.choice([0, 0, 1])]], ignore_index=True)

    when, spelling = table.when.dt, rng.choice(["typed", "zone", "text", "beside", "parts"])
    if spelling == "zone":
        table["when"] = when.tz_localize("UTC").dt.tz_convert("America/New_York")
    elif spelling == "text":
        table["when"] = when.strftime(str(rng.choice(["%Y-%m-%dT%H:%M", "%d.%m.%Y %H:%M:%S"])))
    elif spelling == "beside":
        table = table.assign(when=when.strftime("%Y-%m-%d"), time=when.strftime("%H:%M"))
    elif spelling == "parts":
        parts = {part: getattr(when, part) for part in ("year", "month", "day", "hour", "minute")}
        table = table.drop(columns="when").assign(**parts, source="logger")
    extras = {"sky": rng.choice(["sun", "fog"], len(table)), "unit": "m", "remark": None}
    table = table.assign(**{name: cells for name, cells in extras.items() if rng.random() < 0.5})
    if rng.random() < 0.5:
        table = table.sample(frac=1, random_state=rng).reset_index(drop=True)
    table = table[rng.permutation(table.columns)]
    gappy = table.assign(
        **{name: table[name].mask(rng.random(len(table)) < 0.15) for name in names}
    )
    return gappy, table, names


def four_fills(folder, table, names):
    """The filled columns, or the error, as CSV, Parquet, pandas and polars."""

    def as_file(kind):
        getattr(table, f"to_{kind}")(folder / f"a.{kind}", index=False)
        fill_file(folder / f"a.{kind}", folder / f"b.{kind}")
        return getattr(pd, f"read_{kind}")(folder / f"b.{kind}")

    for way in (
        lambda: as_file("csv"),
        lambda: as_file("parquet"),
        lambda: fill_frame(table)[0],
        lambda: fill_frame(pl.from_pandas(table))[0],
    ):
        try:
            yield way()[names].to_numpy()
        except ValueError as error:
            yield str(error)


@pytest.mark.parametrize("seed", range(40))
def test_the_same_data_give_the_same_fill_in_every_form(tmp_path, seed):
    table, truth, names = random_table(np.random.default_rng(seed))
    fills = list(four_fills(tmp_path, table, names))
    if isinstance(fills[0], str):
        assert truth.drop(columns="sky", errors="ignore").duplicated().any()
        assert all("is a duplicate" in message and "duplicates=" in message for message in fills)
        return
    for fill in fills:
        np.testing.assert_allclose(fill, truth[names], rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("first", [2**60, 2**63, 2**70])
@pytest.mark.parametrize("kind", ["int", "Decimal", "Arrow", "polars Decimal", "polars Int128"])
def test_ids_that_doubles_would_merge_stay_apart(kind, first, tmp_path):
    if kind == "polars Int128" and not hasattr(pl, "Int128"):
        pytest.skip("This release of polars has no 128-bit integers.")
    ids = [first + row // 3 for row in range(18)]
    truth = np.outer(np.arange(1.5, 7), [1, 2.5, 4]).ravel()
    columns = {"k": list("abc") * 6, "value": np.where(np.arange(18) == 4, np.nan, truth)}
    cells = ids if kind in ("int", "polars Int128") else list(map(decimal.Decimal, ids))
    if kind.startswith("polars"):
        dtype = pl.Decimal(38, 0) if kind == "polars Decimal" else pl.Int128
        frame = pl.DataFrame({"id": pl.Series(cells, dtype=dtype), **columns})
    else:
        dtype = pd.ArrowDtype(pa.decimal128(38, 0)) if kind == "Arrow" else object
        frame = pd.DataFrame({"id": pd.Series(cells, dtype=dtype), **columns})
    fit = mtc.complete(frame, "cp", rank=1, reg=1e-9)
    fit.save(tmp_path / "model.mtc")
    for model in (fit, mtc.load(tmp_path / "model.mtc")):
        filled = model.fill()
        assert filled["id"].to_list() == ids and filled["id"].dtype == frame["id"].dtype
        np.testing.assert_allclose(filled["value"].to_numpy(), truth, rtol=1e-2)
        np.testing.assert_allclose(model.predict(frame[3:9]), truth[3:9], rtol=1e-2)


@pytest.mark.parametrize(
    "labels",
    [
        pl.Series(list("pqrs")),
        pl.Series(list("pqrs"), dtype=pl.Enum(list("srqp"))),
        pl.Series([4, 3, 2, 1], dtype=pl.UInt64) + 2**60,
        pl.Series([0, 1, 2, 3]).cast(pl.Date),
        pl.Series([0, 1, 2, 3]).cast(pl.Datetime("ns")),
        pl.Series(TIMES[13:17].asi8).cast(pl.Datetime(TIMES.unit, "Europe/Berlin")),
        pl.Series([datetime.time(hour) for hour in range(4)]),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_predict_reads_a_polars_frame_by_rows(labels):
    truth = np.outer([1.5, 2, 3, 5], [1, 2, 4, 7]).ravel()
    columns = {"a": labels.gather(np.arange(16) // 4), "b": list("pqrs") * 4, "value": truth}
    frame = pl.DataFrame(columns)
    obs = mtc.Observations.from_frame(frame, ["a", "b"], "value")
    fit = mtc.complete(obs, "cp", rank=1, reg=1e-9)
    # As many rows as modes, so that the columns could pass for rows.
    np.testing.assert_allclose(fit.predict(frame[[1, 11]].drop("value")), truth[[1, 11]], rtol=1e-3)
    np.testing.assert_allclose(fit.predict(frame.select("value", "b", "a")), truth, rtol=1e-3)


def test_signed_labels_find_unsigned_ids():
    ids = np.repeat(np.arange(4, dtype=np.uint64) + np.uint64(2**60), 2)
    frame = pd.DataFrame({"id": ids, "k": list("ab") * 4, "value": np.kron([1.5, 2, 3, 5], [1, 2])})
    fit = mtc.complete(frame, "cp", rank=1, reg=1e-9)
    assert fit.predict([(2**60 + 2, "b")]) == pytest.approx([6], rel=1e-3)
