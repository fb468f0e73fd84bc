"""The ranks and weights of ``"cp"``, described for the search in `methods.option_search`.

A Gaussian model of the factors suggests a ridge: the variance of the noise over that of a factor's
elements. The rank grows at that ridge, which falls as the held-out error does. The weights are
then tuned around it, and the rank is cut back by bisection to the least that predicts as well.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...data.entries import Entries, moments, slice_counts, total
from ...methods.base import Fit, Method
from ...methods.fitting import fit_method
from ...methods.paths import beats
from ...methods.search_space import Ladder, Proposal, SearchSpace, Walk, space_for
from ...methods.validation import Trial, Validator
from ...solvers.driver import Control
from ...tensors.cp import CPTensor, constant_tensor
from ...terms.data import scaled_loss
from ...terms.graphs import laplacians
from . import sums
from .cheap_start import is_large_matrix
from .guess import living_components, model_moments
from .kernels import Stack
from .method import CP
from .restarts import may_be_stuck

_RANKS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48, 64, 85, 113, 150, 200)
#: On sparse data a model far too small may predict nothing, so growth from 1 goes at least so far.
_LEAST_RANK_TRIED = 8
#: The least rank of a fresh start.
_FRESH_RANK = 6
#: A fit whose held-out error is above this share of the values' size has found next to nothing.
_NOTHING_FOUND = 0.9
#: The gains that a larger model, a fresh start and another weight need.
_GAIN = 0.005
_FRESH_GAIN = 0.05
_TUNING_GAIN = 0.0005
#: The gain that a weaker graph needs if it has empty slices to predict. It lets the ridge drag
#: them to zero, which the held-out entries do not show.
_WEAKER_GRAPH_GAIN = 0.03
#: How much harder than the ridge a graph pulls on a row, before tuning.
_GRAPH_PULL = 100.0
#: The share of the data's spread below which a held-out error counts as zero.
_PRECISION = 1e-6
#: A rough fit of exact data stops once the ridge is most of its cost, up to this factor short.
_ROUGHNESS = 100
#: A fit is repeated if it suggests less than this share of the ridge that it had.
_MUCH_LIGHTER = 0.3
#: The share of the ridge at which a fit with crushed components is tried again.
_RETRY_SHARE = 1 / 8
#: The most of the variance of complex values that a suggested ridge takes for noise.
_MOST_COMPLEX_NOISE = 0.25
#: A complex fit whose held-out error is above this share of the values' size may be stuck.
_WELL_EXPLAINED = 0.3
#: Below this share, it is tried with no ridge.
_NEARLY_EXACT = 0.01
#: The most times that tuning multiplies a weight by its factor.
_MOST_MOVES = 12
#: On a large matrix, a change of the held-out error by this share is no accident.
_CLEAR_CHANGE = 0.02
#: Ridges within this factor are alike: what a rank does under one, it does under the other.
_SIMILAR_RIDGE = 2.5


class CPSpace(SearchSpace[CP]):
    """The number of components, the ridge, and the weights of any graphs."""

    tuning_rounds = 3

    def __init__(self, method: CP, validator: Validator) -> None:
        super().__init__(method, validator)
        self.loss = method.loss_function
        self.mean, deviation = self._moments()
        #: The size of the values that the components must explain.
        self.size = deviation if deviation > 1e-12 * abs(self.mean) else abs(self.mean) or 1.0
        self.exact = 0.0 if self.loss._has_link else _PRECISION * self.size
        self.tunes_graphs = bool(method.graphs) and method.graph_reg is None
        self.boosts["graph_reg"] = _GRAPH_PULL
        self.ranks = [method.rank] if method.rank else self._possible_ranks()
        self._last_variance = 0.0
        #: A rank that the bisection need not try, nor any below it.
        self._known_too_low = 0

    def _moments(self) -> tuple[float, float]:
        """Return the mean and the deviation of the values, on the model's scale."""
        return model_moments(self.train, self.loss)

    def _possible_ranks(self) -> list[int]:
        """Return `_RANKS`, cut to what the shape allows and the entries can support."""
        shape = self.train.shape
        highest_of_any_tensor = math.prod(shape) // max(shape)
        two_parameters_for_each_entry = 2 * len(self.train) // sum(shape)
        most = min(highest_of_any_tensor, max(4, two_parameters_for_each_entry))
        return sorted({min(rank, most) for rank in _RANKS})

    # The suggested weights

    def at_rank(self, rank: int, start: Trial | None, best: Trial | None) -> Proposal:
        """Propose `rank` from `start`, at the weights that the error of `best` suggests."""
        self._last_variance = self._noise_variance(best)
        return Proposal(self._suggested(rank, self._last_variance), start)

    def _noise_variance(self, trial: Trial | None) -> float:
        """Estimate the noise's variance, times the mean weight, from a fit or from the mean."""
        if self.method.reg is not None:
            return 0.0
        held = self.validator.splits[0][1]
        model = trial.tensor(CPTensor) if trial else constant_tensor(held.shape, self.mean)
        loss = scaled_loss(trial.fits[0].method.loss_function if trial else self.loss, self.train)
        squares, curvature, weight = total(held, sums.dispersion, Stack.of(model.factors), loss)
        # A likelihood has no variance to estimate.
        variance = 1.0 if self.loss._has_link else squares / curvature
        return float(variance * weight / len(held))

    def _suggested(self, rank: int, variance: float) -> CP:
        """Return the method at `rank`, with the Gaussian model's weights times their boosts."""
        shape = self.train.shape
        component_variance = self.size**2 / rank
        options: dict[str, Any] = {"rank": rank}
        if self.method.reg is None:
            element_variance = self.method._element_variance(component_variance, len(shape))
            options["reg"] = self.boosts["reg"] * variance / element_variance
        if self.tunes_graphs:
            pull = self.boosts["reg"] * self.boosts["graph_reg"] * variance / component_variance
            options["graph_reg"] = {}
            for mode, laplacian in laplacians(self.method.graphs, shape).items():
                mean_degree = laplacian.diagonal().mean()
                slice_cells = math.prod(shape) / shape[mode]
                options["graph_reg"][mode] = float(pull / (2 * mean_degree or 1.0)) / slice_cells
        return self.method._with_options(**options)

    def _living_rank(self, trial: Trial) -> int:
        """Count the components that the ridge has not crushed to zero."""
        living = living_components(trial.tensor(CPTensor), self.train, self.loss)
        return living.rank if living else 0

    def retries(self, trial: Trial) -> Iterator[Proposal]:
        """Propose a weaker ridge if components were crushed. If they were real, it is halved."""
        rank = trial.method.rank
        if self.method.reg is None and self._living_rank(trial) < rank and not self.is_exact(trial):
            weaker = self._suggested(rank, _RETRY_SHARE * self._last_variance)
            yield Proposal(weaker, trial, gain=_GAIN, boosts={"reg": 0.5})

    def lighter(self, trial: Trial) -> Proposal | None:
        if self.method.reg is not None:
            return None
        suggested = self._suggested(trial.method.rank, self._noise_variance(trial))
        if suggested.reg < _MUCH_LIGHTER * trial.method.reg:
            return Proposal(suggested, trial)
        return None

    # The rank

    def starts(self) -> Iterator[Proposal]:
        yield self.at_rank(self.ranks[0], None, None)

    def rank_ladder(self, trial: Trial) -> Ladder:
        return _RankLadder(self, trial)

    def note_step(self, best: Trial, larger: Trial) -> float:
        """Learn from a step of the rank ladder, and return its weight as a miss, should it fail."""
        return 1

    def neighbours(self, best: Trial) -> Iterator[Proposal]:
        """Propose a fresh start with more components, as on sparse data they show only together.

        Where the rank cannot rise and the fit predicts next to nothing, it gets another seed.
        """
        rank, highest = best.method.rank, self.ranks[-1]
        if rank < highest and self._may_be_stuck(best):
            fresh = min(max(2 * rank, _FRESH_RANK), highest)
            yield replace(self.at_rank(fresh, None, best), gain=_FRESH_GAIN)
        elif best.error > _NOTHING_FOUND * self.size and self._may_be_stuck(best):
            yield replace(self.at_rank(rank, None, None), gain=_FRESH_GAIN, fit=_reseeded_fit)

    def _may_be_stuck(self, trial: Trial) -> bool:
        """Tell whether the trial's fit may be a poor local minimum."""
        return may_be_stuck(self.train, self.loss, Stack.of(trial.tensor(CPTensor).factors))

    def smaller(self, trial: Trial, verdicts: Mapping[Any, bool]) -> Proposal | None:
        """Drop the crushed components, or at least one. If that holds, go on by bisection."""
        if self.method.rank is not None:
            return None
        too_low = max((rank for rank, accepted in verdicts.items() if not accepted), default=0)
        if verdicts:
            too_low = max(too_low, self._known_too_low)
            rank = (too_low + trial.method.rank) // 2
        else:
            rank = min(trial.method.rank - 1, max(self._living_rank(trial), 1))
        return Proposal(trial.method._with_options(rank=rank), trial) if rank > too_low else None

    def does_as_well(self, smaller: Trial, lowest: Trial) -> bool:
        if self.is_exact(lowest):
            return smaller.error <= _ROUGHNESS * self.exact
        return not self.surely_improves(lowest, smaller, _GAIN / 2)

    # The weights

    def walks(self) -> Sequence[Walk]:
        walks = []
        if self.tunes_graphs:
            modes = self.method.graphs or ()
            all_seen = all(slice_counts(self.train, mode).all() for mode in modes)
            gain_down = _TUNING_GAIN if all_seen else _WEAKER_GRAPH_GAIN
            walks.append(Walk("graph_reg", (4.0, 0.25), _MOST_MOVES, _TUNING_GAIN, gain_down))
        if self.method.reg is None:
            walks.append(
                Walk("reg", (2.0, 0.5), _MOST_MOVES, _TUNING_GAIN, _TUNING_GAIN, reopens=True)
            )
        return walks


