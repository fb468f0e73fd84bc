"""Each column's role and its reason; samples; and new tables that are read by a fitted schema."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import manifold_tc as mtc
from manifold_tc.io.reading import open_document
from manifold_tc.io.sources import adapt
from manifold_tc.io_base.contents import Options
from manifold_tc.tables.schema import Role

rng = np.random.default_rng(0)
ROWS = 120
CHEAP = {"rank": 1, "reg": 1e-3, "max_iterations": 3}


def words(levels, gaps=0.0):
    return pd.Series(rng.choice(list(levels), ROWS)).mask(rng.random(ROWS) < gaps)


def numbers(gaps=0.2):
    return pd.Series(rng.normal(40, 9, ROWS).round(2)).mask(rng.random(ROWS) < gaps)


def stations():
    days = pd.date_range("2023-12-25", periods=20).repeat(6)
    site = np.tile(np.arange(6), 20)
    columns = {"year": days.year, "month": days.month, "day": days.day}
    columns |= {"station": [f"s{n}" for n in site], "lat": 50.5 + site**2, "coast": site > 2}
    columns |= {"zone": np.where(site % 2, "wet", "dry"), "flow": numbers(), "load": numbers()}
    return pd.DataFrame(columns).assign(sky=words("abc"), note=[f"n {n}" for n in range(ROWS)])


STATIONS = stations()


def three_ways(frame, folder):
    """The axes of a table as pandas, as polars and as a file."""
    frame.to_csv(folder / "a.csv", index=False)
    yield adapt(frame).observations._axes
    yield adapt(pl.from_pandas(frame)).observations._axes
    yield mtc.read(folder / "a.csv")._axes


def roles(axes):
    return {column.name: column.role for column in axes.schema.columns}


def test_each_column_has_a_role_and_the_facts_are_features(tmp_path):
    for axes in three_ways(STATIONS, tmp_path):
        assert roles(axes) == {
            **dict.fromkeys(["year", "month", "day"], Role.TIME_PART),
            "station": Role.MODE,
            **dict.fromkeys(["lat", "coast", "zone"], Role.FACT),
            **dict.fromkeys(["flow", "load"], Role.VARIABLE),
            "sky": Role.CATEGORY,
            "note": Role.PASSES,
        }
        assert axes.shape == (20, 6, 2) and axes.schema.time_mode == 0
        assert not axes.schema.are_samples
        (features,), (sky,) = axes.knowledge.features, axes.knowledge.categories
        assert features.mode == 1 and features.names == ("lat", "coast", "zone=dry", "zone=wet")
        site = np.arange(6)
        expected = [50.5 + site**2, site > 2, site % 2 == 0, site % 2]
        np.testing.assert_array_equal(features.values.T, expected)
        assert sky.levels[sky.codes].ravel().tolist() == STATIONS.sky.tolist() and not sky.fill


def test_named_roles_find_the_facts_too():
    obs = mtc.Observations.from_frame(STATIONS, ["station", "day"], "flow")
    assert obs._axes.knowledge.variable == "flow"
    assert obs._axes.knowledge.features_of(0).values[:, 0].tolist() == STATIONS.lat[:6].tolist()


def test_a_schema_is_printed_and_saved(tmp_path):
    mtc.complete(STATIONS.rename(columns={"note": "\x1b[2J"}), "cp", **CHEAP).save(tmp_path / "m")
    schema = mtc.load(tmp_path / "m")._source.observations._axes.schema
    lines = [" ".join(line.split()) for line in str(schema).splitlines()]
    assert "year, month, day part of the time they spell one time" in lines
    assert "lat, coast, zone fact about a label it is constant for each station" in lines
    assert "\\x1b[2J passes through ids or free text" in lines
    assert schema.phrases()[:2] == ["modes: year+month+day, station", "values: flow, load"]


TEXTS = {name: words("uvw") for name in ("sex", "job", "town", "pet", "car", "club", "diet")}
SAMPLES = {
    "one number": {"sex": words("mf"), "cabin": words("abc")},
    "classes": {"deck": words(["1st", "2nd", "3rd"]), "kids": words(["0", "1", "2+"])},
    "one word": {"sex": words("mf")},
    "words with gaps": {"sex": words("mf"), "cabin": words("abc", 0.2)},
    "an id": {"id": np.arange(ROWS) + 1, "sex": words("mf"), "cabin": words("abc")},
    "names": {"name": [f"p{n}" for n in range(ROWS)], "sex": words("mf")},
    "many words": TEXTS,
    "many words and numbers": {**TEXTS, "mass": numbers()},
    "a whole number": {"sex": words("mf"), "years": rng.integers(20, 50, ROWS)},
    "a year with gaps": {"sex": words("mf"), "year": words([2007, 2008, 2009, 2010], 0.2)},
    "dated orders": {
        "order_id": rng.permutation(ROWS) * 3,
        "date": pd.date_range("2024", periods=10).repeat(12),
        "mass": numbers(),
    },
}


@pytest.mark.parametrize("name", SAMPLES)
def test_rows_are_samples(tmp_path, name):
    frame = pd.DataFrame(SAMPLES[name]).assign(age=numbers())
    variables = [column for column in frame if column in ("year", "years", "mass", "age")]
    for axes in three_ways(frame, tmp_path):
        assert axes.schema.are_samples and axes.shape == (ROWS, len(variables))
        assert axes.labels[1].tolist() == variables
        few = [column for column in frame if frame[column].nunique() <= 3]
        assert [category.name for category in axes.knowledge.categories] == few


@pytest.mark.parametrize(("slip", "message"), [("twice", "duplicate"), ("empty", "label is empty")])
def test_a_slip_in_a_sparse_long_table_is_still_refused(slip, message):
    cells = np.unravel_index(rng.choice(30**3, ROWS, replace=False), (30, 30, 30))
    frame = pd.DataFrame(dict(zip(["drug", "line", "assay"], cells, strict=True))).map("c{}".format)
    frame["effect"] = numbers(gaps=0)
    assert len(adapt(frame).observations.shape) == 3
    if slip == "twice":
        frame = pd.concat([frame, frame[:1]])
    else:
        frame.loc[3, "drug"] = None
    with pytest.raises(ValueError, match=message):
        adapt(frame)


@pytest.mark.parametrize("most", [20, 4000])
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_time_out_of_order_is_a_measurement(tmp_path, most, gaps):
    time = pd.Series(rng.integers(1, most, ROWS)).mask(rng.random(ROWS) < gaps)
    frame = pd.DataFrame({"sex": words("mf"), "time": time, "age": numbers(), "mass": numbers()})
    for axes in three_ways(frame, tmp_path):
        assert axes.labels[1].tolist() == ["time", "age", "mass"] and axes.schema.time_mode is None


def test_a_new_table_takes_the_fitted_roles_by_name(tmp_path):
    schema = adapt(STATIONS).observations._axes.schema
    new = STATIONS[7:8].iloc[:, ::-1].drop(columns="lat").assign(sky="hail", flow=3.5, load=None)
    new = new.assign(extra=1.5).rename(columns={"flow": "Flow"})
    new.to_csv(tmp_path / "new.csv", index=False)
    for obs in (
        adapt(new, schema=schema).observations,
        adapt(pl.from_pandas(new), schema=schema).observations,
        open_document(tmp_path / "new.csv", None, Options(schema=schema)).observations,
    ):
        np.testing.assert_array_equal(obs.to_dense(), [[[3.5, np.nan]]])
        assert obs.labels[0][0] == np.datetime64("2023-12-26") and obs.labels[1][0] == "s1"
        assert obs._axes.knowledge.categories[0].levels.tolist() == ["hail"]
    with pytest.raises(ValueError, match="lacks the columns month, load, .* add it empty"):
        adapt(new.drop(columns=["month", "load"]), schema=schema)
    with pytest.raises(ValueError, match="no part of a time"):
        adapt(new.assign(month=13), schema=schema)
