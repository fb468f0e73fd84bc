"""`composite`: a user's smooth cost, differentiated automatically, under spectral penalties.

It checks the user's arguments and function, and builds a `CompositeProblem` from them. Mistakes in
the function are caught here, once, so that the solvers need not explain them.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.core import make_vjp

from ..data.indices import is_integer
from ..data.memory import require_dense
from ..terms.constraints import AffineSet, affine_set
from ..terms.entrywise import ProxTerm, convex_set, l1_distance
from ..terms.mode_weights import check_weights, weights_for
from ..terms.penalties import Penalty, as_penalty
from .autodiff import Derivatives, as_autograd, depends_on_input
from .base import Problem
from .composite import CompositeProblem
from .hints import ExplainedError
from .structures import LatentStructure, OverlappedStructure, Parts, Structure
from .sums import Term

Function = Callable[[np.ndarray], float]

_STRUCTURES = {"overlapped": OverlappedStructure, "latent": LatentStructure}
#: The peak memory in dense tensors, for each part and for each norm.
_COPIES_PER_PART = 30
_COPIES_PER_NORM = 12
_ON_A_MANIFOLD = "Write the cost on a FixedRankTucker manifold, whose memory follows the rank."
#: Equations and a convex set do not meet if projecting on each in turn settles, to this share of
#: their distance, at a distance above this share of the norm. It is tried for so many rounds.
_SETTLED = 1e-9
_APART = 1e-7
_MEETING_ROUNDS = 100


class AutogradComposite(CompositeProblem):
    """A composite problem whose smooth term is an autograd function of the point.

    Parameters
    ----------
    structure : Structure
    function : callable
        From a point, in the structure's layout, to one real number.
    constraint : AffineSet or None
    starts : sequence of ndarray
        Points. It starts from the first at which the function and its gradient are finite.
    terms : sequence of ProxTerm
    """

    def __init__(
        self,
        structure: Structure,
        function: Function,
        constraint: AffineSet | None,
        starts: Sequence[np.ndarray],
        terms: Sequence[ProxTerm] = (),
    ) -> None:
        super().__init__(structure, constraint, terms)
        self.function = function
        self._traced = function  # what autograd differentiates
        #: The penalty on each singular value, with its parameters resolved.
        self.penalty = self.norms[0].penalty
        for start in starts:
            self._start = self.point(self.feasible(self.parts(start)))
            if self._is_usable(self._start):
                return
        raise ValueError(
            "The smooth cost or its gradient is not finite at the start, which for composite() "
            "is all zeros or else all ones. Check its data for NaN and infinity: anp.where does "
            "not keep them out of a gradient, so replace them and multiply by a mask."
        )

    def _check_feasible(self) -> None:
        """Refuse equations that have no solution within the convex set."""
        if self.constraint is None or not self._sets:
            return
        parts = self.parts(self._start)
        distance = math.inf
        for _ in range(_MEETING_ROUNDS):
            tensor = sum(parts[1:], parts[0])
            before = distance
            distance = float(np.linalg.norm(self.constraint.correction(tensor)))
            if distance <= _APART * np.linalg.norm(tensor):
                return
            if before - distance <= _SETTLED * distance:
                raise ValueError(
                    "No tensor satisfies both constraint and within: the two sets are "
                    f"{distance:.3g} apart. Loosen one of them."
                )
            parts = self.feasible(parts)

    def _is_usable(self, point: np.ndarray) -> bool:
        """Whether a point can be the start. A function that no point would suit is refused."""
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # the point may be outside the function's domain
            value = self._checked_value(point)
            try:
                gradient = self._gradient(point)[1]
            except ExplainedError:
                raise
            except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
                raise TypeError(
                    "autograd cannot differentiate the smooth cost. Write it with autograd.numpy "
                    "in place of numpy, or with the library that autodiff= names, and assign to "
                    f"no array. ({error})"
                ) from error
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                return False
            if not np.any(gradient) and not depends_on_input(self.function, point):
                self._accept_constant(point, value)
        return True

    def _checked_value(self, point: np.ndarray) -> float:
        """Call the function, and refuse it unless it gives one real number."""
        try:
            value = self.function(point.copy())
        except (ValueError, IndexError) as error:
            raise ValueError(
                f"The smooth cost fails on an array of shape {self.shape}: {error}"
            ) from error
        if np.shape(value) != () or np.asarray(value).dtype.kind not in "iuf":
            got = f"shape {np.shape(value)}" if np.shape(value) else repr(value)
            raise ValueError(f"The smooth cost must return one real number, a scalar; got {got}.")
        return value

    def _accept_constant(self, point: np.ndarray, value: float) -> None:
        """Allow a function that autograd cannot trace, if it has the same `value` elsewhere."""
        function = self.function
        if function(point + np.random.default_rng(0).random(point.shape)) != value:
            raise TypeError(
                "The smooth cost changes with the tensor, but autograd sees no derivative. "
                "Write it with smooth functions of autograd.numpy."
            )
        # Tie it to the point, or autograd would warn at every gradient.
        self._traced = lambda point: function(point) + 0.0 * anp.sum(point)

    def initial_point(self, seed: int = 0) -> np.ndarray:
        """The start that was chosen when the problem was built. Nothing is random."""
        return self._start.copy()

    def _gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        backward, value = make_vjp(self._traced, point)
        return value, backward(1.0)

    def fit_cost(self, parts: Parts) -> float:
        return float(self.function(self.point(parts)))

    def smooth(self, parts: Parts) -> tuple[float, Parts]:
        value, gradient = self._gradient(np.asarray(self.point(parts), float))
        return float(value), self.parts(np.array(gradient, float))

    def hessian(self, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return Derivatives(self._traced, [point]).hessian([direction])[0]

    def __add__(self, other: object) -> Problem[np.ndarray, np.ndarray]:
        if not isinstance(other, Term):
            return super().__add__(other)
        other.value(self._start)  # its own errors say more
        function = (Term(self.function) + other).function
        starts = [self._start, self._start + 1]
        return AutogradComposite(self.structure, function, self.constraint, starts, self.terms)


def require_room(
    shape: Sequence[int], parts: int, norms: int, remedy: str = _ON_A_MANIFOLD
) -> None:
    """Refuse a composite problem that would not fit in memory.

    Parameters
    ----------
    shape : sequence of int
        The tensor's.
    parts, norms : int
        The number of tensors in a point, and of spectral penalties.
    remedy : str
        What the error advises.
    """
    copies = _COPIES_PER_PART * parts + _COPIES_PER_NORM * norms
    require_dense(shape, copies, "A composite problem", remedy)


def composite(
    shape: Sequence[int],
    smooth: Function | None,
    penalty: str | Penalty = "nuclear",
    reg: float = 1.0,
    structure: str = "overlapped",
    weights: Sequence[float] | str | None = None,
    constraint: tuple[object, object] | None = None,
    autodiff: str = "autograd",
    *,
    within: Any = None,
    l1: Any = None,
) -> AutogradComposite:
    """The problem of your own smooth cost under spectral penalties and convex constraints::

        minimise    smooth(W) + Σ |W − l1| + reg Σ_k weights[k] Σ_i κ(σ_i(W_k))
        subject to  A vec(W) = b,   W within a closed convex set

    `minimize` solves it by "admm" or "douglas_rachford" if the penalty is the nuclear norm, and by
    "proximal_average" for any penalty.

    Parameters
    ----------
    shape : tuple of int
        The shape of ``W``, which is held dense.
    smooth : callable or None
        A function of ``W`` that returns one number. If it is not convex, the solvers find a
        stationary point. None stands for 0.
    penalty : str or Penalty
        κ: "nuclear", "lsp", "capped_l1", "tnn", "scad" or "mcp". A parameter that is left out
        follows `reg` and the cost's curvature; the result's ``penalty`` shows it.
    reg : float
        At 0 there is no penalty.
    structure : {"overlapped", "latent"}
        Whether every unfolding ``W_k`` of one tensor is penalised, or ``W`` is a sum of tensors
        that are penalised in one mode each. A point is ``W``, or those tensors stacked.
    weights : sequence of float or "scaled", optional
        One for each mode, 1 by default. "scaled" is ``1/√n_k``. With "overlapped", 0 leaves a
        mode free.
    constraint : (A, b), optional
        Asks for ``A @ W.ravel() == b``. ``A`` is an array, a sparse matrix or a
        `scipy.sparse.linalg.LinearOperator`, and may have redundant rows.
    autodiff : {"autograd", "jax", "pytorch"}
        The library in which `smooth` is written: `autograd.numpy`, `jax.numpy` or `torch`.
    within : (lower, upper) or callable, optional
        Bounds on the entries, each None, a number or an array. Or a function that takes a NumPy
        tensor to the nearest one in a closed convex set.
    l1 : array or Observations, optional
        Data from which the absolute differences are added to the cost. NaN marks a gap, and
        `Observations` may weigh each entry.

    Returns
    -------
    Problem

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> target = np.diag([5.0, 0.5])
    >>> problem = composite((2, 2), lambda W: 0.5 * anp.sum((W - target) ** 2), reg=0.5)
    >>> mtc.minimize(problem).tensor.to_dense().round(3) + 0.0
    array([[4., 0.],
           [0., 0.]])
    """
    sizes = _checked_shape(shape)
    if smooth is None:
        smooth, autodiff = _zero, "autograd"
    if not callable(smooth):
        raise TypeError(f"smooth must be a function of the dense tensor; got {smooth!r}.")
    if isinstance(reg, bool) or not isinstance(reg, Real) or not 0 <= float(reg) < math.inf:
        raise ValueError(f"reg must be a finite, non-negative number; got {reg!r}.")
    if not isinstance(structure, str) or structure not in _STRUCTURES:
        raise ValueError(f"Unknown structure {structure!r}. Use 'overlapped' or 'latent'.")
    kind = _STRUCTURES[structure]
    latent = structure == "latent"
    kappa = as_penalty(penalty)
    gammas = weights_for(check_weights(weights, zero_allowed=not latent), sizes)
    levels = {mode: float(reg) * gamma for mode, gamma in enumerate(gammas) if reg * gamma > 0}
    count = len(sizes) if latent else 1
    term_count = (within is not None) + (l1 is not None)
    require_room(sizes, count, len(levels) + count * term_count)

    smooth = as_autograd(smooth, autodiff)
    function = (lambda point: smooth(anp.sum(point, axis=0))) if latent else smooth
    equations = affine_set(constraint, sizes)
    nuclear = kind(sizes, levels)
    starts = [nuclear.shared(np.full(sizes, level)) for level in (0.0, 1.0)]
    terms: list[ProxTerm] = []
    if l1 is not None:
        distance = l1_distance(l1, sizes, count)
        terms.append(distance)
        starts.insert(0, nuclear.shared(distance.targets))  # which gives the solvers their scale
    if within is not None:
        terms.append(convex_set(within, sizes, count))
    problem = AutogradComposite(nuclear, function, equations, starts, terms)
    problem._check_feasible()
    if kappa == problem.penalty or not levels:
        return problem
    # Another penalty may have parameters to fill in, from the scales of this first problem.
    # As in NORT, parameters suit the prox that follows a gradient step of natural length.
    length, curvature = problem.scales
    kappa = kappa.resolved(sum(levels.values()) / curvature if curvature else 0.1 * length)
    return AutogradComposite(kind(sizes, levels, kappa), function, equations, starts, terms)


def _zero(tensor: np.ndarray) -> float:
    """The smooth term of a problem that has none."""
    return 0.0


def _checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    sizes = tuple(shape) if np.iterable(shape) else ()
    if len(sizes) < 2 or not all(is_integer(size) and size > 0 for size in sizes):
        raise ValueError(f"shape must be two or more positive integers; got {shape!r}.")
    return tuple(map(int, sizes))
