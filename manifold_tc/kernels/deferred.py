"""Stand-ins for numba's functions, so that numba is imported only when a kernel is first called.

Importing numba takes longer than a small fit, which calls no kernel. So each kernel, helper and
vector operation is at first a `Deferred`. numba cannot compile a call to a stand-in, and is given
a copy of the kernel in which they are replaced by what they stand for.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType
from typing import Any


class Deferred:
    """A function that is built when it is first needed.

    Parameters
    ----------
    build : callable
        Takes no argument, and returns the function.
    """

    def __init__(self, build: Callable[[], Callable[..., Any]]) -> None:
        self._build = build
        self._built: list[Callable[..., Any]] = []

    def built(self) -> Callable[..., Any]:
        """Return the function. Threads that build it at the same time all get the first result."""
        if not self._built:
            self._built.append(self._build())
        return self._built[0]

    def __call__(self, *args: Any) -> Any:
        return self.built()(*args)


def without_stand_ins(function: Any) -> FunctionType:
    """Copy a Python function, with each `Deferred` in its globals and its closure built.

    It must call them by plain names, and not as attributes of a module.
    """
    code = function.__code__
    names = dict(function.__globals__)
    for name in names.keys() & set(_names_in(code)):
        names[name] = _built(names[name])
    closure = tuple(CellType(_built(cell.cell_contents)) for cell in function.__closure__ or ())
    copy = FunctionType(code, names, function.__name__, function.__defaults__, closure)
    copy.__qualname__ = function.__qualname__
    return copy


def _built(value: object) -> object:
    """Return what a stand-in stands for, and any other value as it is."""
    return value.built() if isinstance(value, Deferred) else value


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the global names and attributes that `code` uses, with those of its inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
