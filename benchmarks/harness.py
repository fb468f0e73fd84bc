"""What the benchmarks share: the data's place, clocks, memory and tables."""

from __future__ import annotations

import argparse
import ctypes
import multiprocessing
import os
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("MANIFOLD_TC_DATA", ROOT.parent / "shared" / "data"))
PICTURES = ROOT / "docs" / "images"
SHORT = 5.0  # seconds below which one run is too noisy to report


def data_path(name: str) -> Path:
    """The path of a real data set, which must be there."""
    if not (DATA / name).exists():
        raise SystemExit(f"{DATA / name} is absent. docs/benchmarks/index.md says where to get it.")
    return DATA / name


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    """The result of a call, and its seconds."""
    began = time.perf_counter()
    result = function(*args, **options)
    return result, time.perf_counter() - began


def cpu_seconds() -> float:
    """The processor time of this process, and of its children that have ended."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def cpu_timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    """The same in processor seconds, which other work disturbs less. Run it on one thread."""
    began = cpu_seconds()
    result = function(*args, **options)
    return result, cpu_seconds() - began


def warm_timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    """The same as `timed`, less the seconds that numba took to compile or load kernels."""
    from numba.core.event import install_timer

    compiling: list[float] = []
    with install_timer("numba:compiler_lock", compiling.append):
        result, seconds = timed(function, *args, **options)
    return result, seconds - sum(compiling)


def median_timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    """The same as `warm_timed`, with the median seconds of three calls if the first is short."""
    result, seconds = warm_timed(function, *args, **options)
    again = [warm_timed(function, *args, **options)[1] for _ in range(2 * (seconds < SHORT))]
    return result, statistics.median([seconds, *again])


def median_times(
    *functions: Callable[[], Any], repeats: int = 5, timer: Callable = warm_timed
) -> list[float]:
    """The median seconds of each function. They take turns, so a busy spell slows them alike."""
    rounds = [[timer(function)[1] for function in functions] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Give our kernels `count` threads, and BLAS and OpenMP one. It is also a decorator."""
    from threadpoolctl import threadpool_limits

    from manifold_tc.kernels.runtime import THREADS_VARIABLE

    with mock.patch.dict(os.environ, {THREADS_VARIABLE: str(count)}), threadpool_limits(1):
        yield


def resident_bytes(peak: bool = False) -> int:
    """This process's resident memory, now or at its peak. Linux only."""
    field = "VmHWM:" if peak else "VmRSS:"
    return 1024 * int(Path("/proc/self/status").read_text().split(field)[1].split()[0])


def reset_peak() -> int:
    """Start measuring the peak anew, and return the memory in use."""
    ctypes.CDLL(None).malloc_trim(0)  # or freed memory would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")
    return resident_bytes()


def _with_peak(function: Callable[..., Any], *args: Any) -> tuple[Any, int]:
    return function(*args), resident_bytes(peak=True)


def in_fresh_process(function: Callable[..., Any], *args: Any) -> tuple[Any, int]:
    """The result of a module-level function in a new interpreter, and its peak bytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def figure(value: float, digits: int = 3) -> str:
    """A number as the page has it: 0.0250, 1159 or 3e-14."""
    if 0 < abs(value) < 1e-4:
        return f"{value:.0e}".replace("e-0", "e-")
    text = f"{value:#.{digits}g}"
    return f"{value:.0f}" if "e" in text else text.removesuffix(".")


def span(values: Iterable[float], digits: int = 2) -> str:
    """The least and the greatest, or one number if they print alike."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(figure(end, digits) for end in (ordered[0], ordered[-1])))


def shape_name(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, a row at a time as they come."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (figure(cell) if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def run_parts(description: str | None, parts: dict[str, Callable[[], None]]) -> None:
    """Run the parts named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default all")
    names = parser.parse_args().parts or list(parts)
    if unknown := [name for name in names if name not in parts]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(parts)}")
    for name in names:
        parts[name]()
