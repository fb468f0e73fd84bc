"""What every Bayesian CP member shares: the run of its chain, and the model that it leaves.

The fill is the mean of the chain's draws. The model keeps some of those draws without the growing
mode's factor, and gives a slice the mean over them of its conditional mean (see `fold_in.py`).
"""

from __future__ import annotations

import copy
import math
import zlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ....data.observations import Observations
from ....tensors.factored import FactoredTensor
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown
from .encoding import Encoding
from .fold_in import MARGIN, fold_in
from .gibbs.draws import MeanOfDraws
from .gibbs.sampling import Draw, sample
from .prior import RowPrior

if TYPE_CHECKING:
    from .gibbs.chain import Chain

#: With the column of values beside them, these ranks fill SIMD vectors.
RANKS = (3, 7, 11, 15, 23, 31, 47, 63)
# A sweep may take 1.5 ms at 5,000 entries. That budget grows more slowly than the entries, which
# trades rank for time on large data, and it stops shrinking on data that are quick anyway.
_SWEEP_SECONDS = 1.5e-3
_SWEEP_ENTRIES = 5000
_BUDGET_POWER = 0.8
_QUICK_ENTRIES = 3000
# Fewer entries cannot determine a component.
_ENTRIES_PER_COMPONENT = 10

# Counts of sweeps trade Monte Carlo error for time.
_BURN_IN = 40
# The sweeps after burn-in, at these numbers of entries. More entries resolve smaller errors.
_SWEEPS = (30, 50)
_SWEEPS_AT = (10_000, 20_000)
# The share of all the sweeps that is made, at these numbers of entries, where time matters more.
_EFFORTS = (1.0, 0.6)
_EFFORTS_AT = (200_000, 350_000)
# A refit starts warm, and makes more draws, since they are the ones returned.
_REFIT_BURN_IN = 6
_REFIT_EXTRA_SWEEPS = 10
# The draws that a model keeps. A folded-in row is an exact mean in each, so few are needed.
_MODEL_DRAWS = 10


@dataclass(frozen=True, eq=False)
class PosteriorModel(Model):
    """Some draws of a Bayesian CP model.

    Attributes
    ----------
    factors : tuple of (n_k, draws, R) ndarray
        The growing mode's has no rows.
    priors : tuple of RowPrior
        That of the growing mode's rows, in each draw.
    precision : float
        That of the noise, for an entry of weight 1.
    slice_weights : tuple of (n_k,) ndarray
        Factors on that precision. The growing mode's is empty.
    likelihood : str
        As `fold_in` takes it.
    encoding : Encoding
    gain : float
        A factor on the mean of the scores.
    """

    factors: tuple[np.ndarray, ...]
    priors: tuple[RowPrior, ...]
    precision: float
    slice_weights: tuple[np.ndarray, ...]
    likelihood: str
    encoding: Encoding
    gain: float = 1.0

    @property
    def margin(self) -> int:
        return MARGIN if self.priors[0].lags else 0

    def predict(self, shown: Shown) -> FactoredTensor:
        growing = shown.roles.growing
        others = [mode for mode in range(len(self.factors)) if mode != growing]
        targets = self.encoding.targets(shown)

        def design(indices: np.ndarray, draws: slice) -> np.ndarray:
            rows = (self.factors[mode][indices[:, mode], draws] for mode in others)
            return math.prod(rows, start=np.ones(1))

        weights = np.full(len(targets), self.precision)
        if targets.weights is not None:
            weights *= targets.weights
        for mode in others:
            weights *= self.slice_weights[mode][targets.indices[:, mode]]
        independent = shown.start is None
        rows = fold_in(targets, growing, design, self.priors, weights, self.likelihood, independent)
        factors = list(self.factors)
        factors[growing] = (rows * (self.gain / len(self.priors))).astype(np.float32)
        scores = MeanOfDraws(tuple(factor.reshape(len(factor), -1) for factor in factors))
        return self.encoding.decode(shown, scores)


def sweep_seconds(task: Task, rank: int) -> float:
    """Estimate the time of one sweep, from its nanoseconds for an entry in a mode and for a row."""
    per_entry = 7.5 + 0.15 * rank + 0.03 * rank**2
    per_row = 200 + 2 * rank**2 + 0.1 * rank**3
    return 1e-9 * (task.entries.indices.size * per_entry + sum(task.shape) * per_row)


