"""Reading modes as users give them: by number, negative from the end, or by name.

The rest of the package works with numbers from 0, which these functions check and return.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .axes import Axes
from .indices import is_integer

Mode = int | str


def mode_number(mode: Any, order: int, names: Sequence[str | None] = ()) -> int:
    """Read one mode, or raise a `ValueError` that lists those there are.

    Parameters
    ----------
    mode : int or str
    order : int
        The number of modes.
    names : sequence of str or None
        The name of each mode, if they have any.

    Returns
    -------
    int
        From 0.
    """
    if isinstance(mode, str) and mode in names:
        return names.index(mode)
    if is_integer(mode) and -order <= mode < order:
        return int(mode) % order
    known = ", ".join(repr(name) for name in names if name is not None)
    named = f", or one of {known}" if known else ""
    raise ValueError(f"There is no mode {mode!r}. Give an integer from 0 to {order - 1}{named}.")


def mode_numbers(modes: Iterable[Mode], axes: Axes) -> tuple[int, ...]:
    """Read several modes.

    Parameters
    ----------
    modes : iterable of int or str
    axes : Axes

    Returns
    -------
    tuple of int
        Distinct numbers from 0, in rising order.
    """
    return tuple(sorted({mode_number(mode, len(axes.shape), axes.names) for mode in modes}))


def chosen_modes(modes: Mode | Iterable[Mode] | None, axes: Axes) -> tuple[int, ...]:
    """Read an argument that takes one mode, several, or None for all.

    Parameters
    ----------
    modes : int, str, iterable of these, or None
    axes : Axes

    Returns
    -------
    tuple of int
        At least one. Distinct numbers from 0, in rising order.
    """
    if modes is None:
        return tuple(range(len(axes.shape)))
    if isinstance(modes, str | int) or not np.iterable(modes):
        return (mode_number(modes, len(axes.shape), axes.names),)
    numbers = mode_numbers(modes, axes)
    if numbers:
        return numbers
    raise ValueError(f"Give at least one mode; got {modes!r}.")
