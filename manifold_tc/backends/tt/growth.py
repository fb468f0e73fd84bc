"""Raising the ranks of bonds along the residual.

At each bond, the residual is projected on the two cores beside it. Its leading singular vectors
outside the model are the directions in which a higher rank lowers the cost fastest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...solvers.subspaces import completion
from ...tensors.tt_algebra import Cores, tall
from ...tensors.tt_ranks import attainable_rank, core_shapes
from .sweeps import State, from_the_right

_SPARE, _ROUNDS = 2, 2  # columns and rounds of the subspace iteration
_CLIP = 3.0  # mean sizes; a larger residual would claim a component for its entry alone
_ENTERING = 1e-3  # the size of a new component, as a share of the residual
_LEAST = 1e-9  # a residual's least share of the model, which keeps new components above rounding


def next_rank(shape: Sequence[int], rank: Sequence[int]) -> tuple[int, ...]:
    """One step up in every bond that can take it: by 1, or by a quarter of a high rank."""
    return attainable_rank(shape, [r + max(r // 4, 1) for r in rank])


def grown(state: State, rank: Sequence[int], rng: np.random.Generator) -> State:
    """Nearly the same tensor at a higher, attainable rank."""
    if state.rank == tuple(rank):
        return state
    cores, rows, _ = _directions(state, rank, rng)
    size = state.norm(state.values) or state.residual
    share = _ENTERING * min(max(state.residual / size, _LEAST), 1.0) if size else 0.0
    wider = []
    for mode, shape in enumerate(core_shapes(state.samples.shape, rank)):
        core, new = cores[mode], rng.standard_normal(shape)
        known = np.concatenate([core, rows[mode - 1]]) if mode else core
        # The next sweep keeps the new rows, and fits the columns that lead to them.
        new[: len(known)] *= share if mode else share * size
        new[: len(known), :, : core.shape[2]] = known
        wider.append(new)
    return state.at(wider)


def promise(state: State, rng: np.random.Generator) -> np.ndarray:
    """For each bond, the residual's strength along one more component, beside that of noise."""
    return _directions(state, [r + 1 for r in state.rank], rng)[2]


def _directions(
    state: State, rank: Sequence[int], rng: np.random.Generator
) -> tuple[Cores, Cores, np.ndarray]:
    """The right-orthogonal cores, and for each bond new rows of the next core and their promise."""
    samples, (weights, moves) = state.samples, state.model
    slopes = weights * moves
    slopes = np.clip(slopes / (_CLIP * float(np.mean(np.abs(slopes))) or 1.0), -1.0, 1.0)
    (cores, rights), left = from_the_right(samples, state.cores), samples.ones
    found, strengths = [], np.zeros(len(rank))
    rights.pop()
    for bond, wanted in enumerate(rank):
        first, second = state.cores[bond], cores[bond + 1].T
        sides = [(left, first, bond), (rights.pop(), second, bond + 1)]
        lengths = len(tall(first)), len(tall(second))
        room = min(lengths) - first.shape[2]
        count, block = min(wanted - first.shape[2], room), second[:, :, :0]
        if count > 0:
            width = min(count + _SPARE, room)
            block = rng.standard_normal((*first.shape[:2], width))
            for side in (1, 0) * _ROUNDS + (1,):
                (near, core, mode), (far, _, other) = sides[side], sides[1 - side]
                interfaces, root = (near, samples.advance(far, block, other)), core.shape[1] ** 0.5
                image = tall(samples.adjoint(interfaces, slopes, mode, (len(core), width)))
                basis = completion(tall(core) / root, image, rng)
                block = root * basis.reshape(*core.shape[:2], width)
            turn, values, _ = np.linalg.svd(basis.T @ image)
            block = block @ turn[:, :count]
            strengths[bond] = root * values[0] / sum(map(math.sqrt, lengths))
        found.append(block.T)
        left = samples.advance(left, first, bond)
    return cores, found, strengths
