"""One fit at given options: with its centring, checkpoint, threads and a robust loss's scale.

`Method.fit_entries` does the fitting. This module adds what is the same for every method.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import cast

from ..data.entries import Entries
from ..kernels.runtime import limited_blas, thread_count
from ..problems.base import Problem
from ..solvers.driver import Control, Journal, Step
from ..solvers.status import Status
from ..tensors.factored import FactoredTensor
from .base import Fit, Method
from .centring import Centred, fit_centred
from .dense_path import fit_entries
from .scale import fit_with_scale


def fit_method(method: Method, obs: Entries, control: Control, start: Fit | None = None) -> Fit:
    """Fit a method whose rank and weight are given.

    Parameters
    ----------
    method : Method
        A robust loss may still lack its scale, which is found on the way.
    obs : Entries
        Canonical: sorted, and of positive weight.
    control : Control
        If it has a journal, the fit is recorded there, and resumes from any earlier record.
    start : Fit, optional
        A model of the same shape, on the scale of the uncentred data.

    Returns
    -------
    Fit
    """
    if isinstance(method, Centred) and method.center:
        plain = partial(fit_method, method._with_options(center=False))
        return fit_centred(plain, method.center, method.loss_function, obs, control, start)
    journal = control.journal
    key = ""
    if journal is not None:
        key = journal.key(method, obs)
        start = journal.recall(key) or start

    def solve(method: Method, control: Control, start: Fit | None) -> Fit:
        if journal is None:
            return fit_entries(method, obs, control, start)
        return _fit_and_record(method, obs, control, start, journal, key)

    with blas_for(method):
        if method.loss_function._needs_scale:
            return fit_with_scale(solve, method, obs, control, start)
        return solve(method, control, start)


def _fit_and_record(
    method: Method, obs: Entries, control: Control, start: Fit | None, journal: Journal, key: str
) -> Fit:
    """Fit, offering each iterate to `journal` under `key`, and the last one as finished."""
    latest: tuple[Problem, Step] | None = None

    def snapshot() -> Fit:
        assert latest is not None
        problem, step = latest
        tensor = cast(FactoredTensor, problem._snapshot(step.point))  # a method's problem has one
        return Fit(method, tensor, step.cost, Status.INTERRUPTED)

    def observer(problem: Problem, step: Step) -> None:
        nonlocal latest
        latest = problem, step
        journal.record(key, snapshot)

    fit = fit_entries(method, obs, replace(control, observer=observer), start)
    if latest is not None:
        try:
            journal.record(key, snapshot, finished=True)
        except KeyboardInterrupt:
            return replace(fit, status=Status.INTERRUPTED)
    return fit


def blas_for(method: Method) -> AbstractContextManager[None]:
    """Return a context that gives the cores to BLAS if it does the method's work, or else none."""
    return limited_blas(thread_count() if method._uses_blas else 1)
