"""Choosing the number of atoms, and the scale of a robust loss."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ...data.observations import Observations
from ...methods.base import Fit, Method
from ...methods.fitting import fit_method
from ...methods.paths import beats
from ...methods.search import resolve, search
from ...methods.validation import Validator
from ...solvers.driver import Control
from ...solvers.status import Status
from ...terms.data import needs_scale, scaled_loss
from .method import HoMP

MOST_ATOMS = 500


def atom_counts() -> Iterator[int]:
    """1, 2, 3, …, growing by a quarter, so that scoring them all costs little more than one."""
    count = 1
    while count < MOST_ATOMS:
        yield count
        count += max(1, count // 4)
    yield MOST_ATOMS


def exhausted(count: int, best: int) -> bool:
    """Whether enough atoms have failed to improve on the `best` number of them."""
    return count >= max(best + 10, 1.5 * best)


def _extend(method: Method, obs: Observations, control: Control, start: Fit | None) -> Fit:
    """Add atoms to `start`, with a robust loss's scale following its residuals."""
    loss = scaled_loss(method.loss_function, obs, start.tensor if start else None)
    return fit_method(method.with_options(loss=loss), obs, control, start)


@search.register
def _search_atoms(method: HoMP, validator: Validator) -> None:
    """One pursuit a fold, scored as it grows. More atoms must earn their place by 0.1%."""
    trial = best = None
    for count in atom_counts():
        trial = validator.trial(method.with_options(rank=count), trial, _extend)
        if best is None or beats(trial, best, 1e-3):
            best = trial
        validator.best = replace(best, method=best.fits[0].method)  # with its scale
        finished = all(not fit.history for fit in trial.fits)
        if finished or exhausted(count, best.method.rank):
            break


@resolve.register
def _resolve_scale(
    method: HoMP, obs: Observations, control: Control, init: Fit | None = None
) -> Fit:
    """Find a missing scale in one rough pursuit. The usual way would repeat it for each guess."""
    if method.rank is not None and needs_scale(method.loss_function):
        rough, fit = control.preliminary(share=0.5), None
        last = min(method.rank, control.max_iterations or method.rank)
        for count in (*(count for count in atom_counts() if count < last), last):
            fit = _extend(method.with_options(rank=count), obs, rough, fit)
            if fit.status is Status.INTERRUPTED:
                scaled = fit.method.with_options(rank=method.rank)
                if init is None:
                    return replace(fit, method=scaled)
                kept = fit_method(scaled, obs, replace(control, max_iterations=0), init)
                return replace(kept, status=Status.INTERRUPTED)
            if fit.status is not Status.CONVERGED or not fit.history:
                break
        assert fit is not None
        method = method.with_options(loss=scaled_loss(method.loss_function, obs, fit.tensor))
    return resolve.dispatch(Method)(method, obs, control, init)
