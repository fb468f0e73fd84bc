"""Kriging: the mean of a Gaussian tensor, with a covariance that is learnt mode by mode."""

from . import search  # noqa: F401  (importing it registers the search)