class ComplexCPSpace(CPSpace):
    """The same search on complex values, whose fits the real kernels cannot measure."""

    def _moments(self) -> tuple[float, float]:
        summary = moments(self.train)
        return summary.mean, summary.deviation

    def _noise_variance(self, trial: Trial | None) -> float:
        weights = self.train.weights
        error = self.size if trial is None else trial.error
        return error**2 * (1.0 if weights is None else float(weights.mean()))

    def _suggested(self, rank: int, variance: float) -> CP:
        # A held-out error near the values' size is mostly components that are still to be found,
        # and a ridge for so much noise would crush them.
        most = _MOST_COMPLEX_NOISE * self._noise_variance(None)
        return super()._suggested(rank, min(variance, most))

    def _living_rank(self, trial: Trial) -> int:
        factors = trial.tensor(CPTensor).factors
        squares = np.prod([np.mean(np.abs(factor) ** 2, axis=0) for factor in factors], axis=0)
        return int(np.count_nonzero(squares > self.exact**2))

    def _may_be_stuck(self, trial: Trial) -> bool:
        return trial.error > _WELL_EXPLAINED * self.size

    def unweighted(self, best: Trial) -> Proposal | None:
        """Propose no ridge for a nearly exact model, whose error may be the ridge's own bias."""
        if self.method.reg is not None or best.error > _NEARLY_EXACT * self.size:
            return None
        return Proposal(best.method._with_options(reg=0.0), best, gain=_GAIN)


