"""Observations and factored tensors, with their algebra."""
