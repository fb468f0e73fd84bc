"""Fit a model as the flags say, and report how it went.

``--max-time`` covers every fit of one command: the main one, those of a NetCDF file's further
groups, and the extra fits that a named method needs for its held-out error and its intervals.
"""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..api import complete
from ..completion import Completion, load
from ..data.entries import Entries
from ..data.messages import FitWarning
from ..data.observations import Observations, canonical
from ..display.columns import ColumnFill
from ..display.summary import summarize
from ..io.reading import Document
from ..methods.base import Method, as_method
from ..methods.report import Report
from ..methods.validation import SearchStopped, Validator, metric_name
from ..solvers.driver import Control
from ..solvers.status import Status
from .console import Console
from .parser import DEFAULT_LEVEL as DEFAULT_LEVEL

FIT_SHARE = 0.6  # of --max-time, where intervals need a second fit, on fewer entries
_FEWEST_TO_HOLD_OUT = 10  # entries; with fewer, no held-out error is measured


@dataclass(frozen=True)
class FurtherFit:
    """The fit of a further group of NetCDF variables (see groups.py), and the seconds it took."""

    names: tuple[str, ...]
    document: Document
    fit: Completion
    seconds: float


@dataclass(frozen=True)
class Fitted:
    """What the fitting gave, and the time that is left.

    Attributes
    ----------
    fit : Completion
        The main fit.
    seconds : float
        The time that all fits have taken.
    spare : float
        The seconds that ``--max-time`` leaves. Without the flag, infinity.
    for_further : float
        How many of them the further groups may use. The rest is kept for intervals.
    interrupted : bool
        Whether Ctrl-C stopped a fit.
    further : tuple of FurtherFit
    failures : tuple of str
        The error of each further group that ``--variable`` names and that could not be fitted.
    """

    fit: Completion
    seconds: float
    spare: float
    for_further: float
    interrupted: bool
    further: tuple[FurtherFit, ...] = ()
    failures: tuple[str, ...] = ()


def chosen_method(arguments: argparse.Namespace, **defaults: object) -> Method:
    """The method that the flags name, with those of `defaults` that it takes and they leave."""
    options = {"rank": arguments.rank, "reg": arguments.reg, "loss": arguments.loss}
    options = {name: value for name, value in options.items() if value is not None}
    if arguments.method == "auto" and {"rank", "reg"} & set(options):
        raise ValueError("--rank and --reg need a named method, such as --method cp.")
    if arguments.nonnegative:
        if arguments.method != "cp":
            raise ValueError("--nonnegative needs --method cp.")
        options["nonnegative"] = True
    bare = as_method(arguments.method, {})
    defaults = {name: value for name, value in defaults.items() if name in bare._option_values}
    return as_method(arguments.method, {**defaults, **dict(arguments.option or ()), **options})


def fit_model(
    data: Entries,
    method: Method,
    arguments: argparse.Namespace,
    console: Console,
    refit: bool,
    share: float = 1.0,
) -> Fitted:
    """Fit the data, or load their fit if ``--load-model`` gives it.

    With `refit`, part of the time is kept for the fit that intervals need. Of the rest, this fit
    may use the given `share`.
    """
    began, limit = time.monotonic(), arguments.max_time or math.inf
    needs_second_fit = refit and method.name != "auto"  # which calibrates as it fits
    for_fits = limit * FIT_SHARE if needs_second_fit else limit
    if arguments.model:
        fit = _saved_fit(arguments.model, data)
        console.release()
    else:
        if isinstance(data, Observations):
            method._for_data(canonical(data))  # so that a refusal comes before any remark
        console.say(f"fitting with the method {method.name}")
        console.release()
        fit = complete(
            data,
            method,
            max_time=share * for_fits if arguments.max_time else None,
            progress=console.progress,
            checkpoint=arguments.checkpoint,
            **fit_limits(arguments),
        )
    spent = time.monotonic() - began
    interrupted = not arguments.model and fit.status is Status.INTERRUPTED
    return Fitted(fit, spent, limit - spent, for_fits - spent, interrupted)


def time_share(sizes: Sequence[int]) -> float:
    """The share of the time that goes to the first of several fits, with so many entries each.

    Half of the time is split by size, and half evenly, since even a small fit has fixed costs.
    """
    return (sizes[0] / sum(sizes) + 1 / len(sizes)) / 2


def needs_bounds(arguments: argparse.Namespace) -> bool:
    """Whether some output needs held-out errors: for intervals, or for draws."""
    return bool(arguments.interval or arguments.plot or arguments.draws)


def fit_limits(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags that every fit of the command obeys, beside the time."""
    return {name: getattr(arguments, name) for name in ("seed", "tol", "max_iterations")}


def _saved_fit(path: str, data: Entries) -> Completion:
    """Load the model in a file, which must be a fit of these very entries."""
    fit = load(path)
    own, given = fit._fitted_entries(), canonical(data)
    if not (
        isinstance(own, Observations)
        and isinstance(given, Observations)
        and own.shape == given.shape
        and np.array_equal(own.indices, given.indices)
        and np.array_equal(own.values, given.values)
    ):
        raise ValueError(
            f"{path} is a fit of other data. Give the input and the reading flags that it was "
            "fitted with, or use fill or predict."
        )
    fit._source = replace(fit._source, observations=data)  # --where may differ from the fit's
    return fit


def record(fit: Completion, seconds: float) -> dict[str, object]:
    """What --json says of a fit."""
    report = fit._result.report
    return {
        "shape": fit.tensor.shape,
        "observed": len(fit._source.observations),
        "method": fit.method.name,
        "rank": fit.rank,
        "reg": fit.reg,
        "metric": None if report is None else report.metric,
        "held_out_error": None if report is None else report.error,
        "status": fit.status.name.lower(),
        "converged": fit.converged,
        "seconds": round(seconds, 3),
    }


def describe(fit: Completion, console: Console, fills: Sequence[ColumnFill] = ()) -> None:
    """Say what became of a table's columns, by their `fills`, and how the fit went."""
    summary = summarize(fit._result, fit._fitted_entries(), fit._seed, fills, advise=False)
    for rows in (summary.columns, summary.facts, summary.members):
        console.say_table(rows)
    for warning in summary.warnings:
        console.warn(warning)
    if not fit.converged:
        console.warn(FitWarning(fit.status.message, code="not-converged"))


def held_out(fit: Completion, control: Control) -> Report | None:
    """Measure the held-out error by one more fit, for a method that had no option to choose.

    There is none if time has run out, or if the entries are too few to spare some.
    """
    obs = fit._fitted_entries()
    stopped = fit.status in (Status.INTERRUPTED, Status.MAX_TIME)
    out_of_time = stopped or control.remaining <= 0
    if out_of_time or len(obs) < _FEWEST_TO_HOLD_OUT or fit.method.name == "auto":
        return None
    try:
        splits = fit.method._holdout_splits(obs, control.seed)
        error = Validator(obs, control.preliminary(), splits).trial(fit.method).error
    except SearchStopped as stop:
        if stop.status is Status.INTERRUPTED:
            raise KeyboardInterrupt from None
        return None
    return Report(metric_name(fit.method.loss_function), error, ())
