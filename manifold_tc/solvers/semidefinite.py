"""A cost ``f(U Uᵀ)`` on spectrahedra and elliptopes at any rank, and its certificate.

With ``f`` convex and ``G = ∇f(U Uᵀ)``, the cost is at most ``⟨G, U Uᵀ⟩ − λ_min(G)`` above the
optimum over all ranks, and the eigenvector is the column to add. Over a product, the gaps add up.
Journée, Bach, Absil and Sepulchre, *Low-rank optimization on the cone of positive semidefinite
matrices*.

On an elliptope of size ``n``, the unit diagonal has the multipliers ``y = diag(G U Uᵀ)``, and the
gap is ``−n λ_min(G − Diag(y))``. That is the same formula, with ``n (G − Diag(y)) + ⟨G, U Uᵀ⟩ I``
in place of ``G``. A *block* is one such manifold in a product, and its *level* is ``⟨G, U Uᵀ⟩``.

A backend registers its problem with `at_ranks`, and may register a faster `gradient_spectrum`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, singledispatch
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..manifolds import Product, Spectrahedron
from ..manifolds.corrections import Elliptope
from ..manifolds.product import PRODUCTS
from ..manifolds.support import draw, nested
from ..problems.constrained import Lagrangian
from ..problems.offsets import RiemannianOffsetProblem, with_offsets
from ..problems.points import leaves
from ..problems.riemannian import PymanoptProblem, RiemannianProblem
from ..problems.sums import RiemannianSum
from .lanczos import LowSpectrum, low_spectrum
from .spectral_bound import Multiply, bounded_spectrum

_TINY = 2.0**-27  # a power of two whose square is lost in rounding
#: Two products with G that differ by this share differ by rounding.
_SAME = 1e-14


@dataclass(frozen=True)
class Block(ABC):
    """A manifold of semidefinite matrices, apart from its present `rank`."""

    size: int
    rank: int

    @property
    @abstractmethod
    def trace(self) -> float:
        """The trace of every matrix in it."""

    @abstractmethod
    def at_rank(self, rank: int) -> Manifold:
        """The manifold of factors with so many columns."""

    @abstractmethod
    def normalised(self, factor: np.ndarray) -> np.ndarray:
        """Scale a factor onto the manifold."""

    @abstractmethod
    def multipliers(self, factor: np.ndarray, gradient: np.ndarray) -> Any:
        """``y``, from the Euclidean gradient ``2 G U``: one number, or a column of them."""


class _UnitTrace(Block):
    """A spectrahedron."""

    @property
    def trace(self) -> float:
        return 1.0

    def at_rank(self, rank: int) -> Manifold:
        return Spectrahedron(self.size, rank)

    def normalised(self, factor: np.ndarray) -> np.ndarray:
        return factor / np.linalg.norm(factor)

    def multipliers(self, factor: np.ndarray, gradient: np.ndarray) -> float:
        return 0.5 * float(np.vdot(factor, gradient))


class _UnitDiagonal(Block):
    """An elliptope."""

    @property
    def trace(self) -> float:
        return float(self.size)

    def at_rank(self, rank: int) -> Manifold:
        # pymanopt refuses many more columns than rows, which a product with G needs.
        manifold = Elliptope(self.size, min(rank, self.size))
        manifold._k = rank
        return manifold

    def normalised(self, factor: np.ndarray) -> np.ndarray:
        return factor / np.linalg.norm(factor, axis=1, keepdims=True)

    def multipliers(self, factor: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return 0.5 * np.einsum("ij,ij->i", factor, gradient)[:, None]


def blocks_of(manifold: object) -> list[Block]:
    """List the parts of a manifold, or raise ValueError unless they are all semidefinite."""
    if isinstance(manifold, PRODUCTS):
        return [block for part in manifold.manifolds for block in blocks_of(part)]
    if isinstance(manifold, Spectrahedron):
        return [_UnitTrace(manifold.n, manifold.r)]
    if isinstance(manifold, Elliptope):
        return [_UnitDiagonal(manifold._n, manifold._k)]
    where = "has no manifold" if manifold is None else f"is on the {manifold}"
    raise ValueError(
        "grow_rank needs a Spectrahedron, an Elliptope or a Product of them, or without "
        f"constraints a FixedRankTucker or FixedRankTT, and this problem {where}. "
        "Leave grow_rank out."
    )


def radius_of(manifold: Manifold) -> float:
    """The norm of the largest factor. Times the gradient's norm, it has the units of the cost."""
    return math.sqrt(max(block.trace for block in blocks_of(manifold)))


@singledispatch
def at_ranks(problem: RiemannianProblem, ranks: Sequence[int]) -> RiemannianProblem:
    """Pose the same cost at other ranks.

    Parameters
    ----------
    problem : RiemannianProblem
        On a spectrahedron, an elliptope or a product of them. It is not changed.
    ranks : sequence of int
        The number of columns in each factor.

    Returns
    -------
    RiemannianProblem
    """
    return _Resized(problem, _resized(problem.manifold, iter(ranks)))


