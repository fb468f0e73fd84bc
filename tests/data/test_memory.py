"""What is too large is refused before it is allocated, by the name of the limit."""

import bz2
import gzip
import tracemalloc

import netCDF4
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io

import manifold_tc as mtc
from manifold_tc.data import memory

LIMIT = 10**8


@pytest.fixture
def small_job(monkeypatch):
    limit = memory.Limit(LIMIT, "the limit of this job", "nothing")
    monkeypatch.setattr(memory, "memory_limits", lambda: [limit])


def refused(work):
    tracemalloc.start()
    try:
        with pytest.raises(memory.TooLargeError, match="the limit of this job is 0.1 GB"):
            work()
        assert tracemalloc.get_traced_memory()[1] < LIMIT / 2
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("groups", "mount", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            "/ {} rw - cgroup2 cgroup2 rw",
            {"slurm/job_7/step_0/memory.max": "max", "slurm/job_7/memory.max": 1234},
        ),
        (
            "5:cpu:/other\n4:memory:/system.slice/a.service",
            "/ {} rw shared:9 - cgroup cgroup rw,memory",
            {
                "system.slice/a.service/memory.limit_in_bytes": 1234,
                "other/memory.limit_in_bytes": 1,
            },
        ),
        (
            "4:memory:/docker/abc",
            "/docker/abc {} ro - cgroup cgroup rw,memory",
            {"memory.limit_in_bytes": 1234},
        ),
    ],
    ids=["slurm", "systemd", "container"],
)
def test_the_limit_of_any_enclosing_group_is_found(tmp_path, monkeypatch, groups, mount, files):
    root = tmp_path / "groups"
    for name, size in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{size}\n")
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(f"30 25 0:26 {mount.format(root)}\n")
    monkeypatch.setattr(memory, "_SELF", tmp_path)
    assert memory.memory_limit() == 1234
    with pytest.raises(memory.TooLargeError, match="its cgroup"):
        memory.require_memory(10**9, "This", "")


def test_memory_in_use_counts(tmp_path, monkeypatch):
    (tmp_path / "status").write_text("RssAnon:\t 700000 kB\n")
    monkeypatch.setattr(memory, "_SELF", tmp_path)
    monkeypatch.setattr(memory, "memory_limits", lambda: [memory.Limit(10**9, "the limit")])
    memory.require_memory(2e8, "This", "")
    with pytest.raises(memory.TooLargeError, match="1.0 GB, of which 0.7 GB is in use"):
        memory.require_memory(4e8, "This", "")


@pytest.mark.parametrize("method", ["auto", "cp", "tucker", "trmm", "homp", "nort", "matrix"])
def test_a_huge_index(small_job, method):
    obs = mtc.Observations([[0, 0, 0], [1, 1, 1], [2 * 10**9, 1, 0]], [1, 2, 3], (2**31 - 1, 2, 2))
    refused(lambda: mtc.complete(obs, method))
    refused(lambda: mtc.compare(obs, method))


@pytest.mark.parametrize(
    ("name", "pack", "line"),
    [
        ("a.tns.gz", gzip.compress, b"1 1 1 1\n"),
        ("a.tns.gz", gzip.compress, b"1 1 1 1\r"),
        ("a.csv.bz2", bz2.compress, b"a,b,1.5\n"),
        ("a.tsv.gz", gzip.compress, b"a\tlikes\tb\n"),
    ],
    ids=["coordinates", "old line ends", "table", "triples"],
)
def test_compressed_text(small_job, tmp_path, name, pack, line):
    (tmp_path / name).write_bytes(pack(line * 2**13) * 2000)
    refused(lambda: mtc.read(tmp_path / name))


def test_a_compressed_table_of_many_columns(small_job, tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress((b"1," * 999 + b"1\n") * 100) * 200)
    refused(lambda: mtc.read(tmp_path / "a.csv.gz"))


def test_an_array_whose_indices_outweigh_it(small_job, tmp_path):
    array = np.zeros((10,) * 6, np.uint8)
    np.savez_compressed(tmp_path / "a.npz", array)
    refused(lambda: mtc.read(tmp_path / "a.npz"))
    refused(lambda: mtc.complete(array))


def test_a_huge_coordinate_counts_only_if_it_is_needed(small_job, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, size in {"a": 10**9, "b": 3, "c": 2}.items():
            file.createDimension(name, size)
        file.createVariable("a", "f8", ("a",), zlib=True)
        file.createVariable("huge", "f4", ("a", "b"), zlib=True)
        file.createVariable("small", "f4", ("b", "c"))[:] = 1
    refused(lambda: mtc.read(tmp_path / "a.nc", variable="huge"))
    assert mtc.read(tmp_path / "a.nc", variable="small").shape == (3, 2)


def test_a_large_array_within_a_struct(small_job, tmp_path):
    large = np.broadcast_to(np.uint8(0), (7000, 7000))
    scipy.io.savemat(tmp_path / "a.mat", {"s": {"X": large}}, do_compression=True)
    refused(lambda: mtc.read(tmp_path / "a.mat"))


@pytest.mark.parametrize("coded", [True, False])
def test_parquet_text_is_counted_before_it_is_unpacked(small_job, tmp_path, coded):
    rows = np.arange(1000)
    texts = pa.DictionaryArray.from_arrays(0 * rows, ["x" * (LIMIT // len(rows))])
    table = pa.table({"i": rows // 10, "j": rows % 10, "value": rows / 7, "note": texts})
    path = tmp_path / "a.parquet"
    pq.write_table(table, path, use_dictionary=coded, compression="zstd", store_schema=False)
    assert path.stat().st_size < LIMIT / 100
    refused(lambda: mtc.read(path))
    pq.write_table(table[:30], path, use_dictionary=coded, store_schema=False)
    assert mtc.read(path).shape == (3, 10)
