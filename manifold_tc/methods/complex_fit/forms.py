"""The three complex models: their blocks, their sweeps, and their points near a given tensor.

A *sweep* solves for each array in turn, by least squares. Tucker and the train first make the other
arrays orthonormal, so that the ridge on ``‖W‖`` is one on the array being solved for.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ...data.memory import require_memory
from ...data.observations import Observations, with_values
from ...decompositions.api import decompose
from ...decompositions.cp_sweeps import balanced
from ...manifolds.complex_factors import ComplexFactors
from ...manifolds.fixed_rank import FixedRank, outside
from ...manifolds.support import TangentVector
from ...manifolds.tt import FixedRankTT
from ...manifolds.tucker import FixedRankTucker
from ...problems.points import like
from ...tensors import tt_algebra
from ...tensors.convert import HoldsTensor, to_tucker
from ...tensors.cp import CPTensor
from ...tensors.dense import fold, unfold
from ...tensors.factored import FactoredTensor
from ...tensors.tucker_algebra import multiply
from .blocks import SLICES_KEY, Block, CoreBlock, RowBlock, TrainBlock, entrywise_kron
from .problem import Arrays, AtPoint, ComplexProblem
from .start import best_start, gaussian

#: Sweeps that fit new CP components to the residual, before they join the others.
_GROWTH_SWEEPS = 5
#: A CP component below this share of the largest has been crushed, and no sweep would revive it.
_CRUSHED = 1e-10
_LEAST_SLICE = 1e-3  # of the mean slice's weight, for a slice with next to no entries
_COMPLEX_BYTES = 16.0
_COPIES = 6  # of a design that a sweep holds at once, with its padding


class _Form(ComplexProblem):
    """A problem that finds its own start, and refuses a rank that memory cannot hold."""

    def initial_point(self, seed: int = 0) -> list[np.ndarray]:
        """The best of the starts that the data suggest."""
        return best_start(self, np.random.default_rng(seed))[0]

    def _require_room(self, widths: Sequence[int]) -> None:
        """Refuse designs of these widths, one for each mode, if they would not fit in memory."""
        pairs = zip(self.obs.shape, widths, strict=True)
        systems = sum(_COPIES * size * float(width) ** 2 for size, width in pairs)
        designs = len(self.obs) * float(_COPIES * max(widths) + 2 * sum(widths))
        what = f"A complex fit of this rank to {len(self.obs):,} entries"
        require_memory(_COMPLEX_BYTES * (systems + designs), what, "Lower the rank.")


class ComplexCP(_Form):
    """A point is a list of (n_k, rank) factors."""

    def __init__(self, obs: Observations, rank: int, reg: float, solver: str) -> None:
        super().__init__(ComplexFactors(obs.shape, rank), obs, reg, solver)
        self.rank = rank
        self.mode_ranks = [min(rank, size) for size in obs.shape]
        self._require_room([rank] * len(obs.shape))

    def tensor(self, point: Arrays) -> CPTensor:
        return CPTensor(tuple(point))

    def penalised(self) -> Sequence[int]:
        return range(len(self.slices))

    def _rows(self, factors: Arrays) -> list[np.ndarray]:
        """Return each entry's row of each factor."""
        return [factor[slices.column] for factor, slices in zip(factors, self.slices, strict=True)]

    def _block(self, rows: list[np.ndarray], mode: int) -> RowBlock:
        return RowBlock(self.slices[mode], reduce(np.multiply, rows[:mode] + rows[mode + 1 :]))

    def blocks(self, arrays: Arrays) -> list[Block]:
        rows = self._rows(arrays)
        return [self._block(rows, mode) for mode in range(len(rows))]

    def sweep(self, point: Arrays, ridge: float) -> tuple[list[np.ndarray], np.ndarray]:
        factors, rows = list(point), self._rows(point)
        for mode, slices in enumerate(self.slices):
            block = self._block(rows, mode)
            factors[mode] = block.solved(factors[mode], self.obs.values, ridge)
            rows[mode] = factors[mode][slices.column]
        return balanced(factors), block.values(factors[-1])

    def ridge_for(self, residual: float) -> float:
        element_variance = (self.signal**2 / self.rank) ** (1 / len(self.slices))
        return residual**2 * self.total_weight / len(self.obs) / (element_variance or 1.0)

    def preconditioner_at(self, at: AtPoint) -> Callable[[Arrays], TangentVector]:
        """Invert the Hessian's diagonal blocks, which are the systems of a sweep."""
        blocks: Any = at.blocks
        inverses = [np.linalg.inv(block.systems(self.reg)[0]) for block in blocks]

        def solve(tangent: Arrays) -> TangentVector:
            pairs = zip(inverses, tangent, strict=True)
            return TangentVector(np.einsum("npq,nq->np", inverse, part) for inverse, part in pairs)

        return solve

    def _checked_point(self, point: Any) -> list[np.ndarray]:
        if isinstance(point, FactoredTensor | HoldsTensor | np.ndarray):
            return self.point_from(point)
        return like(self.manifold.random_point(0), point)

    def point_near(self, tensor: FactoredTensor, rng: np.random.Generator) -> list[np.ndarray]:
        """Keep the largest components of the tensor, and fit any others to its residual."""
        factors = [np.asarray(factor, complex) for factor in self._factors_of(tensor)]
        sizes = np.prod([np.linalg.norm(factor, axis=0) for factor in factors], axis=0)
        kept = np.argsort(-sizes, kind="stable")[: self.rank]
        kept = kept[sizes[kept] > _CRUSHED * sizes.max(initial=0.0)]
        factors = [factor[:, kept] for factor in factors]
        if len(kept) < self.rank:
            new = self._fitted_to_residual(factors, self.rank - len(kept), rng)
            factors = [np.hstack(pair) for pair in zip(factors, new, strict=True)]
        return balanced(factors)

    def _factors_of(self, tensor: FactoredTensor) -> Arrays:
        """Return the tensor's own CP factors, or else those found for its Tucker core."""
        if tensor._cp_factors is not None:
            return tensor._cp_factors
        tucker = to_tucker(tensor, self.mode_ranks)
        small: Any = decompose(tucker.core, "cp", self.rank)
        return [basis @ each for basis, each in zip(tucker.factors, small.factors, strict=True)]

    def _fitted_to_residual(self, factors: Arrays, count: int, rng: np.random.Generator) -> Arrays:
        """Fit `count` random components, by a few sweeps, to what these factors leave."""
        values = reduce(np.multiply, self._rows(factors)).sum(axis=1)
        rest = with_values(self.obs, self.obs.values - values)
        rest._cache[SLICES_KEY] = self.slices
        problem = ComplexCP(rest, count, 0.0, self.default_solver)
        scale = (problem.signal / math.sqrt(count)) ** (1 / len(factors))
        new = [scale * gaussian(rng, size, count) for size in self.obs.shape]
        for _ in range(_GROWTH_SWEEPS):
            new, _ = problem.sweep(new, problem.ridge_for(problem.signal / 4))
        return new


