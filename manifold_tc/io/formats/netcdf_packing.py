"""How a NetCDF variable stores numbers: its type, scale, valid range and markers of gaps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._optional import require


@dataclass(frozen=True, eq=False)
class Packing:
    """``value = offset + scale · stored``. The markers and limits are stored numbers."""

    dtype: np.dtype  # unsigned where ``_Unsigned`` says so
    scale: float
    offset: float
    markers: np.ndarray
    lowest: Any
    highest: Any
    limited: bool  # whether the file declares a valid range

    @classmethod
    def of(cls, variable: Any) -> Packing:
        """The packing of a ``netCDF4.Variable``."""
        attributes, own = variable.__dict__, variable.dtype.newbyteorder("=")
        unsigned = own.kind == "i" and attributes.get("_Unsigned") in ("true", "True")
        dtype = np.dtype(f"u{own.itemsize}") if unsigned else own

        def numbers(name: str, default: object = ()) -> np.ndarray:
            given = np.ravel(attributes.get(name, default))
            if given.dtype.kind not in "iuf":
                return np.empty(0, dtype)
            with np.errstate(all="ignore"):
                cast = given.astype(own)
            return (cast if own.kind == "f" or (cast == given).all() else cast[:0]).view(dtype)

        def number(name: str, default: float) -> float:
            given = np.ravel(attributes.get(name, default))
            return float(given[0]) if given.dtype.kind in "iuf" and len(given) else default

        unwritten = require("netCDF4", "io").default_fillvals[own.str[1:]]
        markers = np.concatenate([numbers("_FillValue", unwritten), numbers("missing_value")])
        low, high = numbers("valid_min"), numbers("valid_max")
        if len(both := numbers("valid_range")) == 2:
            low, high = both[:1], both[1:]
        extent = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
        limits = [*low, extent.min][0], [*high, extent.max][0]
        scale, offset = number("scale_factor", 1.0), number("add_offset", 0.0)
        return cls(dtype, scale, offset, markers, *limits, bool(len(low) + len(high)))

    @property
    def scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def view(self, stored: np.ndarray) -> np.ndarray:
        """The file's numbers, in the type that they stand for."""
        return stored.astype(stored.dtype.newbyteorder("="), copy=False).view(self.dtype)

    def is_marker(self, stored: np.ndarray) -> np.ndarray:
        return np.isin(stored, self.markers)

    def is_outside(self, stored: np.ndarray) -> np.ndarray:
        return self.limited & ((stored < self.lowest) | (stored > self.highest))

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        return self.offset + self.scale * stored.astype(np.float64)

    def pack(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """The nearest valid stored numbers, and how many values were beyond their range."""
        exact = (values.astype(np.float64) - self.offset) / self.scale
        whole = self.dtype.kind != "f"
        wanted = np.rint(exact) if whole else exact
        low, high = float(self.lowest), float(self.highest)
        if whole and high > 2**53:  # as a float, it may have been rounded up and past the type
            high = float(np.nextafter(high, 0))
        packed = wanted.clip(low, high).astype(self.dtype)
        for marker in self.markers:
            hit = packed == marker
            below, above = self._next_valid(marker, -1), self._next_valid(marker, 1)
            below, above = above if below is None else below, below if above is None else above
            if hit.any() and below is not None:
                packed[hit] = np.where(exact[hit] < marker, below, above)
        return packed, int(np.count_nonzero((wanted < low) | (wanted > high)))

    def _next_valid(self, number: Any, direction: int) -> Any:
        """The closest number to one side that is valid and no marker, or None."""
        while self.lowest < number if direction < 0 else number < self.highest:
            if self.dtype.kind == "f":
                number = np.nextafter(number, self.dtype.type(direction * np.inf))
            else:
                number = self.dtype.type(int(number) + direction)
            if number not in self.markers:
                return number
        return None
