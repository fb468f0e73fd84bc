"""Taylor tests of a problem's gradient and Hessian.

The Taylor model of order ``p`` along a curve has an error of order ``t^(p+1)`` at the step ``t``.
So ``log(error)`` against ``log(t)`` has the *slope* 2 for a right gradient and 3 for a right
Hessian, and less for a wrong one. The slope is read at the shortest steps whose errors are clear of
the cost's rounding, which is measured. Boumal, *An introduction to optimization on smooth
manifolds*.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pymanopt
from pymanopt.manifolds.manifold import Manifold

from ..data.messages import DataWarning, warn
from ..manifolds.support import Seed, draw, rotated
from .base import Problem
from .points import as_direction, is_complex, require_real_like
from .riemannian import RiemannianProblem, as_problem

__all__ = ["TaylorCheck", "check_gradient", "check_hessian"]

_STEPS_PER_DECADE = 4
#: The shortest step is this many factors of ten below the point's smallest array.
_DECADES_BELOW = 9
#: How far the slope may fall short of the expected one.
_SLOPE_MARGIN = 0.3
#: The other random directions to try while the slope is not near a whole number.
_RETRIES = 3
#: The size of a step that a prox hardly changes.
_SMALL_SIZE = 1e-6
#: Derivatives that come from an inner solve are right only to some such relative accuracy.
_DERIVATIVE_ACCURACY = 1e-7
#: The share of a derivative by which it may fail to be symmetric or tangent.
_IDENTITY_TOLERANCE = 1e-5
#: An error counts once it is this many times the cost's rounding error.
_CLEARANCE = 30
#: The most rounding, as a share of the cost, that is put down to single precision.
_COARSEST_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class TaylorCheck:
    """The outcome of :func:`check_gradient` or :func:`check_hessian`; true if it passed.

    Attributes
    ----------
    passed : bool
        Whether the derivative is right.
    slope : float
        The slope of ``log(errors)`` against ``log(steps)`` at the smallest steps that rounding
        does not spoil. It is infinite when the model is exact at every step.
    expected : int
        The slope of a right derivative: 2 for a gradient, 3 for a Hessian.
    message : str
        The verdict in words.
    steps, errors : ndarray
        The step lengths and the Taylor model's absolute errors, for a log-log plot.
    fitted : ndarray of bool
        The steps that the slope was fitted on.
    fault : str
        What is wrong, as `message` words it. It is empty if the check passed.
    """

    passed: bool
    slope: float
    expected: int
    message: str
    steps: np.ndarray = field(repr=False)
    errors: np.ndarray = field(repr=False)
    fitted: np.ndarray = field(repr=False)
    fault: str = field(default="", repr=False)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return self.message


def check_gradient(
    problem: Problem | pymanopt.Problem, point: Any = None, direction: Any = None, *, seed: Seed = 0
) -> TaylorCheck:
    """Test a gradient against the cost.

    Along a curve ``c`` from ``x`` with velocity ``v``, the error
    ``|f(c(t)) − f(x) − t⟨grad f(x), v⟩|`` must fall like ``t²``. The gradient must also be
    a tangent vector. A warning says so if the cost tells apart arrays that the manifold takes
    for the same point.

    Parameters
    ----------
    problem : Problem or pymanopt.Problem
        Under a penalty, ``f`` is the smooth part of the cost.
    point, direction : optional
        Where, and along which tangent vector, to test. Random if left out.
    seed : int or numpy.random.Generator

    Examples
    --------
    >>> import pymanopt
    >>> from manifold_tc.manifolds import Spectrahedron
    >>> manifold = Spectrahedron(6, 2)
    >>> @pymanopt.function.autograd(manifold)
    ... def cost(u):
    ...     return ((u @ u.T) ** 4).sum()
    >>> check = check_gradient(pymanopt.Problem(manifold, cost))
    >>> check.passed, round(check.slope, 1)
    (True, 2.0)
    """
    return _check(problem, point, direction, seed, order=1)


def check_hessian(
    problem: Problem | pymanopt.Problem, point: Any = None, direction: Any = None, *, seed: Seed = 0
) -> TaylorCheck:
    """Test a Hessian against the cost, at any point.

    The error ``|f(c(t)) − f(x) − t⟨grad f(x), v⟩ − (t²/2)⟨Hess f(x)[v], v⟩|`` must fall like
    ``t³``. The Hessian must also be symmetric and give tangent vectors. The curve is the
    manifold's ``exp`` if it has one, and else its retraction, which must be of second order.
    The parameters are those of :func:`check_gradient`.

    Examples
    --------
    >>> import pymanopt
    >>> from manifold_tc.manifolds import Spectrahedron
    >>> manifold = Spectrahedron(6, 2)
    >>> @pymanopt.function.autograd(manifold)
    ... def cost(u):
    ...     return ((u @ u.T) ** 4).sum()
    >>> check = check_hessian(pymanopt.Problem(manifold, cost))
    >>> check.passed, round(check.slope, 1)
    (True, 3.0)
    """
    return _check(problem, point, direction, seed, order=2)


class _Errors(NamedTuple):
    """The Taylor model's errors along a curve. Each array has an entry for each step."""

    steps: np.ndarray
    errors: np.ndarray
    noise: np.ndarray  # the cost's rounding error
    change: np.ndarray  # the summed sizes of the model's terms, without the constant

    @property
    def floor(self) -> np.ndarray:
        """The errors that rounding may account for."""
        return _CLEARANCE * self.noise


