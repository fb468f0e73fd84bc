"""Which columns are modes and which hold the values, when no option says so."""

import itertools

import numpy as np
import pandas as pd
import pytest

import manifold_tc as mtc

rng = np.random.default_rng(0)


def grid(share, **modes):
    frame = pd.DataFrame(itertools.product(*modes.values()), columns=list(modes))
    return frame[rng.random(len(frame)) < share].reset_index(drop=True)


def readings(frame, gaps=0.0):
    values = rng.normal(10, 3, len(frame)).round(2)
    return np.where(rng.random(len(frame)) < gaps, np.nan, values)


def counts(frame, limit):
    return rng.integers(0, limit, len(frame))


SPECTRA = grid(0.7, probe=[1, 2, 3], em=np.arange(250, 255, 0.5), ex=[240.5, 251.2, 263, 290])
SEA = grid(0.3, lat=rng.normal(size=8).round(5), lon=rng.normal(size=9).round(5), t=range(10))
TOWNS = grid(0.8, Ort=list("ABCDE"), Jahr=range(2000, 2005), Monat=range(1, 13))

LONG = {
    "fractional labels": (SPECTRA, {"y": readings(SPECTRA)}),
    "fractional labels, counts": (SPECTRA, {"y": counts(SPECTRA, 5)}),
    "coordinates": (SEA, {"y": readings(SEA)}),
    "coordinates, gaps": (SEA, {"y": readings(SEA, 0.2)}),
    "counts": (TOWNS, {"y": counts(TOWNS, 30)}),
    "large counts": (TOWNS, {"y": rng.permutation(len(TOWNS)) * 7}),
    "true and false": (TOWNS, {"y": counts(TOWNS, 2) > 0}),
    "a constant": (TOWNS, {"y": 0}),
    "counts, then a version": (TOWNS, {"y": counts(TOWNS, 30), "version": 2}),
    "a quality flag": (TOWNS, {"y": readings(TOWNS, 0.2), "quality": counts(TOWNS, 2)}),
    "record numbers": (TOWNS, {"rec": rng.permutation(len(TOWNS)) + 99, "y": readings(TOWNS)}),
    "record names": (TOWNS, {"y": readings(TOWNS), "rec": [f"r{n}" for n in TOWNS.index]}),
}


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("name", LONG)
def test_long_tables(tmp_path, name, reverse):
    labels, others = LONG[name]
    frame = labels.assign(**others)
    frame.iloc[:, :: -1 if reverse else 1].to_csv(tmp_path / "a.csv", index=False)
    obs = mtc.read(tmp_path / "a.csv")
    assert set(obs.mode_names) == set(labels.columns)
    assert obs.values.tolist() == frame.y.dropna().tolist()


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.concat([TOWNS] * 2).assign(y=rng.normal(size=2 * len(TOWNS))), "Monat .* duplicate"),
        (pd.concat([SEA, SEA[:1]]).assign(y=rng.normal(size=len(SEA) + 1)), "duplicate"),
        (pd.DataFrame({"Ort": [*"ABCDE"] * 2, "y": rng.normal(size=10)}), "Ort .* duplicates="),
        (pd.DataFrame({"y": readings(TOWNS)}), "needs a column of times or labels"),
    ],
)
def test_doubts_are_refused(tmp_path, frame, message):
    frame.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(ValueError, match=message):
        mtc.read(tmp_path / "a.csv")


@pytest.mark.parametrize("first", [counts(TOWNS, 30), readings(TOWNS, 0.2)], ids=["counts", "gaps"])
def test_several_measurements_are_a_last_mode(tmp_path, first):
    frame = TOWNS.assign(a=first, sky=rng.choice(["sun", "fog"], len(TOWNS)), b=counts(TOWNS, 30))
    frame.to_csv(tmp_path / "a.csv", index=False)
    obs = mtc.read(tmp_path / "a.csv")
    assert obs.mode_names == ("Ort", "Jahr", "Monat", "column")
    assert obs.values.tolist() == frame[["a", "b"]].stack().dropna().tolist()


WHOLE, REAL = rng.integers(0, 255, (30, 12)), rng.normal(size=(30, 4))


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (pd.DataFrame(WHOLE), {"index": False, "header": False}),
        (pd.DataFrame(REAL), {"index": False}),
        (pd.DataFrame(REAL), {}),
        (pd.DataFrame(WHOLE[:, :3], pd.RangeIndex(1990, 2020, name="an"), list("xyz")), {}),
        (pd.DataFrame(np.where(WHOLE < 80, WHOLE, np.nan)).add_prefix("film "), {}),
    ],
)
def test_matrices(tmp_path, frame, options):
    frame.to_csv(tmp_path / "a.csv", **options)
    np.testing.assert_array_equal(mtc.read(tmp_path / "a.csv").to_dense(), frame)


def test_a_column_for_each_hour_is_a_mode(tmp_path):
    long = grid(1, s=list("ABC"), d=range(4), h=range(6)).assign(y=rng.normal(size=72))
    long.pivot(index=["s", "d"], columns="h", values="y").to_csv(tmp_path / "a.csv")
    np.testing.assert_array_equal(mtc.read(tmp_path / "a.csv").to_dense().ravel(), long.y)


def test_a_title_with_as_many_commas_as_the_header(tmp_path):
    (tmp_path / "a.csv").write_text("Report, 2024, final\na,b,v\nx,p,1\ny,q,2\nx,q,3\n")
    assert mtc.read(tmp_path / "a.csv").mode_names == ("a", "b")
