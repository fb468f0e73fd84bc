"""Completion by convex nuclear norms: of one unfolding, of all at once, or of a mixture.

Each class states its objective. There, ``y`` holds the values at the observed entries Ω, ``W_k`` is
the unfolding of ``W`` along mode k, and ``‖·‖_*`` is the nuclear norm: the sum of singular values.
All three work on dense arrays, and need no rank.

Tomioka, Hayashi and Kashima, *Estimation of low-rank tensors via convex optimization*.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import numpy as np

from ...data.indices import is_integer, without
from ...data.memory import require_dense
from ...data.messages import FitWarning
from ...data.observations import Observations
from ...methods.base import Fit
from ...methods.centring import Centred
from ...methods.options import check_choice, check_reg
from ...solvers.driver import Control
from ...solvers.splitting import Memory
from ...tensors.dense import unfold
from ...terms.data import DataTerm
from ...terms.mode_weights import check_weights, weights_for
from .large import sampled_norm
from .norms import LatentProblem, OverlappedProblem
from .problem import TraceNormProblem, variation
from .solver import solve_split

M = TypeVar("M", bound="_Convex")

#: Each weight of `reg_path` is this share of the one before, as in Signoretto et al.
_PATH_RATIO = 0.25
#: The path ends at this share of the weight that makes zero optimal.
_PATH_DEPTH = 1e-5
#: With more than this share of its fibres observed, a model of one mode gets no warning.
_ENOUGH_FIBRES = 0.95
#: The dense tensors that a fit holds at its peak, besides those for each penalised mode.
_SHARED_COPIES = 11
#: The numbers that a fit holds for each observed entry, besides its indices.
_NUMBERS_PER_ENTRY = 5


@dataclass(frozen=True)
class _Convex(Centred[Observations]):
    """What the three methods share. Each has a field `reg`."""

    _uses_blas: ClassVar[bool] = True
    _formulation: ClassVar[type[OverlappedProblem] | type[LatentProblem]] = OverlappedProblem
    #: The dense tensors that a fit holds for each penalised mode.
    _copies_per_mode: ClassVar[int] = 3

    @abstractmethod
    def _mode_weights(self, shape: tuple[int, ...]) -> tuple[float, ...]:
        """Return the factor on each mode's norm, which is 0 for a mode that is left free."""

    def _dense_copies(self, obs: Observations) -> float:
        """Return the peak memory, in dense tensors, with the earlier fits that a path holds."""
        penalised = int(np.count_nonzero(self._mode_weights(obs.shape)))
        entries = (len(obs.shape) + _NUMBERS_PER_ENTRY) * len(obs) / math.prod(obs.shape)
        return self._copies_per_mode * penalised + _SHARED_COPIES + entries

    def _for_data(self: M, obs: Observations) -> M:
        """Refuse a tensor whose dense copies would not fit in memory."""
        remedy = "Use 'trmm', 'tucker' or 'cp', whose memory follows the observed entries."
        require_dense(obs.shape, self._dense_copies(obs), f"Method {self.name!r}", remedy)
        return super()._for_data(obs)

    def build_problem(self, obs: Observations) -> TraceNormProblem:
        reg = self._option_values["reg"]
        solver = self._option_values.get("solver", "admm")
        return self._formulation(obs, reg, self._mode_weights(obs.shape), solver)

    def _zero_reg(self, spectral_norms: np.ndarray, weights: np.ndarray) -> float:
        """Return a reg at which zero is optimal.

        The arguments hold, for each penalised mode, the spectral norm of the gradient at zero and
        the weight. At this reg that gradient can be shared among the modes, each within its bound.
        """
        return float(1 / np.sum(weights / spectral_norms))

    def reg_path(self, obs: Observations) -> Sequence[float]:
        """Return falling weights, from just below one at which the model is zero.

        The path is longer for data that vary little beside their mean, which sets its top.
        """
        data = DataTerm.sampled(obs, self.loss_function)
        weights = np.array(self._mode_weights(obs.shape))
        slope = data.measurement.adjoint(data.derivative(np.zeros(len(obs))))
        if not slope.any():
            return [1.0]
        modes = np.flatnonzero(weights)
        spectral_norms = np.array([sampled_norm(unfold(slope, int(mode))) for mode in modes])
        top = self._zero_reg(spectral_norms, weights[modes])
        count = math.ceil(math.log(_PATH_DEPTH * variation(obs), _PATH_RATIO))
        return [top * _PATH_RATIO**power for power in range(1, count + 1)]

    def fit_entries(self, obs: Observations, control: Control, start: Fit | None) -> Fit:
        problem = self.build_problem(obs)
        point = problem.structure.point_from(start.tensor) if start else None
        earlier = self._reusable_memory(start)
        solution, memory = solve_split(problem.default_solver, problem, point, control, earlier)
        tensor = problem.tensor(solution.point)
        rank = problem.rank(tensor)
        outcome = solution.cost, solution.status, solution.history, solution.gap
        fit = Fit(self, tensor, *outcome, rank=rank, state=memory)
        if control.rough:
            return fit
        modes_in_use = [mode for mode in problem.levels if rank[mode]]
        return replace(fit, notes=_unseen_fibre_notes(obs, modes_in_use))

    def _reusable_memory(self, start: Fit | None) -> Memory | None:
        """Return the step and multipliers of an earlier fit, if it differs in `reg` alone."""
        if start is None or type(start.method) is not type(self):
            return None
        if start.method._with_options(reg=None) != self._with_options(reg=None):
            return None
        return start.state