class _Orthogonal(_Form):
    """A form on a manifold of fixed rank, whose ridge is on ``‖W‖``."""

    manifold: FixedRank

    @property
    def density(self) -> float:
        """The weight of the entries for each cell: the data term's mean curvature."""
        return self.total_weight / math.prod(map(float, self.obs.shape))

    def penalised(self) -> Sequence[int]:
        return [self.manifold._scale_index]

    def point_near(self, tensor: FactoredTensor, rng: np.random.Generator) -> list[np.ndarray]:
        return self.manifold._nearest_point(tensor)

    def ridge_for(self, residual: float) -> float:
        # Each parameter holds an equal share of the squared norm.
        per_entry = self.manifold.dim / 2 / len(self.obs)
        return self.density * min(per_entry, 1.0) * (residual / (self.signal or 1.0)) ** 2

    def _curvatures(self, mode: int) -> np.ndarray:
        """Return the (n, 1) curvature in each slice, were its entries spread evenly."""
        shares = self.slices[mode].totals / self.slices[mode].totals.mean()
        return (self.density * (shares + _LEAST_SLICE) + self.reg)[:, None]


class ComplexTucker(_Orthogonal):
    """A point is a core and its orthonormal factors."""

    def __init__(self, obs: Observations, rank: Sequence[int], reg: float, solver: str) -> None:
        super().__init__(FixedRankTucker(obs.shape, rank, complex), obs, reg, solver)
        self.mode_ranks = self.manifold.rank
        self._require_room(self.mode_ranks)
        per_entry = _COPIES * math.prod(rank) / min(rank)
        what = f"A complex Tucker fit of rank {tuple(rank)}"
        require_memory(_COMPLEX_BYTES * len(obs) * per_entry, what, "Lower the rank.")

    def _rows(self, factors: Arrays) -> list[np.ndarray]:
        """Return each entry's row of each factor."""
        return [factor[slices.column] for factor, slices in zip(factors, self.slices, strict=True)]

    def _block(self, core: np.ndarray, rows: list[np.ndarray], mode: int) -> RowBlock:
        others = entrywise_kron(rows[:mode] + rows[mode + 1 :])
        return RowBlock(self.slices[mode], others @ unfold(core, mode).T)

    def blocks(self, arrays: Arrays) -> list[Block]:
        rows = self._rows(arrays[1:])
        factors = [self._block(arrays[0], rows, mode) for mode in range(len(rows))]
        return [CoreBlock(rows, self.weights), *factors]

    def sweep(self, point: Arrays, ridge: float) -> tuple[list[np.ndarray], np.ndarray]:
        core, *factors = point
        rows = self._rows(factors)
        for mode, slices in enumerate(self.slices):
            # The factor takes the tensor's size from the core, and gives it back once solved.
            basis, triangle = np.linalg.qr(unfold(core, mode).T)
            core = fold(basis.T, mode, core.shape)
            block = self._block(core, rows, mode)
            solved = block.solved(factors[mode] @ triangle.T, self.obs.values, ridge)
            factors[mode], triangle = np.linalg.qr(solved)
            core = multiply(core, triangle, mode)
            rows[mode] = factors[mode][slices.column]
        core_block = CoreBlock(rows, self.weights)
        core = core_block.solved(core, self.obs.values, ridge)
        return [core, *factors], core_block.values(core)

    def preconditioner_at(self, at: AtPoint) -> Callable[[Arrays], TangentVector]:
        """Divide each factor's rows, and the core, by their curvature under even sampling."""
        factors = at.point[1:]
        curvatures = [self._curvatures(mode) for mode in range(len(factors))]

        def solve(tangent: Arrays) -> TangentVector:
            triples = zip(factors, tangent[1:], curvatures, strict=True)
            changes = [outside(factor, change / each) for factor, change, each in triples]
            return TangentVector([tangent[0] / (self.density + self.reg), *changes])

        return solve


