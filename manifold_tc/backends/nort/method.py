"""The method ``"nort"``: its options, and the fit that they lead to.

The class states the objective. `problem` evaluates it and `solver` minimises it, on one low-rank
*estimate* of the tensor for each penalised mode.

Yao, Wang, Han and Kwok, *Low-rank tensor learning with nonconvex overlapped nuclear norm
regularization*.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.holdout import slice_holdout
from ...data.messages import FitWarning, Note
from ...data.modes import mode_number
from ...data.observations import Observations
from ...methods.base import Fit
from ...methods.centring import Centred
from ...methods.graph_options import (
    check_weight,
    checked_graph_options,
    numbered_graph_options,
    stranded_notes,
    weighted_laplacians,
)
from ...methods.options import check_choice, check_count, check_reg
from ...problems.base import Problem
from ...solvers.driver import Control
from ...terms.losses import Loss, as_loss
from ...terms.penalties import TNN, Penalty, as_penalty
from .bounds import affordable_rank
from .folded import Point, fibre_count
from .problem import NortProblem
from .solver import ends_on_stated, solve_nort
from .start import earlier_estimates


@dataclass(frozen=True)
class NORT(Centred[Observations]):
    """Completion with nonconvex penalties on the singular values of the unfoldings ``W_k``::

        Σ_Ω loss(W, y) + Σ_{k ∈ modes} λ_k Σ_i κ(σ_i(W_k)) + Σ_{k ∈ graphs} μ_k tr(W_kᵀ L_k W_k)

    The penalties find the rank, and shrink large singular values less than the nuclear norm does.
    The solver is the proximal average of Yao, Wang, Han and Kwok, which minimises a nearby
    objective, and this very one for a single mode. It never forms the dense tensor, but its
    factors have a row for every fibre of each mode in `modes`. Where the dense tensor is
    affordable, a splitting solver then finishes on the objective above.

    Parameters
    ----------
    penalty : str or Penalty
        κ: ``"lsp"``, ``"capped_l1"``, ``"tnn"``, ``"scad"``, ``"mcp"`` or ``"nuclear"``.
    reg : float or tuple of float, optional
        λ, for every mode or for each of `modes`. Left out, it is chosen on held-out entries.
    modes : tuple of int or str, optional
        The modes whose unfoldings are penalised. By default, all of them.
    loss : str or Loss
        Any loss, the non-smooth ``"l1"``, ``"capped_l1"`` and ``"log_sum"`` included.
    graphs : dict, optional
        ``{mode: adjacency}``, dense or sparse, with non-negative weights on the edges.
    graph_reg : float or dict, optional
        μ, for every graph or by mode. Left out, it is chosen along with `reg`, or is 1 if `reg`
        is given.
    max_rank : int, optional
        A limit on the rank of each mode, and so on time and memory.
    momentum : bool
        False gives the paper's sNORT, which takes many more iterations.
    objective : {"stated", "relaxed"}, optional
        Whether to finish on the objective above, or to stop at the paper's nearby one. Left out, it
        is "stated" where that is affordable. The result's method says which was minimised.
    center : bool or "offsets", optional
        Fit what is left after the mean, or after an offset for each slice, is taken off. Left out,
        it is chosen on held-out entries along with `reg`, and is False if that is given.

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> cube = np.einsum("i,j,k->ijk", *[np.arange(1.0, 9)] * 3)
    >>> cube[1, 2, 3] = np.nan
    >>> fit = mtc.complete(cube, NORT("capped_l1", reg=1.0))
    >>> fit.rank, round(fit.fill()[1, 2, 3])
    ((1, 1, 1), 24)
    """

    penalty: str | Penalty = "lsp"
    reg: float | tuple[float, ...] | None = None
    modes: Any = None
    loss: str | Loss = "squared"
    graphs: Mapping[Any, Any] | None = None
    graph_reg: float | Mapping[Any, float] | None = None
    max_rank: int | None = None
    momentum: bool = True
    objective: str | None = None

    name = "nort"
    _searched = (*Centred._searched, "graph_reg", "max_rank")

    def __post_init__(self) -> None:
        super().__post_init__()
        # These two refuse an unknown name.
        as_penalty(self.penalty)
        as_loss(self.loss)
        if not isinstance(self.momentum, bool | np.bool_):
            raise ValueError(f"momentum must be True or False; got {self.momentum!r}.")
        if self.objective is not None:
            check_choice(self.objective, ("stated", "relaxed"), "objective")
        self._store_options(
            reg=_checked_regs(self.reg),
            modes=None if self.modes is None else _as_tuple(self.modes),
            max_rank=check_count(self.max_rank, "max_rank"),
            momentum=bool(self.momentum),
            **checked_graph_options(self.graphs, self.graph_reg),
        )

    def problem(self, obs: Observations) -> Problem:
        """The optimization problem that this method solves on `obs`."""
        method = self
        if self.reg is not None and self._lacks_theta:
            method = self._with_options(penalty=TNN().resolved(0.0))
        return Centred.problem(method, obs)

    @property
    def _lacks_theta(self) -> bool:
        """Whether the penalty is TNN, and how many singular values it leaves free is open."""
        return as_penalty(self.penalty) == TNN()

    def _unresolved(self) -> list[str]:
        if self._lacks_theta:
            return [*super()._unresolved(), "the penalty's theta"]
        return super()._unresolved()

    def _for_data(self, obs: Observations) -> NORT:
        """Check the options against `obs`, and return them with the modes as numbers."""
        order, names = len(obs.shape), obs._axes.names or ()
        given = range(order) if self.modes is None else self.modes
        modes = tuple(mode_number(mode, order, names) for mode in given)
        if not modes or len(set(modes)) < len(modes):
            raise ValueError(f"modes must list at least one mode, each once; got {self.modes}.")
        if isinstance(self.reg, tuple) and len(self.reg) != len(modes):
            raise ValueError(
                f"reg has {len(self.reg)} weights for the {len(modes)} modes {modes}. "
                "Give one for each, or one number for all."
            )
        affordable_rank(obs.shape, modes)  # refuses a shape that is too large
        options = {"modes": modes, **numbered_graph_options(self.graphs, self.graph_reg, obs)}
        if self.graphs and self.graph_reg is None and self.reg is not None:
            options["graph_reg"] = 1.0
        if not self.loss_function._is_smooth:
            options["loss"] = self.loss_function._for_values(obs.values)
        else:
            super()._for_data(obs)  # checks the values, but would refuse a non-smooth loss
        return self._with_options(**options)

    def _holdout_splits(
        self, obs: Observations, seed: int
    ) -> list[tuple[Observations, Observations]]:
        """Hold out whole slices where a graph has empty ones to predict, and else entries."""
        split = slice_holdout(obs, self.graphs or (), seed)
        return [split] if split else super()._holdout_splits(obs, seed)

    def _parameter_count(self, shape: tuple[int, ...]) -> int:
        """Return the fewest degrees of freedom of any penalised unfolding, at its highest rank."""
        counts = []
        for mode in self.modes:
            rows, columns = shape[mode], fibre_count(shape, mode)
            rank = min(self.max_rank or math.inf, rows, columns)
            counts.append(rank * (rows + columns - rank))
        return int(min(counts))

    def _regs(self) -> dict[int, float]:
        """Return the penalty's weight for each of `modes`."""
        regs: Any = self.reg if isinstance(self.reg, tuple) else [self.reg] * len(self.modes)
        return dict(zip(self.modes, regs, strict=True))

    def build_problem(self, obs: Observations) -> NortProblem:
        weighted = weighted_laplacians(self.graphs, self.graph_reg, obs.shape)
        penalty = as_penalty(self.penalty)
        return NortProblem(
            obs,
            self.loss_function,
            penalty,
            self._regs(),
            weighted,
            self.max_rank,
            self.momentum,
            self.objective,
        )

    def fit_entries(self, obs: Observations, control: Control, start: Fit | None) -> Fit:
        problem = self.build_problem(obs)
        solution = solve_nort(problem, starting_point(problem, start, control.seed), control)
        ranks = {part.mode: part.rank for part in solution.point}
        notes: list[Note] = [*stranded_notes(obs, problem.laplacians)]
        limited_by_memory = problem.max_rank != self.max_rank
        if limited_by_memory and max(ranks.values()) == problem.max_rank:
            notes.append(
                FitWarning(
                    f"The rank was held to {problem.max_rank}, the most that fits in memory.",
                    "Raise reg, or give max_rank.",
                    code="rank-memory-limit",
                )
            )
        method = self._with_options(penalty=problem.penalty)
        if not control.rough:  # a search's candidate keeps the option for the final fit
            objective = "stated" if ends_on_stated(problem) else "relaxed"
            method = method._with_options(objective=objective)
        return Fit(
            method,
            problem.tensor(solution.point),
            solution.cost,
            solution.status,
            solution.history,
            rank=tuple(ranks.get(mode, 0) for mode in self.modes),
            notes=tuple(notes),
        )


def _checked_regs(reg: Any) -> Any:
    """Return the option `reg` as one weight or a tuple of them, or refuse it."""
    if np.ndim(reg):
        return tuple(check_weight(each, "reg") for each in reg)
    return check_reg(reg)


def _as_tuple(modes: Any) -> tuple[Any, ...]:
    """Return the option `modes` as a tuple, also if it is a single number or name."""
    if np.iterable(modes) and not isinstance(modes, str):
        return tuple(modes)
    return (modes,)


def starting_point(problem: NortProblem, start: Fit | None, seed: int) -> Point:
    """Return the point nearest to the earlier fit `start`, or without one the best constant."""
    if start is None:
        return problem.initial_point(seed)
    estimates = None
    if isinstance(start.method, NORT):
        estimates = earlier_estimates(start.tensor, start.method._regs(), problem.modes)
    return estimates or problem.point_near(start.tensor, seed)
