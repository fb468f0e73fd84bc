"""The imputer fills with the model that it fitted, and takes frames with text."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.impute import SimpleImputer

import manifold_tc as mtc


@pytest.mark.slow
def test_new_rows_of_a_nonlinear_table_in_any_order():
    rng = np.random.default_rng(0)
    t = np.r_[np.sort(rng.uniform(-2, 2, 250)), rng.uniform(-2, 2, 100)]
    truth = np.c_[t, t**2, np.sin(2 * t), np.cos(3 * t)] + rng.normal(0, 0.05, (350, 4))
    gaps = rng.random(truth.shape) < 0.1
    X = np.where(gaps, np.nan, truth)
    imputer = mtc.TensorImputer().fit(X[:250])  # sorted rows are samples all the same
    filled = imputer.transform(X[250:])
    assert np.abs(filled - truth[250:])[gaps[250:]].mean() < 0.25  # the mean is off by 0.8
    assert np.allclose(imputer.transform(X[:249:-1]), filled[::-1])


def test_indicators_are_those_of_scikit_learn():
    X = pd.DataFrame(np.outer(np.arange(1.0, 13), [1, 2, 3]), columns=list("abc"))
    X.iloc[[2, 5], 0] = X.iloc[7, 2] = np.nan
    ours = mtc.TensorImputer("cp", rank=1, reg=1e-6, add_indicator=True)
    found = ours.set_output(transform="pandas").fit_transform(X)
    expected = SimpleImputer(add_indicator=True).set_output(transform="pandas").fit_transform(X)
    pd.testing.assert_frame_equal(found.iloc[:, 3:], expected.iloc[:, 3:])
    assert found.loc[2, "a"] == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, pl.from_pandas])
def test_a_frame_with_text(convert):
    rng = np.random.default_rng(0)
    is_tall = rng.random(120) < 0.5
    frame = pd.DataFrame(
        {
            "name": [f"person {n}" for n in range(120)],
            "kind": np.where(is_tall, "tall", "short"),
            "height": 150 + 40 * is_tall + rng.normal(size=120),
            "seen": pd.date_range("2024", periods=120),
        }
    )
    new = frame[100:102].copy()
    new.loc[100, "kind"] = new.loc[101, "height"] = None
    frame.loc[[3, 4], "kind"] = None
    imputer = mtc.TensorImputer(add_indicator=True).fit(convert(frame[:100]))
    filled = imputer.transform(convert(new))
    assert list(filled.columns) == [*frame, "missingindicator_kind"]
    assert list(filled["kind"]) == list(frame["kind"][100:102])
    assert np.allclose(filled["height"], frame["height"][100:102], atol=8)
    assert list(filled["name"]) == list(new["name"])
    assert list(filled["missingindicator_kind"]) == [1, 0]


@pytest.mark.slow
def test_a_frame_of_text_alone():
    frame = pd.DataFrame({"a": ["x", "y"] * 30, "b": ["p", "q"] * 30})
    imputer = mtc.TensorImputer().fit(frame)
    filled = imputer.transform(pd.DataFrame({"a": ["y", None], "b": [None, "p"]}))
    assert filled.to_numpy().tolist() == [["y", "q"], ["x", "p"]]


def coded_frame():
    """Rows of two kinds, which `size` gives away. The first rows lack their codes."""
    rng = np.random.default_rng(0)
    is_big = np.arange(60) % 2 == 1
    frame = pd.DataFrame(
        {
            "size": 10 * is_big + rng.normal(size=60),
            "is_big": pd.array(is_big, "boolean"),
            "use": pd.Categorical(pd.array(np.where(is_big, 83, 10), "Int64")),
        }
    )
    frame.loc[:3, ["is_big", "use"]] = None
    return frame


def test_codes_stay_codes_in_a_frame_of_numbers():
    frame = coded_frame()
    imputer = mtc.TensorImputer("cp", rank=1).fit(frame)
    assert imputer.transform(frame[:2])[:, 1:].tolist() == [[0, 10], [1, 83]]
    assert frame.use.dtype == "category"


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, pl.from_pandas])
def test_codes_booleans_and_digits_keep_their_types_beside_text(convert):
    frame = coded_frame().assign(id=[f"{n:04}" for n in range(60)], kind=["a", "b"] * 30)
    frame["use"] = pd.Categorical(frame.use.map({10: "01", 83: "07"}).astype(object))
    given = convert(frame)
    filled = mtc.TensorImputer("cp", rank=1).fit_transform(given)
    assert list(filled.dtypes) == list(given.dtypes)
    assert list(filled["is_big"][:2]) == [False, True]
    assert list(filled["use"][:2]) == ["01", "07"]
    assert list(filled["id"]) == list(frame.id)
