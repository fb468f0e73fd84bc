"""NORT: nonconvex penalties on singular values, on sparse plus low-rank iterates.

Yao, Wang, Han and Kwok, *Low-rank tensor learning with nonconvex overlapped nuclear norm
regularization*.
"""

from . import search  # noqa: F401  (importing it registers the search)
