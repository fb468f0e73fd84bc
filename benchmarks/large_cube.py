"""A cube that does not fit in memory, filled by the command under ``ulimit -v``.

The cube is a sum of travelling waves with a power-law spectrum, plus noise, under moving clouds
that hide a third of it. Any part of it can be computed again, so the truth is never stored.

"full" has 250 million cells, and "tenth" a tenth of them. The others are short: "region" and
"longer" are one region with the usual sample, and "tiles" and "killed" shrink the sample, so that a
small cube is cut into tiles.
"""

from __future__ import annotations

import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import netCDF4
import numpy as np
import psutil
import xarray as xr

import manifold_tc as mtc

from .harness import figure, print_table, run_parts, shape_name

FULL = (1000, 500, 500)
TENTH = (1000, 158, 158)
REGION = (280, 120, 120)
LONGER_REGION = (560, 120, 120)
TILED = (128, 44, 44)
#: The cells in a sample that make tiles of 32 × 32, of which that cube has four.
SMALL_SAMPLE = 32**3
#: A worker is killed when the workers have used this share of the time that one process needs.
#: It is over a half, as each of them spends some on its imports.
KILLED_AFTER = 0.7
MEMORY = 2 * 10**9
WAVES, NOISE, CLOUD_LEVEL = 300, 0.05, 0.45
#: The part that is also fitted in memory: times, and cells along each side, about the middle.
PART = (64, 40, 40)
#: Cells this near to an edge of the part are not scored, as it has cut off their neighbours.
RIM = 4
#: The command, with a smaller sample and as if no memory could hold its input.
SHRUNK = f"""
import sys
from manifold_tc.blocks import sizes
from manifold_tc.cli import main
sizes.SAMPLE_CELLS = {SMALL_SAMPLE}
sizes.memory_limit = lambda: 0
sys.exit(main())
"""
ONE_THREAD = dict.fromkeys(("MANIFOLD_TC_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def waves(seed: int, step: int, side: int, shortest: float, speed: float) -> np.ndarray:
    """One time of a random field of unit variance, with wavelengths from `shortest` cells up."""
    rng = np.random.default_rng(seed)
    lengths = shortest * 12 ** rng.random(WAVES)
    angles, phases = rng.uniform(0, 2 * np.pi, (2, WAVES))
    phases += step * speed * rng.normal(size=WAVES) * shortest / lengths
    along = np.arange(side)[:, None] * 2 * np.pi / lengths
    rows, columns = np.exp(1j * along * np.cos(angles)), np.exp(1j * along * np.sin(angles))
    rows *= lengths / np.sqrt(np.sum(lengths**2) / 2) * np.exp(1j * phases)
    return rows.real @ columns.real.T - rows.imag @ columns.imag.T


def truth_at(step: int, side: int) -> np.ndarray:
    noise = np.random.default_rng([2, step]).normal(0, NOISE, (side, side))
    return (waves(0, step, side, 10, 1.5) + noise).astype(np.float32)


def write_cube(path: Path, shape: tuple[int, int, int]) -> None:
    with netCDF4.Dataset(path, "w") as file:
        for name, size in zip(("time", "y", "x"), shape, strict=True):
            file.createDimension(name, size)
            file.createVariable(name, "i4", name)[:] = np.arange(size)
        file["time"].units = "days since 2020-01-01"
        values = file.createVariable("sst", "f4", ("time", "y", "x"), fill_value=np.nan)
        for step in range(shape[0]):
            is_cloudy = waves(1, step, shape[1], 5, 100) > CLOUD_LEVEL
            values[step] = np.where(is_cloudy, np.nan, truth_at(step, shape[1]))


def command_for(source: Path, target: Path, is_shrunk: bool) -> list[str | Path]:
    program = ["-c", SHRUNK] if is_shrunk else ["-m", "manifold_tc"]
    return [sys.executable, *program, "complete", source, "-o", target, "-q"]


def start(command: list[str | Path]) -> subprocess.Popen:
    """Start a command on one thread, with a limit on its address space."""
    limit = lambda: resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))  # noqa: E731
    return subprocess.Popen(command, env=os.environ | ONE_THREAD, preexec_fn=limit)


