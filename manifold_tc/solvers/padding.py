"""Tucker tensors and tensor trains, padded to a higher rank without changing the tensor.

Each mode of a Tucker tensor, and each bond of a train, is a *site*. It has an orthonormal *basis*:
the factor, or the left-orthogonal core before the bond as a matrix. Padding appends *new columns*
``Q`` to each basis, and zeros to the arrays that multiply them. Those zeros are the *coefficients*.
The cost's partial derivatives in them are its gradient in the tensor, seen through ``Q``. Less
their part in the tangent space, they are a piece of the gradient's normal part.

A padded point is still in orthogonal form, so a cost may rely on that form.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..manifolds import FixedRankTT
from ..manifolds.fixed_rank import Arrays, FixedRank
from ..tensors import tt_algebra, tt_ranks, tucker_ranks
from ..tensors.dense import adjoint, unfold
from ..tensors.tt_algebra import from_left, from_right, tall, wide
from ..tensors.tucker_algebra import multiply

#: The share by which a large Tucker core may grow at once.
_CORE_GROWTH = 0.4


class Padding(ABC):
    """How one point is padded. `columns` always has an (n, w) matrix ``Q`` for each site."""

    bases: list[np.ndarray]

    def __init__(self, manifold: FixedRank, point: Arrays) -> None:
        self.shape = manifold.shape
        self.rank = manifold.rank
        self.point = point

    @abstractmethod
    def attainable(self, rank: Sequence[int]) -> tuple[int, ...]:
        """Return the largest rank within `rank` that a tensor of this shape can have."""

    @abstractmethod
    def widths(self, wanted: Sequence[int]) -> list[int]:
        """Cut a number of new columns for each site to what there is room for."""

    @abstractmethod
    def padded(self, columns: Arrays, coefficients: Arrays | None = None) -> list[np.ndarray]:
        """Return the padded arrays. They are in orthogonal form to first order in `coefficients`.

        The tensor moves by as much as the coefficients' norm.
        """

    @abstractmethod
    def orthogonal(self, arrays: Arrays) -> list[np.ndarray]:
        """Bring the result of `padded` into exactly orthogonal form."""

    @abstractmethod
    def normal_part(self, partials: Arrays) -> list[np.ndarray]:
        """Return the gradient's normal part as coefficients, from the partials at `padded`."""

    @abstractmethod
    def in_columns(self, partials: Arrays) -> list[np.ndarray]:
        """Pick the partial derivatives in each site's new columns."""

    @abstractmethod
    def matrices(self, coefficients: Arrays) -> list[np.ndarray]:
        """Arrange the coefficients as a matrix for each site, with a row for each new column."""

    @abstractmethod
    def restricted(self, coefficients: Arrays, rotations: Arrays) -> list[np.ndarray]:
        """Return the coefficients for the columns ``Q R``, given an orthonormal ``R`` a site."""

    @abstractmethod
    def freedom(self, widths: Sequence[int]) -> int:
        """Count the dimensions in which `normal_part` can lie."""

    def is_modest(self, widths: Sequence[int]) -> bool:
        """Whether so many new columns may be added at once, without a leap in the dimension."""
        return True


def padding_at(manifold: FixedRank, point: Arrays) -> Padding:
    """Return the `Padding` of a point in orthogonal form."""
    kind = _TrainPadding if isinstance(manifold, FixedRankTT) else _TuckerPadding
    return kind(manifold, point)


