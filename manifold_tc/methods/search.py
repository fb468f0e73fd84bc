"""Choosing the options that were left out, then fitting all the entries."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import singledispatch
from typing import Any

from ..solvers.driver import Control
from ..solvers.status import Status
from .base import Fit, Method
from .fitting import blas_for, fit_method
from .report import Report
from .validation import SearchStopped, Trial, Validator, metric_name

#: A last step on all the entries, after the chosen candidate has been fitted to them.
Finish = Callable[[Fit, Any, Control], Fit]


def follow_path(
    validator: Validator,
    candidates: Iterable[Method],
    start: Trial | None = None,
    patience: int = 2,
    gain: float = 0.0,
    attempt: Callable[[Any, Trial | None], Trial] | None = None,
) -> Trial:
    """Try `candidates` in turn, each from the one before, and return the best of them.

    It ends after `patience` candidates in a row that are worse than the best, or that lower it
    by less than the share `gain`. The level stretch that paths often begin on does not count.
    `attempt` stands in for `validator.trial`.
    """
    best, misses, falling = None, 0, False
    for method in candidates:
        start = (attempt or validator.trial)(method, start)
        if best is None:
            best, first = start, start.error
        elif start.error < (1 - gain) * best.error:
            misses = 0
        elif start.error > 1.002 * best.error or (gain and falling):
            misses += 1
        best = start if start.error < best.error else best
        falling = best.error < (1 - gain) * first
        if misses >= patience:
            break
    assert best is not None
    return best


@singledispatch
def search(method: Method, validator: Validator) -> Finish | None:
    """Try candidates, leaving the choice in `validator.best`. By default, a path over reg."""
    follow_path(
        validator, (method.with_options(reg=reg) for reg in method.reg_path(validator.train))
    )
    return None


@singledispatch
def resolve(method: Method, obs: Any, control: Control, init: Fit | None = None) -> Fit:
    """Fit canonical entries, first choosing on held-out ones whatever `method` leaves out."""
    if not method.unresolved():
        return fit_method(method, obs, control, init)
    validator = Validator(obs, control, method.fold_count)
    stopped = finish = None
    try:
        with blas_for(method):
            finish = search(method, validator)
    except SearchStopped as stop:
        stopped = stop.status
    except KeyboardInterrupt:
        if validator.best is None:
            raise
        stopped = Status.INTERRUPTED
    best = validator.best
    assert best is not None
    report = Report(metric_name(method.loss_function), best.error, tuple(validator.path))
    chosen, fit = best.method, best.fits[0]
    del validator, best  # the folds' copies of the entries
    if stopped is Status.INTERRUPTED:
        # No iteration, but the objective must still be that of all the entries.
        control = replace(control, max_iterations=0)
        chosen = fit.method
    control.progress.describe(f"fitting {method.name}")
    # `init` may have seen the held-out entries, so only this last fit starts from it.
    fit = fit_method(chosen, obs, control, fit if init is None or stopped else init)
    if finish is not None:
        fit = finish(fit, obs, control)
    return replace(fit, status=stopped or fit.status, report=report)