def _unseen_fibre_notes(obs: Observations, modes: list[int]) -> tuple[FitWarning, ...]:
    """Return a note if the model uses one of the `modes` only, and many of its fibres are empty.

    Such a fibre is an empty column of the unfolding, which a nuclear norm leaves at zero.
    """
    if len(modes) != 1 or len(obs.shape) == 2:  # a matrix's empty slices are noted already
        return ()
    seen = np.zeros(without(obs.shape, modes[0]), bool)
    seen[tuple(np.delete(obs.indices, modes[0], axis=1).T)] = True
    if seen.mean() > _ENOUGH_FIBRES:
        return ()
    note = FitWarning(
        f"The model rests on mode {modes[0]} alone, and {1 - seen.mean():.0%} of the fibres along "
        "it hold no observation, so it predicts nothing but the centre there.",
        "Use 'overlapped' on every mode.",
        code="unseen-fibres",
    )
    return (note,)


@dataclass(frozen=True)
class AsMatrix(_Convex):
    """Low rank in one mode: minimises ``½‖W_Ω − y‖² + reg ‖W_mode‖_*`` by ADMM.

    Parameters
    ----------
    mode : int, optional
        The mode whose unfolding is completed as a matrix. Left out, it is chosen along with `reg`,
        and is 0 if that is given.
    reg : float, optional
        At 0, the least norm that matches the data. Left out, it is chosen on held-out entries.
    center : bool or "offsets", optional
        Fit what is left after the mean, or after an offset for each slice, is taken off. Left out,
        it is chosen on held-out entries along with `reg`, and is False if that is given.

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> table = np.outer(np.arange(1.0, 9), np.arange(1.0, 7))
    >>> table[2, 3] = np.nan
    >>> round(mtc.complete(table, AsMatrix(mode=0, reg=0)).fill()[2, 3])
    12
    """

    name = "matrix"
    _searched = (*Centred._searched, "mode")
    mode: int | None = None
    reg: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mode is None:
            mode = None if self.reg is None else 0
        elif is_integer(self.mode) and self.mode >= 0:
            mode = int(self.mode)
        else:
            raise ValueError(f"mode must be an integer, counted from 0; got {self.mode!r}.")
        self._store_options(mode=mode, reg=check_reg(self.reg))

    def _mode_weights(self, shape: tuple[int, ...]) -> tuple[float, ...]:
        chosen = self.mode or 0
        if chosen >= len(shape):
            raise ValueError(
                f"mode is {self.mode}, but the tensor has {len(shape)} modes. "
                f"Use 0 to {len(shape) - 1}."
            )
        return tuple(1.0 if mode == chosen else 0.0 for mode in range(len(shape)))


