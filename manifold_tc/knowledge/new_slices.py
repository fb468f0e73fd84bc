"""Fill new slices under what was known of the fitted ones.

A fit's predictor takes encoded entries, as its method did. So a window of new data is encoded,
predicted and decoded. Bounds that were the same for every fitted slice hold for the new ones too,
beside any that these bring, and so does `max_gap`. A variable that held the bounds of another
still does.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from ..data.axes import Axes
from ..data.entries import Entries
from ..data.messages import DataWarning, warn
from ..data.observations import Observations, known_cells, with_knowledge, within
from ..data.window import Window
from ..methods.base import Fit, Predictor
from .decoded import decode_fit, decoded_of
from .encoding import Encoding
from .limits import Limits, limits_of
from .long_gaps import in_long_runs, run_mode


def has_bounds(*axes: Axes) -> bool:
    """Whether any of these axes carry bounds."""
    return any(one.knowledge.lower is not None or one.knowledge.upper is not None for one in axes)


def may_grow(fit: Fit, mode: int) -> bool:
    """Whether new slices along `mode` can be encoded. New variables cannot."""
    decoded = decoded_of(fit)
    if decoded is None or decoded.encoding.is_plain or decoded.encoding.adds_mode:
        return True
    return mode < len(decoded.shape) - 1


def apply_with_knowledge(fit: Fit, fitted: Entries, predictor: Predictor, window: Window) -> Fit:
    """Predict every cell of a window, as the user's own tensor.

    Parameters
    ----------
    fit : Fit
    fitted : Entries
        Its canonical entries.
    predictor : Predictor
        Of the encoded entries. With bounds, it must be able to give intervals.
    window : Window
        With the categories and the bounds of its own rows.

    Returns
    -------
    Fit
        In the window's shape.
    """
    decoded = decoded_of(fit)
    limits = _window_limits(None if decoded is None else decoded.limits, fitted, window)
    if decoded is None and limits is None:
        return predictor.apply(window)
    width = window.shape[-1]
    encoding = Encoding(False, width, width) if decoded is None else decoded.encoding
    inner = predictor.apply(replace(window, entries=encoding.encode(window.entries)))
    return decode_fit(inner, encoding, limits)


def _window_limits(limits: Limits | None, fitted: Entries, window: Window) -> Limits | None:
    """The fitted limits that last, tightened by the window's own, such as those of "<0.5"."""
    own = window.entries._axes.knowledge
    if limits is None:
        return limits_of(fitted, own) if isinstance(fitted, Observations) else None
    lasting = limits.for_new_slices(window.mode)
    stated = fitted._axes.knowledge
    if stated.has_bound_arrays and _loses_bounds(limits, lasting):
        fact = "The bounds that differ from row to row do not apply to new data."
        remedy = "Put them in a column of the table, and give its name in bounds=."
        warn(DataWarning(fact, remedy, code="bounds-not-carried"))
    lower, upper = _with_held_bounds(lasting, stated.bound_columns, window)
    lower = lower if own.lower is None else np.maximum(lower, own.lower)
    upper = upper if own.upper is None else np.minimum(upper, own.upper)
    return replace(lasting, lower=lower, upper=upper)


def _loses_bounds(fitted: Limits, lasting: Limits) -> bool:
    """Whether some fitted cell has a bound that does not last."""
    return bool((fitted.lower != lasting.lower).any() or (fitted.upper != lasting.upper).any())


def _with_held_bounds(
    lasting: Limits, bound_columns: tuple[tuple[int, int, int], ...], window: Window
) -> list[np.ndarray]:
    """The lower and upper bounds, with those that the window's own variables hold."""
    ends = [lasting.lower, lasting.upper]
    if not bound_columns or window.mode == len(window.shape) - 1:
        return ends
    values = window.entries.to_dense()
    ends = [np.broadcast_to(end, window.shape).copy() for end in ends]
    for bounded, side, holder in bound_columns:
        held = values[..., holder]
        np.copyto(ends[side][..., bounded], held, where=~np.isnan(held))
    return ends


def with_short_gaps(
    new: Observations, fitted: Entries, window: Window, pick: Callable[[np.ndarray], np.ndarray]
) -> Observations:
    """Limit the gaps of new entries to the runs that the fit's `max_gap` allows.

    Parameters
    ----------
    new : Observations
    fitted : Entries
    window : Window
        The new entries on the fitted grid, so that absent times count in a run.
    pick : callable
        From an array in the window's shape to one in that of `new`.

    Returns
    -------
    Observations
    """
    mode = run_mode(cast(Observations, fitted))
    wanted = pick(~in_long_runs(known_cells(window.entries), window.entries, mode))
    knowledge = replace(new._axes.knowledge, max_gap=fitted._axes.knowledge.max_gap)
    where = new._axes.where
    return within(with_knowledge(new, knowledge), wanted if where is None else wanted & where)
