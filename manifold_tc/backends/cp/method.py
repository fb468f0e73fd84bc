"""The ``"cp"`` method: regularised CP, which suits very sparse data.

A CP (canonical polyadic) model of rank R has one factor ``A_k`` of shape (n_k, R) for each mode::

    W[i_1, …, i_K] = Σ_r A_1[i_1, r] ⋯ A_K[i_K, r]

Column r of all the factors is a *component*. See Kolda and Bader, *Tensor decompositions and
applications*. This file has the options. `solver` runs a fit: `start` finds its first factors, and
`sweeps` improves them by the updates in `blocks`, or a Riemannian optimizer does on `problem`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.entries import Entries, moments
from ...data.memory import require_memory
from ...data.messages import FitWarning
from ...data.modes import Mode
from ...methods.base import Fit
from ...methods.centring import Centred
from ...methods.complex_fit.forms import ComplexCP
from ...methods.complex_fit.solver import fit_complex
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
from .constraints import Constraints
from .options import (
    check_fixed,
    check_nonnegative,
    numbered_fixed,
    numbered_nonnegative,
    rank_with_fixed,
)
from .penalty import CPPenalty
from .problem import ConstrainedCPProblem, CPProblem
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
    nonnegative : bool, or modes by number or name
        The factors that may have no negative element. True means all that are not fixed.
    fixed : dict, optional
        For any mode, a known factor of shape (size, rank), which comes back as given and has no
        ridge. It sets the rank. The rows of a pandas or xarray object are matched by label. Like
        `nonnegative`, it needs the optimizer "als", and rules out centring.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_tc as mtc
    >>> cube = np.einsum("i,j,k->ijk", *[np.arange(1.0, 6)] * 3)
    >>> cube[1, 2, 3] = np.nan
    >>> round(mtc.complete(cube, CP(rank=1, reg=0)).fill()[1, 2, 3])
    24

    With two factors known, the third holds the amount of each component:

    >>> known = np.arange(1.0, 6)[:, None]
    >>> method = CP(reg=0, nonnegative=True, fixed={1: known, 2: known})
    >>> mtc.complete(cube, method).tensor.factors[0].round(6).ravel().tolist()
    [1.0, 2.0, 3.0, 4.0, 5.0]
    """

    rank: int | None = None
    reg: float | None = None
    loss: str | Loss = "squared"
    optimizer: str = "als"
    graphs: Mapping[Any, Any] | None = None
    graph_reg: float | Mapping[Any, float] | None = None
    dtype: str = "float64"
    nonnegative: bool | Mode | Sequence[Mode] = False
    fixed: Mapping[Any, Any] | None = None

    name = "cp"
    _searched = (*Centred._searched, "graph_reg")
    _distributes = True
    _complex_options = ("rank", "reg", "optimizer")

    def __post_init__(self) -> None:
        super().__post_init__()
        as_loss(self.loss)
        check_choice(self.optimizer, SOLVERS, "optimizer")
        fixed = check_fixed(self.fixed)
        self._store_options(
            rank=rank_with_fixed(check_count(self.rank), fixed),
            reg=check_reg(self.reg),
            dtype=check_dtype(self.dtype),
            nonnegative=check_nonnegative(self.nonnegative),
            fixed=fixed,
            **checked_graph_options(self.graphs, self.graph_reg),
        )
        if self.nonnegative or self.fixed:
            self._check_constraints_can_hold()
            self._store_options(center=False)

    def _check_constraints_can_hold(self) -> None:
        """Refuse the options that would break `nonnegative` or `fixed`."""
        option = "nonnegative" if self.nonnegative else "fixed"
        if self.optimizer != "als":
            raise ValueError(
                f"The optimizer {self.optimizer!r} cannot keep the factors {option}. "
                'Use optimizer="als", which is the default.'
            )
        if self.center:
            raise ValueError(
                f"Centring adds components of its own, so the factors would not stay {option}. "
                "Give center=False, and subtract any known baseline from the data."
            )

    def _for_data(self, obs: Entries) -> CP:
        """Refuse a rank that memory cannot hold, and give modes by their numbers."""
        super()._for_data(obs)
        width = (self.rank or 1) + _EXTRA_COLUMNS
        # A rough count of float64 numbers: copies of the factors, and square work matrices.
        numbers = 6 * sum(obs.shape) * width + 600 * width**2
        require_memory(
            8.0 * numbers,
            f"CP of rank {self.rank or 1} on shape {obs.shape}",
            "Lower the rank, or renumber each mode's indices so that none is unused.",
        )
        weight = self.graph_reg
        if weight is None and self.reg is not None:  # no search will choose it
            weight = 1.0
        options = numbered_graph_options(self.graphs, weight, obs)
        if self.nonnegative or self.fixed:
            fixed = numbered_fixed(check_fixed(self.fixed), obs._axes)
            options["fixed"] = fixed
            options["nonnegative"] = numbered_nonnegative(self.nonnegative, fixed, obs._axes)
        return self._with_options(**options) if options else self

    def _constraints(self, order: int) -> Constraints:
        """The constraints on a model with `order` modes, from options that `_for_data` has read."""
        fixed = self.fixed or {}
        listed: Any = range(order) if self.nonnegative is True else self.nonnegative or ()
        return Constraints(frozenset(listed).difference(fixed), fixed)

    def _element_variance(self, component_variance: float, order: int) -> float:
        """The variance of a free factor's elements at which a component has this variance.

        Fixed factors supply a part of it. Their weakest component counts, so that a ridge which
        suits the result crushes none.
        """
        fixed = self.fixed or {}
        if fixed:
            squares = np.prod([np.mean(factor**2, axis=0) for factor in fixed.values()], axis=0)
            component_variance /= float(min(squares[squares > 0], default=1.0))
        return component_variance ** (1 / (order - len(fixed)))

    def _parameter_count(self, shape: tuple[int, ...]) -> int:
        """The factors' elements, less the changes of them that leave the tensor as it is."""
        rank = self.rank or 0
        if self.fixed:
            free = [size for mode, size in enumerate(shape) if mode not in self.fixed]
            return rank * (sum(free) - len(free) + 1)
        if len(shape) == 2:  # a matrix's factors can be mixed, and not only rescaled
            rank = min(rank, *shape)
            return rank * (sum(shape) - rank)
        return rank * (sum(shape) - len(shape) + 1)

    def build_problem(self, obs: Entries) -> CPProblem | ConstrainedCPProblem | ComplexCP:
        """The objective on these entries, as a function of the list of factors."""
        if obs._is_complex:
            return self._complex_problem(obs)
        problem = self._smooth_problem(obs)
        return ConstrainedCPProblem(problem) if problem.blocks.constraints else problem

    def _complex_problem(self, obs: Any) -> ComplexCP:
        assert self.rank is not None and self.reg is not None
        return ComplexCP(obs, self.rank, self.reg, self.optimizer)

    def _smooth_problem(self, obs: Entries) -> CPProblem:
        """The objective, with any constraints in its blocks, where only the sweeps heed them."""
        assert self.rank is not None and self.reg is not None
        laplacians = weighted_laplacians(self.graphs, self.graph_reg, obs.shape)
        constraints = self._constraints(len(obs.shape))
        penalty = CPPenalty(self.reg, laplacians, exempt=frozenset(constraints.fixed))
        blocks = CPBlocks(obs, self.loss_function, penalty, constraints)
        return CPProblem(blocks, self.rank, self.optimizer, self.dtype)

    def fit_entries(self, obs: Entries, control: Control, start: Fit | None) -> Fit:
        """Fit the factors, from `start`'s model in CP form if there is one."""
        if obs._is_complex:
            return fit_complex(self, self._complex_problem(obs), control, start)
        problem = self._smooth_problem(obs)
        penalty = problem.blocks.penalty
        known = to_cp(start.tensor, problem.rank) if start else None
        earlier = start.method if start else None
        found = solve_cp(problem, known, control, self.optimizer, self._keeps_zeros_of(earlier))
        free_graphs = {k: each for k, each in penalty.laplacians.items() if k not in penalty.exempt}
        notes = (
            *stranded_notes(obs, free_graphs),
            *self._precision_notes(obs),
            *self._sign_notes(obs),
        )
        tensor = problem.tensor(found.point)
        return Fit(self, tensor, found.cost, found.status, found.history, notes=notes)

    def _keeps_zeros_of(self, earlier: object) -> bool:
        """Whether a component that the method `earlier` has shrunk to zero would be zero here too.

        It would under the same constraints, and a ridge that is at least as strong.
        """
        if not isinstance(earlier, CP):
            return False
        same_constraints = (earlier.nonnegative, earlier.fixed) == (self.nonnegative, self.fixed)
        return same_constraints and (earlier.reg or 0.0) <= (self.reg or 0.0)

    def _sign_notes(self, obs: Entries) -> Iterator[FitWarning]:
        """Warn if no factor can be negative, and the values' mean is then out of reach."""
        constraints = self._constraints(len(obs.shape))
        signed = set(range(len(obs.shape))) - constraints.nonnegative
        signed -= {mode for mode, factor in constraints.fixed.items() if factor.min() >= 0}
        if signed:
            return
        least = float(self.loss_function.mean(np.zeros(1))[0])
        if moments(obs).mean < least:
            yield FitWarning(
                f"With non-negative factors no prediction is below {least:g} under this loss, but "
                f"the values' mean is {moments(obs).mean:.3g}.",
                "Leave a mode out of nonnegative, or fit values that are mostly above that level.",
                code="below-nonnegative-model",
            )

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
