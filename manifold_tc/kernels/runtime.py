"""How kernels are compiled and spread over cores.

Kernels release the GIL and run on a pool of plain threads. Each of numba's own threading
layers fails somewhere: one after a fork, one under concurrent callers, one needs TBB.
"""

from __future__ import annotations

import logging
import os
import re
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from threadpoolctl import ThreadpoolController

from .cache import OptionalCache

if TYPE_CHECKING:
    from typing_extensions import TypeVarTuple, Unpack

    Args = TypeVarTuple("Args")

F = TypeVar("F", bound=Callable[..., object])
T = TypeVar("T")

THREADS_VARIABLE = "MANIFOLD_TC_THREADS"

# Waking a thread costs some 50 microseconds, so a chunk must hold several times that.
_CHUNK_FLOPS = 1_000_000
# Threads that work on smaller arrays mostly wait for the GIL, and take twice as long as one.
_FEWEST_CELLS = 40_000


_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(
    rf"^from (\.+|{_PACKAGE.name}\b\.?)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE
)


def _imported_files(path: Path, source: str) -> Iterator[Path]:
    """The package's own modules that the file at `path` imports from, in any folder."""
    for prefix, module, names in _IMPORT.findall(source):
        root = path.parents[len(prefix) - 1] if prefix[0] == "." else _PACKAGE
        target = root.joinpath(*module.split("."))
        # What comes from a folder is a module of its own, or is defined in its __init__.
        places = [target]
        if target.is_dir():
            places = [target / name for name in ("__init__", *re.findall(r"\w+", names))]
        for place in places:
            files = place.with_suffix(".py"), place / "__init__.py"
            yield from filter(Path.is_file, files)


@cache
def _read(path: Path) -> tuple[int, tuple[Path, ...]]:
    """A file's own checksum, and the files that it imports."""
    source = path.read_bytes()
    return zlib.crc32(source), tuple(_imported_files(path, source.decode()))


@cache
def _source_stamp(path: Path) -> int:
    """A checksum of a file and of all that it imports from the package, however indirectly."""
    reached = [path]
    for file in reached:
        reached += [other for other in dict.fromkeys(_read(file)[1]) if other not in reached]
    return zlib.crc32(repr([_read(file)[0] for file in reached]).encode())


def kernel(function: F, allocates: bool = True) -> F:
    """Compile `function` on first use, free of the GIL, and keep the result on disk."""
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"contract", "reassoc", "nsz", "arcp"},  # NaN and infinity stay honest
        **({} if allocates else {"_nrt": False}),
    }
    # numba's cache watches a kernel's own file only, and would keep stale code from its helpers.
    with suppress(OSError):
        function.__qualname__ += f"_{_source_stamp(Path(function.__code__.co_filename)):x}"
    # Variants that shared cache files could swap code when two processes compile at once.
    for cell in function.__closure__ or ():
        if isinstance(cell.cell_contents, int):
            function.__qualname__ += f"_{cell.cell_contents:d}"
    compiled: Any = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # no folder is writable
        compiled._cache = OptionalCache(function)  # where cache=True would put numba's own
    return cast(F, compiled)


def lean_kernel(function: F) -> F:
    """A `kernel` that cannot allocate, and so spends no atomic operation on counting references."""
    return kernel(function, allocates=False)


def inlined(function: F) -> F:
    """Compile a helper that allocates nothing into each caller, where constants prune its code."""
    options: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}
    return cast(F, numba.njit(forceinline=True, **options)(function))


class _CompileNotice(event.Listener):
    """Explains the pause when a kernel is not in the cache."""

    said = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith("manifold_tc."):
            self.said = True
            logging.getLogger("manifold_tc").warning(
                "manifold-tc: compiling kernels for this machine (once; a few seconds)"
            )

    def on_end(self, ended: event.Event) -> None:
        """Nothing to add."""


event.register("numba:compile", _CompileNotice())


class _Shared:
    """What the threads of one process share."""

    def __init__(self) -> None:
        self.controller: ThreadpoolController | None = None
        self.renew()

    def renew(self) -> None:
        """Drop what a forked child cannot use: its parent's threads and locks."""
        self.lock = threading.Lock()
        self.pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="manifold-tc")
        self.blas_requests: list[int] = []
        self.blas_limiter: Any = None


_shared = _Shared()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.renew)


