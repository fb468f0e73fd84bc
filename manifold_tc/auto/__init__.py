"""The automatic method: what it notices, its members, their blend, and intervals."""

from . import search  # noqa: F401  (importing it registers the search)