class LargeMatrixSpace(CPSpace):
    """The same search in fewer fits, for a large matrix under the squared loss.

    Such fits seldom stop in a poor minimum, and many held-out entries score them. So the error has
    one valley over the ranks, and a clear change of it need not be confirmed.
    """

    def __init__(self, method: CP, validator: Validator) -> None:
        super().__init__(method, validator)
        #: The options of the best trial when a higher rank last did clear harm.
        self._before_harm: CP | None = None

    def starts(self) -> Iterator[Proposal]:
        """Go on from any pilot: without the offsets, a matrix needs at least as high a rank."""
        pilot = self.validator.pilot
        if pilot is None or self._living_rank(pilot) < pilot.method.rank:
            yield from super().starts()
        else:
            yield Proposal(pilot.method, pilot, fit=_unchanged)

    def rank_ladder(self, trial: Trial) -> Ladder:
        earlier = self._before_harm
        is_known = earlier is not None and earlier.rank == trial.method.rank
        if is_known and _have_similar_ridges(earlier, trial.method):
            return Ladder(trial)
        return _RankLadder(self, trial)

    def note_step(self, best: Trial, larger: Trial) -> float:
        if beats(larger, best, _CLEAR_CHANGE) and _have_similar_ridges(best.method, larger.method):
            self._known_too_low = best.method.rank
        if not beats(best, larger, _CLEAR_CHANGE):
            return 1
        self._before_harm = best.method
        return math.inf


def _reseeded_fit(method: CP, obs: Entries, control: Control, start: Fit | None) -> Fit:
    """Fit with other random numbers than the search's other fits have."""
    return fit_method(method, obs, replace(control, seed=control.seed + 1), start)


def _have_similar_ridges(one: Any, other: Any) -> bool:
    """Tell whether two methods' ridges are within a small factor."""
    return bool(max(one.reg, other.reg) <= _SIMILAR_RIDGE * min(one.reg, other.reg))


class _RankLadder(Ladder):
    """The space's ranks above the first trial's, until two in a row have failed."""

    def __init__(self, space: CPSpace, first: Trial) -> None:
        super().__init__(first, _GAIN, simplest=True)
        self.space = space
        self._weight_as_miss = 1.0

    def add(self, trial: Trial) -> None:
        self._weight_as_miss = self.space.note_step(self.best, trial)
        super().add(trial)

    def miss(self, trial: Trial) -> float:
        return self._weight_as_miss

    @property
    def ended(self) -> bool:
        found_nothing_yet = self.best.method.rank == 1
        if found_nothing_yet and self.latest.method.rank < _LEAST_RANK_TRIED:
            return False
        return super().ended

    def next_step(self) -> Proposal | None:
        larger = [rank for rank in self.space.ranks if rank > self.latest.method.rank]
        return self.space.at_rank(larger[0], self.latest, self.best) if larger else None


@space_for.register
def _space(method: CP, validator: Validator) -> CPSpace:
    if validator.train._is_complex:
        return ComplexCPSpace(method, validator)
    is_plain = method.loss_function._is_plain_squared and not (method.graphs or method.nonnegative)
    if is_plain and is_large_matrix(validator.train):
        return LargeMatrixSpace(method, validator)
    return CPSpace(method, validator)


def _unchanged(method: Method, obs: Entries, control: Control, start: Fit | None) -> Fit:
    """Stand in for a fit, where the `start` is the fit already."""
    assert start is not None
    return start
