"""Frames of pandas and polars: as columns, and back with their fills."""
