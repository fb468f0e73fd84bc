"""`complete`: from data with gaps to a fitted model."""

from __future__ import annotations

import inspect
import math
import os
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from . import catalogue  # noqa: F401  (importing it gives the methods their names)
from .completion import Completion
from .data.entries import Entries, slice_counts
from .data.land import find_land
from .data.memory import require_slices
from .data.messages import warn
from .data.observations import Observations, canonical, trusted
from .io.checkpoints import Checkpoint
from .io.contents import Options
from .io.sources import is_a
from .io.where import adapt_within
from .methods.base import METHODS, Method, OptionError, as_method
from .methods.search import resolve
from .methods.starts import as_start
from .solvers.driver import Control, deadline_after
from .solvers.progress import open_progress
from .solvers.status import Record
from .tensors.convert import Model

#: Internal: how a note starts its advice to pass `where`.
LEAVE_EMPTY = "To leave them empty"


def complete(
    data: Any,
    method: str | Method = "auto",
    *,
    where: Any = None,
    seed: int = 0,
    init: Model | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Record], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Completion:
    """Fit a model to the known entries of a tensor.

    Parameters
    ----------
    data
        An array with NaN in its gaps, `Observations`, or another supported type.
    method : str or Method
        A method, or its name. A `rank` or `reg` left out is chosen on held-out entries.
    where : mask or "seen", optional
        Only the gaps where it is true are filled; the others, such as land, stay empty. It
        broadcasts, by name and label for xarray and pandas. "seen" stands for the cells that are
        observed at some time. Observed values are kept and fitted wherever they lie.
    seed : int
        Seeds every random choice. NumPy's global generator is left alone.
    init : result, factored tensor or array, optional
        A model of any form to start from. It is converted to the method's own, or refused.
        Under ``"auto"`` it is a rival, which is returned if it predicts better.
    tol : float, optional
        The relative tolerance. Each method has its own default.
    max_iterations : int, optional
        A limit for each fit.
    max_time : float, optional
        Seconds for the whole call, checked between iterations.
    callback : callable, optional
        Called with each `Record` of the final fit, which has the current point.
        A true result stops it.
    progress : bool, optional
        Whether to show a bar. By default, on long work in a terminal or a notebook.
    checkpoint : path, optional
        A file that keeps the fit as it goes. After a kill, the same call resumes from it.
    **options
        Options of the method, such as `rank` and `reg`.

    Returns
    -------
    Completion
        After a limit or Ctrl-C, the best fit so far, with the reason in `status`.

    Examples
    --------
    >>> table = np.outer(np.arange(1.0, 9), np.arange(1.0, 7))
    >>> table[2, 3] = np.nan
    >>> round(complete(table, "trmm", rank=1, reg=1e-6).fill()[2, 3])
    12
    """
    control = Control(seed, tol, max_iterations, deadline_after(max_time), callback)
    method = _chosen_method(method, options)
    _check_place(data, method)
    source = adapt_within(data, where)
    obs = source.observations
    obs = canonical(obs)
    method = method.for_data(obs)
    require_slices(obs.shape, method.slice_floats, f"Method {method.name!r}")
    given = init.result if isinstance(init, Completion) else init
    start = None if given is None else as_start(given, method, obs.shape)
    journal = None if checkpoint is None else Checkpoint(checkpoint, obs, method, seed)
    notes = _data_notes(obs, method)
    for note in notes:
        warn(note)
    with open_progress(progress, control.deadline) as bar:
        fit = resolve(method, obs, replace(control, progress=bar, journal=journal), start)
    if journal is not None:
        journal.close()
    for note in fit.notes:
        warn(note)
    obs.cache.clear()  # the result keeps the entries, and should not keep their layouts
    return Completion(replace(fit, notes=notes + fit.notes), source, seed)


def _chosen_method(method: str | Method, options: dict[str, Any]) -> Method:
    """`as_method`, with an error that says where an option of reading belongs."""
    try:
        return as_method(method, options)
    except OptionError as error:
        for name in (option.name for option in fields(Options)):
            if f"no option {name!r}" in str(error):
                frames = name in inspect.signature(Observations.from_frame).parameters
                advice = f"Give {name}= to mtc.read{' or Observations.from_frame' * frames}."
                advice += " The cells to fill are given by where=." * (name == "mask")
                raise OptionError(f"{error} {advice}") from None
        raise


def _check_place(data: Any, method: Method) -> None:
    """Refuse data for a cluster before one is started, if the method cannot run there."""
    remote = isinstance(data, Entries) and not isinstance(data, Observations)
    if (remote or is_a(data, "dask", "DataFrame")) and not method.distributes:
        able = " or ".join(repr(name) for name, kind in METHODS.items() if kind.distributes)
        raise ValueError(
            f"Method {method.name!r} needs the entries on one machine. Use {able}, or load them."
        )


def land_notes(obs: Entries) -> list[str]:
    """Internal: a note if cells that are never observed would be filled, and perhaps only those."""
    if not isinstance(obs, Observations):
        return []
    where, unlimited = obs.axes.where, replace(obs.axes, where=None)
    land = find_land(obs if where is None else trusted(obs.indices, obs.values, None, unlimited))
    if land is not None and where is None:
        return [
            f"{np.count_nonzero(land):,} of the {land.size:,} cells are empty at every time, as "
            f"land is in a field of the sea, and count as gaps. {LEAVE_EMPTY}, pass "
            'where="seen" or a mask of the cells to fill.'
        ]
    if land is not None and where is not None and not (where & ~land).any():
        return [
            "The mask of where= is true only at cells that are empty at every time, so no other "
            "gap is filled. If it marks the land, give its opposite."
        ]
    return []


def _data_notes(obs: Entries, method: Method) -> tuple[str, ...]:
    """What the user should know about fitting these entries with this method."""
    notes, where = land_notes(obs), obs.axes.where
    for mode in range(len(obs.shape)):
        others = tuple(other for other in range(len(obs.shape)) if other != mode)
        wanted = True if where is None else where.any(axis=others)
        empty = np.flatnonzero((slice_counts(obs, mode) == 0) & wanted)
        single = math.prod(obs.shape) == obs.shape[mode]  # every gap of one series is a slice
        if (
            len(empty)
            and not (single and method.name == "auto")
            and mode not in (method.option_values.get("graphs") or {})
        ):
            more = f" and {len(empty) - 10:,} more" if len(empty) > 10 else ""
            notes.append(
                f"No observation in {obs.axes.describe(mode, empty[:10].tolist())}{more}. "
                "Predictions in these empty slices rest on no data of their own. "
                f"{LEAVE_EMPTY}, give where= a mask that is false there."
            )
    if method.option_values.get("reg") == 0 and not method.unresolved():
        count = method.parameter_count(obs.shape)
        if count > len(obs):
            notes.append(
                f"The model has {count:,} free parameters and only {len(obs):,} observations, so "
                "the fit is not unique at reg=0. Lower the rank, or raise reg."
            )
    return tuple(notes)
