"""Explanations for two common mistakes in a user's function, whose own errors are obscure.

One is to multiply a traced array by a SciPy sparse matrix, which no autodiff library can follow.
The other is to write the function in one library and have it differentiated by another. Both fail
in many ways, so they are recognised by what the failing code works with, and not by its message.
"""

from __future__ import annotations

import traceback
from collections.abc import Iterator
from types import FrameType, ModuleType

from ..manifolds.operators import is_operator, matmul

#: The value of ``autodiff=`` for each package.
_AUTODIFF_OF = {"jax": "jax", "jaxlib": "jax", "torch": "pytorch"}
_USE_MATMUL = (
    "It uses a SciPy sparse matrix or LinearOperator, whose products cannot be differentiated as "
    "they are. For each product A @ x with one, write matmul(A, x), from manifold_tc.manifolds."
)


class ExplainedError(TypeError):
    """An error in a user's function, whose message gives the remedy already."""


def explained(error: Exception, autodiff: str) -> ExplainedError | None:
    """Look for a known mistake behind an error.

    Parameters
    ----------
    error : Exception
        It was caught just outside the user's function.
    autodiff : str
        The library that was to differentiate the function.

    Returns
    -------
    ExplainedError or None
        An error to raise in its place, which quotes it.
    """
    if isinstance(error, ExplainedError):
        return None
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    values = [value for frame in frames for value in _values_in(frame)]
    quoted = f"({type(error).__name__}: {error})"
    others = {_AUTODIFF_OF.get(_package_of(value)) for value in values} - {None}
    if autodiff == "autograd" and len(others) == 1:
        (other,) = others
        return ExplainedError(
            f"The function failed under autograd, and seems to be written for {other}. Pass "
            f'autodiff="{other}", or decorate a cost with pymanopt.function.{other}. {quoted}'
        )
    if _misuses_operator(frames, values):
        return ExplainedError(f"The function failed {quoted}. {_USE_MATMUL}")
    return None


def refuse_sparse_result(result: object) -> None:
    """Raise if a function returned a sparse matrix, which ``np.dot(sparse, x)`` leads to."""
    if is_operator(result):
        raise ExplainedError(f"The function returned a {type(result).__name__}. {_USE_MATMUL}")


def _misuses_operator(frames: list[FrameType], values: list[object]) -> bool:
    """Whether the failing code has a sparse matrix or operator, and does not use `matmul`."""
    modules = [frame.f_globals.get("__name__", "") for frame in frames]
    if matmul.__module__ in modules:  # its own errors say more
        return False
    if any(module.startswith("scipy.sparse") for module in modules):
        return True
    return any(map(is_operator, values)) and not any(map(_calls_matmul, frames))


def _calls_matmul(frame: FrameType) -> bool:
    """Whether a frame's code names our `matmul`, by itself or through a module of this package."""
    values = list(_values_in(frame))
    if any(value is matmul for value in values):
        return True
    packages = {_package_of(value) for value in values if isinstance(value, ModuleType)}
    return "matmul" in frame.f_code.co_names and "manifold_tc" in packages


def _values_in(frame: FrameType) -> Iterator[object]:
    """The values that a frame's code names, and the items of those that are tuples, as ``args``."""
    names = frame.f_code.co_names
    named_globals = [frame.f_globals[name] for name in names if name in frame.f_globals]
    for value in [*frame.f_locals.values(), *named_globals]:
        yield value
        if isinstance(value, tuple):
            yield from value


def _package_of(value: object) -> str:
    """The top-level package of a module, or of any other value's class."""
    module = value.__name__ if isinstance(value, ModuleType) else type(value).__module__
    return str(module).partition(".")[0]
