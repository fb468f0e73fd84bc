"""Bayesian CP with Gaussian noise: the mean of Gibbs draws, at a cost that follows the entries.

It is tried on all but small matrices, at the largest rank that is affordable. Its error and its
singular values decide which other low-rank members are tried.

Where most gaps are long runs or clouds, low rank seldom leads. A short *trial run* at a low rank
then comes first, and the full chain waits until the members for series and fields have shown
whether it has a chance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....tensors.cp import CPTensor
from ...protocol import Fitted, Task
from .matrix_factors import is_small_matrix
from .posterior import RANKS, ChainMember, affordable_rank, useful_rank

# A trial run is made if this share of the gaps lie in holes, and the full chain takes this long.
_TRIAL_HOLE_SHARE = 0.5
_TRIAL_SECONDS = 0.35
_TRIAL_RANK = RANKS[1]
# The full chain follows if the trial's error is within these factors of the best and the baseline.
_TRIAL_OF_BEST = 1.2
_TRIAL_OF_BASELINE = 0.85

# Doubling the rank costs about four times the work, so all of these must hold.
# The chain's held-out error is above this.
_UNEXPLAINED = 0.1
# It is within this factor of the best. With an ordered mode, it must be the best.
_NEAR_BEST = 1.5
# Its last singular values, over this many draws, reach this share of that error.
_RANK_IN_USE = 0.07
_RANK_DRAWS = 12
# The last doubling cut the least error to this share.
_PROGRESS = 0.9
# Beyond this rank, one row's Gram matrix no longer stays in the processor's first cache.
_HIGHEST_RANK = 127

# Draws enough to average out some noise, and few enough to decompose quickly.
_SPECTRUM_DRAWS = 6
# Keeps singular values positive.
_TINY = 1e-150


@dataclass(frozen=True)
class TrialRun(ChainMember):
    """A short chain at a low rank, which only shows whether low rank comes near."""

    rank: int | None = _TRIAL_RANK

    name = "trial run of Bayesian CP"
    is_candidate = False
    effort = 0.4

    def suits(self, task: Task) -> bool:
        in_holes = task.hole_share > _TRIAL_HOLE_SHARE
        if is_small_matrix(task) or not (in_holes and task.is_dense and task.roles.ordered):
            return False
        return affordable_rank(task) > _TRIAL_RANK and BayesianCP().cost(task) > _TRIAL_SECONDS


@dataclass(frozen=True)
class BayesianCP(ChainMember):
    """The full chain. One that is `late` comes after the members for series and fields."""

    late: bool = False

    name = "Bayesian CP"
    time_share = 0.4

    def suits(self, task: Task) -> bool:
        trial = task.results.get(TrialRun.name)
        if not self.late:
            return trial is None and not is_small_matrix(task)
        if trial is None or task.settled:
            return False
        return trial.error <= min(
            _TRIAL_OF_BEST * task.best_error, _TRIAL_OF_BASELINE * task.baseline_error
        )


@dataclass(frozen=True)
class HigherRank(ChainMember):
    """The chain again at twice the rank, while it leads, explains too little and uses its rank."""

    name = BayesianCP.name
    time_share = 0.4

    def suits(self, task: Task) -> bool:
        plain = task.results.get(self.name)
        if plain is None or plain.state is None:
            return False
        lead = 1.0 if task.roles.ordered else _NEAR_BEST
        if not _UNEXPLAINED < plain.error <= lead * task.best_error:
            return False
        rank = plain.state.chain.rank
        if rank >= min(useful_rank(task), _HIGHEST_RANK, len(task.entries) // sum(task.shape)):
            return False
        values = spectra(latest_draws(plain, _RANK_DRAWS))[int(np.argmax(task.shape))]
        return len(values) > rank and bool(values[rank - 2] >= _RANK_IN_USE * plain.error)

    def chosen(self, task: Task) -> ChainMember:
        rank = task.results[self.name].rank
        assert isinstance(rank, int)
        return BayesianCP(min(2 * rank + 1, useful_rank(task), _HIGHEST_RANK), late=True)

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        best = None
        while (result := self.chosen(task).fit(task)) is not None:
            if result.error >= task.error_of(self.name):
                break
            best = result
            goes_on = result.error <= _PROGRESS * task.best_error
            task = task.with_result(result)
            if not goes_on or task.clock.expired() or not self.suits(task):
                break
        return best


def plain_chain(task: Task) -> Fitted | None:
    """Return the result of the full chain, or else that of the trial run, if it has its draws."""
    found = task.results.get(BayesianCP.name) or task.results.get(TrialRun.name)
    return found if found is not None and found.state is not None else None


def is_late(result: Fitted) -> bool:
    """Tell whether a chain was run after the members for series and fields."""
    return result.member == BayesianCP(result.state.chain.rank, late=True)


def latest_draws(result: Fitted, count: int = _SPECTRUM_DRAWS) -> CPTensor:
    """Return the mean of the last few draws of a chain's result."""
    mean = result.state.mean
    width = count * result.state.chain.rank
    factors = [factor[:, -width:].astype(np.float64) for factor in mean.factors]
    factors[0] *= mean.rank / factors[0].shape[1]
    return CPTensor(tuple(factors))


def spectra(tensor: CPTensor) -> list[np.ndarray]:
    """Return the singular values of each unfolding. Their squares sum to the cells' mean square."""
    grams = [factor.T @ factor / len(factor) for factor in tensor.factors]
    found = []
    for mode, size in enumerate(tensor.shape):
        # The squares are the eigenvalues of this mode's Gram matrix times the others' product.
        values, vectors = np.linalg.eigh(grams[mode])
        root = vectors * np.sqrt(values.clip(0))
        others = np.prod(grams[:mode] + grams[mode + 1 :], axis=0)
        squares = np.linalg.eigvalsh(root.T @ others @ root)[::-1][:size]
        found.append(np.sqrt(squares.clip(0)).clip(_TINY))
    return found
