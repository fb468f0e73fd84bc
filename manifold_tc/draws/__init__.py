"""Multiple imputation: joint random draws of the gaps, and the pooling of their results."""
