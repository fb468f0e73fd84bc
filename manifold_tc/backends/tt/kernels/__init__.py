"""The compiled loops of tensor-train completion."""

from .interfaces import LANES, add_leverage, add_outer_products, advance
from .slices import improve_slices, solve_slices

__all__ = [
    "LANES",
    "add_leverage",
    "add_outer_products",
    "advance",
    "improve_slices",
    "solve_slices",
]
