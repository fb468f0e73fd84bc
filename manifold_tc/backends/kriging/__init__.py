"""Kriging: the mean of a Gaussian tensor, with a covariance that is learnt mode by mode."""

from . import new_slices, search  # noqa: F401  (importing them registers their functions)