def thread_count() -> int:
    """The number of threads to use: the setting, or else every core we may run on."""
    setting = os.environ.get(THREADS_VARIABLE, "").strip()
    if not setting:
        return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if not setting.isdecimal() or int(setting) < 1:
        raise ValueError(f"{THREADS_VARIABLE} is {setting!r}; set it to a whole number from 1.")
    return int(setting)


def chunk_count(flops: float, most: int = 64) -> int:
    """How many chunks a job deserves: a power of two.

    It ignores the number of threads, so that sums round alike on any number of them.
    """
    return min(most, 1 << max(0, int(flops // _CHUNK_FLOPS).bit_length() - 1))


def even_bounds(count: int, flops_each: float, most: int = 64) -> np.ndarray:
    """Cut `count` items of equal cost into chunks."""
    chunks = chunk_count(count * flops_each, most)
    return np.arange(chunks + 1, dtype=np.int64) * count // chunks


def balanced_bounds(
    pointers: np.ndarray, flops_per_entry: float, flops_per_group: float = 0.0, most: int = 64
) -> np.ndarray:
    """Cut groups into chunks of equal cost; group g holds entries `pointers[g : g + 2]`."""
    cost = pointers * float(flops_per_entry) + np.arange(len(pointers)) * float(flops_per_group)
    targets = np.linspace(0.0, cost[-1], chunk_count(cost[-1], most) + 1)[1:-1]
    inner = np.unique(np.searchsorted(cost, targets))
    groups = len(pointers) - 1
    return np.concatenate([[0], inner[(inner > 0) & (inner < groups)], [groups]]).astype(np.int64)


def run_tasks(
    function: Callable[[Unpack[Args]], T], tasks: Sequence[tuple[Unpack[Args]]]
) -> list[T]:
    """Call `function(*task)` for each task, on all threads; results come in task order."""
    helpers = min(thread_count(), len(tasks)) - 1 if len(tasks) > 1 else 0
    if helpers == 0:
        return [function(*task) for task in tasks]
    results: dict[int, T] = {}
    waiting = list(range(len(tasks)))[::-1]

    def work() -> None:
        while True:
            try:
                number = waiting.pop()
            except IndexError:
                return
            results[number] = function(*tasks[number])

    futures = [_shared.pool.submit(work) for _ in range(helpers)]
    try:
        work()  # the caller works too, so a busy pool never blocks it
    finally:
        waiting.clear()
        for future in futures:
            if not future.cancel():
                future.result()
    return [results[number] for number in range(len(tasks))]


def run_array_tasks(
    function: Callable[[Unpack[Args]], T], tasks: Sequence[tuple[Unpack[Args]]], cells: int
) -> list[T]:
    """`run_tasks` for NumPy code on arrays of so many `cells`. Small ones stay on this thread."""
    if cells < _FEWEST_CELLS:
        return [function(*task) for task in tasks]
    return run_tasks(function, tasks)


def run_chunks(
    function: Callable[[int, int, Unpack[Args]], T], bounds: np.ndarray, *args: Unpack[Args]
) -> list[T]:
    """Call `function(start, stop, *args)` for each chunk; results come in chunk order."""
    edges = bounds.tolist()
    return run_tasks(function, [(a, b, *args) for a, b in zip(edges, edges[1:], strict=False)])


def _apply_blas_requests() -> None:
    if _shared.blas_limiter is not None:
        _shared.blas_limiter.restore_original_limits()
        _shared.blas_limiter = None
    if _shared.blas_requests:
        if _shared.controller is None:
            _shared.controller = ThreadpoolController().select(user_api="blas")
        allowed = [library["num_threads"] for library in _shared.controller.info()]
        _shared.blas_limiter = _shared.controller.limit(limits=min(_shared.blas_requests + allowed))


@contextmanager
def limited_blas(threads: int) -> Iterator[None]:
    """Hold BLAS to `threads`. The limit is process-wide, so the strictest request wins."""
    requests = _shared.blas_requests
    with _shared.lock:
        requests.append(threads)
        _apply_blas_requests()
    try:
        yield
    finally:
        with _shared.lock:
            requests.remove(threads)
            _apply_blas_requests()


def serial_blas() -> AbstractContextManager[None]:
    """Keep BLAS on one thread: its idle workers spin on the cores that kernels need."""
    return limited_blas(1)
