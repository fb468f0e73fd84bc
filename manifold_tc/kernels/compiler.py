"""Hands kernels to numba. `runtime` imports this module when the first kernel is called."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event

from .cache import OptionalCache
from .deferred import without_stand_ins


def jitted(function: Callable[..., Any], options: dict[str, Any], cached: bool) -> Any:
    """Apply ``numba.njit(**options)`` to `function`, and if `cached` keep its code on disk."""
    function = without_stand_ins(function)
    compiled: Any = numba.njit(**options)(function)
    if cached:
        with suppress(RuntimeError, OSError):  # no folder is writable
            compiled._cache = OptionalCache(function)  # where cache=True would put numba's own
    return compiled


class _CompileNotice(event.Listener):
    """Explains the pause when a kernel is not in the cache."""

    logged = False

    def on_start(self, started: event.Event) -> None:
        """Log a line the first time that numba compiles a function of this package."""
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.logged and module.startswith("manifold_tc."):
            self.logged = True
            logging.getLogger("manifold_tc").warning(
                "manifold-tc: compiling kernels for this machine (once; a few seconds)"
            )

    def on_end(self, ended: event.Event) -> None:
        """Do nothing; a listener must define this method."""


event.register("numba:compile", _CompileNotice())
