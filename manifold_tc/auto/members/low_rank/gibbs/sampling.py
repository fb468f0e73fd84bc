"""Running a Gibbs chain: burn-in, thinning, time limits and checkpoints."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .....methods.base import Fit
from .....solvers.status import Status
from .....tensors.cp import CPTensor
from ....method import Auto
from ....protocol import Task
from ..prior import RowPrior, estimate_prior

if TYPE_CHECKING:
    from .chain import Chain

# Under a time limit, burn-in ends after this share of it. The rest is left for draws.
_BURN_IN_TIME = 0.6
# Thinning keeps the draws within this many numbers, and their count within these bounds.
_STORED_NUMBERS = 25_000_000
_FEWEST_DRAWS = 4
_MOST_DRAWS = 40


@dataclass(frozen=True, eq=False)
class Draw:
    """The stacked factors of one draw, and the prior of the growing mode's rows in it."""

    table: np.ndarray
    prior: RowPrior


def sample(chain: Chain, task: Task, burn_in: int, sweeps: int) -> list[Draw]:
    """Run a chain on, and keep some of its draws.

    Parameters
    ----------
    chain : Chain
    task : Task
        Its clock or Ctrl-C can end the run early, and its checkpoint can resume it.
    burn_in : int
        The sweeps to make before any draw is kept.
    sweeps : int
        The sweeps to make after those.

    Returns
    -------
    list of Draw
        The last state alone, if the run ended in burn-in. Empty if it made no sweep.
    """
    first = chain.sweeps
    checkpoint = _Checkpoint(chain, task)
    draws = checkpoint.resume()
    burn_in_ends = (1 - _BURN_IN_TIME) * time.monotonic() + _BURN_IN_TIME * task.clock.deadline
    try:
        while (left := first + burn_in + sweeps - chain.sweeps) > 0:
            chain.sweep()
            if left <= sweeps and (left - 1) % _thinning(chain, sweeps) == 0:
                draws.append(Draw(chain.draw(), chain.priors[task.roles.growing]))
            checkpoint.record(draws, finished=left == 1)
            if left > 1 and task.clock.expired():
                break
            if left > sweeps and time.monotonic() > burn_in_ends:
                burn_in = chain.sweeps - first
                task.clock.cut_short = True
    except KeyboardInterrupt:
        task.clock.interrupted = True
    if draws or chain.sweeps == first:
        return draws
    return [Draw(chain.draw(), chain.priors[task.roles.growing])]


def _thinning(chain: Chain, sweeps: int) -> int:
    """Return the sweeps from one kept draw to the next."""
    affordable = min(max(_STORED_NUMBERS // chain.table.size, _FEWEST_DRAWS), _MOST_DRAWS)
    return math.ceil(sweeps / affordable)


class _Checkpoint:
    """One run's place in the call's checkpoint, if it has one.

    A checkpoint holds fits. So the draws and the state are kept side by side as one CP tensor, and
    the number of sweeps as the fit's `rank`.
    """

    def __init__(self, chain: Chain, task: Task) -> None:
        self._chain = chain
        self._roles = task.roles
        self._journal = task.control.journal
        if self._journal is not None:
            data = self._journal.key(Auto(), chain.obs)
            self._key = f"{data} {chain.noise} {chain.rank} {chain.sweeps}"

    def resume(self) -> list[Draw]:
        """Bring the chain to where an earlier call left it, and return the draws kept by then."""
        saved = None if self._journal is None else self._journal.recall(self._key)
        if saved is None:
            return []
        chain, growing = self._chain, self._roles.growing
        stacked = np.vstack(saved.tensor.factors).astype(np.float32)
        *tables, state = np.hsplit(stacked, stacked.shape[1] // chain.rank)
        chain.restore(state, saved.rank)
        seen = np.ones(chain.shape[growing], bool)
        is_ordered = growing in self._roles.ordered
        return [
            Draw(table, estimate_prior(chain.factors(table)[growing], seen, is_ordered))
            for table in tables
        ]

    def record(self, draws: list[Draw], finished: bool) -> None:
        """Offer the present state to the checkpoint."""
        chain = self._chain

        def as_fit() -> Fit:
            stacked = np.hstack([*(draw.table for draw in draws), chain.table])
            tensor = CPTensor(tuple(chain.factors(stacked)))
            return Fit(Auto(), tensor, math.nan, Status.INTERRUPTED, rank=chain.sweeps)

        if self._journal is not None:
            self._journal.record(self._key, as_fit, finished=finished)
