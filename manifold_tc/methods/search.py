"""Choosing the options that were left out, then fitting all the entries."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import singledispatch

from ..data.entries import Entries
from ..solvers.driver import Control
from ..solvers.status import Status
from .base import Fit, Method
from .centre_search import CentreSearch, Finish
from .centring import fit_centred
from .choice import after_a_limit, choice_of
from .fitting import blas_for, fit_method
from .paths import Path, warm_started
from .validation import SearchStopped, Trial, Validator

# A rise of the held-out error by less than this share may be rounding, or a rough fit.
_HARM = 0.002
_SEARCH_TIME = 0.7  # of a time limit; the rest is for the final fit


def follow_regs(
    method: Method,
    validator: Validator,
    gain: float = 0.0,
    attempt: Callable[[Method, Trial | None], Trial] | None = None,
) -> Trial:
    """The best trial along the method's path of weights, or at its own weight if it has one.

    The path ends after two candidates in a row that are worse than the best, or that lower the
    error by less than the share `gain` once it has begun to fall. `attempt` stands in for
    `validator.trial`.
    """
    errors: list[float] = []

    def tried(reg: float, start: Trial | None) -> Trial:
        trial = (attempt or validator.trial)(method.with_options(reg=reg), start)
        errors.append(trial.error)
        return trial

    def miss(trial: Trial, best: Trial) -> bool:
        falling = gain > 0 and best.error < (1 - gain) * errors[0]
        return falling or trial.error > (1 + _HARM) * best.error

    reg = method.option_values.get("reg")
    regs = method.reg_path(validator.train) if reg is None else [reg]
    return Path(miss, gain).follow(warm_started(tried, regs))


@singledispatch
def search(method: Method, validator: Validator) -> Finish | None:
    """Try candidates, leaving the choice in `validator.best`. By default, a path over reg."""
    if "rank" in method.unresolved():
        raise ValueError(f"{type(method).__name__} cannot choose rank. Give it a value.")
    follow_regs(method, validator)
    return None


@singledispatch
def resolve(method: Method, obs: Entries, control: Control, init: Fit | None = None) -> Fit:
    """Fit canonical entries, first choosing on held-out ones whatever `method` leaves out."""
    if not method.unresolved():
        return fit_method(method, obs, control, init)
    centres, stopped = CentreSearch(method, obs, control.preliminary(_SEARCH_TIME)), None
    try:
        with blas_for(method):
            centres.run(search)
    except SearchStopped as stop:
        stopped = stop.status
    except KeyboardInterrupt:
        if centres.leader.validator.best is None:
            raise
        stopped = Status.INTERRUPTED
    choice = choice_of(centres, init)
    if stopped:
        choice = after_a_limit(choice, method, obs, [held for _, held in centres.splits])
    del centres  # the folds' copies of the entries
    if stopped is Status.INTERRUPTED:
        # No iteration, but the objective must still be that of all the entries.
        control = replace(control, max_iterations=0)
        choice = replace(choice, method=choice.trained.method) if choice.trained else choice

    def final(obs: Entries, control: Control, start: Fit | None) -> Fit:
        fit = fit_method(choice.method, obs, control, start or choice.trained)
        return fit if choice.finish is None else choice.finish(fit, control)

    control.progress.describe(f"fitting {method.name}")
    fit = fit_centred(final, choice.center, method.loss_function, obs, control, choice.init)
    notes = fit.notes + choice.notes
    return replace(fit, status=stopped or fit.status, report=choice.report, notes=notes)
