"""The ``"tucker"`` method: completion on the manifold of tensors of fixed multilinear rank.

This file holds the options and their checks, and joins the backend's parts: `problem` states the
objective, `solver` minimises it, and `search` describes the ranks and weights to choose from.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

from ...data.entries import Entries
from ...data.observations import Observations
from ...manifolds.tucker import FixedRankTucker
from ...methods.base import Fit
from ...methods.centring import Centred
from ...methods.complex_fit.forms import ComplexTucker
from ...methods.complex_fit.solver import fit_complex
from ...methods.options import check_choice, check_count, check_dtype, check_ranks, check_reg
from ...solvers.driver import Control
from ...solvers.named import RIEMANNIAN
from ...tensors.tucker_ranks import checked_rank
from ...terms.losses import Loss, as_loss
from .problem import TuckerProblem
from .ranks import trimmed
from .solver import solve_in_stages


@dataclass(frozen=True)
class Tucker(Centred[Entries]):
    """Completion on the manifold of tensors of fixed multilinear rank.

    Minimises ``Σ_Ω weight · loss(W, y) + (reg/2)‖W‖²``, where ``‖W‖`` is the Frobenius norm of
    the whole tensor. It starts from the leading subspaces of the observed entries, and takes in
    weak components after the strong ones.

    Parameters
    ----------
    rank : int or tuple of int, optional
        The multilinear rank. Left out, it is grown and trimmed against held-out entries.
    reg : float, optional
        The weight of the norm. It shrinks the model by about ``reg / (reg + p)``, where ``p`` is
        the observed fraction. Left out, it is chosen on held-out entries, and may be 0.
    loss : str or Loss
    optimizer : {"trust_regions", "conjugate_gradients", "lbfgs"}
    hessian : {"auto", "exact", "gauss_newton"}
        The model of the trust regions. ``"auto"`` is Gauss–Newton far from a solution, and
        exact near one.
    dtype : {"float64", "float32"}
        The precision of Hessian products. Sums, costs and gradients are always double.
    folds : int
        Above 1, options are chosen by cross-validation and not on one split.
    center : bool or "offsets", optional
        Fit what is left after the mean, or after an offset for each slice, is taken off. Left out,
        it is chosen on held-out entries along with `reg`, and is False if that is given.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_tc as mtc
    >>> rng = np.random.default_rng(0)
    >>> factors = [rng.normal(size=(n, r)) for n, r in [(15, 2), (12, 3), (10, 2)]]
    >>> truth = mtc.TuckerTensor(rng.normal(size=(2, 3, 2)), factors).to_dense()
    >>> fit = mtc.complete(np.where(rng.random(truth.shape) < 0.5, truth, np.nan), "tucker")
    >>> fit.rank, bool(np.allclose(fit.fill(), truth))
    ((2, 3, 2), True)
    """

    rank: int | tuple[int, ...] | None = None
    reg: float | None = None
    loss: str | Loss = "squared"
    optimizer: str = "trust_regions"
    hessian: str = "auto"
    dtype: str = "float64"
    folds: int = 1

    name = "tucker"
    _slice_floats = 36
    _distributes = True
    _complex_options = ("rank", "reg", "optimizer", "folds")

    def __post_init__(self) -> None:
        super().__post_init__()
        as_loss(self.loss)
        check_choice(self.optimizer, RIEMANNIAN, "optimizer")
        check_choice(self.hessian, ("auto", "exact", "gauss_newton"), "hessian")
        self._store_options(
            rank=check_ranks(self.rank),
            reg=check_reg(self.reg),
            dtype=check_dtype(self.dtype),
            folds=check_count(self.folds, "folds") or 1,
        )

    def _for_data(self, obs: Entries) -> Tucker:
        super()._for_data(obs)
        if self.rank is None:
            return self
        return self._with_options(rank=checked_rank(obs.shape, self.rank))

    def _parameter_count(self, shape: tuple[int, ...]) -> int:
        assert self.rank is not None
        return FixedRankTucker(shape, self.rank).dim

    def build_problem(self, obs: Entries) -> TuckerProblem | ComplexTucker:
        assert self.rank is not None and self.reg is not None
        rank = checked_rank(obs.shape, self.rank)
        if obs._is_complex:
            return ComplexTucker(cast(Observations, obs), rank, self.reg, self.optimizer)
        return TuckerProblem(
            obs, rank, self.reg, self.loss_function, self.dtype, self.optimizer, self.hessian
        )

    def fit_entries(self, obs: Entries, control: Control, start: Fit | None) -> Fit:
        problem = self.build_problem(obs)
        rank = problem.manifold.rank
        if isinstance(problem, ComplexTucker):
            return fit_complex(self._with_options(rank=rank), problem, control, start)
        point = trimmed(obs, start.tensor, rank) if start else None
        solution = solve_in_stages(problem, point, control, self.optimizer)
        tensor = problem.tensor(solution.point)
        return Fit(
            self._with_options(rank=rank), tensor, solution.cost, solution.status, solution.history
        )
