"""Losses, penalties and measurement operators."""

from . import nonsmooth, robust  # noqa: F401  (importing them gives their losses names)
