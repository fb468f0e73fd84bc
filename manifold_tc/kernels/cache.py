"""Compiled code on disk, as a convenience that no fit depends on."""

from __future__ import annotations

import logging
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache


class OptionalCache(FunctionCache):
    """numba's cache, but a full, read-only or damaged one costs only the time to compile."""

    warned = False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file may raise anything
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:  # saving reads the index too
            self._forget()  # the index is written first, and may now name an older file
            if not OptionalCache.warned:
                OptionalCache.warned = True
                logging.getLogger("manifold_tc").warning(
                    "manifold-tc: compiled kernels cannot be kept in %s (%s), so the next run "
                    "compiles them again. Set NUMBA_CACHE_DIR to a folder with room.",
                    self.cache_path,
                    getattr(error, "strerror", None) or error,
                )

    def _forget(self) -> None:
        with suppress(OSError):
            self.flush()
