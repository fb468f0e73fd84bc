"""Observed entries that stay on the workers of a Dask cluster.

Each part holds whole slices of the longest mode. So a fibre of any other mode lies in one part,
and the longest factor's rows can be solved for where their entries are.

A part is the result of a task and all that it caches can be rebuilt, so Dask replaces the parts of
a lost worker by itself. Sums run in a fixed order, so that changes no result.
"""

from __future__ import annotations

import os
import pickle
import socket
import uuid
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np

from ..kernels.runtime import THREADS_VARIABLE, serial_blas
from .axes import Axes
from .entries import Entries
from .observations import Observations, take

if TYPE_CHECKING:
    import dask.dataframe as dd
    from distributed import Client, Future

T = TypeVar("T")

_FAN_IN = 4  # partial sums that one task, or the client, adds up
# Larger arguments go to the cluster once, not once for each part. Only speed depends on it.
_INLINE_BYTES = 2**17

# The hash that splits entries: rounds of a shift and a multiplication by a large odd number.
_HASH_ROUNDS = 2
_HASH_SHIFT = np.uint64(31)
_HASH_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)


class Part:
    """The entries that one task works on. `obs` is None if the part is empty."""

    def __init__(self, obs: Observations | None) -> None:
        self.obs = obs

    def __len__(self) -> int:
        return 0 if self.obs is None else len(self.obs)

    def __sizeof__(self) -> int:
        """The bytes of the entries, by which Dask decides whether to move or spill a part."""
        return 0 if self.obs is None else self.obs.indices.nbytes + self.obs.values.nbytes


