"""Completion on the manifold of tensor trains of fixed rank.

Steinlechner, *Riemannian optimization for high-dimensional tensor completion*.
"""

from . import search  # noqa: F401  (importing it registers the search)
