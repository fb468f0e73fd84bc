"""The dual of the squared latent trace norm, on a product of spectrahedra.

Nimishakavi, Jawanpuria and Mishra, *A dual framework for low-rank tensor completion*.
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
from .columns import extended, root_factor
from .layout import SHARP, Fibres, table_for
from .linear import ShiftedSolver
from .state import Certificate, Factors, State
from .system import Inverse, Preconditioner, System

_EXACT = 1e-13
# Inner accuracies of an inexact problem: of a Hessian product, and of z as a share of the error.
_HESSIAN_ACCURACY, _GRADIENT_ACCURACY = 0.2, 0.2
_PASSING_ACCURACY = 3.0  # the second, at a point that L-BFGS only passes through
# Refitting the fibres' coefficients takes back part of a row's curvature.
_CURVATURE_LEFT = 0.5


class TRMMProblem(RiemannianProblem[Factors, Factors]):
    """``g(U) = max_z ⟨z, y⟩ − ½‖z‖² − Σ_k (μ_k/2) ‖U_kᵀ Z_k‖²``, with ``μ_k = n_k / reg``.

    A point is a list of the ``U_k``. Inner systems are solved to rounding, unless `inexact`
    ties their accuracy to the distance from a critical point.
    """

    shape: tuple[int, ...]
    uses_kernels, default_solver = True, "lbfgs"
    constant = 0.0  # the part of the loss that no model changes
    coarsest = math.inf  # of an inner solve's accuracy

    def __init__(self, obs: Observations, rank: Sequence[int], reg: float) -> None:
        self.obs, self.shape, self.reg = obs, obs.shape, reg
        self._set_rank(rank)
        #: For each factor, its mode in the tensor.
        self.sides = tuple(range(len(rank)))
        self.mus = [size / reg for size in obs.shape]
        self.modes = [Fibres.of(obs, mode) for mode in self.sides]
        self.root_weights = None if obs.weights is None else np.sqrt(obs.weights)
        self.targets = obs.values if self.root_weights is None else obs.values * self.root_weights
        self._inexact, self._deadline = False, math.inf
        self.guess: np.ndarray | None = None  # the last inner solution starts the next
        self._request: tuple[float, float] | None = None

    def _set_rank(self, rank: Sequence[int]) -> None:
        self.rank, self.sizes = tuple(rank), list(zip(self.obs.shape, rank, strict=False))
        # pymanopt's problems refuse a second assignment.
        self.__dict__["manifold"] = Product([Spectrahedron(*size) for size in self.sizes])

    def varied(
        self, rank: Sequence[int], inexact: bool = False, deadline: float = math.inf
    ) -> TRMMProblem:
        """A copy without offsets, whose inner solves end at `deadline`."""
        plain = self if self.centred is None else self.centred[0]
        assert isinstance(plain, TRMMProblem)
        other = copy.copy(plain)
        other.forget()
        other._set_rank(rank)
        other._inexact, other._deadline, other.guess = inexact, deadline, None
        return other

    def inverse_of(self, system: System) -> Inverse:
        """The preconditioner of an inner system."""
        return Preconditioner(system)

    def placed(self, term: Unfolding) -> Unfolding:
        """A term on the problem's entries, as a term of the tensor."""
        return term

    # Made on first use: each refers back to the problem, and so would keep the entries alive.
    @cached_property
    def _at(self) -> PointCache[State]:
        return PointCache(self._evaluate)

    @cached_property
    def _systems(self) -> PointCache[tuple[System, Inverse]]:
        return PointCache(self._system, size=1)

    def forget(self) -> None:
        """Drop what is known of points, so that the next question is answered anew."""
        for name in ("_at", "_systems"):
            self.__dict__.pop(name, None)

    def state(self, point: Factors, accuracy: float, tol: float) -> State:
        """The state from an inner solve to about `accuracy`, unless the point may meet `tol`."""
        self._request = accuracy, tol
        try:
            return self._at(point)
        finally:
            self._request = None

    def initial_point(self, seed: int = 0) -> list[np.ndarray]:
        """Near the leading subspaces of the zero-filled unfoldings, from a random draw."""
        point, values = self.manifold.random_point(seed=seed), self.targets
        for mode, fibres in enumerate(self.modes):
            drawn = factor = point[mode]
            for _ in range(3):
                factor = fibres.gram_product(values, values, np.linalg.qr(factor)[0])
            basis, squares, _ = np.linalg.svd(factor, full_matrices=False)
            if squares[0] > 0:
                factor = basis * (squares / squares[0]) ** 0.25 + 0.05 * drawn
                point[mode] = factor / np.linalg.norm(factor)
        return point

    def point_from(self, tensor: Model, seed: int = 0) -> list[np.ndarray]:
        """``U_k U_kᵀ`` in proportion to ``(W_k W_kᵀ)^(1/2)``, which is best for a given ``W``.

        Where the tensor has nothing in a mode, that factor is the usual start's.
        """
        model = as_factored(tensor, self.shape)
        if not isinstance(model, UnfoldingSum):
            factored = with_factors(model)
            spectra = ((mode, *mode_spectrum(factored, mode)) for mode in self.sides)
            factors = {mode: vectors * np.sqrt(values) for mode, vectors, values in spectra}
        else:
            factors = {term.mode: root_factor(term) for term in model.terms}
        usable = {
            k: factors[mode] for k, mode in enumerate(self.sides) if np.any(factors.get(mode, 0))
        }
        point = self.initial_point(seed) if len(usable) < len(self.rank) else [*usable.values()]
        for mode, factor in usable.items():
            point[mode] = extended(factor, factor[:, :0], self.rank[mode])
        return point

    def duality_gap(self, point: Factors) -> float:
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
        """``−μ_k (Z_k Z_kᵀ V_k + (Ż_k Z_kᵀ + Z_k Ż_kᵀ) U_k)``."""
        dual, (system, inverse) = self.dual(point), self._systems(point)
        parts = list(zip(self.modes, self.mus, point, tangent, strict=True))
        right = np.zeros_like(dual)
        for fibres, mu, u, v in parts:
            pair = table_for(-mu * np.hstack([u, v])), table_for(np.hstack([v, u]))
            fibres.add_projection(*pair, dual, right)
        solver = ShiftedSolver(system, inverse, system.weigh(right))
        solver.refine(_HESSIAN_ACCURACY if self._inexact else _EXACT, self._deadline)
        change = system.weigh(solver.solution)
        return [
            -mu
            * (
                fibres.gram_product(dual, dual, v)
                + fibres.gram_product(change, dual, u)
                + fibres.gram_product(dual, change, u)
            )
            for fibres, mu, u, v in parts
        ]

    def preconditioner(self, point: Factors, tangent: Factors) -> Factors:
        """The inverse of each row's expected curvature in an alternating least-squares step."""
        return self.manifold.projection(point, self._at(point).precondition(tangent))

    def error(self, point: Factors, gradient_norm: float = 0.0) -> float:
        """The preconditioned gradient norm, relative to the cost."""
        return self._at(point).error

    def tensor(self, point: Factors, dtype: str = "float64") -> UnfoldingSum:
        """``W = Σ_k μ_k Z ×_k U_k U_kᵀ``."""
        dual, parts = self.dual(point), zip(self.modes, self.mus, point, strict=True)
        self._systems.keep(0)  # the model may need their memory
        self._at.keep(1)
        terms = (fibres.unfolding(math.sqrt(mu) * u, dual, dtype) for fibres, mu, u in parts)
        return UnfoldingSum(self.shape, tuple(map(self.placed, terms)))

    def snapshot(self, point: Factors) -> UnfoldingSum:
        none = np.empty((0, len(self.shape) - 1), np.int64)
        terms = (Unfolding(mode, u, u[:0], none) for mode, u in zip(self.sides, point, strict=True))
        return UnfoldingSum(self.shape, tuple(terms))

    def certificate(self, point: Factors, accuracy: float = SHARP) -> Certificate:
        """The primal objective of the point's tensor, and a bound on its relative excess.

        Any multiple of z is feasible for the convex dual, and the best one gives the bound.
        A coarser `accuracy` of its eigenvalues raises the gap by up to that much.
        """
        state = self._at(point)
        scaled = state.dual if self.root_weights is None else state.dual / self.root_weights
        image = np.empty_like(scaled)
        self._systems(point)[0](scaled, image)
        image -= scaled
        image -= self.targets
        primal = self.constant + 0.5 * float(image @ image)
        curvature, shares = float(scaled @ scaled), []
        for fibres, mu, u, gradient in zip(
            self.modes, self.mus, point, state.gradient, strict=True
        ):
            # The singular values of μ U Uᵀ Z, from small matrices.
            triangle = np.linalg.qr(u)[1]
            squares = np.linalg.eigvalsh(-mu * triangle @ (u.T @ gradient) @ triangle.T)
            primal += float(np.sqrt(squares.clip(0)).sum()) ** 2 / (2 * mu)
            top = mu * fibres.top_eigenvalue(state.dual, accuracy)
            curvature += top
            shares.append(0.5 * (top + float(np.vdot(u, gradient))) / (state.cost or 1.0))
        if curvature == 0:
            return Certificate(primal, 0.0 if primal == self.constant else math.inf, tuple(shares))
        bound = self.constant + float(scaled @ self.targets) ** 2 / (2 * curvature)
        return Certificate(primal, max(primal / bound - 1, 0.0), tuple(shares))

    @cached_property
    def _row_shares(self) -> list[np.ndarray]:
        """The share of each mode's fibres in which a row is observed, by weight."""
        indices, weights = self.obs.indices, self.obs.weights
        return [
            np.bincount(indices[:, f.mode], weights, f.size)[:, None] / f.count for f in self.modes
        ]

    def _system(self, point: Factors) -> tuple[System, Inverse]:
        system = System(self.modes, self.mus, point, self.root_weights)
        return system, self.inverse_of(system)

    def _evaluate(self, point: Factors) -> State:
        system, inverse = self._systems(point)
        solver = ShiftedSolver(system, inverse, self.targets, self.guess)
        accuracy, tol = self._request or (1e-2 if self._inexact else _EXACT, math.inf)
        accuracy = min(accuracy, self.coarsest)
        while True:
            reached = solver.refine(accuracy, self._deadline)
            state = self._state(point, system, solver, accuracy)
            share = _GRADIENT_ACCURACY if state.error <= tol else _PASSING_ACCURACY
            wanted = max(share * state.error, _EXACT)
            if not reached or accuracy <= wanted:
                self.guess = solver.solution
                return state
            accuracy = max(0.5 * wanted, 0.03 * accuracy)

    def _state(
        self, point: Factors, system: System, solver: ShiftedSolver, accuracy: float
    ) -> State:
        dual = system.weigh(solver.solution)
        # This form's error is quadratic in that of z.
        cost = 0.5 * float(solver.solution @ self.targets + solver.solution @ solver.residual)
        cost += self.constant
        gradient, tangent, curvatures = [], [], []
        for fibres, mu, u, shares in zip(
            self.modes, self.mus, point, self._row_shares, strict=True
        ):
            gradient.append(-mu * fibres.gram_product(dual, dual, u))
            tangent.append(gradient[-1] - np.vdot(u, gradient[-1]) * u)
            energies, basis = np.linalg.eigh(-u.T @ gradient[-1])
            energies = np.maximum(energies, 0.0)
            ridge = energies.sum() + 1e-12 * cost or 1.0
            curvatures.append((basis, ridge + shares * (_CURVATURE_LEFT * mu * energies)))
        return State(dual, cost, accuracy, gradient, tangent, curvatures)
