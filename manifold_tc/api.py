"""`complete`: from data with gaps to a fitted model.

It only joins the layers: `io` turns the user's data into observed entries, and `methods` chooses
the options that were left out and fits. Whatever can be refused is refused before the fit starts.
"""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable
from dataclasses import fields, replace
from datetime import timedelta
from typing import Any, TypeVar, overload

import numpy as np

from . import catalogue  # noqa: F401  (importing it gives the methods their names)
from .blocks.fields import FieldPlan, cell_count
from .blocks.frames import FramePlan, TooSparse, lists_entries
from .blocks.result import SampleFitter, run_pilot
from .blocks.sizes import fits_in_memory
from .completion import Completion
from .data.entries import Entries
from .data.memory import require_slices
from .data.messages import warn
from .data.observations import Observations, canonical
from .input_notes import input_notes
from .io.checkpoints import Checkpoint
from .io.sources import is_a, order_of
from .io.where import adapt_within
from .io_base.contents import Options
from .knowledge.angles import with_found_angles
from .knowledge.arguments import Stated, with_stated
from .knowledge.factors import check_takes_features
from .knowledge.fitting import fit_with_knowledge
from .methods.base import Method, OptionError, all_methods, as_method
from .methods.starts import as_start
from .solvers.driver import Control, deadline_after
from .solvers.progress import open_progress
from .solvers.status import Record
from .tensors.convert import Model

Data = TypeVar("Data")


@overload
def complete(
    data: np.ndarray | Entries | list[Any] | tuple[Any, ...],
    method: str | Method = ...,
    *,
    where: Any = ...,
    seed: int = ...,
    init: Model | None = ...,
    tol: float | None = ...,
    max_iterations: int | None = ...,
    max_time: float | None = ...,
    callback: Callable[[Record], Any] | None = ...,
    progress: bool | None = ...,
    checkpoint: str | os.PathLike[str] | None = ...,
    categorical: Any = ...,
    bounds: Any = ...,
    circular: Any = ...,
    features: Any = ...,
    max_gap: int | str | timedelta | None = ...,
    **options: Any,
) -> Completion[np.ndarray]: ...


