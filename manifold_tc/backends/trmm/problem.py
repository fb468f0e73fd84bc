"""The dual of the squared latent trace norm, on a product of spectrahedra.

Nimishakavi, Jawanpuria and Mishra, *A dual framework for low-rank tensor completion*. For values
``y`` at the observed entries Ω, the primal problem has one *part* ``W^(k)`` for each mode::

    minimise  ½‖Σ_k W^(k)_Ω − y‖² + Σ_k ‖W^(k)_k‖_*² / (2 μ_k),      μ_k = n_k / (reg γ_k)

A subscript k is the unfolding along mode k, of size ``n_k`` and weight ``γ_k``. Each part gets a
factor ``U_k`` of shape (n_k, rank) and unit Frobenius norm, a point of a spectrahedron. With ``Z``
the sparse tensor that has the values ``z`` on Ω, the same optimum is the least value of::

    g(U) = max_z  ⟨z, y⟩ − ½‖z‖² − Σ_k (μ_k/2) ‖U_kᵀ Z_k‖²

    inner system   z + Σ_k μ_k (Z ×_k U_k U_kᵀ)_Ω = y        (z is the residual)
    gradient       −μ_k Z_k Z_kᵀ U_k
    model          W = Σ_k μ_k Z ×_k U_k U_kᵀ
    duality gap    Σ_k (μ_k/2) (σ_max(Z_k)² − ‖U_kᵀ Z_k‖²)

The constants here differ from the paper's, whose equations do not agree on them. With weights w on
the entries, the inner system is solved for ``z / √w`` with the right side ``√w y``.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...data.observations import Observations
from ...manifolds import Product, Spectrahedron
from ...problems.points import PointCache
from ...problems.riemannian import RiemannianProblem
from ...tensors.convert import Model, as_factored, mode_spectrum, with_factors
from ...tensors.unfoldings import Unfolding, UnfoldingSum
from .columns import resized, root_factor
from .evaluation import Certificate, Evaluation, Factors
from .layout import SHARP, Fibres, table_for
from .linear import ShiftedSolver
from .system import Inverse, Preconditioner, System

# Relative accuracies of inner solves.
_EXACT = 1e-13
_FIRST_ACCURACY = 1e-2  # an inexact solve's first stage, which shows how large the gradient is
_HESSIAN_ACCURACY = 0.2  # of the solve in an inexact Hessian product
_GRADIENT_ACCURACY = 0.2  # of an inexact z, as a share of the point's `error`
_PASSING_ACCURACY = 3.0  # the same, at a point that L-BFGS only passes through
_LARGEST_REFINEMENT = 0.03  # a stage asks for no less than this share of the last one's error
# Refitting the fibres' coefficients takes back part of a row's curvature.
_CURVATURE_LEFT = 0.5
_POWER_ITERATIONS = 3  # for a start
_RANDOM_SHARE = 0.05  # of the random draw that stays in a start, so that no column is zero


class TRMMProblem(RiemannianProblem[Factors, Factors]):
    """The cost ``g(U)``. A point, and a tangent vector, lists one array for each part.

    Inner systems are solved to rounding, except in an inexact copy from `varied`.

    Parameters
    ----------
    obs : Observations
        The entries.
    rank : sequence of int
        The columns of each factor. Only the first ``len(rank)`` modes of `obs` get a part.
    reg : float
        The weight of the penalty, which is positive.
    mode_weights : sequence of float
        The positive ``γ_k``, for each mode of `obs`.

    Attributes
    ----------
    modes : list of Fibres
        For each part, the products with the unfolding ``Z_k``.
    mus : list of float
        The ``μ_k``.
    tensor_modes : tuple of int
        For each part, its mode in the model's tensor. A subclass's entries may have other modes.
    guess : array or None
        The last solution of an inner system, which starts the next.
    """

    shape: tuple[int, ...]
    _uses_kernels = True
    default_solver = "lbfgs"
    #: The part of the loss that no model changes.
    constant = 0.0
    #: The largest relative error that an inner solve may have, however little is asked.
    coarsest_accuracy = math.inf

    def __init__(
        self, obs: Observations, rank: Sequence[int], reg: float, mode_weights: Sequence[float]
    ) -> None:
        self.obs = obs
        self.shape = obs.shape
        self.reg = reg
        self._set_rank(rank)
        self.tensor_modes = tuple(range(len(rank)))
        self.mus = [
            size / weight / reg for size, weight in zip(obs.shape, mode_weights, strict=True)
        ]
        self.modes = [Fibres.of(obs, mode) for mode in self.tensor_modes]
        self.root_weights = None if obs.weights is None else np.sqrt(obs.weights)
        self.targets = obs.values if self.root_weights is None else obs.values * self.root_weights
        self.guess: np.ndarray | None = None
        self._inexact = False
        self._deadline = math.inf
        self._request: tuple[float, float] | None = None  # the arguments of a running `evaluate`

    def _set_rank(self, rank: Sequence[int]) -> None:
        """Set the factors' shapes, `sizes`, and the manifold to match."""
        self.rank = tuple(rank)
        self.sizes = list(zip(self.obs.shape, rank, strict=False))
        # pymanopt's problems refuse a second assignment.
        self.__dict__["manifold"] = Product([Spectrahedron(*size) for size in self.sizes])

    def varied(
        self, rank: Sequence[int], inexact: bool = False, deadline: float = math.inf
    ) -> TRMMProblem:
        """Copy the problem at another `rank`, with the same layouts of the entries.

        If `inexact`, inner solves get only the digits that the distance from a critical point calls
        for. They are cut short at `deadline`, a reading of `time.monotonic`.
        """
        other = copy.copy(self)
        other.forget()
        other._set_rank(rank)
        other._inexact = inexact
        other._deadline = deadline
        other.guess = None
        return other

    def inverse_of(self, system: System) -> Inverse:
        """The preconditioner of an inner system."""
        return Preconditioner(system)

    def placed(self, term: Unfolding) -> Unfolding:
        """Turn a part's term on the problem's entries into a term of the model's tensor."""
        return term

    # Made on first use: each refers back to the problem, and so would keep the entries alive.
    @cached_property
    def _at(self) -> PointCache[Evaluation]:
        """`_evaluate`, remembered for recent points."""
        return PointCache(self._evaluate)

    @cached_property
    def _systems(self) -> PointCache[tuple[System, Inverse]]:
        """`_system`, remembered for the latest point."""
        return PointCache(self._system, size=1)

    def forget(self) -> None:
        """Drop what is known of points, so that the next question is answered anew."""
        for name in ("_at", "_systems"):
            self.__dict__.pop(name, None)

    def evaluate(self, point: Factors, accuracy: float, tol: float) -> Evaluation:
        """Evaluate a point with an inner solve to about `accuracy`, unless it is known already.

        If the point's error seems to be within `tol`, the solve goes on until that is sure.
        """
        self._request = accuracy, tol
        try:
            return self._at(point)
        finally:
            self._request = None

    def initial_point(self, seed: int = 0) -> list[np.ndarray]:
        """Factors near the leading subspaces of the zero-filled unfoldings, by power iterations."""
        point = self.manifold.random_point(seed=seed)
        for part, fibres in enumerate(self.modes):
            drawn = factor = point[part]
            for _ in range(_POWER_ITERATIONS):
                factor = fibres.gram_product(self.targets, self.targets, np.linalg.qr(factor)[0])
            basis, squares, _ = np.linalg.svd(factor, full_matrices=False)
            if squares[0] > 0:
                # At an optimum, a column's norm goes with the root of its singular value.
                factor = basis * (squares / squares[0]) ** 0.25 + _RANDOM_SHARE * drawn
                point[part] = factor / np.linalg.norm(factor)
        return point

    def point_from(self, tensor: Model, seed: int = 0) -> list[np.ndarray]:
        """``U_k U_kᵀ`` in proportion to ``(W_k W_kᵀ)^(1/2)``, which is best for a given ``W``.

        Where the tensor has nothing in a mode, that factor is the usual start's.
        """
        model = as_factored(tensor, self.shape)
        if isinstance(
            model, UnfoldingSum
        ):  # the model's own form: each term gives its part's factor
            roots = {term.mode: root_factor(term) for term in model.terms}
        else:
            factored = with_factors(model)
            roots = {}
            for mode in self.tensor_modes:
                vectors, values = mode_spectrum(factored, mode)
                roots[mode] = vectors * np.sqrt(values)
        found = {
            part: resized(roots[mode], self.rank[part])
            for part, mode in enumerate(self.tensor_modes)
            if mode in roots and np.any(roots[mode])
        }
        if len(found) == len(self.rank):
            return list(found.values())
        return [found.get(part, usual) for part, usual in enumerate(self.initial_point(seed))]

    def _duality_gap(self, point: Factors) -> float:
        return self.certificate(point).gap

    def cost(self, point: Factors) -> float:
        return self._at(point).cost

    def dual(self, point: Factors) -> np.ndarray:
        """The inner solution z: the weighted residual at each entry."""
        return self._at(point).dual

    def euclidean_gradient(self, point: Factors) -> list[np.ndarray]:
        """``−μ_k Z_k Z_kᵀ U_k``."""
        return [part.copy() for part in self._at(point).gradient]

    def euclidean_hessian(self, point: Factors, tangent: Factors) -> list[np.ndarray]:
        """``−μ_k (Z_k Z_kᵀ V_k + (Ż_k Z_kᵀ + Z_k Ż_kᵀ) U_k)``, for the tangent's arrays ``V_k``."""
        dual = self.dual(point)
        change = self._dual_change(point, tangent)
        products = []
        for fibres, mu, u, v in zip(self.modes, self.mus, point, tangent, strict=True):
            product = (
                fibres.gram_product(dual, dual, v)
                + fibres.gram_product(change, dual, u)
                + fibres.gram_product(dual, change, u)
            )
            products.append(-mu * product)
        return products

    def _dual_change(self, point: Factors, tangent: Factors) -> np.ndarray:
        """Find ż, the derivative of z along `tangent`.

        It solves the inner system with the right side ``−Σ_k μ_k (Z ×_k (U_k V_kᵀ + V_k U_kᵀ))_Ω``.
        """
        dual = self.dual(point)
        system, inverse = self._systems(point)
        right = np.zeros_like(dual)
        for fibres, mu, u, v in zip(self.modes, self.mus, point, tangent, strict=True):
            tables = table_for(-mu * np.hstack([u, v])), table_for(np.hstack([v, u]))
            fibres.add_projection(*tables, dual, right)
        solver = ShiftedSolver(system, inverse, system.weigh(right))
        solver.refine(_HESSIAN_ACCURACY if self._inexact else _EXACT, self._deadline)
        return system.weigh(solver.solution)

    def preconditioner(self, point: Factors, tangent: Factors) -> Factors:
        """The inverse of each row's expected curvature in an alternating least-squares step."""
        return self.manifold.projection(point, self._at(point).precondition(tangent))

    def error(self, point: Factors, gradient_norm: float = 0.0) -> float:
        """The preconditioned gradient's norm relative to the cost. The plain norm is not needed."""
        return self._at(point).error

    def tensor(self, point: Factors, dtype: str = "float64") -> UnfoldingSum:
        """``W = Σ_k μ_k Z ×_k U_k U_kᵀ``, with each fibre's coefficients kept in `dtype`."""
        dual = self.dual(point)
        self._systems.keep(0)  # the model may need their memory
        self._at.keep(1)
        terms = [
            self.placed(fibres.unfolding(math.sqrt(mu) * u, dual, dtype))
            for fibres, mu, u in zip(self.modes, self.mus, point, strict=True)
        ]
        return UnfoldingSum(self.shape, tuple(terms))

    def _snapshot(self, point: Factors) -> UnfoldingSum:
        """The factors without any fibre's coefficients: small, and all that `point_from` reads."""
        no_fibres = np.empty((0, len(self.shape) - 1), np.int64)
        pairs = zip(self.tensor_modes, point, strict=True)
        terms = tuple(Unfolding(mode, u, u[:0], no_fibres) for mode, u in pairs)
        return UnfoldingSum(self.shape, terms)

    def certificate(self, point: Factors, accuracy: float = SHARP) -> Certificate:
        """Find the primal objective of the point's tensor, and bound its relative excess.

        For any z, the optimum is at least ``⟨z, y⟩ − ½‖z‖² − Σ_k (μ_k/2) σ_max(Z_k)²``. The bound
        is that of the best multiple of this point's z. A coarser `accuracy` of ``σ_max²`` raises
        the gap by up to that much.
        """
        at = self._at(point)
        solution = at.dual if self.root_weights is None else at.dual / self.root_weights
        primal = self._loss(point, solution)
        curvature = float(solution @ solution)  # of the lower bound, along multiples of z
        mode_gaps = []
        for fibres, mu, u, gradient in zip(self.modes, self.mus, point, at.gradient, strict=True):
            primal += _nuclear_norm(u, gradient, mu) ** 2 / (2 * mu)
            top = mu * fibres.top_eigenvalue(at.dual, accuracy)
            curvature += top
            mode_gaps.append(0.5 * (top + float(np.vdot(u, gradient))) / (at.cost or 1.0))
        if curvature == 0:  # z is zero, and bounds nothing but the constant
            gap = 0.0 if primal == self.constant else math.inf
        else:
            bound = self.constant + float(solution @ self.targets) ** 2 / (2 * curvature)
            gap = max(primal / bound - 1, 0.0)
        return Certificate(primal, gap, tuple(mode_gaps))

    def _loss(self, point: Factors, solution: np.ndarray) -> float:
        """The loss of the tensor that an inner `solution` gives, even if that is inexact."""
        system, _ = self._systems(point)
        errors = np.empty_like(solution)
        system(solution, errors)  # the solution plus the model's weighted values
        errors -= solution
        errors -= self.targets
        return self.constant + 0.5 * float(errors @ errors)

    @cached_property
    def _row_shares(self) -> list[np.ndarray]:
        """For each part, the share of its fibres in which each row is observed, by weight."""
        indices, weights = self.obs.indices, self.obs.weights
        return [
            np.bincount(indices[:, f.mode], weights, f.size)[:, None] / f.count for f in self.modes
        ]

    def _system(self, point: Factors) -> tuple[System, Inverse]:
        """Build the inner system at a point, and its preconditioner."""
        system = System(self.modes, self.mus, point, self.root_weights)
        return system, self.inverse_of(system)

    def _evaluate(self, point: Factors) -> Evaluation:
        """Solve the inner system in stages, until its error is small beside the gradient.

        The gradient's size is known only after a solve, so each stage sets the next one's aim.
        """
        system, inverse = self._systems(point)
        solver = ShiftedSolver(system, inverse, self.targets, self.guess)
        if self._request is None:
            accuracy = _FIRST_ACCURACY if self._inexact else _EXACT
            tol = math.inf  # any point may be the last
        else:
            accuracy, tol = self._request
        accuracy = min(accuracy, self.coarsest_accuracy)
        while True:
            reached = solver.refine(accuracy, self._deadline)
            # This form's error is quadratic in that of z.
            cost = 0.5 * float(solver.solution @ self.targets + solver.solution @ solver.residual)
            at = self._evaluation_from(point, system.weigh(solver.solution), cost, accuracy)
            share = _GRADIENT_ACCURACY if at.error <= tol else _PASSING_ACCURACY
            wanted = max(share * at.error, _EXACT)
            if not reached or accuracy <= wanted:
                self.guess = solver.solution
                return at
            accuracy = max(0.5 * wanted, _LARGEST_REFINEMENT * accuracy)

    def _evaluation_from(
        self, point: Factors, dual: np.ndarray, cost: float, accuracy: float
    ) -> Evaluation:
        """Find the gradient and the rows' curvatures from z. `cost` still lacks the constant."""
        cost += self.constant
        gradients, tangents, curvatures = [], [], []
        parts = zip(self.modes, self.mus, point, self._row_shares, strict=True)
        for fibres, mu, u, shares in parts:
            gradient = -mu * fibres.gram_product(dual, dual, u)
            gradients.append(gradient)
            tangents.append(gradient - np.vdot(u, gradient) * u)
            # With the fibres' coefficients C = μ Uᵀ Z held, a row is a ridge regression on the
            # fibres that it is observed in. Its Gram matrix is about its share of C Cᵀ.
            eigenvalues, basis = np.linalg.eigh(-u.T @ gradient)  # of C Cᵀ / μ
            eigenvalues = np.maximum(eigenvalues, 0.0)
            ridge = (eigenvalues.sum() + 1e-12 * cost) or 1.0  # the unit norm's multiplier
            curvatures.append((basis, ridge + shares * (_CURVATURE_LEFT * mu * eigenvalues)))
        return Evaluation(dual, cost, accuracy, gradients, tangents, curvatures)


def _nuclear_norm(u: np.ndarray, gradient: np.ndarray, mu: float) -> float:
    """The nuclear norm of a part ``μ U Uᵀ Z``, from `u` and its `gradient` ``−μ Z Zᵀ U``.

    With ``U = Q R``, the part's squared singular values are the eigenvalues of the small matrix
    ``μ² R Uᵀ Z Zᵀ U Rᵀ``.
    """
    triangle = np.linalg.qr(u)[1]
    squares = np.linalg.eigvalsh(-mu * triangle @ (u.T @ gradient) @ triangle.T)
    return float(np.sqrt(squares.clip(0)).sum())