def _check(given: object, point: Any, direction: Any, seed: Seed, order: int) -> TaylorCheck:
    """Test the derivative of this `order`, 1 or 2, at a random point and direction if need be."""
    problem = as_problem(given)
    rng = np.random.default_rng(seed)
    if is_complex([point, direction]):
        require_real_like(problem.initial_point(), [point, direction])
    if point is None:
        point = _random_point(problem, rng)
    check = _check_along(problem, point, direction, rng, order)
    if direction is not None:
        return check
    # Along a few directions the leading term of the error nearly vanishes, and the line bends.
    for _ in range(_RETRIES):
        if math.isinf(check.slope) or np.abs(check.slope - np.arange(order + 2)).min() < 0.1:
            break
        check = _check_along(problem, point, None, rng, order)
    return check


def _random_point(problem: Problem, rng: np.random.Generator) -> Any:
    """Draw a point to test at. The start will not do: it is often special, with no gradient."""
    if isinstance(problem, RiemannianProblem):
        return draw(problem.manifold.random_point, rng)
    start = problem.initial_point(int(rng.integers(2**31)))
    away = as_direction(problem._random_direction(start, rng))
    length = 0.3 * max(_sizes(start), default=1.0) / (_norm(problem, start, away) or 1.0)
    return problem.step(start, away * (length / _SMALL_SIZE), _SMALL_SIZE)


def _norm(problem: Problem, point: Any, direction: Any) -> float:
    return float(np.sqrt(abs(problem.inner(point, direction, direction))))


def _check_along(
    problem: Problem, point: Any, direction: Any, rng: np.random.Generator, order: int
) -> TaylorCheck:
    """Run the test along one direction, which is random if it is None."""
    manifold = problem.manifold if isinstance(problem, RiemannianProblem) else None
    if direction is None:
        direction = problem._random_direction(point, rng)
    length = _norm(problem, point, direction)
    if not length > 0 and (manifold is None or manifold.dim):
        raise ValueError("The direction of a Taylor check must be finite and not zero.")
    direction = as_direction(direction) * (1 / (length or 1.0))

    # The model's coefficients, and how far the derivative is from each property that it must have.
    derivative = problem.gradient(point)
    coefficients = [float(problem.smooth_cost(point)), problem.inner(point, derivative, direction)]
    defects = {}
    if order == 2:
        derivative = problem.hessian(point, direction)
        coefficients.append(problem.inner(point, derivative, direction) / 2)
        defects["it is not symmetric"] = _asymmetry(problem, point, direction, derivative, rng)
    if manifold is not None:
        defects["it is not a tangent vector"] = _normal_part(manifold, point, derivative)

    measured = _model_errors(problem, point, direction, coefficients)
    if not np.isfinite([*coefficients, measured.floor[0]]).all():
        return _verdict(measured, order, "the cost or a derivative is not finite at this point")
    if order == 1 and manifold is not None:
        change = abs(float(problem.cost(rotated(manifold, point, rng))) - coefficients[0])
        size = abs(coefficients[0]) + np.nanmax(measured.errors)
        if change > 1e-6 * size + 1e3 * measured.floor[0]:
            _warn_not_invariant()
    check = _verdict(measured, order, _defect(problem, point, derivative, defects, measured, order))
    if check.passed:
        return check
    with _quiet():
        coarse = _coarse_noise(_cost_along(problem, point, direction), measured.steps)
    if coarse <= 10 * measured.noise[0]:
        return check
    measured = measured._replace(noise=measured.noise + coarse)
    check = _verdict(measured, order, _defect(problem, point, derivative, defects, measured, order))
    caveat = (
        f"The cost has a rounding error of {coarse:.0e}, as in single precision. Compute it in "
        "float64 for a sharper test."
    )
    return replace(check, message=f"{check.message} {caveat}")


