"""How kernels are compiled and spread over cores.

A kernel is a loop that numba compiles on first use and keeps on disk. A chunk is a range of its
items, such as rows or fibres, that one thread works through. `even_bounds` and `balanced_bounds`
cut a job into chunks, and `run_chunks` runs them. Costs are rough counts of floating-point
operations (flops). numba itself is not imported until a kernel is called.

Kernels release the GIL and run on a pool of plain threads. Each of numba's own threading
layers fails somewhere: one after a fork, one under concurrent callers, one needs TBB.
"""

from __future__ import annotations

import os
import re
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from threadpoolctl import ThreadpoolController

from .deferred import Deferred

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
# The most chunks in a job, unless the caller says otherwise.
_MOST_CHUNKS = 64

_PACKAGE = Path(__file__).parents[1]
# An import from this package. Its groups: the dots or the package's name, the module, the names.
_IMPORT = re.compile(
    rf"^ *from (\.+|{_PACKAGE.name}\b\.?)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE
)


def _imported_files(path: Path, source: str) -> Iterator[Path]:
    """The package's own modules that the file at `path` imports from, in any folder."""
    for prefix, module, names in _IMPORT.findall(source):
        is_relative = prefix.startswith(".")
        root = path.parents[len(prefix) - 1] if is_relative else _PACKAGE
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
    for file in reached:  # a breadth-first walk: the list grows as it is read
        _, imported = _read(file)
        for other in imported:
            if other not in reached:
                reached.append(other)
    checksums = [_read(file)[0] for file in reached]
    return zlib.crc32(repr(checksums).encode())


def kernel(function: F, allocates: bool = True) -> F:
    """Compile `function` on first use, free of the GIL, and keep the result on disk.

    Parameters
    ----------
    function : callable
        Code that numba compiles in nopython mode. If it is a closure, its variants may differ
        only in integers, which become part of the name in the cache.
    allocates : bool
        Whether it creates arrays. See `lean_kernel`.

    Returns
    -------
    callable
        The compiled function, which takes its arguments by position.
    """
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        # Sums may be fused and reordered. The flags that assume no NaN or infinity are left out.
        "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    }
    if not allocates:
        options["_nrt"] = False  # numba's runtime, which allocates and counts references
    # numba's cache watches a kernel's own file only, and would keep stale code from its helpers.
    with suppress(OSError):
        function.__qualname__ += f"_{_source_stamp(Path(function.__code__.co_filename)):x}"
    # Variants that shared cache files could swap code when two processes compile at once.
    for cell in function.__closure__ or ():
        if isinstance(cell.cell_contents, int):
            function.__qualname__ += f"_{cell.cell_contents:d}"
    return cast(F, Deferred(partial(_jitted, function, options, cached=True)))


def _jitted(function: Callable[..., Any], options: dict[str, Any], cached: bool) -> Any:
    """Import numba, and make `function` one that it compiles with these options."""
    from .compiler import jitted

    return jitted(function, options, cached)


def lean_kernel(function: F) -> F:
    """A `kernel` that cannot allocate, and so spends no atomic operation on counting references.

    Parameters
    ----------
    function : callable
        As for `kernel`, but it must create no array.

    Returns
    -------
    callable
        The compiled function.
    """
    return kernel(function, allocates=False)


def inlined(function: F) -> F:
    """Compile a helper that allocates nothing into each caller, where constants prune its code.

    Parameters
    ----------
    function : callable
        A helper of kernels, which creates no array.

    Returns
    -------
    callable
        A function for kernels to call. It is cached only as a part of them.
    """
    options: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}
    options["forceinline"] = True
    return cast(F, Deferred(partial(_jitted, function, options, cached=False)))


class _Shared:
    """What the threads of one process share: the pool, and the state of `limited_blas`.

    `blas_requests` holds the thread limit of each open `limited_blas` block, and `blas_limiter`
    can undo the limit in force. `lock` guards both. `controller` lists the BLAS libraries, and is
    made once, on first use.
    """

    def __init__(self) -> None:
        self.controller: ThreadpoolController | None = None
        self.renew()

    def renew(self) -> None:
        """Start a new pool and lock. A forked child calls this: it cannot use its parent's."""
        self.lock = threading.Lock()
        self.pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="manifold-tc")
        self.blas_requests: list[int] = []
        self.blas_limiter: Any = None


_shared = _Shared()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.renew)


def thread_count() -> int:
    """The number of threads that kernels run on.

    Returns
    -------
    int
        The value of ``MANIFOLD_TC_THREADS``, or else of ``NUMBA_NUM_THREADS``, or else the cores
        that the process may use.
    """
    setting = os.environ.get(THREADS_VARIABLE, "").strip()
    if not setting:
        return _default_threads()
    if not setting.isdecimal() or int(setting) < 1:
        raise ValueError(f"{THREADS_VARIABLE} is {setting!r}; set it to a whole number from 1.")
    return int(setting)


