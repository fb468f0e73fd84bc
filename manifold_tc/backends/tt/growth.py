"""Raising the ranks of a tensor train's bonds along the residual.

A *bond* joins two neighbouring cores. Projected on the other cores, the residual is a matrix whose
rows belong to the core before the bond, and its columns to the core after it. Its leading singular
vectors outside the model are the directions in which a higher rank lowers the cost fastest. They
are found by subspace iteration, which never forms that matrix.

Cores are orthogonal under the mean over their mode, so their columns have the norm √size. A core's
*interfaces* are, for each entry, the products of the slices before it and after it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...solvers.subspaces import completion
from ...tensors.tt_algebra import Cores, tall
from ...tensors.tt_ranks import attainable_rank, core_shapes
from .sampling import Samples
from .sweeps import State, right_orthogonalised

_SPARE = 2  # columns of the subspace iteration, beyond those wanted
_ROUNDS = 2  # of that iteration, each a product with the matrix and with its transpose
_CLIP = 3.0  # mean sizes; a larger residual would claim a component for its entry alone
_ENTERING = 1e-3  # the size of a new component, as a share of the residual
_LEAST = 1e-9  # a residual's least share of the model, which keeps new components above rounding


def next_rank(shape: Sequence[int], rank: Sequence[int]) -> tuple[int, ...]:
    """Step up every bond's rank that `shape` allows: by 1, or by a quarter of a high rank."""
    return attainable_rank(shape, [r + max(r // 4, 1) for r in rank])


def grown(state: State, rank: Sequence[int], rng: np.random.Generator) -> State:
    """Widen a train to a higher, attainable `rank`, and leave its tensor nearly the same.

    Each core gets new rows along the residual, and the core before it gets small random columns
    that lead to them. The next sweep keeps those rows, and fits the columns.
    """
    if state.rank == tuple(rank):
        return state
    cores, new_rows, _ = _residual_directions(state, rank, rng)
    size = state.norm(state.values) or state.residual
    share = _ENTERING * min(max(state.residual / size, _LEAST), 1.0) if size else 0.0
    wider = []
    for mode, shape in enumerate(core_shapes(state.samples.shape, rank)):
        if mode == 0:  # the others are right-orthogonal, so this core has the tensor's size
            known, column_size = cores[0], share * size
        else:
            known, column_size = np.concatenate([cores[mode], new_rows[mode - 1]]), share
        core = rng.standard_normal(shape)  # rows for which no direction was found stay random
        core[: len(known)] *= column_size
        core[: len(known), :, : known.shape[2]] = known
        wider.append(core)
    return state.at(wider)


def bond_scores(state: State, rng: np.random.Generator) -> np.ndarray:
    """Score each bond by how much one more component there could explain.

    The score is the projected residual's largest singular value, in proportion to what noise would
    give a matrix of its size. Only the scores' order has meaning.
    """
    _, _, scores = _residual_directions(state, [r + 1 for r in state.rank], rng)
    return scores


class _Side(NamedTuple):
    """The core on one side of a bond, turned so that its last axis is the bond."""

    core: np.ndarray
    mode: int
    interfaces: np.ndarray  # on the core's side away from the bond


def _residual_directions(
    state: State, rank: Sequence[int], rng: np.random.Generator
) -> tuple[Cores, Cores, np.ndarray]:
    """Find, for each bond, the directions that would take it up to `rank`.

    Returns the train's right-orthogonal cores, each bond's new rows for the core after it, and
    each bond's score. There are fewer rows than wanted where the cores leave no room for more.
    """
    samples = state.samples
    weights, moves = state.quadratic_model
    residual = weights * moves
    residual = np.clip(residual / (_CLIP * float(np.mean(np.abs(residual))) or 1.0), -1.0, 1.0)
    cores, rights = right_orthogonalised(samples, state.cores)
    rights.pop()  # those of the first core, which comes after no bond
    left = samples.ones
    new_rows = []
    scores = np.zeros(len(rank))
    for bond, wanted in enumerate(rank):
        before = _Side(state.cores[bond], bond, left)
        after = _Side(cores[bond + 1].T, bond + 1, rights.pop())
        columns, scores[bond] = _bond_directions(samples, residual, before, after, wanted, rng)
        new_rows.append(columns.T)
        left = samples.advance(left, before.core, bond)
    return cores, new_rows, scores


def _bond_directions(
    samples: Samples,
    residual: np.ndarray,
    before: _Side,
    after: _Side,
    wanted: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Find the columns that widen ``after.core`` up to rank `wanted`, and the bond's score."""
    rank = before.core.shape[2]
    lengths = len(tall(before.core)), len(tall(after.core))  # the projected residual's shape
    room = min(lengths) - rank
    count = min(wanted - rank, room)
    if count <= 0:
        return after.core[:, :, :0], 0.0
    width = min(count + _SPARE, room)
    block = rng.standard_normal((*before.core.shape[:2], width))
    for source, target in [(before, after), (after, before)] * _ROUNDS + [(before, after)]:
        # Multiply the source side's block by the projected residual, to get the target side's.
        interfaces = target.interfaces, samples.advance(source.interfaces, block, source.mode)
        ranks = len(target.core), width
        image = tall(samples.adjoint(interfaces, residual, target.mode, ranks))
        root = target.core.shape[1] ** 0.5
        basis = completion(tall(target.core) / root, image, rng)
        block = root * basis.reshape(*target.core.shape[:2], width)
    rotation, values, _ = np.linalg.svd(basis.T @ image)
    return block @ rotation[:, :count], root * values[0] / sum(map(math.sqrt, lengths))
