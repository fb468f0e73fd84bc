"""Held-out validation, paths, the automatic method and intervals."""
