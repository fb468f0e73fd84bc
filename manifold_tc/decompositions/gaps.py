"""Fitting a model to a dense array that has a few gaps, by filling them from the model.

The cost is ``½ Σ (model − array)²`` over the known cells, plus a penalty. With the gaps filled from
the current model, the same sum over *all* cells lies above that cost and touches it there. So a
sweep of a dense decomposition on the filled array lowers the cost, and the gaps are filled again.
This is expectation–maximisation; see Tomasi and Bro, *PARAFAC and missing values*.

Where a share ``p`` of the cells is known, such a sweep goes only that share of the way. So each
fill moves ``1/p`` times as far, and falls back on the plain one if the cost then rises.

A wrong fill is itself a pattern, which a spare component fits and then holds in place for good. So
a start takes in only components that are stronger than the fill's error, and the weaker ones as
that error falls.
"""

from __future__ import annotations

import itertools
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..tensors import tt_algebra, tt_ranks, tucker_ranks
from ..tensors.arithmetic import AlgebraicTensor
from ..tensors.components import to_cp
from ..tensors.convert import to_tt, to_tucker
from ..tensors.cp import CPTensor
from ..tensors.dense import adjoint, unfold
from ..tensors.factored import FactoredTensor
from ..tensors.tt import TTTensor
from ..tensors.tucker import TuckerTensor
from . import cp_sweeps, orthogonal
from .cp import FIT_WORK, core_factors
from .splits import squared_norm

_BLOCK_CELLS = 2**16  # of the model at a time, so that they stay in the processor's cache
_LEAST_COLUMNS = 128  # of such a block, for BLAS to run at speed
_MOST_FILLS = 40  # in a start
_SETTLED = 0.01  # of the residual's share in the gaps: a fill that moves less has settled
_EXACT = 1e-26  # of the data's squared norm: a fill's squared error that is all rounding
_SAMPLED_GAPS = 20_000
_POWER_STEPS = 5
#: Even among scattered gaps, a false component may take up the fill's error in this many slices.
_HEAVY_SLICES = 5
#: A difference of squared norms is off by about 1e-15 of the data's. So it gives a squared error
#: only above this share of them,
_RESOLVED_ERROR = 1e-4
_RESOLVED_CHANGE = 1e-11  # and tells two costs apart only if they differ by this share.
_MOST_CANCELLING = 100  # the most by which CP's terms may outweigh their sum in such a difference
_SWEEPS_BEFORE_MOMENTUM = 4  # it would only slow down a fit that needs no more than these


