"""Members for values that vary smoothly, or together, along the modes: Gaussian fields."""
