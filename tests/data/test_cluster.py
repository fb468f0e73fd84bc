"""Fits on a real cluster of two worker processes, beside the same fits in this process."""

import os
import pickle
import signal

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.data import cluster as parts
from manifold_tc.data.entries import total
from manifold_tc.io import cluster
from manifold_tc.terms.graphs import chain_graph
from tests.helpers import hide, random_cp, relative_error

pd = pytest.importorskip("pandas")
dd = pytest.importorskip("dask.dataframe")
psutil = pytest.importorskip("psutil")

TRUTH = random_cp((12, 20, 9), 2)
MODES = ["city", "day", "item"]


def long_table(array):
    rows = np.random.default_rng(0).permutation(np.argwhere(np.ones(array.shape)))
    table = pd.DataFrame(rows, columns=MODES).assign(sales=array[tuple(rows.T)])
    return table.assign(city=[f"c{n}" for n in table.city], item=10 * table.item + 5)


TABLE = long_table(hide(TRUTH, 0.5, noise=0.05))
LOCAL = mtc.Observations.from_frame(TABLE, MODES)
EARLY = np.arange(20) < 10


@pytest.fixture(scope="module")
def client():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MANIFOLD_TC_THREADS", "2")
        connection = cluster.connect()
        client = connection.__enter__()
    yield client
    connection.__exit__(None, None, None)