class ComplexTT(_Orthogonal):
    """A point is a list of cores, of which all but the last are left-orthogonal."""

    manifold: FixedRankTT

    def __init__(self, obs: Observations, rank: Sequence[int], reg: float, solver: str) -> None:
        super().__init__(FixedRankTT(obs.shape, rank, complex), obs, reg, solver)
        bonds = (1, *self.manifold.rank, 1)
        widths = [left * right for left, right in zip(bonds, bonds[1:], strict=False)]
        self.mode_ranks = list(map(min, widths, obs.shape))
        self._require_room(widths)

    def _passed(self, before: np.ndarray, core: np.ndarray, mode: int) -> np.ndarray:
        """Multiply each entry's row vector by its slice of the core of this mode."""
        return np.einsum("er,ers->es", before, core.swapaxes(0, 1)[self.slices[mode].column])

    def _afters(self, cores: Arrays) -> list[np.ndarray]:
        """Return, for each core, each entry's product of the cores after it."""
        afters = [np.ones((len(self.obs), 1))]
        for mode in reversed(range(1, len(cores))):
            afters.append(self._passed(afters[-1], cores[mode].T, mode))
        return afters[::-1]

    def blocks(self, arrays: Arrays) -> list[Block]:
        blocks: list[Block] = []
        before = np.ones((len(self.obs), 1))
        for mode, after in enumerate(self._afters(arrays)):
            blocks.append(TrainBlock(self.slices[mode], before, after))
            before = self._passed(before, arrays[mode], mode)
        return blocks

    def sweep(self, point: Arrays, ridge: float) -> tuple[list[np.ndarray], np.ndarray]:
        cores = tt_algebra.right_orthogonal(point)
        before = np.ones((len(self.obs), 1))
        for mode, after in enumerate(self._afters(cores)):
            block = TrainBlock(self.slices[mode], before, after)
            cores[mode] = block.solved(cores[mode], self.obs.values, ridge)
            if mode + 1 < len(cores):
                cores[mode], triangle = tt_algebra.split_left(cores[mode])
                cores[mode + 1] = tt_algebra.from_left(triangle, cores[mode + 1])
            before = self._passed(before, cores[mode], mode)
        return cores, before[:, 0]

    def preconditioner_at(self, at: AtPoint) -> Callable[[Arrays], TangentVector]:
        """Divide each slice of a core by its curvature under even sampling."""
        frame = self.manifold._frame(at.point)
        curvatures = [self._curvatures(mode) for mode in range(len(at.point))]

        def solve(tangent: Arrays) -> TangentVector:
            changes = frame.changes_of_left(tangent)
            scaled = [frame.horizontal(d / curvatures[k], k) for k, d in enumerate(changes)]
            return TangentVector(frame.changes_of_given(scaled))

        return solve
