"""Forwards to `manifold_tc.kernels.tucker`, for `layout`."""

from ...kernels.tucker import GAUSS_NEWTON, GRADIENT, HESSIAN, VALUES, add_rows, sweep, workspace

__all__ = ["GAUSS_NEWTON", "GRADIENT", "HESSIAN", "VALUES", "add_rows", "sweep", "workspace"]
