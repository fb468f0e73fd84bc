"""Completing data that do not fit in memory: fit on a sample of blocks, then fill them all."""
