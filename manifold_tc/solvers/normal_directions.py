"""The directions in which a higher Tucker or tensor-train rank lowers a cost fastest.

They are the leading singular vectors of ``N``, the part of the cost's gradient that is normal to
the manifold. ``N`` is as large as the tensor, and only the cost's derivatives in a point's arrays
are known. So subspace iteration runs on padded points (see `padding`), with two gradients a step:

1. With new columns ``Q`` and zero coefficients, the partials in the coefficients are ``C = Qᴴ N``.
2. With the coefficients ``ε C``, the partials in the new columns change by ``ε N Cᴴ``. That is the
   next ``Q``.

The first ``Q`` is random, so the first ``C`` also shows what an arbitrary new parameter gains.

Uschmajew and Vandereycken, *Greedy rank updates combined with Riemannian descent methods for
low-rank optimization*.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..manifolds.fixed_rank import Arrays
from ..problems.resizing import at_tensor_rank
from ..problems.riemannian import RiemannianProblem
from ..tensors.dense import adjoint, frobenius
from .padding import padding_at

_SPARE = 2  # columns of the subspace iteration, beyond those wanted
_ITERATIONS = 3
#: ε as a share of the tensor: far above rounding, and too small to change the gradient.
_NUDGE = 1e-6
#: A direction is added if its singular value is at least this share of the largest at any site.
_WORTH_ADDING = 0.25
#: So many may always be added together, as a Tucker rank cannot always grow in one mode alone.
_LEAST_DIRECTIONS = 2
_FIRST_STEP = 0.1  # of a line search, as a share of the tensor
_LINE_TRIALS = 12
#: Keeps a basis complete where the gradient has fewer directions than it has columns.
_FILLER = 1e-9


class NormalStep(NamedTuple):
    """The cheapest point along the leading normal directions."""

    tensor: Any
    gain: float
    #: The squared slope for each new parameter, in proportion to that of random directions.
    prominence: float


class NormalPart:
    """What the normal part of the gradient offers at one point.

    Parameters
    ----------
    problem : RiemannianProblem
        On `FixedRankTucker` or `FixedRankTT`.
    point : list of arrays
        In orthogonal form.
    counts : sequence of int
        The most directions to add at each mode or bond.
    rng : numpy.random.Generator

    Attributes
    ----------
    slope : float
        The norm of the normal part within the subspaces that were found. It is 0 if there is no
        room for a higher rank.
    chance_gain : float
        How much the cost falls for each new parameter, if those are chosen at random. For least
        squares on pure noise it is half the noise's variance.
    """

    def __init__(
        self,
        problem: RiemannianProblem,
        point: Arrays,
        counts: Sequence[int],
        rng: np.random.Generator,
    ) -> None:
        self._problem = problem
        self._padding = padding = padding_at(problem.manifold, point)
        self._counts = counts
        self._size = frobenius(point[problem.manifold._scale_index]) or 1.0
        self.slope = 0.0
        self.chance_gain = 0.0
        widths = padding.widths([count + _SPARE for count in counts])
        if padding.freedom(widths) == 0:
            return
        self._wide = at_tensor_rank(problem, np.add(padding.rank, widths).tolist())
        pairs = zip(padding.bases, widths, strict=True)
        self._look_through([np.zeros((len(basis), width)) for basis, width in pairs], rng)
        _, gain = self._descend(self._wide, self._columns, self._normal)
        self.chance_gain = gain / padding.freedom(widths)
        self._chance_slope = self.slope / math.sqrt(padding.freedom(widths))
        for _ in range(_ITERATIONS):
            if self.slope:
                self._look_through(self._next_columns(), rng)

    @cached_property
    def best_step(self) -> NormalStep | None:
        """The step along the leading directions, or None if no rank can rise."""
        if not self.slope:
            return None
        padding = self._padding
        spectra = [
            np.linalg.svd(matrix, full_matrices=False)[:2]
            for matrix in padding.matrices(self._normal)
        ]
        counts = self._chosen_counts([values for _, values in spectra])
        if not any(counts):
            return None
        rotations = [vectors[:, :n] for (vectors, _), n in zip(spectra, counts, strict=True)]
        columns = [new @ rotation for new, rotation in zip(self._columns, rotations, strict=True)]
        problem = at_tensor_rank(self._problem, np.add(padding.rank, counts).tolist())
        normal = padding.restricted(self._normal, rotations)
        point, gain = self._descend(problem, columns, normal)
        added = problem.manifold.dim - self._problem.manifold.dim
        prominence = (_norm(normal) / self._chance_slope) ** 2 / added
        return NormalStep(problem.manifold.tensor(point), gain, prominence)

    def _chosen_counts(self, spectra: Arrays) -> list[int]:
        """Say how many directions each site gets, from the singular values at each."""
        candidates = [
            (value, site) for site, n in enumerate(self._counts) for value in spectra[site][:n]
        ]
        candidates.sort(reverse=True)
        counts = [0] * len(spectra)
        for taken, (value, site) in enumerate(candidates):
            if not value > _WORTH_ADDING * candidates[0][0]:
                break
            counts[site] += 1
            if taken >= _LEAST_DIRECTIONS and not self._padding.is_modest(counts):
                counts[site] -= 1
                break
        return self._padding.widths(counts)

    def _look_through(self, blocks: Arrays, rng: np.random.Generator) -> None:
        """Take new columns that span these blocks, and find the normal part that they see."""
        pairs = zip(self._padding.bases, blocks, strict=True)
        self._columns = [_new_columns(basis, block, rng) for basis, block in pairs]
        self._partials = partials_at(self._wide, self._padding.padded(self._columns))
        self._normal = self._padding.normal_part(self._partials)
        self.slope = _norm(self._normal)
        if not math.isfinite(self.slope):
            raise ValueError(
                "grow_rank needs a gradient that stays finite when the arrays are padded with "
                "zeros, and this one does not. Write the cost as a smooth function of the tensor."
            )

    def _next_columns(self) -> list[np.ndarray]:
        """Multiply the normal part by the adjoint of its coefficients, for each site."""
        padding = self._padding
        nudge = [part / self.slope * (_NUDGE * self._size) for part in self._normal]
        nudged = partials_at(self._wide, padding.padded(self._columns, nudge))
        # The difference removes what a term in the factors themselves contributes.
        pairs = zip(padding.in_columns(nudged), padding.in_columns(self._partials), strict=True)
        return [after - before for after, before in pairs]

    def _descend(
        self, problem: RiemannianProblem, columns: Arrays, normal: Arrays
    ) -> tuple[list[np.ndarray], float]:
        """Return the cheapest padded point against `normal`, and how much cheaper it is."""
        slope = _norm(normal)

        def point_at(length: float) -> list[np.ndarray]:
            coefficients = [part / (slope or 1.0) * -length for part in normal]
            return self._padding.orthogonal(self._padding.padded(columns, coefficients))

        length, gain = line_minimum(lambda t: problem.cost(point_at(t)), slope, self._size)
        return point_at(length), gain


def partials_at(problem: RiemannianProblem, point: Arrays) -> Arrays:
    """Return the cost's partial derivatives in a point's arrays, even from a dense gradient."""
    zeros = problem.manifold.zero_vector(point)
    return problem.manifold._in_parts(point, problem.euclidean_gradient(point), zeros, zeros)[0]


def line_minimum(
    cost_at: Callable[[float], float], slope: float, size: float
) -> tuple[float, float]:
    """Find roughly the cheapest step along a line, by fitting parabolas.

    The cost falls at the rate `slope` at first, and `size` is the norm of the tensor. Returns the
    step's length and its gain, which are 0 if no step gains anything.
    """
    best_length = best_gain = 0.0
    if not slope:
        return best_length, best_gain
    start = cost_at(0.0)
    length = _FIRST_STEP * size
    for _ in range(_LINE_TRIALS):
        if not slope * length:  # at a minimum of zero, the predicted gain underflows
            break
        with np.errstate(all="ignore"):  # a trial may leave the cost's domain
            gain = float(np.nan_to_num(start - cost_at(length), nan=-math.inf))
        if gain > best_gain:
            best_length, best_gain = length, gain
        shortfall = 1 - gain / (slope * length)  # a half, at a parabola's lowest point
        if 0.4 < shortfall < 0.6:
            break
        length /= min(max(2 * shortfall, 0.1), 1e3)
    return best_length, best_gain


def _new_columns(basis: np.ndarray, block: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Orthonormalise a block against a basis. Random columns fill in where it has nothing new."""
    if not block.size:
        return block
    block = block / (np.abs(block).max() or 1.0) + _FILLER * rng.standard_normal(block.shape)
    for _ in range(2):  # one pass leaves rounding errors along the basis
        block = np.linalg.qr(block - basis @ (adjoint(basis) @ block))[0]
    return block


def _norm(arrays: Arrays) -> float:
    return math.hypot(*(frobenius(array) for array in arrays if array.size))