def useful_rank(task: Task) -> int:
    """Return the most that the entries can determine, or that the shape needs with two offsets."""
    determined = max(len(task.entries) // _ENTRIES_PER_COMPONENT, RANKS[0])
    return min(task.cells // max(task.shape) + 2, determined)


def affordable_rank(task: Task) -> int:
    """Return the largest rank whose sweep fits a budget that grows with the entries."""
    count = len(task.entries)
    budget = _SWEEP_SECONDS * (max(count, _QUICK_ENTRIES) / _SWEEP_ENTRIES) ** _BUDGET_POWER
    least = RANKS[1] if count > sum(task.shape) else RANKS[0]
    within_budget = [rank for rank in RANKS if sweep_seconds(task, rank) <= budget]
    return min(max([least, *within_budget]), useful_rank(task))


@dataclass(frozen=True, eq=False)
class ChainState:
    """A pilot's `chain`, which its refit goes on from, and the `mean` of its draws of scores."""

    chain: Chain
    mean: MeanOfDraws


@dataclass(frozen=True)
class ChainMember(Member):
    """A member that is the posterior mean of a Bayesian CP model.

    Attributes
    ----------
    rank : int, optional
        A bound, since components that the data do not need fade. By default it is the largest
        that is affordable.
    """

    rank: int | None = None

    #: The chain's kind of noise, and the likelihood that new slices are folded in under.
    noise: ClassVar[str] = "gaussian"
    likelihood: ClassVar[str] = "gaussian"
    #: A factor on the number of sweeps.
    effort: ClassVar[float] = 1.0
    uses_threads = True

    def chosen(self, task: Task) -> ChainMember:
        """Return this member with the settings that were left out."""
        return replace(self, rank=self.rank or affordable_rank(task))

    def encoding(self, task: Task) -> Encoding:
        """Return the scale on which the chain models the values."""
        return Encoding.uniform(task)

    def targets(self, task: Task, encoding: Encoding) -> Observations:
        """Return the entries that the chain is run on."""
        return encoding.targets(task.shown)

    def calibrated(self, model: PosteriorModel, state: ChainState) -> PosteriorModel:
        """Correct a model whose link is curved, so that it predicts the mean of the values."""
        return model

    def supersedes(self, task: Task) -> tuple[str, ...]:
        """Name the members that should have no weight inside holes beside this one."""
        return ()

    def cost(self, task: Task) -> float:
        rank = self.chosen(task).rank
        assert rank is not None
        return sum(self._schedule(task, is_warm=False)) * sweep_seconds(task, rank)

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return ()  # its rank and its sweeps are scaled to the entries instead

    def _schedule(self, task: Task, is_warm: bool) -> tuple[int, int]:
        """Return the sweeps of burn-in, and those after it."""
        count = len(task.entries)
        effort = self.effort * np.interp(count, _EFFORTS_AT, _EFFORTS)
        sweeps = np.interp(count, _SWEEPS_AT, _SWEEPS)
        if is_warm:
            return round(_REFIT_BURN_IN * effort), round((sweeps + _REFIT_EXTRA_SWEEPS) * effort)
        return round(_BURN_IN * effort), round(sweeps * effort)

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        from .gibbs.chain import Chain  # compiled, so imported late

        member = self.chosen(task)
        assert member.rank is not None
        is_warm = warm is not None and warm.state is not None and warm.fill.shape == task.shape
        encoding = member.encoding(task)
        if warm is not None and is_warm:
            chain = copy.deepcopy(warm.state.chain)
            chain.use(member.targets(task, encoding))
        else:
            stream = zlib.crc32(self.name.encode())  # each member has random numbers of its own
            rng = np.random.default_rng([task.control.seed, stream, member.rank])
            targets = member.targets(task, encoding)
            chain = Chain(targets, member.rank, task.roles.ordered, self.noise, rng)

        first = chain.sweeps
        draws = sample(chain, task, *self._schedule(task, is_warm))
        if not draws or (is_warm and chain.sweeps < first + _REFIT_BURN_IN):
            return None  # a refit that was cut so short is worse than its pilot
        state = ChainState(chain, MeanOfDraws.of([draw.table for draw in draws], task.shape))
        model = member.calibrated(self._model(task, chain, draws, encoding), state)
        chain.release()
        scores = state.mean
        if model.gain != 1:
            scores = MeanOfDraws((model.gain * scores.factors[0], *scores.factors[1:]))
        return member.result(
            task,
            model,
            model.encoding.decode(task.shown, scores),
            rank=chain.rank,
            supersedes=member.supersedes(task),
            state=state,
        )

    def _model(
        self, task: Task, chain: Chain, draws: list[Draw], encoding: Encoding
    ) -> PosteriorModel:
        """Keep evenly spaced draws, without the growing mode."""
        growing, given = task.roles.growing, chain.obs.weights
        kept = draws[:: -math.ceil(len(draws) / _MODEL_DRAWS)]
        factors = []
        for mode, parts in enumerate(zip(*(chain.factors(d.table) for d in kept), strict=True)):
            factors.append(np.stack([part[:0] if mode == growing else part for part in parts], 1))
        slice_weights = [weights.astype(np.float32) for weights in chain.slice_weights]
        precision = chain.precision * float(np.median(slice_weights[growing]))
        slice_weights[growing] = np.zeros(0, np.float32)
        return PosteriorModel(
            tuple(factors),
            tuple(draw.prior for draw in kept),
            precision if given is None else precision / float(given.mean()),
            tuple(slice_weights),
            self.likelihood,
            encoding,
        )
