"""How much data one fit takes, and when data count as too large for memory."""

from __future__ import annotations

from ..data.memory import memory_limit
from ..methods.base import Method

#: The memory that a fit needs for each cell: the entries with their indices, and working copies.
#: The automatic method holds several models, and their fits to held-out entries.
_BYTES_PER_CELL = 100
_AUTO_BYTES_PER_CELL = 500
#: A sample has about this many cells. It does not depend on the machine, so neither do the results.
SAMPLE_CELLS = 500_000
#: One model fills about this many times the slices that it was fitted to. The next stretch gets its
#: own, so the fills follow any drift and the time grows linearly.
SLICES_PER_SAMPLED = 32


def fits_in_memory(cells: float, method: Method) -> bool:
    """Tell whether data with this many cells can be fitted whole.

    Parameters
    ----------
    cells : float
        Gaps included.
    method : Method

    Returns
    -------
    bool
    """
    if method.name != "auto":
        return may_fit_in_memory(cells)
    return cells <= SAMPLE_CELLS or cells * _AUTO_BYTES_PER_CELL <= memory_limit()


def may_fit_in_memory(cells: float) -> bool:
    """Tell whether the most frugal method could fit data with this many cells whole."""
    return cells <= SAMPLE_CELLS or cells * _BYTES_PER_CELL <= memory_limit()
