"""Filling new data that Dask holds, block by block and only when they are computed.

A *block* is a run of slices along the growing mode. It is filled together with a *margin* of its
neighbours on each side, which is then cut off, so its edges get the same context as its middle.
This file has what frames and xarray objects share.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol

from ..data.messages import muted
from .model import NewDataModel

#: A window of about this many cells is filled at a time, which takes a few hundred megabytes.
WINDOW_CELLS = 1_000_000
#: A block is at least this many margins long, so that at most half of the work is done twice.
MARGINS_PER_BLOCK = 4
#: The margin is cut to suit the window's size, but not below this many slices.
_LEAST_MARGIN = 4
#: Warnings that would come with every block, and that say nothing about the data as a whole.
_BLOCK_CODES = (
    "absent-rows",
    "dropped-packing",
    "fractional-fills",
    "listed-gaps-only",
    "type-changed",
)


class FillsBlocks(Protocol):
    """What is needed of a `Completion`."""

    @property
    def _for_new_data(self) -> NewDataModel: ...

    def _fill_block(self, data: Any, start: int | None, is_first: bool) -> Any: ...


def quiet_blocks() -> AbstractContextManager[None]:
    """Return a context in which the warnings that each block would repeat are passed over."""
    return muted(*_BLOCK_CODES)


def block_margin(model: NewDataModel, mode: int, slice_cells: int) -> int:
    """Return the margin of a block, in slices.

    Parameters
    ----------
    model : NewDataModel
    mode : int
        The mode that grows.
    slice_cells : int
        The number of cells in a slice.

    Returns
    -------
    int
        What the predictor asks for, unless a window would then be too large.
    """
    affordable = WINDOW_CELLS // (slice_cells * (MARGINS_PER_BLOCK + 2))
    return min(model.predictor(mode).margin, max(affordable, _LEAST_MARGIN))


def block_length(margin: int, slice_size: int) -> int:
    """Return the most slices in a block, for slices of `slice_size` cells and this margin."""
    return max(WINDOW_CELLS // slice_size - 2 * margin, MARGINS_PER_BLOCK * margin, 1)


def blocks_of(
    start: int, stop: int, size: int, length: int, margin: int
) -> Iterator[tuple[slice, slice]]:
    """Cut the positions from `start` up to `stop`, out of `size`, into blocks of a `length`.

    Yields
    ------
    window : slice
        A block with its margins.
    core : slice
        The block itself, counted from the start of that window.
    """
    for first in range(start, stop, length):
        end = min(first + length, stop)
        before = min(margin, first)
        yield slice(first - before, min(end + margin, size)), slice(before, before + end - first)


def shifted(origin: int | None, offset: int) -> int | None:
    """Return the position of a later block on the fitted time axis, unless labels decide it."""
    return None if origin is None else origin + offset
