"""Derivatives of a user's function of several arrays, written for autograd, JAX or PyTorch.

`as_autograd` makes a function of any of the three into one that takes NumPy arrays and that
autograd differentiates. All other code then knows autograd alone, and may add and compose functions
that were written in different libraries. `Derivatives` gives a scalar function's value, gradient
and Hessian products.

The Hessian is symmetric, so its product with a vector is a reverse pass over the gradient's trace.
For complex arrays autograd gives the conjugate of what pymanopt calls the gradient, so
`Derivatives` conjugates its results.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any

import autograd.builtins
import autograd.numpy as anp
import numpy as np
import pymanopt.autodiff
from autograd.core import make_vjp
from autograd.extend import defvjp_argnums, primitive
from autograd.tracer import getval, isbox

from ..manifolds.libraries import as_numpy
from .hints import ExplainedError, explained, refuse_sparse_result
from .libraries import Arrays, Function, Jax, Library, Pullback, PyTorch
from .points import leaves

_LIBRARIES: dict[str, type[Library]] = {"jax": Jax, "pytorch": PyTorch}
#: The values of ``autodiff=``.
AUTODIFFS = ("autograd", *_LIBRARIES)
#: That value for a function under pymanopt's decorators, which name their library only in `str`.
_DECORATED = {
    "Function <Autograd>": "autograd",
    "Function <Jax>": "jax",
    "Function <PyTorch>": "pytorch",
}
#: The errors that a library raises when it meets an object that it does not know.
_MISUSE = (TypeError, ValueError, AttributeError, RuntimeError, KeyError)
#: A relative change that shows in a float32 result, and seldom reaches another branch of a
#: function.
_NUDGE = 1e-4


def as_autograd(function: Callable[..., Any], autodiff: str = "autograd") -> Callable[..., Any]:
    """Make a user's function into one of NumPy arrays, which autograd can differentiate.

    Parameters
    ----------
    function : callable
        It takes some arrays of its library, and returns one array or number.
    autodiff : {"autograd", "jax", "pytorch"}
        Its library. Any other name raises ValueError, and one that is not installed ImportError.
        A function under one of pymanopt's decorators has that decorator's library instead.

    Returns
    -------
    callable
        It has reverse-mode derivatives of every order. Its errors explain the common mistakes.
    """
    if not isinstance(autodiff, str) or autodiff not in AUTODIFFS:
        raise ValueError(f"autodiff must be 'autograd', 'jax' or 'pytorch'; got {autodiff!r}.")
    if decorated := decorated_library(function):
        function, autodiff = vars(function)["_original_function"], decorated
    if autodiff in _LIBRARIES:
        _library(autodiff)  # fail now if it is absent
    return partial(_call, function, autodiff)


def decorated_library(function: object) -> str | None:
    """The value of ``autodiff=`` that a function's pymanopt decorator stands for, if any."""
    if not isinstance(function, pymanopt.autodiff.Function):
        return None
    return _DECORATED.get(str(function))