@at_ranks.register
def _sum_at_ranks(problem: RiemannianSum, ranks: Sequence[int]) -> RiemannianProblem:
    return type(problem)(at_ranks(problem.base, ranks), problem.term)


@at_ranks.register
def _offsets_at_ranks(problem: RiemannianOffsetProblem, ranks: Sequence[int]) -> Any:
    return with_offsets(at_ranks(problem.base, ranks), problem.offsets)


@singledispatch
def gradient_spectrum(
    problem: RiemannianProblem, point: Any, part: int, level: float, accuracy: float
) -> LowSpectrum:
    """Find the least eigenvalues of one factor's ``G``.

    Parameters
    ----------
    problem : RiemannianProblem
    point : ndarray or list of ndarray
    part : int
        The factor's position in the point.
    level : float
        ``⟨G, U Uᵀ⟩``. An eigenvalue far from it needs few digits.
    accuracy : float
        The absolute error allowed in one that is near it.

    Returns
    -------
    LowSpectrum
    """
    if isinstance(blocks_of(problem.manifold)[part], _UnitDiagonal):
        return _bounded_spectrum(problem, point, part, level, accuracy)
    factors = list(leaves(point))
    multiply = _product_beside(factors[part], problem, point, part)
    return low_spectrum(multiply, factors[part], level, accuracy)


@gradient_spectrum.register(Lagrangian)
def _bounded_spectrum(
    problem: RiemannianProblem, point: Any, part: int, level: float, accuracy: float
) -> LowSpectrum:
    """`gradient_spectrum` for a semidefinite program, whose lowest eigenvalues crowd together."""
    block = blocks_of(problem.manifold)[part]
    factor = list(leaves(point))[part]
    gradient = list(leaves(problem.euclidean_gradient(point)))[part]
    shift = level - block.trace * block.multipliers(factor, gradient)
    product = _cheapest_product(problem, point, part)

    def multiply(vectors: np.ndarray) -> np.ndarray:
        return block.trace * product(vectors) + shift * vectors

    return bounded_spectrum(multiply, factor, level, accuracy)


def _product_beside(
    factor: np.ndarray, problem: RiemannianProblem, point: Any, part: int
) -> Multiply:
    """The product with ``G`` at the point, with `factor` in place of its factor number `part`.

    The gradient at ``[U, tV]`` ends in ``2tGV + O(t³)``. This is the Hessian at ``[U, 0]`` along
    ``[0, V]``, as a difference from exactly zero: it loses no digits, and needs no second
    derivative.
    """
    factors = list(leaves(point))
    problem_at = cache(lambda *ranks: at_ranks(problem, ranks))

    def multiply(vectors: np.ndarray) -> np.ndarray:
        factors[part] = np.hstack([factor, _TINY * vectors])
        wide = problem_at(*(u.shape[1] for u in factors))
        gradient = wide.euclidean_gradient(nested(point, iter(factors), list))
        image = list(leaves(gradient))[part][:, factor.shape[1] :] / (2 * _TINY)
        if not np.isfinite(image).all():
            raise ValueError("grow_rank needs a cost that is smooth in U Uᵀ; its gradient is not.")
        return image

    return multiply


def _cheapest_product(problem: RiemannianProblem, point: Any, part: int) -> Multiply:
    """The product with ``G``. A linear cost has the same ``G`` at zero, where it needs no ``U``."""
    factor = list(leaves(point))[part]
    general = _product_beside(factor, problem, point, part)
    at_zero = _product_beside(factor[:, :0], problem, point, part)
    probe = np.random.default_rng(0).standard_normal((len(factor), 2))
    expected = general(probe)
    try:
        with np.errstate(all="ignore"):
            difference = np.abs(at_zero(probe) - expected).max()
    except (ValueError, ArithmeticError):  # zero is outside the cost's domain
        return general
    return at_zero if difference <= _SAME * np.abs(expected).max() else general


@gradient_spectrum.register
def _offsets_spectrum(
    problem: RiemannianOffsetProblem, point: Any, part: int, level: float, accuracy: float
) -> LowSpectrum:
    return gradient_spectrum(problem.base, point, part, level, accuracy)


