"""Filling new slices after a named method: folding them into its tensor, with intervals."""