class _TuckerPadding(Padding):
    """The coefficients are one array of the padded core's shape, which is added to it."""

    def __init__(self, manifold: FixedRank, point: Arrays) -> None:
        super().__init__(manifold, point)
        self.bases = list(point[1:])
        self._old = tuple(slice(r) for r in self.rank)

    def attainable(self, rank: Sequence[int]) -> tuple[int, ...]:
        return tucker_ranks.attainable_rank(self.shape, rank)

    def widths(self, wanted: Sequence[int]) -> list[int]:
        wider = self.attainable(np.add(self.rank, wanted).tolist())
        return np.subtract(wider, self.rank).tolist()

    def padded(self, columns: Arrays, coefficients: Arrays | None = None) -> list[np.ndarray]:
        core = np.pad(self.point[0], [(0, new.shape[1]) for new in columns])
        if coefficients is not None:
            core = core + coefficients[0]
        return [core, *map(np.hstack, zip(self.bases, columns, strict=True))]

    def orthogonal(self, arrays: Arrays) -> list[np.ndarray]:
        return list(arrays)

    def normal_part(self, partials: Arrays) -> list[np.ndarray]:
        normal = np.array(partials[0])
        normal[self._old] = 0.0  # a change of the old core is tangent
        for mode, r in enumerate(self.rank):
            # In the block that is new in this mode alone, so is a change of the factor.
            block = (*self._old[:mode], slice(r, None), *self._old[mode + 1 :])
            slab = np.moveaxis(normal[block], mode, 0)  # a view
            if slab.size:
                rows = np.moveaxis(self.point[0], mode, 0).reshape(r, -1)
                slab[...] = _off_rows(slab.reshape(len(slab), -1), rows).reshape(slab.shape)
        return [normal]

    def in_columns(self, partials: Arrays) -> list[np.ndarray]:
        return [partial[:, r:] for partial, r in zip(partials[1:], self.rank, strict=True)]

    def matrices(self, coefficients: Arrays) -> list[np.ndarray]:
        return [unfold(coefficients[0], mode)[r:] for mode, r in enumerate(self.rank)]

    def restricted(self, coefficients: Arrays, rotations: Arrays) -> list[np.ndarray]:
        core = coefficients[0]
        for mode, (r, rotation) in enumerate(zip(self.rank, rotations, strict=True)):
            both = np.pad(adjoint(rotation), [(r, 0), (r, 0)])
            both[:r, :r] = np.eye(r)  # the old columns stay
            core = multiply(core, both, mode)
        return [core]

    def freedom(self, widths: Sequence[int]) -> int:
        tangent = np.prod(self.rank) + np.dot(self.rank, widths)
        return int(np.prod(np.add(self.rank, widths)) - tangent)

    def is_modest(self, widths: Sequence[int]) -> bool:
        # At high order, one more column in every mode multiplies the core's size.
        added = np.prod(np.add(self.rank, widths)) - self.point[0].size
        return bool(added <= max(2 * sum(self.shape), _CORE_GROWTH * self.point[0].size))


class _TrainPadding(Padding):
    """A bond's coefficients are new rows for the core after it, in the right-orthogonal form."""

    def __init__(self, manifold: FixedRankTT, point: Arrays) -> None:
        super().__init__(manifold, point)
        self.bases = [tall(core) for core in point[:-1]]
        self._frame = manifold._frame(point)
        self._row_lengths = [core[0].size for core in point[1:]]

    def attainable(self, rank: Sequence[int]) -> tuple[int, ...]:
        return tt_ranks.attainable_rank(self.shape, rank)

    def widths(self, wanted: Sequence[int]) -> list[int]:
        sites = zip(wanted, self.bases, self._row_lengths, self.rank, strict=True)
        return [min(count, len(basis) - r, length - r) for count, basis, length, r in sites]

    def padded(self, columns: Arrays, coefficients: Arrays | None = None) -> list[np.ndarray]:
        widths = [0, *(new.shape[1] for new in columns), 0]
        cores = []
        for mode, old in enumerate(self.point):
            rows, size, rank = old.shape
            core = np.pad(old, [(0, widths[mode]), (0, 0), (0, widths[mode + 1])])
            if widths[mode + 1]:
                core[:rows, :, rank:] = columns[mode].reshape(rows, size, -1)
            if widths[mode] and coefficients is not None:
                # From the right-orthogonal cores that follow to the point's own.
                inverse = adjoint(self._frame.inverse_roots[mode])
                core[rows:, :, :rank] = from_right(coefficients[mode - 1], inverse)
            cores.append(core)
        return cores

    def orthogonal(self, arrays: Arrays) -> list[np.ndarray]:
        return tt_algebra.left_orthogonal(arrays)

    def normal_part(self, partials: Arrays) -> list[np.ndarray]:
        parts = []
        for mode in range(1, len(self.point)):
            rows, _, rank = self.point[mode].shape
            part = partials[mode][rows:, :, :rank]
            if part.size:
                part = from_right(part, self._frame.inverse_roots[mode])
                part = _off_rows(wide(part), wide(self._frame.right[mode])).reshape(part.shape)
            parts.append(part)
        return parts

    def in_columns(self, partials: Arrays) -> list[np.ndarray]:
        triples = zip(partials, self.point, self.bases, strict=False)
        return [
            partial[: len(core), :, core.shape[2] :].reshape(len(basis), -1)
            for partial, core, basis in triples
        ]

    def matrices(self, coefficients: Arrays) -> list[np.ndarray]:
        pairs = zip(coefficients, self._row_lengths, strict=True)
        return [part.reshape(len(part), length) for part, length in pairs]

    def restricted(self, coefficients: Arrays, rotations: Arrays) -> list[np.ndarray]:
        pairs = zip(coefficients, rotations, strict=True)
        return [from_left(adjoint(turn), part) if part.size else part for part, turn in pairs]

    def freedom(self, widths: Sequence[int]) -> int:
        return int(np.dot(widths, np.subtract(self._row_lengths, self.rank)))


def _off_rows(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the part of each row of `matrix` that is orthogonal to all of `rows`."""
    if len(rows) == rows.shape[1]:
        return np.zeros_like(matrix)
    basis = np.linalg.qr(adjoint(rows))[0]
    return matrix - (matrix @ basis) @ adjoint(basis)
