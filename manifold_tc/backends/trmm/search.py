"""Growing TR-MM's ranks along its certificate."""

from __future__ import annotations

from functools import partial

from ...data.entries import Entries
from ...methods.base import Fit, Method
from ...methods.fitting import fit_method
from ...methods.paths import beats
from ...methods.search import Finish, follow_regs, search
from ...methods.validation import Trial, Validator
from ...solvers.driver import Control
from ...solvers.status import Status
from ...tensors.unfoldings import UnfoldingSum
from .columns import live_columns
from .method import TRMM

# Gaps below these count as closed, in a rough fit and in the final one.
_ROUGHLY_CLOSED, _CLOSED = 1e-2, 1e-4
_GAIN = 0.005  # the share of the error that a lower weight or a higher rank must remove
_SHARE_OF_CHANGE, _LEAST_GAIN = 0.05, 1e-4
_LOST = 0.002  # a weight whose error is this share above the best has lost
_TIE = 0.001  # within this share of the error, the stronger weight is the safer


def _grown(fit: Fit, closed: float) -> TRMM | None:
    """The method with more columns in the modes whose certificate asks for them, or None."""
    method, tensor = fit.method, fit.tensor
    assert isinstance(method, TRMM) and isinstance(method.rank, tuple)
    assert isinstance(tensor, UnfoldingSum)
    rank = tuple(
        min(size, rank + max(1, rank // 2))
        if gap > closed and live_columns(term.left).shape[1] == rank
        else rank
        for size, rank, gap, term in zip(
            tensor.shape, method.rank, fit.state.mode_gaps, tensor.terms, strict=True
        )
    )
    return None if rank == method.rank else method.with_options(rank=rank)


def _grow(validator: Validator, trial: Trial) -> Trial:
    """Add columns until the gap closes or the held-out error stops falling."""
    best, misses = trial, 0
    while misses < 1 + (max(best.method.rank) < 3) and (
        method := _grown(trial.fits[0], _ROUGHLY_CLOSED)
    ):
        trial = validator.trial(method, trial)
        # Where noise is most of the error, a gain is judged beside what the model has changed.
        changed = abs(validator.path[0].error - best.error) / (best.error or 1.0)
        gain = min(_GAIN, max(_SHARE_OF_CHANGE * changed, _LEAST_GAIN))
        misses = 0 if beats(trial, best, gain) else misses + 1
        best = trial if trial.error < best.error else best
    return best


def _close_gap(obs: Entries, fit: Fit, control: Control) -> Fit:
    """Where the gap had closed on the training entries, close it on them all."""
    for _ in range(3):
        if fit.status is not Status.CONVERGED or (method := _grown(fit, _CLOSED)) is None:
            break
        fit = fit_method(method, obs, control, fit)
    return fit


@search.register
def _search(method: TRMM, validator: Validator) -> Finish | None:
    if method.rank is not None:
        follow_regs(method, validator, _GAIN)
        return None

    best: Trial | None = None

    def attempt(candidate: Method, start: Trial | None) -> Trial:
        nonlocal best
        rank = start.method.rank if start else (1,) * len(validator.obs.shape)
        trial = validator.trial(candidate.with_options(rank=rank), start)
        assert validator.best is not None
        # Columns did not save the weight before this one, and this one is worse still.
        lost = start and beats(validator.best, start, _LOST) and beats(start, trial)
        trial = trial if lost else _grow(validator, trial)
        best = trial if best is None or beats(trial, best, _TIE) else best
        return trial

    follow_regs(method, validator, _GAIN, attempt)
    assert best is not None
    validator.best = best
    closed = _grown(best.fits[0], _ROUGHLY_CLOSED) is None
    return partial(_close_gap, validator.obs) if closed else None
