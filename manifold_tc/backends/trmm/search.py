"""Growing TR-MM's ranks along its certificate."""

from __future__ import annotations

from functools import partial
from itertools import combinations

from ...data.entries import Entries
from ...data.observations import Observations
from ...methods.base import Fit, Method
from ...methods.fitting import fit_method
from ...methods.paths import beats
from ...methods.search import Finish, follow_regs, search
from ...methods.validation import Trial, Validator
from ...solvers.driver import Control
from ...solvers.status import Status
from ...tensors.unfoldings import UnfoldingSum
from .columns import live_columns
from .method import TRMM, fibre_length
from .pair import Pair

# Gaps below these count as closed, in a rough fit and in the final one.
_ROUGHLY_CLOSED, _CLOSED = 1e-2, 1e-4
_GAIN = 0.005  # the share of the error that a lower weight or a higher rank must remove
_SHARE_OF_CHANGE, _LEAST_GAIN = 0.05, 1e-4
_LOST = 0.002  # a weight whose error is this share above the best has lost
_TIE = 0.001  # within this share of the error, the stronger weight is the safer
_THIN = 6.0  # entries in a typical fibre, below which pairs of modes are tried too
_CLEAR = 0.05  # the share of a constant's error that a pair must remove to be trusted alone


def _grown(fit: Fit, closed: float) -> TRMM | None:
    """The method with more columns in the modes whose certificate asks for them, or None."""
    method, tensor = fit.method, fit.tensor
    assert isinstance(method, TRMM) and isinstance(method.rank, tuple)
    assert isinstance(tensor, UnfoldingSum)
    rank = list(method.rank)
    for gap, term in zip(fit.state.mode_gaps, tensor.terms, strict=True):
        size, width = term.left.shape
        if gap > closed and live_columns(term.left).shape[1] == width:
            for mode in method.pair or (term.mode,):
                rank[mode] = min(size, width + max(1, width // 2))
    return None if tuple(rank) == method.rank else method.with_options(rank=rank)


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
        # A pair's spare columns cost little under a strong weight, and harm under a weak one.
        best = trial if beats(trial, best, gain if method.pair else 0.0) else best
    return best


def _trim(validator: Validator, best: Trial) -> Trial:
    """Drop a pair's weakest columns for as long as that lowers the held-out error."""
    while (rank := max(best.method.rank)) > 1:
        trial = validator.trial(
            best.method.with_options(rank=rank - 1).for_data(validator.train), best
        )
        if not beats(trial, best):
            break
        best = trial
    return best


def _close_gap(obs: Entries, fit: Fit, control: Control) -> Fit:
    """Where the gap had closed on the training entries, close it on them all."""
    for _ in range(3):
        if fit.status is not Status.CONVERGED or (method := _grown(fit, _CLOSED)) is None:
            break
        fit = fit_method(method, obs, control, fit)
    return fit


def _best_along_path(method: TRMM, validator: Validator) -> Trial:
    """The best weight and rank of one model: the full one, or that of a pair."""
    if method.rank is not None:
        return follow_regs(method.for_data(validator.train), validator, _GAIN)
    best: Trial | None = None
    lowest: Trial | None = None

    def attempt(candidate: Method, start: Trial | None) -> Trial:
        nonlocal best, lowest
        rank = start.method.rank if start else (1,) * len(validator.train.shape)
        trial = validator.trial(candidate.with_options(rank=rank), start)
        lowest = trial if lowest is None or beats(trial, lowest) else lowest
        # Columns did not save the weight before this one, and this one is worse still.
        lost = start and beats(lowest, start, _LOST) and beats(start, trial)
        trial = trial if lost else _grow(validator, trial)
        lowest = trial if beats(trial, lowest) else lowest
        best = trial if best is None or beats(trial, best, _TIE) else best
        return trial

    follow_regs(method, validator, _GAIN, attempt)
    assert best is not None
    return _trim(validator, best) if method.pair else best


def _pairs(method: TRMM, obs: Observations) -> list[Pair]:
    """The pairs that are worth a trial: those of the three longest modes, the longest first."""
    modes = sorted((k for k, n in enumerate(obs.shape) if n > 1), key=lambda k: -obs.shape[k])
    free = method.pair is None and method.reg is None and len(modes) > 2
    thin = free and fibre_length(obs) < _THIN
    return [(min(pair), max(pair)) for pair in combinations(modes[:3], 2)] if thin else []


def _beyond_fibres(trial: Trial, validator: Validator) -> bool:
    """Whether a pair has found more components than a fibre of the full model has entries for."""
    constant = validator.error_of_the_mean(trial.method.loss_function)
    clear = trial.error < (1 - _CLEAR) * constant
    return clear and max(trial.method.rank) > fibre_length(validator.train)


@search.register
def _search(method: TRMM, validator: Validator) -> Finish | None:
    best: Trial | None = None
    for pair in _pairs(method, validator.train):
        trial = _best_along_path(method.with_options(pair=pair), validator)
        best = trial if best is None or beats(trial, best, _TIE) else best
        validator.release()
    if best is None or not _beyond_fibres(best, validator):
        trial = _best_along_path(method, validator)
        best = best if best is not None and beats(best, trial, _TIE) else trial
    validator.best = best
    closed = method.rank is None and _grown(best.fits[0], _ROUGHLY_CLOSED) is None
    return partial(_close_gap, validator.obs) if closed else None
