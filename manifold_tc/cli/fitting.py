"""Fit a model as the flags say, and report how it went."""

from __future__ import annotations

import argparse
import time
from dataclasses import replace

from ..api import complete
from ..completion import Completion
from ..data.entries import Entries
from ..data.observations import Observations, canonical
from ..methods.base import Method, as_method
from ..methods.report import Report
from ..methods.validation import SearchStopped, Validator, metric_name
from ..solvers.driver import Control, deadline_after
from ..solvers.status import Status
from ..summary import summarize
from ..tables import text_lines
from .console import Console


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
    data: Entries, method: Method, arguments: argparse.Namespace, console: Console
) -> tuple[Completion, dict[str, object]]:
    """The fit, and what --json says of it."""
    began = time.perf_counter()
    deadline = deadline_after(arguments.max_time)
    if isinstance(data, Observations):
        method.for_data(canonical(data))
    limits = {name: getattr(arguments, name) for name in ("seed", "tol", "max_iterations")}
    extra = {"checkpoint": arguments.checkpoint} if arguments.checkpoint else {}
    console.say(f"fitting with the method {method.name}")
    console.release()
    progress = False if console.quiet else None
    fit = complete(data, method, max_time=arguments.max_time, progress=progress, **limits, **extra)

    if fit.result.report is None:
        measured = replace(fit.result, report=_held_out(fit, Control(**limits, deadline=deadline)))
        fit = Completion(measured, fit.source, fit.seed)
    report = fit.result.report
    record: dict[str, object] = {
        "shape": fit.tensor.shape,
        "observed": len(fit.source.observations),
        "method": fit.method.name,
        "rank": fit.rank,
        "reg": fit.reg,
        "metric": report and report.metric,
        "held_out_error": report and report.error,
        "status": fit.status.name.lower(),
        "converged": fit.converged,
        "seconds": round(time.perf_counter() - began, 3),
    }
    summary = summarize(fit.result, fit.fitted_entries(), fit.seed, advise=False)
    for line in text_lines(summary.facts, "  ") + text_lines(summary.members, "  "):
        console.say(line)
    for warning in summary.warnings:
        console.warn(warning)
    if not fit.converged:
        console.warn(fit.status.message)
    return fit, record


def _held_out(fit: Completion, control: Control) -> Report | None:
    """Where no option had to be chosen, the held-out error takes one more fit."""
    obs = fit.fitted_entries()
    stopped = fit.status in (Status.INTERRUPTED, Status.MAX_TIME)
    if stopped or len(obs) < 10 or fit.method.name == "auto":
        return None
    try:
        splits = fit.method.holdout_splits(obs, control.seed)
        error = Validator(obs, control.preliminary(), splits).trial(fit.method).error
    except SearchStopped:
        return None
    return Report(metric_name(fit.method.loss_function), error, ())