@pytest.fixture(scope="module")
def frame(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("entries")
    for number, rows in enumerate(np.array_split(np.arange(len(TABLE)), 6)):
        TABLE.iloc[rows].to_parquet(folder / f"{number}.parquet", index=False)
    return dd.read_parquet(folder)


@pytest.fixture(scope="module")
def entries(frame):
    return cluster.from_dask(frame)


def as_dense(part):
    return np.nan_to_num(part.to_dense())


def test_the_default_cluster_listens_on_loopback_only(client):
    pids = [os.getpid(), *client.run(os.getpid).values()]
    assert len(set(pids)) == 3
    sockets = [s for pid in pids for s in psutil.Process(pid).net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}


def test_parts_hold_the_entries_in_whole_slices(client, entries):
    assert (entries.shape, len(entries)) == (LOCAL.shape, len(LOCAL))
    np.testing.assert_equal(entries._axes.labels, LOCAL.labels)
    np.testing.assert_array_equal(total(entries, as_dense), as_dense(LOCAL))
    owners = total(entries, lambda part: 1 * as_dense(part).any(axis=(0, 2)))
    assert owners.tolist() == [1] * 20
    assert len({workers[0] for workers in client.who_has(entries.parts).values()}) == 2
    with pytest.raises(ValueError, match="never gathered"):
        _ = entries.values


def test_many_parts_large_arguments_and_a_split(frame, entries, monkeypatch):
    monkeypatch.setattr(cluster, "_PART_ENTRIES", 150)
    monkeypatch.setattr(parts, "_INLINE_BYTES", 0)
    many = cluster.from_dask(frame)
    assert len(many.parts) > 4
    train, test = (total(side, as_dense) for side in many.split(0.25, seed=1))
    np.testing.assert_array_equal(train + test, as_dense(LOCAL))
    assert not (train * test).any()
    assert np.count_nonzero(test) == pytest.approx(0.25 * len(LOCAL), rel=0.2)
    np.testing.assert_array_equal(total(entries.split(0.25, seed=1)[1], as_dense), test)


@pytest.mark.parametrize(
    "method",
    [
        mtc.CP(rank=2, reg=0.1),
        mtc.CP(rank=2, reg=0.1, loss=mtc.Huber(0.05), graphs={1: chain_graph(20)}, graph_reg=1e-3),
        mtc.CP(rank=2, reg=0.1, optimizer="trust_regions"),
        mtc.CP(rank=2, reg=0.1, nonnegative=(1, 2)),
        mtc.CP(reg=0.1, nonnegative=0, fixed={1: np.vander(np.linspace(0, 1, 20), 2)}),
        mtc.Tucker(rank=2, reg=0.01),
    ],
)
def test_the_result_is_that_of_one_process(entries, method):
    start = mtc.complete(np.nan_to_num(LOCAL.to_dense()), method, max_iterations=1)
    far, near = (mtc.complete(x, method, init=start, max_iterations=3) for x in (entries, LOCAL))
    assert relative_error(start.to_dense(), near.to_dense()) > 0.01
    assert relative_error(far.to_dense(), near.to_dense()) < 1e-8
    assert far.objective == pytest.approx(near.objective, rel=1e-8)


@pytest.fixture
def short_start(monkeypatch):
    monkeypatch.setattr("manifold_tc.backends.cp.start._BUDGET", 0)


@pytest.mark.slow
def test_a_cold_start_is_that_of_one_process(frame, short_start):
    far, near = (mtc.complete(x, "cp", rank=2, reg=0.1, max_iterations=2) for x in (frame, LOCAL))
    assert relative_error(far.to_dense(), near.to_dense()) < 1e-8


def test_filling_and_predicting_stay_distributed(frame, entries, tmp_path, short_start):
    near = mtc.complete(LOCAL, "cp", rank=2, reg=0.1)
    fit = mtc.complete(entries, near.method, init=near, max_iterations=0)
    expected = near.predict(TABLE)
    filled, predicted = fit.fill(), fit.predict(frame)
    assert isinstance(filled, dd.DataFrame)
    np.testing.assert_allclose(filled.compute().sales, TABLE.sales.fillna(pd.Series(expected)))
    np.testing.assert_allclose(predicted.compute(), expected)
    early = mtc.complete(entries, near.method, init=near, max_iterations=0, where=EARLY[:, None])
    inside = pd.Series(expected).where(TABLE.day < 10)
    np.testing.assert_allclose(early.fill().compute().sales, TABLE.sales.fillna(inside))
    unsaved = pickle.loads(pickle.dumps(fit))
    with pytest.raises(ValueError, match="no longer connected"):
        unsaved.interval(TABLE)
    fit.save(tmp_path / "model")
    loaded = mtc.load(tmp_path / "model")
    np.testing.assert_allclose(loaded.predict(TABLE), expected)
    assert f"{len(LOCAL):,} entries" in repr(loaded)
    lower, upper = loaded.interval(TABLE)
    assert np.mean(TABLE.sales.between(lower, upper)[TABLE.sales.notna()]) > 0.8


def test_positions_weights_and_duplicates(client):
    table = pd.DataFrame({"i": [0, 4, 0], "j": [1, 2, 1], "y": [1, 5, 4], "w": [1.0, 1, 2]})
    frame = dd.from_pandas(table, npartitions=3)
    with pytest.raises(ValueError, match=r"\(i 0, j 1\) is a duplicate"):
        cluster.from_dask(frame, ["i", "j"], "y")
    for rule, merged in [("mean", 3), ("last", 4)]:
        loaded = cluster.from_dask(frame, ["i", "j"], weights="w", shape=(6, 3), duplicates=rule)
        dense = total(loaded, as_dense)
        assert (dense.shape, dense[0, 1], dense[4, 2]) == ((6, 3), merged, 5)
    with pytest.raises(ValueError, match="from 0 to 3"):
        cluster.from_dask(frame, ["i", "j"], "y", shape=(4, 3))
    with pytest.raises(ValueError, match="holds the values"):
        cluster.from_dask(frame[["i", "j", "y"]])
    with pytest.raises(ValueError, match="no observed entry"):
        cluster.from_dask(frame.assign(y=np.nan), ["i", "j"], "y")


@pytest.mark.parametrize("name", ["auto", "trmm", "overlapped", "nort", "homp"])
def test_other_methods_refuse(entries, name):
    with pytest.raises(ValueError, match="on one machine. Use .*'cp'"):
        mtc.complete(entries, name)


@pytest.mark.slow
@pytest.mark.parametrize("method", [mtc.CP(rank=2, reg=0.1), mtc.Tucker(rank=2, reg=0.01)])
def test_a_killed_worker_changes_nothing(client, entries, method):
    client.wait_for_workers(2, timeout=60)
    start = mtc.complete(np.nan_to_num(LOCAL.to_dense()), method)
    holder = client.who_has(entries.parts)[entries.parts[0].key][0]
    victim = client.run(os.getpid)[holder]

    def kill(record):
        if record.iteration == 2:
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))

    far = mtc.complete(entries, method, init=start, max_iterations=4, callback=kill)
    near = mtc.complete(LOCAL, method, init=start, max_iterations=4)
    assert len(far.history) == 4
    assert victim not in client.run(os.getpid).values()
    assert relative_error(far.to_dense(), near.to_dense()) < 1e-8
