"""The command overwrites no input, and throws no finished fit away."""

import errno
import logging
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.cli import complete as command
from manifold_tc.cli import delivery, fitting, main
from manifold_tc.kernels.cache import OptionalCache
from manifold_tc.solvers import driver
from manifold_tc.solvers.progress import Progress
from tests.cli.test_cli import FIT, GAPPY, TRUTH

FULL_DISK = OSError(errno.ENOSPC, "No space left on device")
FILL = ("complete", "in.npy", "-o", "out.npy", *FIT)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "temp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp"))
    np.save("in.npy", GAPPY)

    def run(*words, status=0):
        code, printed = main(list(words)), capsys.readouterr()
        assert code == status, printed.err
        return printed.err

    return run


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


def is_filled(path="out.npy"):
    return np.allclose(np.load(path), TRUTH, rtol=1e-3)


@pytest.mark.parametrize(
    "words",
    [
        "complete ~/in.npy -o in.npy",
        "complete in.npy -o ~/in.npy",
        "complete in.npy -o temp/../in.npy",
        "complete in.npy -o soft.npy",
        "complete soft.npy -o in.npy",
        "complete in.npy -o hard.npy",
        "complete in.npy -o here/in.npy",
        "complete in.npy -o out.npy --save-model ~/in.npy",
        "complete in.npy -o out.npy --checkpoint soft.npy",
        "complete in.npy -o out.npy --plot soft.png",
        "complete in.npy --mask ~/mask.npy -o mask.npy",
        "complete t.lower.npy -o t.npy --interval",
        "complete in.npy -o side.npy --interval",
        "complete in.npy --mask m.upper.npy -o m.npy --interval",
        "complete t.upper.tns.gz -o t.tns.gz --interval",
        "complete t.lower.txt -o t.txt --interval",
        "complete parts -o parts/new.parquet",
        "complete in.npy -o out.npz --save-model here/out.npz",
        "complete in.npy -o out.npy --interval --checkpoint out.upper.npy",
        "complete in.npy -o out.png --plot out.png",
        "predict in.npy q.csv -o ~/q.csv",
        "predict q.csv in.npy -o q.csv",
    ],
)
def test_a_clash_of_paths_is_refused_before_any_work(run, tmp_path, monkeypatch, words):
    os.mkdir("parts")
    for name in (
        "mask.npy",
        "t.lower.npy",
        "m.upper.npy",
        "t.upper.tns.gz",
        "t.lower.txt",
        "q.csv",
    ):
        Path(name).write_text("kept")
    for name in ("soft.npy", "soft.png", "side.upper.npy"):
        os.symlink("in.npy", name)
    os.symlink(".", "here")
    os.link("in.npy", "hard.npy")
    monkeypatch.setattr(command, "open_input", failing(AssertionError("work began")))
    before = {file: file.read_bytes() for file in tmp_path.iterdir() if file.is_file()}
    assert re.search("would (be overwritten|become part)", run(*words.split(), status=2))
    assert before == {file: file.read_bytes() for file in tmp_path.iterdir() if file.is_file()}


def test_printing_onto_the_input_is_refused(run, monkeypatch):
    with open("in.npy", "a") as appended, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", appended)
        assert "would be added to" in run("complete", "in.npy", "-o", "-", *FIT, status=2)
    np.testing.assert_array_equal(np.load("in.npy"), GAPPY)


def test_a_tilde_is_the_home_folder_for_outputs_too(run):
    run("complete", "~/in.npy", "-o", "~/out.npy", "--save-model", "~/m.npz", *FIT)
    assert is_filled() and mtc.load("m.npz").tensor.shape == TRUTH.shape