@overload
def complete(
    data: Data,
    method: str | Method = ...,
    *,
    where: Any = ...,
    seed: int = ...,
    init: Model | None = ...,
    tol: float | None = ...,
    max_iterations: int | None = ...,
    max_time: float | None = ...,
    callback: Callable[[Record], Any] | None = ...,
    progress: bool | None = ...,
    checkpoint: str | os.PathLike[str] | None = ...,
    categorical: Any = ...,
    bounds: Any = ...,
    circular: Any = ...,
    features: Any = ...,
    max_gap: int | str | timedelta | None = ...,
    **options: Any,
) -> Completion[Data]: ...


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
    categorical: Any = None,
    bounds: Any = None,
    circular: Any = None,
    features: Any = None,
    max_gap: int | str | timedelta | None = None,
    **options: Any,
) -> Completion[Any]:
    """Fit a model to the known entries of a tensor.

    Parameters
    ----------
    data
        An array with NaN in its gaps, `Observations`, or another supported type. Complex values
        are fitted by "cp", "tucker", "tt" and "auto", under the squared loss. An xarray object that
        is too large for memory, or a Dask DataFrame that the method cannot fit on a cluster, is
        fitted on samples and filled in blocks, lazily.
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
        Under ``"auto"`` it is returned in place of the blend if it predicts better.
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
    categorical : list, optional
        Columns of codes or text to fill with their own levels. Categorical, Enum and boolean
        columns need no naming.
    bounds : dict or (lower, upper), optional
        The bounds of the gaps, for each variable by name or for all. Each is a number, None, one
        number for each row, or another variable's name. A gap gets its expected value within them.
    circular : dict or float, optional
        The full turn of each variable that is an angle, as in ``{"wind": 360}``. Left out,
        ``"auto"`` looks for compass directions.
    features : dict, optional
        For a mode, by name or number, a row of numbers for each of its slices, such as the places
        of stations. ``"auto"``, ``"cp"`` and ``"tucker"`` fill slices with no entry from them.
    max_gap : int, str or timedelta, optional
        Runs of gaps longer than so many steps, or than a duration such as "6h", stay empty.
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
    if _needs_blocks(data, method):
        whole_data_only = {"init": init, "callback": callback, "checkpoint": checkpoint}
        settings: dict[str, Any] = {"seed": seed, "tol": tol, "max_iterations": max_iterations}
        settings |= {"categorical": categorical, "bounds": bounds, "circular": circular}
        settings |= {"features": features, "max_gap": max_gap}
        fitter = SampleFitter(complete, method, settings, max_time)
        return _complete_in_blocks(data, where, fitter, progress, whole_data_only)
    _check_runs_on_cluster(data, method)
    if order_of(data) == 1 and method._option_values.get("ordered", ()) is None:
        method = method._with_options(ordered=(0,))  # a single series has nothing but its order
    stated = Stated(categorical, bounds, circular, features, max_gap)
    source = with_stated(adapt_within(data, where, stated.category_names), data, stated)
    source, angle_notes = with_found_angles(source, method, init is not None)
    obs = canonical(source.observations)
    method._check_complex(obs)
    method = method._for_data(obs)
    check_takes_features(method, obs)
    require_slices(obs.shape, method._slice_floats, f"Method {method.name!r}")
    given = init._result if isinstance(init, Completion) else init
    start = None if given is None else as_start(given, method, obs.shape, obs._is_complex)
    journal = None if checkpoint is None else Checkpoint(checkpoint, obs, method, seed)

    notes = angle_notes + input_notes(obs, method)
    for note in notes:
        warn(note)
    with open_progress(progress, control.deadline) as bar:
        control = replace(control, progress=bar, journal=journal)
        fit = fit_with_knowledge(method, obs, control, start)
    if journal is not None:
        journal.close()
    for note in fit.notes:
        warn(note)

    obs._cache.clear()  # the result keeps the entries, and should not keep their layouts
    return Completion(replace(fit, notes=notes + fit.notes), source, seed)


def _needs_blocks(data: Any, method: Method) -> bool:
    """Tell whether data are fitted on samples, since neither memory nor a cluster can fit them."""
    if is_a(data, "xarray", "DataArray", "Dataset"):
        return not fits_in_memory(cell_count(data), method)
    return is_a(data, "dask", "DataFrame") and not (method._distributes and lists_entries(data))


def _complete_in_blocks(
    data: Any, where: Any, fitter: SampleFitter, progress: bool | None, refused: dict[str, Any]
) -> Completion[Any]:
    """Plan the blocks, and fit one. The arguments in `refused` must have been left out."""
    is_field = is_a(data, "xarray")
    for name, value in (refused if is_field else {**refused, "where": where}).items():
        if value is not None:
            raise ValueError(f"These data are filled in blocks, to which {name}= does not apply.")
    if is_field:
        return run_pilot(FieldPlan.of(data, where, complete), fitter, progress)
    try:
        plan = FramePlan.of(data, complete, fitter.settings["seed"])
    except TooSparse:
        _check_runs_on_cluster(data, fitter.method)
        raise
    return run_pilot(plan, fitter, progress)


def _chosen_method(method: str | Method, options: dict[str, Any]) -> Method:
    """Build the method, and say where an option belongs if this method lacks it."""
    try:
        return as_method(method, options)
    except OptionError as error:
        advice = _where_option_belongs(error.option)
        if not advice:
            raise
        raise OptionError(f"{error} {advice}", error.option) from None


def _where_option_belongs(name: str) -> str:
    """Name the readers or the methods that take an option, or give "" if none does."""

    def takes_it(kind: type) -> bool:
        return any(option.name == name for option in fields(kind))

    if not takes_it(Options):
        methods = [repr(method) for method, kind in all_methods().items() if takes_it(kind)]
        return f"Name a method that has it: {', '.join(methods)}." if methods else ""
    readers = "mtc.read"
    if name in inspect.signature(Observations.from_frame).parameters:
        readers += " or Observations.from_frame"
    advice = f"Give {name}= to {readers}."
    if name == "mask":
        advice += " The cells to fill are given by where=."
    return advice


def _check_runs_on_cluster(data: Any, method: Method) -> None:
    """Refuse data for a cluster before one is started, if the method cannot run there."""
    remote = isinstance(data, Entries) and not isinstance(data, Observations)
    if (remote or is_a(data, "dask", "DataFrame")) and not method._distributes:
        able = " or ".join(repr(name) for name, kind in all_methods().items() if kind._distributes)
        raise ValueError(
            f"Method {method.name!r} needs the entries on one machine. Use {able}, or load them."
        )
