"""Compiled loops over observed entries. Plain arrays in and out."""
