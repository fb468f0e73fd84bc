"""A cost ``f(U Uᵀ)`` on spectrahedra at any rank, and its certificate.

With ``f`` convex and ``G = ∇f(U Uᵀ)``, the cost is at most ``⟨G, U Uᵀ⟩ − λ_min(G)`` above the
optimum over all ranks, and the eigenvector is the column to add. Over a product, the gaps add up.
Journée, Bach, Absil and Sepulchre, *Low-rank optimization on the cone of positive semidefinite
matrices*.

A backend registers its problem with `at_ranks`, and may register a faster `gradient_spectrum`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..manifolds import Product, Spectrahedron
from ..manifolds.product import PRODUCTS
from ..manifolds.support import draw, nested
from ..problems.offsets import RiemannianOffsetProblem, with_offsets
from ..problems.points import leaves
from ..problems.riemannian import PymanoptProblem, RiemannianProblem
from ..problems.sums import RiemannianSum
from .lanczos import LowSpectrum, low_spectrum

_TINY = 2.0**-27  # a power of two whose square is lost in rounding


def spectrahedra(manifold: object) -> list[Spectrahedron]:
    """List the parts of a manifold, or raise ValueError unless they are all spectrahedra."""
    if isinstance(manifold, PRODUCTS):
        return [part for item in manifold.manifolds for part in spectrahedra(item)]
    if not isinstance(manifold, Spectrahedron):
        where = "has no manifold" if manifold is None else f"is on the {manifold}"
        raise ValueError(
            f"grow_rank needs a Spectrahedron or a Product of them, and this problem {where}. "
            "Leave grow_rank out."
        )
    return [manifold]


@singledispatch
def at_ranks(problem: RiemannianProblem, ranks: Sequence[int]) -> RiemannianProblem:
    """Pose the same cost at other ranks.

    Parameters
    ----------
    problem : RiemannianProblem
        On a spectrahedron or a product of them. It is not changed.
    ranks : sequence of int
        The number of columns in each factor.

    Returns
    -------
    RiemannianProblem
    """
    return _Resized(problem, _resized(problem.manifold, iter(ranks)))


@at_ranks.register
def _sum_at_ranks(problem: RiemannianSum, ranks: Sequence[int]) -> RiemannianProblem:
    return RiemannianSum(at_ranks(problem.base, ranks), problem.term)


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
    factors = list(leaves(point))
    factor = factors[part]

    def multiply(block: np.ndarray) -> np.ndarray:
        # The gradient at [U, tV] ends in 2tGV + O(t³). This is the Hessian at [U, 0] along [0, V],
        # as a difference from exactly zero: it loses no digits, and needs no second derivative.
        factors[part] = np.hstack([factor, _TINY * block])
        wide = at_ranks(problem, [u.shape[1] for u in factors])
        gradient = wide.euclidean_gradient(nested(point, iter(factors), list))
        image = list(leaves(gradient))[part][:, factor.shape[1] :] / (2 * _TINY)
        if not np.isfinite(image).all():
            raise ValueError("grow_rank needs a cost that is smooth in U Uᵀ; its gradient is not.")
        return image

    return low_spectrum(multiply, factor, level, accuracy)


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

    def columns(self, ranks: Sequence[int]) -> list[np.ndarray]:
        """For each part, the eigenvectors that lower the cost at least half as fast as the best."""
        pairs = zip(self.levels, self.spectra, strict=True)
        rates = [level - spectrum.values for level, spectrum in pairs]
        best = max(rate[0] for rate in rates)
        columns = []
        for spectrum, rate, rank in zip(self.spectra, rates, ranks, strict=True):
            # Several at once only at a high rank, where one too many matters little.
            most = max(1, rank // 4)
            count = min(most, np.sum(rate > abs(best) / 2))
            columns.append(spectrum.vectors[:, :count])
        return columns


def check_any_rank(problem: RiemannianProblem, seed: int) -> None:
    """Refuse a cost that is no function of ``U Uᵀ`` for a ``U`` of any width.

    It is tried at a random point, and at factors with one more column and the same ``U Uᵀ``.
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
    usage = "grow_rank needs a cost and derivatives that take a U with any number of columns"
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
        raise ValueError(f"{usage}, and depend on U Uᵀ alone. This cost changes when U is rotated.")


class _Resized(PymanoptProblem):
    """A problem's Euclidean derivatives, on spectrahedra of other ranks."""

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
    """Rebuild a spectrahedron or a nested product of them, taking each one's rank in turn."""
    if isinstance(manifold, PRODUCTS):
        return Product([_resized(part, ranks) for part in manifold.manifolds])
    return Spectrahedron(manifold.n, next(ranks))
