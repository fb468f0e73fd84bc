"""Adding offsets to a tensor without changing its class."""

from __future__ import annotations

from .factored import FactoredTensor
from .factored import Offsets as Offsets


def shifted(tensor: FactoredTensor, offsets: Offsets, sign: float = 1.0) -> FactoredTensor:
    """``tensor + sign · offsets``."""
    return tensor.shifted(offsets, sign)