@pytest.mark.parametrize(
    ("owner", "name", "status"),
    [
        (delivery, "held_out", 0),
        (delivery, "describe", 0),
        (delivery, "save_model", 2),
        (mtc.Completion, "_calibration", 2),
        (mtc.Completion, "interval", 2),
        (command, "write_picture", 2),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
@pytest.mark.parametrize("error", [FULL_DISK, RuntimeError("HDF error"), KeyboardInterrupt()])
def test_the_output_is_there_before_any_later_step_fails(
    run, monkeypatch, owner, name, status, error
):
    found = []

    def fail(*_, **__):
        found.append(os.path.exists("out.npy"))
        raise error

    monkeypatch.setattr(command, "write_picture", lambda *_: [])
    monkeypatch.setattr(owner, name, fail)
    stopped = isinstance(error, KeyboardInterrupt)
    if stopped and name == "save_model":  # a second Ctrl-C would skip the rescue
        monkeypatch.setattr(delivery.Delivery, "_save_in", lambda *_: None)
    flags = "--interval", "0.5", "--save-model", "m.npz", "--plot", "p.png"
    said = run(*FILL, *flags, status=130 if stopped else status)
    assert found[0] and is_filled() and os.path.exists("m.npz") == (name != "save_model")
    assert stopped or re.search("No space left|HDF error", said)


def test_a_fit_with_nowhere_to_go_is_kept_and_used_again(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(command, "write_filled", failing(FULL_DISK))
        kept = run(*FILL, status=2).split("--load-model ")[1].strip()
    monkeypatch.setattr(fitting, "complete", failing(AssertionError("fitted again")))
    run(*FILL, "--load-model", kept)
    assert is_filled()
    np.save("in.npy", GAPPY + 1)
    assert "a fit of other data" in run(*FILL, "--load-model", kept, status=2)


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_standard_output_is_one_line_and_keeps_the_fit(run):
    words = [sys.executable, "-m", "manifold_tc", "complete", "in.npy", "-o", "-", "-q", *FIT]
    paths = {"TMPDIR": tempfile.gettempdir(), "PYTHONPATH": str(Path(mtc.__file__).parents[1])}
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            words, stdout=full, stderr=subprocess.PIPE, text=True, env={**os.environ, **paths}
        )
    last = done.stderr.splitlines()[-1]
    assert done.returncode == 2 and "No space left" in last and "Traceback" not in done.stderr
    np.testing.assert_allclose(mtc.load(last.split()[-1]).fill(), TRUTH, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_disk_that_fills_up_within_a_library_is_one_line(run):
    with netCDF4.Dataset("in.nc", "w", format="NETCDF3_CLASSIC") as file:
        for name, size in zip("abc", (6, 6, 200), strict=True):
            file.createDimension(name, size)
        values = np.random.default_rng(0).normal(size=(6, 6, 200))
        file.createVariable("v", "f8", tuple("abc"))[:] = np.where(values > 1.5, values, np.nan)
    program = (
        "import gc, os, resource, sys; from manifold_tc.cli import main\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize('in.nc') + 20_000,) * 2)\n"
        "for name in 'out.nc', 'out.xlsx':\n"
        "    assert main(['complete', 'in.nc', '-o', name, '--interval', *sys.argv[1:]]) == 2\n"
        "    gc.collect()"
    )
    paths = {"TMPDIR": tempfile.gettempdir(), "PYTHONPATH": str(Path(mtc.__file__).parents[1])}
    run("complete", "in.nc", "-o", "warm.npy", "--interval", *FIT)  # compiles while there is room
    done = subprocess.run(
        [sys.executable, "-c", program, *FIT],
        capture_output=True,
        text=True,
        env=os.environ | paths,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert done.stderr.count("The fit is kept") == 2
    assert len(mtc.read("out.nc")) == values.size


def test_a_lost_checkpoint_is_one_warning(tmp_path):
    (folder := tmp_path / "scratch").mkdir()

    def lose_the_disk(record):
        if folder.exists():
            folder.rename(tmp_path / "gone")

    with pytest.warns(UserWarning, match="checkpoint .* could not be written") as warned:
        options = {"rank": 1, "reg": 1e-9, "checkpoint": folder / "c", "callback": lose_the_disk}
        fit = mtc.complete(GAPPY, "tucker", **options)
    assert len(warned) == 1 and np.allclose(fit.fill(), TRUTH, rtol=1e-3)


@pytest.mark.parametrize("flags", [("--interval", "0.5"), ("--plot", "p.png")])
def test_max_time_covers_every_fit_and_no_writing(run, monkeypatch, flags):
    """On a clock that only iterations and writing move."""
    clock = SimpleNamespace(now=0.0, fitting=0, monotonic=lambda: clock.now)
    for module in (driver, delivery, fitting):
        monkeypatch.setattr(module, "time", clock)
    write = command.write_filled

    def iterate(*_):
        clock.now, clock.fitting = clock.now + 1, clock.fitting + 1

    def slowly(*arguments):
        clock.now += 1000
        return write(*arguments)

    monkeypatch.setattr(Progress, "update", iterate)
    monkeypatch.setattr(command, "write_filled", slowly)
    monkeypatch.setattr(command, "write_picture", lambda *_: [])
    np.save("in.npy", GAPPY + np.random.default_rng(0).normal(0, 5, GAPPY.shape))
    slow = "--method", "tucker", "--rank", "3", "--reg", "1e-9", "--tol", "1e-300"
    run("complete", "in.npy", "-o", "out.npy", *slow, "--max-time", "5", *flags)
    assert clock.fitting == 5


@pytest.mark.parametrize("fault", ["full", "damaged"])
def test_a_kernel_runs_whatever_becomes_of_its_cache(tmp_path, monkeypatch, caplog, fault):
    from numba.core import caching

    from manifold_tc.kernels.runtime import kernel

    def double(x):
        return 2 * x

    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(OptionalCache, "warned", False)
    if fault == "full":
        monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", failing(FULL_DISK))
    name = double.__qualname__
    with caplog.at_level(logging.WARNING, "manifold_tc"):
        assert kernel(double)(2) == 4
    assert ("NUMBA_CACHE_DIR" in caplog.text) == (fault == "full")
    assert (files := list(tmp_path.rglob("*.nb?")))
    for file in files:
        file.write_bytes(file.read_bytes()[:20])
    double.__qualname__ = name
    assert kernel(double)(3) == 6
