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
_INLINE_BYTES = 2**17  # larger arguments go to the cluster once, not once for each part


class Part:
    """The entries that one task works on, or None."""

    def __init__(self, obs: Observations | None) -> None:
        self.obs = obs

    def __len__(self) -> int:
        return 0 if self.obs is None else len(self.obs)

    def __sizeof__(self) -> int:
        """What Dask weighs before it moves or spills a part."""
        return 0 if self.obs is None else self.obs.indices.nbytes + self.obs.values.nbytes


class DetachedEntries(Entries):
    """What a saved result knows of entries that were on a cluster."""

    def __init__(self, axes: Axes, count: int) -> None:
        self.shape, self.axes, self._count, self.cache = axes.shape, axes, count, {}

    def __len__(self) -> int:
        return self._count

    def __reduce__(self) -> tuple[object, ...]:
        return DetachedEntries, (self.axes, self._count)

    def __getattr__(self, name: str) -> object:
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

    def sum_over_parts(self, function: Callable[..., T], *args: object) -> T:
        self.refuse()


class NotGathered(AttributeError, ValueError):
    """A request for entries that are not on this machine."""


class ClusterEntries(DetachedEntries):
    """The entries in `parts`, futures of `Part`.

    Unless they are one side of a split, `frame` is their table and `value` its column of values.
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
        self.client, self.frame, self.value = client, frame, value
        self.parts = [part for part, size in zip(parts, sizes, strict=True) if size]

    def __repr__(self) -> str:
        size = "×".join(map(str, self.shape))
        return f"<{len(self):,} entries of {size} in {len(self.parts)} parts on a Dask cluster>"

    def split(self, fraction: float, seed: int = 0) -> tuple[ClusterEntries, ClusterEntries]:
        """A random `(train, test)` partition, with about `fraction` of the entries in `test`."""
        if not 0 < fraction < 1:
            raise ValueError(f"fraction must lie strictly between 0 and 1; got {fraction!r}.")
        self._check_connection()
        submit, salt = self.client.submit, int(np.random.default_rng(seed).integers(2**63))
        train, test = (
            ClusterEntries(
                self.client,
                [submit(_share, part, fraction, salt, held, pure=False) for part in self.parts],
                self.axes,
            )
            for held in (False, True)
        )
        if not len(train) or not len(test):
            raise ValueError(f"{len(self)} entries are too few to split on a cluster. Load them.")
        return train, test

    def _check_connection(self) -> None:
        if self.client.status in ("closing", "closed"):
            self.refuse()

    def sum_over_parts(self, function: Callable[..., T], *args: object) -> T:
        import cloudpickle
        import dask

        self._check_connection()
        client, call = self.client, cloudpickle.dumps((function, args))
        if len(call) > _INLINE_BYTES:
            # Unlike scattered data, a task's result outlives the worker that holds it.
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": 2**62}):
                call = client.submit(bytes, call, pure=False)
        key = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
        sums = client.map(_apply, self.parts, call=call, caller=_process(), key=key, pure=False)
        return gather_sum(client, sums, add)


def add(*terms: Any) -> Any:
    """The sum of numbers, arrays, or nested tuples and lists of them."""
    if isinstance(terms[0], tuple | list):
        return type(terms[0])(add(*items) for items in zip(*terms, strict=True))
    return sum(terms[1:], terms[0])


def gather_sum(client: Client, futures: Sequence[Future], combine: Callable[..., T]) -> T:
    """`combine(*results)`, by a tree on the workers of which only the top reaches the client."""
    while len(futures) > _FAN_IN:
        groups = [futures[at : at + _FAN_IN] for at in range(0, len(futures), _FAN_IN)]
        futures = [client.submit(combine, *group, pure=False) for group in groups]
    return combine(*client.gather(futures))


def _process() -> str:
    return f"{socket.gethostname()} {os.getpid()}"


def _apply(part: Part, call: bytes, caller: str) -> object:
    """On a worker: run the pickled function and arguments in `call` on one part."""
    from distributed import get_worker

    if caller != _process():  # several workers may share a machine's cores
        os.environ.setdefault(THREADS_VARIABLE, str(get_worker().state.nthreads))
    function, args = pickle.loads(call)
    with serial_blas():
        return function(part.obs, *args)


def _share(part: Part, fraction: float, salt: int, held: bool) -> Part:
    """One side of a split. An entry's side follows from its index, wherever it lies."""
    assert part.obs is not None
    state = np.full(len(part), salt, np.uint64)
    for column in part.obs.indices.T:
        state += column.view(np.uint64)
        for _ in range(2):
            state ^= state >> np.uint64(31)
            state *= np.uint64(0xBF58476D1CE4E5B9)
    chosen = (state < np.uint64(fraction * 2**64)) == held
    return Part(take(part.obs, chosen) if chosen.any() else None)
