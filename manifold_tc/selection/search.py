"""Choosing the options that were left out, then fitting all the entries."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import singledispatch
from typing import Any

from ..kernels.runtime import limited_blas, thread_count
from ..methods.base import Fit, Method, fit_method
from ..solvers.driver import Control
from ..solvers.status import Status
from .validation import Report, SearchStopped, Trial, Validator, metric_name


def follow_path(
    validator: Validator,
    candidates: Iterable[Method],
    start: Trial | None = None,
    patience: int = 2,
) -> Trial:
    """Try `candidates` in turn, each from the one before, and return the best of them.

    It ends once the error has risen `patience` times since its best. A level stretch does not
    count, because paths often begin on one.
    """
    best, rises = None, 0
    for method in candidates:
        trial = validator.trial(method, start)
        if best is None or trial.error < best.error:
            best, rises = trial, 0
        elif trial.error > 1.002 * best.error:
            rises += 1
        if rises >= patience:
            break
        start = trial
    assert best is not None
    return best


@singledispatch
def search(method: Method, validator: Validator) -> None:
    """Try candidates, leaving the choice in `validator.best`. By default, a path over reg."""
    follow_path(validator, (method._with(reg=reg) for reg in method._reg_path(validator.train)))


@singledispatch
def resolve(method: Method, obs: Any, control: Control, init: Fit | None = None) -> Fit:
    """Fit canonical entries, first choosing on held-out ones whatever `method` leaves out."""
    if not method._unresolved():
        return fit_method(method, obs, control, init)
    validator = Validator(obs, control, getattr(method, "folds", 1))
    stopped = None
    try:
        with limited_blas(thread_count() if method._uses_blas else 1):
            search(method, validator)
    except SearchStopped as stop:
        stopped = stop.status
    except KeyboardInterrupt:
        if validator.best is None:
            raise
        stopped = Status.INTERRUPTED
    best = validator.best
    assert best is not None
    report = Report(metric_name(method._loss), best.error, tuple(validator.path))
    chosen, fit = best.method, best.fits[0]
    del validator, best  # the folds' copies of the entries
    if stopped is Status.INTERRUPTED:
        # No iteration, but the objective must still be that of all the entries.
        control = replace(control, max_iterations=0)
        chosen = fit.method
    control.progress.describe(f"fitting {method.name}")
    # `init` may have seen the held-out entries, so only this last fit starts from it.
    fit = fit_method(chosen, obs, control, fit if init is None or stopped else init)
    return replace(fit, status=stopped or fit.status, report=report)
