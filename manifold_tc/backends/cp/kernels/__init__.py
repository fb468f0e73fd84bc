"""The passes over observed entries that fit a CP model, spread over threads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from manifold_tc.kernels.runtime import balanced_bounds, even_bounds, run_chunks
from manifold_tc.kernels.simd import aligned_zeros, lane_count

from . import rows as cp_rows
from .slices import Slices

Array = np.ndarray


@dataclass(frozen=True)
class Stack:
    """The factors one above the other, padded with at least one zero column to whole vectors."""

    array: Array
    offsets: tuple[int, ...]
    rank: int

    @classmethod
    def of(cls, factors: Sequence[Array], dtype: DTypeLike = np.float64) -> Stack:
        rank, lanes = factors[0].shape[1], lane_count(dtype)
        offsets = tuple(np.cumsum([0, *map(len, factors)]).tolist())
        stack = cls(aligned_zeros((offsets[-1], (rank // lanes + 1) * lanes), dtype), offsets, rank)
        for view, factor in zip(stack.factors, factors, strict=True):
            view[:] = factor
        return stack

    def block(self, mode: int) -> Array:
        """A view of one factor with its padding."""
        return self.array[self.offsets[mode] : self.offsets[mode + 1]]

    @property
    def factors(self) -> list[Array]:
        """Views of the factors."""
        return [self.block(mode)[:, : self.rank] for mode in range(len(self.offsets) - 1)]

    def __reduce__(self) -> tuple[object, ...]:
        """Travel without the padding, and arrive aligned."""
        return Stack.of, (self.factors, self.array.dtype)

    def copy(self) -> Stack:
        array = aligned_zeros(self.array.shape, self.array.dtype)
        array[:] = self.array
        return Stack(array, self.offsets, self.rank)


@dataclass(frozen=True)
class RowPenalty:
    """What each row ``a`` of a factor pays beside its data: ``½ aᵀ(diag(ridge) + shared)a``.

    ``ridge`` has a column for each component, and either one row or one for each row of the
    factor. The components ``fixed`` keep their values. With standard normal ``noise`` of the
    factor's shape, rows are not minimisers but draws from the density ``exp(-objective)``.
    """

    ridge: Array
    shared: Array = field(default_factory=lambda: np.empty((0, 0)))
    fixed: Array = field(default_factory=lambda: np.empty(0, np.int64))
    noise: Array = field(default_factory=lambda: np.empty((0, 0)))


def solve_rows(slices: Slices, stack: Stack, penalty: RowPenalty, factor: Array) -> float:
    """Set ``factor[slices.rows]`` to the penalised least-squares rows, given the other modes.

    ``factor`` may be ``stack.block(slices.mode)``. Without fixed columns, the least value of the
    objective is half of ``Σ w y²`` less half of the number returned.
    """
    runs = slices.runs
    cut_rows = runs[runs[:, 3] >= 0, 2]
    packed, explained = _update(slices, runs, len(cut_rows), stack, penalty, factor)
    if len(cut_rows):
        rows, firsts = np.unique(cut_rows, return_index=True)
        counts = slices.counts[np.searchsorted(slices.rows, rows)]
        explained += solve_packed(rows, counts, np.add.reduceat(packed, firsts), penalty, factor)
    return explained


def packed_equations(slices: Slices, stack: Stack) -> Array:
    """The normal equations of ``slices.rows``, packed as the module `rows` describes."""
    runs = slices.runs.copy()
    runs[:, 3] = np.arange(len(runs))
    unused = RowPenalty(np.zeros((1, stack.rank)))
    return slices.merge_runs(_update(slices, runs, len(runs), stack, unused, stack.array[:0])[0])


def unpack(packed: Array, rank: int) -> tuple[Array, Array]:
    """The Gram matrices ``(n, rank, rank)`` and right sides ``(n, rank)``."""
    places = np.zeros((rank + 1, rank + 1), np.intp)
    rows, columns = np.triu_indices(rank, m=rank + 1)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return packed.take(places[:rank, :rank], axis=1), packed.take(places[:rank, rank], axis=1)


def solve_packed(
    rows: Array, counts: Array, packed: Array, penalty: RowPenalty, factor: Array
) -> float:
    """`solve_rows` from equations that are summed already, over ``counts`` entries each."""
    width, explained = factor.shape[1], np.zeros(len(factor))
    terms = _terms(penalty, factor)

    def work(first: int, last: int) -> None:
        scratch = aligned_zeros((width, width)), aligned_zeros((2, width))
        cp_rows.solve_packed(first, last, rows, counts, packed, terms, *scratch, factor, explained)

    run_chunks(work, even_bounds(len(rows), _solve_cost(width)))
    return float(explained.sum())


def model_values(slices: Slices, stack: Stack) -> Array:
    """The model at each entry, in the layout's order."""
    values = np.empty(len(slices.values))
    _evaluate(slices, stack, values)
    return values


