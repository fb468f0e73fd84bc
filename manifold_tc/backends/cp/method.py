"""Regularised CP: the workhorse for very sparse data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...data.entries import Entries, moments, total
from ...data.memory import require_memory
from ...methods.base import Fit, Method
from ...methods.graph_options import (
    checked_graph_options,
    numbered_graph_options,
    stranded_notes,
    weighted_laplacians,
)
from ...methods.options import check_choice, check_count, check_dtype, check_reg
from ...solvers.conjugate_gradients import conjugate_gradients
from ...solvers.driver import Control, drive
from ...solvers.status import Solution, Status
from ...solvers.trust_regions import trust_regions
from ...tensors.cp import CPTensor
from ...terms.losses import Loss, as_loss
from . import sums
from .blocks import CPBlocks
from .guess import compress, living_components
from .kernels import Stack
from .penalty import CPPenalty
from .problem import CPProblem
from .solver import alternating_steps
from .start import good_start


@dataclass(frozen=True)
class CP(Method[Entries]):
    """A sum of `rank` rank-one tensors, fitted to the observed entries alone.

    It minimises, over the factors ``A_k`` of ``W``::

        Σ_Ω loss(W, y) + (reg/2) Σ_k ‖A_k‖² + Σ_{k ∈ graphs} μ_k tr(W_kᵀ L_k W_k)

    Parameters
    ----------
    rank : int, optional
        The number of components. Left out, it is chosen on held-out entries.
    reg : float, optional
        The weight of the ridge. Left out, it is chosen on held-out entries.
    loss : str or Loss
        Any smooth loss.
    optimizer : {"als", "trust_regions", "conjugate_gradients"}
        Alternating least squares, reweighted for losses other than the squared one, or a
        Riemannian optimizer on the product of the factors' spaces.
    graphs : dict, optional
        An adjacency matrix for any mode, with Laplacian ``L_k``. Slices with no observation are
        then predicted from their neighbours.
    graph_reg : float or dict, optional
        μ, for every graph or by mode. Left out, it is chosen along with `reg`, or is 1 if `reg`
        is given.
    dtype : {"float64", "float32"}
        The precision of the factors and values in alternating sweeps. Long sums and the row
        solves are always in float64.

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> cube = np.einsum("i,j,k->ijk", *[np.arange(1.0, 6)] * 3)
    >>> cube[1, 2, 3] = np.nan
    >>> round(mtc.complete(cube, CP(rank=1, reg=0)).fill()[1, 2, 3])
    24
    """

    rank: int | None = None
    reg: float | None = None
    loss: str | Loss = "squared"
    optimizer: str = "als"
    graphs: Mapping[Any, Any] | None = None
    graph_reg: float | Mapping[Any, float] | None = None
    dtype: str = "float64"

    name = "cp"
    distributes = True

    def __post_init__(self) -> None:
        as_loss(self.loss)
        check_choice(self.optimizer, ("als", "trust_regions", "conjugate_gradients"), "optimizer")
        self.store_options(
            rank=check_count(self.rank),
            reg=check_reg(self.reg),
            dtype=check_dtype(self.dtype),
            **checked_graph_options(self.graphs, self.graph_reg),
        )

    def for_data(self, obs: Entries) -> CP:
        super().for_data(obs)
        width = (self.rank or 1) + 12
        require_memory(
            8.0 * (6 * sum(obs.shape) * width + 600 * width**2),
            f"CP of rank {self.rank or 1} on shape {obs.shape}",
            "Lower the rank, or renumber each mode's indices so that none is unused.",
        )
        if not self.graphs:
            return self
        weight = 1.0 if self.graph_reg is None and self.reg is not None else self.graph_reg
        return self.with_options(**numbered_graph_options(self.graphs, weight, obs))

    def parameter_count(self, shape: tuple[int, ...]) -> int:
        rank = self.rank or 0
        if len(shape) == 2:
            return min(rank, *shape) * (sum(shape) - min(rank, *shape))
        return rank * (sum(shape) - len(shape) + 1)

    def _blocks(self, obs: Entries) -> CPBlocks:
        assert self.reg is not None
        weighted = weighted_laplacians(self.graphs, self.graph_reg, obs.shape)
        return CPBlocks(obs, self.loss_function, CPPenalty(self.reg, weighted))

    def build_problem(self, obs: Entries) -> CPProblem:
        assert self.rank is not None
        return CPProblem(self._blocks(obs), self.rank)

    def solve(self, obs: Entries, control: Control, start: Fit | None) -> Fit:
        blocks = self._blocks(obs)
        stack, interrupted = self._start(blocks, control, start)
        if interrupted:
            control = replace(control, max_iterations=0)
        optimize = self._alternate if self.optimizer == "als" else self._descend
        solution = optimize(blocks, stack, control)
        tensor = solution.point
        if self.dtype == "float64":
            objective = blocks.cost(Stack.of(tensor.factors))
        else:
            objective = total(obs, sums.exact_data_cost, tensor, blocks.loss)
            objective += blocks.penalty.value(tensor.factors)
        status = Status.INTERRUPTED if interrupted else solution.status
        notes = (*stranded_notes(obs, blocks.penalty.laplacians), *self._notes(obs, start))
        return Fit(self, tensor, objective, status, solution.history, notes=notes)

    def _notes(self, obs: Entries, start: Fit | None) -> Iterator[str]:
        if start is not None and not isinstance(start.tensor, CPTensor):
            yield f"CP cannot start from a {type(start.tensor).__name__}, so init was not used."
        if self.dtype == "float32" and 0 < moments(obs).deviation < 1e-3 * moments(obs).rms:
            yield (
                "The values vary too little beside their mean for float32 to resolve. Subtract "
                'the mean, or use dtype="float64".'
            )

    def _start(self, blocks: CPBlocks, control: Control, start: Fit | None) -> tuple[Stack, bool]:
        """The factors to optimize from, and whether finding them was interrupted."""
        assert self.rank is not None
        assert self.reg is not None
        dtype = self.dtype if self.optimizer == "als" else np.float64
        known = None
        if start is not None and isinstance(start.tensor, CPTensor):
            # Zero is a local minimum for every component, so no sweep revives a dead one.
            earlier = start.method
            settled = isinstance(earlier, CP) and (earlier.reg or 0.0) <= self.reg
            if start.tensor.rank == self.rank and settled:
                return Stack.of(start.tensor.factors, dtype), False
            known = living_components(start.tensor, blocks.obs, blocks.loss)
        if known is None or known.rank < self.rank:
            return good_start(blocks, self.rank, control, known, dtype)
        if known.rank > self.rank:
            return Stack.of(compress(blocks.obs, known.factors, self.rank), dtype), False
        return Stack.of(known.factors, dtype), False

    def _alternate(self, blocks: CPBlocks, stack: Stack, control: Control) -> Solution:
        # With many entries, the last digits of the cost take long and change no prediction.
        tol = min(max(1e-12 * len(blocks.obs), 1e-9 if self.dtype == "float64" else 1e-6), 1e-5)
        solution = drive(
            blocks,
            alternating_steps(blocks, stack),
            control,
            tol=1e-3 if control.rough else tol,
            max_iterations=100 if control.rough else 2000,
        )
        return replace(solution, point=blocks.tensor(solution.point))

    def _descend(self, blocks: CPBlocks, stack: Stack, control: Control) -> Solution:
        problem, point = CPProblem(blocks, stack.rank), list(blocks.tensor(stack).factors)
        error = problem.relative_gradient
        if self.optimizer == "trust_regions":
            steps, limit = (
                trust_regions(problem, point, error=error, deadline=control.deadline),
                300,
            )
        else:
            steps, limit = conjugate_gradients(problem, point, error=error), 3000
        tol, limit = (1e-4, limit // 10) if control.rough else (1e-10, limit)
        solution = drive(problem, steps, control, tol=tol, max_iterations=limit)
        return replace(solution, point=problem.tensor(solution.point))
