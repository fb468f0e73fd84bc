"""The ``"trmm"`` method."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ...data.entries import cached
from ...data.indices import is_integer, without
from ...data.layouts import mode_keys
from ...data.observations import Observations
from ...methods.base import Fit
from ...methods.centring import Centred
from ...methods.options import (
    check_choice,
    check_count,
    check_dtype,
    check_ranks,
    check_reg,
    ranks_for,
)
from ...solvers.driver import Control
from ...solvers.named import RIEMANNIAN
from .layout import SHARP
from .pair import Pair, PairProblem
from .problem import TRMMProblem
from .solver import ROUGH_TOLERANCE, TOLERANCE, solved, working_problem
from .start import WarmStart, starting_point

# Only small problems can afford the digits that make the certificate sharp.
_MANY_ENTRIES, _LOOSE_TOLERANCE = 10_000, 1e-4


@dataclass(frozen=True)
class TRMM(Centred[Observations]):
    """The squared latent trace norm, minimised on spectrahedra, with a duality gap.

    ``minimise ½‖Σ_k W^(k)_Ω − y‖² + Σ_k reg · ‖W^(k)_k‖_*² / (2 n_k)``

    Parameters
    ----------
    rank : int or tuple of int, optional
        The greatest rank of each ``W^(k)`` in its mode. Left out, it grows along the
        certificate until the gap closes or the held-out error stops falling.
    reg : float, optional
        Positive, and free of the data's units. Left out, a path chooses it.
    folds : int
        With 2 or more, choices are made by cross-validation instead of one split.
    dtype : {"float64", "float32"}
        The precision of the model's large factors. Sums are always in float64.
    optimizer : {"lbfgs", "trust_regions", "conjugate_gradients"}
        By default L-BFGS, with trust regions as its finish. The paper has trust regions alone.
    center : bool or "offsets", optional
        Fit what is left after the mean, or after an offset for each slice, is taken off. Left out,
        it is chosen on held-out entries along with `reg`, and is False if that is given.
    pair : tuple of two int, or False, optional
        Fit a matrix M in these two modes, constant along the others, under the penalty
        ``reg · ‖M‖_*² / (2 (n_i + n_j))``. Left out along with `reg`, held-out entries may choose a
        pair where fibres are nearly empty, as in ratings by user, item and week.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_tc as mtc
    >>> data = np.einsum("i,j,k->ijk", *np.random.default_rng(0).random((3, 6)))
    >>> data[1, 2, 3] = np.nan
    >>> mtc.complete(data, TRMM(rank=3, reg=0.1)).gap < 1e-5
    True
    """

    rank: int | tuple[int, ...] | None = None
    reg: float | None = None
    folds: int = 1
    dtype: str = "float64"
    optimizer: str = "lbfgs"
    pair: Pair | Literal[False] | None = field(default=None, kw_only=True)

    name = "trmm"
    searched = (*Centred.searched, "pair")
    slice_floats = 108

    def __post_init__(self) -> None:
        super().__post_init__()
        self.store_options(rank=check_ranks(self.rank), reg=check_reg(self.reg))
        self.store_options(pair=_check_pair(self.pair))
        self.store_options(
            folds=check_count(self.folds, "folds") or 1, dtype=check_dtype(self.dtype)
        )
        check_choice(self.optimizer, RIEMANNIAN, "optimizer")
        if self.reg == 0:
            raise ValueError(
                "TR-MM divides by reg, so it must be positive. Use a small one such as 1e-6, or "
                'method "latent" with reg=0 to fit the entries exactly.'
            )

    def for_data(self, obs: Observations) -> TRMM:
        modes = range(len(obs.shape))
        if self.pair and self.pair[1] not in modes:
            raise ValueError(f"pair is {self.pair}, but the modes are 0 to {modes[-1]}.")
        if self.rank is None:
            return self
        rank = ranks_for(self.rank, obs.shape)
        if self.pair:
            rank = tuple(min(rank[k] for k in self.pair) if m in self.pair else 1 for m in modes)
        return self.with_options(rank=rank)

    def build_problem(self, obs: Observations) -> TRMMProblem:
        assert isinstance(self.rank, tuple) and self.reg is not None
        problem = (
            PairProblem(obs, [self.rank[self.pair[0]]], self.reg, self.pair)
            if self.pair
            else TRMMProblem(obs, self.rank, self.reg)
        )
        problem.default_solver = self.optimizer
        return problem

    def reg_path(self, obs: Observations) -> list[float]:
        # A factor can gather on a few busy rows, so a fit is slight only once μ_k is near 1.
        # A typical fibre's data and its penalty weigh the same where reg is the fibre's weight.
        weight = 1.0 if obs.weights is None else float(obs.weights.mean())
        if self.pair:  # where the data of a mean fibre of the matrix weigh as much as its penalty
            rows, columns = (obs.shape[mode] for mode in self.pair)
            top = weight * len(obs) * (rows + columns) / (rows * columns)
            return [top / 3.0**step for step in range(24)]
        fibre = fibre_length(obs)
        above = math.floor(math.log(max(obs.shape) / fibre, 3) + 1e-9)
        return [weight * fibre / 3.0**step for step in range(-above, 22)]

    def fit_entries(self, obs: Observations, control: Control, start: Fit | None) -> Fit:
        problem = working_problem(self.build_problem(obs), self.optimizer, control.deadline)
        tol = TOLERANCE if len(obs) < _MANY_ENTRIES else _LOOSE_TOLERANCE
        tol = ROUGH_TOLERANCE if control.rough else tol
        solution = solved(problem, starting_point(problem, start, control.seed), control, tol)
        # The certificate needs no more digits than the point has.
        accuracy = min(max(0.1 * problem.error(solution.point), SHARP), 1e-3)
        proof = problem.certificate(solution.point, 1e-2 if control.rough else accuracy)
        tensor = problem.tensor(solution.point, self.dtype)
        state = WarmStart(problem.obs, problem.guess, proof.mode_gaps)
        problem.forget()
        status, history = solution.status, solution.history
        rank = self.rank if self.pair else None
        return Fit(self, tensor, proof.objective, status, history, proof.gap, rank, state)


def fibre_length(obs: Observations) -> float:
    """The mean number of entries in a non-empty fibre, in the mode where that is most."""

    def count(mode: int) -> int:
        keys = np.sort(mode_keys(obs.indices, obs.shape, without(range(len(obs.shape)), mode)))
        return 1 + int(np.count_nonzero(keys[1:] != keys[:-1]))

    return cached(obs, "fibre length", lambda: len(obs) / min(map(count, range(len(obs.shape)))))


def _check_pair(pair: object) -> Pair | Literal[False] | None:
    if pair is None or pair is False:
        return pair
    modes = list(pair) if isinstance(pair, tuple | list | np.ndarray) else []
    if not (len(modes) == 2 and all(map(is_integer, modes)) and 0 <= min(modes) < max(modes)):
        raise ValueError(
            f"pair must be two different modes such as (0, 1), False, or left out; got {pair!r}."
        )
    return int(min(modes)), int(max(modes))
