"""`Completion.draws`, its plot and its flag."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import manifold_tc as mtc
from manifold_tc.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::manifold_tc.DataWarning")
QUICK = ["--method", "cp", "--rank", "1", "--reg", "0.1", "--quiet"]


def survey(rows, seed):
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=rows), rng.integers(3, size=rows)
    columns = {
        "x": x,
        "y": x + group + rng.normal(size=rows),
        "share": np.clip(0.5 + 0.3 * x + 0.2 * rng.normal(size=rows), 0, 1),
        "wind": (40 * x + 10 * rng.normal(size=rows)) % 360,
        "group": pd.Categorical(np.array(["a", "b", "c"])[group]),
    }
    return pd.DataFrame(columns).mask(rng.random((rows, 5)) < [0.1, 0.3, 0.1, 0.1, 0.1])


@pytest.fixture(scope="module", params=["auto", mtc.CP(rank=2, reg=1.0)], ids=["auto", "cp"])
def table(request):
    frame = survey(240, 0)
    knowledge = {"bounds": {"share": (0, 1)}, "circular": {"wind": 360}}
    return frame, mtc.complete(frame, request.param, **knowledge)


@pytest.fixture(scope="module")
def walks():
    rng = np.random.default_rng(0)
    truth = np.cumsum(rng.normal(size=(1500, 2)), axis=0)
    lost = np.arange(1500)[:, None] % 100 // 20 == [1, 3]
    frame = pd.DataFrame(np.where(lost, np.nan, truth), pd.date_range("2020", periods=1500))
    return lost, mtc.complete(frame)


def low_rank(shape, seed=0):
    rng = np.random.default_rng(seed)
    return np.outer(1 + rng.random(shape[0]), 1 + rng.random(shape[1])), rng


def test_copies_keep_the_given_values_and_what_is_known(table):
    frame, fit = table
    for data, copies in ((frame, fit.draws(2)), (survey(40, 1), fit.draws(2, data=survey(40, 1)))):
        first, second = copies
        pd.testing.assert_frame_equal(first.mask(data.isna()), data)
        assert first.notna().all(axis=None)
        assert first["share"].between(0, 1).all() and first["wind"].between(0, 360).all()
        assert (first["y"] != second["y"]).equals(data["y"].isna())


def test_a_seed_gives_the_same_copies_after_loading(table, tmp_path):
    frame, fit = table
    fit.save(tmp_path / "fit.npz")
    loaded = mtc.load(tmp_path / "fit.npz")
    for data in (None, frame[:30]):
        copy = next(fit.draws(1, seed=3, data=data))
        pd.testing.assert_frame_equal(next(loaded.draws(5, seed=3, data=data)), copy)
    assert not next(fit.draws(1, seed=4, data=data)).equals(copy)


def test_two_batches_of_new_rows_do_not_share_their_noise(table):
    batch = survey(60, 1).assign(y=np.nan)
    noise = []
    for data in (batch, batch.assign(x=batch["x"] + 0.01)):
        first, second = table[1].draws(2, data=data)
        noise.append(first["y"] - second["y"])
    assert abs(noise[0].corr(noise[1])) < 0.6


def test_copies_have_the_spread_that_a_fill_lacks(table):
    frame, fit = table
    copies, gaps = list(fit.draws(6)), frame["y"].isna()
    assert np.mean([copy["y"][gaps].std() for copy in copies]) == pytest.approx(1.63, rel=0.25)
    assert not copies[0]["group"].equals(copies[1]["group"])


def test_paths_through_the_gaps_of_a_random_walk_are_bridges(walks):
    lost, fit = walks
    copies = np.array(list(fit.draws(30)))
    steps, gaps = np.diff(copies, axis=1), lost[1:] * 1 + lost[:-1]
    assert steps[:, gaps == 2].std() == pytest.approx(1, rel=0.25)
    assert steps[:, gaps == 1].std() == pytest.approx(1, rel=0.35)
    means = copies[:, lost[:, 0], 0].reshape(30, -1, 20).mean(axis=2)
    exact = np.sqrt(21 * 22 / (12 * 20))  # of the mean of a bridge over 20 steps
    assert np.sqrt(means.var(axis=0, ddof=1).mean()) == pytest.approx(exact, rel=0.35)


def test_a_named_method_covers_cells_and_leaves_out_what_is_not_wanted():
    signal, rng = low_rank((60, 50))
    truth = signal + 0.1 * rng.normal(size=signal.shape)
    lost, where = rng.random(truth.shape) < 0.4, np.arange(50) > 0
    data = np.where(lost | ~where, np.nan, truth)
    fit = mtc.complete(data, "cp", rank=1, reg=0.01, where=np.tile(where, (60, 1)))
    copies = np.array(list(fit.draws(60)))
    assert np.isnan(copies[:, :, 0]).all()
    low, high = np.quantile(copies[:, lost & where], [0.05, 0.95], axis=0)
    assert 0.8 < np.mean((low < truth[lost & where]) & (truth[lost & where] < high)) < 0.96


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_labels_and_counts_are_drawn_as_such(loss):
    signal, rng = low_rank((40, 30))
    truth = (
        rng.poisson(signal) if loss == "poisson" else 2 * (rng.random((40, 30)) < signal / 5) - 1
    )
    lost = rng.random(truth.shape) < 0.3
    fit = mtc.complete(np.where(lost, np.nan, truth), "cp", rank=1, reg=1.0, loss=loss)
    drawn = np.array(list(fit.draws(20)))[:, lost]
    assert (drawn == drawn.round()).all() and drawn.min() == truth.min()
    expected = fit.fill()[lost].mean()
    assert drawn.mean() == pytest.approx(
        expected if loss == "poisson" else 2 * expected - 1, abs=0.1
    )


def test_a_bound_does_not_inflate_a_total():
    signal, rng = low_rank((60, 40))
    rain = np.maximum(signal - 2.5 + 0.5 * rng.normal(size=signal.shape), 0)
    lost = rng.random(rain.shape) < 0.3
    fit = mtc.complete(np.where(lost, np.nan, rain), "cp", rank=1, reg=0.1, bounds=(0, None))
    drawn = np.array(list(fit.draws(40)))[:, lost]
    assert drawn.min() == 0
    assert drawn.mean() == pytest.approx(fit.fill()[lost].mean(), rel=0.08)


def test_a_named_method_draws_no_negative_value_where_none_was_given():
    signal, rng = low_rank((40, 30))
    data = np.maximum(signal - 2 + 0.5 * rng.normal(size=signal.shape), 0)
    data[rng.random(data.shape) < 0.3] = np.nan
    assert next(mtc.complete(data, "cp", rank=1, reg=0.1).draws(1)).min() == 0


def test_a_column_with_many_zeros_keeps_their_share():
    rng = np.random.default_rng(0)
    x, lost = rng.normal(size=600), rng.random(600) < 0.3
    spent = np.maximum(x + rng.normal(size=600), 0)
    frame = pd.DataFrame({"x": x, "spent": np.where(lost, np.nan, spent)})
    drawn = np.array([copy["spent"][lost] for copy in mtc.complete(frame).draws(5)])
    assert np.mean(drawn == 0) == pytest.approx(0.5, abs=0.1)
    assert drawn.mean() == pytest.approx(np.pi**-0.5, abs=0.15)


def test_censored_cells_are_drawn_under_their_limit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    frame = pd.DataFrame({"x": x, "zinc": np.exp(x + 0.5 * rng.normal(size=300))})
    low = frame["zinc"] < 0.5
    frame.loc[low, "zinc"] = np.nan
    fit = mtc.complete(frame, "cp", rank=1, reg=0.1, bounds={"zinc": (0, 0.5)})
    first, second = (copy["zinc"][low] for copy in fit.draws(2))
    assert first.between(0, 0.5).all() and (first != second).all()


def test_a_sparse_table_is_drawn_at_its_listed_gaps():
    rng = np.random.default_rng(0)
    users, items = np.divmod(rng.choice(2000**2, 12_000, replace=False), 2000)
    frame = pd.DataFrame({"user": users, "item": items, "rating": rng.normal(size=12_000)})
    frame.loc[:999, "rating"] = np.nan
    fit = mtc.complete(frame.astype({"user": str, "item": str}), "cp", rank=1, reg=10.0)
    first, second = (copy["rating"][:1000] for copy in fit.draws(2))
    assert np.std(first - second) == pytest.approx(2**0.5, rel=0.2)


@pytest.mark.parametrize("arguments", [(0,), (2.5,), (True,), (2, -1), (2, None)])
def test_bad_arguments_are_refused_at_once(table, arguments):
    with pytest.raises(ValueError, match="integer"):
        table[1].draws(*arguments)


def test_the_plot_has_each_column_and_paths_for_series(table, walks):
    import matplotlib.pyplot as plt

    titles = [ax.get_title("left") for ax in mtc.plots.draws(table[1], 2).axes]
    assert titles == ["x", "y", "share", "wind", "group"]
    paths = mtc.plots.draws(walks[1], 3).axes[-1].lines
    assert [line.get_gid() for line in paths] == ["drawn"] * 3 + ["given"]
    plt.close("all")


@pytest.mark.parametrize("suffix", ["csv", "parquet", pytest.param("xlsx", marks=pytest.mark.slow)])
def test_the_flag_stacks_copies_of_a_table(tmp_path, suffix):
    frame = survey(60, 0)[["x", "y", "group"]].dropna(how="all").reset_index(drop=True)
    name = "excel" if suffix == "xlsx" else suffix
    source, model, out = (str(tmp_path / n) for n in (f"in.{suffix}", "fit.npz", f"out.{suffix}"))
    getattr(frame, f"to_{name}")(source, index=False)
    fitting = [*QUICK, "--categorical", "group", "--save-model", model]
    for command in (["complete", source, *fitting], ["fill", model, source]):
        assert main([*command, "-o", out, "--draws", "3"]) == 0
        result = getattr(pd, f"read_{name}")(out)
        assert result["draw"].tolist() == np.repeat([1, 2, 3], len(frame)).tolist()
        assert set(result["group"]) == {"a", "b", "c"}
        y = result["y"].to_numpy().reshape(3, -1)
        np.testing.assert_array_equal(np.ptp(y, axis=0) > 0, frame["y"].isna())


def test_the_flag_adds_a_dimension_to_netcdf(tmp_path, capsys):
    signal, rng = low_rank((20, 15))
    values = np.where(rng.random(signal.shape) < 0.3, np.nan, rng.normal(signal, 0.1))
    given = xr.Dataset(
        {"sst": (("lat", "lon"), values, {"units": "K"}), "crs": 1}, attrs={"a": "b"}
    )
    given.to_netcdf(tmp_path / "in.nc")
    command = ["complete", str(tmp_path / "in.nc"), *QUICK, "--draws", "2", "-o"]
    assert main([*command, str(tmp_path / "out.nc")]) == 0
    result = xr.load_dataset(tmp_path / "out.nc")
    assert result["sst"].dims == ("draw", "lat", "lon") and result["sst"].notnull().all()
    xr.testing.assert_identical(result.isel(draw=0, drop=True).drop_vars("sst"), given[["crs"]])
    assert result["sst"].attrs["units"] == "K"
    np.testing.assert_array_equal(result["sst"][0] != result["sst"][1], np.isnan(values))

    assert main([*command, str(tmp_path / "out.npy")]) == 2
    assert "--draws writes a table or NetCDF" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::manifold_tc.FitWarning")
def test_a_gap_far_longer_than_any_held_out_is_no_rougher_than_the_series():
    level = pd.Series(np.cumsum(np.random.default_rng(0).normal(size=400)))
    level[100:300] = np.nan
    copies = np.array(list(mtc.complete(level, max_iterations=3).draws(20)))
    assert 0.5 < np.diff(copies[:, 150:250]).std() < 1.6
    assert copies[:, 200].std() > 3  # a bridge has 7


def test_a_small_table_has_draws_and_a_constant_column_stays_so():
    data = np.random.default_rng(0).normal(size=(14, 3))
    data[:, 0] = 7.0
    data[[1, 5], [0, 2]] = np.nan
    first, second = mtc.complete(data, max_iterations=3).draws(2)
    assert first[1, 0] == 7 and first[5, 2] != second[5, 2]


def test_the_copies_give_a_warning_once():
    frame = pd.DataFrame({"grade": np.arange(30.0) % 3, "size": np.arange(30.0) % 3 + 0.5})
    frame.loc[:3, "grade"] = np.nan
    fit = mtc.complete(frame, "cp", rank=1, reg=0.1)
    for _ in range(2):
        with pytest.warns(mtc.DataWarning) as caught:
            list(fit.draws(3))
        codes = [getattr(warning.message, "code", None) for warning in caught]
        assert codes.count("fractional-fills") == 1
