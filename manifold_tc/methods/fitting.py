"""One fit at given options, with its checkpoint, its threads and a robust loss's scale."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

from ..data.entries import Entries
from ..kernels.runtime import limited_blas, thread_count
from ..problems.base import Problem
from ..solvers.driver import Control, Step
from ..solvers.status import Status
from ..terms.data import needs_scale
from .base import Fit, Method
from .centring import Centred, fit_centred
from .scale import fit_with_scale


def fit_method(method: Method, obs: Entries, control: Control, start: Fit | None = None) -> Fit:
    """Fit canonical entries at a given rank and reg, finding a robust loss's scale on the way."""
    if isinstance(method, Centred) and method.center:
        plain = partial(fit_method, method.with_options(center=False))
        return fit_centred(plain, method.center, method.loss_function, obs, control, start)
    journal = control.journal
    key = "" if journal is None else journal.key(method, obs)

    def solve(method: Method, control: Control, start: Fit | None) -> Fit:
        if journal is None:
            return method.fit_entries(obs, control, start)

        def snapshot() -> Fit:
            problem, step = latest
            return Fit(method, problem.snapshot(step.point), step.cost, Status.INTERRUPTED)

        def observer(problem: Problem, step: Step) -> None:
            latest[:] = problem, step
            journal.record(key, snapshot)

        latest: list[Any] = []
        fit = method.fit_entries(obs, replace(control, observer=observer), start)
        if latest:
            try:
                journal.record(key, snapshot, finished=True)
            except KeyboardInterrupt:
                return replace(fit, status=Status.INTERRUPTED)
        return fit

    if journal is not None:
        start = journal.recall(key) or start
    with blas_for(method):
        if needs_scale(method.loss_function):
            return fit_with_scale(solve, method, obs, control, start)
        return solve(method, control, start)


def blas_for(method: Method) -> AbstractContextManager[None]:
    """Give the cores to BLAS or to the kernels, whichever does the method's work."""
    return limited_blas(thread_count() if method.uses_blas else 1)
