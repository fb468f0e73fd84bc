"""The public method classes: each pairs a problem with a solver."""
