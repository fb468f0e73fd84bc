"""Choosing CP's rank and weights on held-out entries.

A Gaussian model of the factors suggests a ridge: the noise variance over the variance of a
factor's elements. The rank grows at that ridge, which falls as the error does. The weights are
then tuned around it, and the rank is cut back to the least that predicts as well.
"""

from __future__ import annotations

import math
from typing import Any

from ...data.entries import slice_counts, total
from ...methods.graph_options import scaled_weight
from ...methods.paths import beats, walk
from ...methods.search import search
from ...methods.validation import Trial, Validator
from ...tensors.cp import CPTensor, constant_tensor
from ...terms.data import scaled_loss
from ...terms.graphs import laplacians
from ...terms.losses import has_link
from . import sums
from .guess import living_components, model_moments
from .kernels import Stack
from .method import CP
from .restarts import may_be_stuck

_RANKS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48, 64, 85, 113, 150, 200)
_FRESH_RANK = 6
_GAIN = 0.005  # the share of the error that a larger model must remove
_TUNING_GAIN = 0.0005  # and that another weight must
_GRAPH_PULL = 100.0  # how much harder than the ridge a graph pulls on a row, at first


@search.register(CP)
def _search(method: CP, validator: Validator) -> None:
    validator.best = _Search(method, validator).run()