def _defect(
    problem: Problem,
    point: Any,
    derivative: Any,
    defects: dict[str, float],
    measured: _Errors,
    order: int,
) -> str | None:
    """The description of the first of `defects` that is too large for rounding, if any."""
    # A derivative that vanishes is all rounding error, so a defect must also be large enough to
    # show in the cost.
    with np.errstate(all="ignore"):
        visible = 1e3 * np.nanmin(np.append(measured.noise / measured.steps**order, np.inf))
    limit = _IDENTITY_TOLERANCE * _norm(problem, point, derivative) + visible
    return next((text for text, defect in defects.items() if defect > limit), None)


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence overflows far along a curve, and pymanopt's warning that it retracts for `exp`."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Exponential map")
        yield


def _asymmetry(
    problem: Problem, point: Any, direction: Any, image: Any, rng: np.random.Generator
) -> float:
    """``|⟨H v, w⟩ − ⟨v, H w⟩|`` for a random unit ``w``, where `image` is ``H v``."""
    other = problem._random_direction(point, rng)
    other = as_direction(other) * (1 / (_norm(problem, point, other) or 1.0))
    backward = problem.inner(point, direction, problem.hessian(point, other))
    return abs(problem.inner(point, image, other) - backward)


def _model_errors(
    problem: Problem, point: Any, direction: Any, coefficients: list[float]
) -> _Errors:
    """Compare the cost along a direction with a polynomial, whose constant comes first."""
    steps = _steps(point)
    cost = coefficients[0]
    with _quiet():
        along = _cost_along(problem, point, direction)
        values = np.array([along(step) for step in steps])
        terms = np.array([c * steps**power for power, c in enumerate(coefficients[1:], start=1)])
        errors = np.abs(values - cost - terms.sum(axis=0))
        noise = _noise(along, steps) + np.spacing(np.abs(values) + abs(cost))
        return _Errors(steps, errors, noise, np.abs(terms).sum(axis=0))


def _warn_not_invariant() -> None:
    """Warn that the cost tells apart arrays that stand for one point."""
    warn(
        DataWarning(
            "The cost changes when a factor is rotated, so it is not a function on this manifold, "
            "and optimizers will ignore that freedom.",
            "Write it in terms of U Uᵀ or of the tensor, or use a Product of Stiefel, Sphere and "
            "Euclidean manifolds.",
            code="not-invariant",
        )
    )


def _verdict(measured: _Errors, order: int, fault: str | None) -> TaylorCheck:
    """Fit the slope and word the outcome. A `fault` that is already known fails the test."""
    steps, errors = measured.steps, measured.errors
    name = "gradient" if order == 1 else "Hessian"
    expected = order + 1
    slope, fitted = _fit_slope(steps, errors, measured.floor)
    if slope < expected - _SLOPE_MARGIN:  # try again, allowing for an inexact derivative
        lenient = measured.floor + _DERIVATIVE_ACCURACY * measured.change
        second_slope, second_fitted = _fit_slope(steps, errors, lenient)
        if second_slope > slope:
            slope, fitted = second_slope, second_fitted
    if fault is None and slope < expected - _SLOPE_MARGIN:
        fault = f"the Taylor slope is {slope:.2f} and should be {expected}"
        if order == 2 and slope < 2 - _SLOPE_MARGIN:
            fault += "; check the gradient first"
    if fault is not None:
        message = f"The {name} fails: {fault}."
    elif math.isinf(slope):
        message = f"The {name} passes: the Taylor model is exact to rounding."
    else:
        message = f"The {name} passes: the Taylor slope is {slope:.2f}, and {expected} is enough."
    return TaylorCheck(fault is None, slope, expected, message, steps, errors, fitted, fault or "")


