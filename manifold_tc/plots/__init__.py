"""Plots of fits and checks. Most take and return matplotlib axes. All need the `plot` extra."""

from .choices import comparison, validation_path
from .drawn import draws
from .fills.figure import overview
from .model_factors import factors
from .optimization import convergence, taylor
from .slices import filled_slice

__all__ = [
    "comparison",
    "convergence",
    "draws",
    "factors",
    "filled_slice",
    "overview",
    "taylor",
    "validation_path",
]
