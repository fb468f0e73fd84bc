"""Modes as users give them: by number, negative from the end, or by name."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from .axes import Axes

Mode = int | str


def mode_number(mode: object, order: int, names: Sequence[str | None] = ()) -> int:
    """The number, from 0, of one of a tensor's `order` modes."""
    if isinstance(mode, str) and mode in names:
        return names.index(mode)
    if isinstance(mode, int | np.integer) and not isinstance(mode, bool) and -order <= mode < order:
        return int(mode) % order
    known = ", ".join(repr(name) for name in names if name is not None)
    named = f", or one of {known}" if known else ""
    raise ValueError(f"There is no mode {mode!r}. Give an integer from 0 to {order - 1}{named}.")


def mode_numbers(modes: Iterable[Mode], axes: Axes) -> tuple[int, ...]:
    """The distinct numbers of some modes, in rising order."""
    return tuple(sorted({mode_number(mode, len(axes.shape), axes.names) for mode in modes}))


def chosen_modes(modes: Mode | Iterable[Mode] | None, axes: Axes) -> tuple[int, ...]:
    """`mode_numbers` for an argument that takes one mode, several, or None for all."""
    if modes is None:
        return tuple(range(len(axes.shape)))
    if isinstance(modes, str | int) or not np.iterable(modes):
        return (mode_number(modes, len(axes.shape), axes.names),)
    if numbers := mode_numbers(modes, axes):
        return numbers
    raise ValueError(f"Give at least one mode; got {modes!r}.")
