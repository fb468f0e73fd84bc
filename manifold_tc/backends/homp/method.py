"""The method ``"homp"``, higher order matching pursuit: its options, and the fit they lead to.

The class states the objective. `problem` evaluates it, `rank_one` chooses each atom, and `solver`
weights them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...data.indices import check_shape
from ...data.observations import Observations
from ...methods.base import Fit
from ...methods.centring import Centred
from ...methods.options import check_choice, check_count
from ...problems.base import Problem
from ...problems.sums import Term
from ...solvers.driver import Control
from ...tensors.cp import CPTensor
from ...terms.losses import Loss, as_loss
from .atoms import Atoms
from .own_cost import CompletionProblem, OwnCostProblem
from .problem import PursuitProblem
from .solver import UPDATES, solve_pursuit


@dataclass(frozen=True)
class HoMP(Centred[Observations]):
    """Greedy completion by rank-one tensors, called atoms.

    ``minimise Σ_Ω loss(W, y)`` over ``W = Σ_r α_r S_r``. Each iteration adds the atom ``S`` best
    aligned with the gradient, then sets weights ``α``. From Yang, Mehrkanoon and Suykens,
    "Higher order matching pursuit for low rank tensor learning".

    Parameters
    ----------
    rank : int, optional
        The number of atoms; chosen on held-out entries if left out. Atoms are never revised,
        so a good fit takes several times the tensor's CP rank.
    update : {"relaxed", "plain", "orthogonal", "lipschitz"}
        "plain" fits the new weight. "relaxed" also rescales the earlier sum, and "orthogonal"
        refits every weight. "lipschitz" takes the step ``−⟨gradient, S⟩ / L``.
    loss : str or Loss
    refine : bool
        Whether to correct each atom for the pattern of the gaps. False gives the paper's
        selection, which needs many more atoms where entries are few or unevenly spread.
    center : bool or "offsets", optional
        Fit what is left after the mean, or after an offset for each slice, is taken off. Left out,
        it is chosen on held-out entries along with `rank`, and is False if that is given.
    folds : int
        With 2 or more, `rank` is chosen by cross-validation instead of one split. The paper has 10.

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> table = np.outer(np.arange(1.0, 9), np.arange(1.0, 7))
    >>> table[2, 3] = np.nan
    >>> round(mtc.complete(table, HoMP(rank=1)).fill()[2, 3])
    12
    """

    rank: int | None = None
    update: str = "relaxed"
    loss: str | Loss = "squared"
    refine: bool = True
    folds: int = 1

    name = "homp"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(self.update, UPDATES, "update")
        as_loss(self.loss)  # refuses an unknown name
        if not isinstance(self.refine, bool | np.bool_):
            raise ValueError(f"refine must be True or False; got {self.refine!r}.")
        self._store_options(
            rank=check_count(self.rank),
            refine=bool(self.refine),
            folds=check_count(self.folds, "folds") or 1,
        )

    def _for_data(self, obs: Observations) -> HoMP:
        """Check the values. A non-smooth loss is accepted, since the solver smooths it."""
        if not self.loss_function._is_smooth:
            return self._with_options(loss=self.loss_function._for_values(obs.values))
        return super()._for_data(obs)

    def problem(self, obs: Observations | Term, shape: Sequence[int] | None = None) -> Problem:
        """The problem that this method solves on `obs`, or on a cost of your own.

        Parameters
        ----------
        obs : Observations, or what `term` returns
            The entries to fit, or a smooth cost of the dense tensor.
        shape : tuple of int, optional
            The tensor's, for a cost.
        """
        if not isinstance(obs, Term):
            if shape is not None:
                raise TypeError("shape goes with a cost of your own, given as mtc.term(cost).")
            return super().problem(obs)
        if shape is None or self.rank is None:
            raise ValueError(
                "A cost of your own needs a rank and a shape: HoMP(rank).problem(term, shape)."
            )
        if self.center or not self.loss_function._is_plain_squared:
            raise ValueError("A cost of your own replaces loss and center. Leave them out.")
        problem = OwnCostProblem(obs, check_shape(shape), self.rank)
        problem.update = self.update
        problem.refine = self.refine
        return problem

    def build_problem(self, obs: Observations) -> PursuitProblem:
        assert self.rank is not None
        problem = CompletionProblem.sampled(obs, self.loss_function, self.rank)
        problem.update = self.update
        problem.refine = self.refine
        return problem

    def fit_entries(self, obs: Observations, control: Control, start: Fit | None) -> Fit:
        problem = self.build_problem(obs)
        given = _starting_atoms(problem, start) if start else None
        found = solve_pursuit(problem, given, control)
        return Fit(self, problem.tensor(found.point), found.cost, found.status, found.history)


def _starting_atoms(problem: PursuitProblem, start: Fit) -> Atoms:
    """Return at most `problem.rank` atoms from an earlier fit, by any method."""
    if isinstance(start.method, HoMP) and isinstance(start.tensor, CPTensor):
        atoms = Atoms.of(start.tensor)  # in the order found, so the first are a pursuit too
        return Atoms(atoms.vectors[: problem.rank], atoms.weights[: problem.rank])
    return problem.point_from(start.tensor)