def finish(process: subprocess.Popen) -> tuple[float, float]:
    """Wait for the command. Return its processor seconds and its peak resident gigabytes."""
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"The command failed with the status {status}.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def errors_of_part(source: Path, target: Path) -> tuple[float, float]:
    """The RMSE in the gaps of a part: of the output, and of a fit of that part in memory."""
    with xr.open_dataarray(source) as given, xr.open_dataarray(target) as filled:
        cells = tuple(
            slice((n - k) // 2, (n + k) // 2) for n, k in zip(given.shape, PART, strict=True)
        )
        part, ours, side = given[cells].load(), filled[cells].values, given.shape[1]
    truth = np.stack(
        [truth_at(step, side)[cells[1:]] for step in range(cells[0].start, cells[0].stop)]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        alone = mtc.complete(part).fill().values
    gaps = np.pad(np.isnan(part.values)[(slice(RIM, -RIM),) * 3], RIM)
    return tuple(float(np.sqrt(np.mean((fill - truth)[gaps] ** 2))) for fill in (ours, alone))


def seams(source: Path, target: Path) -> tuple[float, float]:
    """The worst line of cells and the worst time, as a multiple of the median one.

    A line is judged by how much the error jumps across it between two gaps, and a time by its RMSE.
    """
    with xr.open_dataarray(source) as given, xr.open_dataarray(target) as filled:
        sums, counts, by_time = 0.0, 0, []
        for step in range(len(given)):
            error = filled[step].values - truth_at(step, given.shape[1])
            error[~np.isnan(given[step].values)] = np.nan
            jumps = np.stack([np.diff(error, axis=1), np.diff(error, axis=0).T]) ** 2
            sums, counts = sums + np.nansum(jumps, axis=1), counts + np.isfinite(jumps).sum(axis=1)
            by_time.append(np.nanmean(error**2))
    lines = np.sqrt(sums / counts)[:, 5:-5]  # the cube's own edges are no seams
    times = np.sqrt(by_time)[5:-5]
    return lines.max() / np.median(lines), times.max() / np.median(times)


def measure(shape: tuple[int, int, int], is_shrunk: bool) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.nc"), Path(folder, "out.nc")
        write_cube(source, shape)
        seconds, peak = finish(start(command_for(source, target, is_shrunk)))
        figures = [seconds, 1e6 * seconds / np.prod(shape), peak]
        figures += [*errors_of_part(source, target), *seams(source, target)]
    return [shape_name(shape), *map(figure, figures)]


def report(*shapes: tuple[int, int, int], is_shrunk: bool = False) -> None:
    header = ["Cube", "Seconds", "µs a cell", "Peak GB", "RMSE on a part", "That part in memory"]
    rows = [measure(shape, is_shrunk) for shape in shapes]
    print_table("Under 2 GB", [*header, "Worst line", "Worst time"], rows)


def kill_a_worker(process: subprocess.Popen, seconds: float) -> None:
    """Kill the busiest worker of a command's own cluster, once they have all used `seconds`."""
    while process.poll() is None:
        children = psutil.Process(process.pid).children()
        used = {child: sum(child.cpu_times()[:2]) for child in children}
        if sum(used.values()) >= seconds:
            max(used, key=used.__getitem__).send_signal(signal.SIGKILL)
            return
        time.sleep(0.2)
    raise SystemExit("The command ended before a worker could be killed.")


def killed_worker() -> None:
    """Fill a cube alone, and on a local cluster of which a worker is killed half-way."""
    with tempfile.TemporaryDirectory() as folder:
        source, alone, shared = (Path(folder, f"{name}.nc") for name in ("in", "alone", "shared"))
        write_cube(source, TILED)
        seconds, _ = finish(start(command_for(source, alone, True)))
        command = [*command_for(source, shared, True), "--cluster"]
        environment = os.environ | ONE_THREAD | {"MANIFOLD_TC_THREADS": "2"}
        process = subprocess.Popen(command, env=environment)
        kill_a_worker(process, KILLED_AFTER * seconds)
        finish(process)
        difference = abs(xr.load_dataarray(alone) - xr.load_dataarray(shared)).max(skipna=False)
    rows = [[shape_name(TILED), figure(float(difference))]]
    print_table("A worker killed half-way", ["Cube", "Largest difference from one process"], rows)


if __name__ == "__main__":
    parts = {
        "region": lambda: report(REGION),
        "longer": lambda: report(LONGER_REGION),
        "tiles": lambda: report(TILED, is_shrunk=True),
        "killed": killed_worker,
        "tenth": lambda: report(TENTH),
        "full": lambda: report(FULL),
    }
    run_parts(__doc__, parts)
