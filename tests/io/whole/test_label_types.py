"""`write` makes a long table of plain labels, and says which of their types that loses."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import manifold_tc as mtc
from tests.io.whole.rule import QUICK

TIMES = pd.date_range("2024-01-01", periods=6, freq="h", tz="Asia/Tokyo", name="time")
SITES = pd.CategoricalIndex(["north", "south", "east"], name="site")
VALUES = np.outer(np.arange(1.0, 7), [1.5, 2.5, 4.5])
VALUES[2, 1] = np.nan
WIDE = pd.DataFrame(VALUES, TIMES, SITES)
SERIES = pd.Series(VALUES.ravel(), pd.MultiIndex.from_product([TIMES, SITES]), name="level")
LONG = SERIES.reset_index()


@pytest.mark.parametrize(
    "data", [WIDE, SERIES, LONG, pl.from_pandas(LONG)], ids=["wide", "series", "long", "polars"]
)
def test_a_lost_zone_and_lost_categories_are_named(data, tmp_path):
    with pytest.warns(mtc.DataWarning, match="time zone of time.*categories of site"):
        mtc.write(mtc.complete(data, **QUICK), tmp_path / "long.parquet")
