"""Members that model the tensor as a sum of few components, and fold new slices into it."""