@cache
def _default_threads() -> int:
    """The number of threads that numba would take, found without importing it."""
    setting = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    if setting.isdecimal() and int(setting) >= 1:
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def chunk_count(flops: float, most: int = _MOST_CHUNKS) -> int:
    """The number of chunks to cut a job into, so that each repays waking a thread.

    It ignores the number of threads, so that sums round alike on any number of them.

    Parameters
    ----------
    flops : float
        The cost of the whole job.
    most : int
        An upper limit on the result.

    Returns
    -------
    int
        A power of two, or `most`.
    """
    affordable = max(int(flops // _CHUNK_FLOPS), 1)
    power_of_two = 1 << (affordable.bit_length() - 1)  # rounded down
    return min(most, power_of_two)


def even_bounds(count: int, flops_each: float, most: int = _MOST_CHUNKS) -> np.ndarray:
    """Cut `count` items of equal cost into chunks.

    Parameters
    ----------
    count : int
    flops_each : float
        The cost of one item.
    most : int
        The most chunks.

    Returns
    -------
    ndarray of shape (chunks + 1,)
        Chunk ``c`` holds the items from ``bounds[c]`` up to ``bounds[c + 1]``.
    """
    chunks = chunk_count(count * flops_each, most)
    return np.arange(chunks + 1, dtype=np.int64) * count // chunks


def balanced_bounds(
    pointers: np.ndarray,
    flops_per_entry: float,
    flops_per_group: float = 0.0,
    most: int = _MOST_CHUNKS,
) -> np.ndarray:
    """Cut groups of entries, such as slices, into chunks of about equal cost.

    Parameters
    ----------
    pointers : ndarray of shape (groups + 1,)
        Group ``g`` holds the entries from ``pointers[g]`` up to ``pointers[g + 1]``.
    flops_per_entry, flops_per_group : float
        The cost of each entry, and the further cost of each group.
    most : int
        The most chunks.

    Returns
    -------
    ndarray of shape (chunks + 1,)
        Chunk ``c`` holds the groups from ``bounds[c]`` up to ``bounds[c + 1]``.
    """
    # The cost of all the groups before each one.
    cost = pointers * float(flops_per_entry) + np.arange(len(pointers)) * float(flops_per_group)
    targets = np.linspace(0.0, cost[-1], chunk_count(cost[-1], most) + 1)[1:-1]
    inner = np.unique(np.searchsorted(cost, targets))
    groups = len(pointers) - 1
    inner = inner[(inner > 0) & (inner < groups)]
    return np.concatenate([[0], inner, [groups]]).astype(np.int64)


def run_tasks(
    function: Callable[[Unpack[Args]], T], tasks: Sequence[tuple[Unpack[Args]]]
) -> list[T]:
    """Call ``function(*task)`` for each task, on all threads.

    Parameters
    ----------
    function : callable
        It should spend its time free of the GIL, in kernels or in NumPy.
    tasks : sequence of tuple
        The arguments of each call.

    Returns
    -------
    list
        The results, in the order of `tasks`. An error in any call is raised here.
    """
    if len(tasks) <= 1 or thread_count() == 1:
        return [function(*task) for task in tasks]
    other_threads = min(thread_count(), len(tasks)) - 1
    results: dict[int, T] = {}
    waiting = list(reversed(range(len(tasks))))  # taken from the end, by an atomic `pop`

    def work() -> None:
        """Run waiting tasks until none is left."""
        while True:
            try:
                number = waiting.pop()
            except IndexError:
                return
            results[number] = function(*tasks[number])

    futures = [_shared.pool.submit(work) for _ in range(other_threads)]
    try:
        work()  # the caller works too, so a busy pool never blocks it
    finally:
        waiting.clear()  # after an error, start no more tasks, and wait for those that run
        for future in futures:
            if not future.cancel():
                future.result()
    return [results[number] for number in range(len(tasks))]


def run_array_tasks(
    function: Callable[[Unpack[Args]], T], tasks: Sequence[tuple[Unpack[Args]]], cells: int
) -> list[T]:
    """`run_tasks` for NumPy code, which gains from threads only if its arrays are large.

    Parameters
    ----------
    function, tasks
        As for `run_tasks`.
    cells : int
        The number of elements in the arrays that one call works on.

    Returns
    -------
    list
        The results, in the order of `tasks`.
    """
    if cells < _FEWEST_CELLS:
        return [function(*task) for task in tasks]
    return run_tasks(function, tasks)


def run_chunks(
    function: Callable[[int, int, Unpack[Args]], T], bounds: np.ndarray, *args: Unpack[Args]
) -> list[T]:
    """Call ``function(start, stop, *args)`` for each chunk, on all threads.

    Parameters
    ----------
    function : callable
        A kernel. Different chunks must not write to the same element.
    bounds : ndarray of shape (chunks + 1,)
        The edges of the chunks, from `even_bounds` or `balanced_bounds`.
    *args
        Further arguments, which all the calls share.

    Returns
    -------
    list
        The results, in the order of the chunks.
    """
    tasks = [(start, stop, *args) for start, stop in pairwise(bounds.tolist())]
    return run_tasks(function, tasks)


def _apply_blas_requests() -> None:
    """Set BLAS to the lowest open request, or back to its own limit. Call it under the lock."""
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
    """Hold BLAS to `threads`. The limit is process-wide, so the strictest request wins.

    Parameters
    ----------
    threads : int
        The most threads within the ``with`` block. A lower limit in force is never raised.
    """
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
    """Keep BLAS on one thread: its idle workers spin on the cores that kernels need.

    Returns
    -------
    context manager
        The limit holds within its ``with`` block.
    """
    return limited_blas(1)