def squared_error(slices: Slices, stack: Stack) -> float:
    """``Σ w (model - y)²``."""
    return _evaluate(slices, stack, np.empty(0))


def derivative_rows(
    slices: Slices,
    stack: Stack,
    slopes: Array,
    curvatures: Array | None = None,
    direction: Stack | None = None,
) -> Array:
    """The gradient of a sum over entries in ``slices.rows``, or its derivative along a direction.

    ``slopes`` and ``curvatures`` are each term's first two derivatives in the model value.
    """
    runs, array, width = slices.runs, stack.array, stack.array.shape[1]
    out = aligned_zeros((len(runs), width))
    along = array[:0] if direction is None else direction.array
    first_two = [np.asarray(x, array.dtype) for x in (slopes, curvatures) if x is not None]
    terms = (array, along, slices.others, first_two[0], first_two[-1], stack.offsets[slices.mode])

    def work(first: int, last: int) -> None:
        scratch = aligned_zeros((2, width), array.dtype)
        cp_rows.differentiate_runs(first, last, runs, *terms, scratch, out)

    run_chunks(work, _bounds(runs, 4 * width, width))
    return slices.merge_runs(out)[:, : stack.rank]


def _update(
    slices: Slices, runs: Array, slots: int, stack: Stack, penalty: RowPenalty, factor: Array
) -> tuple[Array, float]:
    array, rank, width = stack.array, stack.rank, stack.array.shape[1]
    packed, explained = np.empty((slots, rank * (rank + 3) // 2)), np.zeros(len(factor))
    terms = runs, (array, slices.others, slices.values, slices.roots), _terms(penalty, factor)
    lanes, marker = lane_count(array.dtype), np.zeros(width, array.dtype)
    marker[rank] = 1

    def work(first: int, last: int) -> None:
        # The spare entries keep the strips out of each other's cache sets.
        block = aligned_zeros((width // lanes, cp_rows.BATCH + 2, lanes), array.dtype)
        scratch = marker, block, aligned_zeros((width, width)), aligned_zeros((2, width))
        cp_rows.update_runs(first, last, *terms, *scratch, packed, factor, explained)

    run_chunks(work, _bounds(runs, width * (width + 4) // 2, _solve_cost(width)))
    return packed, float(explained.sum())


def _evaluate(slices: Slices, stack: Stack, values: Array) -> float:
    terms = (stack.array, slices.others, slices.values, slices.roots), stack.offsets[slices.mode]

    def work(first: int, last: int) -> float:
        batch = np.empty(2 * cp_rows.BATCH)
        return cp_rows.evaluate_runs(first, last, slices.runs, *terms, batch, values)

    return sum(run_chunks(work, _bounds(slices.runs, 4 * stack.array.shape[1], 100)))


def _terms(penalty: RowPenalty, factor: Array) -> cp_rows.Penalty:
    epsilon = float(np.finfo(factor.dtype).eps)
    return penalty.ridge, penalty.shared, penalty.fixed, penalty.noise, epsilon


def _solve_cost(width: int) -> int:
    """The time of one row's solve, counted like every cost here in multiply-adds."""
    return width**3 // 6 + 8 * width**2 + 400 * width


def _bounds(runs: Array, per_entry: int, per_run: int) -> Array:
    # These kernels are fast, and each chunk sets up its own scratch space: ask for fewer.
    return balanced_bounds(np.concatenate([[0], runs[:, 1]]), per_entry / 4, per_run / 4)