@dataclass(frozen=True)
class Overlapped(_Convex):
    """Low rank in every mode: minimises ``½‖W_Ω − y‖² + reg Σ_k weights[k] ‖W_k‖_*``.

    Parameters
    ----------
    reg : float, optional
        At 0, the least norm that matches the data. Left out, it is chosen on held-out entries.
    weights : sequence of float or "scaled", optional
        One for each mode, 1 by default; 0 leaves a mode free. "scaled" is ``1/√n_k``.
    solver : {"admm", "douglas_rachford"}
        Both reach the same optimum, and stop on the same duality gap.
    center : bool or "offsets", optional
        Fit what is left after the mean, or after an offset for each slice, is taken off. Left out,
        it is chosen on held-out entries along with `reg`, and is False if that is given.

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> cube = np.einsum("i,j,k", *[np.linspace(1, 2, 8)] * 3)
    >>> gappy = np.where(np.random.default_rng(0).random(cube.shape) < 0.7, cube, np.nan)
    >>> fit = mtc.complete(gappy, Overlapped(reg=0))
    >>> fit.rank, bool(np.allclose(fit.fill(), cube))
    ((1, 1, 1), True)
    """

    name = "overlapped"
    reg: float | None = None
    weights: Sequence[float] | str | None = None
    solver: str = "admm"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(self.solver, ("admm", "douglas_rachford"), "solver")
        self._store_options(
            reg=check_reg(self.reg), weights=check_weights(self.weights, zero_allowed=True)
        )

    def _mode_weights(self, shape: tuple[int, ...]) -> tuple[float, ...]:
        return weights_for(self.weights, shape)


@dataclass(frozen=True)
class Latent(_Convex):
    """A sum of tensors of low rank in one mode each, by ADMM on the dual. It finds the modes.

    Minimises ``½‖Σ_k W^(k)_Ω − y‖² + reg Σ_k weights[k] ‖W^(k)_k‖_*``.

    Parameters
    ----------
    reg : float, optional
        At 0, the least norm that matches the data. Left out, it is chosen on held-out entries.
    weights : sequence of float or "scaled", optional
        A positive one for each mode. "scaled" is ``1/√n_k``, the scaled latent norm. Left out, they
        are chosen along with `reg`, and are 1 if that is given.
    center : bool or "offsets", optional
        Fit what is left after the mean, or after an offset for each slice, is taken off. Left out,
        it is chosen on held-out entries along with `reg`, and is False if that is given.

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> rng = np.random.default_rng(0)
    >>> cube = np.multiply.outer(rng.normal(size=(12, 12)), np.linspace(1, 2, 12))
    >>> cube[rng.random(cube.shape) < 0.1] = np.nan
    >>> mtc.complete(cube, Latent(reg=0.01)).rank
    (0, 0, 1)
    """

    name = "latent"
    _searched = (*Centred._searched, "weights")
    _formulation = LatentProblem
    _copies_per_mode = 7
    reg: float | None = None
    weights: Sequence[float] | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store_options(
            reg=check_reg(self.reg), weights=check_weights(self.weights, zero_allowed=False)
        )

    def _mode_weights(self, shape: tuple[int, ...]) -> tuple[float, ...]:
        return weights_for(self.weights, shape)

    def _zero_reg(self, spectral_norms: np.ndarray, weights: np.ndarray) -> float:
        """Return the least reg at which zero is optimal. Every part sees the whole gradient."""
        return float(np.max(spectral_norms / weights))
