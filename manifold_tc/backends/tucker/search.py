"""Choosing the multilinear rank and the weight of the ``"tucker"`` method."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...data.entries import moments
from ...manifolds.tucker import FixedRankTucker
from ...methods.paths import beats, walk
from ...methods.scores import Scores
from ...methods.search import search
from ...methods.validation import Trial, Validator
from ...solvers.subspaces import slice_weights
from ...tensors.tucker import TuckerTensor
from ...tensors.tucker_ranks import attainable_rank
from ...terms.losses import Poisson, Squared
from ...terms.robust import RobustLoss
from .method import Tucker
from .ranks import as_tensor, singular_values, trimmed
from .start import next_stage

# A candidate must lower the held-out error by this share to count as better.
_GAIN = 0.003
# While the rank is sought, the weight biases the model by this share of its error.
_BIAS = 0.15
# Where that holds a larger model back, the share falls by a factor, unless it is tiny already.
_LIGHTER, _LEAST_BIAS = 0.15, 0.01


@search.register
def _search(method: Tucker, validator: Validator) -> None:
    chooser = _Chooser(method, validator)
    best = chooser.rank() if method.rank is None else chooser.trial(method.rank, None)
    best = chooser.reg(best) if method.reg is None else best
    validator.best = chooser.scores.in_full(best)


class _Chooser:
    """One search: the rank first, under a weight that follows the error, and then the weight."""

    def __init__(self, method: Tucker, validator: Validator) -> None:
        self.method, self.validator, self.train = method, validator, validator.train
        summary, loss = moments(self.train), method.loss_function
        self.scores = Scores(validator)
        self.started: set[tuple[int, ...]] = set()  # ranks that have had a fresh start
        self.signal, self.deviation = summary.rms or 1.0, summary.deviation
        #: Whether the held-out error is in the data's units, and is zero for a perfect model.
        self.in_units = isinstance(loss, Squared | RobustLoss)
        # A robust loss pulls only weakly on large entries, so the same weight would crush them.
        self.bias, floor = (_BIAS / 10, 1e-5) if isinstance(loss, RobustLoss) else (_BIAS, 1e-8)
        self.exact = floor * summary.deviation + 1e-13 * self.signal if self.in_units else -math.inf
        self.counts = isinstance(loss, Poisson)
        self.curvature = (summary.mean if self.counts else loss.lipschitz) or 1.0
        if self.counts:
            self.signal = max(abs(math.log(self.curvature)), 1.0)  # the model is a log
        #: The weight that about halves the model: the data term's mean curvature.
        self.unit = float(slice_weights(self.train)[0].sum()) * self.curvature
        self.unit /= math.prod(map(float, self.train.shape))

    def trial(self, rank: object, start: Trial | None, reg: float | None = None) -> Trial:
        if reg is None:
            reg = self._working_reg(start) if self.method.reg is None else self.method.reg
        return self.scores.trial(self.method.with_options(rank=rank, reg=reg), start)

    def _working_reg(self, start: Trial | None) -> float:
        """A weight that keeps spare components off single entries, with a bias below the error."""
        if not (self.in_units or self.counts):
            return 0.05 * self.unit
        if start is None:
            error = self.deviation / (self.curvature if self.counts else 1.0)
        else:
            error = self._typical_error(start)
        return self.bias * self.unit * min(error / self.signal, 0.5)

    def _typical_error(self, trial: Trial) -> float:
        """The held-out error in the model's units, without what outliers add to it."""
        if self.counts:
            return math.sqrt(2 * max(trial.error, 0.0) / self.curvature)
        loss = trial.fits[0].method.loss_function
        return min(trial.error, loss.scale_or_one) if isinstance(loss, RobustLoss) else trial.error

    def _better(self, trial: Trial, than: Trial, gain: float = _GAIN) -> bool:
        return than.error > self.exact and beats(trial, than, gain)

    def rank(self) -> Trial:
        best = self._settled(self.trial((1,) * len(self.train.shape), None))
        while True:
            best = self._trim(self._grow(best))
            nearby = next((t for t in self._nearby(best) if self._better(t, best, 3 * _GAIN)), None)
            if nearby is None:
                return best
            best = self._settled(nearby)

    def _nearby(self, best: Trial) -> Iterator[Trial]:
        """Ways out of a poor local minimum: one more in few modes, or a fresh start."""
        if best.error <= self.exact:
            return
        shape, rank, reg = self.train.shape, best.method.rank, best.method.reg
        steps = list(np.eye(len(rank), dtype=int))
        # A mode whose rank is the product of the others' can only grow along with a second.
        blocked = [step for step in steps if attainable_rank(shape, rank + step) == rank]
        for step in steps + [a + b for a, b in itertools.combinations(blocked, 2)]:
            larger = attainable_rank(shape, rank + step)
            if larger != rank and self._affordable(larger):
                yield self.trial(larger, best, reg)
        for fresh in (rank, attainable_rank(shape, [r + (r > 1) for r in rank])):
            if max(fresh) > 1 and fresh not in self.started and self._affordable(fresh):
                self.started.add(fresh)
                yield self.trial(fresh, None, reg)

    def _affordable(self, rank: tuple[int, ...]) -> bool:
        return FixedRankTucker(self.train.shape, rank).dim <= len(self.train)

    def _grow(self, current: Trial) -> Trial:
        """Add the strong directions of the residual; after a failure, some in every mode."""
        best, failures = current, 0
        while best.error > self.exact and failures < 2:
            rank = np.array(current.method.rank)
            larger = attainable_rank(self.train.shape, rank + np.maximum(rank // 4, 1))
            start = current if failures else self._extended(current, larger)
            larger = larger if failures else start.tensor(TuckerTensor).rank
            if math.prod(larger) <= rank.prod() or not self._affordable(larger):
                break
            current = self._settled(self.trial(larger, start))
            if not (failures or self._better(current, best)) and self._may_lighten(best):
                lighter = self.trial(larger, start, _LIGHTER * current.method.reg)
                if self._better(lighter, best, 3 * _GAIN):
                    current, self.bias = self._settled(lighter), _LIGHTER * self.bias
                else:
                    failures += 1  # in place of a still larger model
            failures = 0 if self._better(current, best) else failures + 1
            best = current if current.error < best.error else best
            if self._better(best, current, 0.1):
                break
        return best

    def _may_lighten(self, best: Trial) -> bool:
        """Whether the weight, and not noise, may be why a larger model has failed.

        A large model can lower its norm by shrinking the gaps alone, above all in missing fibres.
        That bias grows with the rank, and shows once the error is small beside the signal.
        """
        free = self.method.reg is None and self.in_units and self.bias > _LEAST_BIAS
        return free and best.error < 0.5 * self.deviation

    def _extended(self, trial: Trial, rank: tuple[int, ...]) -> Trial:
        """`trial` as a start, with its first fold taken one stage towards `rank`."""
        fit, seed = trial.fits[0], self.validator.control.seed
        point = trimmed(self.train, fit.tensor, rank)
        point = next_stage(
            self.train, point, rank, trial.method.reg, fit.method.loss_function, seed
        )
        fit = replace(fit, tensor=as_tensor(point))
        return replace(trial, fits=(fit, *trial.fits[1:]))

    def _settled(self, trial: Trial) -> Trial:
        """Lower the working weight for as long as its bias is much of the error."""
        factor, free = 0.2, self.method.reg is None and (self.in_units or self.counts)
        while free and trial.error > self.exact:
            if self._typical_error(trial) > 4 * self.signal * trial.method.reg / self.unit:
                break
            lighter = self.trial(trial.method.rank, trial, factor * trial.method.reg)
            if not self._better(lighter, trial):
                # The weight was not what held it back. If the error is small, the start may be.
                if self.in_units and trial.error < 0.05 * self.deviation:
                    fresh = self.trial(trial.method.rank, None, 0.0)
                    return fresh if fresh.error <= self.exact else trial
                break
            # Where the error fell in step with the weight, nothing else is in it yet.
            factor = 0.01 if lighter.error < 1.2 * factor * trial.error else 0.2
            trial = lighter
        return trial

    def _trim(self, best: Trial) -> Trial:
        """Drop the weakest components for as long as the held-out error does not mind."""
        shape, lowest = self.train.shape, best
        entries = math.sqrt(math.prod(map(float, shape)))
        refused: set[int] = set()
        stale: set[int] = set()  # refused while another mode had a spare component
        while True:
            rank = np.array(best.method.rank)
            spectra = singular_values(self.train, best.tensor(TuckerTensor))
            # Dropping a component adds its energy to the squared error, unless it fitted noise.
            noise = max(best.error, 100 * self.exact) * entries if self.in_units else math.inf
            modes = [k for k, values in enumerate(spectra) if rank[k] > 1 and k not in refused]
            modes = [k for k in modes if spectra[k][-1] <= 2 * noise]
            if not modes:
                if not stale:
                    return best
                refused, stale = refused - stale, set()
                continue
            mode = min(modes, key=lambda k: spectra[k][-1])
            smaller = rank - (np.arange(len(rank)) == mode)
            if best.error <= self.exact and not refused:
                smaller = np.minimum(smaller, [int(np.sum(s > noise)) or 1 for s in spectra])
            trial = self.trial(attainable_rank(shape, smaller), best, best.method.reg)
            if self._better(lowest, trial, _GAIN / 3):
                refused.add(mode)
            else:
                best, stale = self._settled(trial), set(refused)
                if self._better(best, lowest, 0.1):
                    refused.clear()
                lowest = best if best.error < lowest.error else lowest

    def reg(self, best: Trial) -> Trial:
        """Walk from the working weight in the direction that helps, as far as 0."""
        rank = best.method.rank

        def move(best: Trial, factor: float) -> Trial | None:
            reg = best.method.reg * factor
            if not (0 < reg < 30 * self.unit and best.error > self.exact):
                return None
            trial = self.trial(rank, best, reg)
            if factor < 1 and self._better(trial, best, 0.6):  # the bias is most of the error
                return min(trial, self.trial(rank, trial, 0.0), key=lambda each: each.error)
            return trial if self._better(trial, best, _GAIN / 10) else None

        best = walk(best, move, (0.2, 4.0), most=100)
        # Under a weight, a given rank above the truth fills up. From nothing, it stays empty.
        afresh = self.method.rank and self.in_units and best.error < 0.5 * self.deviation
        if afresh or (best.method.reg > 0 and best.error <= self.exact):
            trial = self.trial(rank, None if afresh else best, 0.0)
            return trial if trial.error <= self.exact or self._better(trial, best) else best
        return best
