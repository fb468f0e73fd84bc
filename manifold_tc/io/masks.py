"""The steps that every kind of mask shares: its values, its shape and its labels.

A mask here is the argument `where`: true in the cells whose gaps are to be filled. It ends as an
array of booleans that has an axis for each mode of the data, of the mode's size or of size 1.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data.axes import Axes
from ..data.labels import show
from ..data.land import time_modes
from ..data.lookup import ABSENT, find_labels
from ..data.masked import as_array
from ..data.memory import require_dense
from .sources import is_a


def booleans(mask: Any) -> np.ndarray:
    """Read a user's mask as booleans.

    Parameters
    ----------
    mask : array-like
        Booleans, 1 and 0, or 1 and missing values, in any dense or sparse container.

    Returns
    -------
    ndarray of bool
        Of the same shape.
    """
    given_type, mask = type(mask), _dense(mask)
    values = np.asarray(mask)
    if values.dtype == bool and not np.ma.is_masked(mask):
        return values
    try:
        if values.dtype.kind not in "biufO":
            raise TypeError
        values = np.where(np.ma.getmask(mask), np.nan, values.astype(np.float64))
    except (TypeError, ValueError):
        kind = f"values of type {values.dtype}" if values.ndim else f"a {given_type.__name__}"
        raise TypeError(f"where= takes a mask of booleans; got {kind}.") from None
    missing = np.isnan(values)
    other = values[(values != 0) & (values != 1) & ~missing]
    if other.size:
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


def _dense(mask: Any) -> np.ndarray:
    """A mask in any container as an array, in which what is missing is NaN or masked."""
    if is_a(mask, "scipy.sparse") or is_a(mask, "sparse", "SparseArray"):
        require_dense(mask.shape, mask.dtype.itemsize / 8, "A mask", "Give one that broadcasts.")
        mask = mask.todense()
    elif is_a(mask, "pyttb", "tensor", "sptensor"):
        mask = mask.full().data
    elif is_a(mask, "pandas", "Series", "DataFrame") and mask.isna().any(axis=None):
        mask = mask.astype(object).where(mask.notna(), np.nan)
    return as_array(mask)


def broadcasting(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Give a mask without names an axis for each mode, by NumPy's rule: the last axes match.

    Parameters
    ----------
    mask : ndarray of bool
    shape : tuple of int
        The data's.

    Returns
    -------
    ndarray of bool
        A view with leading axes of size 1.
    """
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
    """A mask of `shape` that is false everywhere, if it fits in memory."""
    # The unit is a float64, and the mask and one copy take a byte each.
    require_dense(shape, 2 / 8, "A mask", "Give one that depends on fewer modes.")
    return np.zeros(shape, bool)


def aligned(mask: np.ndarray, own: Axes, axes: Axes) -> np.ndarray:
    """Put a mask that has names and labels in the order of the data's modes and labels.

    Parameters
    ----------
    mask : ndarray of bool
    own : Axes
        The mask's names and labels.
    axes : Axes
        The data's.

    Returns
    -------
    ndarray of bool
        With an axis for each mode of the data, of size 1 where the mask lacks that mode.
    """
    names = axes.column_names
    modes = {}  # the mask's axis for each mode that it has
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
    """Where each position of the data's `mode` is along a mask's axis of `labels` and `size`."""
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
