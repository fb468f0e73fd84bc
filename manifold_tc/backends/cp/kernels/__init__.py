"""The passes over observed entries that fit a CP model, spread over threads.

The model's value at an entry is ``aᵀz``, where ``a`` is the entry's row of one factor and ``z`` is
the elementwise product of its rows in the other factors. With those others held, each row ``a``
has a least-squares problem of its own over the entries of its slice, with weights ``w`` and
targets ``y``::

    minimise  ½ Σ w (aᵀz − y)² + ½ aᵀ(diag(ridge) + shared) a

Its *normal equations* are the Gram matrix ``H = Σ w z zᵀ`` and the right side ``b = Σ w y z``.

This file holds the Python entry points, which allocate scratch space and cut the work into chunks.
`slices` lays the entries out, `rows` has the compiled loops over slices, and `products` and `tiles`
their inner loops. A *vector* is 256 bits, and its elements are *lanes*. No kernel checks bounds.
For a small tensor, `small` does the same work in NumPy.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from manifold_tc.kernels.nonnegative import workspace
from manifold_tc.kernels.runtime import balanced_bounds, chunk_count, even_bounds, run_chunks
from manifold_tc.kernels.simd import aligned_zeros, lane_count
from manifold_tc.kernels.small import is_small

from . import rows as cp_rows
from . import small
from .rows import NO_SLOT, ROW, SLOT, STOP
from .slices import Slices

Array = np.ndarray


@dataclass(frozen=True)
class Stack:
    """The factors of a CP model one above the other, so that one row number finds any row.

    Attributes
    ----------
    array : array of shape (sum of the modes' sizes, width)
        The rows, padded with zeros to whole vectors. There is at least one column of padding,
        where the kernels put an entry's target.
    offsets : tuple of int
        The factor of mode k has the rows from ``offsets[k]`` to ``offsets[k + 1]``.
    rank : int
        The number of columns that are not padding.
    """

    array: Array
    offsets: tuple[int, ...]
    rank: int

    @classmethod
    def of(cls, factors: Sequence[Array], dtype: DTypeLike = np.float64) -> Stack:
        """Copy `factors`, each of shape (size, rank), into a new stack of this precision."""
        rank = factors[0].shape[1]
        lanes = lane_count(dtype)
        width = (rank // lanes + 1) * lanes
        offsets = tuple(np.cumsum([0, *map(len, factors)]).tolist())
        stack = cls(aligned_zeros((offsets[-1], width), dtype), offsets, rank)
        for view, factor in zip(stack.factors, factors, strict=True):
            view[:] = factor
        return stack

    def block(self, mode: int) -> Array:
        """A view of one factor with its padding."""
        return self.array[self.offsets[mode] : self.offsets[mode + 1]]

    @property
    def factors(self) -> list[Array]:
        """Views of the factors without their padding. Writing to them changes the stack."""
        return [self.block(mode)[:, : self.rank] for mode in range(len(self.offsets) - 1)]

    @property
    def is_small(self) -> bool:
        """Whether the tensor is small enough to be fitted in NumPy."""
        return is_small([stop - start for start, stop in pairwise(self.offsets)])

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the factors alone, so that a cluster's worker pads and aligns them again."""
        return Stack.of, (self.factors, self.array.dtype)

    def copy(self) -> Stack:
        """A copy that starts on a cache line, which NumPy's own would not."""
        array = aligned_zeros(self.array.shape, self.array.dtype)
        array[:] = self.array
        return Stack(array, self.offsets, self.rank)


@dataclass(frozen=True)
class RowPenalty:
    """What each row ``a`` of a factor pays beside its data: ``½ aᵀ(diag(ridge) + shared)a``.

    An array that is not used is empty, so that one compiled kernel serves all cases.

    Attributes
    ----------
    ridge : array of shape (1, rank) or (size, rank)
        A weight for each column, or for each row and column.
    shared : array of shape (rank, rank)
        A symmetric matrix that is the same for every row.
    nonnegative : bool
        Whether the minimum is taken over rows without a negative element.
    noise : array of shape (size, rank)
        If it is standard normal, rows are not minimisers but draws from ``exp(-objective)``.
    """

    ridge: Array
    shared: Array = field(default_factory=lambda: np.empty((0, 0)))
    nonnegative: bool = False
    noise: Array = field(default_factory=lambda: np.empty((0, 0)))


def solve_rows(slices: Slices, stack: Stack, penalty: RowPenalty, factor: Array) -> float:
    """Solve the least-squares problem of each row of one mode, with the other modes held.

    Parameters
    ----------
    slices : Slices
        The entries, laid out for that mode.
    stack : Stack
        The current factors.
    penalty : RowPenalty
        What a row pays beside its data.
    factor : array of shape (size, width)
        Receives the rows ``slices.rows``, whose old values start any non-negative solves. It may
        be ``stack.block(slices.mode)``.

    Returns
    -------
    float
        The explained sum of squares, ``Σ bᵀa`` over the rows. The least value of the objective
        is half of ``Σ w y²`` less half of this.
    """
    if stack.is_small and not penalty.nonnegative:
        equations = small.equations(slices, stack.factors)
        return _solve_in_numpy(slices.rows, slices.counts, *equations, penalty, factor)
    runs = slices.runs
    cut_rows = runs[runs[:, SLOT] != NO_SLOT, ROW]
    packed, explained = _solve_or_pack(slices, runs, len(cut_rows), stack, penalty, factor)
    if len(cut_rows):
        # A slice that was cut into several runs is solved once their equations are added up.
        rows, first_runs = np.unique(cut_rows, return_index=True)
        counts = slices.counts[np.searchsorted(slices.rows, rows)]
        summed = np.add.reduceat(packed, first_runs)
        explained += solve_packed(rows, counts, summed, penalty, factor)
    return explained


def packed_equations(slices: Slices, stack: Stack) -> Array:
    """Build the normal equations of ``slices.rows`` without solving them.

    Each row of the result is one slice's equations, *packed*: the upper triangle of ``H`` row by
    row, each row followed by its element of ``b``. Packed equations add like the sums they are.
    """
    if stack.is_small:
        grams, sides = small.equations(slices, stack.factors)
        rows, columns = np.triu_indices(stack.rank, m=stack.rank + 1)
        return np.ascontiguousarray(np.dstack([grams, sides])[:, rows, columns])
    runs = slices.runs.copy()
    runs[:, SLOT] = np.arange(len(runs))  # a run with a slot is packed, and not solved
    no_penalty = RowPenalty(np.zeros((1, stack.rank)))
    no_factor = stack.array[:0]
    packed, _ = _solve_or_pack(slices, runs, len(runs), stack, no_penalty, no_factor)
    return slices.merge_runs(packed)


def unpack(packed: Array, rank: int) -> tuple[Array, Array]:
    """Split `packed_equations` into Gram matrices (n, rank, rank) and right sides (n, rank)."""
    places = np.zeros((rank + 1, rank + 1), np.intp)
    rows, columns = np.triu_indices(rank, m=rank + 1)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return packed.take(places[:rank, :rank], axis=1), packed.take(places[:rank, rank], axis=1)


def solve_packed(
    rows: Array,
    counts: Array,
    packed: Array,
    penalty: RowPenalty,
    factor: Array,
    in_numpy: bool = False,
) -> float:
    """Set ``factor[rows]`` from their `packed_equations`, which sum over `counts` entries each.

    `in_numpy` is for a small tensor. Returns the explained sum of squares, as `solve_rows` does.
    """
    if in_numpy and not penalty.nonnegative:
        equations = unpack(packed, penalty.ridge.shape[1])
        return _solve_in_numpy(rows, counts, *equations, penalty, factor)
    width = factor.shape[1]
    explained = np.zeros(len(factor))
    terms = _penalty_tuple(penalty, factor)

    def solve_chunk(first: int, last: int) -> None:
        scratch = _solve_scratch(penalty, width)
        cp_rows.solve_packed(first, last, rows, counts, packed, terms, *scratch, factor, explained)

    run_chunks(solve_chunk, even_bounds(len(rows), _solve_cost(width)))
    return float(explained.sum())


def model_values(slices: Slices, stack: Stack) -> Array:
    """The model at each entry, in the layout's order."""
    if stack.is_small:
        return small.model_values(slices, stack.factors)
    values = np.empty(len(slices.values))
    _evaluate(slices, stack, values)
    return values


def squared_error(slices: Slices, stack: Stack) -> float:
    """The weighted squared error ``Σ w (model − y)²``, without an array of the model's values."""
    if stack.is_small:
        return small.squared_error(slices, stack.factors)
    return _evaluate(slices, stack, np.empty(0))


def derivative_rows(
    slices: Slices,
    stack: Stack,
    slopes: Array,
    curvatures: Array | None = None,
    direction: Stack | None = None,
) -> Array:
    """The gradient of a summed loss in one factor, or that gradient's derivative along a direction.

    Parameters
    ----------
    slices : Slices
        The entries, laid out for that factor's mode.
    stack : Stack
        The point.
    slopes, curvatures : arrays
        The loss's first and second derivatives in the model's value, in the layout's order.
        `curvatures` is needed only with a direction.
    direction : Stack, optional
        A change of all the factors.

    Returns
    -------
    array of shape (len(slices.rows), rank)
    """
    runs, array = slices.runs, stack.array
    width = array.shape[1]
    out = aligned_zeros((len(runs), width))
    slopes = np.asarray(slopes, array.dtype)
    # The kernel takes an array of the right type even for what it does not read.
    curvatures = slopes if curvatures is None else np.asarray(curvatures, array.dtype)
    if stack.is_small:
        changes = None if direction is None else direction.factors
        return small.derivative_rows(slices, stack.factors, slopes, curvatures, changes)
    along = array[:0] if direction is None else direction.array
    operands = (array, along, slices.others, slopes, curvatures, stack.offsets[slices.mode])

    def differentiate_chunk(first: int, last: int) -> None:
        scratch = aligned_zeros((2, width), array.dtype)
        cp_rows.differentiate_runs(first, last, runs, *operands, scratch, out)

    run_chunks(differentiate_chunk, _chunk_bounds(runs, per_entry=4 * width, per_run=width))
    return slices.merge_runs(out)[:, : stack.rank]


def _solve_in_numpy(
    rows: Array, counts: Array, grams: Array, sides: Array, penalty: RowPenalty, factor: Array
) -> float:
    """Do what `solve_packed` does, for unpacked equations and rows that may be negative."""
    if len(penalty.shared):
        grams += penalty.shared
    ridge = penalty.ridge[rows] if len(penalty.ridge) > 1 else penalty.ridge
    noise = penalty.noise[rows] if len(penalty.noise) else None
    epsilon = float(np.finfo(factor.dtype).eps)
    solutions, explained = small.solve(grams, sides, counts, ridge, noise, epsilon)
    factor[rows, : sides.shape[1]] = solutions
    return explained


def _solve_or_pack(
    slices: Slices, runs: Array, slots: int, stack: Stack, penalty: RowPenalty, factor: Array
) -> tuple[Array, float]:
    """Build each run's normal equations. Solve them into `factor`, or pack them in the run's slot.

    Returns the `slots` packed equations, and the explained sum of squares of the solved rows.
    """
    array, rank = stack.array, stack.rank
    width = array.shape[1]
    lanes = lane_count(array.dtype)
    packed = np.empty((slots, rank * (rank + 3) // 2))
    explained = np.zeros(len(factor))
    operands = runs, _entry_tuple(slices, stack), _penalty_tuple(penalty, factor)
    marker = np.zeros(width, array.dtype)
    marker[rank] = 1  # the column of padding that carries the target

    own = threading.local()  # a thread's scratch space serves all its chunks

    def update_chunk(first: int, last: int) -> None:
        if not hasattr(own, "scratch"):
            # The two spare entries keep the block's strips out of each other's cache sets.
            block = aligned_zeros((width // lanes, cp_rows.BATCH + 2, lanes), array.dtype)
            own.scratch = block, *_solve_scratch(penalty, width)
        block, gram, work, bounded = own.scratch
        cp_rows.update_runs(
            first, last, *operands, marker, block, gram, work, bounded, packed, factor, explained
        )

    bounds = _chunk_bounds(runs, per_entry=width * (width + 4) // 2, per_run=_solve_cost(width))
    run_chunks(update_chunk, bounds)
    return packed, float(explained.sum())


def _evaluate(slices: Slices, stack: Stack, values: Array) -> float:
    """Write the model to `values`, or if that is empty return the weighted squared error."""
    entries = _entry_tuple(slices, stack)
    offset = stack.offsets[slices.mode]

    def evaluate_chunk(first: int, last: int) -> float:
        batch = np.empty(2 * cp_rows.BATCH)
        return cp_rows.evaluate_runs(first, last, slices.runs, entries, offset, batch, values)

    bounds = _chunk_bounds(slices.runs, per_entry=4 * stack.array.shape[1], per_run=100)
    return sum(run_chunks(evaluate_chunk, bounds))


def _entry_tuple(slices: Slices, stack: Stack) -> cp_rows.Entries:
    """The factors and the entries as a tuple of arrays, which a kernel can take."""
    return stack.array, slices.others, slices.values, slices.roots


def _penalty_tuple(penalty: RowPenalty, factor: Array) -> cp_rows.Penalty:
    """The penalty as a tuple that a kernel can take, with the rounding error of `factor`'s type."""
    epsilon = float(np.finfo(factor.dtype).eps)
    return penalty.ridge, penalty.shared, penalty.nonnegative, penalty.noise, epsilon


def _solve_scratch(penalty: RowPenalty, width: int) -> tuple[Array, Array, cp_rows.Bounded]:
    """Allocate one thread's ``gram``, ``work`` and ``bounded``. The last is empty if unused."""
    rank = penalty.ridge.shape[1] if penalty.nonnegative else 0
    bounded = np.empty((rank, rank)), np.empty(rank), np.empty(rank), workspace(rank)
    return aligned_zeros((width, width)), aligned_zeros((2, width)), bounded


def _solve_cost(width: int) -> int:
    """The time of one row's solve, counted like every cost here in multiply-adds."""
    return width**3 // 6 + 8 * width**2 + 400 * width


def _chunk_bounds(runs: Array, per_entry: int, per_run: int) -> Array:
    """Cut `runs` into chunks of equal cost, given the multiply-adds for each entry and run."""
    # These kernels are fast, and each chunk sets up its own scratch space: ask for fewer.
    entry_cost, run_cost = per_entry / 4, per_run / 4
    entries = int(runs[-1, STOP]) if len(runs) else 0
    if chunk_count(entries * entry_cost + len(runs) * run_cost) == 1:
        return np.array([0, len(runs)], np.int64)  # balancing would take as long as the work
    return balanced_bounds(np.concatenate([[0], runs[:, STOP]]), entry_cost, run_cost)
