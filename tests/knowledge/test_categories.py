"""Categories: they inform the fill, are filled with their levels, and survive new data."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import manifold_tc as mtc
from manifold_tc.data.knowledge import Category, Knowledge
from manifold_tc.data.observations import with_knowledge
from manifold_tc.knowledge.encoding import encoding_of

pytestmark = pytest.mark.filterwarnings("ignore::manifold_tc.DataWarning")
QUICK = {"method": "cp", "rank": 2, "reg": 1.0, "center": "offsets"}
SIZES = pd.CategoricalDtype(["small", "middle", "large", "unused"], ordered=True)


def birds(rows, seed=0):
    """Three sizes of bird, well apart in two measurements."""
    rng = np.random.default_rng(seed)
    size = rng.integers(0, 3, rows)
    centres = np.array([[0.0, 0], [10, 0], [0, 10]])[size]
    frame = pd.DataFrame(centres + rng.normal(size=(rows, 2)), columns=["wing", "beak"])
    frame["tail"] = rng.normal(size=rows)
    return frame.assign(size=pd.Categorical.from_codes(size, dtype=SIZES))


def hidden(truth):
    """The first fifth of the rows lack their size, and the second their wing."""
    fifth = np.arange(len(truth)) * 5 // len(truth)
    return truth.assign(size=truth["size"].mask(fifth == 0), wing=truth.wing.mask(fifth == 1))


@pytest.fixture(scope="module", params=[QUICK, {}], ids=["cp", "auto"])
def fit(request):
    return mtc.complete(hidden(birds(150)), **request.param)


def check_fill(fill, truth):
    gaps = hidden(truth).isna()
    assert fill["size"].dtype == SIZES
    assert np.mean((fill["size"] == truth["size"])[gaps["size"]]) > 0.9
    assert np.sqrt(np.mean((fill.wing - truth.wing)[gaps.wing] ** 2)) < 2.5  # without size: 4


def test_categories_are_filled_and_inform_the_numbers(fit):
    check_fill(fit.fill(), birds(150))
    assert fit.was_filled().equals(hidden(birds(150)).isna())
    assert fit.tensor.shape == (150, 3)


def test_probabilities_have_a_column_for_each_level(fit):
    chances, truth = fit.probabilities("size"), birds(150)["size"]
    assert list(chances) == list(SIZES.categories)
    assert np.allclose(chances.sum(axis=1), 1) and (chances.iloc[:30, :3] > 0).all(axis=None)
    assert np.array_equal(chances.iloc[30:], pd.get_dummies(truth).iloc[30:])
    assert chances.idxmax(axis=1).tolist() == fit.fill()["size"].tolist()
    with pytest.raises(ValueError, match="Its categories are size"):
        fit.probabilities("wing")


def test_a_loaded_model_fills_new_rows(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded, truth = mtc.load(tmp_path / "fit.npz"), birds(100, seed=1)
    assert loaded.fill().equals(fit.fill())
    new = hidden(truth)[["size", "tail", "beak", "wing"]]
    check_fill(loaded.fill(new), truth)
    assert loaded.fill(new.iloc[:1])["size"][0] == loaded.fill(new)["size"][0]
    assert loaded.probabilities("size", new).idxmax(axis=1).tolist() == list(fit.fill(new)["size"])
    lower, upper = loaded.interval([(row, "wing") for row in range(20, 40)], data=new)
    assert np.mean((lower < truth.wing[20:40]) & (truth.wing[20:40] < upper)) > 0.6


def test_an_unseen_level_is_kept_and_an_absent_one_is_added(fit):
    new = pd.DataFrame({"wing": [np.nan, 10], "beak": [10.0, 0], "tail": [0.0, 0]})
    fill = fit.fill(new.assign(size=pd.Categorical(["giant", None])))
    assert fill["size"].tolist() == ["giant", "middle"] and abs(fill.wing[0]) < 4


def test_a_named_method_keeps_its_form():
    fit = mtc.complete(hidden(birds(150)), **QUICK)
    assert isinstance(fit.tensor, mtc.CPTensor)
    lower, upper = fit.interval(np.array([[40, 0]]))
    assert lower < fit.fill().wing[40] < upper


def test_codes_stay_codes_in_an_array():
    truth = birds(150)
    array = truth.assign(size=np.array([10.0, 40, 83])[truth["size"].cat.codes]).to_numpy()
    given = array.copy()
    given[:30, 3] = np.nan
    fit = mtc.complete(given, **QUICK, categorical=[3])
    assert np.mean(fit.fill()[:30, 3] == array[:30, 3]) > 0.9
    assert np.array_equal(fit.fill(given[:40]), fit.fill(given)[:40])
    assert set(fit.fill(given[:40])[:, 3]) == {10, 40, 83}
    assert fit.probabilities(3).shape == (150, 3)


def test_polars_text_is_filled_only_if_it_is_named():
    given = pl.from_pandas(hidden(birds(150))).with_columns(pl.col("size").cast(pl.String))
    assert mtc.complete(given, **QUICK).fill()["size"].equals(given["size"])
    fit = mtc.complete(given, **QUICK, categorical="size")
    assert np.mean(fit.fill()["size"].to_numpy() == birds(150)["size"]) > 0.97
    assert fit.probabilities("size").shape == (150, 3) and fit.was_filled()["size"].sum() == 30


def test_a_map_of_classes_gets_classes():
    truth = np.repeat([[1.0, 7, 3]], 12, axis=0).repeat(4, axis=1)
    gaps = np.random.default_rng(0).random(truth.shape) < 0.15
    cover = xr.DataArray(np.where(gaps, np.nan, truth), dims=("y", "x"), name="cover")
    fit = mtc.complete(cover, "cp", rank=3, reg=0.1, categorical=["cover"])
    assert np.array_equal(fit.fill(), truth)
    assert fit.probabilities("cover").dims == ("y", "x", "level")


def test_an_option_that_fixes_the_shape_is_reported():
    with pytest.warns(mtc.DataWarning, match="more columns than fixed="):
        mtc.complete(hidden(birds(50)), "cp", reg=1.0, fixed={1: np.ones((3, 1))})


def test_rare_levels_share_an_indicator_and_its_probability():
    codes = np.r_[np.repeat([0, 1], 50), np.arange(2, 102)]
    category = Category("town", np.arange(102), codes)
    obs = with_knowledge(mtc.Observations.from_dense(np.ones((200, 1))), Knowledge((category,)))
    (coding,) = encoding_of(obs, (category,)).codings
    chances = coding.probabilities(np.array([[0.5, 0.3, 0.2]]))
    assert chances[0] == pytest.approx([0.5, 0.3, *[0.002] * 100])


def test_draws_follow_the_probabilities(fit):
    drawn = np.array([copy["size"][:30] == birds(150)["size"][:30] for copy in fit.draws(5)])
    chances = fit.probabilities("size").to_numpy()[np.arange(30), birds(150)["size"].cat.codes[:30]]
    assert drawn.mean() == pytest.approx(chances.mean(), abs=0.15)
