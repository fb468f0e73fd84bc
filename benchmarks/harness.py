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
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("MANIFOLD_TC_DATA", ROOT.parent / "shared" / "data"))


def data_path(name: str) -> Path:
    """The path of a real data set, which must be there."""
    if not (DATA / name).exists():
        raise SystemExit(f"{DATA / name} is absent. docs/benchmarks.md says where to get it.")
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


def best_time(function: Callable[[], Any], repeats: int = 5, timer: Callable = timed) -> float:
    """The seconds of the fastest of several calls, which noise disturbs least."""
    return min(timer(function)[1] for _ in range(repeats))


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


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, a row at a time as they come."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def with_medians(rows: Iterable[Sequence[float]]) -> Iterator[list[Any]]:
    """The rows of a table of draws, numbered, and then each column's median."""
    seen = []
    for draw, row in enumerate(rows):
        seen.append(row)
        yield [draw, *row]
    yield ["Median", *(float(statistics.median(column)) for column in zip(*seen, strict=True))]


def run_parts(description: str | None, parts: dict[str, Callable[[], None]]) -> None:
    """Run the parts named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default all")
    names = parser.parse_args().parts or list(parts)
    if unknown := [name for name in names if name not in parts]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(parts)}")
    for name in names:
        parts[name]()