class DetachedEntries(Entries):
    """What a saved result knows of entries that were on a cluster: their axes and number."""

    def __init__(self, axes: Axes, count: int) -> None:
        self.shape = axes.shape
        self._axes = axes
        self._cache = {}
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle as detached entries, in subclasses too: a connection cannot be pickled."""
        return DetachedEntries, (self._axes, self._count)

    def __getattr__(self, name: str) -> object:
        """Explain why the arrays that `Observations` have are absent here."""
        if name in ("indices", "values", "weights"):
            raise NotGathered(
                f"This needs the {name} of the entries on one machine, and those of a Dask "
                "DataFrame are never gathered. Use predict, or load the frame with compute()."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def refuse(self) -> NoReturn:
        """Raise the error for entries that can no longer be reached."""
        raise ValueError(
            "The entries of this model were on a cluster that it is no longer connected to. Use "
            "predict, or attach them again: complete(frame, fit.method, init=fit)."
        )

    def split(self, fraction: float, seed: int = 0) -> tuple[DetachedEntries, DetachedEntries]:
        self.refuse()

    def _sum_over_parts(self, function: Callable[..., T], *args: object) -> T:
        self.refuse()


class NotGathered(AttributeError, ValueError):
    """A request for entries that are not on this machine."""


class ClusterEntries(DetachedEntries):
    """Entries in parts on the workers of a cluster.

    Parameters
    ----------
    client : distributed.Client
    parts : sequence of Future
        Each gives a `Part`. Empty ones are dropped.
    axes : Axes
    frame : dask.dataframe.DataFrame, optional
        The table that the entries came from. One side of a split has none.
    value : optional
        The name of that table's column of values.
    """

    def __init__(
        self,
        client: Client,
        parts: Sequence[Future],
        axes: Axes,
        frame: dd.DataFrame | None = None,
        value: Hashable = None,
    ) -> None:
        sizes = client.gather([client.submit(len, part, pure=False) for part in parts])
        super().__init__(axes, sum(sizes))
        self.client = client
        self.frame = frame
        self.value = value
        self.parts = [part for part, size in zip(parts, sizes, strict=True) if size]

    def __repr__(self) -> str:
        size = "×".join(map(str, self.shape))
        return f"<{len(self):,} entries of {size} in {len(self.parts)} parts on a Dask cluster>"

    def split(self, fraction: float, seed: int = 0) -> tuple[ClusterEntries, ClusterEntries]:
        """A random `(train, test)` partition, with about `fraction` of the entries in `test`."""
        if not 0 < fraction < 1:
            raise ValueError(f"fraction must lie strictly between 0 and 1; got {fraction!r}.")
        self._check_connection()
        salt = int(np.random.default_rng(seed).integers(2**63))
        training = self._side(fraction, salt, held=False)
        test = self._side(fraction, salt, held=True)
        if not len(training) or not len(test):
            raise ValueError(f"{len(self)} entries are too few to split on a cluster. Load them.")
        return training, test

    def _side(self, fraction: float, salt: int, held: bool) -> ClusterEntries:
        """The held-out side of a split, or the other one, computed where the parts are."""
        parts = [
            self.client.submit(_side_of_part, part, fraction, salt, held, pure=False)
            for part in self.parts
        ]
        return ClusterEntries(self.client, parts, self._axes)

    def _check_connection(self) -> None:
        """Raise a `ValueError` if the client has been closed."""
        if self.client.status in ("closing", "closed"):
            self.refuse()

    def _sum_over_parts(self, function: Callable[..., T], *args: object) -> T:
        """Run ``function(part, *args)`` on the workers, and add the results in a fixed order."""
        import cloudpickle
        import dask

        self._check_connection()
        client = self.client
        call = cloudpickle.dumps((function, args))
        if len(call) > _INLINE_BYTES:
            # Unlike scattered data, a task's result outlives the worker that holds it.
            # Dask's warning about a large graph would advise scattering, so it is turned off.
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": 2**62}):
                call = client.submit(bytes, call, pure=False)
        key = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        # No argument goes by keyword: `map` stores a large one under the keyword as its key, so
        # successive calls would share it, and could run with each other's arguments.
        calls = [call] * len(self.parts)
        callers = [_process_name()] * len(self.parts)
        sums = client.map(_apply, self.parts, calls, callers, key=key, pure=False)
        return gather_sum(client, sums, add)


def add(*terms: Any) -> Any:
    """The sum of numbers, arrays, or nested tuples and lists of them."""
    if isinstance(terms[0], tuple | list):
        return type(terms[0])(add(*items) for items in zip(*terms, strict=True))
    return sum(terms[1:], terms[0])


def gather_sum(client: Client, futures: Sequence[Future], combine: Callable[..., T]) -> T:
    """Combine results by a tree of tasks, so that only the last few travel to the client.

    Parameters
    ----------
    client : distributed.Client
    futures : sequence of Future
    combine : callable
        Takes any number of results and gives one of the same kind, as `add` does.

    Returns
    -------
    object
        The combination of all the results, in their order.
    """
    while len(futures) > _FAN_IN:
        groups = [futures[at : at + _FAN_IN] for at in range(0, len(futures), _FAN_IN)]
        futures = [client.submit(combine, *group, pure=False) for group in groups]
    return combine(*client.gather(futures))


def _process_name() -> str:
    """A name that tells this process from the others of a cluster."""
    return f"{socket.gethostname()} {os.getpid()}"


def _apply(part: Part, call: bytes, caller: str) -> object:
    """On a worker: run the pickled function and arguments in `call` on one part.

    `caller` names the client's process. A worker in another process keeps its kernels to its own
    number of threads, as several workers may share a machine's cores.
    """
    from distributed import get_worker

    if caller != _process_name():
        os.environ.setdefault(THREADS_VARIABLE, str(get_worker().state.nthreads))
    function, args = pickle.loads(call)
    with serial_blas():
        return function(part.obs, *args)


def _side_of_part(part: Part, fraction: float, salt: int, held: bool) -> Part:
    """On a worker: the entries of `part` that are held out, or with `held` false the others.

    An entry is held out if the hash of its index and `salt` falls in the lowest `fraction` of all
    hashes. So the split does not depend on how the entries are divided into parts.
    """
    assert part.obs is not None
    hashes = np.full(len(part), salt, np.uint64)
    for column in part.obs.indices.T:
        hashes += column.view(np.uint64)
        for _ in range(_HASH_ROUNDS):
            hashes ^= hashes >> _HASH_SHIFT
            hashes *= _HASH_MULTIPLIER
    is_held = hashes < np.uint64(fraction * 2**64)
    chosen = is_held if held else ~is_held
    return Part(take(part.obs, chosen) if chosen.any() else None)
