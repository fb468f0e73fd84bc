"""The ``"tt"`` method: completion by a tensor train of fixed rank.

A train has a *core* ``G_k`` of shape (r_{k−1}, n_k, r_k) for each mode, with ``r_0 = r_K = 1``::

    W[i_1, …, i_K] = G_1[:, i_1, :] ⋯ G_K[:, i_K, :]

A *bond* joins two neighbouring cores, and ``r_k`` is its rank. See Steinlechner, *Riemannian
optimization for high-dimensional tensor completion*. This file has the options. `solver` runs a
fit: a start from `start`, alternating least squares from `sweeps`, and then a Riemannian optimizer
on `problem`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ...data.memory import require_memory
from ...data.messages import FitWarning
from ...data.observations import Observations
from ...methods.base import Fit
from ...methods.centring import Centred
from ...methods.complex_fit.forms import ComplexTT
from ...methods.complex_fit.solver import fit_complex
from ...methods.options import check_choice, check_ranks, check_reg
from ...solvers.driver import Control
from ...tensors.convert import to_tt
from ...tensors.tt import TTTensor
from ...tensors.tt_ranks import checked_rank, core_shapes, dimension
from ...terms.losses import Loss, as_loss
from .problem import TTProblem
from .solver import SOLVERS, solve_tt

#: A tensor's squared norm must stay finite, with room to spare for the data's own size.
MOST_CELLS = 10**200
_HEAVY_REG = 10.0  # times the observed fraction: a weight that leaves under a tenth of the model


@dataclass(frozen=True)
class TT(Centred[Observations]):
    """Completion by a tensor train, for tensors of high order.

    Minimises ``Σ_Ω weight · loss(W, y) + (reg/2)‖W‖²`` over tensors of one tensor-train rank,
    where ``‖W‖`` is the Frobenius norm of the whole tensor. Time and memory are linear in the
    entries and in the order.

    Parameters
    ----------
    rank : int or tuple of int, optional
        The rank of each of the ``K − 1`` bonds. An integer is cut to what each bond allows. Left
        out, the ranks are grown and trimmed against held-out entries.
    reg : float, optional
        The weight of the norm. It shrinks the model by about ``reg / (reg + p)``, where ``p`` is
        the observed fraction. Left out, it is chosen on held-out entries, and may be 0.
    loss : str or Loss
        Any smooth loss.
    optimizer : {"trust_regions", "conjugate_gradients", "lbfgs", "als"}
        What takes over once alternating least squares slows down. With ``"als"``, nothing does.
    center : bool or "offsets", optional
        Fit what is left after the mean, or after an offset for each slice, is taken off. Left out,
        it is chosen on held-out entries along with `reg`, and is False if that is given.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_tc as mtc
    >>> indices = np.unique(np.random.default_rng(0).integers(0, 5, (2000, 8)), axis=0)
    >>> obs = mtc.Observations(indices, indices.sum(axis=1), (5,) * 8)
    >>> fit = mtc.complete(obs, "tt")
    >>> fit.rank, fit.predict([[4] * 8]).round(6).tolist()
    ((2, 2, 2, 2, 2, 2, 2), [32.0])
    """

    rank: int | tuple[int, ...] | None = None
    reg: float | None = None
    loss: str | Loss = "squared"
    optimizer: str = "trust_regions"

    name = "tt"
    _holds_offsets = True
    _complex_options = ("rank", "reg", "optimizer")

    def __post_init__(self) -> None:
        super().__post_init__()
        as_loss(self.loss)
        check_choice(self.optimizer, SOLVERS, "optimizer")
        self._store_options(rank=check_ranks(self.rank, "bond"), reg=check_reg(self.reg))

    def _for_data(self, obs: Observations) -> TT:
        """Refuse a shape or a rank that is too large, and give the rank for each bond."""
        super()._for_data(obs)
        if math.prod(obs.shape) > MOST_CELLS:
            raise ValueError(
                f"A tensor of 1e{math.log10(math.prod(obs.shape)):.0f} cells has no finite norm in "
                "double precision. The limit is 1e200: leave out modes, or coarsen them."
            )
        rank = checked_rank(obs.shape, self.rank or 1)
        # A sweep keeps a row for each entry and bond. Those and the cores are padded for kernels.
        interfaces = len(obs) * sum(r + 4 for r in rank)
        cores = sum(map(math.prod, core_shapes(obs.shape, [r + 3 for r in rank])))
        require_memory(
            8.0 * (interfaces + 10 * cores),
            f"A tensor train of rank {max(rank)} on shape {obs.shape}",
            "Lower the rank, or renumber each mode's indices so that none is unused.",
        )
        if self.rank is None:
            return self
        return self._with_options(rank=rank)

    def _parameter_count(self, shape: tuple[int, ...]) -> int:
        """The dimension of the manifold of trains of this rank."""
        assert self.rank is not None
        return dimension(shape, checked_rank(shape, self.rank))

    def build_problem(self, obs: Observations) -> TTProblem | ComplexTT:
        """The objective on these entries, over the manifold of trains of this rank."""
        assert self.rank is not None and self.reg is not None
        rank = checked_rank(obs.shape, self.rank)
        if obs._is_complex:
            return ComplexTT(obs, rank, self.reg, self.optimizer)
        return TTProblem(obs, rank, self.reg, self.loss_function, self.optimizer)

    def fit_entries(self, obs: Observations, control: Control, start: Fit | None) -> Fit:
        """Fit the cores, from `start`'s model as a train if there is one."""
        problem = self.build_problem(obs)
        rank = problem.manifold.rank
        if isinstance(problem, ComplexTT):
            return fit_complex(self._with_options(rank=rank), problem, control, start)
        known = to_tt(start.tensor, rank).cores if start else None
        found = solve_tt(problem, known, control, self.optimizer)
        tensor = TTTensor(tuple(found.point))
        notes = tuple(_shrinkage_notes(problem))
        method = self._with_options(rank=rank)
        return Fit(method, tensor, found.cost, found.status, found.history, notes=notes)


def _shrinkage_notes(problem: TTProblem) -> Iterator[FitWarning]:
    """Warn of a `reg` that outweighs the data: it acts on every cell, and they only on a few.

    The data's weight is known only for a loss whose curvature has a bound.
    """
    obs = problem.obs
    observed = len(obs) if obs.weights is None else float(obs.weights.sum())
    fraction = observed / problem.cells
    if problem.reg > _HEAVY_REG * fraction and problem.loss.lipschitz:
        yield FitWarning(
            f"reg={problem.reg:g} is far above the observed fraction, {fraction:.2g}, and shrinks "
            "the model to nearly zero.",
            "Give a weight below that fraction, or leave reg out.",
            code="reg-too-large",
        )