class _Search:
    def __init__(self, method: CP, validator: Validator) -> None:
        self.method, self.validator, self.train = method, validator, validator.train
        mean, deviation = model_moments(self.train, method.loss_function)
        self.size = deviation if deviation > 1e-12 * abs(mean) else abs(mean) or 1.0
        #: Errors this small are all as good as zero.
        self.exact = 0.0 if has_link(method.loss_function) else 1e-6 * self.size
        self.tunes_graphs = bool(method.graphs) and method.graph_reg is None
        #: Each weight as a multiple of what the Gaussian model suggests.
        self.boosts = {"reg": 1.0, "graph_reg": _GRAPH_PULL}

    def run(self) -> Trial:
        shape = self.train.shape
        # No tensor has a higher rank, and the entries must outnumber a fraction of the parameters.
        most = min(math.prod(shape) // max(shape), max(4, 2 * len(self.train) // sum(shape)))
        ranks = [self.method.rank] if self.method.rank else sorted({min(r, most) for r in _RANKS})
        best = self._grow(None, ranks)
        best = best if self.method.rank else self._restart(best, ranks)
        for _ in range(3):
            boost, rank = self.boosts["reg"], best.method.rank
            best = self._tune(best)
            if self.boosts["reg"] == boost or rank == ranks[-1]:
                break
            best = self._grow(best, [larger for larger in ranks if larger > rank])
            if best.method.rank == rank:
                break
        return best if self.method.rank else self._trim(best)

    def _better(self, trial: Trial, than: Trial, gain: float) -> bool:
        return beats(trial, than, gain) and than.error > self.exact

    def _grow(self, best: Trial | None, ranks: list[int]) -> Trial:
        """Raise the rank until that has failed to help twice running."""
        latest, failures = best, 0
        for rank in ranks:
            latest = self._at_rank(rank, latest, best)
            if best is None or self._better(latest, best, _GAIN):
                best, failures = latest, 0
            else:
                failures += 1
            # On sparse data, a model far too small may predict nothing at all.
            blind = best.method.rank == 1 and rank < 8
            if best.error <= self.exact or (failures >= 2 and not blind):
                break
        assert best is not None
        return best

    def _restart(self, best: Trial, ranks: list[int]) -> Trial:
        """On very sparse data components may show only together, so start afresh with more."""
        while best.error > self.exact and best.method.rank < ranks[-1]:
            stack = Stack.of(best.tensor(CPTensor).factors)
            if not may_be_stuck(self.train, self.method.loss_function, stack):
                break
            rank = min(max(2 * best.method.rank, _FRESH_RANK), ranks[-1])
            fresh = self._at_rank(rank, None, best)
            if not self._better(fresh, best, 10 * _GAIN):
                break
            best = fresh
            if best.error > self.exact:
                best = self._grow(best, [larger for larger in ranks if larger > rank])
        return best

    def _at_rank(self, rank: int, start: Trial | None, best: Trial | None) -> Trial:
        """Fit at the suggested weights, and again for as long as the fit suggests lower ones."""
        variance = self._variance(best)
        trial = self.validator.trial(self._suggested(rank, variance), start)
        if self.method.reg is None and self._living(trial) < rank and trial.error > self.exact:
            # The ridge has crushed components. If they were real, it suggests too much.
            weaker = self.validator.trial(self._suggested(rank, variance / 8), trial)
            if self._better(weaker, trial, _GAIN):
                trial = weaker
                self.boosts["reg"] /= 2
        while self.method.reg is None and trial.error > self.exact:
            earlier, variance = variance, self._variance(trial)
            if not variance < 0.3 * earlier:
                break
            again = self.validator.trial(self._suggested(rank, variance), trial)
            if not again.error < trial.error:
                break
            trial = again
        return trial

    def _living(self, trial: Trial) -> int:
        alive = living_components(trial.tensor(CPTensor), self.train, self.method.loss_function)
        return alive.rank if alive else 0

    def _variance(self, trial: Trial | None) -> float:
        """The noise variance, times the mean weight, that a fit's held-out errors suggest."""
        if self.method.reg is not None:
            return 0.0
        held = self.validator.splits[0][1]
        mean = model_moments(self.train, self.method.loss_function)[0]
        model = trial.tensor(CPTensor) if trial else constant_tensor(held.shape, mean)
        fitted = trial.fits[0].method if trial else self.method
        stack, loss = Stack.of(model.factors), scaled_loss(fitted.loss_function, self.train)
        linked = has_link(self.method.loss_function)
        squares, curvature, weight = total(held, sums.dispersion, stack, loss)
        # A likelihood has no variance to estimate.
        return float((1.0 if linked else squares / curvature) * weight / len(held))

    def _suggested(self, rank: int, variance: float) -> CP:
        shape, component = self.train.shape, self.size**2 / rank
        options: dict[str, Any] = {"rank": rank}
        if self.method.reg is None:
            options["reg"] = self.boosts["reg"] * variance / component ** (1 / len(shape))
        if self.tunes_graphs:
            pull = self.boosts["reg"] * self.boosts["graph_reg"] * variance / component
            options["graph_reg"] = {
                mode: float(pull / (2 * laplacian.diagonal().mean() or 1.0))
                / (math.prod(shape) / shape[mode])
                for mode, laplacian in laplacians(self.method.graphs, shape).items()
            }
        return self.method.with_options(**options)

    def _tune(self, best: Trial) -> Trial:
        if self.tunes_graphs:
            # A weaker pull lets the ridge drag empty slices to zero, unseen by the hold-out.
            filled = all(slice_counts(self.train, mode).all() for mode in self.method.graphs or ())
            best = self._walk(best, "graph_reg", 4.0, _TUNING_GAIN if filled else 0.03)
        return self._walk(best, "reg", 2.0, _TUNING_GAIN) if self.method.reg is None else best

    def _walk(self, best: Trial, name: str, step: float, gain_down: float) -> Trial:
        """Multiply one weight by `step` while that helps, or else divide it while that gains."""

        def move(best: Trial, factor: float) -> Trial | None:
            weight = scaled_weight(best.method.option_values[name], factor)
            trial = self.validator.trial(best.method.with_options(**{name: weight}), best)
            if not self._better(trial, best, _TUNING_GAIN if factor > 1 else gain_down):
                return None
            self.boosts[name] *= factor
            return trial

        return walk(best, move, (step, 1 / step), most=12)

    def _trim(self, best: Trial) -> Trial:
        """The least rank whose error is about as low, by bisection."""
        target, failed = best.error, 0
        rank = min(best.method.rank - 1, max(self._living(best), 1))
        # A rough fit of exact data stops once the ridge is most of its cost, a little short.
        floor = 100 * self.exact if target <= self.exact else 0.0
        while rank > failed:
            trial = self.validator.trial(best.method.with_options(rank=rank), best)
            if trial.error <= max((1 + _GAIN / 2) * target, floor):
                best, target = trial, min(target, trial.error)
            else:
                failed = rank
            rank = (failed + best.method.rank) // 2
        return best
