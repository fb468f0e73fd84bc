"""Data that do not fit in memory are fitted on samples and filled in blocks."""

import json
import os
import signal
from dataclasses import dataclass

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import manifold_tc as mtc
from manifold_tc.blocks import fields, output, sizes
from manifold_tc.blocks.tiling import Cuts, Tiling
from manifold_tc.cli import main
from manifold_tc.io.cluster import connect
from manifold_tc.solvers.progress import Progress

CP = {"method": "cp", "rank": 2, "reg": 1e-3}
FLAGS = ["--method", "cp", "--rank", "2", "--reg", "1e-3", "-q"]


@pytest.fixture(autouse=True)
def little_memory(monkeypatch, tmp_path):
    monkeypatch.setattr(sizes, "SAMPLE_CELLS", 2000)
    monkeypatch.setattr(sizes, "SLICES_PER_SAMPLED", 4)
    monkeypatch.setattr(sizes, "memory_limit", lambda: 0)
    monkeypatch.setattr(fields, "_TILED_SAMPLE_TIMES", 12)
    monkeypatch.chdir(tmp_path)
    with dask.config.set(scheduler="synchronous"):
        yield


@given(st.lists(st.tuples(*[st.integers(1, 40)] * 3), min_size=1, max_size=2))
def test_pieces_cover_each_cell_once_and_blend_to_what_the_regions_agree_on(dimensions):
    tiling = Tiling(tuple(Cuts.of(*dimension) for dimension in dimensions))
    shape = tuple(size for size, _, _ in dimensions)
    values, found = np.random.default_rng(0).normal(size=shape), np.zeros(shape)
    for piece in tiling.pieces():
        regions = tiling.regions_of(piece)
        parts = [tiling.cut(values[tiling.region(key)], key, piece) for key in regions]
        assert parts[0].size and all(piece in tiling.pieces_of(key) for key in regions)
        found[tiling.piece(piece)] += tiling.blend(piece, parts)
    assert np.array_equal(found, values)


def test_an_overlap_passes_linearly_from_one_region_to_the_next():
    tiling = Tiling((Cuts(20, 2, 2),))
    assert tiling.blend((1,), [np.zeros(4), np.full(4, 8.0)]).tolist() == [1, 3, 5, 7]
    assert tiling.blend((1,), [np.full(4, np.nan), np.full(4, 8.0)]).tolist() == [8] * 4


def field(times, side):
    rng = np.random.default_rng(0)
    factors = [rng.uniform(1, 2, (size, 2)) * [1, -1] for size in (times, side, side)]
    truth = xr.DataArray(
        mtc.CPTensor(factors).to_dense().astype(np.float32),
        {"time": pd.date_range("2020", periods=times), "y": np.arange(side) / 2},
        ("time", "y", "x"),
        name="sst",
        attrs={"units": "K"},
    )
    return truth, truth.where(rng.random(truth.shape) > 0.2)


def test_a_field_is_filled_lazily_in_tiles():
    truth, gappy = field(60, 14)
    fit = mtc.complete(gappy.chunk(time=10), **CP)
    filled = fit.fill()
    assert len(fit._plan) == 8 and filled.chunks == gappy.chunk(time=10).chunks
    filled = filled.compute()
    xr.testing.assert_identical(filled.where(gappy.notnull()), gappy)
    assert abs(filled - truth).max() < 0.1 and "8 regions" in repr(fit)
    with pytest.raises(ValueError, match="Each tile"):
        fit.save("model.npz")
    with pytest.raises(ValueError, match="no one model"):
        fit.predict([[0, 0, 0]])


def test_land_stays_empty_and_the_last_model_fills_new_times():
    truth, gappy = field(500, 5)
    sea = (truth.y > 0) | (truth.x > 1)
    data = xr.Dataset({"sst": gappy.where(sea)})
    fit = mtc.complete(data.isel(time=slice(480)), where="seen", **CP)
    expected = truth.where(sea)
    xr.testing.assert_allclose(fit.fill().sst.compute(), expected[:480], atol=0.1)
    xr.testing.assert_allclose(
        fit.fill(data.isel(time=slice(480, None))).sst, expected[480:], atol=0.1
    )
    assert fit.was_filled().sst.sum() == (gappy.isnull() & sea)[:480].sum()


def table(rows):
    rng = np.random.default_rng(0)
    truth = pd.DataFrame(
        rng.normal(size=(rows, 2)) @ rng.uniform(1, 2, (2, 8)) * np.tile([1, -1], 4)
    )
    truth = truth.add_prefix("v")
    return truth, truth.mask(rng.random(truth.shape) < 0.1)


@pytest.mark.parametrize("is_series", [False, True])
def test_a_dask_frame_is_fitted_on_samples(is_series):
    truth, gappy = table(2000)
    if is_series:
        gappy.index = pd.date_range("2020", periods=2000, freq="h")
    fit = mtc.complete(dd.from_pandas(gappy, npartitions=5), **CP)
    filled = fit.fill().compute()
    assert len(fit._plan) == (2 if is_series else 1) and filled.index.equals(gappy.index)
    assert np.abs(filled.to_numpy() - truth.to_numpy()).mean() < 0.005
    assert fit.was_filled().compute().equals(gappy.isna())


def test_sparse_ratings_are_sent_to_a_cluster_method():
    rng = np.random.default_rng(0)
    cells = np.argwhere(rng.random((60, 60)) < 0.05)
    frame = pd.DataFrame({"user": cells[:, 0], "item": cells[:, 1]}).astype(str).assign(value=1.5)
    with pytest.raises(ValueError, match="on one machine. Use .*'cp'"):
        mtc.complete(dd.from_pandas(frame, npartitions=2))


