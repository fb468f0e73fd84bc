"""Algorithms that know no backend, and the driver that runs them."""
