"""Prediction intervals for every method, from errors on held-out entries."""
