"""Plots of fits and checks. Each takes and returns matplotlib axes, and needs the `plot` extra."""

from .choices import comparison, validation_path
from .model_factors import factors
from .optimization import convergence, taylor
from .slices import filled_slice

__all__ = ["comparison", "convergence", "factors", "filled_slice", "taylor", "validation_path"]
