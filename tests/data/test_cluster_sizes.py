"""Cluster fits equal local ones at every size of model, since Dask treats sizes differently."""

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.data import cluster as parts
from manifold_tc.data.entries import total
from tests.helpers import relative_error

pd = pytest.importorskip("pandas")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

RANK = 4
#: Steps of a factor √10, and finer ones where Dask, and we, begin to send arguments separately.
KILOBYTES = sorted([1, 3, 10, 32, 100, 316, 1000, 3162, 10_000, 50, 60, 90, 110, 120, 130, 140])


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def difference_of_fits(method, kilobytes):
    """The relative distance between two fits whose factors take so many kilobytes."""
    rng = np.random.default_rng(0)
    rows = kilobytes * 1000 // (8 * RANK)
    shape = (rows - 2 * (rows // 5), rows // 5, rows // 5)
    indices = np.unique(rng.integers(shape, size=(max(3 * rows, 1000), 3)), axis=0)
    truth = [rng.normal(size=(size, RANK)) for size in shape]
    values = mtc.CPTensor(truth).entries(indices)
    start = mtc.CPTensor([factor + 0.3 * rng.normal(size=factor.shape) for factor in truth])
    table = pd.DataFrame(indices, columns=["i", "j", "k"]).assign(value=values)
    remote = mtc.from_dask(dd.from_pandas(table, 2), shape=shape)
    options = {"rank": RANK, "reg": 0.1, "init": start, "max_iterations": 3, "tol": 0}
    near = mtc.complete(mtc.Observations(indices, values, shape), method, **options)
    far = mtc.complete(remote, method, **options)
    assert relative_error(start.entries(indices), near.predict(indices)) > 0.01
    assert far.objective == pytest.approx(near.objective, rel=1e-8)
    return relative_error(far.predict(indices), near.predict(indices))


@pytest.mark.filterwarnings("ignore:No observation in")
@pytest.mark.parametrize(
    ("method", "kilobytes"),
    [
        pytest.param(method, size, marks=() if (method, size) == ("cp", 110) else pytest.mark.slow)
        for method in ("cp", "tucker")
        for size in KILOBYTES
    ],
)
def test_a_cluster_fit_equals_the_local_one(client, method, kilobytes, record_property):
    difference = difference_of_fits(method, kilobytes)
    record_property("difference", float(difference))
    assert difference < 1e-8


def first_byte(part, payload):
    return len(part) * payload[0]


@pytest.mark.parametrize("inline_bytes", [0, 2**30])
def test_each_pass_gets_its_own_arguments(client, monkeypatch, inline_bytes):
    """The tasks of earlier passes are kept alive, so that a shared key could not go unnoticed."""
    monkeypatch.setattr(parts, "_INLINE_BYTES", inline_bytes)
    gather_sum, alive = parts.gather_sum, []

    def keeping(client, futures, combine):
        alive.extend(futures)
        return gather_sum(client, futures, combine)

    monkeypatch.setattr(parts, "gather_sum", keeping)
    table = pd.DataFrame({"i": [0, 1, 2], "j": [0, 1, 1], "value": 1.0})
    entries = mtc.from_dask(dd.from_pandas(table, 2), shape=(3, 2))
    for number, size in enumerate([10**3, 10**5, 10**5, 10**6, 10**6], start=1):
        assert total(entries, first_byte, bytes([number]) * size) == 3 * number
    names = {str(key).partition("-")[0] for key in client.cluster.scheduler.tasks}
    assert "call" not in names
