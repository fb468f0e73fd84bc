"""Regularised CP, by alternating least squares or on the product of the factors' spaces."""

from . import search  # noqa: F401  (importing it registers the search)
