"""The ``"trmm"`` method: the squared latent trace norm, minimised through its dual.

The model is a sum of one *part* ``W^(k)`` for each mode, whose unfolding along that mode has a low
rank. See Nimishakavi, Jawanpuria and Mishra, *A dual framework for low-rank tensor completion*. The
paper's λ is the inverse of `reg`, and ``μ_k = n_k / (reg γ_k)`` for a mode of size ``n_k`` and
weight ``γ_k``.

This file has the options and the path of weights. `problem` has the dual, and `solver` minimises
it. A *fibre* is the entries that share every index but one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ...data.entries import cached
from ...data.indices import is_integer, without
from ...data.layouts import mode_keys
from ...data.observations import Observations
from ...methods.base import Fit
from ...methods.centring import Centred
from ...methods.graph_options import check_weight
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
from ...terms.mode_weights import check_weights, weights_for
from .layout import SHARP
from .pair import Pair, PairProblem
from .problem import TRMMProblem
from .solver import ROUGH_TOLERANCE, TOLERANCE, solve_trmm, working_problem

# Only small problems can afford the digits that make the certificate sharp.
_MANY_ENTRIES = 10_000
_LOOSE_TOLERANCE = 1e-4
# A rough fit of a pair with so many entries stops with about a thousandth of its cost to gain.
_LARGE_PAIR = 300_000
_ROUGH_PAIR_TOLERANCE = 3e-2
# The relative accuracy of a certificate's eigenvalues: at the coarsest, and after a rough fit.
_COARSEST_CERTIFICATE = 1e-3
_ROUGH_CERTIFICATE = 1e-2
_PATH_RATIO = 3.0  # between one weight and the next
_PATH_STEPS = 22  # weights from the one that balances a fibre's data downwards
_PAIR_PATH_STEPS = 24


@dataclass(frozen=True)
class TRMM(Centred[Observations]):
    """The squared latent trace norm, minimised on spectrahedra, with a duality gap.

    ``minimise ½‖Σ_k W^(k)_Ω − y‖² + Σ_k reg · weights[k] ‖W^(k)_k‖_*² / (2 n_k)``

    Parameters
    ----------
    rank : int or tuple of int, optional
        The greatest rank of each ``W^(k)`` in its mode. Left out, it grows along the
        certificate until the gap closes or the held-out error stops falling.
    reg : float or tuple of float, optional
        Positive, and free of the data's units: one for all the modes, or one for each. Left out, a
        path chooses one for all.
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
        pair where fibres are nearly empty, as in ratings by user, item and week. A matrix with
        `rank` left out too is fitted as the pair (0, 1), which has the same optimum.
    weights : sequence of float, optional
        A positive factor on each mode's penalty, 1 by default. A large one switches its part off.
        With a `pair`, each size in the penalty is divided by its mode's weight.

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
    reg: float | tuple[float, ...] | None = None
    folds: int = 1
    dtype: str = "float64"
    optimizer: str = "lbfgs"
    pair: Pair | Literal[False] | None = field(default=None, kw_only=True)
    weights: Sequence[float] | None = None

    name = "trmm"
    _searched = (*Centred._searched, "pair")
    _slice_floats = 108

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store_options(
            rank=check_ranks(self.rank),
            reg=_check_regs(self.reg),
            weights=_check_weights(self.weights),
            pair=_check_pair(self.pair),
            folds=check_count(self.folds, "folds") or 1,
            dtype=check_dtype(self.dtype),
        )
        check_choice(self.optimizer, RIEMANNIAN, "optimizer")
        if self.reg is not None and np.min(self.reg) == 0:
            raise ValueError(
                "TR-MM divides by reg, so it must be positive. Use a small one such as 1e-6, or "
                'method "latent" with reg=0 to fit the entries exactly.'
            )

    def _for_data(self, obs: Observations) -> TRMM:
        """Check `pair` and the weights, and give the rank for each mode: outside a pair, 1."""
        self._penalty(obs.shape)
        modes = range(len(obs.shape))
        if self.pair and self.pair[1] not in modes:
            raise ValueError(f"pair is {self.pair}, but the modes are 0 to {modes[-1]}.")
        if self.rank is None:
            return self
        rank = ranks_for(self.rank, obs.shape)
        if self.pair:
            matrix_rank = min(rank[mode] for mode in self.pair)
            rank = tuple(matrix_rank if mode in self.pair else 1 for mode in modes)
        return self._with_options(rank=rank)

    def _penalty(self, shape: tuple[int, ...]) -> tuple[float, tuple[float, ...]]:
        """The penalty's common factor (1 while `reg` is left out), and each mode's own."""
        weights = weights_for(self.weights, shape)
        if not isinstance(self.reg, tuple):
            return self.reg or 1.0, weights
        if len(self.reg) != len(shape):
            raise ValueError(
                f"reg has length {len(self.reg)}, but the tensor has {len(shape)} modes. "
                "Give one for each mode, or one number for all."
            )
        return 1.0, tuple(reg * weight for reg, weight in zip(self.reg, weights, strict=True))

    def build_problem(self, obs: Observations) -> TRMMProblem:
        """The dual on these entries, over one spectrahedron for each part."""
        assert isinstance(self.rank, tuple) and self.reg is not None
        reg, weights = self._penalty(obs.shape)
        problem: TRMMProblem
        if self.pair:
            problem = PairProblem(obs, [self.rank[self.pair[0]]], reg, weights, self.pair)
        else:
            problem = TRMMProblem(obs, self.rank, reg, weights)
        problem.default_solver = self.optimizer
        return problem

    def reg_path(self, obs: Observations) -> list[float]:
        """Falling weights, through the one at which a fibre's data weigh as much as its penalty."""
        weight = 1.0 if obs.weights is None else float(obs.weights.mean())
        mode_weights = weights_for(self.weights, obs.shape)
        if self.pair:
            rows, columns = (obs.shape[mode] for mode in self.pair)
            weighted_sizes = sum(obs.shape[mode] / mode_weights[mode] for mode in self.pair)
            balanced = weight * len(obs) * weighted_sizes / (rows * columns)
            # A matrix's path is not followed by the full model's, so it starts as high as that.
            sparsity = math.prod(obs.shape) / len(obs) if len(obs.shape) == 2 else 1.0
            steps = range(-math.floor(math.log(sparsity, _PATH_RATIO)), _PAIR_PATH_STEPS)
            return [balanced / _PATH_RATIO**step for step in steps]
        length = fibre_length(obs)
        balanced = weight * length / min(mode_weights)  # the part that is penalised least leads
        # A factor can gather on a few busy rows, so a fit is slight only once μ_k is near 1.
        steps_above = math.floor(math.log(max(obs.shape) / length, _PATH_RATIO) + 1e-9)
        return [balanced / _PATH_RATIO**step for step in range(-steps_above, _PATH_STEPS)]

    def _tolerance(self, obs: Observations, rough: bool) -> float:
        """The relative gradient at which a fit of these entries stops by default."""
        if not rough:
            return TOLERANCE if len(obs) < _MANY_ENTRIES else _LOOSE_TOLERANCE
        if self.pair and len(obs) >= _LARGE_PAIR:
            return _ROUGH_PAIR_TOLERANCE
        return ROUGH_TOLERANCE

    def fit_entries(self, obs: Observations, control: Control, start: Fit | None) -> Fit:
        """Minimise the dual, and return the primal tensor with its objective and duality gap."""
        problem = working_problem(self.build_problem(obs), self.optimizer, control.deadline)
        point = _starting_point(problem, start, control.seed)
        solution = solve_trmm(problem, point, control, self._tolerance(obs, control.rough))
        accuracy = _ROUGH_CERTIFICATE
        if not control.rough:  # the certificate needs only a digit more than the point has
            accuracy = min(max(0.1 * problem.error(solution.point), SHARP), _COARSEST_CERTIFICATE)
        certificate = problem.certificate(solution.point, accuracy)
        tensor = problem.tensor(solution.point, self.dtype)
        problem.forget()
        return Fit(
            self,
            tensor,
            certificate.objective,
            solution.status,
            solution.history,
            gap=certificate.gap,
            rank=self.rank if self.pair else None,
            state=WarmStart(problem.obs, problem.guess, certificate.mode_gaps),
        )


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What a fit leaves for the next one of a search.

    Attributes
    ----------
    obs : Observations
        The entries that its problem had.
    inner : array or None
        The last solution of the inner system, with a number for each of those entries.
    mode_gaps : tuple of float
        Each part's share of the duality gap, which shows where more columns would help.
    """

    obs: Observations
    inner: np.ndarray | None
    mode_gaps: tuple[float, ...]


def _starting_point(problem: TRMMProblem, earlier: Fit | None, seed: int) -> list[np.ndarray]:
    """Start from the `earlier` fit's subspaces if there is one, and else from the data's.

    If that fit had the same entries, its inner solution becomes the problem's first guess.
    """
    if earlier is None:
        return problem.initial_point(seed)
    if isinstance(earlier.state, WarmStart) and earlier.state.obs is problem.obs:
        problem.guess = earlier.state.inner
    return problem.point_from(earlier.tensor, seed)


def fibre_length(obs: Observations) -> float:
    """The mean number of entries in a non-empty fibre, in the mode where that is most."""
    modes = range(len(obs.shape))

    def count_fibres(mode: int) -> int:
        keys = np.sort(mode_keys(obs.indices, obs.shape, without(modes, mode)))
        return 1 + int(np.count_nonzero(keys[1:] != keys[:-1]))

    return cached(obs, "fibre length", lambda: len(obs) / min(map(count_fibres, modes)))


def _check_regs(reg: Any) -> float | tuple[float, ...] | None:
    """Return the option `reg` as one number, a tuple of them or None, or refuse it."""
    if isinstance(reg, str) or not np.iterable(reg):
        return check_reg(reg)
    regs = tuple(check_weight(each, "reg") or 0.0 for each in reg)
    return regs or check_reg(reg)  # which refuses an empty sequence


def _check_weights(weights: object) -> tuple[float, ...] | str | None:
    """Return the option `weights` as a tuple or None, or refuse it."""
    if isinstance(weights, str) and weights == "scaled":
        raise ValueError(
            "TR-MM's penalty is scaled by the modes' sizes already. Leave weights out, or give a "
            "number for each mode."
        )
    return check_weights(weights, zero_allowed=False)


def _check_pair(pair: object) -> Pair | Literal[False] | None:
    """Return the option `pair` as two ascending modes, None or False, or refuse it."""
    if pair is None or pair is False:
        return pair
    modes = list(pair) if isinstance(pair, tuple | list | np.ndarray) else []
    if not (len(modes) == 2 and all(map(is_integer, modes)) and 0 <= min(modes) < max(modes)):
        raise ValueError(
            f"pair must be two different modes such as (0, 1), False, or left out; got {pair!r}."
        )
    return int(min(modes)), int(max(modes))
