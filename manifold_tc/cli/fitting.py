"""Fit a model as the flags say, and report how it went."""

from __future__ import annotations

import argparse
import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..api import complete
from ..completion import Completion, load
from ..data.entries import Entries
from ..data.observations import Observations, canonical
from ..display.summary import summarize
from ..display.tables import text_lines
from ..methods.base import Method, as_method
from ..methods.report import Report
from ..methods.validation import SearchStopped, Validator, metric_name
from ..solvers.driver import Control
from ..solvers.status import Status
from .console import Console
from .parser import DEFAULT_LEVEL as DEFAULT_LEVEL

FIT_SHARE = 0.6  # of --max-time, where intervals need a second fit, on fewer entries


@dataclass(frozen=True)
class Fitted:
    """A fit, the seconds that it took, and those that --max-time leaves for further fits."""

    fit: Completion
    seconds: float
    spare: float


def chosen_method(arguments: argparse.Namespace, **defaults: object) -> Method:
    """The method that the flags name, with those of `defaults` that it takes and they leave."""
    options = {"rank": arguments.rank, "reg": arguments.reg, "loss": arguments.loss}
    options = {name: value for name, value in options.items() if value is not None}
    if arguments.method == "auto" and {"rank", "reg"} & set(options):
        raise ValueError("--rank and --reg need a named method, such as --method cp.")
    bare = as_method(arguments.method, {})
    defaults = {name: value for name, value in defaults.items() if name in bare.option_values}
    return as_method(arguments.method, {**defaults, **dict(arguments.option or ()), **options})


def fit_model(
    data: Entries, method: Method, arguments: argparse.Namespace, console: Console, refit: bool
) -> Fitted:
    """Fit the data. With `refit`, part of the time is kept for the fit that intervals need."""
    began, seconds = time.monotonic(), arguments.max_time
    if arguments.model:
        fit = _saved_fit(arguments.model, data)
        console.release()
    else:
        if seconds and refit and method.name != "auto":  # which calibrates as it fits
            seconds *= FIT_SHARE
        if isinstance(data, Observations):
            method.for_data(canonical(data))
        console.say(f"fitting with the method {method.name}")
        console.release()
        limits = fit_limits(arguments)
        fit = complete(
            data,
            method,
            max_time=seconds,
            progress=console.progress,
            checkpoint=arguments.checkpoint,
            **limits,
        )
    spent = time.monotonic() - began
    return Fitted(fit, spent, (arguments.max_time or math.inf) - spent)


def needs_bounds(arguments: argparse.Namespace) -> bool:
    """Whether some output shows intervals."""
    return bool(arguments.interval or arguments.plot)


def fit_limits(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags that every fit of the command obeys, beside the time."""
    return {name: getattr(arguments, name) for name in ("seed", "tol", "max_iterations")}


def _saved_fit(path: str, data: Entries) -> Completion:
    """The model in a file, which must be a fit of these very entries."""
    fit = load(path)
    own, given = fit.fitted_entries(), canonical(data)
    if not (
        isinstance(own, Observations)
        and isinstance(given, Observations)
        and own.shape == given.shape
        and np.array_equal(own.indices, given.indices)
        and np.array_equal(own.values, given.values)
    ):
        raise ValueError(
            f"{path} is a fit of other data. Give the input and the reading flags that it was "
            "fitted with, or use predict."
        )
    fit.source = replace(fit.source, observations=data)  # --where may differ from the fit's
    return fit


def record(fit: Completion, seconds: float) -> dict[str, object]:
    """What --json says of a fit."""
    report = fit.result.report
    return {
        "shape": fit.tensor.shape,
        "observed": len(fit.source.observations),
        "method": fit.method.name,
        "rank": fit.rank,
        "reg": fit.reg,
        "metric": report and report.metric,
        "held_out_error": report and report.error,
        "status": fit.status.name.lower(),
        "converged": fit.converged,
        "seconds": round(seconds, 3),
    }


def describe(fit: Completion, console: Console) -> None:
    """Say how the fit went."""
    summary = summarize(fit.result, fit.fitted_entries(), fit.seed, advise=False)
    for line in text_lines(summary.facts, "  ") + text_lines(summary.members, "  "):
        console.say(line)
    for warning in summary.warnings:
        console.warn(warning)
    if not fit.converged:
        console.warn(fit.status.message)


def held_out(fit: Completion, control: Control) -> Report | None:
    """Where no option had to be chosen, the held-out error takes one more fit."""
    obs = fit.fitted_entries()
    stopped = fit.status in (Status.INTERRUPTED, Status.MAX_TIME)
    if stopped or control.remaining <= 0 or len(obs) < 10 or fit.method.name == "auto":
        return None
    try:
        splits = fit.method.holdout_splits(obs, control.seed)
        error = Validator(obs, control.preliminary(), splits).trial(fit.method).error
    except SearchStopped as stop:
        if stop.status is Status.INTERRUPTED:
            raise KeyboardInterrupt from None
        return None
    return Report(metric_name(fit.method.loss_function), error, ())
