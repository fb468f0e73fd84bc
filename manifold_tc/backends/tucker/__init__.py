"""Completion on the manifold of tensors of fixed multilinear rank.

Kressner, Steinlechner and Vandereycken, *Low-rank tensor completion by Riemannian optimization*.
"""

from . import search  # noqa: F401  (importing it registers the search)