def open_field(name):
    options = {"engine": "zarr", "consolidated": False} if name.endswith(".zarr") else {}
    return xr.load_dataset(name, **options)


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_the_command_writes_a_packed_field(name, capsys, tmp_path):
    truth, gappy = field(30, 14)
    packing = {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -9999, "zlib": True}
    dataset = xr.Dataset({"sst": gappy, "depth": truth[0].drop_vars("time")}, attrs={"title": "a"})
    dataset.to_netcdf("in.nc", encoding={"sst": packing})
    assert main(["complete", "in.nc", "-o", name, "--json", *FLAGS]) == 0
    assert json.loads(capsys.readouterr().out)["filled"] == gappy.isnull().sum()
    found, given = open_field(name), open_field("in.nc")
    assert abs(found.sst - truth).max() < 0.1 and found.sst.encoding["dtype"] == np.int16
    xr.testing.assert_identical(found.assign(sst=found.sst.where(gappy.notnull())), given)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.nc", name]


def test_the_command_fills_a_new_store_with_a_saved_model():
    truth, gappy = field(260, 5)
    gappy[:160].to_netcdf("old.nc")
    gappy[160:].to_dataset().to_zarr("new.zarr", consolidated=False)
    assert main(["complete", "old.nc", "-o", "out.zarr", "--save-model", "model.npz", *FLAGS]) == 0
    assert main(["fill", "model.npz", "new.zarr", "-o", "out.zarr"]) == 0
    xr.testing.assert_allclose(open_field("out.zarr").sst, truth[160:], atol=0.1)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_the_command_writes_a_table(suffix):
    truth, gappy = table(1000)
    gappy = gappy.assign(id=[f"row {n}" for n in range(1000)])
    read = getattr(pd, f"read_{suffix}")
    getattr(gappy, f"to_{suffix}")(f"in.{suffix}", index=False)
    command = ["complete", f"in.{suffix}", "-o", f"out.{suffix}", "--save-model", "model.npz"]
    assert main([*command, *FLAGS]) == 0
    assert main(["fill", "model.npz", f"in.{suffix}", "-o", f"again.{suffix}"]) == 0
    for found in (read(f"out.{suffix}"), read(f"again.{suffix}")):
        assert list(found) == list(gappy) and list(found["id"]) == list(gappy["id"])
        assert np.abs(found[list(truth)].to_numpy(float) - truth.to_numpy()).mean() < 0.005


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_failure_leaves_no_output(name, monkeypatch, tmp_path):
    field(30, 14)[1].to_netcdf("in.nc")

    def full_disk(self, path, **_):
        (path / "part" if path.is_dir() else path).write_bytes(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", full_disk)
    monkeypatch.setattr(xr.Dataset, "to_zarr", full_disk)
    assert main(["complete", "in.nc", "-o", name, *FLAGS]) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["in.nc"]


def test_flags_that_need_all_the_data_are_refused(capsys):
    field(30, 14)[1].to_netcdf("in.nc")
    assert main(["complete", "in.nc", "-o", "out.nc", "--interval"]) == 2
    assert "Leave out --interval" in capsys.readouterr().err


@dataclass
class KillsAWorker(Progress):
    """Kills a worker of the test's own cluster when half of the regions are done."""

    victim: int
    left: int

    def __post_init__(self):
        super().__init__()

    def advance(self, parts=1):
        self.left -= 1
        if self.left == 0:
            os.kill(self.victim, signal.SIGKILL)


@pytest.mark.slow
def test_a_killed_worker_changes_nothing():
    from distributed import Client, LocalCluster

    field(120, 14)[1].to_netcdf("in.nc")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with xr.open_dataset(os.path.abspath("in.nc")) as data:
        plan = mtc.complete(data, **CP)._plan
        alone = list(output.region_pieces(plan, None, Progress()))
        with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
            bar = KillsAWorker(next(iter(client.run(os.getpid).values())), len(plan) // 2)
            shared = list(output.region_pieces(plan, client, bar))
    assert bar.left < 0 and len(alone) == len(shared)
    for ours, theirs in zip(alone, shared, strict=True):
        assert np.allclose(ours[1]["sst"], theirs[1]["sst"], atol=1e-6)


@pytest.mark.slow
def test_the_command_on_a_local_cluster(monkeypatch):
    monkeypatch.setenv("MANIFOLD_TC_THREADS", "1")
    truth, gappy = field(200, 5)
    gappy.to_netcdf("in.nc")
    whole, holed = table(1500)
    holed.set_axis(pd.date_range("2020", periods=1500, name="day")).to_parquet("in.parquet")
    with dask.config.set(scheduler=None), connect() as client:
        flags = [*FLAGS, "--scheduler", client.scheduler.address]
        assert main(["complete", "in.nc", "-o", "out.nc", "--save-model", "m.npz", *flags]) == 0
        assert main(["fill", "m.npz", "in.nc", "-o", "again.nc", *flags[-2:]]) == 0
        assert main(["complete", "in.parquet", "-o", "out.parquet", *flags]) == 0
    for name in ("out.nc", "again.nc"):
        xr.testing.assert_allclose(open_field(name).sst, truth, atol=0.1)
    found = pd.read_parquet("out.parquet")
    assert found.index.name == "day"
    assert np.abs(found.to_numpy(float) - whole.to_numpy()).mean() < 0.005