class GappedArray:
    """A dense array whose gaps hold the latest guess. Fits write to them, so it serves one at once.

    Parameters
    ----------
    known : array of bool
        True at the cells that have a value.
    values : (m,) array
        Those values, in C order.
    """

    def __init__(self, known: np.ndarray, values: np.ndarray) -> None:
        self.array = np.zeros(known.shape, values.dtype)
        self.array[known] = values
        self.gaps = np.flatnonzero(~known)
        self.known_share = len(values) / known.size
        self.mean = values.mean()
        self.energy = squared_norm(values)

    def fill(self, guesses: Any) -> None:
        """Write a number, or one for each gap, into the gaps."""
        self.array.reshape(-1)[self.gaps] = guesses

    def in_gaps(self, squared_error: float) -> float:
        """Return what a squared error on the known cells would come to in the gaps."""
        return squared_error * (1 - self.known_share) / self.known_share

    @cached_property
    def coherence(self) -> float:
        """Estimate the most of a fill's squared error that one false component could take up.

        It follows the share of the gaps' mask that is of rank one, beyond what chance gives: near
        0 for scattered gaps, and 1 for a block. Power steps on a sample of the gaps find it.
        """
        if len(self.gaps) == 0:
            return 1.0
        count = min(len(self.gaps), _SAMPLED_GAPS)
        sample = np.random.default_rng(0).choice(self.gaps, count, replace=False)
        columns = np.unravel_index(sample, self.array.shape)
        picked = [np.ones(count) for _ in columns]  # each mode's unit vector, at the sampled gaps
        for _, mode in itertools.product(range(_POWER_STEPS), range(len(columns))):
            others = math.prod(part for other, part in enumerate(picked) if other != mode)
            vector = np.bincount(columns[mode], others)
            picked[mode] = (vector / np.linalg.norm(vector))[columns[mode]]
        share = len(self.gaps) * float(np.mean(math.prod(picked))) ** 2
        beyond_chance = (share - (1 - self.known_share)) / self.known_share
        return float(np.clip(2 * beyond_chance, 0.0, 1.0))

    def compare(self, model: AlgebraicTensor) -> tuple[float, np.ndarray]:
        """Return the model's squared error on the known cells, and its values in the gaps."""
        cells = self.array.reshape(-1)
        guesses = np.empty(len(self.gaps), self.array.dtype)
        squared_error = 0.0
        for start, block, gaps in self._blocks(model, guesses):
            block -= cells[start : start + len(block)]
            block[gaps] = 0.0
            squared_error += squared_norm(block)
        return squared_error, guesses

    def guesses(self, model: AlgebraicTensor) -> np.ndarray:
        """Return the model's values in the gaps. Unlike `compare`, it does not read the array."""
        guesses = np.empty(len(self.gaps), self.array.dtype)
        for _ in self._blocks(model, guesses):
            pass
        return guesses

    def _blocks(
        self, model: AlgebraicTensor, guesses: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Expand the model a block at a time, and write its values in the gaps to `guesses`.

        Each flat block is yielded after the position of its first cell, and before its own gaps.
        """
        left, right = _as_matrix_product(model)
        right = np.ascontiguousarray(right)
        width = right.shape[1]
        height = max(1, _BLOCK_CELLS // width)
        starts = range(0, len(left), height)
        bounds = np.searchsorted(self.gaps, np.array([*starts, len(left)]) * width)
        for start, first, last in zip(starts, bounds[:-1], bounds[1:], strict=True):
            block = (left[start : start + height] @ right).reshape(-1)
            gaps = self.gaps[first:last] - start * width
            guesses[first:last] = block.take(gaps)
            yield start * width, block, gaps


def _as_matrix_product(model: AlgebraicTensor) -> tuple[np.ndarray, np.ndarray]:
    """Return a tall and a small matrix whose product has the model's entries in C order."""
    shape = model.shape
    cut = len(shape) - 1
    while cut > 1 and math.prod(shape[cut:]) < _LEAST_COLUMNS:
        cut -= 1
    return model._halves(cut)


@dataclass(frozen=True)
class Form(ABC):
    """A kind of model, with its rank and the weight `reg` of its penalty.

    After the `deadline`, on `time.monotonic`, a start makes do with what it has.
    """

    rank: Any
    reg: float
    deadline: float = math.inf

    #: Whether a sweep may start beyond the last one, along the move of the model's arrays.
    has_momentum = False

    @abstractmethod
    def start(self, data: GappedArray, fill_error: float, rng: np.random.Generator) -> Any:
        """Return a first model, from gaps that hold a guess with about this squared error."""

    @abstractmethod
    def converted(self, tensor: FactoredTensor) -> Any:
        """Return a model near `tensor`, or None if that has too few components to be one."""

    @abstractmethod
    def sweep(self, array: np.ndarray, model: Any) -> tuple[Any, float | None]:
        """Return a model that lowers ``½‖array − model‖²`` plus the penalty, and what it explains.

        That is ``‖array‖² − ‖array − model‖²``, or None if rounding would spoil it.
        """

    def penalty(self, model: Any) -> float:
        """Return ``(reg/2) ‖model‖²``."""
        return 0.5 * self.reg * model.norm() ** 2 if self.reg else 0.0


class TuckerForm(Form):
    """Tucker tensors with orthonormal factors. The penalty shrinks the projection evenly."""

    def start(self, data: GappedArray, fill_error: float, rng: np.random.Generator) -> TuckerTensor:
        rank = tucker_ranks.checked_rank(data.array.shape, self.rank)
        decompose = partial(orthogonal.tucker_start, rank=rank, rng=rng)
        return _staged_start(data, fill_error, decompose, _mode_spectra, self.deadline)

    def converted(self, tensor: FactoredTensor) -> TuckerTensor | None:
        rank = tucker_ranks.checked_rank(tensor.shape, self.rank)
        model = to_tucker(tensor, rank)
        return model if model.rank == rank and model.core.any() else None

    def sweep(self, array: np.ndarray, model: TuckerTensor) -> tuple[TuckerTensor, float]:
        projection = orthogonal.tucker_sweep(array, model)
        return projection / (1 + self.reg), _explained(projection.core, self.reg)


class TrainForm(Form):
    """Left-orthogonal tensor trains. The penalty shrinks the projection evenly."""

    def start(self, data: GappedArray, fill_error: float, rng: np.random.Generator) -> TTTensor:
        rank = tt_ranks.checked_rank(data.array.shape, self.rank)
        decompose = partial(orthogonal.train_start, rank=rank, rng=rng)
        return _staged_start(data, fill_error, decompose, _bond_spectra, self.deadline)

    def converted(self, tensor: FactoredTensor) -> TTTensor | None:
        rank = tt_ranks.checked_rank(tensor.shape, self.rank)
        model = to_tt(tensor, rank)
        return model if model.rank == rank and tt_algebra.norm(model.cores) else None

    def sweep(self, array: np.ndarray, model: TTTensor) -> tuple[TTTensor, float]:
        projection = orthogonal.train_sweep(array, model)
        return projection / (1 + self.reg), _explained(projection.cores[-1], self.reg)


class CPForm(Form):
    """CP tensors, with a ridge on the factors."""

    has_momentum = True

    def start(self, data: GappedArray, fill_error: float, rng: np.random.Generator) -> CPTensor:
        """Decompose the core of a Tucker start."""
        shape = data.array.shape
        limits = tucker_ranks.attainable_rank(shape, [self.rank] * len(shape))
        tucker = TuckerForm(limits, 0.0, self.deadline).start(data, fill_error, rng)
        left_out = max(squared_norm(data.array) - squared_norm(tucker.core), 0.0)
        work = FIT_WORK if time.monotonic() < self.deadline else 0.0
        factors = core_factors(tucker, self.rank, left_out, rng, work)
        return CPTensor(tuple(cp_sweeps.balanced(factors)))

    def converted(self, tensor: FactoredTensor) -> CPTensor | None:
        factors = to_cp(tensor, self.rank).factors
        has_every_component = all(factor.any(axis=0).all() for factor in factors)
        if factors[0].shape[1] != self.rank or not has_every_component:
            return None
        return CPTensor(tuple(np.array(factor, tensor._dtype) for factor in factors))

    def sweep(self, array: np.ndarray, model: CPTensor) -> tuple[CPTensor, float | None]:
        factors, overlap = cp_sweeps.sweep(array, list(model.factors), ridge=self.reg)
        swept = CPTensor(tuple(_without_vanishing(factors)))
        terms = math.prod(adjoint(factor) @ factor for factor in factors)
        energy = float(np.sum(terms).real)
        if np.abs(terms).sum() > _MOST_CANCELLING * energy:
            return swept, None
        return swept, 2 * overlap - energy

    def penalty(self, model: CPTensor) -> float:
        """Return ``(reg/2) Σ ‖factor‖²``."""
        return 0.5 * self.reg * sum(map(squared_norm, model.factors))


def _explained(coordinates: np.ndarray, reg: float) -> float:
    """Return ``‖X‖² − ‖X − P/(1 + reg)‖²``, from a projection P of X in an orthonormal basis."""
    return squared_norm(coordinates) * (1 + 2 * reg) / (1 + reg) ** 2


def _staged_start(
    data: GappedArray,
    fill_error: float,
    decompose: Callable[[np.ndarray], Any],
    spectra: Callable[[Any], list[np.ndarray]],
    deadline: float,
) -> Any:
    """Fill the gaps from a model's strong components, until its weak ones can be trusted too.

    Parameters
    ----------
    data : GappedArray
        Its gaps hold a first guess.
    fill_error : float
        An estimate of that guess's squared error.
    decompose : callable
        Maps the filled array to a Tucker tensor or a train of the full rank.
    spectra : callable
        Maps that model to its singular values, for each of its ranks.
    deadline : float
    """
    guesses = data.array.reshape(-1)[data.gaps]
    has_settled = False
    rank: tuple[int, ...] = ()
    for _ in range(_MOST_FILLS):
        model = decompose(data.array)
        if fill_error <= _EXACT * data.energy or time.monotonic() >= deadline:
            break
        values = spectra(model)
        false_share = min(data.coherence + _HEAVY_SLICES * _heaviest_slice(model), 1.0)
        floor = math.sqrt(false_share * fill_error)
        if has_settled:  # no fill at this rank will do better, so the next components come in
            waiting = [
                own[count] for own, count in zip(values, rank, strict=True) if count < len(own)
            ]
            floor = min(floor, max(waiting, default=0.0) / 2)
        rank = tuple(max(1, int(np.sum(own > floor))) for own in values)
        if rank == model.rank:
            break
        earlier = guesses
        squared_error, guesses = data.compare(model.round(rank=rank))
        data.fill(guesses)
        change = squared_norm(guesses - earlier)
        fill_error = change + data.in_gaps(squared_error)
        has_settled = change <= _SETTLED * data.in_gaps(squared_error)
    return model


def _heaviest_slice(model: FactoredTensor) -> float:
    """Return the largest share of a model's squared norm that lies in one slice."""
    shares = []
    for mode in range(len(model.shape)):
        squares = np.sum(np.abs(model._mode_directions(mode)) ** 2, axis=1)
        shares.append(squares.max() / (squares.sum() or 1.0))
    return float(max(shares))


def _mode_spectra(model: TuckerTensor) -> list[np.ndarray]:
    """Return each mode's singular values, for orthonormal factors."""
    core = model.core
    return [np.linalg.svd(unfold(core, mode), compute_uv=False) for mode in range(core.ndim)]


def _bond_spectra(model: TTTensor) -> list[np.ndarray]:
    return tt_algebra.bond_spectra(model.cores)


def _without_vanishing(factors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Set to zero the components that a ridge has shrunk to nothing: denormal numbers are slow."""
    sizes = math.prod(np.linalg.norm(factor, axis=0) for factor in factors)
    alive = sizes > np.finfo(float).eps ** 2 * np.max(sizes)
    return [factor * alive for factor in factors]


#: The forms, by the names of their methods.
FORMS: dict[str, type[Form]] = {"cp": CPForm, "tucker": TuckerForm, "tt": TrainForm}


@dataclass(frozen=True, eq=False)
class Iterate:
    """A model, with its cost, its squared error on the known cells, and its values in the gaps."""

    model: AlgebraicTensor
    cost: float
    squared_error: float
    guesses: np.ndarray


def first_model(
    data: GappedArray, form: Form, known: FactoredTensor | None, rng: np.random.Generator
) -> AlgebraicTensor:
    """Return a start: the `known` model if it has the rank, and else one that it helps to find."""
    if known is None or known._has_zero_rank:
        data.fill(data.mean)
        variation = data.energy - data.known_share * data.array.size * abs(data.mean) ** 2
        return form.start(data, data.in_gaps(max(variation, 0.0)), rng)
    model = form.converted(known)
    if model is not None:
        data.fill(data.compare(model)[1])
        return model
    values = known._expand()
    data.fill(values.reshape(-1)[data.gaps])
    values -= data.array
    return form.start(data, data.in_gaps(squared_norm(values)), rng)


def iterates(data: GappedArray, form: Form, model: AlgebraicTensor) -> Iterator[Iterate]:
    """Yield `model`, and then each sweep that lowers the cost, until a plain one does not.

    The gaps must hold the fill that `model` was fitted to, as `first_model` leaves them.
    """

    def measured(model: AlgebraicTensor) -> Iterate:
        squared_error, guesses = data.compare(model)
        return Iterate(model, squared_error / 2 + form.penalty(model), squared_error, guesses)

    def inferred(model: AlgebraicTensor, explained: float, fill: np.ndarray) -> Iterate:
        """Do as `measured`, as the error on the whole filled array less that in its gaps."""
        guesses = data.guesses(model)
        in_gaps = squared_norm(guesses) - 2 * float(np.vdot(fill, guesses).real)
        squared_error = data.energy - explained - in_gaps  # the fill's own norm cancels
        return Iterate(model, squared_error / 2 + form.penalty(model), squared_error, guesses)

    def is_resolved(trial: Iterate, best: Iterate) -> bool:
        has_changed = abs(trial.cost - best.cost) > _RESOLVED_CHANGE * data.energy
        return has_changed and trial.squared_error > _RESOLVED_ERROR * data.energy

    infers = True  # until rounding first gets in the way
    best = previous = measured(model)
    yield best
    guesses = data.array.reshape(-1)[data.gaps]
    guesses = _beyond(guesses, best.guesses, 1 / data.known_share)
    start: Any = model
    streak = 1  # sweeps since the last plain one; the first fill is not plain
    count = 0
    while True:
        data.fill(guesses)
        swept, explained = form.sweep(data.array, start)
        if infers and explained is not None:
            trial = inferred(swept, explained, guesses)
            infers = is_resolved(trial, best)
        if not infers or explained is None:
            trial = measured(swept)
        if not trial.cost < best.cost:
            if streak == 0:
                return
            guesses, start, streak = best.guesses, best.model, 0
            continue
        previous, best = best, trial
        yield best
        streak += 1
        count += 1
        if form.has_momentum and count >= _SWEEPS_BEFORE_MOMENTUM:
            share = streak / (streak + 3)
            start = model._with_arrays(
                cp_sweeps.ahead(best.model._arrays, previous.model._arrays, share)
            )
            guesses = best.guesses + share * (best.guesses - previous.guesses)
        else:
            start = best.model
            guesses = _beyond(guesses, best.guesses, 1 / data.known_share)


def _beyond(start: np.ndarray, end: np.ndarray, times: float) -> np.ndarray:
    """Return ``start + times · (end − start)``, with one new array."""
    result = end - start
    result *= times
    result += start
    return result
