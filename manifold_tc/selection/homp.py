"""Choosing the number of atoms."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..methods.base import Fit, Method
from ..methods.homp import HoMP
from ..solvers.driver import Control
from ..terms.data import scaled_loss
from .search import search
from .validation import Validator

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


def _extend(method: Method, obs: Any, control: Control, start: Fit | None) -> Fit:
    """Add atoms to `start`, with a robust loss's scale following its residuals."""
    loss = scaled_loss(method._loss, obs, start.tensor if start else None)
    return method._with(loss=loss)._solve(obs, control, start)


@search.register
def _search_atoms(method: HoMP, validator: Validator) -> None:
    """One pursuit, scored as it grows. More atoms must earn their place by 0.1%."""
    trial = best = None
    for count in atom_counts():
        trial = validator.trial(method._with(rank=count), trial, _extend)
        if best is None or trial.error < best.error - 1e-3 * abs(best.error):
            best = trial
        validator.best = best
        finished = all(not fit.history for fit in trial.fits)
        if finished or exhausted(count, best.method.rank):
            break
