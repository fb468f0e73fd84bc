"""Benchmarks. In the checkout, ``python -m benchmarks SECTION`` prints a section's figures."""
