"""A sparse pattern laid out for contracting its modes two at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...data.indices import row_keys, run_pointers, sorting_order
from ...data.layouts import mode_keys
from .kernels.atoms import AtomMatrix
from .kernels.columns import Columns


@dataclass(frozen=True, eq=False)
class Level:
    """One or two `modes`, in the tensor that is left once the earlier levels are contracted.

    `unfolding` has these modes as rows and the later ones as columns; the last level has none.
    `pairs` folds its rows into a matrix; a level of one mode has none.
    """

    modes: tuple[int, ...]
    unfolding: Columns | None
    pairs: Columns | None

    def rows(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        """The outer product of this level's vectors, at the rows of its unfolding."""
        own = [vectors[mode] for mode in self.modes]
        return own[0] if self.pairs is None else self.pairs.outer(*own)


class PairTree:
    """Distinct `indices`, arranged in levels. Values on it come in the order `indices[order]`.

    Unlike a `Grouping` it nests, so that one sweep shares partial contractions between modes.
    Only the rows and columns that hold an entry are numbered, so no product of sizes is formed.
    The longest mode comes first, alone if the order is odd: it has the fewest, fullest fibres.
    """

    def __init__(self, indices: np.ndarray, shape: tuple[int, ...]) -> None:
        self.indices, self.shape = indices, shape
        self._modes = modes = sorted(range(len(shape)), key=lambda mode: (-shape[mode], -mode))
        order = sorting_order(mode_keys(indices, shape, modes[::-1]))
        self.order = slice(None) if order is None else order
        columns = {mode: indices[:, mode][self.order] for mode in modes}
        self.levels: list[Level] = []
        while len(modes) > 2:
            cut = 2 - len(modes) % 2
            own, modes = modes[:cut], modes[cut:]
            rows, height, pairs = columns[own[0]], shape[own[0]], None
            if cut == 2:
                keys = self._keys(columns, own)
                _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
                height, pairs = len(first), self._matrix({k: columns[k][first] for k in own}, own)
            pointers = run_pointers(self._keys(columns, modes))
            self.levels.append(Level(tuple(own), Columns(pointers, rows, height), pairs))
            columns = {mode: columns[mode][pointers[:-1]] for mode in modes}
        self.levels.append(Level(tuple(modes), None, self._matrix(columns, modes)))

    def _keys(self, columns: dict[int, np.ndarray], modes: list[int]) -> np.ndarray:
        """Sort keys in which the first of `modes` varies fastest."""
        return row_keys([columns[k] for k in modes[::-1]], [self.shape[k] for k in modes[::-1]])

    def _matrix(self, columns: dict[int, np.ndarray], modes: list[int]) -> Columns:
        row, column = modes
        pointers = np.searchsorted(columns[column], np.arange(self.shape[column] + 1))
        return Columns(pointers, columns[row], self.shape[row])

    def outers(self, vectors: Sequence[np.ndarray], first: int = 0) -> list[np.ndarray]:
        """For each level from `first`, the outer product of its vectors and all later ones."""
        products: list[np.ndarray] = []
        for level in reversed(self.levels[first:]):
            rows, unfolding = level.rows(vectors), level.unfolding
            products.insert(0, rows if unfolding is None else unfolding.outer(rows, products[0]))
        return products

    def atom(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        """The outer product of one vector for each mode, on the pattern."""
        return self.outers(vectors)[0]

    def atoms(self, factors: Sequence[np.ndarray]) -> AtomMatrix:
        """The matrix of `atom` for each column of the factors."""
        return AtomMatrix(*self._fibres, [factors[mode] for mode in self._modes])

    @cached_property
    def _fibres(self) -> tuple[np.ndarray, np.ndarray]:
        kind = np.uint32 if sum(self.shape) < 2**32 else np.int64
        places, offset = np.empty(self.indices.shape, kind), 0
        for column, mode in enumerate(self._modes):
            places[:, column] = self.indices[:, mode][self.order] + offset
            offset += self.shape[mode]
        changes = np.flatnonzero((places[1:, 1:] != places[:-1, 1:]).any(axis=1)) + 1
        return np.concatenate([[0], changes, [len(places)]]), places
