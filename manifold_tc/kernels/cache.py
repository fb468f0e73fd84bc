"""The cache of compiled kernels on disk.

numba's own cache raises an error when its folder is full or read-only, or a file is damaged.
The cache only saves time, so here such a failure means compiling again and never stops a fit.
"""

from __future__ import annotations

import logging
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache


class OptionalCache(FunctionCache):
    """numba's cache, but a full, read-only or damaged one costs only the time to compile."""

    warned = False  # a failure to save is logged once in a process

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The cached code for the signature `sig`, or None, which makes numba compile it."""
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file may raise anything
            self._clear_index()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Write the code for the signature `sig`, or log why it cannot be written."""
        try:
            super().save_overload(sig, data)
        except Exception as error:  # saving reads the index too
            self._clear_index()  # the index is written first, and may now name an older file
            if not OptionalCache.warned:
                OptionalCache.warned = True
                logging.getLogger("manifold_tc").warning(
                    "manifold-tc: compiled kernels cannot be kept in %s (%s), so the next run "
                    "compiles them again. Set NUMBA_CACHE_DIR to a folder with room.",
                    self.cache_path,
                    getattr(error, "strerror", None) or error,
                )

    def _clear_index(self) -> None:
        """Empty this function's list of cached files, if the folder allows it."""
        with suppress(OSError):
            self.flush()
