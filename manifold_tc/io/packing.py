"""How a NetCDF variable stores numbers: its type, scale, valid range and markers of gaps.

A file holds *stored numbers*, often small integers, and the *values* that they stand for are

    value = add_offset + scale_factor · stored.

A stored number is a gap if it is a *marker*, or lies outside the *valid range*. The markers are
``_FillValue`` and ``missing_value``; a variable with no ``_FillValue`` has its type's *default
fill*, which the library puts in every cell that was never written. The valid range is
``valid_range``, or ``valid_min`` and ``valid_max``. ``_Unsigned`` says that signed integers stand
for unsigned ones, which classic files lack. Markers and ranges are stored numbers, not values.

A fill must be stored as a number that a reader takes for data, in a file and in xarray alike.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.messages import DataWarning, warn

#: The attributes that turn stored numbers into values and gaps.
CODING = ("scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value")
RANGE = ("valid_range", "valid_min", "valid_max")
#: With this attribute, netCDF4 rounds all that it writes.
ROUNDING = "least_significant_digit"

#: NetCDF's default fill for each type. xarray objects need them where netCDF4 is not installed.
DEFAULT_FILLS = {
    "i1": -127,
    "u1": 255,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_LARGEST_EXACT_INTEGER = 2**53  # in a float64


@dataclass(frozen=True, eq=False)
class Packing:
    """The way from values to stored numbers and back.

    Attributes
    ----------
    dtype : dtype
        The type of the stored numbers. It is unsigned where ``_Unsigned`` says so.
    scale, offset : float
        ``scale_factor`` and ``add_offset``.
    declared : ndarray
        The markers that the attributes name.
    default_fill : ndarray
        The default fill, or nothing if ``_FillValue`` takes its place.
    valid_min, valid_max : number or None
        The ends of the valid range, where it has any.
    """

    dtype: np.dtype
    scale: float
    offset: float
    declared: np.ndarray
    default_fill: np.ndarray
    valid_min: Any
    valid_max: Any

    @classmethod
    def of(cls, dtype: np.dtype, attributes: Mapping[Any, Any]) -> Packing:
        """Read the packing of a variable from its type in the file, and its attributes."""
        file_type = meant_type = dtype.newbyteorder("=")
        if file_type.kind == "i" and str(attributes.get("_Unsigned")) in ("true", "True"):
            meant_type = np.dtype(f"u{file_type.itemsize}")

        def stored(given: object) -> np.ndarray:
            return _as_type(given, file_type).view(meant_type)

        markers = [stored(attributes.get(name)) for name in ("_FillValue", "missing_value")]
        has_own_fill = attributes.get("_FillValue") is not None
        default_fill = None if has_own_fill else DEFAULT_FILLS.get(file_type.str[1:])
        ends: Any = stored(attributes.get("valid_range"))
        if len(ends) != 2:
            ends = [_first(stored(attributes.get(name))) for name in ("valid_min", "valid_max")]
        return cls(
            dtype=meant_type,
            scale=float(_first(attributes.get("scale_factor"), 1.0)),
            offset=float(_first(attributes.get("add_offset"), 0.0)),
            declared=np.concatenate(markers),
            default_fill=stored(default_fill),
            valid_min=ends[0],
            valid_max=ends[1],
        )

    @property
    def markers(self) -> np.ndarray:
        """Every stored number that marks a gap."""
        return np.concatenate([self.declared, self.default_fill])

    @property
    def is_integer(self) -> bool:
        """Whether the stored numbers are integers."""
        return self.dtype.kind != "f"

    @property
    def scaled(self) -> bool:
        """Whether the values differ from the stored numbers."""
        return (self.scale, self.offset) != (1, 0)

    @property
    def limited(self) -> bool:
        """Whether there is a valid range."""
        return self.valid_min is not None or self.valid_max is not None

    @property
    def extent(self) -> tuple[Any, Any]:
        """The lowest and highest stored numbers that the type and the valid range allow."""
        limits: Any = np.iinfo(self.dtype) if self.is_integer else np.finfo(self.dtype)
        lowest = limits.min if self.valid_min is None else self.valid_min
        highest = limits.max if self.valid_max is None else self.valid_max
        return lowest, highest

    @property
    def value_extent(self) -> tuple[float, float]:
        """The lowest and highest values. A negative scale swaps the ends of `extent`."""
        with np.errstate(over="ignore"):
            low, high = sorted(self.unpack(np.array([float(end) for end in self.extent])))
        return low, high

    def without_range(self) -> Packing:
        """The same packing with no valid range."""
        return replace(self, valid_min=None, valid_max=None)

    def avoiding(self, values: Sequence[float]) -> Packing:
        """The same packing, in which these values mark gaps too, if it can hold them."""
        more = [_as_type(number, self.dtype) for number in self.unscaled(np.array(values))]
        return replace(self, declared=np.concatenate([self.declared, *more]))

    def view(self, raw: np.ndarray) -> np.ndarray:
        """View an array of the file's type as stored numbers, in this machine's byte order."""
        return raw.astype(raw.dtype.newbyteorder("="), copy=False).view(self.dtype)

    def is_marker(self, stored: np.ndarray) -> np.ndarray:
        """Which stored numbers are markers."""
        return np.isin(stored, self.markers)

    def is_outside(self, stored: np.ndarray) -> np.ndarray:
        """Which stored numbers lie outside the valid range."""
        outside = np.zeros(stored.shape, bool)
        if self.valid_min is not None:
            outside |= stored < self.valid_min
        if self.valid_max is not None:
            outside |= stored > self.valid_max
        return outside

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        """The values that stored numbers stand for, as float64."""
        return self.offset + self.scale * stored.astype(np.float64)

    def unscaled(self, values: np.ndarray) -> np.ndarray:
        """Values in the units of the stored numbers, as float64, with no rounding."""
        return (values.astype(np.float64) - self.offset) / self.scale

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """Values rounded as they would be stored, as floats, whether or not that is valid."""
        if self.is_integer:
            return np.rint(self.unscaled(values))
        with np.errstate(over="ignore"):
            return self.unscaled(values).astype(self.dtype)

    def pack(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """Store each value as the nearest number that is valid and no marker.

        Returns
        -------
        stored : ndarray
            Of the shape of `values`, and of the type `dtype`.
        clipped : int
            How many values lay beyond `extent`, and were moved to its ends.
        """
        exact = self.unscaled(values)
        wanted = np.rint(exact) if self.is_integer else exact
        low, high = map(float, self.extent)
        if self.is_integer and high > _LARGEST_EXACT_INTEGER:
            high = float(np.nextafter(high, 0))  # it may have been rounded up, past the type
        stored = wanted.clip(low, high).astype(self.dtype)
        for marker in self.markers:
            hit = stored == marker
            sides = [self._next_valid(marker, direction) for direction in (-1, 1)]
            neighbours = [number for number in sides if number is not None]
            if hit.any() and neighbours:
                stored[hit] = np.where(exact[hit] < marker, neighbours[0], neighbours[-1])
        return stored, int(np.count_nonzero((wanted < low) | (wanted > high)))

    def _next_valid(self, number: Any, direction: int) -> Any:
        """The closest number below (-1) or above (1) that is valid and no marker, or None."""
        lowest, highest = self.extent
        end = lowest if direction < 0 else highest
        if not lowest <= number <= highest:
            return None
        while number != end:
            if self.is_integer:
                number = self.dtype.type(int(number) + direction)
            else:
                number = np.nextafter(number, self.dtype.type(direction * np.inf))
            if number not in self.markers:
                return number
        return None


def _as_type(attribute: object, dtype: np.dtype) -> np.ndarray:
    """An attribute's numbers in the type `dtype`.

    As in netCDF4, there are none if it is text, or if an integer type cannot hold them exactly.
    """
    given = np.ravel(np.asarray(attribute))
    if given.dtype.kind not in "iuf":
        return np.empty(0, dtype)
    with np.errstate(all="ignore"):
        cast = given.astype(dtype)
    if dtype.kind != "f" and not (cast == given).all():
        return np.empty(0, dtype)
    return cast


def _first(attribute: object, default: float | None = None) -> Any:
    """An attribute's first number, or `default` if it has none."""
    given = np.ravel(np.asarray(attribute))
    return given[0] if given.dtype.kind in "iuf" and len(given) else default


def invalid_values_warning(name: object, count: int, size: int) -> DataWarning:
    """The warning that `count` of the `size` values of the variable `name` are invalid."""
    return DataWarning(
        f"{count:,} of the {size:,} values of {name} are outside its valid range, and are taken "
        "for gaps.",
        code="invalid-values",
    )


def warn_of_clipping(name: object, packing: Packing, count: int, place: str, remedy: str) -> None:
    """Warn, unless `count` is 0, that so many fills of the variable `name` were clipped.

    `place` says where they are, as " in out.nc" does, and `remedy` how to get them unchanged.
    """
    if count:
        low, high = packing.value_extent
        fact = (
            f"{name} can hold values from {low:.6g} to {high:.6g}, so {count:,} fills{place} are "
            "clipped to that range."
        )
        warn(DataWarning(fact, remedy, code="fills-clipped"))


def warn_of_rounding(name: object, packing: Packing, place: str, remedy: str) -> None:
    """Warn if the variable `name` holds integers. See `warn_of_clipping` for the rest."""
    if packing.is_integer and not packing.scaled:
        fact = f"{name} holds integers, so its fills{place} are rounded."
        warn(DataWarning(fact, remedy, code="fills-rounded"))