@dataclass(frozen=True, eq=False)
class Certificate:
    """For each part, ``⟨G, U Uᵀ⟩`` and the low end of the spectrum of ``G``."""

    levels: list[float]
    spectra: list[LowSpectrum]

    @classmethod
    def at(cls, problem: RiemannianProblem, point: Any, accuracy: float) -> Certificate:
        """Compute the certificate of a point, whose gap is to be right within `accuracy`."""
        pairs = zip(leaves(point), leaves(problem.euclidean_gradient(point)), strict=True)
        levels = [0.5 * float(np.vdot(u, gradient)) for u, gradient in pairs]
        share = accuracy / len(levels)
        spectra = [
            gradient_spectrum(problem, point, part, level, share)
            for part, level in enumerate(levels)
        ]
        return cls(levels, spectra)

    @property
    def gap(self) -> float:
        """The bound on the cost's excess over the optimum."""
        pairs = zip(self.levels, self.spectra, strict=True)
        return float(sum(max(level - spectrum.bound, 0.0) for level, spectrum in pairs))

    @property
    def gain(self) -> float:
        """The part of the gap that the eigenvectors at hand account for."""
        pairs = zip(self.levels, self.spectra, strict=True)
        return float(sum(max(level - spectrum.values[0], 0.0) for level, spectrum in pairs))

    def columns(self, most: Iterable[int], least_rate: float = 0.5) -> list[np.ndarray]:
        """For each part, up to `most` eigenvectors that lower the cost.

        Each does so at the share `least_rate` of the best one's rate, or faster.
        """
        pairs = zip(self.levels, self.spectra, strict=True)
        rates = [level - spectrum.values for level, spectrum in pairs]
        threshold = least_rate * abs(max(rate[0] for rate in rates))
        return [
            spectrum.vectors[:, : min(limit, np.sum(rate > threshold))]
            for spectrum, rate, limit in zip(self.spectra, rates, most, strict=True)
        ]


def check_any_rank(problem: RiemannianProblem, seed: int, what: str = "cost") -> None:
    """Refuse a cost that is no function of ``U Uᵀ`` for a ``U`` of any width.

    It is tried at a random point, and at factors with one more column and the same ``U Uᵀ``.
    The error calls the cost `what`.
    """
    rng = np.random.default_rng(seed)
    point, other = (draw(problem.manifold.random_point, rng) for _ in range(2))
    cost = problem.cost(point)
    mixed = []
    for factor in leaves(point):
        rank = factor.shape[1]
        mixed.append(factor @ np.linalg.qr(rng.standard_normal((rank + 1, rank)))[0].T)
    wide = at_ranks(problem, [u.shape[1] for u in mixed])
    wide_point = nested(point, iter(mixed), list)
    usage = f"grow_rank needs a {what} and derivatives that take a U with any number of columns"
    try:
        change = abs(wide.cost(wide_point) - cost)
        gradient = list(leaves(wide.euclidean_gradient(wide_point)))
    except (ValueError, TypeError, IndexError, AssertionError) as error:
        raise ValueError(f"{usage}. With one more, they failed: {error}") from error
    if [np.shape(part) for part in gradient] != [u.shape for u in mixed]:
        raise ValueError(f"{usage}. With one more, the gradient has the wrong shape.")
    slope = max(np.abs(part).max() for part in gradient)
    # A small share of what the cost varies by, plus the rounding of the cost and of the point.
    allowed = 1e-6 * abs(problem.cost(other) - cost) + 1e-10 * abs(cost) + 1e-12 * slope
    if change > allowed:
        raise ValueError(f"{usage}, and depend on U Uᵀ alone. This one changes when U is rotated.")


class _Resized(PymanoptProblem):
    """A problem's Euclidean derivatives, on its manifold at other ranks."""

    def __init__(self, problem: RiemannianProblem, manifold: Manifold) -> None:
        RiemannianProblem.__init__(self, manifold)
        self.wrapped = problem.wrapped if isinstance(problem, _Resized) else problem

    # The wrapped problem's Riemannian derivatives belong to its own rank, so derive them anew.
    riemannian_gradient = RiemannianProblem.riemannian_gradient
    riemannian_hessian = RiemannianProblem.riemannian_hessian
    cost_and_gradient = RiemannianProblem.cost_and_gradient
    hessian_at = RiemannianProblem.hessian_at

    def euclidean_gradient(self, point: Any) -> Any:
        try:
            return self.wrapped.euclidean_gradient(point)
        except NotImplementedError:
            # This takes a multiple of the identity from G, which changes no gap.
            return self.wrapped.riemannian_gradient(point)

    def preconditioner(self, point: Any, tangent: Any) -> Any:
        try:
            scaled = self.wrapped.preconditioner(point, tangent)
            return tangent if scaled is tangent else self.manifold.projection(point, scaled)
        except (ValueError, IndexError):  # it was written for one rank
            return tangent


def _resized(manifold: Any, ranks: Iterator[int]) -> Manifold:
    """Rebuild a block or a nested product of them, taking each one's rank in turn."""
    if isinstance(manifold, PRODUCTS):
        return Product([_resized(part, ranks) for part in manifold.manifolds])
    (block,) = blocks_of(manifold)
    return block.at_rank(next(ranks))
