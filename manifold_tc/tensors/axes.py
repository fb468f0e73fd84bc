"""Names of modes, and labels along them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .indices import check_indices


@dataclass(frozen=True, eq=False)
class Axes:
    """What the user calls each mode and each position along it."""

    shape: tuple[int, ...]

    def locate(self, indices: Any) -> np.ndarray:
        """Checked positions for a user's indices."""
        return check_indices(indices, self.shape)

    def describe(self, mode: int, positions: Sequence[int]) -> str:
        """Some positions along a mode, in the user's words."""
        return f"mode {mode}, indices {', '.join(map(str, positions))}"
