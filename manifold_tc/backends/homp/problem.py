"""The pursuit's objective: a loss on the observed entries Ω, over sums of rank-one tensors.

    minimise  Σ_Ω loss(W, y)   over   W = Σ_r α_r S_r,   with at most `rank` terms

Each ``S_r`` is an *atom*: a rank-one tensor of unit norm. The cost reads ``W`` only on a sparse
pattern, so the solver keeps ``W`` as the vector of its values there, called its *entries*. These
come in the order of the pattern's `PairTree`. The members that every `Problem` has, such as
`gradient` and `step`, use the order of the observations instead.

Yang, Mehrkanoon and Suykens, *Higher order matching pursuit for low rank tensor learning*.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...data.entries import cached
from ...data.observations import Observations
from ...problems.base import Problem
from ...tensors.components import to_cp
from ...tensors.convert import Model, as_factored, to_tucker
from ...tensors.cp import CPTensor
from ...tensors.factored import FactoredTensor
from ...terms.data import DataTerm, Sampling
from ...terms.losses import Loss
from ...terms.nonsmooth import typical_size
from .atoms import Atoms
from .layout import PairTree
from .rank_one import best_aligned

#: The entries that are evaluated at a time, so that their temporaries stay in cache.
_BLOCK = 2**15
#: The most residuals from which their typical size is estimated.
_RESIDUAL_SAMPLE = 20_000
#: A surrogate loss smooths a kink over this many typical residuals.
_SMOOTHING = 2


class _TreeSampling(Sampling):
    """Sampling whose values come in the order of a `PairTree`."""

    def __init__(self, tree: PairTree) -> None:
        super().__init__(tree.indices, tree.shape)
        self._order = tree.order

    def measure(self, tensor: FactoredTensor | np.ndarray) -> np.ndarray:
        return super().measure(tensor)[self._order]

    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        unsorted = np.empty_like(vector)
        unsorted[self._order] = vector
        return super().adjoint(unsorted)


class PursuitProblem(Problem["Atoms | CPTensor", np.ndarray]):
    """``Σ_Ω loss(W, y)`` over tensors W of low CP rank. A point is `Atoms` or a `CPTensor`.

    A measurement other than sampling overrides `evaluate`, `diagonal`, `hessian_times`,
    `_measured` and `_hessian_norm`.

    Parameters
    ----------
    data : DataTerm
        The loss, with its targets and weights. For sampling they are in the order of `tree`.
    tree : PairTree
        The pattern on which the cost reads W.
    rank : int
        The most atoms.
    """

    shape: tuple[int, ...]
    default_solver = "pursuit"
    _uses_kernels = True
    #: The options of `HoMP` with these names, for the problem's own solver.
    update = "relaxed"
    refine = True

    def __init__(self, data: DataTerm, tree: PairTree, rank: int) -> None:
        self.data = data
        self.tree = tree
        self.rank = rank
        self.shape = tree.shape

    @classmethod
    def sampled(cls, obs: Observations, loss: Loss, rank: int) -> PursuitProblem:
        """Return the problem of completing `obs`. The layout is cached on `obs`."""

        def arrange() -> tuple[PairTree, np.ndarray, np.ndarray | None]:
            tree = PairTree(obs.indices, obs.shape)
            weights = None if obs.weights is None else obs.weights[tree.order]
            return tree, obs.values[tree.order], weights

        tree, values, weights = cached(obs, "pursuit", arrange)
        return cls(DataTerm(loss, _TreeSampling(tree), values, weights), tree, rank)

    def initial_point(self, seed: int = 0) -> Atoms:
        """Return the zero tensor."""
        return Atoms()

    def cost(self, point: Atoms | CPTensor) -> float:
        _, cost, _ = self.evaluate(self.entries(point))
        return cost

    def gradient(self, point: Atoms | CPTensor) -> np.ndarray:
        """Return the gradient in W at each row of ``tree.indices``. Elsewhere it is zero."""
        _, _, gradient = self.evaluate(self.entries(point))
        return self._unsorted(gradient)

    def hessian(self, point: Atoms | CPTensor, direction: np.ndarray) -> np.ndarray:
        """Apply the Hessian in W to a direction, which is laid out like the gradient."""
        curvatures = self.data.curvature(self._measured(self.entries(point)))
        return self._unsorted(self.hessian_times(curvatures, direction[self.tree.order]))

    def _unsorted(self, values: np.ndarray) -> np.ndarray:
        """Return values that are in the tree's order in that of ``tree.indices``."""
        result = np.empty(len(values))
        result[self.tree.order] = values
        return result

    def _smooth_cost_along(
        self, point: Atoms | CPTensor, direction: np.ndarray, size: float
    ) -> float:
        """Return the cost at ``W + size · direction``, whatever the rank of that."""
        _, cost, _ = self.evaluate(self.entries(point), [size], [direction[self.tree.order]])
        return cost

    def step(self, point: Atoms | CPTensor, direction: np.ndarray, size: float) -> Atoms:
        """Return ``W + size ⟨D, S⟩ S``, for the atom ``S`` best aligned with the direction ``D``.

        Once there are `rank` atoms, their vectors move instead, in the mode where that gains most.
        """
        atoms = Atoms.of(point) if isinstance(point, CPTensor) else point
        if size == 0 or not direction.any():
            return atoms
        if len(atoms) >= self.rank:
            return self._step_in_one_factor(atoms, size * direction)
        values = np.ascontiguousarray(direction[self.tree.order], float)
        vectors = best_aligned(self.tree, values, np.random.default_rng([0, len(atoms)]))
        weight = size * float(values @ self.tree.atom(vectors))
        return Atoms((*atoms.vectors, vectors), np.append(atoms.weights, weight))

    def _step_in_one_factor(self, atoms: Atoms, change: np.ndarray) -> Atoms:
        """Add the gradient of ``⟨change, W⟩`` to the CP factor in which it is largest.

        That factor carries the weights, and the others keep their unit columns.
        """
        indices = list(self.tree.indices.T)
        factors = atoms.factors()
        gradients = [np.empty_like(factor) for factor in factors]
        for atom, vectors in enumerate(atoms.vectors):
            at_entries = [vector[index] for vector, index in zip(vectors, indices, strict=True)]
            for mode, gradient in enumerate(gradients):
                others = math.prod(at_entries[:mode] + at_entries[mode + 1 :], start=change)
                gradient[:, atom] = np.bincount(indices[mode], others, len(gradient))
        mode = int(np.argmax([np.linalg.norm(gradient) for gradient in gradients]))
        factors[mode] = factors[mode] * atoms.weights + gradients[mode]
        return Atoms.of(CPTensor(tuple(factors)))

    def point_from(self, tensor: Model) -> Atoms:
        """Return at most `rank` atoms that approximate any model."""
        model = as_factored(tensor, self.shape)
        if isinstance(model, CPTensor) and model.rank > self.rank:
            model = to_tucker(model, [self.rank] * len(self.shape))  # to decompose it afresh
        return Atoms.of(to_cp(model, self.rank))

    def _checked_point(self, point: object) -> Atoms:
        """Return a user's start as a point, or refuse it."""
        if not isinstance(point, Atoms):
            raise ValueError(f"A point is a sum of atoms; got a {type(point).__name__}.")
        has_shape = all(tuple(map(len, vectors)) == self.shape for vectors in point.vectors)
        if not has_shape or len(point) > self.rank:
            raise ValueError(f"A point has at most {self.rank} atoms of shape {self.shape}.")
        return point

    def tensor(self, point: Atoms | CPTensor) -> CPTensor:
        """Return a point as a model.

        Parameters
        ----------
        point : Atoms or CPTensor

        Returns
        -------
        CPTensor
            Atoms keep their order, with the weights in the first factor. No atoms at all give
            one component of zeros.
        """
        if isinstance(point, CPTensor):
            return point
        if not len(point):
            return CPTensor(tuple(np.zeros((size, 1)) for size in self.shape))
        factors = [np.ascontiguousarray(factor) for factor in point.factors()]
        return CPTensor((factors[0] * point.weights, *factors[1:]))

    # The rest serves the pursuit, which works on entries in the tree's order.

    def entries(self, point: Atoms | CPTensor) -> np.ndarray:
        """Return the values of a point on the pattern."""
        if isinstance(point, CPTensor):
            if point.shape != self.shape:
                raise ValueError(f"The point has shape {point.shape}, not {self.shape}.")
            point = Atoms.of(point)
        if not len(point):
            return np.zeros(len(self.tree.indices))
        return self.tree.atoms(point.factors()).combine(point.weights)

    @property
    def quadratic(self) -> bool:
        """Whether the cost is a plain sum of squares, so that one Newton step is exact."""
        return self.data.loss._is_plain_squared

    def evaluate(
        self, entries: np.ndarray, lengths: Sequence[float] = (), lines: Sequence[np.ndarray] = ()
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """Return ``entries + Σ lengths · lines``, with the cost and the gradient there.

        The move is part of the evaluation so that each block of entries is read only once.
        """
        data = self.data
        moved = np.empty_like(entries)
        gradient = np.empty_like(entries)
        cost = 0.0
        for start in range(0, len(entries), _BLOCK):
            block = slice(start, start + _BLOCK)
            moved[block] = entries[block]
            for length, line in zip(lengths, lines, strict=True):
                moved[block] += length * line[block]
            weights = None if data.weights is None else data.weights[block]
            term = DataTerm(data.loss, data.measurement, data.targets[block], weights)
            cost += term.cost(moved[block])
            gradient[block] = term.derivative(moved[block])
        return moved, cost, gradient

    def curvatures(self, entries: np.ndarray | None) -> np.ndarray:
        """Return a positive curvature of the weighted loss for each target, at `entries`.

        For None they are those of the squared loss: the bare weights.
        """
        if entries is None or self.quadratic:
            return self._weights
        return self.data.working_weights(self._measured(entries))

    def diagonal(self, curvatures: np.ndarray) -> np.ndarray:
        """Return the diagonal of the Hessian in the entries, for a loss of these `curvatures`."""
        return curvatures

    def hessian_times(self, curvatures: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Apply the Hessian in the entries, for a loss of these `curvatures`, to `direction`."""
        if curvatures is self._weights and self.data.weights is None:
            return direction  # all the curvatures are 1
        return curvatures * direction

    def gram(self, entries: np.ndarray, lines: Sequence[np.ndarray]) -> np.ndarray:
        """Return the Hessian at `entries` in the lengths of a move along some `lines`."""
        curvatures = self.curvatures(entries)
        gram = np.empty((len(lines), len(lines)))
        for row, line in enumerate(lines):
            image = self.hessian_times(curvatures, line)
            gram[row, row:] = gram[row:, row] = [image @ other for other in lines[row:]]
        return gram

    @property
    def has_curvature_bound(self) -> bool:
        """Whether `lipschitz` holds everywhere."""
        return bool(self.data.loss.lipschitz)

    def lipschitz(self, entries: np.ndarray) -> float:
        """Return a bound on the Hessian's norm: only at `entries`, if the loss states none."""
        bound = self.data.loss.lipschitz
        if bound is None:
            return self._hessian_norm(self.curvatures(entries))
        return bound * self._squared_loss_norm

    def surrogate(self, entries: np.ndarray, widen: bool) -> PursuitProblem:
        """Return the problem whose gradient should choose the next atom: this, or a smoother one.

        A kink is smoothed over the typical residual at `entries`. With `widen`, a robust loss's
        scale is raised to it too: while most residuals lie far beyond the scale, the signal passes
        for outliers.
        """
        loss = self.data.loss
        if not loss._is_smooth:
            loss = loss._smoothed(_SMOOTHING * self._typical_residual(entries))
        elif widen and loss._has_robust_scale:
            loss = loss._widened(self._typical_residual(entries))
        if loss is self.data.loss:
            return self
        smoother = copy.copy(self)
        smoother.data = replace(self.data, loss=loss)
        return smoother

    def _typical_residual(self, entries: np.ndarray) -> float:
        """Return the typical size of the residuals at `entries`, from an even sample of them."""
        targets = self.data.targets
        stride = 1 + len(targets) // _RESIDUAL_SAMPLE
        return typical_size(self._measured(entries)[::stride] - targets[::stride])

    def _measured(self, entries: np.ndarray) -> np.ndarray:
        """Return the prediction for each target. Under sampling, that is the entry itself."""
        return entries

    def _hessian_norm(self, curvatures: np.ndarray) -> float:
        """Return the spectral norm of the loss's Hessian in the entries, which is diagonal."""
        return float(curvatures.max())

    @cached_property
    def _squared_loss_norm(self) -> float:
        """`_hessian_norm` for a loss of curvature 1."""
        return self._hessian_norm(self._weights)

    @cached_property
    def _weights(self) -> np.ndarray:
        """Each target's weight: always a writable array, so that kernels compile for one type."""
        weights = self.data.weights
        return np.ones(len(self.data.targets)) if weights is None else weights.copy()