class Derivatives:
    """A scalar function's value and derivatives at given arrays, each found when first needed.

    The value and the gradient share one trace. The Hessian has another, so that each product with
    it is one reverse pass.

    Parameters
    ----------
    function : callable
        It takes the arrays, and returns a real number. It may be linear, ignore some arrays, or
        return a constant, such as infinity outside its domain.
    arrays : sequence of ndarray
        They are copied.
    autodiff : {"autograd", "jax", "pytorch"}
        The library in which `function` is written.
    """

    def __init__(
        self, function: Callable[..., Any], arrays: Sequence[np.ndarray], autodiff: str = "autograd"
    ) -> None:
        self._function = as_autograd(function, autodiff)
        # The traces refer to these arrays, so the caller's must be free to change.
        self._arrays = tuple(np.array(array, np.result_type(array, float)) for array in arrays)
        self._is_lone = len(self._arrays) == 1

    @cached_property
    def value(self) -> float:
        """The function's result."""
        _, value = self._first_trace
        return float(np.asarray(value).item())

    @property
    def real_part(self) -> float:
        """That of a result of complex type, such as ``z * conj(z)``. `gradient` is this part's."""
        _, value = self._first_trace
        return float(np.asarray(value).item().real)

    @cached_property
    def gradient(self) -> list[np.ndarray]:
        """One part for each array, zero for those that the function ignores."""
        if "_second_trace" in vars(self):  # it holds the gradient
            return self._conjugated(self._second_trace[1])
        backward, value = self._first_trace
        return self._conjugated(backward(_one_like(value)))

    def hessian(self, changes: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The derivative of `gradient` along a change of each array."""
        backward, _ = self._second_trace
        return self._conjugated(backward(self._packed(changes)))

    def prepare_hessian(self) -> None:
        """Trace the gradient now, so that `gradient` needs no trace of its own."""
        _ = self._second_trace

    @cached_property
    def _first_trace(self) -> tuple[Callable[[Any], Any], Any]:
        """The function's reverse pass, and its result."""
        return make_vjp(self._scalar, self._packed(self._arrays))

    @cached_property
    def _second_trace(self) -> tuple[Callable[[Any], Any], Any]:
        """The gradient's reverse pass, and the gradient."""
        return make_vjp(self._traced_gradient, self._packed(self._arrays))

    def _packed(self, arrays: Arrays) -> Any:
        """Make arrays into autograd's one argument. A tuple slows it, so a lone array has none."""
        return arrays[0] if self._is_lone else tuple(arrays)

    def _unpacked(self, argument: Any) -> Any:
        """Undo `_packed`."""
        return [argument] if self._is_lone else argument

    def _scalar(self, argument: Any) -> Any:
        """The function of a packed argument."""
        arrays = list(self._unpacked(argument))
        return _tied(self._function(*arrays), arrays[0])

    def _traced_gradient(self, argument: Any) -> Any:
        """The gradient at a packed argument that autograd is tracing, packed likewise."""
        backward, value = make_vjp(self._scalar, argument)
        gradient = backward(_one_like(value))
        if isbox(gradient):
            return gradient
        # The function is linear, and so its gradient constant.
        if self._is_lone:
            return _tied(gradient, argument)
        first, *rest = gradient
        return autograd.builtins.tuple([_tied(first, argument[0]), *rest])

    def _conjugated(self, derivative: Any) -> list[np.ndarray]:
        """Unpack and conjugate autograd's result, with at least the precision of the arrays."""
        pairs = zip(self._unpacked(derivative), self._arrays, strict=True)
        return [np.conj(part, dtype=np.result_type(part, array)) for part, array in pairs]


def _one_like(value: Any) -> np.ndarray:
    """The start of a reverse pass, in double precision even if the `value` is in single."""
    value = np.asarray(getval(value))
    return np.ones(value.shape, np.result_type(value, float))


def _tied(value: Any, array: Any) -> Any:
    """Tie a constant `value` to a traced array, so that autograd does not warn of it."""
    return value if isbox(value) else value + 0.0 * anp.sum(anp.real(array))


def depends_on_input(function: Callable[[Any], Any], array: np.ndarray) -> bool:
    """Whether autograd can trace a function's result back to its argument, at this array."""
    is_traced = False

    def spy(traced: Any) -> Any:
        nonlocal is_traced
        is_traced = isbox(function(traced))
        return traced

    make_vjp(spy, array)
    return is_traced


@cache
def _library(autodiff: str) -> Library:
    return _LIBRARIES[autodiff]()


def _call(function: Callable[..., Any], autodiff: str, *arrays: Any) -> Any:
    """Call a user's function on NumPy arrays, which autograd may be tracing."""
    if autodiff == "autograd":
        return _with_hints(function, autodiff, *arrays)

    def listed(*arrays: Any) -> Arrays:
        result = _with_hints(function, autodiff, *arrays)
        if isinstance(result, list | tuple) and result:  # as constraints may be
            result = library.joined(list(leaves(result)))
        return [result]

    library = _library(autodiff)
    results = _bridged(library, listed, arrays)
    if any(map(isbox, arrays)) and not isbox(results):
        _require_constant(library, listed, arrays, results[0])
    return results[0]


def _with_hints(function: Callable[..., Any], autodiff: str, *arrays: Any) -> Any:
    """Call a function, and explain its error if that comes from a known mistake."""
    try:
        result = function(*arrays)
    except _MISUSE as error:
        better = explained(error, autodiff)
        if better is None:
            raise
        raise better from error
    refuse_sparse_result(result)
    return result


def _bridged(library: Library, function: Function, arrays: Arrays) -> Any:
    """Call a function of another library on NumPy arrays, as one step of autograd's trace.

    Returns a tuple of NumPy arrays, which is traced if it depends on traced `arrays`.
    """
    with library.session():
        converted = _from_numpy(library, arrays)
        if not any(map(isbox, arrays)):
            return _to_numpy(function(*converted))
        results, pullback = library.linearized(function, converted)
    if pullback is None:
        return _to_numpy(results)
    return _recorded(*arrays, results=_to_numpy(results), source=(library, function, pullback))


@primitive
def _recorded(*arrays: Any, results: tuple, source: tuple[Library, Function, Pullback]) -> tuple:
    """Enter in autograd's trace the `results` that another library computed from `arrays`."""
    return results


def _recorded_pullback(
    positions: Sequence[int], results: Any, arrays: Arrays, keywords: dict[str, Any]
) -> Callable[[Any], list]:
    """Return the reverse rule of `_recorded`, for the arrays at these `positions`."""
    library, function, pullback = keywords["source"]
    count = len(arrays)

    def gradients_of(*both: Any) -> Arrays:
        """The pullback as a function of the arrays and the cotangents, within the library."""
        _, inner = library.linearized(function, both[:count])
        assert inner is not None  # it was traced at these same arrays
        return inner(both[count:])

    def pull_back(cotangents: Any) -> list:
        both = [*arrays, *cotangents]
        if any(map(isbox, both)):  # autograd is tracing this pass, for a higher derivative
            gradients = _bridged(library, gradients_of, both)
        else:
            with library.session():
                gradients = _to_numpy(pullback(_from_numpy(library, cotangents)))
        return [gradients[position] for position in positions]

    return pull_back


defvjp_argnums(_recorded, _recorded_pullback)


def _from_numpy(library: Library, arrays: Arrays) -> list[Any]:
    """Copy arrays into a library, in double precision and without autograd's traces."""
    return [library.from_numpy(_in_double(np.asarray(getval(array)))) for array in arrays]


def _to_numpy(results: Arrays) -> tuple[Any, ...]:
    """Convert a library's results to double precision, and those of no dimension to numbers."""
    return tuple(_in_double(as_numpy(result))[()] for result in results)


def _in_double(array: np.ndarray) -> np.ndarray:
    """Widen numbers to float64 or complex128. Anything else is left for the caller to refuse."""
    if array.dtype.kind not in "iufc":
        return array
    return array.astype(np.result_type(array, np.float64), copy=False)


def _require_constant(library: Library, function: Function, arrays: Arrays, result: Any) -> None:
    """Refuse a function whose untraced `result` changes nearby: its gradient is not zero."""
    if not np.isfinite(result).all():
        return
    rng = np.random.default_rng(0)
    values = [np.asarray(getval(array)) for array in arrays]
    nearby = [
        array + _NUDGE * (np.abs(array).max(initial=0) or 1.0) * rng.standard_normal(array.shape)
        for array in values
    ]
    with library.session():
        others, pullback = library.linearized(function, _from_numpy(library, nearby))
    (other,) = _to_numpy(others)
    if pullback is None and np.isfinite(other).all() and not np.array_equal(other, result):
        raise ExplainedError(
            "The function changes with its arrays, but PyTorch sees no derivative. Keep its "
            "result a tensor, without item(), float(), detach() or numpy() on the way."
        )
