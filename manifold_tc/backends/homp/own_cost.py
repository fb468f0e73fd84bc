"""Matching pursuit on a user's own smooth cost of the dense tensor.

    minimise  cost(W)   over   W = Σ_r α_r S_r,   with at most `rank` rank-one terms

The pursuit needs only the gradient, to choose an atom, and the Hessian along a few lines, to weight
it. Both come from automatic differentiation. The cost may read any entry, so the pattern is the
whole tensor.

Yang, Mehrkanoon and Suykens, *Higher order matching pursuit for low rank tensor learning*.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive

from ...data.memory import require_dense
from ...problems.autodiff import Derivatives
from ...problems.base import Problem
from ...problems.sums import Term
from ...tensors.cp import CPTensor
from .atoms import Atoms
from .layout import PairTree
from .problem import PursuitProblem

#: The peak memory in dense tensors, besides one of indices for each mode.
_COPIES = 24
#: Products with the Hessian, to estimate its norm by the power method.
_POWER_STEPS = 10


class OwnCostProblem(PursuitProblem):
    """A `term` of the dense tensor, over tensors of low CP rank.

    A gradient or direction has a value for every entry, in C order. The *curvatures* that the
    pursuit passes around are the cost's `Derivatives` at a point, or None for the identity.

    Parameters
    ----------
    term : Term
    shape : tuple of int
    rank : int
        The most atoms.
    """

    def __init__(self, term: Term, shape: tuple[int, ...], rank: int) -> None:
        remedy = "Write the cost on the factors, with a FixedRankTucker manifold or cp_entries."
        require_dense(shape, _COPIES + 2 * len(shape), "A pursuit of your own cost", remedy)
        self.term = term
        self.tree = PairTree(np.argwhere(np.ones(shape, bool)), shape)
        self.rank = rank
        self.shape = shape
        term.value(np.zeros(shape))  # a faulty term fails here, with a clear error

    def __add__(self, other: object) -> Problem:
        if not isinstance(other, Term):
            return super().__add__(other)
        return _with_options_of(self, self.term + other)

    def _derivatives(self, entries: np.ndarray) -> Derivatives:
        """Differentiate the cost at the tensor that has these entries, in the tree's order."""
        return Derivatives(self.term.function, [self._unsorted(entries).reshape(self.shape)])

    def hessian(self, point: Atoms | CPTensor, direction: np.ndarray) -> np.ndarray:
        derivatives = self._derivatives(self.entries(point))
        return derivatives.hessian([direction.reshape(self.shape)])[0].ravel()

    @property
    def quadratic(self) -> bool:
        return False

    @property
    def has_curvature_bound(self) -> bool:
        return False

    def evaluate(
        self, entries: np.ndarray, lengths: Sequence[float] = (), lines: Sequence[np.ndarray] = ()
    ) -> tuple[np.ndarray, float, np.ndarray]:
        for length, line in zip(lengths, lines, strict=True):
            entries = entries + length * line
        derivatives = self._derivatives(entries)
        return entries, float(derivatives.value), derivatives.gradient[0].ravel()[self.tree.order]

    def curvatures(self, entries: np.ndarray | None) -> Any:
        return None if entries is None else self._derivatives(entries)

    def diagonal(self, curvatures: object) -> np.ndarray:
        """Return ones: the true diagonal would take a product for each entry."""
        return np.ones(math.prod(self.shape))

    def hessian_times(self, curvatures: Any, direction: np.ndarray) -> np.ndarray:
        if curvatures is None:
            return direction
        (image,) = curvatures.hessian([self._unsorted(direction).reshape(self.shape)])
        return image.ravel()[self.tree.order]

    def gram(self, entries: np.ndarray, lines: Sequence[np.ndarray]) -> np.ndarray:
        """Return the Hessian along the lines, made positive so that Newton's step leads downhill.

        Negative curvature is mirrored. Where there is none at all, the lines' lengths stand in.
        """
        values, vectors = np.linalg.eigh(super().gram(entries, lines))
        if not values.any():
            return np.inner(lines, lines)
        return (vectors * np.abs(values)) @ vectors.T

    def lipschitz(self, entries: np.ndarray) -> float:
        """Estimate the Hessian's norm at `entries`, by the power method from the gradient."""
        curvatures = self.curvatures(entries)
        _, _, vector = self.evaluate(entries)
        for _ in range(_POWER_STEPS):
            vector = self.hessian_times(curvatures, vector / (np.linalg.norm(vector) or 1.0))
        return float(np.linalg.norm(vector)) or 1.0

    def surrogate(self, entries: np.ndarray, widen: bool) -> PursuitProblem:
        return self


class CompletionProblem(PursuitProblem):
    """The pursuit on observed entries, to which a `term` of the dense tensor can be added."""

    def __add__(self, other: object) -> Problem:
        if not isinstance(other, Term):
            return super().__add__(other)
        if not self.data.loss._is_smooth:
            raise ValueError(
                f"A term needs a smooth loss, and {self.data.loss.name!r} has a kink. Use 'huber'."
            )
        return _with_options_of(self, self._loss_as_term() + other)

    def _loss_as_term(self) -> Term:
        """Return the loss as a term, with its first and second derivatives told to autograd."""
        data = self.data
        cost = primitive(lambda entries: data.cost(entries))
        slopes = primitive(lambda entries: data.derivative(entries))
        defvjp(cost, lambda _, entries: lambda weight: weight * slopes(entries))
        defvjp(slopes, lambda _, entries: lambda change: change * data.curvature(entries))
        cells = np.ravel_multi_index(tuple(self.tree.indices[self.tree.order].T), self.shape)
        return Term(lambda tensor: cost(anp.ravel(tensor)[cells]))


def _with_options_of(model: PursuitProblem, term: Term) -> OwnCostProblem:
    """Return the problem of minimising `term`, with the shape, rank and update of `model`."""
    problem = OwnCostProblem(term, model.shape, model.rank)
    problem.update, problem.refine = model.update, model.refine
    return problem
