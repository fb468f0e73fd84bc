"""The ``"cp"`` method: regularised CP, which suits very sparse data.

A CP (canonical polyadic) model of rank R has one factor ``A_k`` of shape (n_k, R) for each mode::

    W[i_1, …, i_K] = Σ_r A_1[i_1, r] ⋯ A_K[i_K, r]

Column r of all the factors is a *component*. See Kolda and Bader, *Tensor decompositions and
applications*. This file has the options. `solver` runs a fit: `start` finds its first factors, and
`sweeps` improves them by the updates in `blocks`, or a Riemannian optimizer does on `problem`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ...data.entries import Entries, moments
from ...data.memory import require_memory
from ...data.messages import FitWarning
from ...methods.base import Fit
from ...methods.centring import Centred
from ...methods.graph_options import (
    checked_graph_options,
    numbered_graph_options,
    stranded_notes,
    weighted_laplacians,
)
from ...methods.options import check_choice, check_count, check_dtype, check_reg
from ...solvers.driver import Control
from ...tensors.components import to_cp
from ...terms.losses import Loss, as_loss
from .blocks import CPBlocks
from .penalty import CPPenalty
from .problem import CPProblem
from .solver import SOLVERS, solve_cp

_EXTRA_COLUMNS = 12  # beyond the rank: a start's spare components, and the kernels' padding
# Of float32's seven digits, values whose deviation is below this share of their size keep four.
_FLOAT32_SPREAD = 1e-3


@dataclass(frozen=True)
class CP(Centred[Entries]):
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
    optimizer : {"als", "trust_regions", "conjugate_gradients", "lbfgs"}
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
    center : bool or "offsets", optional
        Fit what is left after the mean, or after an offset for each slice, is taken off. Left out,
        it is chosen on held-out entries along with `reg`, and is False if that is given.

    Examples
    --------
    >>> import numpy as np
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
    searched = (*Centred.searched, "graph_reg")
    distributes = True

    def __post_init__(self) -> None:
        super().__post_init__()
        as_loss(self.loss)
        check_choice(self.optimizer, SOLVERS, "optimizer")
        self.store_options(
            rank=check_count(self.rank),
            reg=check_reg(self.reg),
            dtype=check_dtype(self.dtype),
            **checked_graph_options(self.graphs, self.graph_reg),
        )

    def for_data(self, obs: Entries) -> CP:
        """Refuse a rank that memory cannot hold, and key the graphs by the modes' numbers."""
        super().for_data(obs)
        width = (self.rank or 1) + _EXTRA_COLUMNS
        require_memory(
            8.0 * (6 * sum(obs.shape) * width + 600 * width**2),
            f"CP of rank {self.rank or 1} on shape {obs.shape}",
            "Lower the rank, or renumber each mode's indices so that none is unused.",
        )
        if not self.graphs:
            return self
        weight = self.graph_reg
        if weight is None and self.reg is not None:  # no search will choose it
            weight = 1.0
        return self.with_options(**numbered_graph_options(self.graphs, weight, obs))

    def parameter_count(self, shape: tuple[int, ...]) -> int:
        """The factors' elements, less the changes of them that leave the tensor as it is."""
        rank = self.rank or 0
        if len(shape) == 2:  # a matrix's factors can be mixed, and not only rescaled
            rank = min(rank, *shape)
            return rank * (sum(shape) - rank)
        return rank * (sum(shape) - len(shape) + 1)

    def build_problem(self, obs: Entries) -> CPProblem:
        """The objective on these entries, as a function of the list of factors."""
        assert self.rank is not None and self.reg is not None
        laplacians = weighted_laplacians(self.graphs, self.graph_reg, obs.shape)
        blocks = CPBlocks(obs, self.loss_function, CPPenalty(self.reg, laplacians))
        return CPProblem(blocks, self.rank, self.optimizer, self.dtype)

    def fit_entries(self, obs: Entries, control: Control, start: Fit | None) -> Fit:
        """Fit the factors, from `start`'s model in CP form if there is one."""
        problem = self.build_problem(obs)
        penalty = problem.blocks.penalty
        known = to_cp(start.tensor, problem.rank) if start else None
        earlier = start.method if start else None
        # What a ridge no stronger than this one has shrunk to zero, this one would too.
        keep_zeros = isinstance(earlier, CP) and (earlier.reg or 0.0) <= penalty.reg
        found = solve_cp(problem, known, control, self.optimizer, keep_zeros)
        notes = (*stranded_notes(obs, penalty.laplacians), *self._precision_notes(obs))
        tensor = problem.tensor(found.point)
        return Fit(self, tensor, found.cost, found.status, found.history, notes=notes)

    def _precision_notes(self, obs: Entries) -> Iterator[FitWarning]:
        """Warn if float32 has too few digits for what varies in the values."""
        if self.dtype != "float32":
            return
        values = moments(obs)
        if 0 < values.deviation < _FLOAT32_SPREAD * values.rms:
            yield FitWarning(
                "The values vary too little beside their mean for float32 to resolve.",
                'Subtract the mean, or use dtype="float64".',
                code="float32-precision",
            )