def _sizes(point: object) -> list[float]:
    """The norms of the arrays and numbers that make up a point, without zeros."""
    if is_dataclass(point):
        point = list(vars(point).values())
    if isinstance(point, list | tuple):
        return [size for part in point for size in _sizes(part)]
    size = float(np.linalg.norm(point)) if isinstance(point, np.ndarray | float) else 0.0
    return [size] if 0 < size < math.inf else []


def _steps(point: object) -> np.ndarray:
    """Steps from far below the point's smallest array up to its largest."""
    decades = np.log10([1.0, *_sizes(point)])
    lowest = decades.min() - _DECADES_BELOW
    return 10 ** np.arange(lowest, decades.max() + 0.01, 1 / _STEPS_PER_DECADE)


def _cost_along(problem: Problem, point: Any, direction: Any) -> Callable[[float], float]:
    """The smooth cost as a function of the step, along a geodesic where the manifold has one."""
    if not isinstance(problem, RiemannianProblem):
        return lambda step: float(problem._smooth_cost_along(point, direction, float(step)))
    move = problem.manifold.exp
    try:
        move(point, 0.0 * direction)
    except NotImplementedError:
        move = problem.manifold.retraction
    return lambda step: float(problem.cost(move(point, float(step) * direction)))


def _noise(along: Callable[[float], float], steps: np.ndarray) -> float:
    """The cost's rounding error: fourth differences at a tiny spacing hold nothing else."""
    # Beside a huge array the smallest steps move nothing, and so show no rounding.
    # So try one spacing in each decade, until most of the values differ.
    tiny = steps[: max(1, len(steps) - _DECADES_BELOW * _STEPS_PER_DECADE)]
    for spacing in 30 * tiny[::_STEPS_PER_DECADE]:
        values = [along(spacing * count) for count in range(1, 13)]
        if len(set(values)) > len(values) / 2:
            break
    return float(np.abs(np.diff(values, 4)).max() / 8)


def _coarse_noise(along: Callable[[float], float], steps: np.ndarray) -> float:
    """The rounding error of a cost that is computed, wholly or in part, in single precision.

    Tiny steps do not change such a part at all, so `_noise` misses it. At wider spacings it shows
    as differences that grow with their order, where a smooth function's shrink. Unlike the effect
    of kinks, it is alike at two spacings. The result is 0 if there is none.
    """
    levels = []
    for spacing in steps[:: _STEPS_PER_DECADE // 2] / 8:
        values = np.array([along(spacing * count) for count in range(-8, 9)])
        fourth = np.median(np.abs(np.diff(values, 4)))
        sixth = np.median(np.abs(np.diff(values, 6)))
        is_noise = sixth > fourth and fourth < _COARSEST_ROUNDING * abs(values[8])
        levels.append(fourth / 4 if is_noise else 0.0)
    a_decade_apart = zip(levels, levels[2:], strict=False)
    return float(
        max((max(pair) for pair in a_decade_apart if max(pair) < 4 * min(pair)), default=0)
    )


def _fit_slope(steps: np.ndarray, errors: np.ndarray, floor: np.ndarray) -> tuple[float, Any]:
    """Fit the first decade of steps whose errors are above the floor; give its slope and mask.

    If there is none, the model is exact to rounding, and the slope is infinite.
    """
    clear = np.isfinite(errors) & (errors > floor)
    fitted = np.zeros(len(steps), dtype=bool)
    for start in range(len(steps) - 2):
        window = slice(start, start + _STEPS_PER_DECADE + 1)
        if clear[window].all():
            fitted[window] = True
            slopes = np.diff(np.log(errors[window])) / np.diff(np.log(steps[window]))
            return float(np.median(slopes)), fitted
    return math.inf, fitted


def _normal_part(manifold: Manifold, point: Any, vector: Any) -> float:
    """The norm of a vector's part outside the tangent space; 0 if the manifold cannot tell."""
    try:
        return manifold.norm(point, vector - manifold.to_tangent_space(point, vector))
    except NotImplementedError:
        return 0.0
