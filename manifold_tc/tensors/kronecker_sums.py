"""A sum of Kronecker products as the cores of an operator, with low ranks.

The cores are a finite automaton that reads the modes in turn. At a bond, a term is *waiting* if all
its matrices lie ahead, *finished* if they all lie behind, and else *open*. The waiting terms share
one state, as do the finished ones. The open terms share as many states as their parts behind the
bond have independent operators, which a sweep of SVDs finds. A sweep in the other direction does
the same for their parts ahead.

Only open states are compressed, each at the scale of 1. So identities stay exact, the terms may
have any units, and a weak coupling keeps its state beside a strong one, as it would not in rounding
the whole sum.

Crosswhite and Bacon, *Finite automata for caching in matrix product algorithms*.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from .dense import adjoint, binary_exponent, frobenius, times_power_of_two, working_dtype

Term = Mapping[int, np.ndarray]

# The states of a bond. The open ones follow these two.
_WAITING = 0
_FINISHED = 1
_OPEN = slice(2, None)
#: Among vectors of norm 1, a singular value below this is rounding.
_DEPENDENT = 1e-13


def kronecker_sum(shape: Sequence[int], terms: Sequence[Term]) -> list[np.ndarray]:
    """Return the cores, of shape (r, n, n, r'), of the sum of these terms.

    A term maps some modes to square matrices, and has the identity in the others.
    """
    terms = [term or {0: np.eye(shape[0])} for term in terms]
    terms = [term for term in terms if all(matrix.any() for matrix in term.values())]
    if not terms:
        return [np.zeros((1, size, size, 1)) for size in shape]
    cores = _automaton(shape, terms)
    _merge_open_states(cores)
    # No term has finished before the first core, and none waits after the last.
    cores[0] = cores[0][[_WAITING]]
    cores[-1] = cores[-1][..., [_FINISHED]]
    _drop_unused_states(cores)
    return cores


def _automaton(shape: Sequence[int], terms: Sequence[Term]) -> list[np.ndarray]:
    """Build cores whose open states are independent operators on the modes behind their bond."""
    dtype = working_dtype(*(matrix for term in terms for matrix in term.values()))
    # For each open term, its part behind the bond as a combination of the bond's states.
    behind: dict[int, np.ndarray] = {}
    count = _OPEN.start  # of the states at the bond before the core
    cores = []
    for mode, size in enumerate(shape):
        identity = np.eye(size)
        for index, term in enumerate(terms):
            if min(term) == mode:
                behind[index] = np.eye(1, count, _WAITING)[0]
        shared = np.zeros((count, size, size, _OPEN.start), dtype)
        shared[_WAITING, :, :, _WAITING] = identity
        shared[_FINISHED, :, :, _FINISHED] = identity
        extended = {}
        for index, states in behind.items():
            part = np.multiply.outer(states, terms[index].get(mode, identity))
            if max(terms[index]) == mode:
                shared[..., _FINISHED] += part
            else:
                extended[index] = part.ravel()
        columns = np.reshape(list(extended.values()), (-1, count * size * size)).T
        # The new states have the norm of the identity, so that a long term's size stays level.
        basis = _span(columns)
        combinations = adjoint(basis) @ columns / math.sqrt(size)
        opened = math.sqrt(size) * basis.reshape(count, size, size, basis.shape[1])
        cores.append(np.concatenate([shared, opened], axis=3))
        padded = np.pad(combinations, [(_OPEN.start, 0), (0, 0)])
        behind = dict(zip(extended, padded.T, strict=True))
        count = cores[-1].shape[3]
    return cores


def _merge_open_states(cores: list[np.ndarray]) -> None:
    """Merge, in place, the open states whose parts ahead of their bond are dependent."""
    for mode in reversed(range(1, len(cores))):
        core, before = cores[mode], cores[mode - 1]
        _move_sizes_back(before, core)
        rows = core[_OPEN].reshape(-1, core[0].size)
        size = core.shape[1]
        basis = _span(rows.T).T * math.sqrt(size)
        if len(basis) == len(rows):
            continue
        cores[mode] = np.concatenate([core[: _OPEN.start], basis.reshape(-1, *core.shape[1:])])
        merged = before[..., _OPEN] @ (rows @ adjoint(basis) / size)
        cores[mode - 1] = np.concatenate([before[..., : _OPEN.start], merged], axis=3)


def _move_sizes_back(before: np.ndarray, core: np.ndarray) -> None:
    """Scale, in place and exactly, each open state between two cores to a size near 1 ahead.

    A row of the core `before` then weighs the terms that finish there and those that go on in the
    same units. Otherwise the rounding errors of the first would be multiplied by the second's size.
    """
    for state in range(_OPEN.start, len(core)):
        exponent = binary_exponent(core[state])
        core[state] = times_power_of_two(core[state], -exponent)
        before[..., state] = times_power_of_two(before[..., state], exponent)


def _drop_unused_states(cores: list[np.ndarray]) -> None:
    """Remove, in place, the states that nothing leads to, and those that lead to nothing."""
    bonds = range(len(cores) - 1)
    for bond in [*bonds, *reversed(bonds)]:
        used = cores[bond].any(axis=(0, 1, 2)) & cores[bond + 1].any(axis=(1, 2, 3))
        if not used.any():  # the terms cancel, and a bond needs a state
            used = np.arange(used.size) == 0
        cores[bond] = cores[bond][..., used]
        cores[bond + 1] = cores[bond + 1][used]


def _span(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis for some columns, in which each counts alike.

    A row of zeros stays exactly zero. A rounding error there could lead from a finished term to the
    start of another, and so add the product of their weights.
    """
    units = [column / frobenius(column) for column in columns.T if column.any()]
    if not units:
        return columns[:, :0]
    used = columns.any(axis=1)
    vectors, values, _ = np.linalg.svd(np.transpose(units)[used], full_matrices=False)
    independent = vectors[:, values > _DEPENDENT * values[0]]
    basis = np.zeros((len(columns), independent.shape[1]), independent.dtype)
    basis[used] = independent
    return basis
