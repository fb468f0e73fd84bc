"""A sparse pattern of entries, laid out for contracting its modes two at a time.

The pursuit's search for a rank-one tensor takes the modes in pairs. It finds vectors for the first
pair, contracts the tensor with them, and goes on with the smaller tensor that is left. Each pair is
a *level*. For five modes a to e, longest first:

    level   modes    unfolding              pairs
    0       a        a × (b, c, d, e)       none
    1       b, c     (b, c) × (d, e)        b × c
    2       d, e     none                   d × e

The columns of one level's unfolding are the entries of the next level, in the same order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...data.indices import row_keys, run_pointers, sorting_order
from ...data.layouts import mode_keys
from .kernels.atoms import AtomMatrix
from .kernels.columns import Columns

#: For each mode, every entry's index in it.
_Coordinates = dict[int, np.ndarray]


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
        """Return the outer product of this level's `vectors`, at the rows of its unfolding."""
        own = [vectors[mode] for mode in self.modes]
        return own[0] if self.pairs is None else self.pairs.outer(*own)


class PairTree:
    """A pattern of entries, arranged in levels.

    Unlike a `Grouping` it nests, so that one sweep shares partial contractions between modes.
    Only the rows and columns that hold an entry are numbered, so no product of sizes is formed.
    The longest mode comes first, alone if the order is odd: it has the fewest, fullest fibres.

    Parameters
    ----------
    indices : (entries, modes) array
        Distinct rows.
    shape : tuple of int

    Attributes
    ----------
    order : array or slice
        Values on the pattern come in the order of ``indices[order]``.
    levels : list of Level
    """

    def __init__(self, indices: np.ndarray, shape: tuple[int, ...]) -> None:
        self.indices = indices
        self.shape = shape
        self._modes = sorted(range(len(shape)), key=lambda mode: (-shape[mode], -mode))
        order = sorting_order(mode_keys(indices, shape, self._modes[::-1]))
        self.order = slice(None) if order is None else order
        self.levels = self._build_levels()

    def _build_levels(self) -> list[Level]:
        """Split off one level at a time, keeping one entry for each column of its unfolding."""
        remaining = self._modes
        coordinates = {mode: self.indices[:, mode][self.order] for mode in remaining}
        levels = []
        while len(remaining) > 2:
            count = 1 if len(remaining) % 2 else 2
            own, remaining = remaining[:count], remaining[count:]
            rows, height, pairs = self._numbered_rows(coordinates, own)
            pointers = run_pointers(self._keys(coordinates, remaining))
            levels.append(Level(tuple(own), Columns(pointers, rows, height), pairs))
            coordinates = {mode: coordinates[mode][pointers[:-1]] for mode in remaining}
        levels.append(Level(tuple(remaining), None, self._matrix(coordinates, remaining)))
        return levels

    def _numbered_rows(
        self, coordinates: _Coordinates, modes: list[int]
    ) -> tuple[np.ndarray, int, Columns | None]:
        """Return each entry's row in a level of these `modes`, the row count, and its `pairs`."""
        if len(modes) == 1:
            return coordinates[modes[0]], self.shape[modes[0]], None
        keys = self._keys(coordinates, modes)
        _, first_entries, rows = np.unique(keys, return_index=True, return_inverse=True)
        distinct = {mode: coordinates[mode][first_entries] for mode in modes}
        return rows, len(first_entries), self._matrix(distinct, modes)

    def _keys(self, coordinates: _Coordinates, modes: list[int]) -> np.ndarray:
        """Return a sort key for each entry, in which the first of `modes` varies fastest."""
        slowest_first = modes[::-1]
        sizes = [self.shape[mode] for mode in slowest_first]
        return row_keys([coordinates[mode] for mode in slowest_first], sizes)

    def _matrix(self, coordinates: _Coordinates, modes: list[int]) -> Columns:
        """Return the pattern of two modes as a matrix. The entries are sorted by the second."""
        row_mode, column_mode = modes
        pointers = np.searchsorted(coordinates[column_mode], np.arange(self.shape[column_mode] + 1))
        return Columns(pointers, coordinates[row_mode], self.shape[row_mode])

    def outers(self, vectors: Sequence[np.ndarray], first: int = 0) -> list[np.ndarray]:
        """Return, for each level from `first`, the outer product of its and all later `vectors`.

        `vectors` has one for each mode. Each product is given at the entries of its level.
        """
        products: list[np.ndarray] = []
        for level in reversed(self.levels[first:]):
            product = level.rows(vectors)
            if level.unfolding is not None:
                product = level.unfolding.outer(product, products[0])
            products.insert(0, product)
        return products

    def atom(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        """Return the outer product of one vector for each mode, on the pattern."""
        return self.outers(vectors)[0]

    def atoms(self, factors: Sequence[np.ndarray]) -> AtomMatrix:
        """Return the matrix that has the `atom` of each column of the factors as a column."""
        return AtomMatrix(*self._fibres, [factors[mode] for mode in self._modes])

    @cached_property
    def _fibres(self) -> tuple[np.ndarray, np.ndarray]:
        """The layout of an `AtomMatrix`.

        That is, where each fibre of the longest mode begins, and the rows that each entry reads in
        the factors when they are stacked, longest mode first.
        """
        dtype = np.uint32 if sum(self.shape) < 2**32 else np.int64
        places = np.empty(self.indices.shape, dtype)
        offset = 0
        for column, mode in enumerate(self._modes):
            places[:, column] = self.indices[:, mode][self.order] + offset
            offset += self.shape[mode]
        begins_fibre = (places[1:, 1:] != places[:-1, 1:]).any(axis=1)
        pointers = np.concatenate([[0], np.flatnonzero(begins_fibre) + 1, [len(places)]])
        return pointers, places
