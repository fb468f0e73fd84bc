"""The steps that every kind of mask shares: its values, its shape and its labels."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data.axes import Axes
from ..data.labels import show
from ..data.land import time_modes
from ..data.lookup import ABSENT, find_labels
from ..data.memory import require_dense
from .sources import is_a


def booleans(mask: Any) -> np.ndarray:
    """An array of booleans from one of booleans, of 1 and 0, or of 1 and missing values."""
    if is_a(mask, "scipy.sparse") or is_a(mask, "sparse", "SparseArray"):
        require_dense(mask.shape, mask.dtype.itemsize / 8, "A mask", "Give one that broadcasts.")
        mask = mask.todense()
    elif is_a(mask, "pyttb", "tensor", "sptensor"):
        mask = mask.full().data
    elif is_a(mask, "pandas", "Series", "DataFrame") and mask.isna().any(axis=None):
        mask = mask.astype(object).where(mask.notna(), np.nan)
    values = np.asarray(mask)
    if values.dtype == bool and not np.ma.is_masked(mask):
        return values
    try:
        if values.dtype.kind not in "biufO":
            raise TypeError
        values = np.where(np.ma.getmask(mask), np.nan, values.astype(np.float64))
    except (TypeError, ValueError):
        kind = f"values of type {values.dtype}" if values.ndim else f"a {type(mask).__name__}"
        raise TypeError(f"where= takes a mask of booleans; got {kind}.") from None
    missing = np.isnan(values)
    if (other := values[(values != 0) & (values != 1) & ~missing]).size:
        raise ValueError(
            f"The mask of where= must hold True (or 1) and False (or 0), and holds {other[0]:g}. "
            "Pass a comparison, such as mask == 1."
        )
    if missing.any() and (values == 0).any():
        raise ValueError(
            "The mask of where= has missing values beside true and false ones. Set them to True "
            "where gaps are to be filled, or else to False."
        )
    return values == 1


def broadcasting(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`mask` with an axis for each of `shape`, by NumPy's rule."""
    padded = (1,) * (len(shape) - mask.ndim) + mask.shape
    if len(padded) == len(shape) and all(a in (1, b) for a, b in zip(padded, shape, strict=True)):
        return mask.reshape(padded)
    remedy = "Its last axes must match the data's, or have size 1"
    if mask.shape == shape[: mask.ndim]:
        remedy = f"For the first axes, pass mask[...{', None' * (len(shape) - mask.ndim)}]"
    raise ValueError(
        f"The mask of where= has the shape {mask.shape}, which does not broadcast to the data's, "
        f"{shape}. {remedy}."
    )


def compact(mask: np.ndarray) -> np.ndarray:
    """A copy of `mask` that has size 1 along the modes where it does not vary."""
    for mode in range(mask.ndim):
        first = mask[(slice(None),) * mode + (slice(1),)]
        if mask.strides[mode] == 0 or (mask == first).all():
            mask = first
    return mask.copy()


def empty_mask(shape: tuple[int, ...]) -> np.ndarray:
    """A mask that is false everywhere, if it fits in memory."""
    require_dense(shape, 1 / 4, "A mask", "Give one that depends on fewer modes.")
    return np.zeros(shape, bool)


def aligned(mask: np.ndarray, own: Axes, axes: Axes) -> np.ndarray:
    """A `mask` whose names and labels are `own`, in the order of the data's modes and labels."""
    names, modes = axes.column_names, {}
    for axis, name in enumerate(own.column_names):
        if name in names:
            modes[names.index(name)] = axis
        elif mask.shape[axis] > 1:
            raise ValueError(
                f"The mask of where= varies along {name!r}, and the data's modes are "
                f"{', '.join(names)}. Rename it, or select one position along it."
            )
    for mode, axis in modes.items():
        mask = mask.take(_positions(own.along(axis), mask.shape[axis], axes, mode), axis)
    order = [modes[mode] for mode in sorted(modes)]
    shape = [mask.shape[modes[mode]] if mode in modes else 1 for mode in range(len(names))]
    return np.moveaxis(mask, order, range(len(order))).reshape(shape)


def _positions(labels: np.ndarray | None, size: int, axes: Axes, mode: int) -> np.ndarray:
    """Where each position of the data's `mode` is along an axis of the mask."""
    wanted = axes.along(mode)
    if size == 1 and (labels is None or wanted is None or mode in time_modes(axes)):
        return np.zeros(1, int)  # files store a fixed mask under one time
    if labels is None or wanted is None:
        if size != axes.shape[mode]:
            raise ValueError(
                f"Along {axes.title(mode)}, the mask of where= has size {size:,} and the data "
                f"have {axes.shape[mode]:,}. Give both labels, or the same size."
            )
        return np.arange(size)
    if labels.dtype.kind == wanted.dtype.kind == "f":  # one file may hold them as float32
        coarser = min(labels.dtype, wanted.dtype, key=lambda dtype: dtype.itemsize)
        labels, wanted = labels.astype(coarser), wanted.astype(coarser)
    if labels.dtype.kind == wanted.dtype.kind and np.array_equal(labels, wanted):
        return np.arange(size)
    found = find_labels(labels, wanted, axes.date_order)
    if (found < 0).any():
        row = int(np.argmax(found < 0))
        problem = "lacks" if found[row] == ABSENT else "repeats"
        raise ValueError(
            f"The mask of where= {problem} the label {show(wanted[row])} of {axes.title(mode)}. "
            "It needs each of the data's labels once."
        )
    return found
